"""A row's arrivals, departures, delay, backlog and loss over time, in a few bins that keep the peaks."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.estimation.search import LARGEST, Integers, first_after
from pcapmp.estimation.series.cumulative import Cumulative
from pcapmp.estimation.series.overview import Grid, Steps
from pcapmp.estimation.series.rows import Rows
from pcapmp.matching.traces import LOST, Traces, Unmatched
from pcapmp.runtime.compiled import kernel, step
from pcapmp.runtime.intrinsics import unsigned

_MOST_BINS_PER_ROW = 400  # about two pixels each in a chart of the report
_BINS_IN_ALL = 200_000  # keeps the stored table to a few megabytes, however many rows there are

# A step's packets are added together if a row has more than this many in it. Fewer are added one by one, because the
# processor would guess wrong where each short run ends. The timeline of 10,000 flows takes half the time for it.
_SHORT_RUN = 16

_COLUMNS = (
    "row",
    "time_ns",
    "duration_ns",
    "arrived_bytes",  # this and the next are the group's totals at the end of the bin
    "departed_bytes",
    "delay_min_ns",  # of the packets that arrived in the bin
    "delay_max_ns",
    "backlog_max_bytes",
    "lost",
)
_BIN = np.dtype([(name, np.int64) for name in _COLUMNS])
Bins = NDArray[np.void]


def bins_per_row(row_count: int) -> int:
    """Return how many bins each row's timeline may have: fewer among many rows, so that the table stays small."""
    return min(max(_BINS_IN_ALL // max(row_count, 1), 1), _MOST_BINS_PER_ROW)


def timeline(
    traces: Traces,
    unmatched: Unmatched,
    curves: Cumulative,
    rows: Rows,
    most_bins: int,
    overview: tuple[Grid, NDArray[np.uint8]],
) -> tuple[pa.Table, Integers, Steps]:
    """Return the bins of all the rows, each row's largest backlog, and the rows' part of the overview.

    `overview` is its grid, and each group's direction.
    """
    bins = _empty_bins(unmatched, curves, rows, most_bins)
    steps = overview[0].empty_steps()
    others = unmatched.time_ns, unmatched.fate, unmatched.size
    _fill(curves, traces.departure_ns, others, rows, bins, (*overview, steps))
    backlog_bytes = np.zeros(len(rows), np.int64)
    np.maximum.at(backlog_bytes, bins["row"], bins["backlog_max_bytes"])
    idle = bins["delay_min_ns"] == LARGEST
    columns = {name: pa.array(bins[name].copy(), mask=idle if name.startswith("delay") else None) for name in _COLUMNS}
    return pa.table(columns), backlog_bytes, steps


def _empty_bins(unmatched: Unmatched, curves: Cumulative, rows: Rows, most_bins: int) -> Bins:
    """Return equal bins from a row's first packet to its last departure, and no more bins than the row has packets.

    They end sooner if the group's next window has a packet by then, so that the bins of two windows never overlap.
    """
    first_ns, last_ns = np.full(len(rows), LARGEST), np.full(len(rows), -LARGEST)
    events = np.zeros(len(rows), np.int64)
    for time_ns, start, stop in (
        (curves.arrival_ns, rows["start"], rows["stop"]),
        (unmatched.time_ns, rows["unmatched_start"], rows["unmatched_stop"]),
    ):
        some = stop > start
        first_ns[some] = np.minimum(first_ns[some], time_ns[start[some]])
        last_ns[some] = np.maximum(last_ns[some], time_ns[stop[some] - 1])
        events += stop - start
    filled = rows["stop"] > rows["start"]
    stop, own = rows["stop"][filled], rows[filled]
    until_ns = curves.departure_ns[stop - 1]
    for time_ns, following, end in (
        (curves.arrival_ns, stop, own["group_stop"]),
        (unmatched.time_ns, own["unmatched_stop"], unmatched.bounds[own["group"] + 1]),
    ):
        more = following < end
        until_ns[more] = np.minimum(until_ns[more], time_ns[following[more]] - 1)
    last_ns[filled] = np.maximum(last_ns[filled], until_ns)

    length_ns = np.where(events > 0, last_ns - first_ns + 1, 0)
    width_ns = np.maximum(-(-length_ns // np.clip(events, 1, most_bins)), 1)
    counts = -(-length_ns // width_ns)
    row = np.repeat(np.arange(len(rows)), counts)
    bins = np.zeros(len(row), _BIN)
    bins["row"] = row
    bins["time_ns"] = first_ns[row] + width_ns[row] * (np.arange(len(row)) - (np.cumsum(counts) - counts)[row])
    bins["duration_ns"] = np.minimum(width_ns[row], last_ns[row] + 1 - bins["time_ns"])
    return bins


@kernel
def _fill(
    curves: Cumulative,
    own_departure_ns: Integers,
    unmatched: tuple[Integers, NDArray[np.uint8], NDArray[np.int32]],
    rows: Rows,
    bins: Bins,
    overview: tuple[Grid, NDArray[np.uint8], Steps],
) -> None:
    """Fill the bins, and add the same packets to the overview's steps, in one pass.

    `j` walks the arrivals, `gone` the departures and `k` the unmatched packets.
    """
    arrival_ns, departure_ns, arrived, departed = curves
    other_ns, fate, other_size = unmatched
    grid, directions, steps = overview
    j = k = 0
    for b in range(len(bins)):
        cell = bins[b]
        row, end_ns = rows[cell["row"]], cell["time_ns"] + cell["duration_ns"] - 1
        if b == 0 or bins[b - 1]["row"] != cell["row"]:
            j, k = row["start"], row["unmatched_start"]
        first, last, direction = row["group_start"], row["group_stop"], directions[row["group"]]
        began, j = j, first_after(arrival_ns, end_ns, j, row["stop"])
        own = slice(began, j)
        low, high = _add_arrivals(arrival_ns[own], own_departure_ns[own], arrived[began:], grid, steps[direction])
        # Each bin also adds the departures at its own positions, so that all bins together add each departure once.
        _add_departures(departure_ns[own], departed[began:], grid, steps[direction])
        gone = first_after(departure_ns, cell["time_ns"], first, last)
        backlog_bytes = max(arrived[began] - departed[gone], 0)
        for i in range(began, j):
            # `gone` catches up only when the backlog could be the bin's largest, since it can only make it smaller.
            if arrived[unsigned(i + 1)] - departed[unsigned(gone)] > backlog_bytes:
                while gone < last and departure_ns[unsigned(gone)] <= arrival_ns[unsigned(i)]:
                    gone += 1
                backlog_bytes = max(backlog_bytes, arrived[unsigned(i + 1)] - departed[unsigned(gone)])
        while k < row["unmatched_stop"] and other_ns[k] <= end_ns:
            if fate[k] == LOST:
                lossy = steps[direction, _step_number(other_ns[k], grid)]
                cell["lost"] += 1
                lossy["lost"] += 1
                lossy["lost_bytes"] += other_size[k]
            k += 1
        cell["delay_min_ns"], cell["delay_max_ns"], cell["backlog_max_bytes"] = low, high, backlog_bytes
        cell["arrived_bytes"] = arrived[j] - arrived[first]
        cell["departed_bytes"] = departed[first_after(departure_ns, end_ns, gone, last)] - departed[first]


@step
def _add_arrivals(
    arrival_ns: Integers, departure_ns: Integers, arrived: Integers, grid: Grid, steps: Steps
) -> tuple[int, int]:
    """Add some packets to the steps of their arrivals, and return their smallest and largest delay."""
    j, lowest_ns, highest_ns = 0, LARGEST, 0
    while j < len(arrival_ns):
        number, stop = _next_run(arrival_ns, j, grid)
        low = high = departure_ns[unsigned(j)] - arrival_ns[unsigned(j)]
        for i in range(j + 1, stop):
            delay_ns = departure_ns[unsigned(i)] - arrival_ns[unsigned(i)]
            low, high = min(low, delay_ns), max(high, delay_ns)
        own = steps[unsigned(number)]
        own["packets"] += stop - j
        own["bytes"] += arrived[unsigned(stop)] - arrived[unsigned(j)]
        own["delay_min_ns"], own["delay_max_ns"] = min(own["delay_min_ns"], low), max(own["delay_max_ns"], high)
        j, lowest_ns, highest_ns = stop, min(lowest_ns, low), max(highest_ns, high)
    return lowest_ns, highest_ns


@step
def _add_departures(departure_ns: Integers, departed: Integers, grid: Grid, steps: Steps) -> None:
    j = 0
    while j < len(departure_ns):
        number, stop = _next_run(departure_ns, j, grid)
        steps[unsigned(number)]["departed_bytes"] += departed[unsigned(stop)] - departed[unsigned(j)]
        j = stop


@step
def _next_run(times_ns: Integers, start: int, grid: Grid) -> tuple[int, int]:
    """Return the step of the time at `start`, and the end of the times that are to be added to it together."""
    number = _step_number(times_ns[unsigned(start)], grid)
    until_ns = grid.start_ns + (number + 1) * grid.step_ns - 1
    if start + _SHORT_RUN < len(times_ns) and times_ns[unsigned(start + _SHORT_RUN)] <= until_ns:
        return number, first_after(times_ns, until_ns, start + _SHORT_RUN, len(times_ns))
    return number, start + 1


@step
def _step_number(time_ns: int, grid: Grid) -> int:
    """Return the number of the step that holds a time. Many processors divide integers far slower than floats."""
    since_ns = time_ns - grid.start_ns
    number = int(since_ns * (1 / grid.step_ns))
    rest_ns = since_ns - number * grid.step_ns
    return number + (rest_ns >= grid.step_ns) - (rest_ns < 0)
