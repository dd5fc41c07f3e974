"""The short cut for most packets: whole TCP or UDP packets, behind at most one VLAN tag.

It gives exactly what `decode` would, in less time, and leaves every other frame to it. A capture that holds
nothing else never has to compile `decode`, which is the largest kernel by far.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcapmp.capture.frames import ANY_IP, BATCH_FRAMES, ETHERNET, IPV4, IPV6, PENDING
from pcapmp.capture.layers.ethernet import VLAN
from pcapmp.capture.layers.flows import find_flows
from pcapmp.capture.layers.identity import absorb, header_digest, is_ptp_port, weighted
from pcapmp.capture.layers.ip import is_local_ipv4, is_local_ipv6
from pcapmp.capture.layers.tables import Tables
from pcapmp.capture.layers.tunnels import is_tunnel_port
from pcapmp.capture.records import FLOW, SHORT_DIGEST, TCP_ALLOWANCE, TCP_SEGMENT
from pcapmp.runtime.compiled import kernel
from pcapmp.runtime.intrinsics import signed, unsigned
from pcapmp.runtime.words import Bytes, big16, big32, big64, byte

_TCP, _UDP = 6, 17
_UNTAGGED = 0x1000  # in place of a VLAN tag: its drop-eligible bit, which is no part of a flow


class Runs(NamedTuple):
    """Working space. Packets come in runs of one flow, and each run's flow is looked up once."""

    flows: NDArray[Any]
    first_rows: NDArray[np.int64]
    numbers: NDArray[np.int64]

    @classmethod
    def empty(cls) -> "Runs":
        return cls(np.zeros(BATCH_FRAMES, FLOW), np.empty(BATCH_FRAMES + 1, np.int64), np.empty(BATCH_FRAMES, np.int64))


@kernel
def decode_plain(
    data: Bytes, frames: NDArray[Any], tables: Tables, packets: NDArray[Any], outcomes: NDArray[np.int8], runs: Runs
) -> int:
    """Writes the packets that it can, marks the other frames PENDING, and counts those."""
    state, count, may_add, taken = tables.state[0], 0, 0, 0
    digest_bytes, payload_limit = state["digest_bytes"], state["payload_limit"]
    latest_addresses, latest_rest = (0, 0, 0, 0), -1  # of the present run
    for row in range(len(frames)):
        frame = frames[row]
        outcomes[row] = PENDING
        at, end, layer, tag = signed(frame["start"]), signed(frame["end"]), signed(frame["layer"]), _UNTAGGED
        if at + 28 > end or frame["time_fault"] or digest_bytes < 0:
            continue
        if layer == ETHERNET:
            at, layer = at + 14, big16(data, at + 12)
            if layer == VLAN:
                at, layer, tag = at + 4, big16(data, at + 2), big16(data, at) & ~_UNTAGGED
        elif layer == ANY_IP:
            layer = IPV4 if byte(data, at) >> 4 == 4 else IPV6

        # Only IPv4 without options or fragmentation, and IPv6 without extension headers; then 8 bytes of transport.
        if layer == IPV4 and at + 28 <= end and byte(data, at) == 0x45 and big16(data, at + 6) & 0x3FFF == 0:
            size, ip_id, dscp = big16(data, at + 2), big16(data, at + 4), byte(data, at + 1) >> 2
            ttl, proto, ecn = byte(data, at + 8), byte(data, at + 9), byte(data, at + 1) & 3
            addresses = 0, big32(data, at + 12), 0, big32(data, at + 16)
            at, length = at + 20, size - 20
        elif layer == IPV6 and at + 48 <= end and byte(data, at) >> 4 == 6:
            size, ip_id, dscp = 40 + big16(data, at + 4), 0, big16(data, at) >> 6 & 63
            ttl, proto, ecn = byte(data, at + 7), byte(data, at + 6), byte(data, at + 1) >> 4 & 3
            addresses = big64(data, at + 8), big64(data, at + 16), big64(data, at + 24), big64(data, at + 32)
            at, length = at + 40, size - 40
        else:
            continue

        if proto == _UDP:
            header_bytes, allowance, sequence, acknowledgement, fields, flags = 8, 0, 0, 0, 0, 0
        elif proto == _TCP and at + 14 <= end:
            header_bytes, allowance, flags = max(20, byte(data, at + 12) >> 4 << 2), TCP_ALLOWANCE, TCP_SEGMENT
            sequence, acknowledgement, fields = big32(data, at + 4), big32(data, at + 8), byte(data, at + 13) & 0x3F
        else:
            continue
        if length < header_bytes:
            continue

        # All that makes a flow besides its addresses, in one word that is quick to compare
        rest = big32(data, at) << 30 | tag << 14 | proto << 8 | dscp << 1 | (layer == IPV6)
        if rest != latest_rest or addresses != latest_addresses:
            src_port, dst_port = big16(data, at), big16(data, at + 2)
            if is_local_ipv4(addresses[3]) if layer == IPV4 else is_local_ipv6(addresses[2] >> 48 & 0xFFFF):
                continue
            if proto == _UDP and (is_tunnel_port(src_port, dst_port) or is_ptp_port(dst_port)):
                continue
            flow, runs.first_rows[count] = runs.flows[count], row
            flow["src_high"], flow["src_low"], flow["dst_high"], flow["dst_low"] = addresses
            flow["src_port"], flow["dst_port"], flow["proto"], flow["ethertype"] = src_port, dst_port, proto, layer
            flow["vlan"], flow["pcp"] = (-1, -1) if tag == _UNTAGGED else (tag & 0xFFF, tag >> 13)
            flow["dscp"], latest_addresses, latest_rest, count = dscp, addresses, rest, count + 1
            # Flows are numbered in the order in which the file first shows them. A frame that was left to `decode` may
            # start a new flow, so after such a frame this loop may add no more flows.
            may_add += taken == row

        payload_bytes, kept = length - header_bytes, max(end - at - header_bytes, 0)
        covered = min(payload_bytes, digest_bytes - allowance)
        if kept + allowance < payload_limit and kept < payload_bytes:
            payload_limit = kept + allowance
        if kept < covered:
            covered, flags = 0, flags | SHORT_DIGEST
        packet, digest = packets[row], absorb(data, at + header_bytes, covered, header_digest(proto, fields), False)
        packet["digest"] = digest + weighted(payload_bytes, sequence, acknowledgement)
        packet["time_ns"], packet["size"], packet["acknowledgement"] = frame["time_ns"], size, acknowledgement
        packet["sequence"], packet["payload_bytes"], packet["ip_id"] = sequence, payload_bytes, ip_id
        packet["ttl"], packet["flags"] = ttl, flags | frame["flags"]
        packet["ip_id_high"], packet["ecn"] = 0, ecn
        outcomes[row] = 0
        taken += 1

    runs.first_rows[count] = len(frames)
    state["flows"] = find_flows(tables.flows, state["flows"], tables.slots, runs.flows[:count], may_add, runs.numbers)
    for run in range(count):
        number = runs.numbers[run]
        for row in range(unsigned(runs.first_rows[run]), unsigned(runs.first_rows[run + 1])):
            if number >= 0:
                packets[row]["flow"] = number
            elif outcomes[row] == 0:
                outcomes[row] = PENDING
                taken -= 1
    state["payload_limit"] = payload_limit
    state["ip_packets"] += taken
    return len(frames) - taken
