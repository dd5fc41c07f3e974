"""Pairs byte-identical packets by time: first in, first out, with any losses put where the timing shows them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcapmp.matching.identity import Mask, Records
from pcapmp.runtime.compiled import kernel, subroutine

# One kind of identical packets. Its arrivals are the rows from `start` to `middle`, and its departures those from
# `middle` to `end`, each in order of time.
KIND = np.dtype(
    [
        ("start", np.int64),
        ("middle", np.int64),
        ("end", np.int64),
        ("lowest_ns", np.int64),  # the lowest delay expected
        ("possible_ns", np.int64),  # the lowest delay that is possible at all
        ("drain_ns", np.int64),  # after a pause this long, the queue must have drained
        ("watched_ns", np.int64),  # from this time on, a departure's arrival must be in the capture
    ]
)


class Queue(NamedTuple):
    """The packets of all kinds. `arrival` and `ready` are filled in for the departures."""

    time_ns: NDArray[np.int64]
    due: Mask
    arrival: NDArray[np.int64]  # the row of its arrival, or -1
    ready: Mask  # the pair is final: packets that are yet to be read cannot change it


@kernel
def align(kinds: Records, queue: Queue, idle: Mask) -> None:
    """Fill in `queue.arrival` and `queue.ready`, in time that is linear in the number of packets.

    `idle` is working space: it marks each departure that may have left no packet of its kind behind in the path.
    """
    for number in range(len(kinds)):
        kind = kinds[number]
        lowest_ns = kind["lowest_ns"]
        if not _first_in_first_out(kind, queue, lowest_ns):  # some packet was quicker than expected
            lowest_ns = kind["possible_ns"]
            _first_in_first_out(kind, queue, lowest_ns)
        _latest_arrivals(kind, queue, lowest_ns, idle)
        _place_losses(kind, queue, lowest_ns, idle)


@subroutine
def _first_in_first_out(kind: np.void, queue: Queue, lowest_ns: int) -> bool:
    """Give each departure the earliest free arrival that is at least `lowest_ns` before it, or -1.

    Returns False if a departure from `watched_ns` on found none although some arrivals were still free.
    """
    waiting, explained = kind["start"], True
    for row in range(kind["middle"], kind["end"]):
        if waiting < kind["middle"] and queue.time_ns[waiting] + lowest_ns <= queue.time_ns[row]:
            queue.arrival[row] = waiting
            waiting += 1
        else:
            queue.arrival[row] = -1
            if waiting < kind["middle"] and queue.time_ns[row] >= kind["watched_ns"]:
                explained = False
    return explained


@subroutine
def _latest_arrivals(kind: np.void, queue: Queue, lowest_ns: int, idle: Mask) -> None:
    """Give each departure the latest arrival that keeps the order, so that no delay could be smaller."""
    newest = taken = kind["middle"]
    for row in range(kind["end"] - 1, kind["middle"] - 1, -1):
        if queue.arrival[row] >= 0:
            while newest == kind["middle"] or queue.time_ns[newest] + lowest_ns > queue.time_ns[row]:
                newest -= 1
            taken = min(taken - 1, newest)
            queue.arrival[row] = taken
            idle[row] = taken == newest


@subroutine
def _place_losses(kind: np.void, queue: Queue, lowest_ns: int, idle: Mask) -> None:
    """Within each busy period, move the losses to where the queue was longest: that is where a full buffer drops.

    The latest arrivals put every loss at the start of its period. This gives each departure the earliest arrival that
    keeps its delay within the longest of the period, and the arrivals that are passed over are the lost ones.
    """
    time_ns, arrival, last = queue.time_ns, queue.arrival, kind["end"] - 1
    begin, waiting, longest_ns, certain = kind["middle"], kind["start"], lowest_ns, True
    for row in range(kind["middle"], kind["end"]):
        if arrival[row] >= 0:
            longest_ns = max(longest_ns, time_ns[row] - time_ns[arrival[row]])
        if row < last:
            spacing_ns = time_ns[row] - time_ns[row - 1] if row > kind["middle"] else 0
            pause_ns = time_ns[row + 1] - time_ns[row]
            # The period goes on while departures keep their spacing. One and a half times the spacing lies halfway to
            # the pause that a missing packet would leave.
            if arrival[row] < 0 or not idle[row] or (2 * pause_ns <= 3 * spacing_ns and pause_ns <= kind["drain_ns"]):
                continue
        # While packets still come after the last departure, a missing one may be in the queue and not lost.
        unfinished = row == last and time_ns[kind["middle"] - 1] + lowest_ns > time_ns[row]
        after, first = arrival[row] + 1, True
        for each in range(begin, row + 1):
            latest = arrival[each]
            if latest < 0:
                continue
            # An arrival that is passed over may yet depart, and so change every pair after it, until it is given up.
            if latest > waiting and not queue.due[waiting]:
                certain = False
            while waiting < latest and (first if unfinished else time_ns[each] - time_ns[waiting] > longest_ns):
                waiting += 1
            arrival[each], first = waiting, False
            queue.ready[each] = certain or queue.due[each] or queue.due[waiting]
            waiting += 1
        if after > waiting and not queue.due[waiting]:
            certain = False
        begin, waiting, longest_ns = row + 1, max(waiting, after), lowest_ns
