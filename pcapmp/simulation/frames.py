"""Writing packets as numbered UDP datagrams, or as TCP segments, in a nanosecond pcap file."""

import ipaddress
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcapmp.errors import InputError
from pcapmp.model.traffic import Integers

ETHERNET_BYTES, IPV4_BYTES, UDP_BYTES = 14, 20, 8
TCP_HEADERS_BYTES = ETHERNET_BYTES + IPV4_BYTES + 20
NOT_TCP = -1
SMALLEST_FRAME_BYTES = 60
LARGEST_FRAME_BYTES = ETHERNET_BYTES + 65_535
FIRST_PORT = 9000

_EPOCH_NS = 1_704_067_200 * 10**9  # simulated time 0 is 2024-01-01 00:00 UTC
_BLOCK_BYTES = 8 << 20  # the file is built and written in blocks, so that memory does not grow with it
_LONGEST_SNAP_BYTES = 262_144  # tcpdump's default
_FILE_HEADER = struct.Struct("<IHHiIII")
_NANOSECOND_MAGIC, _LINK_ETHERNET = 0xA1B23C4D, 1
_RECORD_HEADER = [("seconds", "<u4"), ("nanoseconds", "<u4"), ("stored", "<u4"), ("size", "<u4")]
_FRAME_START = [("ethernet", "V14"), ("ip", ">u2", 10), ("udp", ">u2", 4), ("number", ">u8")]
_TCP_START = [("ethernet", "V14"), ("ip", ">u2", 10), ("ports", ">u2", 2), ("numbers", ">u4", 2), ("rest", ">u2", 2)]
_TCP, _UDP = 6, 17
_TCP_FLAGS_AND_WINDOW = 0x5010, 0xFFFF  # a header of five words, with ACK set


class Datagrams(NamedTuple):
    """One entry per packet. `number` begins the payload, and its low bits are the IP identification."""

    time_ns: Integers
    size: Integers
    number: Integers
    dst_port: Integers


class Marks(NamedTuple):
    """For each packet, its own DSCP, and its TCP sequence number or `NOT_TCP`."""

    dscp: Integers
    sequence: Integers


@dataclass(frozen=True)
class Headers:
    """What all the frames of a file share. The addresses are from the ranges kept for documentation."""

    src_mac: bytes = bytes.fromhex("020000000001")
    dst_mac: bytes = bytes.fromhex("020000000002")
    src: ipaddress.IPv4Address = ipaddress.IPv4Address("192.0.2.2")  # noqa: RUF009
    dst: ipaddress.IPv4Address = ipaddress.IPv4Address("198.51.100.2")  # noqa: RUF009
    src_port: int = 50_000
    dscp: int = 0
    ttl: int = 64


def check_frame_sizes(size: Integers) -> None:
    """Refuse a size that no Ethernet frame with an IPv4 packet has."""
    wrong = size[(size < SMALLEST_FRAME_BYTES) | (size > LARGEST_FRAME_BYTES)]
    if len(wrong):
        raise InputError(
            f"a size of {wrong[0]} bytes is no frame: wanted {SMALLEST_FRAME_BYTES} to {LARGEST_FRAME_BYTES}"
        )


def write_pcap(
    path: Path,
    datagrams: Datagrams,
    headers: Headers,
    stored_bytes: int = SMALLEST_FRAME_BYTES,
    marks: Marks | None = None,
) -> None:
    """Store the first `stored_bytes` of each frame, which none may be shorter than."""
    check_frame_sizes(datagrams.size)
    marks = marks or Marks(*(np.broadcast_to(value, datagrams.size.shape) for value in (headers.dscp, NOT_TCP)))
    as_udp, as_tcp = (
        [*_RECORD_HEADER, *start, ("padding", f"V{stored_bytes - np.dtype(start).itemsize}")]
        for start in (_FRAME_START, _TCP_START)
    )
    per_block = _BLOCK_BYTES // stored_bytes
    # tcpreplay warns of cut packets whenever the snap length is short, even if none was cut.
    snap_bytes = stored_bytes if np.any(datagrams.size > stored_bytes) else _LONGEST_SNAP_BYTES
    with path.open("wb") as file:
        file.write(_FILE_HEADER.pack(_NANOSECOND_MAGIC, 2, 4, 0, 0, snap_bytes, _LINK_ETHERNET))
        for first in range(0, len(datagrams.size), per_block):
            part = Datagrams(*(column[first : first + per_block] for column in datagrams))
            dscp, sequence = (column[first : first + per_block] for column in marks)
            records, is_tcp = np.zeros(len(part.size), as_udp), sequence != NOT_TCP
            records["stored"] = stored_bytes
            _fill(records, part, headers, dscp, np.where(is_tcp, _TCP, _UDP))
            segments = records.view(as_tcp)  # the ports lie where UDP's do, and the checksum stays 0
            segments["numbers"][is_tcp, 0], segments["numbers"][is_tcp, 1] = sequence[is_tcp] % 2**32, 1
            segments["rest"][is_tcp] = _TCP_FLAGS_AND_WINDOW
            file.write(records.data)


def _fill(records: NDArray[Any], datagrams: Datagrams, headers: Headers, dscp: Integers, proto: Integers) -> None:
    records["seconds"], records["nanoseconds"] = np.divmod(datagrams.time_ns + _EPOCH_NS, 10**9)
    records["size"], records["number"] = datagrams.size, datagrams.number
    records["ethernet"] = np.void(headers.dst_mac + headers.src_mac + b"\x08\x00")
    ip, udp = records["ip"], records["udp"]
    version, no_fragments = 0x4500, 0x4000
    addresses = struct.unpack(">4H", headers.src.packed + headers.dst.packed)
    ip[:] = (0, 0, 0, no_fragments, 0, 0, *addresses)
    ip[:, 0], ip[:, 4] = version | dscp << 2, headers.ttl << 8 | proto
    ip[:, 1], ip[:, 2] = datagrams.size - ETHERNET_BYTES, datagrams.number & 0xFFFF
    ip[:, 5] = -ip.sum(axis=1, dtype=np.int64) % 0xFFFF  # the complement of the ones' complement sum
    # The checksum stays 0, which UDP over IPv4 reads as "none".
    udp[:, 0], udp[:, 1], udp[:, 2] = headers.src_port, datagrams.dst_port, datagrams.size - ETHERNET_BYTES - IPV4_BYTES
