"""Link types other than Ethernet, as tcpdump.org/linktypes.html defines them.

This is a kernel of its own, so that users with only Ethernet never wait for it to compile.
"""

from typing import Any

from numpy.typing import NDArray

from pcapmp.capture.frames import (
    AGGREGATED,
    ANY_IP,
    CUT,
    ETHERNET,
    ETHERNET_LINK,
    LATEST_NS,
    LINK,
    LLC,
    MALFORMED,
    MARVELL_TAG,
    NFLOG_LINK,
    NFLOG_STAMP,
    NO_DATA,
    PPP,
    SECOND_NS,
    SMALLEST_ETHERTYPE,
    UNKNOWN_LINK,
)
from pcapmp.capture.layers.ethernet import mac_address
from pcapmp.capture.layers.wireless import radiotap, wlan
from pcapmp.capture.records import INCOMING, OUTGOING
from pcapmp.runtime.compiled import kernel, step
from pcapmp.runtime.intrinsics import signed
from pcapmp.runtime.words import Bytes, Record, big16, big32, big64, byte, little16, little32

_NULL, _PPP, _DLT_RAW, _OPENBSD_RAW, _PPP_HDLC, _PPPOE, _RAW, _CISCO_HDLC, _WLAN = 0, 9, 12, 14, 50, 51, 101, 104, 105
_LOOP, _SLL, _PFLOG, _PRISM, _RADIOTAP, _APPLE_PKTAP, _AVS, _PPI, _ERF = 108, 113, 117, 119, 127, 149, 163, 192, 197
_PPP_WITH_DIRECTION, _IPV4, _IPV6, _NETANALYZER, _PKTAP, _MPACKET, _SLL2 = 204, 228, 229, 240, 258, 274, 276
_BROADCOM, _BROADCOM_PREPENDED, _MARVELL, _MARVELL_WITH_ETHERTYPE = 281, 282, 284, 285

LINK_NAMES = {
    _NULL: "BSD null",
    ETHERNET_LINK: "Ethernet",
    _PPP: "PPP",
    _DLT_RAW: "raw IP",
    _OPENBSD_RAW: "raw IP",
    _PPP_HDLC: "PPP in HDLC",
    _PPPOE: "PPPoE",
    _RAW: "raw IP",
    _CISCO_HDLC: "Cisco HDLC",
    _WLAN: "802.11",
    _LOOP: "BSD loop",
    _SLL: "Linux SLL",
    _PFLOG: "pflog",
    _PRISM: "802.11 with Prism",
    _RADIOTAP: "802.11 with radiotap",
    _APPLE_PKTAP: "PKTAP",
    _AVS: "802.11 with AVS",
    _PPI: "PPI",
    _ERF: "ERF",
    _PPP_WITH_DIRECTION: "PPP with direction",
    _IPV4: "raw IPv4",
    _IPV6: "raw IPv6",
    NFLOG_LINK: "NFLOG",
    _NETANALYZER: "netANALYZER",
    _PKTAP: "PKTAP",
    _MPACKET: "Ethernet mPacket",
    _SLL2: "Linux SLL2",
    _BROADCOM: "Ethernet with a Broadcom tag",
    _BROADCOM_PREPENDED: "Ethernet after a Broadcom tag",
    _MARVELL: "Ethernet with a Marvell DSA tag",
    _MARVELL_WITH_ETHERTYPE: "Ethernet with a Marvell EDSA tag",
}

_NFULA_TIMESTAMP, _NFULA_INDEV, _NFULA_OUTDEV, _NFULA_PAYLOAD = 3, 4, 5, 9
_MARVELL_FROM_CPU, _BROADCOM_FROM_CPU = 1, 1  # a tag's mode, and a tag's opcode
_ARPHRD_NETLINK, _PACKET_OUTGOING = 824, 4
_IP_FAMILIES = sum(1 << family for family in (2, 10, 23, 24, 28, 30))  # each system has its own number for IPv6
# Sets of ERF record types, one bit for each
_ERF_ETHERNET, _ERF_HDLC, _ERF_IP = (
    sum(1 << kind for kind in kinds) for kinds in ((2, 11, 16, 20), (1, 10, 15, 19), (22, 23))
)
_ERF_COLOURED = sum(1 << kind for kind in (10, 11, 15, 16, 19, 20))  # these have a colour in place of the loss counter
_ERF_WITHOUT_PACKET = sum(1 << kind for kind in (27, 48))  # provenance and padding


@kernel
def unwrap(data: Bytes, frames: NDArray[Any], notes: NDArray[Any]) -> int:
    """Moves each frame's start past its link header and sets its layer. Gives the drops that the headers report."""
    dropped = 0
    for row in range(len(frames)):
        frame = frames[row]
        if frame["layer"] != LINK:
            continue
        frame["src_mac"], frame["dst_mac"] = 0, 0
        link = signed(frame["link_type"])
        if link == _PKTAP or link == _APPLE_PKTAP or link == _PPI:
            link = _inner_link(data, frame)
        if link < 0:
            frame["layer"] = link
        elif link == _SLL or link == _SLL2:
            frame["layer"] = _cooked(data, frame, link == _SLL2)
        elif link == NFLOG_LINK:
            frame["layer"] = _nflog(data, frame, notes[row])
        elif link == _BROADCOM or link == _BROADCOM_PREPENDED or link == _MARVELL or link == _MARVELL_WITH_ETHERTYPE:
            frame["layer"] = _switch_port(data, frame, link)
        elif link == _RADIOTAP:
            frame["layer"] = radiotap(data, frame)
        elif link == _ERF:
            dropped += _erf(data, frame)
        else:
            frame["layer"] = _simple(data, frame, link)
    return dropped


@step
def _simple(data: Bytes, frame: Record, link: int) -> int:
    """Pass a link header that is a fixed few bytes, or none."""
    # `at < 0` below is False. Given the constant, numba would compile `wlan` a second time for that value.
    at, layer = signed(frame["start"]), UNKNOWN_LINK
    if link == _RAW or link == _DLT_RAW or link == _OPENBSD_RAW or link == _IPV4 or link == _IPV6:
        return ANY_IP
    if link == ETHERNET_LINK:
        return ETHERNET
    if link == _WLAN:
        return wlan(data, frame, at < 0)
    if at + 8 > frame["end"]:
        return CUT
    if link == _NULL or link == _LOOP:
        family = min(little32(data, at), big32(data, at))  # in either byte order
        if family < 32:
            layer = ANY_IP if _IP_FAMILIES >> family & 1 else NO_DATA
        else:  # early Linux wrote an EtherType
            layer = big16(data, at + 2) if big16(data, at + 2) >= SMALLEST_ETHERTYPE else NO_DATA
        at += 4
    elif link == _PPP or link == _PPP_HDLC or link == _CISCO_HDLC:
        return _hdlc(data, frame)
    elif link == _PPPOE:
        at, layer = at + 6, PPP if byte(data, at + 1) == 0 else NO_DATA
    elif link == _PPP_WITH_DIRECTION:
        frame["flags"] = OUTGOING if byte(data, at) else INCOMING
        at, layer = at + 1, PPP
    elif link == _PFLOG:
        at, layer = at + (byte(data, at) + 3 & ~3), ANY_IP
    elif link == _NETANALYZER:
        frame["source"] += 1 + (byte(data, at + 1) >> 6)
        frame["wire_end"] -= 4
        at, layer = at + 4, ETHERNET
    elif link == _MPACKET:  # with its preamble; 0xD5 starts a frame that cannot be preempted
        while at + 1 < frame["end"] and byte(data, at) == 0x55:
            at += 1
        frame["wire_end"] -= 4
        at, layer = at + 1, ETHERNET if byte(data, at) == 0xD5 else AGGREGATED
    elif link == _PRISM or link == _AVS:
        length = min(little32(data, at + 4), big32(data, at + 4))  # in either byte order
        if at + length > frame["end"]:
            return CUT
        frame["start"] = at + length
        return wlan(data, frame, at < 0)
    frame["start"] = at
    return layer


@step
def _hdlc(data: Bytes, frame: Record) -> int:
    """Pass PPP or Cisco's HDLC, which starts with 0x0F or 0x8F. A serial link may carry either, whatever its type."""
    at = frame["start"]
    if at + 4 > frame["end"]:
        return CUT
    if big16(data, at) & 0x7FFF != 0x0F00:
        return PPP
    frame["start"] = at + 4
    return _ethertype_or_llc(big16(data, at + 2))


@step
def _inner_link(data: Bytes, frame: Record) -> int:
    """Pass a PKTAP or PPI header, and return the link type of the frame that follows it."""
    at = frame["start"]
    if at + 12 > frame["end"]:
        return CUT
    if frame["link_type"] == _PPI:
        length, link = little16(data, at + 2), little32(data, at + 4)
    else:
        length, link = little32(data, at), little32(data, at + 8)
        if little32(data, at + 4) != 1:
            return NO_DATA
        if length >= 40 and at + 40 <= frame["end"]:
            frame["flags"] = INCOMING if byte(data, at + 36) & 1 else OUTGOING if byte(data, at + 36) & 2 else 0
    if at + length > frame["end"]:
        return CUT
    frame["start"] = at + length
    return link


@step
def _cooked(data: Bytes, frame: Record, second_version: bool) -> int:
    """Pass Linux's "cooked" header, which `tcpdump -i any` writes in place of each link's own."""
    at = frame["start"]
    if at + (20 if second_version else 16) > frame["end"]:
        return CUT
    if second_version:
        protocol, hardware, kind, address = big16(data, at), big16(data, at + 8), byte(data, at + 10), at + 12
        frame["source"] += 1 + (big32(data, at + 4) & 0x7FFFFFFF)
        frame["start"] = at + 20
    else:
        protocol, hardware, kind, address = big16(data, at + 14), big16(data, at + 2), big16(data, at), at + 6
        frame["start"] = at + 16
    frame["flags"] = OUTGOING if kind == _PACKET_OUTGOING else INCOMING
    if byte(data, address - 1) == 6:
        frame["src_mac"] = mac_address(data, address)
    if hardware == _ARPHRD_NETLINK:
        return NO_DATA
    if protocol >= SMALLEST_ETHERTYPE:
        return protocol
    return LLC if protocol == 4 else NO_DATA


@step
def _switch_port(data: Bytes, frame: Record, link: int) -> int:
    """Pass the tag between a switch chip and its CPU, which gives each frame's direction and port."""
    start = frame["start"]
    after_type = start + (22 if link == _MARVELL_WITH_ETHERTYPE else 18)
    if after_type > frame["end"]:
        return CUT
    addresses, tag = (start + 4, start) if link == _BROADCOM_PREPENDED else (start, after_type - 6)
    frame["dst_mac"], frame["src_mac"] = mac_address(data, addresses), mac_address(data, addresses + 6)
    if link == _MARVELL or link == _MARVELL_WITH_ETHERTYPE:
        outgoing, port = (
            byte(data, tag) >> 6 == _MARVELL_FROM_CPU,
            32 * (byte(data, tag) & 31) + (byte(data, tag + 1) >> 3),
        )
        frame["start"], layer = tag - 2, MARVELL_TAG  # the decoder reads the VLAN from the tag
    else:
        outgoing, port = byte(data, tag) >> 5 == _BROADCOM_FROM_CPU, byte(data, tag + 3) & 31
        if outgoing:  # the CPU names its ports by one bit each
            port = 0
            while port < 8 and not big16(data, tag + 2) >> port & 1:
                port += 1
        frame["start"], layer = after_type, _ethertype_or_llc(big16(data, after_type - 2))
    frame["source"] += 1 + port
    frame["flags"] = OUTGOING if outgoing else INCOMING
    return layer


@step
def _ethertype_or_llc(value: int) -> int:
    return value if value >= SMALLEST_ETHERTYPE else LLC


@step
def _nflog(data: Bytes, frame: Record, note: Record) -> int:
    """Pass NFLOG's attributes. Their headers are in the host's byte order, and their values in the network's."""
    at, index = frame["start"] + 4, -1
    while at + 8 <= frame["end"]:
        if frame["big_endian"]:
            length, kind = big16(data, at), big16(data, at + 2)
        else:
            length, kind = little16(data, at), little16(data, at + 2)
        if length < 4:
            return MALFORMED
        if kind == _NFULA_PAYLOAD:
            frame["start"], frame["end"] = at + 4, min(frame["end"], at + length)
            frame["source"] += 1 + index
            return ANY_IP
        if kind == _NFULA_TIMESTAMP and length == 20 and at + 20 <= frame["end"]:
            # The kernel took this time as the packet arrived. The record's time is that of reading it, much later.
            seconds, microseconds = big64(data, at + 4), big64(data, at + 12)
            if 0 < seconds < LATEST_NS // SECOND_NS and 0 <= microseconds < 1_000_000:
                note["stamp"], note["tick_ns"] = NFLOG_STAMP, 1000
                note["stamp_ns"] = seconds * SECOND_NS + microseconds * 1000
        if kind == _NFULA_OUTDEV or (kind == _NFULA_INDEV and index < 0):
            index = big32(data, at + 4) & 0x7FFFFFFF
            frame["flags"] = OUTGOING if kind == _NFULA_OUTDEV else INCOMING
        at += length + -length % 4
    return CUT if frame["end"] < frame["wire_end"] else NO_DATA


@step
def _erf(data: Bytes, frame: Record) -> int:
    """Sets the layer, and gives the count of packets that the card lost before this one."""
    start, frame["layer"] = frame["start"], CUT
    if start + 16 > frame["end"]:
        return 0
    at, more = start + 16, byte(data, start + 8) & 0x80
    while more:
        if at + 8 > frame["end"]:
            return 0
        at, more = at + 8, byte(data, at) & 0x80
    kind = 1 << min(byte(data, start + 8) & 0x7F, 62)
    # The card's own timestamp is finer than the record's.
    time_ns = little32(data, start + 4) * SECOND_NS + (little32(data, start) * SECOND_NS + (1 << 31) >> 32)
    if time_ns and not frame["time_fault"]:
        frame["time_ns"] = min(time_ns, LATEST_NS)
    frame["source"] += 1 + (byte(data, start + 9) & 3)
    frame["start"] = at + 2 if kind & _ERF_ETHERNET else at
    frame["wire_end"] = frame["start"] + big16(data, start + 14)
    frame["end"] = min(frame["end"], frame["wire_end"])  # records are padded
    if kind & _ERF_ETHERNET:
        frame["layer"] = ETHERNET
        frame["wire_end"] -= 4
    elif kind & _ERF_HDLC:
        frame["layer"] = _hdlc(data, frame)
    else:
        frame["layer"] = ANY_IP if kind & _ERF_IP else NO_DATA if kind & _ERF_WITHOUT_PACKET else UNKNOWN_LINK
    return 0 if kind & _ERF_COLOURED else big16(data, start + 12)
