"""The paper's rate scan, run on the model: the backlog that a steady new flow of each rate meets beside the trace."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcapmp.inference.days import CONFIDENCE, PARTS, READINGS, Days, scattered
from pcapmp.model.traffic import Floats, Integers
from pcapmp.runtime.compiled import kernel, subroutine
from pcapmp.runtime.intrinsics import unsigned
from pcapmp.runtime.lanes import lanes_of, larger, store

RATES = 32  # fixed, so that the compiler keeps all the queues of a scan in vector registers
MOST_ACTIVE_FLOWS = 256  # beside more than these, a flow's fair share is too small to admit anything on
# The scanned rates as shares of the free capacity. The backlog soars near the end, so they lie closer there.
SHARES = 1 - (1 - np.linspace(0, 1, RATES)) ** 1.5
NOTHING = np.empty(0)


class Steps(NamedTuple):
    """The work that competes with the new flow. `found_ns` and `flowing_ns` may be empty, for none."""

    time_ns: Floats  # rising
    work_ns: Floats  # arrives at that time
    found_ns: Floats = NOTHING  # came at some time since the step before, so it counts throughout
    flowing_ns: Floats = NOTHING  # came evenly since the step before


class Backlogs(NamedTuple):
    """What a scan found, with the margin for another day. Loads are shares of the link."""

    free: float  # on average
    loads: Floats  # of the new flow, rising from 0
    backlogs_ns: Floats  # a row for each share of the time that may have more, and a column for each load


def reading_times_ns(duration_ns: float) -> Floats:
    """Return when the backlog is read. Even steps could fall in with periodic traffic, so each is moved at random."""
    count = PARTS * READINGS
    return (np.arange(count) + scattered(count)) * (duration_ns / count)


def refined(loads: Floats) -> Floats:
    """Return three loads to each step. A backlog is convex in the load, so the line between two lies above it."""
    return np.interp(np.linspace(0, RATES - 1, 3 * RATES - 2), np.arange(RATES), loads)


class Scan:
    """One queue for each of `RATES` loads, fed with the trace a piece at a time. Its memory does not grow."""

    def __init__(self, times_ns: Floats, duration_ns: float, loads: Floats) -> None:
        self._times_ns, self._duration_ns, self._loads = times_ns, duration_ns, loads
        self._readings_ns = np.zeros((len(times_ns), RATES), np.float32)
        self._peaks_ns, self._work_ns = np.zeros((PARTS, RATES)), np.zeros(PARTS)
        self._state = np.zeros(RATES + 2)  # each queue's backlog, the time of the last step, and the readings taken

    def feed(self, steps: Steps) -> None:
        """Run the next steps."""
        _scan(*steps, self._loads, self._times_ns, self._state, (self._readings_ns, self._peaks_ns, self._work_ns))

    def finish(self, shares: Floats, unsure_load: float | None = 0.0) -> Backlogs:
        """Return the backlogs that each share of another day's time exceeds.

        That day may leave less of the link, the more so if the load has the standard error `unsure_load`. With None,
        the loads stay as they were scanned.
        """
        self.feed(Steps(np.array([self._duration_ns]), np.zeros(1)))
        days = Days(self._work_ns * (PARTS / self._duration_ns))
        free = 1 - days.load
        backlogs_ns = np.maximum.accumulate(days.levels(self._readings_ns, self._peaks_ns, shares), axis=1)
        fine = np.unique(np.minimum(refined(self._loads), max(free, 0)))
        backlogs_ns = np.array([np.interp(fine, self._loads, each) for each in backlogs_ns])
        # Another day may leave less of the link. A flow is then as hard to carry as a faster one was today.
        margin = 0 if unsure_load is None else days.load_margin + CONFIDENCE * unsure_load
        return Backlogs(free, fine * np.exp(-margin / max(free, 1e-9)), backlogs_ns)


def fair_service_ns(clock_ns: Floats, work_ns: Floats, flow: Integers) -> Floats:
    """Return the service that a flow with endless work has had by each step, on a link that flows share equally.

    This is generalised processor sharing. `clock_ns` is the link's time, and flows are numbered from 0.
    """
    served_ns = np.empty(len(clock_ns))
    _share(clock_ns, work_ns, flow, np.zeros(flow.max(initial=0) + 1), np.empty(MOST_ACTIVE_FLOWS, np.int64), served_ns)
    return served_ns


@kernel
def _scan(
    time_ns: Floats,
    work_ns: Floats,
    found_ns: Floats,
    flowing_ns: Floats,
    loads: Floats,
    times_ns: Floats,
    state: Floats,
    out: tuple[NDArray[np.float32], Floats, Floats],
) -> None:
    readings_ns, peaks_ns, parts_ns = out
    step, taken = 0, int(state[RATES + 1])
    flowed_ns = 0.0  # of the next step's flowing work, what has come in by the last reading
    while True:
        part, stop = min(taken // READINGS, PARTS - 1), step
        reading_ns = times_ns[taken] if taken < len(times_ns) else np.inf
        while stop < len(time_ns) and time_ns[stop] <= reading_ns:
            stop += 1
        if stop > step:
            steps = time_ns, work_ns, found_ns, flowing_ns
            parts_ns[part] += _advance(steps, step, stop, flowed_ns, loads, state, peaks_ns[part])
            step, flowed_ns = stop, 0.0
        if step == len(time_ns):
            break
        elapsed_ns, found = reading_ns - state[RATES], found_ns[step] if len(found_ns) else 0.0
        flowing = (
            (flowing_ns[step] - flowed_ns) * elapsed_ns / (time_ns[step] - state[RATES]) if len(flowing_ns) else 0.0
        )
        for k in range(RATES):
            state[k] = max(state[k] + (loads[k] - 1.0) * elapsed_ns + flowing, 0.0)
            readings_ns[taken, k] = max(state[k] + found, 0.0)
            peaks_ns[part, k] = max(peaks_ns[part, k], state[k])
        parts_ns[part] += flowing
        state[RATES], flowed_ns, taken = reading_ns, flowed_ns + flowing, taken + 1
    state[RATES + 1] = taken


@subroutine
def _advance(
    steps: tuple[Floats, Floats, Floats, Floats],
    start: int,
    stop: int,
    flowed_ns: float,
    loads: Floats,
    state: Floats,
    peaks_ns: Floats,
) -> float:
    """Run the steps between two readings, and return their work. As a function of its own it is twice as fast."""
    time_ns, work_ns, found_ns, flowing_ns = steps
    growth, backlog, peak = lanes_of(loads, RATES) - 1.0, lanes_of(state, RATES), lanes_of(peaks_ns, RATES)
    before_ns, brought_ns = state[RATES], 0.0
    for step in range(unsigned(start), unsigned(stop)):
        elapsed_ns, arriving = max(time_ns[step] - before_ns, 0.0), work_ns[step]
        backlog = backlog + growth * elapsed_ns
        if len(flowing_ns):
            backlog, brought_ns = backlog + (flowing_ns[step] - flowed_ns), brought_ns + flowing_ns[step] - flowed_ns
        if len(found_ns):
            arriving += found_ns[step]
        backlog = larger(backlog, 0.0) + arriving
        peak = larger(backlog, peak)
        before_ns, brought_ns, flowed_ns = max(time_ns[step], before_ns), brought_ns + arriving, 0.0
    store(state, backlog)
    store(peaks_ns, peak)
    state[RATES] = before_ns
    return brought_ns


@kernel
def _share(
    clock_ns: Floats, work_ns: Floats, flow: Integers, done_ns: Floats, active: Integers, served_ns: Floats
) -> None:
    """Fill in the service that the endless flow has had by each step.

    `done_ns` holds, for each flow that has work, the amount of service by which that will be done.
    """
    count, service_ns = 0, 0.0
    for j in range(len(clock_ns)):
        left_ns = clock_ns[j] - clock_ns[j - 1] if j else 0.0
        while left_ns > 0:
            first = 0
            for k in range(1, count):
                if done_ns[active[k]] < done_ns[active[first]]:
                    first = k
            if not count or (done_ns[active[first]] - service_ns) * (count + 1) > left_ns:
                service_ns += left_ns / (count + 1)
                break
            left_ns -= (done_ns[active[first]] - service_ns) * (count + 1)
            service_ns, done_ns[active[first]] = done_ns[active[first]], 0.0
            count -= 1
            active[first] = active[count]
        if done_ns[flow[j]] > 0:
            done_ns[flow[j]] += work_ns[j]
        elif work_ns[j] > 0 and count < len(active):
            active[count], done_ns[flow[j]] = flow[j], service_ns + work_ns[j]
            count += 1
        served_ns[j] = service_ns
