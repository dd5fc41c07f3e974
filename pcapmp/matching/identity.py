"""Arrays of packet records, and the hash join that finds the same packet in both captures.

Packets of both captures share one array here. To tell them apart, a packet's `flow` is twice its row in its own
capture's table of flows, plus its side (INGRESS or EGRESS).
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcapmp.capture.records import FRAGMENT, PACKET, TCP_SEGMENT
from pcapmp.runtime.compiled import kernel, subroutine
from pcapmp.runtime.intrinsics import signed, unsigned

Records = NDArray[np.void]
Keys = NDArray[np.uint64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

INGRESS, EGRESS = 0, 1
# In place of a partner's row. ALONE: no other packet has the key. REPEATED: one capture has the key more than once.
ALONE, REPEATED = -1, -2

# Multiplying by a large odd number spreads every bit of a value over the high bits of the product.
_ODD = np.uint64(0x9E3779B97F4A7C15)
OTHER_ODD = np.uint64(0xD6E8FEB86659FD93)


def mix(*columns: NDArray[Any]) -> Keys:
    """Return one hash for each row of these integer columns."""
    keys = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        keys += column.astype(np.uint64)
        keys *= _ODD
        keys ^= keys >> np.uint64(32)
        keys *= OTHER_ODD
    return keys


def opaque(packets: Records) -> Records:
    """Return the same memory without fields, which numpy copies ten times as fast."""
    return packets.view((np.void, packets.itemsize))


def take(packets: Records, which: NDArray[np.integer] | Mask) -> Records:
    """Return a copy of the chosen rows."""
    rows = np.flatnonzero(which) if which.dtype == np.bool_ else which
    return opaque(packets).take(rows).view(packets.dtype)


def concatenate(parts: list[Records]) -> Records:
    return np.concatenate([opaque(part) for part in parts]).view(parts[0].dtype) if parts else np.zeros(0, PACKET)


def sides(packets: Records) -> NDArray[np.uint8]:
    return np.asarray(packets["flow"] & 1, np.uint8)


def is_fragment(packets: Records) -> Mask:
    return np.asarray(packets["flags"] & FRAGMENT, np.bool_)


def is_tcp(packets: Records) -> Mask:
    """Return whether each packet is a whole TCP packet, so that its sequence and acknowledgement numbers are known."""
    return np.asarray(packets["flags"] & TCP_SEGMENT, np.bool_)


def is_segment(packets: Records) -> Mask:
    """Return whether each packet carries a range of a TCP stream."""
    return np.asarray(is_tcp(packets) & (packets["payload_bytes"] > 0))


def starts(*columns: NDArray[Any]) -> Mask:
    """Mark each row that differs from the row before it."""
    first = np.zeros(len(columns[0]), np.bool_)
    first[:1] = True
    for column in columns:
        first[1:] |= column[1:] != column[:-1]
    return first


def join(packets: Records, keys: Keys) -> NDArray[np.int32]:
    """Return for each packet the only packet of the other side with its key; else ALONE or REPEATED."""
    return join_sides(sides(packets), keys)


def join_sides(side: NDArray[np.uint8], keys: Keys) -> NDArray[np.int32]:
    """Return the same as `join`, from each packet's side."""
    partner = np.empty(len(keys), np.int32)
    _join(side, keys, empty_slots(len(keys)), partner)
    return partner


def empty_slots(count: int) -> NDArray[np.int32]:
    """Return a hash table for that many keys, at most half full. A slot holds the first row that has its key, or -1."""
    return np.full(4 << (2 * count).bit_length(), -1, np.int8).view(np.int32)  # NumPy fills bytes ten times as fast


@subroutine
def first_slot(slots: NDArray[np.int32], key: np.uint64) -> int:
    """Return the slot at which the search for a key begins."""
    # The top 28 bits of the product are the best mixed, and enough for the largest table that a round needs.
    return signed((key * _ODD) >> np.uint64(36)) & (len(slots) - 1)


@subroutine
def find_slot(keys: Keys, slots: NDArray[np.int32], key: np.uint64) -> int:
    """Return the slot that has the key, or the free one where it belongs."""
    slot = first_slot(slots, key)
    while slots[unsigned(slot)] >= 0 and keys[unsigned(slots[unsigned(slot)])] != key:
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@kernel
def _join(side: NDArray[np.uint8], keys: Keys, slots: NDArray[np.int32], partner: NDArray[np.int32]) -> None:
    """Fill `partner`. Equal keys share one slot, so identical packets cost no more than distinct ones.

    Most packets keep their order. So the row after the latest partner is tried before the table, which takes a third
    less time. If that row is still ALONE, it is the one that the table holds.
    """
    likely = unsigned(0)
    for row in range(len(keys)):
        first = likely
        if not (likely < unsigned(row) and keys[likely] == keys[row] and partner[likely] == ALONE):
            slot = unsigned(find_slot(keys, slots, keys[row]))
            if slots[slot] < 0:
                slots[slot], partner[row] = row, ALONE
                continue
            first = unsigned(slots[slot])
        if partner[first] == ALONE and side[first] != side[row]:
            partner[first], partner[row], likely = row, first, first + unsigned(1)
        else:
            if partner[first] >= 0:
                partner[partner[first]] = REPEATED
            partner[first] = partner[row] = REPEATED
