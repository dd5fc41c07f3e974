"""What providers and mirrors put between Ethernet and IP: MPLS, PPP, backbone bridging and Arista's timestamp."""

from pcapmp.capture.frames import (
    ANY_IP,
    ARISTA_STAMP,
    ARP,
    CUT,
    ETHERNET,
    IPV4,
    IPV6,
    LONGEST_FRAME_BYTES,
    MPLS,
    NO_DATA,
    OPAQUE,
    PPP,
    PPP_CONTROL,
    SECOND_NS,
)
from pcapmp.capture.layers.ethernet import announces_packet, is_vlan, type_field
from pcapmp.runtime.compiled import step
from pcapmp.runtime.words import Bytes, Record, big16, big32, byte

_MPLS_MULTICAST, _PPPOE_SESSION, _BACKBONE, _ARISTA = 0x8848, 0x8864, 0x88E7, 0xD28B
CARRIERS = (MPLS, _MPLS_MULTICAST, _PPPOE_SESSION, _BACKBONE, _ARISTA)
_PROFINET, _ETHERCAT, _GOOSE, _SAMPLED_VALUES, _LLDP, _PTP = 0x8892, 0x88A4, 0x88B8, 0x88BA, 0x88CC, 0x88F7
_PPP_IPV4, _PPP_IPV6, _PPP_MPLS, _PPP_MPLS_MULTICAST = 0x21, 0x57, 0x281, 0x283
_ARISTA_TIMESTAMP, _ARISTA_64_BITS = 1, 1  # a subtype, and one of its formats


@step
def is_carrier(layer: int) -> bool:
    if layer == MPLS or layer == _MPLS_MULTICAST or layer == PPP:
        return True
    return layer == _PPPOE_SESSION or layer == _BACKBONE or layer == _ARISTA


@step
def carrier(data: Bytes, cursor: Record, flow: Record, note: Record, layer: int) -> int:
    """Passes one header for which `is_carrier` holds, and gives the next layer."""
    if layer == _PPPOE_SESSION:
        cursor["at"] += 6
        return PPP
    if layer == _BACKBONE:
        cursor["at"] += 4
        return ETHERNET
    if layer == PPP:
        return _ppp(data, cursor)
    if layer == _ARISTA:
        return _arista(data, cursor, flow, note)
    return _mpls(data, cursor)


@step
def is_frame(data: Bytes, at: int, end: int) -> bool:
    """Say whether an Ethernet frame starts at `at`, and not an IP packet.

    MPLS and GTP-U carry either, and do not say.
    """
    # Nearly every IPv4 header starts with 0x45. A MAC address that starts so would be a multicast address that nobody
    # uses, so that byte rules out a frame.
    if at + 14 > end or byte(data, at) == 0x45:
        return False
    # The inner packet may claim more bytes than there are, because a mirror cut the frame or the tunnel fragmented it.
    # So pass an end that any length fits.
    if announces_packet(data, at + 12, end, at + LONGEST_FRAME_BYTES):
        return True
    return not _is_ip_version(byte(data, at)) and _is_usual(big16(data, at + 12))


@step
def _is_ip_version(first_byte: int) -> bool:
    return first_byte >> 4 == 4 or first_byte >> 4 == 6


@step
def _is_usual(ethertype: int) -> bool:
    if ethertype == IPV4 or ethertype == IPV6 or ethertype == ARP or ethertype == _LLDP or is_vlan(ethertype):
        return True
    if ethertype == _PROFINET or ethertype == _ETHERCAT:
        return True
    return ethertype == _GOOSE or ethertype == _SAMPLED_VALUES or ethertype == _PTP


@step
def _mpls(data: Bytes, cursor: Record) -> int:
    at, end = cursor["at"] + 4, cursor["end"]
    if at + 1 > end:
        return CUT
    cursor["at"] = at
    if not byte(data, at - 2) & 1:  # another label follows
        return MPLS
    # After the last label comes an IP packet, or a pseudowire's frame with or without a control word before it.
    # A control word starts with four zero bits (RFC 4385), but so do many MAC addresses.
    if byte(data, at) >> 4 == 0:
        if is_frame(data, at + 4, end) or not is_frame(data, at, end):
            cursor["at"] += 4
        return ETHERNET
    return ANY_IP if _is_ip_version(byte(data, at)) and not is_frame(data, at, end) else ETHERNET


@step
def _ppp(data: Bytes, cursor: Record) -> int:
    at = cursor["at"]
    if at + 2 <= cursor["end"] and big16(data, at) == 0xFF03:  # address and control, which ns-3 and PPPoE omit
        at += 2
    if at + 2 > cursor["end"]:
        return CUT
    compressed = byte(data, at) & 1  # the protocol field then has one byte, not two
    protocol = byte(data, at) if compressed else big16(data, at)
    if protocol == _PPP_IPV4 or protocol == _PPP_IPV6 or protocol == _PPP_MPLS or protocol == _PPP_MPLS_MULTICAST:
        cursor["at"] = at + 2 - compressed
        return IPV4 if protocol == _PPP_IPV4 else IPV6 if protocol == _PPP_IPV6 else MPLS
    cursor["at"] = at
    # Inside a tunnel this is PPTP's encrypted data. Giving up there makes the decoder take the outer packet.
    return NO_DATA if cursor["depth"] else PPP_CONTROL


@step
def _arista(data: Bytes, cursor: Record, flow: Record, note: Record) -> int:
    """Pass Arista's timestamp: a subtype, a version, 32 or 16 bits of seconds, and 32 bits of nanoseconds."""
    at = cursor["at"]
    if at + 4 > cursor["end"] or big16(data, at) != _ARISTA_TIMESTAMP:
        flow["ethertype"] = _ARISTA
        return OPAQUE
    long = byte(data, at + 3) >> 4 == _ARISTA_64_BITS
    after = at + (12 if long else 10)
    if after <= cursor["end"] and big32(data, after - 4) < SECOND_NS:
        seconds = big32(data, at + 4) if long else big16(data, at + 4)
        note["stamp"], note["stamp_ns"] = ARISTA_STAMP, seconds * SECOND_NS + big32(data, after - 4)
        note["period_ns"], note["tick_ns"] = 0 if long else SECOND_NS << 16, 1
    return type_field(data, cursor, after)
