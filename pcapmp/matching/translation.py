"""NAT: finds the conversations of one capture that are those of the other under other addresses or ports.

Packets are never matched across conversations. They only vote for a translation, which then holds for all.
"""

import numpy as np
from numpy.typing import NDArray

from pcapmp.matching.conversations import BOTH_SIDES, NEVER, Conversations
from pcapmp.matching.directions import LONGEST_BASE_DELAY_NS
from pcapmp.matching.identity import Indices, Keys, Mask, Records, is_fragment, is_segment, marks, mix, sides, starts
from pcapmp.matching.ledger import Block
from pcapmp.matching.lookalikes import Context

# What the translation keeps. The more that is, the better it tells look-alike clients apart, so those come first.
_KEPT = (
    ("dst", "dst_port", "src_port"),
    ("src", "src_port", "dst_port"),
    ("dst", "dst_port"),
    ("src", "src_port"),
    (),
)
_ENOUGH_VOTES = 3
_EXPLAINED_SHARE = 0.25
_JITTER_NS = 1_000_000


def candidates(block: Block, rows: Indices, table: Records) -> Indices:
    """Those of the unpaired `rows` that could show a new translation; none unless both captures have some."""
    conversation, side = block.conversation[rows], block.packets["flow"][rows] & 1
    new = table["sides"][conversation] != BOTH_SIDES
    # NAT gives a port that has fallen out of use to another conversation, so known translations take part too.
    eligible = table["routable"][conversation] & (new | table["translated"][conversation])
    settled = eligible & block.settled[rows]
    if any((settled & new & (side == one)).any() and (eligible & (side != one)).any() for one in (0, 1)):
        return rows[eligible]
    return rows[:0]


def learn(block: Block, conversations: Conversations, context: Context, with_ip_id: bool) -> bool:
    """Merges the conversations that the packets show to be one. Says whether there were any."""
    packets, table = block.packets, conversations.table
    own = conversations.own(packets["flow"])
    all_marks = [marks(packets, with_ip_id)]
    if is_fragment(packets).any():
        all_marks.append(np.where(is_fragment(packets) & (packets["sequence"] > 0), all_marks[0], packets["ip_id"]))
    free = np.ones(len(packets), np.bool_)
    for mark in all_marks:
        for kept in _KEPT:
            rows = np.flatnonzero(free)
            keys = mix(mark[rows], *(table[field][own[rows]] for field in kept))
            ingress, egress, distinct = _votes(block.take(rows), keys, context)
            one, other = _elect(block, (rows[ingress], rows[egress]), distinct, bool(kept), table, context)
            known = table["translated"][other]
            conversations.merge(np.where(known, one, other), np.where(known, other, one))
            free &= ~np.isin(block.conversation, np.concatenate([one, other]))
    return not free.all()


def _votes(block: Block, keys: Keys, context: Context) -> tuple[Indices, Indices, NDArray[np.int64]]:
    """Rows that have the same key on the two sides, and how many distinct keys each conversation has."""
    side, time_ns = sides(block.packets), block.packets["time_ns"]
    rows = np.argsort(time_ns, kind="stable")
    rows = rows[np.unique(mix(keys, block.conversation, side)[rows], return_index=True)[1]]
    rows = rows[np.lexsort((time_ns[rows], side[rows], keys[rows]))]
    kind = np.cumsum(starts(keys[rows])) - 1
    counts = np.bincount(2 * kind + side[rows], minlength=2 * len(rows)).reshape(-1, 2)
    # Where several conversations send the same bytes, they are taken in turn, unless one of the packets is missing.
    even = (counts[:, 0] == counts[:, 1])[kind]
    ingress, egress = rows[even & (side[rows] == 0)], rows[even & (side[rows] == 1)]
    settled = block.settled[ingress] & block.settled[egress]

    other_ns = time_ns[rows] + np.where(side[rows], -context.offset_ns, context.offset_ns)
    watched = (other_ns >= context.first_ns[1 - side[rows]]) & (other_ns <= context.last_ns[1 - side[rows]])
    counted = block.conversation[rows[watched & block.settled[rows]]]
    return ingress[settled], egress[settled], np.bincount(counted, minlength=block.conversation.max(initial=0) + 1)


def _elect(
    block: Block,
    voters: tuple[Indices, Indices],
    distinct: NDArray[np.int64],
    keeps_an_end: bool,
    table: Records,
    context: Context,
) -> tuple[Indices, Indices]:
    """The ingress and the egress conversations that are each other's best match, on enough evidence."""
    ingress, egress = voters
    one, other = block.conversation[ingress].astype(np.int64), block.conversation[egress].astype(np.int64)
    valid = ~(table["translated"][one] & table["translated"][other]) & _plausible(block.packets, voters, context)
    _, first, votes = np.unique((one << 32 | other)[valid], return_index=True, return_counts=True)
    one, other, sample = one[valid][first], other[valid][first], block.take(ingress[valid][first]).packets

    enough = votes >= _ENOUGH_VOTES
    telling = is_segment(sample) | (sample["ip_id"] != 0)
    # One or two plain packets count only at a point that is known to translate this host, or that translates all.
    if (weak := ~enough & ~telling).any():
        untouched = table["routable"] & ~table["translated"] & (table["sides"] == BOTH_SIDES)
        hosts = mix(table["src"][one], table["dst"][one])
        telling |= weak & ~np.isin(hosts, mix(table["src"][untouched], table["dst"][untouched]))
    same_protocol = table["proto"][one] == table["proto"][other]
    good = enough | (telling & same_protocol & (keeps_an_end | is_segment(sample)))
    good &= votes >= _EXPLAINED_SHARE * np.minimum(distinct[one], distinct[other])
    good &= _best(one, votes) & _best(other, votes)
    return one[good], other[good]


def _plausible(packets: Records, voters: tuple[Indices, Indices], context: Context) -> Mask:
    """Whether each vote implies a delay that this path could have."""
    ingress, egress = voters
    delays = context.delays
    gap_ns = packets["time_ns"][egress] - packets["time_ns"][ingress]
    hops = packets["ttl"][ingress].astype(np.int64) - packets["ttl"][egress]
    if (delays.ceiling_ns == NEVER).all():
        return np.less(np.abs(gap_ns - context.offset_ns), 30 * LONGEST_BASE_DELAY_NS)
    plausible = np.zeros(len(gap_ns), np.bool_)
    for way, sign in enumerate((1, -1)):
        highest_ns = delays.floor_ns[way] if delays.ceiling_ns[way] == NEVER else delays.ceiling_ns[way]
        lowest_ns = delays.possible_ns[way] - _JITTER_NS - context.drift_ns
        plausible |= (
            (sign * hops >= 0) & (sign * gap_ns >= lowest_ns) & (sign * gap_ns <= highest_ns + LONGEST_BASE_DELAY_NS)
        )
    return plausible


def _best(conversation: Indices, votes: NDArray[np.int64]) -> Mask:
    """Marks the candidate with the most votes for each conversation."""
    order = np.lexsort((-votes, conversation))
    best = np.zeros(len(votes), np.bool_)
    best[order[starts(conversation[order])]] = True
    return best
