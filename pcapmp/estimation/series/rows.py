"""Cuts the groups into rows, one per window, and the rows into batches of work."""

import itertools

import numpy as np
from numpy.typing import NDArray

from pcapmp.errors import InputError
from pcapmp.estimation.search import LARGEST, Integers, first_after
from pcapmp.estimation.series.cumulative import Cumulative
from pcapmp.matching.traces import Traces, Unmatched
from pcapmp.runtime.compiled import kernel

MOST_WINDOWS = 1_000_000  # more rows than this come from a mistyped --window, and their curves would fill the memory
BATCH_PACKETS = 1 << 18  # enough work for one task that handing it to a thread costs next to nothing
_BATCH_ROWS = 2048  # a task holds hundreds of values for each of its rows, so this bounds its memory

_FIELDS = (
    "group",
    "window_start_ns",
    "start",  # the row's positions in Traces and Cumulative
    "stop",
    "unmatched_start",  # the row's positions in Unmatched
    "unmatched_stop",
    "group_start",  # the positions of the row's whole group in Traces and Cumulative
    "group_stop",
    "latest_ns",  # the last departure of the packets of the group's earlier rows
    "base_delay_ns",  # the smallest delay of the whole group: in one window the queue may never empty
    "origin_ns",  # when the path could begin to serve this row: see `_set_origins`
)
ROW = np.dtype([(name, np.int64) for name in _FIELDS])
Rows = NDArray[np.void]


def split_rows(traces: Traces, unmatched: Unmatched, curves: Cumulative, window_ns: int | None) -> Rows:
    """Return a row for each group, or for each of its windows with a packet. Windows count from the first packet."""
    if window_ns is None:
        rows = np.zeros(len(traces.bounds) - 1, ROW)
        rows["group"] = np.arange(len(rows))
        rows["start"], rows["stop"] = traces.bounds[:-1], traces.bounds[1:]
        rows["unmatched_start"], rows["unmatched_stop"] = unmatched.bounds[:-1], unmatched.bounds[1:]
    else:
        rows = _windows(traces, unmatched, window_ns)
    group = rows["group"]
    rows["group_start"], rows["group_stop"] = traces.bounds[group], traces.bounds[group + 1]
    smallest_ns = np.full(len(traces.bounds) - 1, LARGEST)
    _look_across_rows(traces.arrival_ns, traces.departure_ns, rows, smallest_ns)
    rows["base_delay_ns"] = smallest_ns[group]
    _set_origins(rows, curves)
    return rows


def batches(rows: Rows) -> list[slice]:
    """Return runs of rows that are worth one task each. A row of `BATCH_PACKETS` or more is alone in its run."""
    large = np.flatnonzero(rows["stop"] - rows["start"] >= BATCH_PACKETS)
    full = np.flatnonzero(np.diff(rows["stop"] // BATCH_PACKETS)) + 1
    cuts = np.unique(np.concatenate([np.arange(0, len(rows), _BATCH_ROWS), full, large, large + 1, [len(rows)]]))
    return [slice(*pair) for pair in itertools.pairwise(cuts.tolist())] or [slice(0, 0)]


def whole_groups(rows: Rows, curves: Cumulative) -> Rows:
    """Return each row widened to all the matched packets of its group, which has some."""
    whole = rows.copy()
    whole["start"], whole["stop"] = rows["group_start"], rows["group_stop"]
    whole["origin_ns"] = curves.arrival_ns[whole["start"]]
    return whole


def _windows(traces: Traces, unmatched: Unmatched, window_ns: int) -> Rows:
    matched, others = (traces.bounds, traces.arrival_ns), (unmatched.bounds, unmatched.time_ns)
    first_ns = min(
        int(times[bounds[:-1][np.diff(bounds) > 0]].min(initial=LARGEST)) for bounds, times in (matched, others)
    )
    rows = np.zeros(MOST_WINDOWS + len(traces.bounds), ROW)
    count = _cut(matched, others, first_ns, min(window_ns, LARGEST - max(first_ns, 0)), rows)
    if count == len(rows):
        raise InputError(f"--window of {window_ns} ns gives more than {MOST_WINDOWS:,} rows: choose a longer one")
    return rows[:count].copy()


@kernel
def _cut(
    matched: tuple[Integers, Integers], others: tuple[Integers, Integers], first_ns: int, window_ns: int, rows: Rows
) -> int:
    """Write a row for each window in which a group has a packet, until `rows` is full, and return how many."""
    (bounds, arrival_ns), (other_bounds, other_ns) = matched, others
    count = 0
    for group in range(len(bounds) - 1):
        j, stop, k, other_stop = bounds[group], bounds[group + 1], other_bounds[group], other_bounds[group + 1]
        while (j < stop or k < other_stop) and count < len(rows):
            next_ns = min(arrival_ns[j] if j < stop else LARGEST, other_ns[k] if k < other_stop else LARGEST)
            start_ns = next_ns - (next_ns - first_ns) % window_ns
            row = rows[count]
            row["group"], row["window_start_ns"], row["start"], row["unmatched_start"] = group, start_ns, j, k
            j = first_after(arrival_ns, start_ns + window_ns - 1, j, stop)
            k = first_after(other_ns, start_ns + window_ns - 1, k, other_stop)
            row["stop"], row["unmatched_stop"] = j, k
            count += 1
    return count


@kernel
def _look_across_rows(arrival_ns: Integers, departure_ns: Integers, rows: Rows, smallest_ns: Integers) -> None:
    """Find each group's smallest delay and each row's `latest_ns`."""
    latest_ns = -LARGEST
    for r in range(len(rows)):
        row = rows[r]
        if row["start"] == row["group_start"]:
            latest_ns = -LARGEST
        row["latest_ns"] = latest_ns
        delay_ns = smallest_ns[row["group"]]
        entered_ns, left_ns = arrival_ns[row["start"] : row["stop"]], departure_ns[row["start"] : row["stop"]]
        for j in range(len(left_ns)):  # over slices, because numba vectorises only a loop that starts at 0
            delay_ns, latest_ns = min(delay_ns, left_ns[j] - entered_ns[j]), max(latest_ns, left_ns[j])
        smallest_ns[row["group"]] = delay_ns


def _set_origins(rows: Rows, curves: Cumulative) -> None:
    """Set the time from which each row's service is counted. That is usually its first arrival.

    A window may begin while packets of the one before still queue. Waiting behind them is not latency of the path, so
    the origin is then the time at which the last of them was served.
    """
    filled = np.flatnonzero(rows["stop"] > rows["start"])
    start = rows["start"][filled]
    served_ns = curves.departure_ns[start - 1] - rows["base_delay_ns"][filled]
    carried = (start > rows["group_start"][filled]) & (served_ns > curves.arrival_ns[start])
    rows["origin_ns"][filled] = np.where(carried, served_ns, curves.arrival_ns[start])
