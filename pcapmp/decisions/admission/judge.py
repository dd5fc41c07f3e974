"""Admit, reject or unknown: the outcome from the rows of `headroom`, unless a veto applies."""

import math
import weakref

from pcapmp.decisions.admission import advice, reasons, vetoes
from pcapmp.decisions.admission.by_guarantee import ByGuarantee
from pcapmp.decisions.admission.by_model import ByModel, rooms_for
from pcapmp.decisions.admission.decision import AdmissionOptions, Answer, Decision, Outcome
from pcapmp.decisions.admission.load import Flows, Held
from pcapmp.decisions.admission.request import Request
from pcapmp.decisions.admission.rows import carried_bytes
from pcapmp.decisions.service import Service, service_of
from pcapmp.results.path import DEFAULT_EPSILON
from pcapmp.results.tables import ResultTables

_MOST_FLOWS = 2**53  # stands for a count that nothing limits
_COPIED = [name for name in Outcome._fields if name in Decision.__annotations__ and name != "warnings"]


class Judge:
    """Decides requests for one aggregate and direction. All that does not depend on the request is prepared once."""

    def __init__(self, tables: ResultTables, service: Service, options: AdmissionOptions) -> None:
        self.service, self._options, self._tables = service, options, weakref.proxy(tables)
        self._epsilon = max(DEFAULT_EPSILON, service.epsilon) if options.epsilon is None else options.epsilon
        self.rooms = rooms_for(tables, service, options, self._epsilon)
        self._basis: ByModel | ByGuarantee = (
            ByModel(tables, service, options, self._epsilon, self.rooms)
            if self.rooms
            else ByGuarantee(tables, service, options)
        )
        self._standing = vetoes.standing(tables, service, self.rooms, options, self._epsilon)
        self._limits = vetoes.limits_of(tables, service, options, bool(self.rooms))
        in_queues = min((carried_bytes(tables, each) for each in self.rooms), default=0)
        self._carried_bytes = max(service.carried_bytes, in_queues)

    def flows(self, request: Request) -> Flows:
        """Return the request's flows at their cost. Their packets are like the aggregate's unless it says."""
        packet_bytes = request.packet_bytes or min(self.service.mean_packet_bytes, request.burst_bytes or math.inf)
        cost = self._basis.cost(packet_bytes)
        return Flows(request.one(self.service.packet_bytes).times(cost), request.count, packet_bytes * cost, cost)

    def decide(self, request: Request, held: Held | None = None) -> Decision:
        """Return the decision on a flow beside the measured traffic and the flows `held`."""
        outcome, veto = self._outcome(request, held)
        answer: Answer = "admit" if outcome.code == "fits" else "reject"
        if veto is not None:
            answer, outcome = reasons.vetoed(veto, outcome, self.service, request, self._epsilon)
        outcome, row = _agreeing(outcome, request, answer == "admit"), self.service.rows[0]
        return Decision(
            decision=answer,
            **{name: getattr(outcome, name) for name in _COPIED},
            advice=None if answer == "admit" else self.next_step(request, outcome),
            name=request.name,
            aggregate=row["aggregate"],
            direction=row["direction"],
            warnings=(
                *reasons.warnings(self.service, request, self._options.alone, self._carried_bytes),
                *outcome.warnings,
            ),
        )

    def next_step(self, request: Request, outcome: Outcome) -> str:
        """Return the command to run after a refusal."""
        queue = self.rooms[0].queue if self.rooms else None
        return advice.next_step(self._tables, self.service, self._options, request, outcome, queue)

    def _outcome(self, request: Request, held: Held | None) -> tuple[Outcome, vetoes.Veto | None]:
        """Return what the rows or the guarantee say, and the veto against it if there is one."""
        if self._standing is not None:
            return Outcome("", "", "model" if self.rooms else "guarantee", epsilon=self._epsilon), self._standing
        outcome = self._basis.outcome(request, self.flows(request), held)
        held_bps = held.rate_bps if held else 0.0
        veto = vetoes.on_request(self._limits, self.service, request, outcome, held_bps)
        return vetoes.within(self._limits, request, outcome, held_bps), veto


def _agreeing(outcome: Outcome, request: Request, admitted: bool) -> Outcome:
    """Return the outcome with a whole largest rate and count, which rounding cannot set against the answer."""
    most_bps, count = math.floor(outcome.max_rate_bps), int(min(outcome.max_count, _MOST_FLOWS))
    if admitted:
        return outcome._replace(
            max_rate_bps=float(max(most_bps, request.rate_bps)), max_count=max(count, request.count)
        )
    slower_bps = max(math.ceil(request.rate_bps) - 1, 0)
    return outcome._replace(max_rate_bps=float(min(most_bps, slower_bps)), max_count=min(count, request.count - 1))


_KNOWN: weakref.WeakKeyDictionary[ResultTables, dict[tuple[object, ...], Judge]] = weakref.WeakKeyDictionary()


def judge_of(tables: ResultTables, aggregate: str | None, direction: str | None, options: AdmissionOptions) -> Judge:
    """Return the judge, prepared once for each loaded result. Raises `InputError` if the result lacks the aggregate."""
    known, key = _KNOWN.setdefault(tables, {}), (aggregate, direction, options)
    if key not in known:
        known[key] = Judge(tables, service_of(tables, aggregate, direction, options.window_start_ns), options)
    return known[key]
