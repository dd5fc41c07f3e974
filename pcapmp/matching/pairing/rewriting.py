"""Learns what the path rewrites in each conversation: addresses and ports, TCP's numbers, the IP identification.

Packets are only ever paired within a conversation and by their whole identity. Those that find no partner come here,
and vote. Two packets, one from each capture, that have the same mark (see `marks`) are one vote for a *proposal*: that
their conversations are one, and differ as these two packets do. A proposal with enough evidence is entered in
`Conversations`, and from then on its packets pair as quickly as any others.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcapmp.matching.conversations import NEVER, Conversations, replies
from pcapmp.matching.directions import LONGEST_BASE_DELAY_NS
from pcapmp.matching.identity import (
    ALONE,
    EGRESS,
    INGRESS,
    Indices,
    Keys,
    Mask,
    Records,
    is_segment,
    is_tcp,
    join,
    mix,
    sides,
    starts,
    take,
)
from pcapmp.matching.kinds import gather, number_kinds
from pcapmp.matching.marks import ID_ALONE, MARKS, PAYLOAD_AND_ID, Mark, payload_digests
from pcapmp.matching.pairing.block import Block, Context

# What NAT may keep of a conversation's ends. Clients that send the same bytes are told apart by what it keeps, so the
# choices that keep most are tried first.
_ENDS = ("src", "dst", "src_port", "dst_port")
_KEPT = (
    _ENDS,
    ("dst", "dst_port", "src_port"),
    ("src", "src_port", "dst_port"),
    ("dst", "dst_port"),
    ("src", "src_port"),
    (),
)
# One or two different packets may agree by chance, such as the same query from two hosts. Three hardly do.
_ENOUGH_VOTES = 3
# A *proposal* says that a conversation at the ingress and one at the egress are the same traffic, rewritten in a
# certain way. Each of its *votes* is two packets, one from each capture, that look alike. At least this share of the
# votes must imply a delay that the path could have. If the proposal is true, a vote implies an impossible delay only
# where it took a retransmission for the original packet, which is rare.
_PLAUSIBLE_SHARE = 0.75
# A true proposal gets a vote from most packets of its conversation. Only this share of the packets must vote for it, so
# that it is still accepted if three packets in four are lost or late.
_EXPLAINED_SHARE = 0.25
_JITTER_NS = 1_000_000  # software timestamps can be this late, and so make a delay seem lower than any before
_UNKNOWN_DELAY_NS = 60_000_000_000  # before the first pair, allow any delay for which a packet would still be waiting


class _Votes(NamedTuple):
    ingress: Indices  # rows of the block
    egress: Indices
    unique: Mask  # no other packet had the mark, so these two are not just the first of many that look alike

    def take(self, which: Mask) -> "_Votes":
        return _Votes(self.ingress[which], self.egress[which], self.unique[which])


def worth_a_vote(block: Block, rows: Indices, news: Mask, table: Records) -> Indices:
    """Return the unpaired `rows` that could show a rewriting. Usually there are none, and voting costs nothing.

    `news` marks the packets that have only now become overdue, or are about to be given up. Without one of those, the
    vote would end as it did in the round before.
    """
    rows = rows.compress(table["routable"][block.conversation[rows]])
    side = block.packets["flow"][rows] & 1
    if side.all() or not side.any():
        return rows[:0]
    unpaired = table["pairs"][block.conversation[rows]] == 0
    if (unpaired & news[rows]).any():
        return rows
    # A conversation that has pairs may still change, as when a new TCP connection takes the ports of an old one.
    stopped = _outside_the_pairs(block.take(rows), table) & ~table["resegmented"][block.conversation[rows]]
    on_both_sides = all((stopped & block.settled[rows] & (side == each)).any() for each in (INGRESS, EGRESS))
    return rows.compress(stopped) if on_both_sides and (stopped & news[rows]).any() else rows[:0]


def learn(block: Block, conversations: Conversations, context: Context) -> bool:
    """Enter the rewritings that these unpaired packets show, and return whether there were any."""
    packets, table = conversations.as_at_egress(block.packets), conversations.table
    block = Block(packets, block.conversation, block.settled, block.due)
    own = conversations.own(packets["flow"])
    free, learnt = np.ones(len(packets), np.bool_), False
    for mark in MARKS:
        marks, usable = mark.keys(packets), np.flatnonzero(free & mark.applies(packets))
        usable = usable[join(take(packets, usable), marks[usable]) != ALONE]
        expected = None
        for kept in _KEPT:
            if not len(rows := usable[free[usable]]):
                break
            votes = _votes(block, rows, mix(marks[rows], *(table[end][own[rows]] for end in kept)))
            # A packet whose likely partner is too recent to judge must not go on to find another by a looser mark.
            settled = block.settled[votes.ingress] & block.settled[votes.egress]
            free[votes.ingress[~settled]] = free[votes.egress[~settled]] = False
            if not settled.any():
                continue
            expected = _expected_votes(block, marks, context) if expected is None else expected
            election = _Election(block, votes.take(settled), conversations, context)
            if len(changed := election.enter(election.winners(mark, kept, expected))):
                free &= ~np.isin(block.conversation, changed)
                learnt = True
    return learnt


def _outside_the_pairs(block: Block, table: Records) -> Mask:
    """Return whether each packet came before the first pair of its conversation or after the last, or there is none."""
    totals, time_ns, side = take(table, block.conversation), block.packets["time_ns"], sides(block.packets)
    before = time_ns - side * totals["gap_max_ns"] < totals["first_ns"]
    after = time_ns - side * totals["gap_min_ns"] > totals["last_ns"]
    return np.asarray(before | after | (totals["pairs"] == 0))


def _firsts(block: Block, keys: Keys) -> tuple[Indices, Indices]:
    """Return the first row of each key in each conversation and capture, and how many rows have it there."""
    kind = number_kinds(keys + mix(2 * block.conversation + sides(block.packets)))
    return np.flatnonzero(starts(np.maximum.accumulate(kind))), np.bincount(kind)


def _votes(block: Block, rows: Indices, keys: Keys) -> _Votes:
    """Pair those of `rows` that have the same key. A conversation votes only once with each key."""
    shared = join(take(block.packets, rows), keys) != ALONE
    rows, keys = rows[shared], keys[shared]
    first, repeats = _firsts(block.take(rows), keys)
    rows = rows[first]
    lane = 2 * number_kinds(keys[first]) + (block.packets["flow"][rows] & 1)
    order = gather(lane, block.packets["time_ns"][rows])
    rows, lane, repeats, counts = rows[order], lane[order], repeats[order], np.bincount(lane, minlength=2 * len(rows))
    # Where several conversations send the same bytes, they are taken in turn, unless one of the packets is missing.
    even = counts[lane] == counts[lane ^ 1]
    ingress, egress = even & (lane & 1 == INGRESS), even & (lane & 1 == EGRESS)
    return _Votes(rows[ingress], rows[egress], (repeats * counts[lane])[ingress] * repeats[egress] == 1)


def _expected_votes(block: Block, marks: Keys, context: Context) -> NDArray[np.int64]:
    """Return, for each conversation and side, how many different packets the other capture should have seen."""
    rows, _ = _firsts(block, marks)
    side = sides(block.packets)[rows]
    other_ns = block.packets["time_ns"][rows] + np.where(side, -context.offset_ns, context.offset_ns)
    watched = (other_ns >= context.first_ns[1 - side]) & (other_ns <= context.last_ns[1 - side]) & block.settled[rows]
    lanes = (2 * block.conversation[rows] + side)[watched]
    return np.bincount(lanes, minlength=2 * block.conversation.max() + 2).reshape(-1, 2)


class _Election:
    """The proposals that some votes make. Each array has one entry for each proposal."""

    def __init__(self, block: Block, votes: _Votes, conversations: Conversations, context: Context) -> None:
        table = conversations.table
        one, other = block.conversation[votes.ingress], block.conversation[votes.egress]
        before, after = take(block.packets, votes.ingress), take(block.packets, votes.egress)
        tcp = is_tcp(before) & is_tcp(after)
        sequence_shift = (after["sequence"] - before["sequence"]) * tcp
        acknowledgement_shift = (after["acknowledgement"] - before["acknowledgement"]) * tcp
        # The pieces of an offloaded TCP frame have identifications of their own, which says nothing of the path.
        same_length = before["payload_bytes"] == after["payload_bytes"]
        new_id = (before["ip_id"] != after["ip_id"]) & (~tcp | same_length)
        new_id &= ~(table["renumbered"][one] | table["renumbered"][other])
        self._clocks_agree = abs(context.offset_ns) < LONGEST_BASE_DELAY_NS

        # A vote that is not `unique` pairs the first of many look-alikes in each capture. It shows that two
        # conversations are one, but not which packet became which, so it cannot prove a shift of TCP's numbers. It may
        # show that the IP identification is rewritten, if neither conversation has pairs and the clocks agree. The
        # look-alikes are then paired by their times.
        unpaired = (table["pairs"][one] == 0) & (table["pairs"][other] == 0)
        shifted = (sequence_shift != 0) | (acknowledgement_shift != 0)
        valid = votes.unique | ~(shifted | new_id) | (~shifted & unpaired & self._clocks_agree)
        # Where sequence numbers are shifted by little, different segments have the same number at the two points. So
        # two TCP packets of equal length may vote only if their payloads agree too.
        valid &= ~(tcp & same_length) | (payload_digests(before) == payload_digests(after))
        # A packet without a partner that lies between its conversation's first and last pair was lost, or missed by a
        # capture. So a vote within one conversation counts only outside that span.
        valid &= (one != other) | _outside_the_pairs(block.take(votes.ingress), table)
        valid &= (one == other) | ~(_is_known(table, one) & _is_known(table, other))
        # An echo has the payload of its request, but is not that request under other addresses.
        echo = (table["src"][one] == table["dst"][other]) & (table["dst"][one] == table["src"][other])
        valid &= ~echo | (table["src"][one] == table["dst"][one])

        proposals = mix(conversations.own(before["flow"]), other, sequence_shift, acknowledgement_shift)
        _, first, proposal = np.unique(proposals[valid], return_index=True, return_inverse=True)
        first = np.flatnonzero(valid)[first]
        self._cast = np.bincount(proposal, minlength=len(first))
        self._votes = np.bincount(proposal[_plausible(before, after, context)[valid]], minlength=len(first))
        self._new_id = 2 * np.bincount(proposal[new_id[valid]], minlength=len(first)) > self._cast
        self._one, self._other, self._shifted = one[first], other[first], shifted[first]
        self._shifts = sequence_shift[first], acknowledgement_shift[first]
        self._before, self._after = take(before, first), take(after, first)  # the first vote stands for the others
        self._conversations = conversations

    def winners(self, mark: Mark, kept: tuple[str, ...], expected: NDArray[np.int64]) -> Indices:
        """Return the proposals that change something, have enough evidence, and have no better rival."""
        table, one, other, votes = self._conversations.table, self._one, self._other, self._votes
        good = (one != other) | self._shifted | self._new_id
        good &= (votes >= _ENOUGH_VOTES) | self._convincing_alone(keeps_an_end=bool(kept))
        good &= votes >= _PLAUSIBLE_SHARE * self._cast

        # The votes must explain a share of the unpaired packets, usually of whichever conversation has fewer. But a
        # `native` conversation, which already matches unchanged, has so few that explaining them proves little. Then
        # the share is taken of the other conversation's packets. This does not apply under offload, where only each
        # frame's first piece can vote.
        sent, seen = expected[one, INGRESS], expected[other, EGRESS]
        native = [_is_native(table, each) & ~table["resegmented"][each] for each in (one, other)]
        good &= votes >= _EXPLAINED_SHARE * np.select(native, [seen, sent], np.minimum(sent, seen))

        if mark in (PAYLOAD_AND_ID, ID_ALONE):
            # Without payload, any two bulk transfers whose identifications overlap fit each other at some shift. So
            # these marks may shift one conversation onto another only if an end is kept and the clocks agree.
            good &= ~self._shifted | (one == other) | (bool(kept) and self._clocks_agree)
        rows = np.flatnonzero(good)
        return rows[_unrivalled(one[rows], other[rows], votes[rows], table)]

    def enter(self, winners: Indices) -> Indices:
        """Tell `Conversations` of these proposals, and return the conversations that they concern."""
        conversations, one, other = self._conversations, self._one[winners], self._other[winners]
        table, new_id = conversations.table, self._new_id[winners]
        flow, sequence, acknowledgement = self._before["flow"][winners], *(each[winners] for each in self._shifts)
        _enter(conversations, one, other, new_id)
        conversations.shift(flow, sequence, acknowledgement)
        concerned = np.concatenate([one, other])
        if not self._shifted[winners].any():
            return concerned.astype(np.intp)

        # In the opposite direction of a connection, the sequence shift and the acknowledgement shift change places.
        # Enter them for that direction too: its packets may be bare ACKs that all look alike, and so could never show a
        # shift by themselves.
        reply = replies(table).astype(np.int32)
        one, other = reply[conversations.own(flow)], reply[conversations.own(self._after["flow"][winners])]
        rows = np.flatnonzero(self._shifted[winners] & (one >= 0) & (other >= 0) & (table["flow"][one] >= 0))
        for each in (one, other):
            rows = rows[~_is_known(table, conversations.root(each[rows])) & ~np.isin(each[rows], concerned)]
        rows = rows[~conversations.is_shifted(table["flow"][one[rows]])]
        rows = rows[_unrivalled(one[rows], other[rows], np.ones(len(rows), np.int64), table)]
        _enter(conversations, one[rows], other[rows], new_id[rows])
        conversations.shift(table["flow"][one[rows]], acknowledgement[rows], sequence[rows])
        return np.concatenate([concerned, one[rows], other[rows]]).astype(np.intp)

    def _convincing_alone(self, keeps_an_end: bool) -> Mask:
        """Return whether one or two votes will do. Many conversations have no more packets than that."""
        table, one, other = self._conversations.table, self._one, self._other
        before, after = self._before, self._after
        same_id = (before["ip_id"] == after["ip_id"]) & (before["ip_id"] != 0)
        same_digest = before["digest"] == after["digest"]
        # An IP identification or a TCP sequence number hardly agrees by chance, so one vote is enough if that agrees
        # and the digest does too, or if a TCP segment keeps its sequence number.
        telling = (same_digest & (same_id | is_tcp(before))) | (is_segment(before) & (self._shifts[0] == 0))
        # Other packets may well be equal by chance. They count only if one end keeps its address and port (across
        # NAT64, only the port can stay), and only where the path is not known to do otherwise: to pass these
        # hosts' packets untranslated, or to keep every identification.
        same_port = (table["src_port"][one] == table["src_port"][other]) | (
            table["dst_port"][one] == table["dst_port"][other]
        )
        related = keeps_an_end | (same_port & (table["ipv6"][one] != table["ipv6"][other]))
        if (related & ~telling).any():
            native = _is_native(table, np.arange(len(table)))
            untranslated = mix(table["src"][native], table["dst"][native])
            expected = ~np.isin(mix(table["src"][one], table["dst"][one]), untranslated)
            if table["pairs"].any() and not table["renumbered"].any():
                expected &= ~self._new_id | (before["ip_id"] == 0) | (after["ip_id"] == 0)
            same_length = before["payload_bytes"] == after["payload_bytes"]
            telling |= related & (same_id | (same_length & (expected | (one == other))))
        # One or two votes cannot change a conversation that already has pairs, unless they complete a shift that is
        # half known: a SYN shows how the sequence numbers are shifted, but not the acknowledgement numbers.
        half_known = self._conversations.is_shifted(before["flow"]) & (self._shifts[0] == 0)
        return np.asarray(telling & ((one != other) | (table["pairs"][one] == 0) | half_known))


def _enter(conversations: Conversations, one: NDArray[np.int32], other: NDArray[np.int32], new_id: Mask) -> None:
    """Make one conversation of each two."""
    known = _is_known(conversations.table, other)
    kept, absorbed = np.where(known, other, one), np.where(known, one, other)
    conversations.merge(absorbed[one != other], kept[one != other])
    conversations.ignore_ip_id(kept[new_id])


def _is_known(table: Records, conversation: NDArray[np.integer]) -> Mask:
    """Return whether each has pairs or has absorbed another, so that it cannot itself be absorbed."""
    return np.asarray((table["pairs"][conversation] > 0) | table["translated"][conversation])


def _is_native(table: Records, conversation: NDArray[np.integer]) -> Mask:
    """Return whether each is known to cross the path with its addresses and ports unchanged."""
    return np.asarray((table["pairs"][conversation] > 0) & ~table["translated"][conversation])


def _plausible(ingress: Records, egress: Records, context: Context) -> Mask:
    """Return whether each vote implies a delay that this path could have."""
    delays = context.delays
    gap_ns = egress["time_ns"] - ingress["time_ns"]
    hops = ingress["ttl"].astype(np.int64) - egress["ttl"]
    if (delays.highest_ns == NEVER).all():
        return np.asarray(np.abs(gap_ns - context.offset_ns) < _UNKNOWN_DELAY_NS)
    plausible = np.zeros(len(gap_ns), np.bool_)
    for way, sign in enumerate((1, -1)):
        highest_ns = delays.lowest_ns[way] if delays.highest_ns[way] == NEVER else delays.highest_ns[way]
        lowest_ns = delays.possible_ns[way] - _JITTER_NS - context.drift_ns
        plausible |= (
            (sign * hops >= 0) & (sign * gap_ns >= lowest_ns) & (sign * gap_ns <= highest_ns + LONGEST_BASE_DELAY_NS)
        )
    return plausible


def _unrivalled(one: NDArray[np.int32], other: NDArray[np.int32], votes: NDArray[np.int64], table: Records) -> Mask:
    """Mark the proposals that have the most votes among those for each of their two conversations.

    A known conversation may absorb several at once: NAT gives a port that has fallen out of use to the next client.
    """
    rank = np.empty(len(votes), np.intp)
    rank[np.argsort(-votes, kind="stable")] = np.arange(len(votes))
    concerned, place = np.unique(np.concatenate([one, other]), return_inverse=True)
    best = np.full(len(concerned), len(votes))
    np.minimum.at(best, place, np.tile(rank, 2))
    wins = (best[place] == np.tile(rank, 2)) | (_is_known(table, concerned)[place] & np.tile(one != other, 2))
    return np.asarray(wins.reshape(2, -1).all(axis=0))
