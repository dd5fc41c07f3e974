"""One round of matching: each method in turn takes what it can from a block of waiting packets."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pcapmp.matching.identity import ALONE, REPEATED, Indices, Keys, Mask, Records, concatenate, join, join_sides, take
from pcapmp.matching.pairing import rewriting
from pcapmp.matching.pairing.block import Block, Context
from pcapmp.matching.pairing.duplicates import find_copies
from pcapmp.matching.pairing.headers import Integers
from pcapmp.matching.pairing.ledger import Ledger
from pcapmp.matching.pairing.lookalikes import pair_lookalikes
from pcapmp.matching.pairing.ranges import pair_datagrams, pair_fragments, pair_segments
from pcapmp.runtime.compiled import kernel

# One rewriting can hide another, as when NAT gives the same port to several clients within a round. Each pass finds the
# next. Passes are costly, and what is left after these waits for the next round.
_MOST_PASSES = 8
_COPY = -3  # in place of a partner: the packet is a copy of another that is not yet settled
_STRIDE = 17  # looking at every 17th row saves time. A prime does not fall in step with flows that take turns


class Round:
    """A new round joins its packets by key. `finish` tries the other methods, and records what is certain."""

    def __init__(self, packets: Records, ledger: Ledger, overdue: Mask) -> None:
        """Join `packets`, whose first rows are left from the last round. `overdue` marks those that were settled."""
        self._packets, self._ledger, self._overdue = packets, ledger, overdue
        self._done = np.zeros(len(packets), np.bool_)
        self._conversation, self._keys, self.side, self.time_ns = ledger.conversations.identify(packets)
        self._partner = join_sides(self.side, self._keys)

    def recent_gaps_ns(self, count: int) -> NDArray[np.int64]:
        """Return the gaps of about that many of the latest pairs."""
        gaps_ns = np.empty(count, np.int64)
        return gaps_ns[: _recent_gaps(self._partner, self._overdue, self.side, self.time_ns, gaps_ns)]

    def finish(self, settled: Mask, due: Mask, context: Callable[[], Context]) -> tuple[Mask, Records]:
        """Return the packets that are now accounted for, and the parts of them that still wait."""
        ledger, done = self._ledger, self._done
        if _is_clean(self._partner, settled):
            ledger.add_pairs(Block(self._packets, self._conversation, settled, due), self._partner, settled, done)
            return done, self._packets[:0]
        for number in range(_MOST_PASSES + 1):
            block = Block(self._packets, self._conversation, settled, due)
            self._set_copies_aside(block, context)
            ledger.add_pairs(block, self._partner, settled, done)
            if not (anything_left := settled[rest := self._rest()].any()):
                break
            self._pair_lookalikes(block, rest[self._partner[rest] == REPEATED], context)
            if number == _MOST_PASSES or not self._learn(block, context, again=number > 0):
                break
            self._conversation, self._keys, *_ = ledger.conversations.identify(self._packets)
            self._partner = np.full(len(done), ALONE, np.int32)
            self._join_again(np.flatnonzero(~done))
        remainders = self._pair_ranges(block, context) if anything_left else concatenate([])

        expired = np.flatnonzero(due & ~done)
        expired = expired[self._partner[expired] < 0]
        ledger.give_up(take(self._packets, expired))
        done[expired] = True
        return done, remainders

    def _join_again(self, rows: Indices) -> None:
        partner = join_sides(self.side[rows], self._keys[rows])
        self._partner[rows] = np.where(partner >= 0, rows[partner.clip(0)], partner)

    def _rest(self) -> Indices:
        """Return the rows that have no partner, and are no copies."""
        rows = np.flatnonzero(self._partner < 0)
        return rows.compress(~self._done[rows] & (self._partner[rows] != _COPY))

    def _set_copies_aside(self, block: Block, context: Callable[[], Context]) -> None:
        repeated = np.flatnonzero(self._partner == REPEATED)
        if not len(repeated):
            return
        copies, originals = find_copies(
            block, self._keys, repeated, context().resolution_ns, self._ledger.records_per_packet
        )
        if len(copies):
            self._partner[copies] = _COPY
            certain = copies[block.settled[originals] | block.due[copies]]
            self._ledger.add_strays(take(self._packets, certain), copies=True)
            self._done[certain] = True
            self._join_again(repeated[self._partner[repeated] == REPEATED])

    def _pair_lookalikes(self, block: Block, rows: Indices, context: Callable[[], Context]) -> None:
        if len(rows):
            lookalikes, paired = block.take(rows), np.zeros(len(rows), np.bool_)
            partner, ready = pair_lookalikes(lookalikes, self._keys[rows], self._ledger, context())
            self._ledger.add_pairs(lookalikes, partner, ready, paired)
            self._done[rows] = paired
            self._partner[rows] = np.where(partner >= 0, rows[partner], ALONE)

    def _learn(self, block: Block, context: Callable[[], Context], again: bool) -> bool:
        conversations, news = self._ledger.conversations, block.settled.copy()
        if not again:
            news[: len(self._overdue)] &= ~self._overdue | block.due[: len(self._overdue)]
        rows = rewriting.worth_a_vote(block, self._rest(), news, conversations.table)
        return len(rows) > 0 and rewriting.learn(block.take(rows), conversations, context())

    def _pair_ranges(self, block: Block, context: Callable[[], Context]) -> Records:
        def pair(atoms: Block, keys: Keys) -> tuple[NDArray[np.int32], Mask]:
            partner, ready = join(atoms.packets, keys), atoms.settled.copy()
            if len(repeated := np.flatnonzero(partner == REPEATED)):
                found, ready[repeated] = pair_lookalikes(atoms.take(repeated), keys[repeated], self._ledger, context())
                partner[repeated] = np.where(found >= 0, repeated[found], ALONE)
            return partner.clip(ALONE), ready

        self._done[pair_fragments(block, self._rest(), self._ledger, pair)] = True
        self._done[pair_datagrams(block, self._rest(), self._keys, self._ledger, pair)] = True
        used, remainders = pair_segments(block, self._rest(), self._ledger, pair)
        self._done[used] = True
        return remainders


@kernel
def _recent_gaps(
    partner: NDArray[np.int32], overdue: Mask, side: NDArray[np.uint8], time_ns: Integers, gaps_ns: Integers
) -> int:
    """Write the gaps of the latest pairs, the last one first, and return how many."""
    # The last rows usually hold enough pairs. If not, look thinly at all new rows, and then at each.
    for tail, stride in ((4 * len(gaps_ns), 1), (len(partner), _STRIDE), (len(partner), 1)):
        start, timely, late = max(len(partner) - tail, len(overdue)), 0, 0
        for row in range(start, len(partner), stride):
            if partner[row] >= 0:
                is_late = partner[row] < len(overdue) and overdue[partner[row]]
                timely, late = timely + (not is_late), late + is_late
        if timely >= len(gaps_ns):
            break
    # A pair with an overdue packet is usually false: that packet was lost, and its partner only looks like it. So use
    # only the timely pairs. But if over a quarter of the rows looked at have an overdue partner, a clock was set, and
    # the gaps of those pairs are the ones to expect from now on. Then use all pairs.
    stepped, count = late > (len(partner) - start) // (4 * stride), 0
    for row in range(start + (len(partner) - 1 - start) // stride * stride, start - 1, -stride):
        other = partner[row]
        if other >= 0 and (stepped or other >= len(overdue) or not overdue[other]):
            gaps_ns[count] = time_ns[row] - time_ns[other] if side[row] else time_ns[other] - time_ns[row]
            count += 1
            if count == len(gaps_ns):
                break
    return count


@kernel
def _is_clean(partner: NDArray[np.int32], settled: Mask) -> bool:
    """Return whether the join has left nothing to the other methods: only packets whose partner has yet to be read."""
    open_rows = 0
    for row in range(len(partner)):
        open_rows += (partner[row] == REPEATED) | (partner[row] == ALONE) & settled[row]
    return open_rows == 0
