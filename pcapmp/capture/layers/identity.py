"""The innermost packet's ports, payload and digest. records.PACKET says what a digest covers."""

import numpy as np

from pcapmp.capture.frames import ARP, PPP_CONTROL
from pcapmp.capture.records import (
    ACKNOWLEDGEMENT_WEIGHT,
    DIGEST_BYTES,
    HEADERS_CUT,
    LENGTH_WEIGHT,
    SEQUENCE_WEIGHT,
    SHORT_DIGEST,
    TCP_ALLOWANCE,
    TCP_SEGMENT,
)
from pcapmp.runtime.compiled import step
from pcapmp.runtime.words import Bytes, Record, big16, big32, big64, byte, fold, little16, mix

_ICMP, _TCP, _UDP, _DCCP, _ICMPV6, _SCTP, _UDP_LITE = 1, 6, 17, 33, 58, 132, 136
_ECHO_REQUEST, _ECHO_REPLY, _ECHO_REQUEST_V6, _ECHO_REPLY_V6 = 8, 0, 128, 129
_PTP_EVENT_PORT, _PTP_GENERAL_PORT = 319, 320
_PTP, _GOOSE, _SAMPLED_VALUES, _ETHERCAT = 0x88F7, 0x88B8, 0x88BA, 0x88A4
_RARP, _SLARP_AND_CDP, _PAUSE, _SLOW_PROTOCOLS, _EAPOL, _LLDP, _LOOP_TEST = (
    0x8035,
    0x2000,
    0x8808,
    0x8809,
    0x888E,
    0x88CC,
    0x9000,
)
# Each eight bytes of a payload are multiplied by a factor of their own, so that their order matters. The factors are
# arbitrary odd numbers.
_WORD_FACTORS = np.array(
    [
        [0x5059360E9F767C45, 0x56F23EEFBDE5C099, 0x6C3047F7CB91CE37, 0x75DB50CCF1446BEB],
        [0x69BAE327BD69FE29, 0x61EC2C49EC1D7DA1, 0x75C8437F076CE2EF, 0x71A94E1D77330BDB],
    ]
).ravel()
_PADDED_BYTES = 46  # the payload of the shortest Ethernet frame


@step
def identify_ip(data: Bytes, cursor: Record, flow: Record, packet: Record, digest_bytes: int) -> None:
    """Write the ports, payload and digest of an IP packet. The cursor stands after the IP headers."""
    at, proto = cursor["at"], flow["proto"]
    left, length = cursor["end"] - at, cursor["wire_end"] - at
    header_bytes = needed = sequence = acknowledgement = fields = flags = 0
    covered, src_port, dst_port = DIGEST_BYTES, -1, -1
    if cursor["offset"]:
        proto = 0  # a later fragment has no transport header, and in IPv6 does not even name the protocol
    elif proto == _ICMP or proto == _ICMPV6:
        header_bytes = needed = 8
        if left >= 8:
            kind, fields = byte(data, at), big16(data, at) << 16 | big16(data, at + 6)
            is_error = kind < 128 if proto == _ICMPV6 else 3 <= kind <= 5 or 11 <= kind <= 12
            if is_error:
                covered = 0  # an error quotes a packet, and NAT rewrites the quotation
            if proto == _ICMPV6 and (130 <= kind <= 137 or kind == 143):  # multicast and neighbour discovery
                flow["local"] = True
            if proto == _ICMPV6 and (kind == _ECHO_REQUEST_V6 or kind == _ECHO_REPLY_V6):
                # NAT64 turns a ping of one version into a ping of the other, so both get the digest of IPv4's.
                kind = _ECHO_REQUEST if kind == _ECHO_REQUEST_V6 else _ECHO_REPLY
                proto, fields = _ICMP, kind << 24 | fields & 0xFFFFFF
    elif proto == _UDP or proto == _TCP or proto == _SCTP or proto == _UDP_LITE or proto == _DCCP:
        header_bytes = 20 if proto == _TCP else 12 if proto == _SCTP else 8
        if left >= 4:
            src_port, dst_port = big16(data, at), big16(data, at + 2)
        if proto == _TCP:
            needed = 14
            if left >= 8:
                sequence = big32(data, at + 4)
            if left >= 14:
                header_bytes, flags = max(20, byte(data, at + 12) >> 4 << 2), TCP_SEGMENT
                acknowledgement, fields = big32(data, at + 8), byte(data, at + 13) & 0x3F  # without ECN's flags

    # The digest should take in `covered` bytes of payload, and the capture has `kept` of them.
    payload_bytes = max(length - header_bytes, 0)
    stated_bytes = length if cursor["fragment"] else payload_bytes
    covered, kept = min(covered, payload_bytes), max(left - header_bytes, 0)
    allowance = TCP_ALLOWANCE if proto == _TCP else 0
    cursor["kept"] = min(kept + allowance, DIGEST_BYTES) if kept < covered else DIGEST_BYTES
    if left < min(needed, length):
        cursor["kept"] = HEADERS_CUT
    if cursor["kept"] == HEADERS_CUT or digest_bytes == HEADERS_CUT:
        fields, acknowledgement, numbers = -1, 0, weighted(length, sequence, 0)
    else:
        numbers = weighted(stated_bytes, sequence, acknowledgement)
    digest = header_digest(proto | cursor["offset"] << 8, fields)
    if cursor["kept"] < digest_bytes:
        flags |= SHORT_DIGEST
    else:
        is_ptp = proto == _UDP and is_ptp_port(dst_port)
        digest = absorb(data, at + header_bytes, min(covered, digest_bytes - allowance), digest, is_ptp)
    if cursor["fragment"]:
        sequence, acknowledgement, flags = cursor["offset"], 0, flags & SHORT_DIGEST | cursor["fragment"]
    flow["src_port"], flow["dst_port"] = src_port, dst_port
    packet["digest"], packet["payload_bytes"], packet["flags"] = digest + numbers, stated_bytes, flags
    packet["sequence"], packet["acknowledgement"] = sequence, acknowledgement


@step
def identify_other(data: Bytes, cursor: Record, flow: Record, packet: Record, digest_bytes: int) -> None:
    """Write the length and digest of a packet that is not IP. The cursor stands after its EtherType."""
    at, ethertype = cursor["at"], flow["ethertype"]
    left, length = max(cursor["end"] - at, 0), max(cursor["wire_end"] - at, 0)
    stated = 0
    if left >= 6:
        if ethertype == _PTP or ethertype == _GOOSE or ethertype == _SAMPLED_VALUES:
            stated = big16(data, at + 2)
        elif ethertype == ARP:
            stated = 8 + 2 * (byte(data, at + 4) + byte(data, at + 5))
        elif ethertype == _ETHERCAT:
            stated = 2 + (little16(data, at) & 0x7FF)
    if 0 < stated <= length:
        length, covered = stated, min(stated, DIGEST_BYTES)
    else:
        # The packet's end is unknown, and one capture may hold padding or an FCS after it that the other lacks. So the
        # digest covers at most the payload of the shortest Ethernet frame. An FCS always lies beyond that, and padding
        # does no harm, because zeros add nothing to a digest.
        covered = min(length, _PADDED_BYTES)
    cursor["kept"] = left if left < covered else DIGEST_BYTES
    digest = mix(ethertype, 1 << 62)
    packet["flags"] = SHORT_DIGEST
    if cursor["kept"] >= digest_bytes:
        packet["flags"] = 0
        digest = absorb(data, at, min(covered, digest_bytes), digest, ethertype == _PTP)
    packet["digest"], packet["size"], packet["payload_bytes"] = digest, length, length
    packet["sequence"], packet["acknowledgement"], packet["ip_id"], packet["ttl"] = 0, 0, 0, 0
    packet["ip_id_high"], packet["ecn"] = 0, 0
    flow["src_port"], flow["dst_port"], flow["proto"], flow["dscp"] = -1, -1, -1, -1
    flow["local"] = (
        flow["dst_low"] >> 4 == 0x0180C200000  # bridges do not forward these addresses
        or ethertype
        in (-1, ARP, _RARP, _SLARP_AND_CDP, _PAUSE, _SLOW_PROTOCOLS, PPP_CONTROL, _EAPOL, _LLDP, _LOOP_TEST)
    )


@step
def is_ptp_port(port: int) -> bool:
    return port == _PTP_EVENT_PORT or port == _PTP_GENERAL_PORT


@step
def header_digest(kind: int, fields: int) -> int:
    return mix(kind << 40, fields)


@step
def weighted(length: int, sequence: int, acknowledgement: int) -> int:
    """Return the part of a digest that is added last, and that matching can take out again."""
    return length * LENGTH_WEIGHT + sequence * SEQUENCE_WEIGHT + acknowledgement * ACKNOWLEDGEMENT_WEIGHT


@step
def absorb(data: Bytes, at: int, count: int, digest: int, is_ptp: bool) -> int:
    """Return the digest with `count` bytes added to it, at most DIGEST_BYTES. Zeros at their end make no difference."""
    for place in range(len(_WORD_FACTORS)):
        left = count - 8 * place
        if left <= 0:
            break
        # Fewer than eight bytes may be left, and nothing past them may be read. So load the eight that end there, and
        # shift out those already taken. That cannot reach before the buffer, as a header precedes every payload.
        word = big64(data, at + 8 * place) if left >= 8 else big64(data, at + count - 8) << 8 * (8 - left)
        if is_ptp and (place == 1 or place == 2):  # PTP switches rewrite the correction, in bytes 8 to 19
            word = 0 if place == 1 else word & 0xFFFFFFFF
        digest += fold(word, _WORD_FACTORS[place])
    return digest
