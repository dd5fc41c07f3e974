"""Counts the pairs by their headers at the two points, so that what the path rewrote can be told afterwards.

A conversation's packets nearly always have the headers of the one before. So each conversation holds its present
*headers* in one word, and only a change of that word is written down.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcapmp.matching.identity import Records
from pcapmp.runtime.compiled import kernel, step
from pcapmp.runtime.intrinsics import signed
from pcapmp.runtime.words import Record

Integers = NDArray[np.int64]

CONGESTION_EXPERIENCED = 3  # the ECN field of a packet that a queue has marked (RFC 3168, section 5)
_FLOW_BITS = 28  # enough for twice the most flows of a capture
_FLOW_MASK = (1 << _FLOW_BITS) - 1
_MERGED_AFTER = 1 << 18  # rows; headers that alternate would otherwise fill the memory


class Headers(NamedTuple):
    """Kinds of pair. The two ECN fields are both 0 if they are equal."""

    ingress_flow: Integers
    egress_flow: Integers
    ingress_ecn: Integers
    egress_ecn: Integers
    packets: Integers


class HeaderLog:
    """The headers that conversations had earlier, and the pairs that bear a CE mark at only one point."""

    def __init__(self) -> None:
        self._earlier, self._marks = [np.zeros((0, 2), np.int64)], [np.zeros((0, 4), np.int64)]
        self._unmerged = 0

    def keep(self, earlier: Integers, marks: Integers) -> None:
        """Copy the rows that `note_headers` and `note_mark` wrote."""
        self._marks += [marks.copy()] if len(marks) else []
        self._earlier += [earlier.copy()] if len(earlier) else []
        self._unmerged += len(earlier)
        if self._unmerged > max(_MERGED_AFTER, len(self._earlier[0])):
            rows = np.concatenate(self._earlier)
            words, which = np.unique(rows[:, 0], return_inverse=True)
            self._earlier, self._unmerged = (
                [np.column_stack([words, np.bincount(which, rows[:, 1]).astype(np.int64)])],
                0,
            )

    def changed(self, conversations: Records, flows: tuple[Records, Records], every: bool) -> Headers:
        """Return the headers of the pairs that the path may have rewritten, or of `every` pair.

        `flows` has each capture's table of flows. One kind of pair may have several rows.
        """
        present = np.empty((len(conversations) + 1, 2), np.int64)  # a single row would be compiled for separately
        count = _list_changed(conversations, flows, every, present)
        words, packets = np.concatenate([*self._earlier, present[:count]]).T
        return Headers(words >> 4 + _FLOW_BITS, words >> 4 & _FLOW_MASK, words >> 2 & 3, words & 3, packets)

    def marks(self) -> Integers:
        """Return a row for each such pair: its two timestamps, its flow, and the side at which it bears the mark."""
        return np.concatenate(self._marks)


@step
def headers_word(ingress: Record, egress: Record) -> int:
    """Return a pair's two flows and two ECN fields as one number, which is never 0."""
    ecn = 0 if ingress["ecn"] == egress["ecn"] else signed(ingress["ecn"]) << 2 | signed(egress["ecn"])
    return (signed(ingress["flow"]) << _FLOW_BITS | signed(egress["flow"])) << 4 | ecn


@step
def note_headers(conversation: Record, word: int, earlier: Integers, count: int) -> int:
    """Give the conversation new headers, and return the new number of rows in `earlier`, which takes the old."""
    earlier[count, 0], earlier[count, 1] = conversation["headers"], conversation["pairs"] - conversation["pairs_before"]
    conversation["headers"], conversation["pairs_before"] = word, conversation["pairs"]
    return count + 1 if earlier[count, 1] else count


@step
def note_mark(ingress: Record, egress: Record, marks: Integers, count: int) -> int:
    """Write down a pair whose ECN fields differ if either is a CE mark, and return the new number of rows."""
    marks[count, 0], marks[count, 1], marks[count, 2] = ingress["time_ns"], egress["time_ns"], ingress["flow"]
    marks[count, 3] = egress["ecn"] == CONGESTION_EXPERIENCED
    return count + 1 if max(ingress["ecn"], egress["ecn"]) == CONGESTION_EXPERIENCED else count


@kernel
def _list_changed(conversations: Records, flows: tuple[Records, Records], every: bool, present: Integers) -> int:
    """Write the present headers and their pairs of each conversation in which anything differs, and return how many.

    For a million conversations, this takes a fifth of the time of numpy's pass for each field.
    """
    count = 0
    for conversation in conversations:
        word, packets = conversation["headers"], conversation["pairs"] - conversation["pairs_before"]
        if packets:
            before, after = flows[0][word >> 5 + _FLOW_BITS], flows[1][(word >> 4 & _FLOW_MASK) >> 1]
            reclassed = (
                before["dscp"] != after["dscp"] or before["vlan"] != after["vlan"] or before["pcp"] != after["pcp"]
            )
            if every or reclassed or word & 15 or conversation["translated"] or conversation["renumbered"]:
                present[count, 0], present[count, 1] = word, packets
                count += 1
    return count
