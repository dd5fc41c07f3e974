"""The short cut for most packets: whole TCP or UDP packets, behind at most one VLAN tag.

It gives exactly what `decode` would, in less time, and leaves every other frame to it. A capture that holds
nothing else never has to compile `decode`, which is the largest kernel by far.

Each field is stored as soon as it is read, and each protocol has a branch of its own into which the later steps are
inlined. The few values that remain then fit in the processor's registers. That takes a third off the time.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcapmp.capture.frames import ANY_IP, ETHERNET, IPV4, IPV6, PENDING
from pcapmp.capture.layers.ethernet import VLAN
from pcapmp.capture.layers.flows import Addresses, enter, find_slot, first_slot, flow_hash, labels_word, row_in
from pcapmp.capture.layers.identity import absorb, header_digest, is_ptp_port, weighted
from pcapmp.capture.layers.ip import is_local_ipv4, is_local_ipv6
from pcapmp.capture.layers.places import place
from pcapmp.capture.layers.tables import Tables
from pcapmp.capture.layers.tunnels import is_tunnel_port
from pcapmp.capture.records import SHORT_DIGEST, TCP_ALLOWANCE, TCP_SEGMENT
from pcapmp.runtime.compiled import kernel, step
from pcapmp.runtime.intrinsics import local_zeros, prefetch, signed, unsigned
from pcapmp.runtime.words import Bytes, Record, big16, big32, big64, byte

_TCP, _UDP = 6, 17
_NOT_PLAIN = 0  # in place of a flow's hash. A flow that happens to have this hash is merely left to `decode`
# This many frames are decoded before their flows are looked up. Meanwhile their slots of the index come from memory.
_AT_ONCE = 64


@kernel
def decode_plain(
    data: Bytes, frames: NDArray[Any], tables: Tables, packets: NDArray[Any], outcomes: NDArray[np.int8]
) -> int:
    """Write the packets that need no more than this short cut, mark the other frames PENDING, and count those.

    It also places every frame whose interface is known, while the frame is still in the cache.
    """
    state, slots, hashes = tables.state[0], tables.slots, local_zeros(_AT_ONCE, np.int64)
    left, latest, number = 0, _NOT_PLAIN, -1
    for first in range(0, len(frames), _AT_ONCE):
        some_frames, some_packets = frames[first : first + _AT_ONCE], packets[first : first + _AT_ONCE]
        for row in range(len(some_frames)):
            hashes[row] = _decode(data, some_frames[row], some_packets[row], state)
            prefetch(slots, first_slot(slots, hashes[row]))
        state["placed"] += place(some_frames, first, tables, some_packets)
        for row in range(len(some_frames)):
            if hashes[row] != latest:
                latest, number = hashes[row], -1
                if latest != _NOT_PLAIN:
                    slot = find_slot(slots, latest)
                    # Flows are numbered in the order in which the file first shows them. A frame that was left to
                    # `decode` may start a new flow, so after such a frame this loop may add no more flows.
                    if not slots[slot] and not left:
                        _describe(data, some_frames[row], tables.flows[state["flows"]])
                        enter(slots, slot, latest, state["flows"])
                        state["flows"] += 1
                    number = row_in(slots, slot)
            some_packets[row]["flow"], outcomes[unsigned(first + row)] = number, PENDING if number < 0 else 0
            left += number < 0
    state["ip_packets"] += len(frames) - left
    return left


@step
def _decode(data: Bytes, frame: Record, packet: Record, state: Record) -> int:
    """Write the frame's packet but for its flow's number, and return that flow's hash, or else _NOT_PLAIN."""
    end = signed(frame["end"])
    if frame["start"] + 28 > end or frame["time_fault"] or state["digest_bytes"] < 0:
        return _NOT_PLAIN
    packet["time_ns"], packet["flags"], packet["ip_id_high"] = frame["time_ns"], frame["flags"], 0
    at, layer, vlan, pcp = _link(data, frame)
    # Only IPv4 without options or fragmentation, and IPv6 without extension headers; then 8 bytes of transport.
    if layer == IPV4 and at + 28 <= end and byte(data, at) == 0x45 and big16(data, at + 6) & 0x3FFF == 0:
        size, (addresses, dscp, proto) = big16(data, at + 2), _ipv4_flow(data, at)
        if is_local_ipv4(addresses[3]):
            return _NOT_PLAIN
        labels = labels_word(big16(data, at + 20), big16(data, at + 22), vlan, pcp, dscp)
        hashed = flow_hash(IPV4, False, addresses, proto, labels)
        packet["size"], packet["ip_id"] = size, big16(data, at + 4)
        packet["ttl"], packet["ecn"] = byte(data, at + 8), byte(data, at + 1) & 3
        at, length = at + 20, size - 20
    elif layer == IPV6 and at + 48 <= end and byte(data, at) >> 4 == 6:
        length, (addresses, dscp, proto) = big16(data, at + 4), _ipv6_flow(data, at)
        if is_local_ipv6(addresses[2] >> 48 & 0xFFFF):
            return _NOT_PLAIN
        labels = labels_word(big16(data, at + 40), big16(data, at + 42), vlan, pcp, dscp)
        hashed = flow_hash(IPV6, False, addresses, proto, labels)
        packet["size"], packet["ip_id"] = 40 + length, 0
        packet["ttl"], packet["ecn"] = byte(data, at + 7), byte(data, at + 1) >> 4 & 3
        at += 40
    else:
        return _NOT_PLAIN

    if proto == _UDP and length >= 8:
        if is_tunnel_port(big16(data, at), big16(data, at + 2)) or is_ptp_port(big16(data, at + 2)):
            return _NOT_PLAIN
        packet["sequence"], packet["acknowledgement"] = 0, 0
        _payload(data, at + 8, end, length - 8, 0, header_digest(_UDP, 0), packet, state)
    elif proto == _TCP and at + 14 <= end:
        header_bytes = max(20, byte(data, at + 12) >> 4 << 2)
        if length < header_bytes:
            return _NOT_PLAIN
        sequence, acknowledgement = big32(data, at + 4), big32(data, at + 8)
        packet["sequence"], packet["acknowledgement"] = sequence, acknowledgement
        packet["flags"] |= TCP_SEGMENT
        digest = header_digest(_TCP, byte(data, at + 13) & 0x3F) + weighted(0, sequence, acknowledgement)
        _payload(data, at + header_bytes, end, length - header_bytes, TCP_ALLOWANCE, digest, packet, state)
    else:
        return _NOT_PLAIN
    return hashed


@step
def _payload(
    data: Bytes, at: int, end: int, length: int, allowance: int, digest: int, packet: Record, state: Record
) -> None:
    """Write the payload's length, and the packet's digest, which is that of its headers so far."""
    covered, kept = min(length, state["digest_bytes"] - allowance), max(end - at, 0)
    if kept + allowance < state["payload_limit"] and kept < length:
        state["payload_limit"] = kept + allowance
    packet["payload_bytes"], digest = length, digest + weighted(length, 0, 0)
    if kept < covered:
        packet["digest"], packet["flags"] = digest, packet["flags"] | SHORT_DIGEST
    else:
        packet["digest"] = absorb(data, at, covered, digest, False)


@step
def _describe(data: Bytes, frame: Record, flow: Record) -> None:
    """Write the flow of a frame that `_decode` has taken."""
    at, layer, flow["vlan"], flow["pcp"] = _link(data, frame)
    addresses, flow["dscp"], flow["proto"] = _ipv4_flow(data, at) if layer == IPV4 else _ipv6_flow(data, at)
    flow["src_high"], flow["src_low"], flow["dst_high"], flow["dst_low"] = addresses
    at += 20 if layer == IPV4 else 40
    flow["src_port"], flow["dst_port"] = big16(data, at), big16(data, at + 2)
    flow["ethertype"], flow["local"] = layer, False


@step
def _link(data: Bytes, frame: Record) -> tuple[int, int, int, int]:
    """Return where the network header starts, its layer, and the frame's VLAN and priority."""
    at, layer = signed(frame["start"]), signed(frame["layer"])
    if layer == ETHERNET:
        if big16(data, at + 12) == VLAN:
            return at + 18, big16(data, at + 16), big16(data, at + 14) & 0xFFF, byte(data, at + 14) >> 5
        return at + 14, big16(data, at + 12), -1, -1
    if layer == ANY_IP:
        layer = IPV4 if byte(data, at) >> 4 == 4 else IPV6
    return at, layer, -1, -1


@step
def _ipv4_flow(data: Bytes, at: int) -> tuple[Addresses, int, int]:
    """Return the addresses, the DSCP and the protocol in an IPv4 header."""
    return (0, big32(data, at + 12), 0, big32(data, at + 16)), byte(data, at + 1) >> 2, byte(data, at + 9)


@step
def _ipv6_flow(data: Bytes, at: int) -> tuple[Addresses, int, int]:
    """Return the addresses, the DSCP and the protocol in an IPv6 header."""
    addresses = big64(data, at + 8), big64(data, at + 16), big64(data, at + 24), big64(data, at + 32)
    return addresses, big16(data, at) >> 6 & 63, byte(data, at + 6)
