"""When a path changed. A pair that does not show a figure says nothing about it, so quiet hours change nothing."""

import itertools
import statistics
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from pcapmp.batches.pooling.history import Measurement
from pcapmp.results.tables import Row
from pcapmp.units import BPS_PER_BYTE_PER_NS, format_duration, format_rate, format_size

CHANGES = pa.schema(
    [
        *((name, pa.string()) for name in ("path", "name", "direction", "queue")),
        ("first_ns", pa.int64()),
        ("what", pa.string()),
        *((name, pa.float64()) for name in ("before", "after")),
        *((name, pa.string()) for name in ("before_text", "after_text")),
    ]
)
_FORMATS = {"link_rate_bps": format_rate, "buffer_bytes": format_size, "transit_ns": format_duration}
# By how much two measurements of an unchanged path may differ. A steady link's rate is found to within a few percent.
# A radio's mean moves from hour to hour, and so do the bytes in a buffer that counts packets.
_SAME_RATE, _SAME_VARYING_RATE, _SAME_BUFFER = 0.05, 0.5, 0.3
_SAME_TRANSIT, _CLOCK_ERROR_NS = 0.1, 2e6  # NTP keeps each host within about a millisecond
_PACKET_BYTES = 1514
_SETTLED = 9  # an era's level is the median of this many first values, so that a slow drift cannot drag it along


class Change(NamedTuple):
    """One figure that differs from a pair on."""

    number: int  # of the first pair after it
    what: str
    queue: str | None  # for the rate of one class
    before: Any
    after: Any

    def row(self, pairs: Sequence[Measurement]) -> Row:
        """Return its row of `changes`, without the path."""
        row = {name: pairs[self.number].totals[name] for name in ("name", "direction", "first_ns")}
        row |= {"what": self.what, "queue": self.queue}
        if self.what not in _FORMATS:
            return row | {"before_text": self.before, "after_text": self.after}
        texts = {"before_text": _FORMATS[self.what](self.before), "after_text": _FORMATS[self.what](self.after)}
        return row | {"before": self.before, "after": self.after} | texts


class _Seen(NamedTuple):
    """A figure in one pair."""

    number: int
    value: Any
    error: float = 0.0  # how far it may be from another measurement of the same


def find_changes(pairs: Sequence[Measurement]) -> list[Change]:
    """Return the changes in order of time."""
    series: dict[tuple[str, str | None], list[_Seen]] = {}
    rates_bps = [row["link_rate_bps"] for pair in pairs for row in pair.links.values()]
    # The smallest delay includes a packet's time on the link, which depends on the sizes that happened to be sent.
    packet_ns = _PACKET_BYTES * BPS_PER_BYTE_PER_NS / min(rates_bps, default=float("inf"))
    for number, pair in enumerate(pairs):
        for what, queue, value, error in _figures(pair, packet_ns):
            series.setdefault((what, queue), []).append(_Seen(number, value, error))
    changes = [
        Change(seen.number, what, queue, before, seen.value)
        for (what, queue), values in series.items()
        for before, seen in (_steps(values) if what in _FORMATS else _lasting(values))
    ]
    return sorted(changes, key=lambda change: change.number)


def _figures(pair: Measurement, packet_ns: float) -> Iterator[tuple[str, str | None, Any, float]]:
    """Yield each figure that the pair shows: its column, its queue, its value and its error."""
    path, transit_ns = pair.path, pair.totals["delay_min_ns"]
    if pair.trusted and transit_ns is not None and not pair.totals["latency_relative"]:
        yield "transit_ns", None, transit_ns, max(_SAME_TRANSIT * transit_ns, _CLOCK_ERROR_NS) + packet_ns
    if pair.trusted and path.get("drop_policy"):
        yield "drop_policy", None, path["drop_policy"], 0
    if not pair.links:
        return
    yield "scheduler", None, path["scheduler"], 0
    if path["buffer_bytes"] and path.get("buffer_packets") is None:
        yield "buffer_bytes", None, path["buffer_bytes"], _SAME_BUFFER * path["buffer_bytes"] + 2 * _PACKET_BYTES
    links = pair.links if path["link_rate_bps"] is None else {None: path}
    for label, row in links.items():
        share = _SAME_VARYING_RATE if row["link_varies"] else _SAME_RATE
        yield "link_rate_bps", label, row["link_rate_bps"], share * row["link_rate_bps"]


def _steps(values: list[_Seen]) -> Iterator[tuple[float, _Seen]]:
    """Yield each number that departs from the level before it, with that level."""
    first: list[_Seen] = []
    for seen in values:
        level = statistics.median(each.value for each in first or [seen])
        if first and abs(seen.value - level) > max(seen.error, first[0].error):
            yield level, seen
            first = []
        if len(first) < _SETTLED:
            first.append(seen)


def _lasting(values: list[_Seen]) -> Iterator[tuple[str, _Seen]]:
    """Yield each word that is new and replaces the one before for good.

    A word that comes and goes follows the traffic, and not the path: any scheduler is FIFO to a single flow.
    """
    last = {seen.value: seen.number for seen in values}
    first = {seen.value: seen.number for seen in reversed(values)}
    for earlier, seen in itertools.pairwise(values):
        if last[earlier.value] == earlier.number and first[seen.value] == seen.number:
            yield earlier.value, seen
