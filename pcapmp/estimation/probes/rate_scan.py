"""Examines one rate scan.

A train of rate r builds a largest backlog B(r). On a linear path B is convex, and the service curve is its Legendre
transform, max over r of r·t − B(r). Past the unused capacity of a FIFO link B is no longer convex, and the transform
would promise too much. A *stopping criterion* finds that point, and only the trains before it enter the estimate.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from pcapmp.errors import Notice
from pcapmp.estimation.guarantee.lateness import lateness_ns
from pcapmp.estimation.probes import overload
from pcapmp.estimation.probes.capacity import capacity_of
from pcapmp.estimation.probes.conjugates import Floats, curve_from_backlogs, lower_hull
from pcapmp.estimation.probes.runs import Finding, Run
from pcapmp.estimation.probes.schedules import train_rate_bps
from pcapmp.options import ScanOptions
from pcapmp.units import format_rate

TRAINS = pa.schema(
    [
        ("scan", pa.int64()),
        ("start_ns", pa.int64()),
        ("rate_bps", pa.float64()),
        ("packets", pa.int64()),
        ("lost", pa.int64()),
        ("backlog_max_bytes", pa.int64()),
        ("delay_max_ns", pa.int64()),
        ("departure_rate_bps", pa.float64()),
        ("overloaded", pa.bool_()),
        ("excess_ns", pa.int64()),
        ("fired", pa.bool_()),
        ("linear", pa.bool_()),
    ]
)

# Random loss is measured on this share of the trains, the slowest. A scan is meant to reach about twice the path's
# rate, so these stay below half of it, where no queue overflows.
_SLOW_SHARE = 1 / 4


class _Points(NamedTuple):
    """The points of B(r): for each train, slowest first, its delivered packets, its rate and its largest backlog."""

    trains: list[Run]
    rate_bps: Floats
    backlog_bytes: Floats

    def first(self, count: int) -> "_Points":
        return _Points(self.trains[:count], self.rate_bps[:count], self.backlog_bytes[:count])

    def hull(self) -> tuple[Floats, Floats]:
        """Return the corners of the convex hull of B, which starts at B(0) = 0."""
        rates, backlogs = np.r_[0, self.rate_bps], np.r_[0, self.backlog_bytes]
        corners = lower_hull(rates, backlogs)
        return rates[corners], backlogs[corners]


class _Stop(NamedTuple):
    """How a stopping criterion went."""

    excess_ns: list[int]  # its statistic after each train, up to the one at which it fired
    fired: bool
    linear_trains: int  # how many trains, slowest first, it found in the linear region


def examine_scan(trains: list[Run], options: ScanOptions) -> Finding:
    """Return what one scan shows. The trains come slowest first."""
    rates_bps = np.array([train_rate_bps(train) for train in trains])
    delivered = [train.delivered() for train in trains]
    points = _Points(delivered, rates_bps, np.array([largest_backlog_bytes(train) for train in delivered], float))
    usual_loss = overload.random_loss(trains[: max(1, int(_SLOW_SHARE * len(trains)))])
    loads = [overload.load_of(train, rate, usual_loss) for train, rate in zip(trains, rates_bps.tolist(), strict=True)]
    carried = overload.carried_trains(loads)
    stop = _stop(points, carried, options)
    # A burst of cross traffic, or of a sender that stalled, also lifts a train's backlog above the hull. But such a
    # queue drains while the train goes on, which overload never does. So trains that drained count as linear.
    drained = max((count for count, load in enumerate(loads[:carried], 1) if load.drained), default=0)
    linear = min(max(stop.linear_trains, drained), carried)
    capacity = capacity_of(loads, carried)
    sustained_bps = capacity.safe_bps if capacity else math.inf
    limit_bps = float(rates_bps[linear - 1]) if linear else min(sustained_bps, float(rates_bps[0]))
    used = points.first(len(trains) if options.criterion == "none" else max(linear, 1))
    return Finding(
        runs=tuple(trains),
        estimate=curve_from_backlogs(used.rate_bps, used.backlog_bytes),
        top_rate_bps=float(rates_bps[-1]),
        rate_limit_bps=limit_bps if linear < len(trains) else None,
        sustained_rate_bps=min(limit_bps, sustained_bps),
        details=[
            _row(train, load, points.backlog_bytes[number]) | _judgement(number, stop, linear)
            for number, (train, load) in enumerate(zip(trains, loads, strict=True))
        ],
        warnings=() if linear else (_too_fast(float(rates_bps[0])),),
        overloaded_rate_bps=max((load.departure_rate_bps for load in loads if load.overloaded), default=0),
        likely_rate_bps=capacity.likely_bps if capacity else 0,
    )


def largest_backlog_bytes(train: Run) -> int:
    """Return max (A − D) over delivered packets, those on the wire included."""
    departed = np.searchsorted(np.sort(train.departure_ns), train.sent_ns, side="right")
    return train.size * max(int((np.arange(1, len(train) + 1) - departed).max()), 0)


def _stop(points: _Points, carried: int, options: ScanOptions) -> _Stop:
    """Return where a live scan would have stopped: it takes the trains one by one, until the criterion fires.

    It may not fire within the first `carried` trains. The excess is a backlog divided by the train's rate, so at a low
    rate one burst of cross traffic would be enough for a false alarm.
    """
    history: list[int] = []
    if options.criterion == "none":
        return _Stop(history, False, len(points.trains))
    excess_of = _convexity_excess_ns if options.criterion == "convexity" else _nonlinearity_excess_ns
    for count in range(1, len(points.trains) + 1):
        so_far = points.first(count)
        excess_ns = _median_filtered(excess_of(so_far), options.median_window)
        history.append(round(excess_ns.max()))
        if history[-1] > options.threshold_ns and count > carried:
            # The excess passes the threshold only several trains after the path stopped being linear. So go back from
            # the train with the largest excess to the last one whose backlog still lies on the convex hull.
            corners_bps, _ = so_far.hull()
            last_bps = corners_bps[corners_bps < so_far.rate_bps[excess_ns.argmax()]].max()
            return _Stop(history, True, int(np.searchsorted(so_far.rate_bps, last_bps, side="right")))
    return _Stop(history, False, len(points.trains))


def _convexity_excess_ns(points: _Points) -> Floats:
    """Return ΔB(r) / r: how far each backlog lies above the convex hull of them all.

    Backlogs are rounded to whole packets, and at a low rate one packet alone would pass the threshold. So a distance of
    one packet or less counts as none.
    """
    above_bytes = points.backlog_bytes - np.interp(points.rate_bps, *points.hull())
    return np.where(above_bytes > points.trains[0].size, above_bytes * 8e9 / points.rate_bps, 0)


def _nonlinearity_excess_ns(points: _Points) -> Floats:
    """Return how far each train's departures D_i fall behind A_i ⊗ S, with S the estimate from them all."""
    curve = curve_from_backlogs(points.rate_bps, points.backlog_bytes)
    late_ns = [
        lateness_ns(train.sent_ns, train.departure_ns, np.full(len(train), train.size, np.int32), curve).max()
        for train in points.trains
    ]
    # The curve serves bit by bit, but a packet counts as departed only when whole. Allow one packet's time for that.
    packet_ns = points.trains[0].size * 8e9 / points.rate_bps
    return np.asarray(np.maximum(np.array(late_ns) - packet_ns, 0))


def _median_filtered(values: Floats, window: int) -> Floats:
    padded = np.pad(values, window // 2)
    return np.asarray(np.median(np.lib.stride_tricks.sliding_window_view(padded, window), axis=1))


def _row(train: Run, load: overload.Load, backlog_bytes: float) -> dict[str, Any]:
    return {
        "start_ns": int(train.sent_ns[0]),
        "rate_bps": load.rate_bps,
        "packets": len(train),
        "lost": int(train.lost.sum()),
        "backlog_max_bytes": int(backlog_bytes),
        "delay_max_ns": int(train.delay_ns.max()),
        "departure_rate_bps": load.departure_rate_bps,
        "overloaded": load.overloaded,
    }


def _judgement(number: int, stop: _Stop, linear_trains: int) -> dict[str, Any]:
    return {
        "excess_ns": stop.excess_ns[number] if number < len(stop.excess_ns) else None,
        "fired": stop.fired and number == len(stop.excess_ns) - 1,
        "linear": number < linear_trains,
    }


def _too_fast(rate_bps: float) -> Notice:
    return Notice(
        "scan_too_fast",
        f"even the slowest train, at {format_rate(rate_bps)}, was past the path's linear region: the estimate is too "
        "high and the rate limit is inferred, not seen. Start the scan at a lower rate",
    )
