"""Evidence that one clock runs faster than the other."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pcapmp.matching.floors import Floor, line_under
from pcapmp.matching.ordering import Rows

FASTEST_DRIFT = 1.05e-3  # NTP slews by at most 500 ppm, at either end
_SLOWEST_DRIFT = 5e-9
_SAMPLE_ROWS = 1 << 16


@dataclass(frozen=True)
class Drift:
    """The egress clock gains `skew` seconds a second. Where it is not `certain`, a queue would look the same."""

    skew: float = 0.0
    certain: bool = False


def find_drift(pairs: Rows, sign_of_flow: NDArray[np.int8], floors: list[Floor], resolution_ns: int) -> Drift:
    """A steady drift moves the floor along a straight line, and the two directions' floors opposite ways."""
    lines = [(floor, line) for floor in floors if (line := steady_slope(floor, resolution_ns)) is not None]
    if not lines:
        return Drift()
    skews = [floor.sign * slope for floor, slope in lines]
    if len(lines) == 2:
        agree = abs(skews[0] - skews[1]) <= 0.2 * abs(skews[0] + skews[1])
        return Drift((skews[0] + skews[1]) / 2, True) if agree else Drift()
    floor, skew = lines[0][0], skews[0]
    for other in floors:
        # The other direction must not show a level floor where this one calls for a slope.
        if other is not floor and _is_level(other, abs(skew)):
            return Drift()
    return Drift(skew, not _could_be_queue(pairs, sign_of_flow, floor, resolution_ns))


def best_skew(floors: list[Floor]) -> float:
    """The skew that fits best, however weak the evidence."""
    if len(floors) == 1:
        return floors[0].sign * line_under(floors[0])[0]
    # The round trip that is left after correction is concave in the skew, and largest at the true one.
    origin_ns = floors[0].time_ns[0]
    curves = [(floor.sign * (floor.time_ns - origin_ns), floor.delay_ns - floor.delay_ns[0]) for floor in floors]
    low, high = -FASTEST_DRIFT, FASTEST_DRIFT
    for _ in range(80):
        thirds = (2 * low + high) / 3, (low + 2 * high) / 3
        left, right = (sum((y - skew * x).min() for x, y in curves) for skew in thirds)
        low, high = (thirds[0], high) if left < right else (low, thirds[1])
    return (low + high) / 2


def explains(floors: list[Floor], skew: float, resolution_ns: int) -> bool:
    """Whether that skew and some offset leave no delay below zero in either direction."""
    origin_ns = floors[0].time_ns[0]
    drifted_ns = [np.rint(floor.sign * skew * (floor.time_ns - origin_ns)).astype(np.int64) for floor in floors]
    return (
        sum(int((floor.delay_ns - each).min()) for floor, each in zip(floors, drifted_ns, strict=True))
        > -2 * resolution_ns
    )


def steady_slope(floor: Floor, resolution_ns: int) -> float | None:
    """The floor's slope, if enough of it lies on one sloping line that chance cannot explain it."""
    span_ns = int(floor.time_ns[-1] - floor.time_ns[0])
    if len(floor.row) < 8 or not span_ns:
        return None
    slope, height_ns = line_under(floor)
    rise_ns = abs(slope) * span_ns
    if not _SLOWEST_DRIFT <= abs(slope) <= FASTEST_DRIFT or rise_ns < 8 * resolution_ns:
        return None
    for share, needed in ((0.003, 4), (0.02, 8), (0.1, max(24, len(floor.row) // 3))):
        on_line_ns = floor.time_ns[height_ns <= max(share * rise_ns, resolution_ns)]
        # A stair touches the line at its corners only.
        eighths = np.unique(8 * ((on_line_ns - floor.time_ns[0]) / (span_ns + 1)) // 1)
        if len(on_line_ns) >= needed and len(eighths) >= min(needed - 1, 5) and np.ptp(on_line_ns) >= span_ns / 2:
            return slope
    return None


def _is_level(floor: Floor, skew: float) -> bool:
    span_ns = int(floor.time_ns[-1] - floor.time_ns[0])
    lowest_ns = floor.time_ns[floor.delay_ns - floor.delay_ns.min() <= 0.1 * skew * span_ns]
    return len(lowest_ns) >= 4 and bool(np.ptp(lowest_ns) > span_ns / 2)


def _could_be_queue(pairs: Rows, sign_of_flow: NDArray[np.int8], floor: Floor, resolution_ns: int) -> bool:
    """A queue that grows or drains for the whole trace never lets the link rest: packets leave back to back."""
    middle = len(pairs.time_ns) // 2
    sample = pairs.part(max(middle - _SAMPLE_ROWS, 0), middle + _SAMPLE_ROWS)
    own = sign_of_flow[sample.flow] == floor.sign
    arrival_ns, departure_ns = (sample.time_ns[own], sample.other_ns[own])[:: floor.sign]
    if len(arrival_ns) < 3:
        return True
    order = np.argsort(departure_ns, kind="stable")
    spacing_ns, size = np.diff(departure_ns[order]), sample.size[own][order][1:]
    unevenness_ns = np.abs(spacing_ns - size * (spacing_ns.sum() / max(size.sum(), 1))).mean()
    jitter_ns = np.abs(spacing_ns - np.diff(arrival_ns[order])).mean()
    # On such a link no packet is quicker than its own transmission.
    too_quick = 0 <= floor.delay_ns[0] < spacing_ns.mean() / 2 and floor.delay_ns[-1] < spacing_ns.mean() / 2
    back_to_back = unevenness_ns <= 2 * jitter_ns + resolution_ns and 4 * unevenness_ns < spacing_ns.mean()
    return bool(back_to_back and not too_quick)
