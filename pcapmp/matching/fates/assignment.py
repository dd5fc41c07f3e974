"""From the ledger to each packet's fate: on one clock, in its own direction, and with a reason if it has no partner."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pcapmp.errors import Notice
from pcapmp.matching.clocks.correction import Correction, Synchroniser
from pcapmp.matching.clocks.floors import CHUNK_ROWS
from pcapmp.matching.conversations import BOTH_SIDES, Conversations, replies
from pcapmp.matching.directions import may_oppose, reversed_conversations, with_unpaired
from pcapmp.matching.fates.census import Census
from pcapmp.matching.fates.changes import Changes, changes
from pcapmp.matching.fates.receipts import sign_lost_segments
from pcapmp.matching.fates.silences import Silences
from pcapmp.matching.identity import EGRESS, INGRESS, Indices, Mask, Records, concatenate, take
from pcapmp.matching.ordering import NO_FLOW, UNDECIDED, Rows, sort_by_time
from pcapmp.matching.pairing.ledger import Ledger
from pcapmp.matching.reading.feed import Coverage
from pcapmp.matching.traces import FATES, LOST, OUTSIDE, UNEXPECTED, Clock
from pcapmp.options import ClockMode
from pcapmp.runtime.compiled import kernel
from pcapmp.runtime.intrinsics import unsigned
from pcapmp.runtime.workspace import Workspace

_DIRECTION_DOUBT = Notice(
    "direction",
    "some flows are always quicker than others from other hosts and may run the opposite way, which nothing shows "
    "where the clocks differ and no TTL changes; all count as forward, so capture one direction at a time if they do",
)


@dataclass(frozen=True)
class Outcome:
    """Every packet's fate.

    Flows have their final numbers here: first those of the ingress capture, and then those that only the egress capture
    has. Any other flow of the egress capture takes the number of the ingress flow that is the same traffic.
    """

    pairs: Rows  # arrival and departure, on the ingress clock
    strays: Rows
    flows: Records
    reverse_flow: Mask  # for each flow
    reverse: Mask  # for each conversation
    local: Mask  # for each conversation: it seems to belong on one side, so its strays join no aggregate
    clock: Clock
    fates: NDArray[np.int64]  # how many strays have each fate, the local ones aside
    local_packets: int
    census: Census
    warnings: list[Notice]
    changes: Changes


def decide(ledger: Ledger, coverage: Coverage, mode: ClockMode, workspace: Workspace) -> Outcome:
    """Return every packet's fate. The ledger's rows are rewritten in place."""
    conversations, pairs = ledger.conversations, ledger.pairs.rows
    table = conversations.table
    reverse = with_unpaired(table, reversed_conversations(table, trust_clocks=mode in ("auto", "sync")))
    # The capture with fewer flows leaves gaps among the numbers. Flow 0 stands in for those, without a direction.
    numbers = np.arange(2 * max(map(len, coverage.flows)), dtype=np.int32)
    gaps = [slice(2 * len(coverage.flows[side]) + side, None, 2) for side in (INGRESS, EGRESS)]
    numbers[gaps[INGRESS]] = numbers[gaps[EGRESS]] = 0
    conversation = conversations.of_flows(numbers)
    sign_of_flow = np.where(reverse[conversation], np.int8(-1), np.int8(1))
    sign_of_flow[gaps[INGRESS]] = sign_of_flow[gaps[EGRESS]] = 0

    sort_by_time(pairs, np.array([0, len(pairs.time_ns)]), workspace)
    synchroniser = Synchroniser(pairs, sign_of_flow, coverage)
    synchroniser.run(mode)
    _return_to_strays(synchroniser, ledger)
    longest_ns = np.zeros(2, np.int64)
    _orient(pairs, sign_of_flow, longest_ns)

    final, egress_only = _final_numbers(conversations, coverage)
    flows = coverage.flows[INGRESS]
    if len(egress_only):
        flows = concatenate([flows, take(coverage.flows[EGRESS], egress_only)])
    own = np.concatenate([conversation[INGRESS : gaps[INGRESS].start : 2], conversation[EGRESS::2][egress_only]])
    link_local = np.zeros(len(table), np.bool_)
    link_local[own[flows["local"]]] = True
    judge = _Judge(table, reverse, link_local, coverage, synchroniser.correction, longest_ns)
    strays = ledger.strays.rows
    parts = [strays.part(start, start + CHUNK_ROWS) for start in range(0, len(strays.time_ns), CHUNK_ROWS)]
    for part in parts:
        judge.rule(part, conversation[part.flow])
    sign_lost_segments(ledger)
    for part in parts:
        part.flow[:] = np.where(part.flow == NO_FLOW, NO_FLOW, final[part.flow])
    doubts = [_DIRECTION_DOUBT] if synchroniser.correction.relative and may_oppose(table, reverse) else []
    return Outcome(
        pairs,
        strays,
        flows,
        reverse[own],
        reverse,
        judge.local,
        synchroniser.correction.clock,
        judge.fates,
        judge.local_packets,
        judge.census,
        [*synchroniser.correction.warnings, *doubts, *judge.silences.notices(len(pairs.time_ns))],
        changes(ledger, coverage.flows, reverse[own], synchroniser.correction),
    )


def _return_to_strays(synchroniser: Synchroniser, ledger: Ledger) -> None:
    """Take back the pairs that the clocks' correction could not use.

    A pair at a clock's step is one packet whose delay is unknown. A false pair is two packets that only look alike.
    """
    for rows in synchroniser.set_aside:
        ledger.add_halves(rows, INGRESS, OUTSIDE)
    for rows in synchroniser.false_pairs:
        ledger.add_halves(rows, INGRESS)
        ledger.add_halves(rows, EGRESS)


def _final_numbers(conversations: Conversations, coverage: Coverage) -> tuple[NDArray[np.int32], Indices]:
    """Return the final number for each flow number of the packets, and the rows of the flows that only the egress has.

    An egress flow that matched nothing counts as any ingress flow of its conversation, if that has one.
    """
    ingress_count, egress_count = map(len, coverage.flows)
    twin = conversations.twin_of_flow[EGRESS : 2 * egress_count : 2] >> 1
    unmatched = np.flatnonzero(twin < 0)
    twin[unmatched] = conversations.table["flow"][conversations.of_flows(2 * unmatched + EGRESS)] >> 1
    egress_only = unmatched[twin[unmatched] < 0]
    twin[egress_only] = ingress_count + np.arange(len(egress_only))
    final = np.arange(2 * max(ingress_count, egress_count), dtype=np.int32) >> 1
    final[EGRESS : 2 * egress_count : 2] = twin
    return final, egress_only


def _answered_on_one_side(table: Records) -> Mask:
    """Mark the conversations of which one capture has both directions and the other none, as a login to the router."""
    answered = table["sides"] != BOTH_SIDES
    one_sided = take(table, answered)
    reply = replies(one_sided)
    answered[np.flatnonzero(answered)] = (reply >= 0) & (one_sided["sides"] == one_sided["sides"][reply])
    return np.asarray(answered)


class _Judge:
    """The judge gives each stray its fate."""

    def __init__(
        self,
        table: Records,
        reverse: Mask,
        link_local: Mask,
        coverage: Coverage,
        correction: Correction,
        longest_ns: NDArray[np.int64],
    ) -> None:
        """Prepare the judge. `longest_ns` is the longest delay in each direction: forward, then reverse."""
        self.fates, self.local_packets = np.zeros(len(FATES), np.int64), 0
        self.silences, self.census = Silences(), Census(len(table))
        self.local = link_local | _answered_on_one_side(table)
        self._table, self._reverse, self._link_local, self._correction = table, reverse, link_local, correction
        # When each capture began and ended, on the ingress clock
        self._first_ns, self._last_ns = (
            np.array([ingress_ns, correction.apply(np.array([egress_ns]), stepped)[0]])
            for (ingress_ns, egress_ns), stepped in ((coverage.first_ns, False), (coverage.last_ns, True))
        )
        self._longest_ns = longest_ns

    def rule(self, strays: Rows, conversation: NDArray[np.int32]) -> None:
        """Set the strays' fates, and put their times on the ingress clock."""
        # A packet's way is the side at which it enters the path: INGRESS if it runs forward.
        side, way = strays.status["side"].astype(np.int64), self._reverse[conversation].astype(np.int64)
        # Two fates are known already: DUPLICATE for a copy, and OUTSIDE for a matched packet that was set aside at a
        # step of a clock.
        known = strays.status["fate"].copy()
        undecided = known == UNDECIDED
        time_ns = np.where(side, self._correction.apply(strays.time_ns, reverse=way == 1), strays.time_ns)
        entered = (side == way) | (known == OUTSIDE)

        # When the other capture should have seen it, at the earliest and at the latest. The packets at a capture's
        # edge may have taken longer than any that was matched, so allow twice the longest delay.
        longest_ns = 2 * self._longest_ns[way]
        earliest_ns, latest_ns = time_ns - longest_ns * ~entered, time_ns + longest_ns * entered
        # A conversation keeps its order. So a packet that came after the conversation's first matched packet was not in
        # flight as the other capture began, and one that came before its last matched packet was not still in flight as
        # that capture ended. The times of those two matched packets are from the ingress capture, so the time of a
        # packet that the egress capture saw may differ from them by one delay.
        paired = self._table["pairs"][conversation] > 0
        after_first = paired & (self._table["first_ns"][conversation] <= time_ns - longest_ns * side * (1 - way))
        before_last = paired & (self._table["last_ns"][conversation] >= time_ns + self._longest_ns[way] * side * way)
        first_ns, last_ns = self._first_ns[1 - side], self._last_ns[1 - side]
        outside = ((earliest_ns < first_ns) & ~after_first) | ((latest_ns > last_ns) & ~before_last)

        fate = np.where(undecided, np.where(outside, OUTSIDE, np.where(entered, LOST, UNEXPECTED)), known)
        # Link-local traffic that crosses a bridge does have matched packets. Its duplicates are then counted under
        # their fate like any others, and not as local packets.
        local = self.local[conversation] & ~(paired & ~undecided)
        self.fates += np.bincount(fate[~local], minlength=len(FATES))
        self.local_packets += int(np.count_nonzero(local))
        rows = np.flatnonzero(((fate == LOST) | (fate == UNEXPECTED)) & ~self._link_local[conversation])
        dropped = (fate == LOST) & after_first & before_last
        self.census.add(conversation[rows], side[rows], strays.size[rows], dropped[rows])
        if len(rows := np.flatnonzero((fate == OUTSIDE) & paired & undecided)):
            in_flight_ns = self._longest_ns[way[rows]]
            before_ns = (first_ns - time_ns)[rows] - in_flight_ns * entered[rows]
            after_ns = (time_ns - last_ns)[rows] - in_flight_ns * ~entered[rows]
            for end, beyond_ns in enumerate((before_ns, after_ns)):
                self.silences.add(end, side[rows], entered[rows], beyond_ns)
        strays.time_ns[:], strays.status["fate"], strays.status["entered"] = time_ns, fate, entered
        strays.flow[local] = NO_FLOW


@kernel
def _orient(pairs: Rows, sign_of_flow: NDArray[np.int8], longest_ns: NDArray[np.int64]) -> None:
    """Turn ingress and egress times into arrival and departure, and give the flows their final numbers.

    Rounding may have put a departure just before its arrival, and the two then become equal.
    """
    forward_ns = reverse_ns = 0
    for row in range(len(pairs.time_ns)):
        flow, ingress_ns, egress_ns = pairs.flow[row], pairs.time_ns[row], pairs.other_ns[row]
        sign = 0 if flow == NO_FLOW else sign_of_flow[unsigned(flow)]
        pairs.flow[row] = flow >> 1  # a pair has its ingress flow. NO_FLOW stays as it is
        if sign > 0:
            forward_ns = max(forward_ns, egress_ns - ingress_ns)
            if egress_ns < ingress_ns:
                pairs.other_ns[row] = ingress_ns
        elif sign < 0:
            reverse_ns = max(reverse_ns, ingress_ns - egress_ns)
            pairs.time_ns[row], pairs.other_ns[row] = min(egress_ns, ingress_ns), ingress_ns
    longest_ns[0], longest_ns[1] = forward_ns, reverse_ns
