"""Finds the lost TCP segments that their receiver did get, so that only a capture lost them.

A receiver acknowledges a byte only once it has all bytes before it. If no copy of an acknowledged segment was seen to
leave the path, the capture missed the copy that did. Only acknowledgements that crossed the path count, since a proxy
on the sender's side may acknowledge data that it never delivers.
"""

import numpy as np
from numpy.typing import NDArray

from pcapmp.matching.conversations import NEVER, replies
from pcapmp.matching.identity import EGRESS, Mask
from pcapmp.matching.ordering import NO_FLOW
from pcapmp.matching.pairing.ledger import Ledger
from pcapmp.matching.pairing.sequences import ORIGIN, ahead_by
from pcapmp.matching.traces import ACKNOWLEDGED, LOST, UNACKNOWLEDGED

Integers = NDArray[np.int64]

_LARGEST_WINDOW = 1 << 30  # bytes (RFC 7323, section 2.3); an acknowledgement further from the data is not of that data


def sign_lost_segments(ledger: Ledger) -> None:
    """Set the sign of each lost segment among the ledger's strays, whose fates must be known."""
    conversations, strays = ledger.conversations, ledger.strays.rows
    segments, table = ledger.sequences.strays(), conversations.table
    segments = segments[strays.flow[segments[:, 0]] != NO_FLOW]
    if not ledger.sequences.complete or not (strays.status["fate"][segments[:, 0]] == LOST).any():
        return
    # Ranges are in the numbers of the ingress capture, which a firewall may change on the way to the egress.
    conversation = conversations.of_flows(strays.flow[segments[:, 0]])
    usable = (table["range_stop"][conversation] > 0) & ~(
        (strays.status["side"][segments[:, 0]] == EGRESS) & conversations.is_shifted(table["flow"][conversation])
    )
    rows, sequence, length = segments[usable].T
    if not len(rows):
        return
    numbers, stream = np.unique(conversation[usable], return_inverse=True)
    last_stop, ended = table["range_stop"][numbers], ledger.sequences.ranges()
    present = np.c_[numbers, table["range_start"][numbers], last_stop, np.full(len(numbers), NEVER)]
    ranges = np.r_[ended[np.isin(ended[:, 0], numbers)], present]
    ranges[:, 0] = np.searchsorted(numbers, ranges[:, 0])

    # Sequence numbers wrap around, so a segment gets its position from the range that was open at its time.
    time_ns = strays.time_ns[rows]
    keys = ranges[:, 0] + 1j * (ranges[:, 3] - time_ns[0])  # complex numbers sort by their real part first
    order = np.argsort(keys)
    near = ranges[order[np.searchsorted(keys[order], stream + 1j * (time_ns - time_ns[0]))], 2]
    start = near + _ahead_by(sequence, near)

    reply = replies(table)[numbers]
    acknowledgement = table["acknowledgement"][conversations.root(reply.astype(np.int32))].astype(np.int64) * (
        reply >= 0
    )
    ahead = _ahead_by(acknowledgement, last_stop)
    received = np.where((acknowledgement > 0) & (np.abs(ahead) < _LARGEST_WINDOW), last_stop + ahead, 0)
    acknowledged = start + length <= received[stream]

    # All streams are laid end to end, so that one search serves for all.
    start, lost = start + 2 * ORIGIN * stream, strays.status["fate"][rows] == LOST
    seen = np.r_[ranges[:, 1:3] + 2 * ORIGIN * ranges[:, :1], np.c_[start, start + length][~lost]]
    rows, start, stop, time_ns = (column[lost] for column in (rows, start, start + length, time_ns))
    only_copy = ~_overlaps(seen[seen[:, 0] < seen[:, 1]], start, stop) & ~_sent_again(start, stop, time_ns)
    strays.status["sign"][rows] = np.where(acknowledged[lost] & only_copy, ACKNOWLEDGED, UNACKNOWLEDGED)


def _ahead_by(sequence: Integers, position: Integers) -> Integers:
    return np.asarray(ahead_by(sequence, position))  # type: ignore[arg-type]


def _overlaps(ranges: Integers, start: Integers, stop: Integers) -> Mask:
    """Return whether each segment shares a byte with any of the ranges."""
    ranges = ranges[np.argsort(ranges[:, 0])]
    reach = np.r_[0, np.maximum.accumulate(ranges[:, 1])]
    return np.asarray(reach[np.searchsorted(ranges[:, 0], stop)] > start)


def _sent_again(start: Integers, stop: Integers, time_ns: Integers) -> Mask:
    """Return whether each lost segment was followed by another with some of its bytes."""
    order, again = np.lexsort((time_ns, start)), np.zeros(len(start), np.bool_)
    shared = start[order[1:]] < stop[order[:-1]]
    one, other = order[:-1][shared], order[1:][shared]
    again[np.where(time_ns[one] <= time_ns[other], one, other)] = True
    return again
