"""Tunnels and remote mirrors.

Each function gives the layer inside and moves the cursor there, or gives CLOSED and leaves the cursor alone.
"""

from pcapmp.capture.frames import (
    ANY_IP,
    CUT,
    ERSPAN_SESSION,
    ERSPAN_STAMP,
    ETHERNET,
    IPV4,
    IPV6,
    MPLS,
    PPP,
    PPP_CONTROL,
    SECOND_NS,
    TZSP_SESSION,
    VNI_SESSION,
)
from pcapmp.capture.layers.carriers import is_frame
from pcapmp.capture.layers.ethernet import VLAN, is_vlan
from pcapmp.capture.records import INCOMING, OUTGOING
from pcapmp.runtime.compiled import step
from pcapmp.runtime.intrinsics import signed
from pcapmp.runtime.words import Bytes, Record, big16, big32, byte

CLOSED = 0

_IP_IN_IP, _UDP, _IPV6_IN_IP, _GRE, _ETHERIP, _MPLS_IN_IP, _ETHERNET_IN_IP = 4, 17, 41, 47, 97, 137, 143
_GTP_U, _GRE_IN_UDP, _VXLAN, _VXLAN_GPE, _GENEVE, _MPLS_IN_UDP, _LINUX_VXLAN = 2152, 4754, 4789, 4790, 6081, 6635, 8472
_TZSP = 37008
TUNNEL_PROTOCOLS = (_IP_IN_IP, _IPV6_IN_IP, _GRE, _ETHERIP, _MPLS_IN_IP, _ETHERNET_IN_IP)
TUNNEL_PORTS = (_GTP_U, _GRE_IN_UDP, _VXLAN, _VXLAN_GPE, _GENEVE, _MPLS_IN_UDP, _LINUX_VXLAN, _TZSP)
_ERSPAN, _ERSPAN_III = 0x88BE, 0x22EB

_MOST_LABELS = 5  # looked through for the last one; each more is another chance to mistake other traffic for MPLS
_TZSP_PADDING, _TZSP_END, _TZSP_PACKET_COUNT = 0, 1, 40
_ERSPAN_ETHERNET, _ERSPAN_IP = 0, 2  # the frame types of ERSPAN III
_WAS_UNTAGGED, _TAG_IN_FRAME = 0, 3  # of ERSPAN II's field En; 1 and 2 say that the switch took a tag off
_STRIPPED = 1 << 16  # in cursor["mirrored_tag"], above the 16 bits of an 802.1Q tag: the frame did have that tag
_100_MICROSECONDS, _100_NANOSECONDS, _IEEE_1588 = 0, 1, 2  # its granularities; the fourth has no defined unit
_PLATFORMS_WITH_SECONDS = 1 << 3 | 1 << 5 | 1 << 6  # their subheader holds the upper half of an IEEE 1588 time


@step
def is_tunnel_port(src_port: int, dst_port: int) -> bool:
    if dst_port == _GTP_U or src_port == _GTP_U or dst_port == _GRE_IN_UDP or dst_port == _MPLS_IN_UDP:
        return True
    if dst_port == _VXLAN or dst_port == _VXLAN_GPE or dst_port == _LINUX_VXLAN:
        return True
    return dst_port == _GENEVE or dst_port == _TZSP


@step
def may_be_tunnel(data: Bytes, cursor: Record, proto: int) -> bool:
    """Say whether the protocol, or the UDP port, is that of a tunnel. The cursor stands after the IP headers."""
    at = cursor["at"]
    if proto == _UDP:
        return at + 8 <= cursor["end"] and is_tunnel_port(big16(data, at), big16(data, at + 2))
    if proto == _GRE or proto == _IP_IN_IP or proto == _IPV6_IN_IP:
        return True
    return proto == _ETHERIP or proto == _MPLS_IN_IP or proto == _ETHERNET_IN_IP


@step
def tunnel(data: Bytes, cursor: Record, flow: Record, note: Record) -> int:
    """Opens a packet for which `may_be_tunnel` holds."""
    at, proto = cursor["at"], flow["proto"]
    if proto == _UDP:
        at += 8
        if at + 8 > cursor["wire_end"]:
            return CLOSED
        if at + 8 > cursor["end"]:
            return CUT
        if big16(data, at - 6) != _GRE_IN_UDP:
            return _udp(data, cursor, flow, note, at)
    if proto == _UDP or proto == _GRE:
        return _gre(data, cursor, flow, note, at)
    if proto == _ETHERIP:
        cursor["at"] = at + 2
        return ETHERNET
    return MPLS if proto == _MPLS_IN_IP else ETHERNET if proto == _ETHERNET_IN_IP else ANY_IP


@step
def _udp(data: Bytes, cursor: Record, flow: Record, note: Record, at: int) -> int:
    """Open a UDP tunnel if its header looks right, since NAT can put any flow on its port. 8 bytes are captured."""
    port, flags, layer, length = big16(data, at - 6), byte(data, at), CLOSED, 8
    if port == _TZSP and big32(data, at) & 0xFFFEFFFF == 0x01000001:  # version 1, a packet sent or received, Ethernet
        return _tzsp(data, cursor, flow, note, at + 4)
    if port == _MPLS_IN_UDP:
        layer, length = _labelled(data, at, cursor["end"]), 0
    elif port == _VXLAN or port == _LINUX_VXLAN or port == _VXLAN_GPE or port == _GENEVE:
        if byte(data, at + 7) != 0:
            return CLOSED
        if port == _GENEVE:
            if flags >> 6 == 0:
                layer, length = _carried(big16(data, at + 2)), 8 + 4 * flags
        elif flags & 0x7F == 0x08:  # plain VXLAN, which a GPE endpoint accepts on its own port too
            layer = ETHERNET
        elif port == _VXLAN_GPE and flags & 0xFC == 0x0C and 1 <= byte(data, at + 3) <= 3:
            layer = ETHERNET if byte(data, at + 3) == 3 else ANY_IP
        if layer != CLOSED and note["session"] == 0:
            note["session"] = VNI_SESSION << 56 | big32(data, at + 4) >> 8 << 32
    elif (port == _GTP_U or big16(data, at - 8) == _GTP_U) and big16(data, at) & 0xF0FF == 0x30FF:  # user data
        return _gtp(data, cursor, at)
    if layer != CLOSED:
        cursor["at"] = at + length
    return layer


@step
def _labelled(data: Bytes, at: int, end: int) -> int:
    """Return MPLS if a stack of labels starts at `at` and a packet or a frame follows it, or else CLOSED."""
    for label in range(at, min(at + 4 * _MOST_LABELS, end - 4), 4):
        if byte(data, label + 2) & 1:  # the last label
            first = byte(data, label + 4)
            is_ip = first == 0x45 or first >> 4 == 6
            is_pseudowire = is_frame(data, label + 4, end) or (first >> 4 == 0 and is_frame(data, label + 8, end))
            return MPLS if is_ip or is_pseudowire else CLOSED
    return CLOSED


@step
def _gtp(data: Bytes, cursor: Record, at: int) -> int:
    flags = byte(data, at)
    at += 12 if flags & 7 else 8
    more = flags & 4
    while more:  # 5G always has an extension header, for the QoS flow
        if at >= cursor["end"]:
            return CUT
        more = byte(data, at - 1)
        if more:
            if byte(data, at) == 0:
                return CLOSED
            at += 4 * byte(data, at)
    cursor["at"] = at
    return ETHERNET if is_frame(data, at, cursor["end"]) else ANY_IP


@step
def _tzsp(data: Bytes, cursor: Record, flow: Record, note: Record, at: int) -> int:
    """Pass the tags that MikroTik's mirror puts before the frame. All but padding and the end have a length."""
    while at + 2 <= cursor["end"]:
        kind = byte(data, at)
        if kind == _TZSP_END:
            cursor["at"] = at + 1
            return ETHERNET
        if kind == _TZSP_PACKET_COUNT and byte(data, at + 1) == 4 and at + 6 <= cursor["end"]:
            _note_mirror(note, flow, TZSP_SESSION, 0, big32(data, at + 2))
        at += 1 if kind == _TZSP_PADDING else 2 + byte(data, at + 1)
    return CUT


@step
def _gre(data: Bytes, cursor: Record, flow: Record, note: Record, at: int) -> int:
    if at + 4 > cursor["end"]:
        return CLOSED
    flags, protocol = big16(data, at), big16(data, at + 2)
    version, sequenced = flags & 7, flags >> 12 & 1
    if flags & 0x4000 or version > 1:  # source routing was withdrawn in RFC 2784
        return CLOSED
    # Each flag adds a word: the checksum, the key, the sequence number, and in version 1 an acknowledgement.
    at += 4 * (1 + (flags >> 15) + (flags >> 13 & 1) + sequenced + (flags >> 7 & version))
    layer = _carried(protocol)
    if protocol == PPP_CONTROL and (sequenced or version == 0):  # PPTP's bare acknowledgements carry nothing
        layer = PPP
    elif protocol == _ERSPAN and not sequenced:  # type I has neither a sequence number nor a header
        layer = ETHERNET
    elif protocol == _ERSPAN or protocol == _ERSPAN_III:
        if at + 12 > cursor["end"]:
            return CUT
        _note_mirror(note, flow, ERSPAN_SESSION, big16(data, at + 2) & 0x3FF, big32(data, at - 4) if sequenced else -1)
        if protocol == _ERSPAN_III:
            return _erspan_iii(data, cursor, flow, note, at)
        encapsulation = byte(data, at + 2) >> 3 & 3
        if encapsulation != _TAG_IN_FRAME:
            cursor["mirrored_tag"] = _erspan_tag(data, at) | (0 if encapsulation == _WAS_UNTAGGED else _STRIPPED)
        layer, at = ETHERNET, at + 8
    if layer != CLOSED:
        cursor["at"] = at
    return layer


@step
def _erspan_iii(data: Bytes, cursor: Record, flow: Record, note: Record, at: int) -> int:
    """Pass the header of draft-foschiano-erspan-03. Other frame types have a platform's own header, and stay closed."""
    word, ticks = big32(data, at + 8), big32(data, at + 4)
    frame_type, granularity, after = word >> 10 & 31, word >> 1 & 3, at + 12 + 8 * (word & 1)
    if frame_type != _ERSPAN_ETHERNET and frame_type != _ERSPAN_IP:
        return CLOSED
    if after > cursor["end"]:
        return CUT
    note["direction"] = OUTGOING if word & 8 else INCOMING
    if granularity == _100_MICROSECONDS or granularity == _100_NANOSECONDS:
        tick_ns = 100_000 if granularity == _100_MICROSECONDS else 100
        note["stamp"], note["stamp_ns"] = ERSPAN_STAMP, ticks * tick_ns
        note["period_ns"], note["tick_ns"] = tick_ns << 32, tick_ns
    elif granularity == _IEEE_1588 and ticks < SECOND_NS:
        note["stamp"], note["stamp_ns"], note["period_ns"], note["tick_ns"] = ERSPAN_STAMP, ticks, SECOND_NS, 1
        if word & 1 and _PLATFORMS_WITH_SECONDS >> (byte(data, at + 12) >> 2) & 1:
            note["stamp_ns"], note["period_ns"] = big32(data, at + 16) * SECOND_NS + ticks, 0
    cursor["at"], cursor["mirrored_tag"] = after, _erspan_tag(data, at)
    if frame_type == _ERSPAN_ETHERNET:
        return ETHERNET
    flow["vlan"], flow["pcp"] = -1, -1  # those were the mirror's own
    restore_tag(cursor, flow, ANY_IP)
    return ANY_IP


@step
def _erspan_tag(data: Bytes, at: int) -> int:
    """Return the VLAN and the class of service in an ERSPAN header, laid out as in an 802.1Q tag."""
    return big16(data, at + 2) & 0xE000 | big16(data, at) & 0xFFF


@step
def restore_tag(cursor: Record, flow: Record, layer: int) -> None:
    """Give a mirrored frame the VLAN and priority that the mirror's header stated. `layer` is the frame's EtherType.

    A tag that the switch took off was the outer one. Otherwise a tag in the frame counts for more than the header.
    """
    tag, cursor["mirrored_tag"] = cursor["mirrored_tag"], 0
    if tag & _STRIPPED or (tag != 0 and not is_vlan(layer)):
        flow["vlan"], flow["pcp"] = tag & 0xFFF, tag >> 13 & 7


@step
def _note_mirror(note: Record, flow: Record, kind: int, number: int, sequence: int) -> None:
    """Note a mirror's session and count. `flow` is still the outer packet's, whose source is the mirror."""
    if note["session"] == 0:
        note["session"] = kind << 56 | number << 32 | signed(flow["src_low"]) & 0xFFFFFFFF
        note["sequenced"], note["sequence"] = sequence >= 0, sequence


@step
def _carried(ethertype: int) -> int:
    known = ethertype == ETHERNET or ethertype == IPV4 or ethertype == IPV6 or ethertype == MPLS or ethertype == VLAN
    return ethertype if known else CLOSED
