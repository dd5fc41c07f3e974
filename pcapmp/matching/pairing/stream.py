"""Reads both captures side by side and matches them round by round, keeping only the packets that still wait."""

import numpy as np
from numpy.typing import NDArray

from pcapmp.capture.records import PACKET
from pcapmp.errors import InputError
from pcapmp.matching.conversations import NEVER
from pcapmp.matching.directions import FASTEST_DRIFT, LONGEST_BASE_DELAY_NS, Delays
from pcapmp.matching.identity import EGRESS, INGRESS, Mask, Records, sides
from pcapmp.matching.kinds import COPY_GAP_NS, LONGEST_COPY_GAP_NS
from pcapmp.matching.pairing.block import Context
from pcapmp.matching.pairing.ledger import Ledger
from pcapmp.matching.pairing.rounds import Round
from pcapmp.matching.reading.comparison import Survey
from pcapmp.matching.reading.feed import Feed
from pcapmp.runtime.compiled import kernel, step
from pcapmp.runtime.intrinsics import unsigned
from pcapmp.runtime.words import Record
from pcapmp.runtime.workspace import Workspace

# Waiting packets take about 150 bytes each while a round works on them. These two limits keep that under a gigabyte.
MOST_IN_FLIGHT = 3_000_000  # packets whose partner may still come in time
MOST_MISSING = 1_000_000  # packets that wait though their partner is overdue
PATIENCE_NS = 60_000_000_000  # how long an overdue packet waits: longer than any queue or stall that still delivers
ROUND_PACKETS = 16_000  # from each capture; a round of this size stays in the processor's cache
# The latest pairs show what gap to expect. One in 64 at either extreme is left out, since it may be a false pair.
_RECENT_PAIRS, _FEWEST_RECENT_PAIRS, _OUTLIERS = 256, 8, 64
_STEP_NS = 1_000_000_000  # records are never this far out of order, unless the clock was set back

# For each side, the times that decide the state of its packets in a round
_LIMITS = np.dtype(
    [
        ("settled_ns", np.int64),  # up to here, packets are settled
        ("stale_ns", np.int64),  # past here, they are from before the clock was set back, and are settled too
        ("due_ns", np.int64),  # up to here, they are given up
        ("ahead_ns", np.int64),  # past here, the other capture has not been read as far as their partners
    ]
)
_WAITING, _OVERDUE, _AHEAD = range(3)  # the counts that are kept of each side's waiting packets


class Matcher:
    """A matcher fills a ledger from two feeds."""

    def __init__(
        self, feeds: tuple[Feed, Feed], survey: Survey, ledger: Ledger, trust_clocks: bool, workspace: Workspace
    ) -> None:
        self.hurried = False  # some packets were given up early, for want of room
        self._feeds, self._survey, self._ledger = feeds, survey, ledger
        self._trust_clocks, self._workspace = trust_clocks, workspace
        self._pool: Records = np.zeros(0, PACKET)  # its first `_count` rows are the packets that wait
        self._count = 0
        self._overdue = np.zeros(0, np.bool_)  # for each packet that is left from the last round
        self._gaps_ns = (survey.offset_ns,) * 3  # the lowest, the median and the highest of recent pairs
        self._limits = np.zeros(2, _LIMITS)
        self._waiting = np.zeros((2, 3), np.int64)
        # For each side
        self._overlaps = [False, False]  # read as far as the start of the other capture
        self._at_start = [False, False]  # began earlier, and is not yet settled past that start
        self._drained = [False, False]  # ended, and none of its packets waits
        self._paired_ns = NEVER  # the ingress clock when pairs were last found
        self._delays: Delays | None = None
        self._delays_at = 0  # how many pairs there were when `_delays` was worked out

    def run(self) -> None:
        while not all(feed.ended for feed in self._feeds):
            self._read()
            self._match()
            if self._count - self._overdue_count() > MOST_IN_FLIGHT:
                raise InputError(
                    f"{self._feeds[0].name} and {self._feeds[1].name}: more than {MOST_IN_FLIGHT:,} packets are in "
                    "flight at once, which is the limit; capture fewer flows"
                )
            shares = [feed.share for feed in self._feeds]
            self._workspace.progress("Matching", sum(share or 0 for share in shares), None if None in shares else 2)

    def _overdue_count(self) -> int:
        return sum(self._waiting[:, _OVERDUE].tolist())

    def _read(self) -> None:
        """Take more packets from each capture, unless it is already well ahead of the other."""
        # Every round goes over all waiting packets again. Reading in proportion to them keeps the total work linear.
        quota = max(ROUND_PACKETS, self._count // 4)
        running = [side for side in (INGRESS, EGRESS) if not self._feeds[side].ended]
        behind = [side for side in running if self._waiting[side, _AHEAD] < ROUND_PACKETS // 2]
        for side in behind or running:
            feed, goal = self._feeds[side], self._count + quota
            while self._count < goal and (batch := feed.next(self._room)) is not None:
                self._ledger.conversations.add(side, batch.flows)
                if self._overlaps[side]:
                    self._count += len(batch.packets)
                else:
                    self._append(self._in_overlap(batch.packets, side))
        self._ledger.pairs.expected = min(filter(None, (feed.expected_packets for feed in self._feeds)), default=0)

    def _in_overlap(self, packets: Records, side: int) -> Records:
        """Give up at once the packets from before the other capture began, lest they meet later look-alikes."""
        inside = packets["time_ns"] >= self._survey.start_ns[side] - self._survey.margin_ns
        count = int(inside.argmax()) if inside.any() else len(packets)
        self._ledger.add_strays(packets[:count], copies=False)
        self._overlaps[side], self._at_start[side] = count < len(packets), self._at_start[side] or count > 0
        return packets[count:]

    def _room(self, count: int) -> Records:
        """Return that many rows of the pool, after those that wait."""
        needed = self._count + count
        if needed > len(self._pool):
            old, self._pool = self._pool, self._workspace.array(needed + needed // 2, PACKET)
            self._pool[: self._count].view(np.uint8)[:] = old[: self._count].view(np.uint8)
        return self._pool[self._count : needed]

    def _append(self, packets: Records) -> None:
        self._room(len(packets)).view(np.uint8)[:] = packets.view(np.uint8)
        self._count += len(packets)

    def _match(self) -> None:
        """Match one round."""
        packets, pairs_before = self._pool[: self._count], self._ledger.pairs.count
        current, carried = Round(packets, self._ledger, self._overdue), len(self._overdue)
        # Update the expected gap from the latest pairs. That keeps the two readers in step when a clock drifts or is
        # set.
        if len(gaps_ns := np.sort(current.recent_gaps_ns(_RECENT_PAIRS))) >= _FEWEST_RECENT_PAIRS:
            trimmed = len(gaps_ns) // _OUTLIERS
            self._gaps_ns = (int(gaps_ns[trimmed]), int(gaps_ns[len(gaps_ns) // 2]), int(gaps_ns[-1 - trimmed]))
        self._set_limits()
        settled, due = self._states(current.side, current.time_ns)
        if (missing := self._overdue_count()) > MOST_MISSING:
            # Giving up the older half leaves room for many rounds before this happens again.
            due[np.flatnonzero(settled[:carried])[: missing - MOST_MISSING // 2]] = True
            self.hurried = True

        done, remainders = current.finish(settled, due, self._context)
        self._count = _keep_waiting(packets, done, settled, self._limits, self._waiting)
        self._overdue = settled[: self._count]
        if all(feed.ended for feed in self._feeds):
            self._ledger.add_strays(remainders, copies=False)
        elif len(remainders):
            self._append(remainders)
            self._overdue = np.append(self._overdue, self._states(sides(remainders), remainders["time_ns"].copy())[0])
            self._waiting[:, _WAITING] += np.bincount(remainders["flow"] & 1, minlength=2)
        self._drained = [feed.ended and not self._waiting[side, _WAITING] for side, feed in enumerate(self._feeds)]
        if self._ledger.pairs.count > pairs_before:
            self._paired_ns = self._feeds[INGRESS].reached_ns

    def _states(self, side: NDArray[np.uint8], time_ns: NDArray[np.int64]) -> tuple[Mask, Mask]:
        """Return which of these packets are settled, and which are due."""
        settled, due = np.empty(len(side), np.bool_), np.empty(len(side), np.bool_)
        _classify(side, time_ns, self._limits, settled, due)
        return settled, due

    def _set_limits(self) -> None:
        lowest_ns, median_ns, highest_ns = self._gaps_ns
        if abs(median_ns) < LONGEST_BASE_DELAY_NS:
            # The clocks agree, so a packet that meets an empty queue, in either direction, may have a gap near zero.
            lowest_ns, highest_ns = min(lowest_ns, 0), max(highest_ns, 0)
        # A packet is settled only once its copies have been read too, so wait a margin longer. At high rates a margin
        # of LONGEST_COPY_GAP_NS would hold back much of each batch. So it is cut to a sixteenth of the time that a
        # batch spans, but never below COPY_GAP_NS.
        margin_ns = min(max(self._feeds[INGRESS].batch_span_ns // 16, COPY_GAP_NS), LONGEST_COPY_GAP_NS)
        for side, (nearest_ns, usual_ns) in enumerate([(-highest_ns, -median_ns), (lowest_ns, median_ns)]):
            own, other, limits = self._feeds[side], self._feeds[1 - side], self._limits[side]
            own_ns = NEVER if own.ended else own.reached_ns
            other_ns = NEVER if other.ended else other.reached_ns + nearest_ns
            limits["settled_ns"] = min(own_ns, other_ns) - margin_ns
            limits["stale_ns"] = own.latest_ns + _STEP_NS
            limits["ahead_ns"] = NEVER if other.ended else other.reached_ns + usual_ns
            due_ns = int(limits["settled_ns"]) - PATIENCE_NS
            if self._at_start[side]:
                # A packet that was in flight as the other capture began has no partner. If it waited for the usual
                # minute, it could be paired with a later look-alike, so it is given up early. The gap is as yet known
                # only to within `doubt_ns`, so the packet still waits that much longer than it takes to be settled.
                start_ns, doubt_ns = self._survey.start_ns[side], self._survey.margin_ns
                due_ns = max(due_ns, min(start_ns + doubt_ns, int(limits["settled_ns"]) - doubt_ns))
                self._at_start[side] = due_ns < start_ns + doubt_ns
            if self._drained[1 - side]:
                due_ns = NEVER
            limits["due_ns"] = min(due_ns, limits["settled_ns"])

    def _context(self) -> Context:
        ledger, feeds = self._ledger, self._feeds
        table, pairs = ledger.conversations.table, ledger.pairs.count
        # Working out the range of delays takes a pass over all conversations. So do it again only when the number of
        # matched packets has doubled, or has grown by more than four for each conversation. The pass then never costs
        # more than matching those new packets did.
        if self._delays is None or pairs - self._delays_at > min(4 * len(table), self._delays_at):
            self._delays, self._delays_at = Delays.seen(table, self._survey.offset_ns, self._trust_clocks), pairs
        since_ns = feeds[INGRESS].latest_ns - min(self._paired_ns, feeds[INGRESS].latest_ns)
        return Context(
            self._delays,
            np.array([feed.first_ns for feed in feeds]),
            np.array([feed.last_ns if feed.ended else NEVER for feed in feeds]),
            max(feed.resolution_ns for feed in feeds),
            self._gaps_ns[1],
            int(since_ns * FASTEST_DRIFT),
        )


@kernel
def _classify(side: NDArray[np.uint8], time_ns: NDArray[np.int64], limits: Records, settled: Mask, due: Mask) -> None:
    """Mark the packets that are settled, and those that are due."""
    # With the limits read beforehand, the compiler takes several packets with each instruction.
    ingress, egress = _limits_of(limits[INGRESS]), _limits_of(limits[EGRESS])
    for row in range(len(side)):
        settled_ns, stale_ns, due_ns = egress if side[row] else ingress
        own_ns = time_ns[row]
        settled[row], due[row] = (own_ns <= settled_ns) | (own_ns > stale_ns), own_ns <= due_ns


@step
def _limits_of(side: Record) -> tuple[int, int, int]:
    return side["settled_ns"], side["stale_ns"], side["due_ns"]


@kernel
def _keep_waiting(packets: Records, done: Mask, settled: Mask, limits: Records, waiting: NDArray[np.int64]) -> int:
    """Move the packets that are not done to the front, and `settled` with them, and return their number.

    Count them by side in `waiting`.
    """
    for side in range(2):
        waiting[side, _WAITING] = waiting[side, _OVERDUE] = waiting[side, _AHEAD] = 0
    count = 0
    for row in range(len(packets)):
        if not done[row]:
            packets[unsigned(count)], settled[unsigned(count)] = packets[row], settled[row]
            side, time_ns = packets[row]["flow"] & 1, packets[row]["time_ns"]
            waiting[side, _WAITING] += 1
            waiting[side, _OVERDUE] += settled[row]
            waiting[side, _AHEAD] += limits[side]["ahead_ns"] < time_ns <= limits[side]["stale_ns"]
            count += 1
    return count
