"""Which bytes of each TCP stream were seen at both points, and which segments at only one.

A stream nearly always goes on where it left off. So each conversation holds its present *range* of bytes, and only a
range that has ended is written down. Positions in a stream are sequence numbers that do not wrap around.
"""

import numpy as np
from numpy.typing import NDArray

from pcapmp.matching.identity import Records, is_segment
from pcapmp.runtime.compiled import step
from pcapmp.runtime.intrinsics import signed
from pcapmp.runtime.words import Record

Integers = NDArray[np.int64]

ORIGIN = 1 << 42  # a stream's first position is its first sequence number plus this, so that none is 0 or negative
_MOST_ROWS = 1 << 20  # of either log; a trace with more breaks in its streams is not searched for the capture's loss


class StreamLog:
    """The ranges that have ended, and the segments that found no partner."""

    def __init__(self) -> None:
        self._ranges, self._strays = [np.zeros((0, 4), np.int64)], [np.zeros((0, 3), np.int64)]
        self._counts = [0, 0]

    @property
    def complete(self) -> bool:
        """Whether there was room for everything."""
        return max(self._counts) <= _MOST_ROWS

    def keep_ranges(self, ranges: Integers) -> None:
        """Copy the rows that `note_segment` wrote."""
        self._counts[0] += len(ranges)
        self._ranges += [ranges.copy()] if len(ranges) and self.complete else []

    def keep_strays(self, packets: Records, first_row: int) -> None:
        """Take note of the segments among strays that have the ledger's rows from `first_row` on."""
        if len(rows := np.flatnonzero(is_segment(packets))) and self.complete:
            self._counts[1] += len(rows)
            self._strays.append(np.c_[first_row + rows, packets["sequence"][rows], packets["payload_bytes"][rows]])

    def ranges(self) -> Integers:
        """Return a row for each ended range: its conversation, start and stop, and the ingress time at its end."""
        return np.concatenate(self._ranges)

    def strays(self) -> Integers:
        """Return a row for each stray segment: its row in the ledger, its sequence number and its length."""
        return np.concatenate(self._strays)


@step
def ahead_by(sequence: int, position: int) -> int:
    """Return how far a 32-bit sequence number lies ahead of a position, or behind it if negative."""
    return (sequence - position + (1 << 31) & (1 << 32) - 1) - (1 << 31)


@step
def note_segment(conversation: Record, number: int, packet: Record, ranges: Integers, count: int) -> int:
    """Add a matched TCP packet to its conversation, and return the new number of rows in `ranges`."""
    acknowledgement, latest = signed(packet["acknowledgement"]), signed(conversation["acknowledgement"])
    if acknowledgement and (not latest or ahead_by(acknowledgement, latest) > 0):
        conversation["acknowledgement"] = acknowledgement
    if not conversation["range_stop"]:
        conversation["range_start"] = conversation["range_stop"] = ORIGIN + signed(packet["sequence"])
    if packet["payload_bytes"]:
        stop = conversation["range_stop"]
        start = stop + ahead_by(signed(packet["sequence"]), stop)
        if not stop <= start <= stop + 1:  # a SYN takes up one number
            ranges[count, 0], ranges[count, 1], ranges[count, 2] = number, conversation["range_start"], stop
            ranges[count, 3], conversation["range_start"] = packet["time_ns"], start
            count += 1
        conversation["range_stop"] = start + signed(packet["payload_bytes"])
    return count
