"""The cumulative arrival and departure functions, A and D."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcapmp.estimation.search import LARGEST, Flags, Integers, first_after
from pcapmp.matching.traces import Traces
from pcapmp.runtime.compiled import kernel
from pcapmp.runtime.workspace import Workspace

# Departures are nearly in order, where an insertion sort is fastest. It is quadratic on heavy reordering, so it hands a
# group to a merge sort once it has made about as many moves as that sort would (log2 of the packets, for each packet).
_MOVES_PER_PACKET = 16
_SPARE_MOVES = 4096  # for a small group, these cost less than calling the merge sort from Python
_SORTED_AT_ONCE = 1 << 18  # packets; keeps the merge sort's working memory to a few megabytes


class Cumulative(NamedTuple):
    """A and D of all groups, end to end. `arrived[j]` is the bytes of the packets before position j, in any group."""

    arrival_ns: Integers
    departure_ns: Integers  # ascending within each group, so position j need not be the packet that arrived j-th
    arrived: Integers
    departed: Integers


def cumulate(traces: Traces, workspace: Workspace) -> Cumulative:
    """Return A and D of all groups. If no packet overtakes another, they share one array of totals."""
    count = len(traces.size)
    arrived = workspace.array(count + 1, np.int64)
    if _accumulate(traces.bounds, traces.departure_ns, traces.size, arrived):
        return Cumulative(traces.arrival_ns, traces.departure_ns, arrived, arrived)
    departure_ns, departed = workspace.array(count, np.int64), workspace.array(count + 1, np.int64)
    departed[0] = 0
    sizes = departed[1:]
    given_up = np.zeros(len(traces.bounds) - 1, bool)
    _insertion_sort(traces.bounds, traces.departure_ns, traces.size, departure_ns, sizes, given_up)
    for group in np.flatnonzero(given_up).tolist():
        _merge_sort(traces, group, departure_ns, sizes)
    np.cumsum(sizes, out=sizes)
    return Cumulative(traces.arrival_ns, departure_ns, arrived, departed)


def cumulative_at_packets(traces: Traces, workspace: Workspace) -> tuple[Integers, Integers]:
    """Return the bytes of each packet's group that had arrived by its arrival, and departed by its departure."""
    curves = cumulate(traces, workspace)
    arrived, departed = (workspace.array(len(traces.size), np.int64) for _ in range(2))
    _evaluate(traces.bounds, curves.arrival_ns, curves.arrived, traces.arrival_ns, arrived)
    _evaluate(traces.bounds, curves.departure_ns, curves.departed, traces.departure_ns, departed)
    return arrived, departed


@kernel
def _accumulate(bounds: Integers, departure_ns: Integers, size: NDArray[np.int32], arrived: Integers) -> bool:
    """Fill `arrived`, and return whether every group departs in order."""
    total, in_order = 0, True
    arrived[0] = 0
    for group in range(len(bounds) - 1):
        previous_ns = -LARGEST
        for j in range(bounds[group], bounds[group + 1]):
            total += size[j]
            arrived[j + 1] = total
            in_order &= departure_ns[j] >= previous_ns
            previous_ns = departure_ns[j]
    return in_order


@kernel
def _insertion_sort(
    bounds: Integers, time_ns: Integers, size: NDArray[np.int32], sorted_ns: Integers, sizes: Integers, given_up: Flags
) -> None:
    """Sort each group's times, and its sizes with them. Set `given_up` for a group that is too far out of order."""
    for group in range(len(bounds) - 1):
        start, stop = bounds[group], bounds[group + 1]
        moves = _MOVES_PER_PACKET * (stop - start) + _SPARE_MOVES
        for j in range(start, stop):
            place = j
            while place > start and sorted_ns[place - 1] > time_ns[j]:
                sorted_ns[place], sizes[place] = sorted_ns[place - 1], sizes[place - 1]
                place -= 1
            sorted_ns[place], sizes[place] = time_ns[j], size[j]
            moves -= j - place
            if moves < 0:
                given_up[group] = True
                break


def _merge_sort(traces: Traces, group: int, sorted_ns: Integers, sizes: Integers) -> None:
    """Sort a group's departures piece by piece, each with the earlier packets that were in flight when it began."""
    first, last = traces.bounds[group : group + 2]
    for start in range(first, last, _SORTED_AT_ONCE):
        stop = min(start + _SORTED_AT_ONCE, last)
        sorted_ns[start:stop], sizes[start:stop] = traces.departure_ns[start:stop], traces.size[start:stop]
        unsettled = slice(first + np.searchsorted(sorted_ns[first:start], sorted_ns[start:stop].min()), stop)
        order = np.argsort(sorted_ns[unsettled], kind="stable")
        sorted_ns[unsettled], sizes[unsettled] = sorted_ns[unsettled][order], sizes[unsettled][order]


@kernel
def _evaluate(bounds: Integers, steps_ns: Integers, totals: Integers, instants_ns: Integers, values: Integers) -> None:
    """Read a cumulative function at each instant. Most are the step at the same position, and need no search."""
    for group in range(len(bounds) - 1):
        start, stop = bounds[group], bounds[group + 1]
        for j in range(start, stop):
            after = j + 1
            if steps_ns[j] != instants_ns[j] or (after < stop and steps_ns[after] == instants_ns[j]):
                after = first_after(steps_ns, instants_ns[j], start, stop)
            values[j] = totals[after] - totals[start]
