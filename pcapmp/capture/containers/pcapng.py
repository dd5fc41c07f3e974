"""The pcapng format (draft-ietf-opsawg-pcapng): sections, interfaces and statistics. Packets are in `blocks`."""

import math
import struct
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcapmp.capture.containers.blocks import (
    DESCRIPTION,
    INTERFACE_BLOCK,
    NUMBERED_BLOCKS,
    PACKET_BLOCKS,
    SECTION,
    SECTION_BLOCK,
    STATISTICS_BLOCK,
    find_frames,
)
from pcapmp.capture.containers.container import Container, damage, oversized
from pcapmp.capture.containers.interfaces import Interface, Interfaces, check_count
from pcapmp.capture.containers.streams import DamageError, NotACaptureError
from pcapmp.capture.containers.window import Window
from pcapmp.capture.frames import BAD_TIME, LARGEST_RECORD_BYTES, LATEST_NS

MAGIC = b"\n\r\r\n"
_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_SHORTEST_BLOCKS = {SECTION_BLOCK: 28, INTERFACE_BLOCK: 20, STATISTICS_BLOCK: 24}
_IF_NAME, _IF_DESCRIPTION, _IF_TSRESOL, _IF_FCSLEN, _IF_TSOFFSET = 2, 3, 9, 13, 14
_ISB_IFDROP, _ISB_OSDROP = 5, 7
_UNKNOWN_COUNT = (1 << 64) - 1
_LONGEST_NAME_BYTES = 256


class Pcapng(Container):
    name = "pcapng"

    def __init__(self, window: Window, interfaces: Interfaces) -> None:
        super().__init__(window, interfaces)
        self._order = "<"
        self._section = np.zeros(1, SECTION)
        self._descriptions = np.zeros(4, DESCRIPTION)
        self._clocks: list[tuple[Fraction, int]] = []  # of this section's interfaces: the tick and the offset, in ns
        self._drops: dict[int, int] = {}
        self._stated_drops = 0
        self._attend()
        if self.truncation:
            raise NotACaptureError("cut short within the pcapng section header")

    def _find(self, target: NDArray[Any]) -> tuple[int, int]:
        window, section = self.window, self._section[0]
        descriptions = self._descriptions[: len(self._clocks)]
        count, window.at, stop = find_frames(window.data[: window.end], window.at, self._section, descriptions, target)
        # A writer may report the same drops both in statistics blocks and with each packet. So take the larger of the
        # two counts, and not their sum.
        self.dropped = max(self._stated_drops, int(section["dropped"]))
        if section["absurd_times"]:
            section["absurd_times"] = 0
            self._note_absurd_times(target[:count])
        return count, stop

    def _note_absurd_times(self, frames: NDArray[Any]) -> None:
        """Converts the times that overflow 64 bits, for `info`. `find_frames` left their raw ticks in `time_ns`."""
        absurd = frames[frames["time_fault"] == BAD_TIME]
        times_ns = list(self.absurd_times_ns)
        for position in np.flatnonzero(np.isin(self._descriptions["source"][: len(self._clocks)], absurd["source"])):
            ticks = absurd["time_ns"][absurd["source"] == self._descriptions["source"][position]].view(np.uint64)
            tick_ns, offset_ns = self._clocks[position]
            times_ns += [math.floor(int(each) * tick_ns) + offset_ns for each in (ticks.min(), ticks.max())]
        self.absurd_times_ns = min(times_ns), max(times_ns)

    def _attend(self) -> None:
        window, position = self.window, self.window.position
        header = window.peek(12)
        if len(header) < 12:
            return self._cut_short()
        if header[:4] == MAGIC:
            if header[8:] not in _BYTE_ORDERS:
                return self._zero_tail(8, "a section header without a byte-order mark")
            self._order = _BYTE_ORDERS[header[8:]]
        kind, length = struct.unpack_from(self._order + "II", header)
        if length % 4 or length < _SHORTEST_BLOCKS.get(kind, 12):
            return self._zero_tail(4, f"a block of type {kind:#x} claims a length of {length:,}")
        body = b""
        if kind in _SHORTEST_BLOCKS or kind in PACKET_BLOCKS:
            if length > LARGEST_RECORD_BYTES:
                raise damage(position, oversized(length))
            body = window.peek(length)[8:-4]
        whole = window.skip(length - 4) and window.need(4)
        if not whole and length > LARGEST_RECORD_BYTES:
            raise damage(position, f"a block claims {length:,} bytes, more than the file holds")
        if not whole:
            return self._cut_short()
        if window.peek(4) != header[4:8]:
            return self._zero_tail(0, f"the block from byte {position:,} does not end with its length")
        window.at += 4
        return self._read_block(kind, body, position)

    def _read_block(self, kind: int, body: bytes, position: int) -> None:
        if kind == SECTION_BLOCK:
            major, minor = struct.unpack_from(self._order + "HH", body, 4)
            if major != 1:
                raise DamageError(f"pcapng version {major}.{minor} is not supported; only version 1 is")
            self._section["big_endian"] = self._order == ">"
            self._clocks, self._drops = [], {}
        elif kind == INTERFACE_BLOCK:
            self._describe(body, position)
        elif kind == STATISTICS_BLOCK:
            interface, options = self._number(body[:4]), self._options(body[12:])
            counts = (self._number(options.get(code, b"")[:8]) for code in (_ISB_IFDROP, _ISB_OSDROP))
            total = sum(count for count in counts if count != _UNKNOWN_COUNT)  # since the capture began
            if interface < len(self._clocks) and total > self._drops.get(interface, 0):
                self._stated_drops += total - self._drops.get(interface, 0)
                self._drops[interface] = total
        elif kind in NUMBERED_BLOCKS:
            self.other_frames += 1
        elif kind in PACKET_BLOCKS:
            raise damage(position, "a packet is longer than its block, or names an interface that was not described")

    def _describe(self, body: bytes, position: int) -> None:
        link_type, snap_bytes = struct.unpack_from(self._order + "H2xI", body)
        options, number = self._options(body[8:]), len(self._clocks)
        check_count(number + 1)
        exponent = (options.get(_IF_TSRESOL) or b"\6")[0]
        per_second = 2 ** (exponent & 0x7F) if exponent & 0x80 else 10**exponent
        if per_second >> 64:
            raise damage(position, f"an interface claims a timestamp resolution of {exponent:#x}")
        tick_ns = Fraction(10**9, per_second)
        offset_ns = self._number(options.get(_IF_TSOFFSET, b"")[:8], signed=True) * 10**9
        if abs(offset_ns) > LATEST_NS:
            raise damage(position, f"an interface claims a time offset of {offset_ns // 10**9:,} s")
        name, description = (_text(options.get(code, b"")) for code in (_IF_NAME, _IF_DESCRIPTION))
        fcs = self._number(options.get(_IF_FCSLEN, b"")[:1])
        fcs_bytes = fcs if fcs < 8 else fcs // 8  # specified in bits, but often written in bytes
        interface = Interface(name or str(number), link_type, None, description, number, fcs_bytes)

        if number == len(self._descriptions):
            self._descriptions = np.concatenate([self._descriptions, np.zeros_like(self._descriptions)])
        row = self._descriptions[number]
        row["source"] = self._interfaces.declare(interface)
        row["link_type"], row["snap_bytes"], row["fcs_bytes"] = link_type, snap_bytes, fcs_bytes
        # `blocks._set_time` multiplies ticks by `numerator`, and that product must fit in 64 bits. With a very fine
        # binary unit it would not, so the low bits of the ticks, worth under a femtosecond, are shifted out first.
        shift = max(0, exponent - 0x80 - 50)
        row["numerator"], row["denominator"] = (tick_ns * (1 << shift)).as_integer_ratio()
        row["shift"], row["offset_ns"] = shift, offset_ns
        row["most_ticks"] = min((LATEST_NS - offset_ns) // tick_ns, _UNKNOWN_COUNT)
        self._clocks.append((tick_ns, offset_ns))
        self.resolution_ns = max(self.resolution_ns, math.ceil(tick_ns))
        self.link_types.add(link_type)

    def _options(self, data: bytes) -> dict[int, bytes]:
        options: dict[int, bytes] = {}
        at = 0
        while at + 4 <= len(data):
            code, length = struct.unpack_from(self._order + "HH", data, at)
            if code == 0:
                break
            if at + 4 + length > len(data):  # an error, since ignoring the rest could lose the unit of time
                raise damage(self.window.position, f"option {code} of the block before runs past its end")
            options.setdefault(code, data[at + 4 : at + 4 + length])
            at += 4 + length + -length % 4
        return options

    def _number(self, data: bytes, signed: bool = False) -> int:
        return int.from_bytes(data, "big" if self._order == ">" else "little", signed=signed)


def _text(data: bytes) -> str:
    return data[:_LONGEST_NAME_BYTES].partition(b"\0")[0].decode(errors="replace")
