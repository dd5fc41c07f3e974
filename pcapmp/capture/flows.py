"""The table that numbers flows, and the memory that keeps a datagram's fragments in one flow."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcapmp.capture.frames import BATCH_FRAMES
from pcapmp.capture.records import FLOW
from pcapmp.capture.streams import DamageError
from pcapmp.capture.words import Record, mix
from pcapmp.compiled import kernel, subroutine

MOST_FLOWS = 8_000_000

# What a first fragment said. The table is indexed by the low bits of `datagram`, and a newer entry displaces an older.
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


class FlowTable:
    """Rows of records.FLOW, and an open-addressed index of them: a slot holds 1 + a row, or 0."""

    def __init__(self) -> None:
        self.rows = np.zeros(2 * BATCH_FRAMES, FLOW)
        self.slots = np.zeros(4 * BATCH_FRAMES, np.int32)
        self.count = 0

    def reserve(self, more: int) -> None:
        """Makes room for that many new flows, and for the row after them, into which the decoder writes."""
        if self.count > MOST_FLOWS:
            raise DamageError(f"more than {MOST_FLOWS:,} flows, which is the limit; filter or split the capture")
        if self.count + more >= len(self.rows):
            rows, self.rows = self.rows, np.zeros(2 * len(self.rows), FLOW)
            self.rows[: self.count] = rows[: self.count]
            self.slots = np.zeros(2 * len(self.rows), np.int32)
            _index(self.rows, self.count, self.slots)


@subroutine
def find_flow(rows: NDArray[Any], candidate: int, slots: NDArray[np.int32]) -> int:
    """The row that equals row `candidate`. If there is none, that row is entered and is the answer."""
    flow = rows[candidate]
    ports, rest = _ports(flow), _rest(flow)
    source, destination = mix(flow["src_high"], ports), mix(flow["dst_high"], rest)
    slot = mix(mix(source, flow["src_low"]), mix(destination, flow["dst_low"]) >> 1)
    while True:
        slot &= len(slots) - 1
        row = int(slots[slot]) - 1
        if row < 0:
            slots[slot] = candidate + 1
            return candidate
        other = rows[row]
        if (
            _ports(other) == ports
            and _rest(other) == rest
            and other["src_low"] == flow["src_low"]
            and other["dst_low"] == flow["dst_low"]
            and other["src_high"] == flow["src_high"]
            and other["dst_high"] == flow["dst_high"]
        ):
            return row
        slot += 1


@subroutine
def _ports(flow: Record) -> Any:
    return (flow["src_port"] + 1) << 34 | (flow["dst_port"] + 1) << 17 | flow["ethertype"] + 1


@subroutine
def _rest(flow: Record) -> Any:
    classes = (flow["dscp"] + 1) << 8 | (flow["pcp"] + 1) << 1 | flow["local"]
    return (flow["vlan"] + 1) << 32 | (flow["proto"] + 1) << 16 | classes


@kernel
def _index(rows: NDArray[Any], count: int, slots: NDArray[np.int32]) -> None:
    for row in range(count):
        find_flow(rows, row, slots)
