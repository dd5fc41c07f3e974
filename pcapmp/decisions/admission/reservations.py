"""The flows that were admitted: each counts against the next, and keeps the promise that was made to it."""

import bisect
import collections
import dataclasses
import functools
import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

from pcapmp.decisions.admission.decision import ANSWERS, AdmissionOptions, Decision, Outcome
from pcapmp.decisions.admission.judge import Judge, judge_of
from pcapmp.decisions.admission.load import Flows, Held, Load, Part, summed
from pcapmp.decisions.admission.request import Request
from pcapmp.decisions.admission.request_file import Requests, read_requests
from pcapmp.decisions.service import overhead_of
from pcapmp.errors import InputError
from pcapmp.results.tables import ResultTables
from pcapmp.units import format_duration


@dataclass(frozen=True)
class Defaults:
    """The aggregate and the direction of the requests that do not name their own."""

    aggregate: str | None = None
    direction: str | None = None


@dataclass(eq=False)
class _Queue:
    """The flows admitted to one queue. They wait together, so all must keep the tightest target among them."""

    judge: Judge
    sizes: collections.Counter[float] = field(default_factory=collections.Counter)  # of their packets, as costed
    number: int = 0
    costed: Load = field(default_factory=Load)
    promises: list[tuple[int, int, str | None]] = field(default_factory=list)  # target, number and name; in order

    @property
    def rank(self) -> int | None:
        """Its place under strict priority, where the model shows that."""
        rooms = self.judge.rooms
        return rooms[0].rank if len(rooms) == 1 and rooms[0].queue["scheduler"] == "priority" else None


class Ticket(NamedTuple):
    """What it takes to release a flow."""

    queue: _Queue
    promise: tuple[int, int, str | None]
    part: Part
    flows: Flows


class Reservations:
    """The flows held on one result. Unless they are `isolated`, queues that no model relates may share a link."""

    def __init__(self, tables: ResultTables, defaults: Defaults, options: AdmissionOptions, isolated: bool) -> None:
        self._tables, self._defaults, self._options, self._isolated = tables, defaults, options, isolated
        self._queues: dict[str, dict[tuple[bool, str], _Queue]] = {"forward": {}, "reverse": {}}
        self._numbers = itertools.count()

    def judge(self, request: Request) -> Judge:
        """Return the judge of the request's aggregate. Raises `InputError` if the result lacks it."""
        aggregate = request.aggregate or self._defaults.aggregate
        return judge_of(self._tables, aggregate, request.direction or self._defaults.direction, self._options)

    def decide(self, request: Request) -> Decision:
        """Return whether the flow fits, and every promise still holds. It reserves nothing."""
        judge = self.judge(request)
        queues, key = self._place(judge)
        own = queues.get(key) or _Queue(judge)
        others = [queue for queue in queues.values() if queue is not own]
        above = [queue for queue in others if self._takes_service(queue, own)]
        below = [queue for queue in others if self._takes_service(own, queue)]
        # Where the model shows that a queue is served first, its reservations surely take service from this flow. Any
        # other queue only may share the link. So first decide beside the sure queues alone, and then beside all.
        decision = _beside(judge, request, own, [queue for queue in above if _ranked(queue, own)])
        if not above and not below:
            return decision
        shared = _beside(judge, request, own, above)
        checks = [
            (shared, False),
            *((self._below(queue, request, own, others), _ranked(own, queue)) for queue in below),
        ]
        every = [decision, *(each for each, _ in checks)]
        most_bps, count = min(each.max_rate_bps for each in every), min(each.max_count for each in every)
        worst, certain = max(checks, key=lambda each: (ANSWERS.index(each[0].decision), each[1]))
        if decision and worst:
            return dataclasses.replace(shared, max_rate_bps=most_bps, max_count=count)
        if not decision:
            return dataclasses.replace(decision, max_rate_bps=most_bps, max_count=count)
        outcome = Outcome("other_queue", "", shared.basis, max_rate_bps=most_bps, max_count=count)
        return dataclasses.replace(
            shared,
            decision=worst.decision if certain else "unknown",
            code=outcome.code,
            reason=_other_queue(worst.aggregate, certain),
            advice=judge.next_step(request, outcome),
            max_rate_bps=most_bps,
            max_count=count,
        )

    def hold(self, request: Request) -> Ticket:
        """Count a flow against later ones, whether it fits or not."""
        judge = self.judge(request)
        queues, key = self._place(judge)
        queue = queues.setdefault(key, _Queue(judge))
        flows, promise = judge.flows(request), (request.delay_ns, next(self._numbers), request.name)
        bisect.insort(queue.promises, promise)
        queue.sizes[flows.packet_bytes] += 1
        queue.number += flows.number
        return Ticket(queue, promise, queue.costed.add(flows.together), flows)

    def release(self, ticket: Ticket) -> None:
        """Stop counting a flow."""
        queue = ticket.queue
        del queue.promises[bisect.bisect_left(queue.promises, ticket.promise)]
        queue.costed.remove(ticket.part)
        queue.sizes -= collections.Counter([ticket.flows.packet_bytes])
        queue.number -= ticket.flows.number
        if not queue.promises:
            queues, key = self._place(queue.judge)
            del queues[key]

    def _below(self, queue: _Queue, request: Request, own: _Queue, others: list[_Queue]) -> Decision:
        """Return whether the flows in another queue keep their promise if the request is served before them."""
        rivals = [own, *(each for each in others if each is not queue and self._takes_service(each, queue))]
        promised = dataclasses.replace(request, delay_ns=queue.promises[0][0])
        return queue.judge.decide(promised, _held(queue, rivals, flow_passes=True))

    def _place(self, judge: Judge) -> tuple[dict[tuple[bool, str], _Queue], tuple[bool, str]]:
        """Return the direction's queues and the aggregate's key there. Those in one queue of the model share a key."""
        row = judge.service.rows[0]
        key = (True, judge.rooms[0].queue["queue"]) if len(judge.rooms) == 1 else (False, row["aggregate"])
        return self._queues[row["direction"]], key

    def _takes_service(self, queue: _Queue, other: _Queue) -> bool:
        """Return whether the flows of one queue may be served before those of the other."""
        if queue.rank is not None and other.rank is not None:
            return queue.rank > other.rank
        return not self._isolated


def admit_all(
    tables: ResultTables, requests: Requests, defaults: Defaults, options: AdmissionOptions, isolated: bool
) -> list[Decision]:
    """Return one decision for each request, in order."""
    reservations = Reservations(tables, defaults, options, isolated)
    asked = read_requests(requests, overhead_of(tables))
    for place, request in asked:
        try:
            reservations.judge(request)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
    decisions = []
    for _, request in asked:
        decisions.append(reservations.decide(request))
        if decisions[-1]:
            reservations.hold(request)
    return decisions


def _ranked(queue: _Queue, other: _Queue) -> bool:
    """Return whether the model shows which of two queues is served first."""
    return queue.rank is not None and other.rank is not None


def _other_queue(aggregate: str, certain: bool) -> str:
    reason = f"It fits in its own aggregate, but {aggregate!r} could miss a target"
    if certain:
        return f"{reason}, since this flow would be served before those admitted there."
    return (
        f"{reason} if the flows admitted to different aggregates share a link. If each aggregate has a rate of its "
        "own, say so with --isolated."
    )


def _held(own: _Queue, rivals: list[_Queue], flow_passes: bool = False) -> Held | None:
    """Return the flows of a queue together with those of the `rivals` that may pass them, or None if there are none."""
    filled = [queue for queue in (own, *rivals) if queue.promises]
    if not filled:
        return None
    return Held(
        costed=functools.reduce(summed, (queue.costed.curve() for queue in filled)),
        packet_bytes=min(min(queue.sizes) for queue in filled),
        number=sum(queue.number for queue in filled),
        passing_bps=sum(queue.costed.curve().rate_bps[-1] for queue in rivals),
        flow_passes=flow_passes,
    )


def _beside(judge: Judge, request: Request, own: _Queue, rivals: list[_Queue]) -> Decision:
    """Return the decision under the tighter of the request's own target and that of its queue."""
    if not own.promises or request.delay_ns <= own.promises[0][0]:
        return judge.decide(request, _held(own, rivals))
    target_ns, _, name = own.promises[0]
    decision = judge.decide(dataclasses.replace(request, delay_ns=target_ns), _held(own, rivals))
    whose = repr(name) if name else "an earlier flow"
    note = f"The {format_duration(target_ns)} promised to {whose} is the target, since they share a queue."
    advice = decision.advice
    if decision.code == "delay" and decision.max_rate_bps < 1:
        # A longer target is not this flow's to ask for, so the next step is a change of the path.
        advice = judge.next_step(request, Outcome("other_queue", "", decision.basis))
    return dataclasses.replace(decision, reason=f"{decision.reason} {note}", advice=advice)
