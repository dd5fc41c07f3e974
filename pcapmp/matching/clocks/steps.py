"""Evidence that a clock was set in mid-capture."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pcapmp.matching.clocks.drift import steady_slope
from pcapmp.matching.clocks.floors import SIGNIFICANT_TICKS, Floor, signs
from pcapmp.matching.clocks.idle import idle_points
from pcapmp.matching.directions import LONGEST_BASE_DELAY_NS
from pcapmp.matching.ordering import Rows

MOST_STEPS = 15  # a clock that is set more often is not worth mending

_SMALLEST_STEP_NS = 100_000  # a host's own latency shifts by tens of microseconds as it warms up or changes load
_SMALLEST_SUSPECT_NS = 1_000_000  # the smallest step among a busy trace's idle points, which scatter more
_LONGEST_STALL_NS = 30 * LONGEST_BASE_DELAY_NS  # no queue holds a packet for a minute, so such a rise is a clock's
# A larger packet takes longer even on an idle path. A rise is put down to size if a link of 1 Mbit/s would explain it.
_SLOWEST_BYTE_NS = 8000

# The floor must be level on either side of a step. These are how far a point may lie above a level, as a fraction of
# the step, and how many points each level needs.
_LEVEL, _FEWEST_ON_LEVEL = 0.02, 4
_IDLE_LEVEL = 0.1  # how far idle delays may scatter, as a fraction of the clock step
# A rise counts as a step only if the floor stays up for long enough: at the rate at which it touched the old level
# before the rise, it would have touched it this many times since. A queue misses them all by chance 3 times in 10,000.
_MISSED_TOUCHES = 8
_LASTING = 10  # a queue seldom stays at one level for this many times its own delay
_MOST_CANDIDATES = 4  # rises that are tested packet by packet, the best supported first

# The two directions show one step if their sizes agree within this share, and they are this close together: a share of
# the trace, which is ten points of the floor, and a few rows more for a short trace.
SAME_SIZE, _NEAR_SHARE, _NEAR_ROWS = 0.1, 0.02, 8
_OVERTAKEN_PACKETS = 32  # parallel links and a card's queues reorder shorter runs of one flow


@dataclass(frozen=True)
class Step:
    """The offset changes by `size_ns` between two rows. Unless it is `certain`, the path may have changed instead."""

    before: int
    after: int
    size_ns: int
    certain: bool = False


def find_step(pairs: Rows, sign_of_flow: NDArray[np.int8], floors: list[Floor], resolution_ns: int) -> Step | None:
    """Return the largest jump of the floor from one level to another, if there is any."""
    steps = [
        step
        for floor in floors
        for way in (1, -1)
        if (step := _jump(pairs, sign_of_flow, floor, way, resolution_ns)) is not None
    ]
    if not steps:
        return None
    step = max(steps, key=lambda each: abs(each.size_ns))
    # A clock's step adds to one direction's delay what it takes from the other's, and a new route does not. So the step
    # is certain if another of about the same size was found at about the same place.
    near = int(_NEAR_SHARE * len(pairs.time_ns)) + _NEAR_ROWS
    for other in steps:
        together = max(step.before, other.before) <= min(step.after, other.after) + near
        if other is not step and together and abs(step.size_ns - other.size_ns) <= SAME_SIZE * abs(step.size_ns):
            size_ns = (step.size_ns + other.size_ns) // 2
            return Step(min(step.before, other.before), max(step.after, other.after), size_ns, True)
    # Otherwise only an impossible delay proves it: a round trip well below zero, a one-way delay that the step itself
    # takes below zero, or a rise that no path could have.
    lowest_ns, rise_ns = sum(floor.lowest_ns for floor in floors), abs(step.size_ns)
    if len(floors) == 2:
        return replace(step, certain=lowest_ns < -rise_ns // 4 or rise_ns > _LONGEST_STALL_NS)
    return replace(step, certain=lowest_ns < 0 <= lowest_ns + rise_ns or rise_ns > LONGEST_BASE_DELAY_NS)


def suspect_step(pairs: Rows, sign_of_flow: NDArray[np.int8], floors: list[Floor], resolution_ns: int) -> Step | None:
    """Look for a step in a trace whose queue is seldom empty. What is found justifies a warning, but no correction."""
    for floor in floors:
        for idle in idle_points(pairs, sign_of_flow, floor)[::-1]:
            if step := _two_levels(idle, floor, resolution_ns):
                return step
        if step := _overtaking(pairs, floor):
            return step
    return None


def _two_levels(idle: Floor, floor: Floor, resolution_ns: int) -> Step | None:
    """Return a step if the packets that met an idle path took one delay up to some moment, and another after it."""
    delay_ns = idle.delay_ns.copy()
    # Lower each point that is slower than both its neighbours: one slow packet is not a new level.
    delay_ns[1:-1] = np.minimum(delay_ns[1:-1], np.maximum(delay_ns[:-2], delay_ns[2:]))
    edge = 1 + int(np.abs(np.diff(delay_ns)).argmax())
    early_ns, late_ns = delay_ns[:edge], delay_ns[edge:]
    rise_ns = int(late_ns.min() - early_ns.min())
    before, after = idle.row[edge - 1 : edge + 1].tolist()
    raised_ns = floor.delay_ns[floor.row >= after if rise_ns > 0 else floor.row <= before]
    # The first packet of a trace is often slow because it waits for ARP, and those behind it are quick again. So the
    # rest of the floor on the higher side must stay up too.
    lasts = len(raised_ns) >= 2 and raised_ns[0] - raised_ns.min() <= abs(rise_ns) // 2
    level = max(np.ptp(early_ns), np.ptp(late_ns)) <= _IDLE_LEVEL * abs(rise_ns)
    by_size_ns = abs(np.median(idle.size[edge:]) - np.median(idle.size[:edge])) * _SLOWEST_BYTE_NS
    if lasts and level and abs(rise_ns) >= max(_SMALLEST_SUSPECT_NS, SIGNIFICANT_TICKS * resolution_ns, by_size_ns):
        return Step(before, after, floor.sign * rise_ns)
    return None


def _overtaking(pairs: Rows, floor: Floor) -> Step | None:
    """Return a step if a long run of a flow's packets seems to leave before the run ahead of it.

    That is how it looks when a clock is set back while a queue stands.
    """
    departure_ns, flow = floor.time_ns + floor.delay_ns * (floor.sign > 0), pairs.flow[floor.row]
    for point in 1 + np.flatnonzero(np.diff(departure_ns) < -_SMALLEST_SUSPECT_NS):
        middle_ns = (departure_ns[point - 1] + departure_ns[point]) // 2
        ahead = np.logical_and.accumulate(departure_ns[point - 1 :: -1] > middle_ns).sum()
        behind = np.logical_and.accumulate(departure_ns[point:] < middle_ns).sum()
        runs = floor.row[point - 1] - floor.row[point - ahead], floor.row[point + behind - 1] - floor.row[point]
        if min(runs) >= _OVERTAKEN_PACKETS and flow[point - 1] == flow[point]:
            size_ns = floor.sign * int(floor.delay_ns[point] - floor.delay_ns[point - 1])
            return Step(int(floor.row[point - 1]), int(floor.row[point]), size_ns)
    return None


def _jump(pairs: Rows, sign_of_flow: NDArray[np.int8], floor: Floor, way: int, resolution_ns: int) -> Step | None:
    """Find a rise of the floor from its lowest level. `way` is 1, or -1 to go back in time and so find a fall.

    A queue raises the floor for a while, and a step for good. So each candidate is a place where the lowest of all the
    delays still to come goes up.
    """
    delay_ns, rows = _without_drift(floor, way, resolution_ns)[::way], floor.row[::way]
    to_come_ns = np.minimum.accumulate(delay_ns[::-1])[::-1]
    height_ns, found = delay_ns - to_come_ns[0], []
    for start in 1 + np.flatnonzero(np.diff(to_come_ns)):
        rise_ns = int(to_come_ns[start] - to_come_ns[0])
        level_ns = _LEVEL * rise_ns + resolution_ns
        lower = np.flatnonzero(height_ns[:start] <= level_ns)
        upper = start + np.flatnonzero(height_ns[start:] <= rise_ns + level_ns)
        sustained = len(lower) * (len(rows) - start) >= _MISSED_TOUCHES * start
        sustained &= min(len(lower), len(upper)) >= _FEWEST_ON_LEVEL
        growth = int(pairs.size[rows[upper]].min()) - int(pairs.size[rows[lower]].max())
        if rise_ns >= max(_SMALLEST_STEP_NS, SIGNIFICANT_TICKS * resolution_ns, growth * _SLOWEST_BYTE_NS) and (
            sustained or rise_ns > _LONGEST_STALL_NS
        ):
            lasting = np.ptp(pairs.time_ns[rows[upper]]) > _LASTING * rise_ns
            # Take the third point at the higher delay as the first that is surely past the step. One could be an
            # ordinary packet that happened to queue for as long as the clock stepped.
            found.append((len(upper), lasting, rise_ns, int(rows[lower[-1]]), int(rows[upper[:3][-1]])))
    for _, lasting, rise_ns, *ends in sorted(found, key=lambda each: -each[0])[:_MOST_CANDIDATES]:
        before, after = sorted(ends)
        if _is_abrupt(pairs.part(before, after + 1), sign_of_flow, floor.sign, way * rise_ns, bool(lasting)):
            return Step(before, after, way * floor.sign * rise_ns)
    return None


def _without_drift(floor: Floor, way: int, resolution_ns: int) -> NDArray[np.int64]:
    """Return the floor's delays less the slope that it has on the longer side of its largest rise."""
    to_come_ns = np.minimum.accumulate(floor.delay_ns[::-way])[::-1]
    edge = int(np.diff(to_come_ns, prepend=to_come_ns[0]).argmax())
    edge = edge if way > 0 else len(to_come_ns) - edge
    side = slice(0, edge) if 2 * edge > len(to_come_ns) else slice(edge, None)
    slope = steady_slope(floor.part(side), resolution_ns)
    return floor.delay_ns - np.asarray((slope or 0.0) * (floor.time_ns - floor.time_ns[0]), np.int64)


def _is_abrupt(zone: Rows, sign_of_flow: NDArray[np.int8], sign: int, rise_ns: int, lasting: bool) -> bool:
    """Return whether the delay makes at least half of its change from one packet to the next, which a queue does not.

    During a pause between two packets, though, hidden traffic can fill or drain a queue by as long as the pause. So the
    pause is counted in the queue's favour, unless the new level is too `lasting` to be a queue's.
    """
    own = signs(sign_of_flow, zone.flow) == sign
    time_ns = zone.time_ns[own]
    change_ns = np.diff(sign * (zone.other_ns[own] - time_ns))
    pause_ns = np.diff(time_ns)
    if rise_ns > 0:
        return bool((2 * (change_ns + pause_ns * lasting) >= rise_ns).any())
    return bool((2 * (change_ns + pause_ns * (not lasting)) <= rise_ns).any() or -rise_ns > _LONGEST_STALL_NS)
