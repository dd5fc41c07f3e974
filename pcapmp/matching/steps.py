"""Evidence that a clock was set in mid-capture."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pcapmp.matching.directions import LONGEST_BASE_DELAY_NS
from pcapmp.matching.floors import Floor
from pcapmp.matching.ordering import Rows

_SMALLEST_STEP_NS = 100_000
_LEVEL = 0.02  # of the step: how flat the floor must be on either side of it
_SUPPORT = 4


@dataclass(frozen=True)
class Step:
    """The gap changes by `size_ns` somewhere between two rows. Where it is not `certain`, the path may have changed."""

    before: int
    after: int
    size_ns: int
    certain: bool = False


def find_step(pairs: Rows, sign_of_flow: NDArray[np.int8], floors: list[Floor], resolution_ns: int) -> Step | None:
    """The largest jump of the floor from one level to another."""
    found = [(floor, step) for floor in floors if (step := _jump(pairs, sign_of_flow, floor, resolution_ns))]
    if not found:
        return None
    floor, step = max(found, key=lambda each: abs(each[1].size_ns))
    if len(found) == 2:
        # A clock adds to one direction what it takes from the other. A new route does not.
        one, other = found[0][1], found[1][1]
        slack = len(pairs.time_ns) // 50 + 8
        together = max(one.before, other.before) <= min(one.after, other.after) + slack
        if together and abs(one.size_ns - other.size_ns) <= 0.1 * abs(step.size_ns):
            size_ns = (one.size_ns + other.size_ns) // 2
            return Step(min(one.before, other.before), max(one.after, other.after), size_ns, True)
    levels_ns = [_level_ns(floor, step, side) for side in (0, 1)]
    impossible = min(levels_ns) < 0 <= max(levels_ns) or abs(step.size_ns) > LONGEST_BASE_DELAY_NS
    if len(floors) == 2:
        impossible |= sum(int(each.delay_ns.min()) for each in floors) < -abs(step.size_ns) // 4
    return Step(step.before, step.after, step.size_ns, impossible)


def _level_ns(floor: Floor, step: Step, side: int) -> int:
    chosen = floor.row >= step.after if side else floor.row <= step.before
    return int(floor.delay_ns[chosen].min() if chosen.any() else floor.delay_ns.min())


def _jump(pairs: Rows, sign_of_flow: NDArray[np.int8], floor: Floor, resolution_ns: int) -> Step | None:
    """A rise shows in the lowest delay still to come; a fall, in the lowest delay so far."""
    best = None
    for way in (1, -1):
        delay_ns, rows = floor.delay_ns[::way], floor.row[::way]
        rises_ns = np.diff(np.minimum.accumulate(delay_ns[::-1])[::-1])
        if not len(rises_ns):
            return None
        low = int(rises_ns.argmax())
        size_ns = int(rises_ns[low])
        level_ns = _LEVEL * size_ns + resolution_ns
        lower = np.flatnonzero(delay_ns[: low + 1] <= delay_ns[low] + level_ns)
        upper = low + 1 + np.flatnonzero(delay_ns[low + 1 :] <= delay_ns[low] + size_ns + level_ns)
        if size_ns < max(_SMALLEST_STEP_NS, 8 * resolution_ns) or (best and size_ns <= abs(best.size_ns)):
            continue
        # The last quick packet may have met a short queue, so the level is that of the quickest near it.
        base_ns = delay_ns[lower[-_SUPPORT * 4 :]].min()
        if min(len(lower), len(upper)) < _SUPPORT and size_ns < LONGEST_BASE_DELAY_NS:
            continue
        before, after = sorted((int(rows[low]), int(rows[upper[0]])))
        size_ns += int(delay_ns[low] - base_ns)
        step = Step(before, after, way * floor.sign * size_ns)
        if _is_abrupt(pairs.part(before, after + 1), sign_of_flow, floor.sign, way * size_ns):
            best = step
    return best


def _is_abrupt(zone: Rows, sign_of_flow: NDArray[np.int8], sign: int, rise_ns: int) -> bool:
    """A queue fills a packet at a time, and drains no faster than time passes."""
    own = sign_of_flow[zone.flow] == sign
    time_ns = zone.time_ns[own]
    change_ns, pause_ns = np.diff(sign * (zone.other_ns[own] - time_ns)), np.diff(time_ns)
    if rise_ns > 0:
        # Other traffic may fill it during a pause, but so may a step hide a queue that drained.
        return bool((2 * (change_ns + pause_ns) >= rise_ns).any())
    return bool((2 * change_ns <= rise_ns).any())
