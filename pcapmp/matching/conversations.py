"""Conversations, and what the path rewrites in each.

A *conversation* is the packets of one direction between two addresses and ports, at both points of measurement. It may
be several flows: VLAN tags and DSCP part flows but not conversations, and NAT gives the same traffic other addresses.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcapmp.capture.frames import IPV4, IPV6
from pcapmp.capture.records import ACKNOWLEDGEMENT_WEIGHT, SEQUENCE_WEIGHT, TCP_SEGMENT
from pcapmp.matching.identity import (
    INGRESS,
    OTHER_ODD,
    Indices,
    Keys,
    Mask,
    Records,
    concatenate,
    is_tcp,
    opaque,
    sides,
    take,
)
from pcapmp.matching.kinds import Kinds, number_kinds
from pcapmp.matching.marks import numbers_term
from pcapmp.runtime.compiled import kernel, step
from pcapmp.runtime.intrinsics import AHEAD, prefetch, signed, unsigned
from pcapmp.runtime.lookup import GROWTH, lookup_table
from pcapmp.runtime.words import Record, mix

NEVER = 1 << 62  # later than any timestamp, with room to add a delay

CONVERSATION = np.dtype(
    [
        # Updated for each packet that is matched; `pairs` counts those packets. A gap is such a packet's egress
        # timestamp less its ingress timestamp.
        ("pairs", np.int64),
        ("ttl_votes", np.int64),  # matched packets whose TTL fell towards the egress, less those whose TTL rose
        ("gap_min_ns", np.int64),
        ("gap_max_ns", np.int64),
        ("gap_sum_ns", np.float64),
        ("first_ns", np.int64),  # the time of its first matched packet, on the ingress clock
        ("last_ns", np.int64),
        ("headers", np.int64),  # of its latest pair, as `pairing.headers` packs them
        ("pairs_before", np.int64),  # its pairs before it got those headers
        ("range_start", np.int64),  # of TCP: the bytes of its latest pairs, as in `pairing.sequences`; else 0
        ("range_stop", np.int64),
        ("acknowledgement", np.uint32),  # of TCP: the highest among its pairs
        ("flow", np.int32),  # one of its flows in the ingress capture, or -1
        # Hashes of its addresses and ports, and of those of its replies
        ("name", np.uint64),
        ("reply", np.uint64),
        ("src", np.uint64),
        ("dst", np.uint64),
        ("src_port", np.int32),
        ("dst_port", np.int32),
        ("proto", np.int32),
        ("sides", np.uint8),  # bit 0: seen in the ingress capture; bit 1: in the egress capture
        ("ipv6", np.bool_),
        ("routable", np.bool_),  # IP, and not bound to its link
        ("translated", np.bool_),  # it has absorbed another, which is the same traffic under other addresses or ports
        ("renumbered", np.bool_),  # the path changes its IP identifications
        ("resegmented", np.bool_),  # offload cuts its data into other packets at one point than at the other
        # Guessed from timing, where all its packets are identical
        ("guessed_sign", np.int8),  # 1 forward, -1 reverse, 0 without a guess
        ("guessed_lowest_ns", np.int64),
        ("guessed_highest_ns", np.int64),
    ],
    align=True,
)
BOTH_SIDES = 3

# How a conversation's packets get their keys. It is read for every packet, so it is small and apart from the rest.
_RULE = np.dtype(
    [
        ("root", np.int32),  # the conversation itself, or the one that absorbed it
        ("ip_id_mask", np.uint32),  # of a root: the bits of the identification that count, which are all or none
        ("sequence_shift", np.uint32),  # what the path adds to the numbers that the ingress capture shows
        ("acknowledgement_shift", np.uint32),
    ]
)


class Identities(NamedTuple):
    """What a round reads of every packet. These columns are several times quicker to go through than the records."""

    conversation: NDArray[np.int32]
    keys: Keys
    side: NDArray[np.uint8]
    time_ns: NDArray[np.int64]


def names(flows: Records) -> Keys:
    """Return a hash of each flow's addresses, ports and protocol."""
    found = np.empty(len(flows), np.uint64)
    _fill_names(flows, found)
    return found


class Conversations:
    """The table of conversations, which grows as the readers find flows, and the way from a flow to its row."""

    def __init__(self) -> None:
        self.table = np.zeros(0, CONVERSATION)
        self.twin_of_flow = np.zeros(0, np.int32)  # for an egress flow, the ingress flow that it last matched
        self.any_shifted = False  # whether the path changes any conversation's TCP numbers
        self._any_rule = False  # whether the path changes anything that is part of a key
        self._storage = self.table
        self._own_of_flow = np.zeros(0, np.int32)
        self._rules = np.zeros(0, _RULE)
        self._numbers = Kinds()  # the row in `table` for each name
        self._flow_counts = [0, 0]

    def add(self, side: int, flows: Records) -> None:
        """Take note of the new rows in one capture's flow table."""
        known, count = self._flow_counts[side], len(self.table)
        if len(flows) <= known:
            return
        self._flow_counts[side] = len(flows)
        own, total = self._numbers.number(names(flows[known:])), self._numbers.count
        if total > len(self._storage):
            rules = self._rules
            self._storage, self._rules = (lookup_table(GROWTH * total, each) for each in (CONVERSATION, _RULE))
            opaque(self._storage)[:count], opaque(self._rules)[:count] = opaque(self.table), opaque(rules)[:count]
        self.table = self._storage[:total]
        _enter(flows[known:], own, 2 * known + side, self.table, self._rules)

        if 2 * len(flows) > len(self._own_of_flow):
            self._own_of_flow = np.concatenate([self._own_of_flow, np.zeros(2 * len(flows), np.int32)])
            self.twin_of_flow = np.concatenate([self.twin_of_flow, np.full(2 * len(flows), -1, np.int32)])
        self._own_of_flow[2 * known + side : 2 * len(flows) : 2] = own

    def identify(self, packets: Records) -> Identities:
        """Return each packet's conversation, and the key under which it is looked for in the other capture."""
        count = len(packets)
        found = Identities(
            np.empty(count, np.int32), np.empty(count, np.uint64), np.empty(count, np.uint8), np.empty(count, np.int64)
        )
        _identify(packets, self._own_of_flow, self._rules, self._any_rule, found)
        return found

    def as_at_egress(self, packets: Records) -> Records:
        """Return the packets with the TCP numbers that the egress capture shows, as far as the shifts are known."""
        rows = np.flatnonzero(self.is_shifted(packets["flow"]) & is_tcp(packets) & (sides(packets) == INGRESS))
        if not len(rows):
            return packets
        moved, packets = take(packets, rows), concatenate([packets])
        rules = take(self._rules, self.own(moved["flow"]))
        moved["digest"] -= numbers_term(moved)
        moved["sequence"] += rules["sequence_shift"]
        moved["acknowledgement"] += rules["acknowledgement_shift"] * (moved["acknowledgement"] != 0)
        moved["digest"] += numbers_term(moved)
        opaque(packets)[rows] = opaque(moved)
        return packets

    def own(self, flows: NDArray[np.integer]) -> NDArray[np.int32]:
        """Return each flow's conversation as its own capture shows it, even if another has absorbed that one."""
        return self._own_of_flow.take(flows)

    def of_flows(self, flows: NDArray[np.integer]) -> NDArray[np.int32]:
        return self.root(self.own(flows))

    def root(self, conversations: NDArray[np.int32]) -> NDArray[np.int32]:
        """Return each conversation itself, or the one that has absorbed it."""
        return self._rules["root"][conversations]

    def is_shifted(self, flows: NDArray[np.integer]) -> Mask:
        own = self.own(flows)
        return np.asarray((self._rules["sequence_shift"][own] | self._rules["acknowledgement_shift"][own]) != 0)

    def merge(self, absorbed: NDArray[np.int32], kept: NDArray[np.int32]) -> None:
        """Make each of `absorbed`, which have no pairs yet, part of another conversation."""
        self._any_rule |= len(absorbed) > 0
        self._rules["root"][absorbed] = kept
        self.table["translated"][kept] = True
        self.table["sides"][kept] = BOTH_SIDES

    def ignore_ip_id(self, conversations: NDArray[np.int32]) -> None:
        self._any_rule |= len(conversations) > 0
        self._rules["ip_id_mask"][conversations] = 0
        self.table["renumbered"][conversations] = True

    def shift(
        self, flows: NDArray[np.integer], sequence: NDArray[np.uint32], acknowledgement: NDArray[np.uint32]
    ) -> None:
        """Add to the shifts of these flows of the ingress capture."""
        self.any_shifted |= len(flows) > 0
        self._any_rule |= self.any_shifted
        self._rules["sequence_shift"][self.own(flows)] += sequence
        self._rules["acknowledgement_shift"][self.own(flows)] += acknowledgement


def replies(table: Records) -> Indices:
    """Return the row of the conversation that answers each one, or -1."""
    # No two rows have one name, so the kind of each name is its row.
    found = number_kinds(np.concatenate([table["name"], table["reply"]]))[len(table) :]
    return np.where((found < len(table)) & (found != np.arange(len(table))), found, -1)


@step
def _hosts(flow: Record) -> tuple[int, int]:
    """Return a hash of the flow's source address, and one of its destination address."""
    kind = mix(0, flow["ethertype"])
    return (
        mix(mix(kind, signed(flow["src_high"])), signed(flow["src_low"])),
        mix(mix(kind, signed(flow["dst_high"])), signed(flow["dst_low"])),
    )


@step
def _name(src: int, dst: int, src_port: int, dst_port: int, proto: int) -> int:
    return mix(mix(mix(mix(mix(0, src), dst), src_port), dst_port), proto)


@kernel
def _fill_names(flows: Records, found: Keys) -> None:
    for row in range(len(flows)):
        flow = flows[row]
        src, dst = _hosts(flow)
        found[row] = _name(src, dst, flow["src_port"], flow["dst_port"], flow["proto"])


@kernel
def _enter(flows: Records, own: Indices, first: int, table: Records, rules: Records) -> None:
    """Note each flow in the row of its `own` conversation, and fill that row if it is new.

    The flows' numbers are `first`, `first` + 2 and so on. With a million flows, NumPy takes twice as long for this.
    """
    side = first & 1
    for each in range(len(flows)):
        prefetch(table, own[min(each + AHEAD, len(own) - 1)])
        flow, row = flows[each], table[own[each]]
        if not row["sides"]:
            (src, dst), src_port, dst_port, proto = _hosts(flow), flow["src_port"], flow["dst_port"], flow["proto"]
            row["name"] = _name(src, dst, src_port, dst_port, proto)
            row["reply"] = _name(dst, src, dst_port, src_port, proto)
            row["src"], row["dst"], row["src_port"], row["dst_port"], row["proto"] = src, dst, src_port, dst_port, proto
            row["ipv6"], row["flow"] = flow["ethertype"] == IPV6, -1
            row["routable"] = (row["ipv6"] or flow["ethertype"] == IPV4) and not flow["local"]
            row["gap_min_ns"] = row["first_ns"] = NEVER
            row["gap_max_ns"] = row["last_ns"] = -NEVER
            rules[own[each]]["root"], rules[own[each]]["ip_id_mask"] = own[each], 0xFFFFFFFF
        row["sides"] |= 1 << side
        if side == INGRESS:
            row["flow"] = first + 2 * each


@kernel
def _identify(
    packets: Records, own_of_flow: NDArray[np.int32], rules: Records, any_rule: bool, found: Identities
) -> None:
    conversation, keys, side, time_ns = found
    for row in range(len(packets)):
        packet = packets[row]
        root, digest, ip_id = own_of_flow[packet["flow"]], packet["digest"], np.uint64(packet["ip_id"])
        side[row], time_ns[row] = packet["flow"] & 1, packet["time_ns"]
        if any_rule:  # most paths have none, and reading the rules doubles the time
            rule = rules[unsigned(root)]
            shifted = rule["sequence_shift"] | rule["acknowledgement_shift"]
            if shifted and packet["flags"] & TCP_SEGMENT and packet["flow"] & 1 == INGRESS:
                # The digest that `as_at_egress` gives. The numbers wrap at 32 bits, and a SYN acknowledges nothing.
                old = np.uint64(packet["sequence"])
                digest += (np.uint64(np.uint32(old + rule["sequence_shift"])) - old) * np.uint64(SEQUENCE_WEIGHT)
                old = np.uint64(packet["acknowledgement"])
                new = np.uint64(np.uint32(old + rule["acknowledgement_shift"])) if old else old
                digest += (new - old) * np.uint64(ACKNOWLEDGEMENT_WEIGHT)
            root = rule["root"]
            ip_id &= rules[unsigned(root)]["ip_id_mask"]
        conversation[row], keys[row] = root, digest + (np.uint64(root) << np.uint64(32) | ip_id) * OTHER_ODD
