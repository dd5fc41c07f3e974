"""The pcap format (draft-ietf-opsawg-pcap), and the modified pcap of some Linux tools and routers."""

import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcapmp.capture.containers.container import Container, damage, oversized
from pcapmp.capture.containers.interfaces import Interface, Interfaces
from pcapmp.capture.containers.streams import DamageError, NotACaptureError
from pcapmp.capture.containers.window import Window
from pcapmp.capture.frames import (
    BAD_TIME,
    BATCH_FULL,
    ETHERNET,
    ETHERNET_LINK,
    LARGEST_RECORD_BYTES,
    LINK,
    LONGEST_FRAME_BYTES,
    NEEDS_ATTENTION,
    NEEDS_BYTES,
)
from pcapmp.runtime.compiled import kernel
from pcapmp.runtime.words import Bytes, big32, little32

_FILE_HEADER_BYTES = 24
_USUAL_SNAP_BYTES = 262_144  # libpcap's largest; a longer record is believed only if its two lengths agree
# The magic number gives the step of the timestamps and the size of a record's header.
_VARIANTS = {0xA1B2C3D4: (1000, 16), 0xA1B23C4D: (1, 16), 0xA1B2CD34: (1000, 24)}
MAGICS = {struct.pack(order + "I", magic): order for magic in _VARIANTS for order in "<>"}

_LAYOUT = np.dtype(
    [(name, np.int64) for name in ("big_endian", "tick_ns", "header_bytes", "link_type", "fcs_bytes", "source")]
)


class Pcap(Container):
    name = "pcap"

    def __init__(self, window: Window, interfaces: Interfaces) -> None:
        super().__init__(window, interfaces)
        if not window.need(_FILE_HEADER_BYTES):
            raise NotACaptureError("cut short within the pcap file header")
        self._read_header()

    def _read_header(self) -> None:
        header = self.window.peek(_FILE_HEADER_BYTES)
        self._order = MAGICS[header[:4]]
        magic, major, minor, link = struct.unpack(self._order + "IHH12xI", header)
        if major != 2:
            raise DamageError(f"pcap version {major}.{minor} is not supported; only version 2 is")
        tick_ns, header_bytes = _VARIANTS[magic]
        link_type, fcs_bytes = link & 0xFFFF, 2 * (link >> 28) if link & 0x04000000 else 0
        source = self._interfaces.declare(Interface("0", link_type, fcs_bytes=fcs_bytes))
        self._layout = np.array([(self._order == ">", tick_ns, header_bytes, link_type, fcs_bytes, source)], _LAYOUT)
        self.resolution_ns = max(self.resolution_ns, tick_ns)
        self.link_types.add(link_type)
        self.window.at += _FILE_HEADER_BYTES

    def _find(self, target: NDArray[Any]) -> tuple[int, int]:
        window = self.window
        count, window.at, stop = _find_frames(window.data[: window.end], window.at, self._layout, target)
        return count, stop

    def _attend(self) -> None:
        header = self.window.peek(_FILE_HEADER_BYTES)
        captured, original = struct.unpack_from(self._order + "II", header, 8)
        if header[:4] in MAGICS:  # files joined by `cat` or `zcat`
            if len(header) < _FILE_HEADER_BYTES:
                self._cut_short()
            else:
                self._read_header()
        elif captured > LARGEST_RECORD_BYTES:
            raise damage(self.window.position, oversized(captured))
        elif captured:
            raise damage(self.window.position, f"a record holds {captured:,} bytes of a packet of {original:,}")
        else:
            self._zero_tail(8, "a run of zeros, with more data after it")


@kernel
def _find_frames(data: Bytes, at: int, layouts: NDArray[Any], frames: NDArray[Any]) -> tuple[int, int, int]:
    layout = layouts[0]
    big_endian, tick_ns, header_bytes = layout["big_endian"], layout["tick_ns"], layout["header_bytes"]
    source, link_type, fcs_bytes = layout["source"], layout["link_type"], layout["fcs_bytes"]
    layer = ETHERNET if link_type == ETHERNET_LINK else LINK
    for count in range(len(frames)):
        start = at + header_bytes
        if start > len(data):
            return count, at, NEEDS_BYTES
        if big_endian:
            seconds, ticks = big32(data, at), big32(data, at + 4)
            captured, original = big32(data, at + 8), big32(data, at + 12)
        else:
            seconds, ticks = little32(data, at), little32(data, at + 4)
            captured, original = little32(data, at + 8), little32(data, at + 12)
        if captured > _USUAL_SNAP_BYTES and (captured > original or captured > LARGEST_RECORD_BYTES):
            return count, at, NEEDS_ATTENTION
        if captured == 0 and original == 0:
            # Both lengths are 0 in three cases: an empty record, a run of zeros, and the header of a second file that
            # was appended. Only an empty record has a time that is no magic number, and another record after it.
            if start + 8 > len(data) and seconds:
                return count, at, NEEDS_BYTES
            if seconds == 0 or little32(data, start) == 0 or seconds >> 16 == 0xA1B2 or seconds & 0xFFFF == 0xB2A1:
                return count, at, NEEDS_ATTENTION
        if start + captured > len(data):
            return count, at, NEEDS_BYTES
        at = start + captured
        frame = frames[count]
        frame["time_ns"] = seconds * 1_000_000_000 + ticks * tick_ns
        frame["time_fault"] = BAD_TIME if ticks * tick_ns > 1_000_000_000 else 0  # some writers round up to 1 s
        frame["start"], frame["end"] = start, at
        frame["wire_end"] = start + min(max(original, captured), LONGEST_FRAME_BYTES) - fcs_bytes
        frame["layer"], frame["source"], frame["link_type"] = layer, source, link_type
        frame["flags"], frame["big_endian"] = 0, big_endian != 0
    return len(frames), at, BATCH_FULL
