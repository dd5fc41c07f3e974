"""Evidence that one clock runs faster than the other."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pcapmp.matching.clocks.floors import SIGNIFICANT_TICKS, Floor, heights_ns, hull, signs, slope_under
from pcapmp.matching.clocks.idle import idle_points
from pcapmp.matching.directions import FASTEST_DRIFT
from pcapmp.matching.ordering import Rows

WILDEST_DRIFT = 0.01  # with --clock skew; no oscillator is that bad, so more is a queue or a step
_SLOWEST_DRIFT = 5e-9  # 18 µs in an hour, which is less than software timestamps jitter
_AGREEMENT = 0.2  # two directions show one drift if their skews differ by less than this share of their sum

# A point lies on a line if it is no higher above it than a share of the whole drift over the trace. The looser that
# tolerance, the more points must lie on the line before chance is ruled out.
_EXACT, _FEWEST_EXACT = 0.003, 4  # hardware timestamps on a quiet path
_CLOSE, _FEWEST_CLOSE = 0.02, 8  # software timestamps
_LOOSE, _FEWEST_LOOSE = 0.1, 24  # a noisy path; here a third of all the points must lie on the line too
_FEWEST_POINTS = 8  # a shorter floor is not tested: the four points of an exact line would be over half of it

# The points on a line must be spread over the trace: it is cut into parts, and they must lie in several of them.
_PARTS = 8
_PARTS_FOR_A_FLOOR, _PARTS_FOR_SIZES, _PARTS_FOR_IDLE_POINTS = 5, 4, 3  # stronger evidence needs fewer

_MOST_SIZES = 4  # most traffic has two or three common packet sizes
_SEARCH_STEPS = 90  # each keeps two thirds of the range, which leaves less than 1e-17 of skew
_SAMPLE_ROWS = 1 << 16


@dataclass(frozen=True)
class Drift:
    """The egress clock gains `skew` seconds a second. Where it is not `certain`, a queue would look the same."""

    skew: float = 0.0
    certain: bool = False


def find_drift(pairs: Rows, sign_of_flow: NDArray[np.int8], floors: list[Floor], resolution_ns: int) -> Drift:
    """Return the drift that the floors show, with a skew of 0 if they show none.

    A steady drift moves the floor along a straight line, and the two directions' floors opposite ways.
    """
    lines = [
        (floor, line)
        for floor in floors
        if (line := steady_slope(floor, resolution_ns) or _slope_when_idle(pairs, sign_of_flow, floor, resolution_ns))
    ]
    if not lines:
        return Drift()
    skews = [floor.sign * slope for floor, slope in lines]
    if len(lines) == 2:
        agree = abs(skews[0] - skews[1]) <= _AGREEMENT * abs(skews[0] + skews[1])
        return Drift((skews[0] + skews[1]) / 2, True) if agree else Drift()
    floor, skew = lines[0][0], skews[0]
    for other in floors:
        # The other direction must not show a level floor where this one calls for a slope.
        if other is not floor and _is_level(other, abs(skew)):
            return Drift()
    # Packets that met an empty queue cannot owe their growing delay to a queue.
    when_idle = _slope_when_idle(pairs, sign_of_flow, floor, resolution_ns) is not None
    return Drift(skew, when_idle or not _could_be_queue(pairs, sign_of_flow, floor, resolution_ns))


def best_skew(floors: list[Floor]) -> float:
    """Return the skew that fits best, however weak the evidence."""
    if len(floors) == 1:
        return floors[0].sign * slope_under(floors[0])
    # A wrong skew pushes some delay down in one direction or the other. So the sum of the two lowest delays is largest
    # at the true skew, and falls away on either side, which lets a ternary search find it.
    origin_ns = floors[0].time_ns[0]
    curves = [(floor.sign * (floor.time_ns - origin_ns), floor.delay_ns - floor.delay_ns[0]) for floor in floors]
    low, high = -WILDEST_DRIFT, WILDEST_DRIFT
    for _ in range(_SEARCH_STEPS):
        thirds = (2 * low + high) / 3, (low + 2 * high) / 3
        left, right = (sum((y - skew * x).min() for x, y in curves) for skew in thirds)
        low, high = (thirds[0], high) if left < right else (low, thirds[1])
    return (low + high) / 2


def explains(floors: list[Floor], skew: float, resolution_ns: int) -> bool:
    """Return whether that skew and some offset leave no delay below zero in either direction."""
    origin_ns = floors[0].time_ns[0]
    drifted_ns = [np.rint(floor.sign * skew * (floor.time_ns - origin_ns)).astype(np.int64) for floor in floors]
    lowest_ns = [int((floor.delay_ns - each).min()) for floor, each in zip(floors, drifted_ns, strict=True)]
    return is_possible(lowest_ns, resolution_ns)


def is_possible(lowest_ns: list[int], resolution_ns: int) -> bool:
    """Return whether some offset lifts each direction's lowest delay to zero. Each may be a tick too low."""
    return sum(lowest_ns) > -len(lowest_ns) * resolution_ns


def steady_slope(floor: Floor, resolution_ns: int) -> float | None:
    """Return the floor's slope, if enough of it lies on one sloping line that chance cannot explain it."""
    span_ns = floor.span_ns
    if len(floor.row) < _FEWEST_POINTS or not span_ns:
        return None
    if _may_drift(slope := slope_under(floor), span_ns, resolution_ns):
        height_ns = heights_ns(floor, slope)
        loosely = max(_FEWEST_LOOSE, len(floor.row) // 3)
        for share, needed in ((_EXACT, _FEWEST_EXACT), (_CLOSE, _FEWEST_CLOSE), (_LOOSE, loosely)):
            on_line_ns = floor.time_ns[height_ns <= max(share * abs(slope) * span_ns, resolution_ns)]
            if len(on_line_ns) >= needed and _is_spread(on_line_ns, span_ns, min(needed - 1, _PARTS_FOR_A_FLOOR)):
                return slope
    return _slope_by_size(floor, span_ns, resolution_ns)


def _slope_by_size(floor: Floor, span_ns: int, resolution_ns: int) -> float | None:
    """Return the slope that the commonest packet sizes share, if there is one.

    On a slow link each size has a floor of its own. Together they may show what none does alone.
    """
    sizes, counts = np.unique(floor.size, return_counts=True)
    common = np.argsort(-counts)[:_MOST_SIZES]
    classes = [floor.part(floor.size == size) for size in sizes[common[counts[common] > 1]]]

    def support(slope: float, tolerance_ns: float) -> tuple[int, NDArray[np.int64]]:
        """Count the points on their size's line, besides the one that fixes it, and return the times of all too."""
        lines = [each.time_ns[heights_ns(each, slope) <= tolerance_ns] for each in classes]
        lines = [line for line in lines if len(line) > 1]
        return sum(len(line) - 1 for line in lines), np.concatenate([floor.time_ns[:0], *lines])

    best, most = None, _FEWEST_EXACT - 1
    for slope in {slope for each in classes for _, slope in hull(each) if _may_drift(slope, span_ns, resolution_ns)}:
        tolerance_ns = max(_EXACT * abs(slope) * span_ns, resolution_ns)
        count, on_lines_ns = support(slope, tolerance_ns)
        # The slope must explain twice as many points as level lines do.
        if count > max(most, 2 * support(0.0, tolerance_ns)[0]) and _is_spread(on_lines_ns, span_ns, _PARTS_FOR_SIZES):
            best, most = slope, count
    return best


def _slope_when_idle(pairs: Rows, sign_of_flow: NDArray[np.int8], floor: Floor, resolution_ns: int) -> float | None:
    """Return the slope of the floor's idle points, if every one of them lies on one sloping line.

    These packets met no queue, so a few of them are enough to show a drift.
    """
    span_ns = floor.span_ns
    for idle in idle_points(pairs, sign_of_flow, floor):
        slope = slope_under(idle)
        tolerance_ns = max(_EXACT * abs(slope) * span_ns, 2 * resolution_ns)
        # With so few points, the drift must stand out from rounding within a single part of the trace.
        if (
            _may_drift(slope, span_ns // _PARTS, resolution_ns)
            and heights_ns(idle, slope).max() <= tolerance_ns
            and _is_spread(idle.time_ns, span_ns, _PARTS_FOR_IDLE_POINTS)
        ):
            return slope
    return None


def _may_drift(slope: float, span_ns: int, resolution_ns: int) -> bool:
    return _SLOWEST_DRIFT <= abs(slope) <= FASTEST_DRIFT and abs(slope) * span_ns >= SIGNIFICANT_TICKS * resolution_ns


def _is_spread(time_ns: NDArray[np.int64], span_ns: int, parts: int) -> bool:
    """Return whether these times cover half of the trace, and lie in that many of its parts.

    A floor that rises in steps, or a single busy period, touches a sloping line in a few places only.
    """
    places = np.unique(np.floor(_PARTS * ((time_ns - time_ns.min()) / (span_ns + 1))))
    return len(places) >= parts and bool(np.ptp(time_ns) >= span_ns / 2)


def _is_level(floor: Floor, skew: float) -> bool:
    """Return whether the floor is at its lowest at times so far apart that this skew would have moved it."""
    span_ns = floor.span_ns
    lowest_ns = floor.time_ns[floor.delay_ns - floor.lowest_ns <= _LOOSE * skew * span_ns]
    return len(lowest_ns) >= _FEWEST_EXACT and bool(np.ptp(lowest_ns) > span_ns / 2)


def _could_be_queue(pairs: Rows, sign_of_flow: NDArray[np.int8], floor: Floor, resolution_ns: int) -> bool:
    """Return whether a queue that grows or drains for the whole trace could explain the slope.

    The link behind such a queue is never idle. So packets leave back to back, at gaps in proportion to their sizes.
    """
    middle = len(pairs.time_ns) // 2
    sample = pairs.part(max(middle - _SAMPLE_ROWS, 0), middle + _SAMPLE_ROWS)
    own = signs(sign_of_flow, sample.flow) == floor.sign
    arrival_ns, departure_ns = (sample.time_ns[own], sample.other_ns[own])[:: floor.sign]
    if len(arrival_ns) < 3:  # one gap is in proportion to any size
        return True
    order = np.argsort(departure_ns, kind="stable")
    spacing_ns, size = np.diff(departure_ns[order]), sample.size[own][order][1:]
    # How far the gaps are from following the sizes, and how far from following the arrivals, as they would if idle
    unevenness_ns = np.abs(spacing_ns - size * (spacing_ns.sum() / max(size.sum(), 1))).mean()
    jitter_ns = np.abs(spacing_ns - np.diff(arrival_ns[order])).mean()
    # Behind a standing queue, a packet's delay is at least its own transmission time, which is one gap between
    # departures. So a floor under half a gap at both ends of the trace rules out such a queue.
    too_quick = 0 <= floor.delay_ns[0] < spacing_ns.mean() / 2 and floor.delay_ns[-1] < spacing_ns.mean() / 2
    # The sizes must explain the gaps about as well as the arrivals do, and to within a quarter of a gap.
    back_to_back = unevenness_ns <= 2 * jitter_ns + resolution_ns and 4 * unevenness_ns < spacing_ns.mean()
    return bool(back_to_back and not too_quick)
