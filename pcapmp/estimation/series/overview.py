"""All the traffic of each direction over time, on one grid of equal steps: the table `overview`.

A row's timeline has bins of its own, and very few where there are many rows, so timelines cannot be added up into a
sharp picture of the whole path. The timeline's kernel therefore fills these steps too, in the same pass.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.estimation.search import LARGEST
from pcapmp.estimation.series.cumulative import Cumulative
from pcapmp.matching.traces import LOST, Traces, Unmatched

DIRECTIONS = ("forward", "reverse")
_MOST_STEPS = 1000  # one for each pixel of a chart's width
_PACKETS_PER_STEP = 20  # at least, on average. With fewer, a step's rate would jump by whole packets

# A packet counts in the step of its arrival, except in `departed_bytes`.
_SUMS = ("packets", "bytes", "departed_bytes", "lost", "lost_bytes")
_STEP = np.dtype([(name, np.int64) for name in (*_SUMS, "delay_min_ns", "delay_max_ns")])
Steps = NDArray[np.void]  # a line for each of DIRECTIONS


class Grid(NamedTuple):
    """Equal steps of time that hold every arrival, departure and loss."""

    start_ns: int
    step_ns: int
    length: int

    def empty_steps(self) -> Steps:
        steps = np.zeros((len(DIRECTIONS), self.length), _STEP)
        steps["delay_min_ns"] = LARGEST
        return steps


def grid_of(traces: Traces, unmatched: Unmatched, curves: Cumulative) -> Grid:
    """Return steps that cover the trace. Each lasts 1, 2 or 5 times a power of ten, and begins at a round time."""
    filled = np.flatnonzero(np.diff(traces.bounds))
    lost_ns = unmatched.time_ns[unmatched.fate == LOST]
    firsts_ns, lasts_ns = traces.arrival_ns[traces.bounds[filled]], curves.departure_ns[traces.bounds[filled + 1] - 1]
    times_ns = np.concatenate([firsts_ns, lasts_ns, lost_ns])
    if not len(times_ns):
        return Grid(0, 1, 0)
    first_ns, last_ns = int(times_ns.min()), int(times_ns.max())
    most = min(max((len(traces.size) + len(lost_ns)) // _PACKETS_PER_STEP, 2), _MOST_STEPS)
    round_ns = (digit * 10**power for power in itertools.count() for digit in (1, 2, 5))
    step_ns: int = next(each for each in round_ns if last_ns // each - first_ns // each < most)
    start_ns = max(first_ns - first_ns % step_ns, -LARGEST - 1)
    return Grid(start_ns, step_ns, (last_ns - start_ns) // step_ns + 1)


def overview_table(grid: Grid, parts: Sequence[Steps]) -> pa.Table:
    """Add up the steps that the batches of rows filled. A direction in which no packet entered has no lines."""
    steps = np.stack(parts)
    columns = {name: steps[name].sum(axis=0).ravel() for name in _SUMS}
    idle = columns["packets"] == 0
    direction = np.repeat(np.arange(len(DIRECTIONS)), grid.length)
    table = pa.table(
        {
            "direction": pa.array(DIRECTIONS).take(direction),
            "time_ns": np.tile(grid.start_ns + grid.step_ns * np.arange(grid.length), len(DIRECTIONS)),
            "duration_ns": np.full(len(direction), grid.step_ns),
            **columns,
            "delay_min_ns": pa.array(steps["delay_min_ns"].min(axis=0).ravel(), mask=idle),
            "delay_max_ns": pa.array(steps["delay_max_ns"].max(axis=0).ravel(), mask=idle),
        }
    )
    used = (steps["packets"] + steps["lost"]).any(axis=(0, 2))
    return table.filter(used[direction])
