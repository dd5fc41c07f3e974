"""The table that numbers flows, and the memory that keeps a datagram's fragments in one flow."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcapmp.capture.containers.streams import DamageError
from pcapmp.capture.frames import BATCH_FRAMES
from pcapmp.capture.records import FLOW
from pcapmp.runtime.compiled import kernel, step
from pcapmp.runtime.intrinsics import AHEAD, prefetch, signed, unsigned
from pcapmp.runtime.lookup import GROWTH, lookup_table
from pcapmp.runtime.words import Record, mix

MOST_FLOWS = 8_000_000  # their table then takes about a gigabyte, and matching keeps as much again

# Only a datagram's first fragment has ports, so they are remembered for the later ones. The table is indexed by the
# low bits of `datagram`. A newer entry displaces an older, which is rare, as fragments follow each other closely.
DATAGRAM = np.dtype(
    [
        ("datagram", np.int64),
        ("time_ns", np.int64),
        ("src_port", np.int32),
        ("dst_port", np.int32),
        ("proto", np.int16),
        ("tunnel", np.bool_),
    ],
    align=True,
)
DATAGRAMS = 1 << 16

# The index knows a flow by its hash alone, as matching knows a conversation or a packet. So a look-up reads one line of
# memory, and no row. A slot's low bits hold 1 + a row, and the others its *tag*: the high 40 bits of the flow's hash,
# whose low bits say where the search starts. That any two of a million flows are taken for one has a chance of one in a
# million.
_ROW_MASK = (1 << 24) - 1
_PROTO_WEIGHT = 0x589965CC75374CC3  # any large odd number

Addresses = tuple[int, int, int, int]  # the source and the destination, each as its high and its low 64 bits
Slots = NDArray[np.int64]


class FlowTable:
    """Rows of records.FLOW, and an open-addressed index of them, in which a free slot holds 0."""

    def __init__(self) -> None:
        self.rows = np.zeros(2 * BATCH_FRAMES, FLOW)
        self.slots = np.zeros(4 * BATCH_FRAMES, np.int64)
        self.count = 0

    def reserve(self, more: int) -> None:
        """Make room for that many new flows, and for the row after them, into which the decoder writes."""
        if self.count > MOST_FLOWS:
            raise DamageError(f"more than {MOST_FLOWS:,} flows, which is the limit; filter or split the capture")
        if self.count + more >= len(self.rows):
            rows, self.rows = self.rows, lookup_table(GROWTH * len(self.rows), FLOW)
            self.rows[: self.count].view(np.uint8)[:] = rows[: self.count].view(np.uint8)  # quicker than by field
            self.slots = lookup_table(2 * len(self.rows), np.int64)
            _index(self.rows, self.count, self.slots)


@step
def find_flow(rows: NDArray[Any], candidate: int, slots: Slots) -> int:
    """Look up the flow that the decoder has written into the spare row `candidate`, and return its number.

    If the flow is new, the spare row becomes its own, and the number is `candidate`.
    """
    hashed = _hash_of(rows[candidate])
    slot = find_slot(slots, hashed)
    if not slots[slot]:
        enter(slots, slot, hashed, candidate)
    return row_in(slots, slot)


@step
def labels_word(src_port: int, dst_port: int, vlan: int, pcp: int, dscp: int) -> int:
    """Return these fields of a flow as one number. Each has a bit to spare, because it may be -1."""
    return (src_port << 41) + (dst_port << 24) + (vlan << 11) + (pcp << 7) + dscp


@step
def flow_hash(ethertype: int, local: bool, addresses: Addresses, proto: int, labels: int) -> int:
    """Return a hash of all that makes a flow. What is constant for IPv4 comes first, so the compiler works it out."""
    src_high, src_low, dst_high, dst_low = addresses
    hashed = mix(mix(mix(mix(ethertype << 1, local), src_high), dst_high), src_low >> 32 << 32 ^ dst_low >> 32)
    return mix(mix(hashed, src_low << 32 | dst_low & 0xFFFFFFFF) + proto * _PROTO_WEIGHT, labels)


@step
def _hash_of(flow: Record) -> int:
    addresses = signed(flow["src_high"]), signed(flow["src_low"]), signed(flow["dst_high"]), signed(flow["dst_low"])
    labels = labels_word(flow["src_port"], flow["dst_port"], flow["vlan"], flow["pcp"], flow["dscp"])
    return flow_hash(flow["ethertype"], flow["local"], addresses, flow["proto"], labels)


@step
def first_slot(slots: Slots, hashed: int) -> int:
    """Return the slot at which the search for a flow starts."""
    return unsigned(hashed & len(slots) - 1)


@step
def find_slot(slots: Slots, hashed: int) -> int:
    """Return the slot that holds the flow with this hash, or else the free one where it belongs."""
    slot = first_slot(slots, hashed)
    while (slots[slot] ^ hashed) & ~_ROW_MASK and slots[slot]:
        slot = first_slot(slots, signed(slot) + 1)
    return slot


@step
def enter(slots: Slots, slot: int, hashed: int, row: int) -> None:
    """Give a free slot to the flow in that row."""
    slots[slot] = hashed & ~_ROW_MASK | row + 1


@step
def row_in(slots: Slots, slot: int) -> int:
    """Return the row of the slot's flow, or -1 for a free slot."""
    return signed(slots[slot] & _ROW_MASK) - 1


@kernel
def _index(rows: NDArray[Any], count: int, slots: Slots) -> None:
    """Enter the first `count` rows into an empty index."""
    for row in range(count):
        prefetch(slots, first_slot(slots, _hash_of(rows[min(row + AHEAD, count - 1)])))
        find_flow(rows, row, slots)
