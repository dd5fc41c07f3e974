"""Rows of packets, and how they are brought into order of group and time."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pcapmp.runtime.compiled import kernel, step
from pcapmp.runtime.intrinsics import unsigned
from pcapmp.runtime.threads import in_parallel
from pcapmp.runtime.workspace import Workspace

NO_FLOW = -1  # in place of a flow's number: the row is accounted for elsewhere, and joins no group

# What is known of a stray, which is a packet without a partner in the other capture
STATUS = np.dtype(
    [
        ("side", np.uint8),  # the capture that saw it: INGRESS or EGRESS
        ("fate", np.uint8),  # one of the fates of traces.py, or UNDECIDED
        ("entered", np.bool_),  # it was seen where its flow enters the path; set together with the fate
        ("sign", np.uint8),  # one of the signs of traces.py
    ]
)
UNDECIDED = 255

# A packet's frame numbers, counted from 1 in 32 bits as in Wireshark. It is 0 in a capture that did not see the packet.
FRAMES = np.dtype([("ingress", np.uint32), ("egress", np.uint32)])

# A capture is out of order by a few packets, so this many spare rows nearly always suffice, and they fit in the cache.
_FIRST_SPARE_ROWS = 1 << 14
# Each group is written at its own place in each column. Past about this many groups, the processor can no longer keep
# all those pages and lines at hand, and two passes that each write to few places are quicker than one: three times
# as quick for 10,000 groups.
MOST_GROUPS_AT_ONCE = 256
_FEWEST_ROWS_PER_THREAD = 1 << 20  # fewer are moved in a hundredth of a second


class Rows(NamedTuple):
    """Packets as columns. Sorting is by `time_ns`, and the other columns travel with it.

    A column that these rows do not need is empty. So pairs and strays share one type and one compilation of each
    kernel, and frame numbers take no memory unless they were asked for.
    """

    time_ns: NDArray[np.int64]
    other_ns: NDArray[np.int64]  # only of matched packets: the packet's time at the other point
    size: NDArray[np.int32]
    flow: NDArray[np.int32]
    status: NDArray[np.void] = np.empty(0, STATUS)  # only of strays
    frames: NDArray[np.void] = np.empty(0, FRAMES)  # only on request

    @classmethod
    def empty(cls, count: int, workspace: Workspace, *, strays: bool = False, frames: bool = False) -> "Rows":
        """Return uninitialised rows for that many pairs, or strays."""
        return cls(
            workspace.array(count, np.int64),
            workspace.array(0 if strays else count, np.int64),
            workspace.array(count, np.int32),
            workspace.array(count, np.int32),
            workspace.array(count if strays else 0, STATUS),
            workspace.array(count if frames else 0, FRAMES),
        )

    def like(self, count: int, workspace: Workspace) -> "Rows":
        """Return uninitialised rows with the same columns as these."""
        return Rows.empty(count, workspace, strays=len(self.status) > 0, frames=len(self.frames) > 0)

    def assign(self, columns: Sequence[ArrayLike]) -> None:
        """Fill the columns that are in use, in their order."""
        own: Sequence[NDArray[Any]] = self
        for column, values in zip(own, columns, strict=False):
            if len(column):
                column[:] = values

    def copy_of(self, which: NDArray[np.intp]) -> "Rows":
        columns: list[NDArray[Any]] = [column[which] if len(column) else column for column in self]
        return Rows(*columns)

    def part(self, start: int, stop: int) -> "Rows":
        columns: list[NDArray[Any]] = [column[start:stop] for column in self]
        return Rows(*columns)


def arrange(
    rows: Rows, group_of_flow: NDArray[np.int32], counts: NDArray[np.int64], workspace: Workspace
) -> tuple[NDArray[np.int64], Rows]:
    """Return the bounds of the groups, and the rows by group, then by time.

    It may reuse the memory of `rows`. With more than MOST_GROUPS_AT_ONCE groups it leaves them whole, in order of time.
    Rows of NO_FLOW, and flows whose group is negative, are left out. `counts` is the number of rows in each group.
    """
    bounds = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
    total = int(bounds[-1])
    if len(counts) > MOST_GROUPS_AT_ONCE:
        sort_by_time(rows, np.array([0, len(rows.time_ns)]), workspace)
        return bounds, _in_two_passes(rows, group_of_flow, bounds, workspace)
    if np.count_nonzero(counts) > 1:
        target = rows.like(total, workspace)
        _distribute(rows, group_of_flow, bounds[:-1], target, workspace)
        rows = target
    elif total < len(rows.time_ns):
        # The rows of a single group only move towards the front, so none is overwritten before it is read.
        _scatter(rows, group_of_flow, bounds[:-1].copy(), rows)
    rows = rows.part(0, total)
    sort_by_time(rows, bounds, workspace)
    return bounds, rows


def sort_by_time(rows: Rows, bounds: NDArray[np.int64], workspace: Workspace) -> None:
    """Sort each group in place, stably. The work grows with the disorder, and so does the memory."""
    room = _FIRST_SPARE_ROWS
    while needed := _merge_sort(rows, bounds, rows.like(room, workspace)):
        # The sort ran out of spare rows. Each of its levels merges runs twice as long as the level before, so four
        # times the rows that it needed last for two more levels.
        room = min(4 * needed, len(rows.time_ns))


def _in_two_passes(
    rows: Rows, group_of_flow: NDArray[np.int32], bounds: NDArray[np.int64], workspace: Workspace
) -> Rows:
    """Return a copy of the rows by group. They go into *bundles* of neighbouring groups, and each is then sorted apart.

    The bundles are of about equal size, so that each fits in the cache. A larger group has a bundle to itself.
    """
    size = int(bounds[-1]) // (MOST_GROUPS_AT_ONCE // 2) + 1
    begins = np.r_[True, (np.diff(bounds[:-1] // size) > 0) | (np.diff(bounds)[1:] >= size)]
    bundle_of_group = np.cumsum(begins, dtype=np.int32) - 1
    edges = np.append(bounds[:-1][begins], bounds[-1])
    target = rows.like(int(bounds[-1]), workspace)
    bundle_of_flow = np.where(group_of_flow < 0, group_of_flow, bundle_of_group[group_of_flow])
    _distribute(rows, bundle_of_flow, edges[:-1], target, workspace)

    places = bounds[:-1] - edges[bundle_of_group]  # within its bundle
    shared = itertools.compress(itertools.pairwise(edges.tolist()), np.bincount(bundle_of_group) > 1)
    bundles = [target.part(start, stop) for start, stop in shared if stop > start]

    def sort_apart(thread: int) -> None:
        spare = rows.like(2 * size, workspace)
        for bundle in bundles[thread :: workspace.threads]:
            _scatter(bundle, group_of_flow, places, spare)
            bundle.assign(spare.part(0, len(bundle.time_ns)))

    in_parallel(sort_apart, range(workspace.threads))
    return target


def _distribute(
    rows: Rows, group_of_flow: NDArray[np.int32], starts: NDArray[np.int64], target: Rows, workspace: Workspace
) -> None:
    """Run `_scatter` on all cores. Each takes a part of the rows, and leaves room in each group for the parts before.

    On two cores, that takes a third or more off the sorting of 10,000 flows.
    """
    size = max(-(-len(rows.time_ns) // workspace.threads), _FEWEST_ROWS_PER_THREAD)
    parts = [rows.part(start, start + size) for start in range(0, len(rows.time_ns), size)]
    places = np.zeros((len(parts) + 1, len(starts)), np.int64)
    places[0] = starts
    in_parallel(lambda k: _count(parts[k].flow, group_of_flow, places[k + 1]), range(len(parts) - 1))
    np.cumsum(places, axis=0, out=places)
    in_parallel(lambda k: _scatter(parts[k], group_of_flow, places[k], target), range(len(parts)))


@kernel
def _count(flows: NDArray[np.int32], group_of_flow: NDArray[np.int32], counts: NDArray[np.int64]) -> None:
    for flow in flows:
        group = -1 if flow == NO_FLOW else group_of_flow[unsigned(flow)]
        if group >= 0:
            counts[unsigned(group)] += 1


@kernel
def _scatter(rows: Rows, group_of_flow: NDArray[np.int32], places: NDArray[np.int64], target: Rows) -> None:
    """Copy each row to the next free place of its group, as in a counting sort."""
    for row in range(len(rows.time_ns)):
        flow = rows.flow[row]
        group = -1 if flow == NO_FLOW else group_of_flow[unsigned(flow)]
        if group >= 0:
            place = places[unsigned(group)]
            places[unsigned(group)] = place + 1
            _move(rows, row, target, place)


@kernel
def _merge_sort(rows: Rows, bounds: NDArray[np.int64], spare: Rows) -> int:
    """Merge sort from the bottom up, and move rows only where two neighbouring runs overlap in time.

    Return 0 when done. If an overlap is longer than `spare`, return that length: the call can then be repeated.
    """
    time_ns = rows.time_ns
    for group in range(len(bounds) - 1):
        first, end = bounds[group], bounds[group + 1]
        own_ns, descents = time_ns[first:end], 0
        for row in range(len(own_ns) - 1):  # the compiler vectorises only a loop that starts at 0
            descents += own_ns[row + 1] < own_ns[row]
        width = 1
        while descents and width < end - first:
            for middle in range(first + width, end, 2 * width):
                place = middle
                while place > middle - width and time_ns[place - 1] > time_ns[middle]:
                    place -= 1
                count = middle - place
                if count > len(spare.time_ns):
                    return count
                for row in range(count):
                    _move(rows, place + row, spare, row)
                left, right, stop = 0, middle, min(middle + width, end)
                while left < count:
                    if right < stop and time_ns[right] < spare.time_ns[left]:
                        _move(rows, right, rows, place)
                        right += 1
                    else:
                        _move(spare, left, rows, place)
                        left += 1
                    place += 1
            width *= 2
    return 0


@step
def _move(source: Rows, row: int, target: Rows, place: int) -> None:
    old, new = unsigned(row), unsigned(place)
    target.time_ns[new], target.size[new], target.flow[new] = source.time_ns[old], source.size[old], source.flow[old]
    if len(source.other_ns):
        target.other_ns[new] = source.other_ns[old]
    if len(source.status):
        target.status[new] = source.status[old]
    if len(source.frames):
        target.frames[new] = source.frames[old]
