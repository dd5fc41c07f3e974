"""Traffic through a known path, and what matching makes of its captures."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from pcapmp.matching.traces import FATES, Matched
from tests.support.captures import EPOCH_NS, ethernet, udp

US, MS, S = 10**3, 10**6, 10**9


def bursts(count, seed=0):
    """Arrival times and frame sizes: bursts of about 20 packets, at 60 % of `serve`'s rate in all."""
    rng = np.random.default_rng(seed)
    size = rng.choice([100, 400, 1000], count)
    gap_ns = size * 200 + rng.integers(0, 20 * US, count) + (rng.random(count) < 0.05) * rng.exponential(11 * MS, count)
    return np.cumsum(gap_ns).astype(np.int64), size


def serve(arrival_ns, size, ns_per_byte=800, latency_ns=2 * MS):
    """Departures from a FIFO link, 10 Mbit/s by default."""
    work_ns = np.cumsum(size * ns_per_byte)
    start_ns = np.maximum.accumulate(arrival_ns - (work_ns - size * ns_per_byte))
    return np.rint(start_ns + work_ns).astype(np.int64) + latency_ns


def numbered(number, size=100, **header):
    return udp(int(number).to_bytes(4, "big").ljust(size - 42, b"\0"), **{"ip_id": int(number) + 1} | header)


def records(times_ns, packets):
    """In order of time, as a capture has them."""
    timed = zip(times_ns, packets, strict=True)
    return sorted(((EPOCH_NS + int(time_ns), ethernet(packet)) for time_ns, packet in timed), key=lambda each: each[0])


def merged(*captures):
    return sorted((record for capture in captures for record in capture), key=lambda record: record[0])


def retimed(capture, change):
    """`change` takes and gives nanoseconds since the start."""
    return [(EPOCH_NS + int(change(time_ns - EPOCH_NS)), frame) for time_ns, frame in capture]


class Scene:
    """One flow of distinct packets through `serve`."""

    def __init__(self, count=1500, seed=0, hops=1, first=0, **header):
        self.arrival_ns, self.size = bursts(count, seed)
        self.departure_ns = serve(self.arrival_ns, self.size)
        self.delays_ns = (self.departure_ns - self.arrival_ns).tolist()
        self.before, self.after = map(list, _captures(count, seed, hops, first, **header))


@cache
def _captures(count, seed, hops, first, **header):
    arrival_ns, size = bursts(count, seed)
    return [
        records(times_ns, [numbered(first + n, each, ttl=ttl, **header) for n, each in enumerate(size)])
        for times_ns, ttl in ((arrival_ns, 64), (serve(arrival_ns, size), 64 - hops))
    ]


@dataclass
class Seen:
    """A result of matching, by label."""

    matched: Matched

    @property
    def codes(self):
        return {warning.code for warning in self.matched.warnings}

    @property
    def labels(self):
        return [(row["aggregate"], row["direction"]) for row in self.matched.groups.to_pylist()]

    def _rows(self, bounds, aggregate, direction):
        number = self.labels.index((aggregate, direction))
        return slice(*bounds[number : number + 2])

    def delays_ns(self, aggregate="all", direction="forward"):
        traces = self.matched.traces
        rows = self._rows(traces.bounds, aggregate, direction)
        return (traces.departure_ns[rows] - traces.arrival_ns[rows]).tolist()

    def sizes(self, aggregate="all", direction="forward"):
        return self.matched.traces.size[self._rows(self.matched.traces.bounds, aggregate, direction)].tolist()

    def counts(self, aggregate="all", direction="forward"):
        """Without the zeros."""
        unmatched = self.matched.unmatched
        fates = np.bincount(unmatched.fate[self._rows(unmatched.bounds, aggregate, direction)], minlength=4)
        counts = {"packets": len(self.sizes(aggregate, direction))} | dict(zip(FATES, fates.tolist(), strict=True))
        return {name: count for name, count in counts.items() if count}
