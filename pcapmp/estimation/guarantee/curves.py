"""The guarantee and the verdict.

The shape is min(P·t, b + R·t): the best service seen at the sustained rate R. It is then moved right until no packet
is late. Where that one shape does not explain the departures, the burst b was luck, and only R·t is kept.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcapmp.estimation.guarantee.sustained import sustained_rate
from pcapmp.estimation.search import DIGITS, LARGEST, Flags, Floats, Integers, ranked_difference
from pcapmp.estimation.segments import Segments
from pcapmp.estimation.series.figures import Figures
from pcapmp.estimation.series.rate_clock import Served, latencies_ns
from pcapmp.estimation.series.rows import Rows
from pcapmp.runtime.compiled import kernel
from pcapmp.runtime.intrinsics import unsigned
from pcapmp.runtime.workspace import Workspace
from pcapmp.units import BPS_PER_BYTE_PER_NS

VERDICTS = ("linear", "nonlinear", "unsaturated", "insufficient")
LINEAR, NONLINEAR, UNSATURATED, INSUFFICIENT = range(4)

# The table `latencies` gives T(R) at these multiples of the sustained rate.
CHARTED_SHARES = np.array([0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 1, 1.02, 1.05, 1.1, 1.2, 1.3, 1.5, 1.75, 2])
_OWN = int(np.flatnonzero(CHARTED_SHARES == 1)[0])
_LEAST_PEAK = 1.05  # times the sustained rate; a smaller gain is jitter, and would put the corner far out
_UNEXPLAINED_SHARE = 0.1  # of the waiting packets; a stall leaves fewer unexplained, and cross traffic more
_FLOAT_ERROR_NS = 1e-3  # must not round a latency up by a whole nanosecond

_SHAPE = np.dtype(
    [
        ("ns_per_byte", np.float64),
        ("peak_ns_per_byte", np.float64),
        ("corner_ns", np.int64),  # after the latency; 0 for a rate-latency curve
        ("corner_bytes", np.int64),
        ("largest_bytes", np.int64),
        ("saturated", np.int64),  # if not, no delay is put down to the traffic's own queue
        ("explained_ns", np.float64),  # a packet that needs more latency than this is unexplained
        ("unexplained", np.int64),
        ("allowed_late", np.int64),
        ("latency_ns", np.int64),
    ]
)
_Shapes = NDArray[np.void]


class Guarantees(NamedTuple):
    """The guarantee and the verdict of some rows, with an entry for each."""

    verdict: Integers  # a position in VERDICTS
    rate_bps: Floats
    latency_ns: Integers
    shapes: _Shapes
    carried_bps: Floats
    gated_ns: Floats  # the least latency at any rate
    charted_bps: Floats  # rates around the sustained one,
    charted_ns: Integers  # and the latency of a rate-latency curve at each

    @property
    def segments(self) -> Segments:
        return _segments(self.shapes, self.latency_ns, self.rate_bps)


def guarantees(served: Served, rows: Rows, figures: Figures, resolution_ns: int, workspace: Workspace) -> Guarantees:
    """Return a curve for each row that all its packets meet, but for `allowed_late` of them."""
    sustained = sustained_rate(served, rows, figures, resolution_ns)
    charted_bps = sustained.rate_bps[:, None] * CHARTED_SHARES
    latest_ns = latencies_ns(served, rows, charted_bps)
    base_ns, largest_bytes = rows["base_delay_ns"], figures["packet_max_bytes"]
    charted_ns = np.maximum(latest_ns + largest_bytes[:, None] * BPS_PER_BYTE_PER_NS / charted_bps, base_ns[:, None])

    shapes = np.zeros(len(rows), _SHAPE)
    shapes["ns_per_byte"] = shapes["peak_ns_per_byte"] = BPS_PER_BYTE_PER_NS / sustained.checked_bps
    shapes["saturated"], shapes["largest_bytes"] = sustained.saturated, largest_bytes
    shapes["explained_ns"], shapes["allowed_late"] = base_ns + 2 * sustained.tolerance_ns, figures["allowed_late"]
    plain = shapes.copy()
    _add_bursts(served, rows, shapes, np.where(sustained.varying, 0, sustained.burst_bytes), resolution_ns)
    _check(served, rows, shapes, workspace)

    # Promising a burst at the peak rate saves time (`gain_ns`), but may need a longer latency. It is not worth
    # promising if that added latency is more than half of the time saved.
    gain_ns = shapes["corner_bytes"] * shapes["ns_per_byte"] - shapes["corner_ns"]
    costly = sustained.saturated & (shapes["latency_ns"] - charted_ns[:, _OWN] > gain_ns / 2)
    nonlinear = sustained.varying | (shapes["unexplained"] > _UNEXPLAINED_SHARE * figures["backlogged"])
    nonlinear |= costly & (gain_ns > 2 * sustained.tolerance_ns)
    nonlinear &= sustained.saturated
    redone = np.flatnonzero((shapes["corner_ns"] > 0) & (nonlinear | costly))
    plain = plain[redone]
    _check(served, rows[redone], plain, workspace)
    shapes[redone] = plain

    return Guarantees(
        verdict=np.where(sustained.saturated, np.where(nonlinear, NONLINEAR, LINEAR), UNSATURATED),
        rate_bps=sustained.rate_bps,
        latency_ns=np.maximum(shapes["latency_ns"], np.ceil(sustained.least_latency_ns).astype(np.int64)),
        shapes=shapes,
        carried_bps=sustained.carried_bps,
        gated_ns=sustained.least_latency_ns,
        charted_bps=charted_bps,
        charted_ns=np.ceil(charted_ns).astype(np.int64),
    )


def with_plain_curves(
    found: Guarantees, lower: Flags, rate_bps: Floats, least_ns: Floats, keep_bursts: Flags
) -> Guarantees:
    """Return the guarantees with the rows `lower` at a rate no higher, and a latency of at least `least_ns`.

    A lower rate may need less latency: the latency at the next higher of the charted rates is enough.
    """
    shapes, rows = found.shapes.copy(), np.arange(len(lower))
    charted = np.minimum((found.charted_bps < rate_bps[:, None]).sum(axis=1), _OWN)
    packet_ns = shapes["largest_bytes"] * BPS_PER_BYTE_PER_NS * (1 / rate_bps - 1 / found.charted_bps[rows, charted])
    latency_ns = np.maximum(found.charted_ns[rows, charted] + packet_ns, found.gated_ns)
    # A curve without a burst was checked already, and with --epsilon it may need less than every packet did.
    latency_ns = np.where(shapes["corner_ns"] > 0, latency_ns, np.minimum(latency_ns, found.latency_ns))
    plain = lower & ~keep_bursts
    shapes["corner_ns"][plain] = shapes["corner_bytes"][plain] = 0
    return found._replace(
        rate_bps=np.where(lower, rate_bps, found.rate_bps),
        latency_ns=np.where(plain, np.ceil(np.maximum(latency_ns, least_ns)).astype(np.int64), found.latency_ns),
        shapes=shapes,
    )


def _add_bursts(served: Served, rows: Rows, shapes: _Shapes, burst_bytes: Floats, resolution_ns: int) -> None:
    """Give the shapes their bursts, with whole corners. The peak rate is the fastest at which a burst ever left."""
    burst_bytes = burst_bytes - shapes["largest_bytes"]  # a packet counts only when it is whole
    some = np.flatnonzero(burst_bytes >= shapes["largest_bytes"])
    burst_bytes, pace = burst_bytes[some], shapes["ns_per_byte"][some]
    peak_pace = np.empty(len(some))
    _fastest(served, rows[some], np.ceil(burst_bytes).astype(np.int64), resolution_ns, peak_pace)
    faster = peak_pace * _LEAST_PEAK < pace
    some, burst_bytes, pace, peak_pace = some[faster], burst_bytes[faster], pace[faster], peak_pace[faster]
    corner_ns = np.ceil(burst_bytes / (1 / peak_pace - 1 / pace))
    corner_bytes = np.floor(burst_bytes + corner_ns / pace)
    # Without a queue nothing shows that the peak rate would have lasted until the two lines meet.
    unseen = shapes["saturated"][some] == 0
    corner_ns[unseen], corner_bytes[unseen] = np.ceil(burst_bytes * peak_pace)[unseen], np.floor(burst_bytes[unseen])
    shapes["corner_ns"][some], shapes["corner_bytes"][some] = corner_ns, corner_bytes
    shapes["peak_ns_per_byte"][some] = corner_ns / corner_bytes


def _check(served: Served, rows: Rows, shapes: _Shapes, workspace: Workspace) -> None:
    """Set each shape's latency. Only `--epsilon` needs every packet's figure kept."""
    kept = int((rows["stop"] - rows["start"])[shapes["allowed_late"] > 0].max(initial=0))
    _shift(served, rows, shapes, workspace.array(kept, np.int64), np.empty(DIGITS, np.int64))


def _segments(shapes: _Shapes, latency_ns: Integers, rate_bps: Floats) -> Segments:
    zeros = np.zeros(len(shapes), np.int64)
    return Segments(
        t_ns=latency_ns[:, None] + np.column_stack([zeros, shapes["corner_ns"]]),
        bytes=np.column_stack([zeros, shapes["corner_bytes"]]),
        rate_bps=np.column_stack([BPS_PER_BYTE_PER_NS / shapes["peak_ns_per_byte"], rate_bps]),
        kept=np.column_stack([shapes["corner_ns"] > 0, np.ones(len(shapes), bool)]),
    )


@kernel
def _fastest(served: Served, rows: Rows, burst_bytes: Integers, resolution_ns: int, ns_per_byte: Floats) -> None:
    """Find each row's best pace from an arrival to the departure of the packet that has a burst before it."""
    arrival_ns, departure_ns, arrived, departed = served.curves
    for r in range(len(rows)):
        start, stop, origin_ns, wanted = rows[r]["start"], rows[r]["stop"], rows[r]["origin_ns"], burst_bytes[r]
        shortest_ns, j = LARGEST, start
        for i in range(start, stop):
            came_ns = max(arrival_ns[unsigned(i)], origin_ns)
            # `j` catches up only when the time could be the shortest, since it can only make it longer.
            if departure_ns[unsigned(j)] - came_ns < shortest_ns:
                while j < stop and departed[unsigned(j)] - arrived[unsigned(i)] < wanted:
                    j += 1
                if j == stop:
                    break
                shortest_ns = min(shortest_ns, departure_ns[unsigned(j)] - came_ns)
        ns_per_byte[r] = (max(shortest_ns - rows[r]["base_delay_ns"], 0) + float(resolution_ns)) / wanted


@kernel
def _shift(served: Served, rows: Rows, shapes: _Shapes, due_ns: Integers, counts: Integers) -> None:
    """Run a clock for each of the two lines. A packet is on time if either allows it, had it been a largest one."""
    for r in range(len(rows)):
        start, stop, previous_ns, shape = rows[r]["start"], rows[r]["stop"], rows[r]["origin_ns"], shapes[r]
        arrival_ns, arrived = served.curves.arrival_ns[start:stop], served.curves.arrived[start : stop + 1]
        own_departure_ns = served.own_departure_ns[start:stop]
        pace, peak_pace, largest = shape["ns_per_byte"], shape["peak_ns_per_byte"], shape["largest_bytes"]
        extra, peak_extra = (largest + shape["corner_bytes"]) * pace - shape["corner_ns"], largest * peak_pace
        if not shape["saturated"]:
            pace = peak_pace = extra = peak_extra = 0.0
        explained, keep = shape["explained_ns"], shape["allowed_late"] > 0
        wait = peak_wait = most = 0.0
        unexplained = 0
        for j in range(len(arrival_ns)):
            now_ns = max(arrival_ns[j], previous_ns)
            gap, size, previous_ns = float(now_ns - previous_ns), arrived[j + 1] - arrived[j], now_ns
            wait, peak_wait = max(wait - gap, 0.0) + size * pace, max(peak_wait - gap, 0.0) + size * peak_pace
            needed = own_departure_ns[j] - now_ns + min(extra - wait, peak_extra - peak_wait)
            most = max(most, needed)
            unexplained += needed > explained
            if keep:
                due_ns[j] = arrival_ns[j] + int(np.ceil(max(needed, 0.0) - _FLOAT_ERROR_NS))
        latency_ns = int(np.ceil(most - _FLOAT_ERROR_NS))
        if keep:
            rank, limits = stop - start - 1 - shape["allowed_late"], (min(latency_ns, 0), latency_ns)
            latency_ns = ranked_difference(due_ns[: stop - start], arrival_ns, rank, limits, counts)
        shape["latency_ns"], shape["unexplained"] = latency_ns, unexplained
