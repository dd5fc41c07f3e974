"""From frames to packet records: the walk from a frame's first header to its innermost packet."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcapmp.capture.frames import (
    CUT,
    ETHERNET,
    ETHERNET_LINK,
    EXTENSION,
    IPV4,
    IPV6,
    OPAQUE,
    PENDING,
    TOO_DEEP,
    TRANSPORT,
    TUNNEL_FRAGMENT,
)
from pcapmp.capture.layers.carriers import carrier, is_carrier
from pcapmp.capture.layers.ethernet import ethernet, tag
from pcapmp.capture.layers.flows import DATAGRAMS, find_flow
from pcapmp.capture.layers.identity import identify_ip, identify_other
from pcapmp.capture.layers.ip import extension, ipv4, ipv6
from pcapmp.capture.layers.tables import Tables
from pcapmp.capture.layers.tunnels import CLOSED, may_be_tunnel, restore_tag, tunnel
from pcapmp.capture.records import HEADERS_CUT, TUNNELLED
from pcapmp.runtime.compiled import kernel, step
from pcapmp.runtime.words import Bytes, Record

MOST_HEADERS = 64  # real packets have a dozen at most; the limit ends the walk through a damaged one
# The fragments of a datagram travel together. After this long, its identification may belong to another datagram.
_FRAGMENT_LIFE_NS = 2_000_000_000
_ORPHAN = -100  # a later fragment whose first has not been seen
_NEEDS_NOTES = -101  # a tunnel or a carrier, which only the full decoder opens


@kernel
def decode(
    data: Bytes,
    frames: NDArray[Any],
    tables: Tables,
    packets: NDArray[Any],
    outcomes: NDArray[np.int8],
    notes: NDArray[Any] | None,
) -> bool:
    """Writes the packet of each PENDING frame, or else the reason in `outcomes`. Says whether it got through them all.

    numba compiles this twice. Without `notes`, it leaves out the code for tunnels and carriers, which most captures
    never need. That decoder stops at the first such frame, and a call with `notes` goes on from there.
    """
    state, cursor = tables.state[0], tables.cursor[0]
    flows, slots, datagrams = tables.flows, tables.slots, tables.datagrams
    for last_try in range(2):  # a fragment may come before its first, so orphans get a second try after the others
        for row in range(len(frames)):
            if outcomes[row] != (_ORPHAN if last_try else PENDING):
                continue
            frame, packet, flow = frames[row], packets[row], flows[state["flows"]]
            most_tunnels, cursor["saw_ip"] = state["most_tunnels"], 0
            while True:
                outcome = _walk(data, frame, cursor, flow, packet, most_tunnels, notes, row)
                if outcome == _NEEDS_NOTES:
                    return False
                if outcome >= 0 or outcome == TOO_DEEP or cursor["depth"] == 0:
                    break
                # The packet inside a tunnel cannot be read, or the header only looked like a tunnel's. Walk the frame
                # again and stop one tunnel earlier, so that the outer packet is used.
                most_tunnels = cursor["depth"] - 1
                state["cut_tunnels"] += outcome == CUT and frame["end"] < frame["wire_end"]
            if not last_try:
                state["ip_packets"] += cursor["saw_ip"]
            if frame["time_fault"]:
                outcome = frame["time_fault"]
            elif outcome == TRANSPORT:
                identify_ip(data, cursor, flow, packet, state["digest_bytes"])
            elif outcome == OPAQUE:
                identify_other(data, cursor, flow, packet, state["digest_bytes"])
            if outcome >= 0 and (cursor["fragment"] or cursor["outer_datagram"]):
                outcome = _join_fragment(datagrams, cursor, flow, frame["time_ns"])
                if outcome == _ORPHAN and last_try:
                    outcome = 0
            outcomes[row] = min(outcome, 0)
            if outcome >= 0:
                number = find_flow(flows, state["flows"], slots)
                # A new flow gets the next free number. `state["flows"] += number == state["flows"]` would be shorter,
                # but the next packet would then have to wait for this lookup's result. With an `if`, the processor
                # predicts the branch and carries on.
                if number == state["flows"]:
                    state["flows"] += 1
                packet["time_ns"], packet["flow"] = frame["time_ns"], number
                packet["flags"] |= frame["flags"] | (TUNNELLED if cursor["depth"] else 0)
                if not flow["local"]:
                    if cursor["kept"] == HEADERS_CUT:
                        state["cut_headers"] += 1
                    elif cursor["kept"] < state["payload_limit"]:
                        state["payload_limit"] = cursor["kept"]
    return True


@step
def _walk(
    data: Bytes,
    frame: Record,
    cursor: Record,
    flow: Record,
    packet: Record,
    most_tunnels: int,
    notes: NDArray[Any] | None,
    row: int,
) -> int:
    """Follows the frame's headers. Gives TRANSPORT, OPAQUE, or the reason why it cannot go on."""
    cursor["at"], cursor["end"], cursor["wire_end"] = frame["start"], frame["end"], frame["wire_end"]
    cursor["depth"], cursor["fragment"], cursor["outer_datagram"], cursor["mirrored_tag"] = 0, 0, 0, 0
    if frame["link_type"] != ETHERNET_LINK:
        flow["src_high"], flow["src_low"], flow["dst_high"], flow["dst_low"] = 0, frame["src_mac"], 0, frame["dst_mac"]
        flow["vlan"], flow["pcp"] = -1, -1
    layer: int = frame["layer"]
    for _ in range(MOST_HEADERS):
        if layer == ETHERNET:
            layer = ethernet(data, cursor, flow)
            if notes is not None and cursor["mirrored_tag"]:
                restore_tag(cursor, flow, layer)
        if layer == IPV4:
            layer = ipv4(data, cursor, flow, packet)
        elif layer == IPV6:
            layer = ipv6(data, cursor, flow, packet)
        if layer == TRANSPORT:
            if cursor["depth"] >= most_tunnels or cursor["offset"] or not may_be_tunnel(data, cursor, flow["proto"]):
                return TRANSPORT
            if notes is None:
                return _NEEDS_NOTES
            layer = tunnel(data, cursor, flow, notes[row])
            if layer == CLOSED:
                return TRANSPORT
            if cursor["fragment"]:
                cursor["outer_datagram"], cursor["fragment"] = cursor["datagram"], 0
            cursor["depth"] += 1
            flow["src_high"], flow["src_low"], flow["dst_high"], flow["dst_low"] = 0, 0, 0, 0
        elif layer == EXTENSION:
            layer = extension(data, cursor, flow, packet)
        elif layer < 0 or layer == OPAQUE:
            return layer
        elif is_carrier(layer):
            if notes is None:
                return _NEEDS_NOTES
            layer = carrier(data, cursor, flow, notes[row], layer)
        elif layer != ETHERNET:
            layer = tag(data, cursor, flow, layer)
    return TOO_DEEP


@step
def _join_fragment(datagrams: NDArray[Any], cursor: Record, flow: Record, time_ns: int) -> int:
    """Remembers a first fragment's ports, or gives them to a later one."""
    if cursor["outer_datagram"]:
        entry = datagrams[cursor["outer_datagram"] & DATAGRAMS - 1]
        entry["datagram"], entry["time_ns"], entry["tunnel"] = cursor["outer_datagram"], time_ns, True
    if not cursor["fragment"]:
        return 0
    entry = datagrams[cursor["datagram"] & DATAGRAMS - 1]
    if cursor["offset"] == 0:
        entry["datagram"], entry["time_ns"], entry["tunnel"] = cursor["datagram"], time_ns, False
        entry["src_port"], entry["dst_port"], entry["proto"] = flow["src_port"], flow["dst_port"], flow["proto"]
    elif entry["datagram"] != cursor["datagram"] or abs(time_ns - entry["time_ns"]) > _FRAGMENT_LIFE_NS:
        return _ORPHAN
    elif entry["tunnel"]:
        return TUNNEL_FRAGMENT  # the first fragment stood for the whole inner packet
    else:
        flow["src_port"], flow["dst_port"], flow["proto"] = entry["src_port"], entry["dst_port"], entry["proto"]
    return 0
