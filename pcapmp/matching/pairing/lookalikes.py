"""Pairs *look-alikes*: packets that have the same key, so that only their times can tell them apart.

They are retransmissions, duplicate ACKs over IPv6, and test traffic without a counter. This module works out which way
each kind travels and what delay to expect, and `alignment` then pairs them first in, first out.
"""

import numpy as np
from numpy.typing import NDArray

from pcapmp.matching.identity import ALONE, EGRESS, INGRESS, Indices, Keys, Mask, Records, sides, starts
from pcapmp.matching.kinds import FEW_REPEATS, gather, number_kinds
from pcapmp.matching.pairing.alignment import KIND, Queue, align
from pcapmp.matching.pairing.block import Block, Context
from pcapmp.matching.pairing.ledger import Ledger
from pcapmp.matching.pairing.rhythm import guess_delay


def pair_lookalikes(block: Block, keys: Keys, ledger: Ledger, context: Context) -> tuple[NDArray[np.int32], Mask]:
    """Return each packet's partner, and whether that is final."""
    partner, ready = np.full(len(keys), ALONE, np.int32), np.zeros(len(keys), np.bool_)
    side, time_ns = sides(block.packets), block.packets["time_ns"]
    kind = number_kinds(keys)
    counts = np.bincount(2 * kind + side, minlength=2 * int(kind.max()) + 2).reshape(-1, 2)
    shared = counts.min(axis=1)[kind] > 0
    if not shared.any():
        return partner, ready

    table, delays = ledger.conversations.table, context.delays
    _guess_new_conversations(block, np.flatnonzero(shared), table, context)
    sign = table["guessed_sign"][block.conversation]
    guessed = sign != 0
    reverse = np.where(guessed, sign < 0, delays.is_reverse(table, block.conversation))
    way = reverse.astype(np.uint8)  # the side at which each packet enters the path
    leaving = side != way
    highest_ns = np.where(guessed, table["guessed_highest_ns"][block.conversation], delays.highest_ns[way])
    # A departure long after the other capture ended has no recorded arrival, and must not take that of a lost packet.
    too_late = time_ns - context.last_ns[way] > highest_ns
    if too_late.any():
        # Such late departures may also be a long queue that drains. So they are left out only for a kind with more
        # departures than arrivals to explain them.
        watched = leaving | (context.first_ns[1 - way] - time_ns <= highest_ns)
        more_departures = np.bincount(kind, np.where(leaving, 1, -1) * watched) > 0
        too_late &= (more_departures & (counts[:, INGRESS] != counts[:, EGRESS]))[kind]
    rows = np.flatnonzero(shared & ~(leaving & (too_late | ~block.settled)))
    rows = rows[gather(2 * kind[rows] + leaving[rows], time_ns[rows])]

    kinds = _kinds(starts(kind[rows]), leaving[rows])
    first, last = rows[kinds["start"]], rows[kinds["middle"] - 1]  # each kind's first and last arrival
    spacing_ns = (time_ns[last] - time_ns[first]) // np.maximum(kinds["middle"] - kinds["start"] - 1, 1)
    lowest_ns = np.where(guessed, table["guessed_lowest_ns"][block.conversation], delays.lowest_ns[way])[first]
    kinds["possible_ns"] = np.minimum(delays.possible_ns[way[first]], lowest_ns) - context.resolution_ns + 1
    # A packet may be quicker than any so far, so expect delays down to half the arrivals' spacing below the lowest yet.
    # A departure that seems quicker still more likely belongs to the arrival before.
    kinds["lowest_ns"] = np.maximum(lowest_ns - spacing_ns // 2 - context.resolution_ns, kinds["possible_ns"])
    kinds["drain_ns"] = highest_ns[first] - delays.possible_ns[way[first]]
    kinds["watched_ns"] = context.first_ns[way[first]] + lowest_ns

    queue = Queue(time_ns[rows], block.due[rows], np.full(len(rows), -1), np.zeros(len(rows), np.bool_))
    align(kinds, queue, np.zeros(len(rows), np.bool_))
    found = queue.arrival >= 0
    departures, arrivals = rows[found], rows[queue.arrival[found]]
    partner[departures], partner[arrivals] = arrivals, departures
    ready[departures] = ready[arrivals] = queue.ready[found]

    # Which of many identical packets was lost is a guess, so the pairs of such a kind count as `inferred`, for a
    # warning. A kind of only a few packets, such as a segment and its retransmissions, leaves little doubt and is not
    # counted.
    incomplete = np.bincount(kind[(partner == ALONE) & block.due], minlength=len(counts)) > 0
    doubtful = incomplete & (counts.min(axis=1) > FEW_REPEATS)
    ledger.inferred += int(np.count_nonzero(doubtful[kind[departures]] & ready[departures]))
    return partner, ready


def _kinds(first: Mask, leaving: Mask) -> Records:
    """Return where each kind's arrivals and departures lie, in rows that are sorted by kind with the arrivals first."""
    kinds = np.zeros(np.count_nonzero(first), KIND)
    kinds["start"] = np.flatnonzero(first)
    kinds["middle"] = kinds["start"] + np.add.reduceat(~leaving, kinds["start"], dtype=np.int64)
    kinds["end"] = np.append(kinds["start"][1:], len(first))
    return kinds


def _guess_new_conversations(block: Block, rows: Indices, table: Records, context: Context) -> None:
    """Guess from timing alone the direction and delay of each conversation that has no pairs and no guess yet."""
    conversation = block.conversation[rows]
    rows = rows[(table["pairs"][conversation] == 0) & (table["guessed_sign"][conversation] == 0)]
    side, time_ns, ttl = sides(block.packets), block.packets["time_ns"], block.packets["ttl"]
    rows = rows[np.lexsort((time_ns[rows], block.conversation[rows]))]
    for own in np.split(rows, np.flatnonzero(starts(block.conversation[rows])))[1:]:
        ingress, egress = own[side[own] == INGRESS], own[side[own] == EGRESS]
        hops = int(ttl[ingress[0]]) - int(ttl[egress[0]])
        guesses = {
            sign: guess_delay(time_ns[entering], time_ns[leaving], int(possible_ns), context.resolution_ns)
            for sign, entering, leaving, possible_ns in zip(
                (1, -1), (ingress, egress), (egress, ingress), context.delays.possible_ns, strict=True
            )
            if hops * sign >= 0  # the TTL never rises along the way
        }
        sign, best = min(guesses.items(), key=lambda each: each[1].doubt)
        totals = table[block.conversation[own[0]]]
        totals["guessed_sign"] = sign
        totals["guessed_lowest_ns"], totals["guessed_highest_ns"] = best.lowest_ns, best.highest_ns
