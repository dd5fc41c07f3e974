"""IPv4, IPv6 and their extension headers."""

from pcapmp.capture.frames import CUT, EXTENSION, IPV4, IPV6, LONGEST_FRAME_BYTES, MALFORMED, TRANSPORT
from pcapmp.capture.records import FRAGMENT, MORE_FRAGMENTS
from pcapmp.runtime.compiled import step
from pcapmp.runtime.words import Bytes, Record, big16, big32, big64, byte, mix

_HOP_BY_HOP, _IGMP, _ROUTING, _FRAGMENT_HEADER, _AUTHENTICATION, _NOTHING, _DESTINATION = 0, 2, 43, 44, 51, 59, 60
_JUMBO_OPTION = 0xC204


@step
def ipv4(data: Bytes, cursor: Record, flow: Record, packet: Record) -> int:
    at = cursor["at"]
    cursor["saw_ip"] = 1
    if at + 20 > cursor["end"]:
        return CUT
    first, length, fragment = byte(data, at), big16(data, at + 2), big16(data, at + 6)
    header_bytes = 4 * (first & 15)
    if length == 0:  # segmentation offload and BIG TCP leave it 0
        length = cursor["wire_end"] - at
    if first >> 4 != 4 or header_bytes < 20 or length < header_bytes:
        return MALFORMED
    proto, destination = byte(data, at + 9), big32(data, at + 16)
    flow["src_high"], flow["src_low"], flow["dst_high"], flow["dst_low"] = 0, big32(data, at + 12), 0, destination
    flow["ethertype"], flow["proto"], flow["dscp"] = IPV4, proto, byte(data, at + 1) >> 2
    flow["local"] = is_local_ipv4(destination) or proto == _IGMP
    packet["size"], packet["ip_id"], packet["ttl"] = length, big16(data, at + 4), byte(data, at + 8)
    packet["ip_id_high"], packet["ecn"] = 0, byte(data, at + 1) & 3
    cursor["at"], cursor["wire_end"], cursor["end"] = at + header_bytes, at + length, min(cursor["end"], at + length)
    cursor["fragment"], cursor["offset"] = 0, 8 * (fragment & 0x1FFF)
    if fragment & 0x3FFF:
        cursor["fragment"] = FRAGMENT | (MORE_FRAGMENTS if fragment & 0x2000 else 0)
        cursor["datagram"] = mix(mix(0, big64(data, at + 12)), proto) ^ big16(data, at + 4)
    return EXTENSION if proto == _AUTHENTICATION else TRANSPORT


@step
def ipv6(data: Bytes, cursor: Record, flow: Record, packet: Record) -> int:
    at = cursor["at"]
    cursor["saw_ip"] = 1
    if at + 40 > cursor["end"]:
        return CUT
    if byte(data, at) >> 4 != 6:
        return MALFORMED
    length, proto = 40 + big16(data, at + 4), byte(data, at + 6)
    if length == 40 and proto != _NOTHING:
        if proto == _HOP_BY_HOP and at + 48 <= cursor["end"] and big16(data, at + 42) == _JUMBO_OPTION:
            length = 40 + big32(data, at + 44)
        else:
            length = cursor["wire_end"] - at
        if length < 40 or length > LONGEST_FRAME_BYTES:
            return MALFORMED
    flow["src_high"], flow["src_low"] = big64(data, at + 8), big64(data, at + 16)
    flow["dst_high"], flow["dst_low"] = big64(data, at + 24), big64(data, at + 32)
    flow["ethertype"], flow["proto"], flow["dscp"] = IPV6, proto, big16(data, at) >> 6 & 63
    flow["local"] = is_local_ipv6(big16(data, at + 24))
    packet["size"], packet["ip_id"], packet["ttl"] = length, 0, byte(data, at + 7)
    packet["ip_id_high"], packet["ecn"] = 0, byte(data, at + 1) >> 4 & 3
    cursor["at"], cursor["wire_end"], cursor["end"] = at + 40, at + length, min(cursor["end"], at + length)
    cursor["fragment"], cursor["offset"] = 0, 0
    return EXTENSION


@step
def is_local_ipv4(destination: int) -> bool:
    """Whether routers never forward to it: link-local multicast, or broadcast."""
    return destination >> 8 == 0xE00000 or destination == 0xFFFFFFFF


@step
def is_local_ipv6(first_word: int) -> bool:
    """The same, from the first 16 bits of the destination: multicast whose scope is the link or less."""
    return first_word >> 8 == 0xFF and first_word & 15 <= 2


@step
def extension(data: Bytes, cursor: Record, flow: Record, packet: Record) -> int:
    """Passes one extension header. One that the capture cut stays as the packet's protocol."""
    at, proto = cursor["at"], flow["proto"]
    if at + 8 > cursor["end"] or cursor["offset"]:
        return TRANSPORT
    if proto == _AUTHENTICATION:
        length = 4 * (byte(data, at + 1) + 2)
    elif flow["ethertype"] != IPV6:
        return TRANSPORT
    elif proto == _HOP_BY_HOP or proto == _ROUTING or proto == _DESTINATION:
        length = 8 * (byte(data, at + 1) + 1)
    elif proto == _FRAGMENT_HEADER:
        length, fragment = 8, big16(data, at + 2)
        packet["ip_id"], cursor["offset"] = big16(data, at + 6), fragment & 0xFFF8
        packet["ip_id_high"] = byte(data, at + 4) ^ byte(data, at + 5)
        if fragment & 0xFFF9:
            cursor["fragment"] = FRAGMENT | (MORE_FRAGMENTS if fragment & 1 else 0)
            hosts = mix(mix(mix(mix(0, flow["src_high"]), flow["src_low"]), flow["dst_high"]), flow["dst_low"])
            cursor["datagram"] = hosts ^ big32(data, at + 4)
    else:
        return TRANSPORT
    if at + length > cursor["wire_end"]:
        return MALFORMED
    cursor["at"], flow["proto"] = at + length, byte(data, at)
    return EXTENSION
