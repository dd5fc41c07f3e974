"""A row's arrivals, departures, delay, backlog and loss over time, in a few bins that keep the peaks."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.estimation.search import LARGEST, Integers, first_after
from pcapmp.estimation.series.cumulative import Cumulative
from pcapmp.estimation.series.overview import Grid, Steps
from pcapmp.estimation.series.rows import Rows
from pcapmp.matching.traces import LOST, Traces, Unmatched
from pcapmp.runtime.compiled import kernel, subroutine
from pcapmp.runtime.intrinsics import unsigned

_MOST_BINS_PER_ROW = 400  # about two pixels each in a chart of the report
_BINS_IN_ALL = 200_000  # keeps the stored table to a few megabytes, however many rows there are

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

    `j` walks the arrivals, `gone` the departures and `k` the unmatched packets. The arrivals are taken in parts that
    lie within one bin and one step, so the overview costs nothing for each packet.
    """
    arrival_ns, departure_ns, arrived, departed = curves
    other_ns, fate, other_size = unmatched
    (zero_ns, step_ns, _), directions, steps = overview
    j = k = 0
    for b in range(len(bins)):
        cell = bins[b]
        row, end_ns = rows[cell["row"]], cell["time_ns"] + cell["duration_ns"] - 1
        if b == 0 or bins[b - 1]["row"] != cell["row"]:
            j, k = row["start"], row["unmatched_start"]
        first, last, direction = row["group_start"], row["group_stop"], directions[row["group"]]
        gone = first_after(departure_ns, cell["time_ns"], first, last)
        low, high, backlog_bytes = LARGEST, 0, max(arrived[j] - departed[gone], 0)
        counted, stop = j, first_after(arrival_ns, end_ns, j, row["stop"])
        while j < stop:
            number = _step_number(arrival_ns[j] - zero_ns, step_ns)
            step, began, until_ns = steps[direction, number], j, zero_ns + (number + 1) * step_ns - 1
            part_low, part_high = LARGEST, 0
            while j == began or (j < stop and arrival_ns[unsigned(j)] <= until_ns):
                now_ns = arrival_ns[unsigned(j)]
                delay_ns = own_departure_ns[unsigned(j)] - now_ns
                j += 1
                part_low, part_high = min(part_low, delay_ns), max(part_high, delay_ns)
                # `gone` catches up only when the backlog could be the bin's largest, since it can only make it smaller.
                if arrived[unsigned(j)] - departed[unsigned(gone)] > backlog_bytes:
                    while gone < last and departure_ns[unsigned(gone)] <= now_ns:
                        gone += 1
                    backlog_bytes = max(backlog_bytes, arrived[unsigned(j)] - departed[unsigned(gone)])
            low, high = min(low, part_low), max(high, part_high)
            step["packets"] += j - began
            step["bytes"] += arrived[j] - arrived[began]
            step["delay_min_ns"] = min(step["delay_min_ns"], part_low)
            step["delay_max_ns"] = max(step["delay_max_ns"], part_high)
        # Each bin also adds the departures at its own positions, so that all bins together add each departure once.
        while counted < stop:
            number = _step_number(departure_ns[counted] - zero_ns, step_ns)
            began, until_ns = counted, zero_ns + (number + 1) * step_ns - 1
            while counted == began or (counted < stop and departure_ns[unsigned(counted)] <= until_ns):
                counted += 1
            steps[direction, number]["departed_bytes"] += departed[counted] - departed[began]
        while k < row["unmatched_stop"] and other_ns[k] <= end_ns:
            if fate[k] == LOST:
                step = steps[direction, _step_number(other_ns[k] - zero_ns, step_ns)]
                cell["lost"] += 1
                step["lost"] += 1
                step["lost_bytes"] += other_size[k]
            k += 1
        cell["delay_min_ns"], cell["delay_max_ns"], cell["backlog_max_bytes"] = low, high, backlog_bytes
        cell["arrived_bytes"] = arrived[j] - arrived[first]
        cell["departed_bytes"] = departed[first_after(departure_ns, end_ns, gone, last)] - departed[first]


@subroutine
def _step_number(since_ns: int, step_ns: int) -> int:
    """Return since_ns // step_ns for a small quotient. Many processors divide floats far faster than integers.

    That matters where a row has a packet or two in each step: the timeline of 10,000 flows takes 40 % less time.
    """
    number = int(since_ns / step_ns)
    rest_ns = since_ns - number * step_ns
    return number + (rest_ns >= step_ns) - (rest_ns < 0)
