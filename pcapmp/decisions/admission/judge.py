"""Admit, reject or unknown: the outcome from the rows of `headroom`, unless a veto applies."""

import dataclasses
import math
import weakref

from pcapmp.decisions.admission import advice, protection, reasons, vetoes
from pcapmp.decisions.admission.by_guarantee import by_guarantee, offset_ns, unseen_cost
from pcapmp.decisions.admission.by_model import CODES, Fit, Flows, Room, fit, rooms_of
from pcapmp.decisions.admission.decision import AdmissionOptions, Answer, Decision, Outcome
from pcapmp.decisions.admission.load import NOTHING_HELD, Held, summed
from pcapmp.decisions.admission.request import Request
from pcapmp.decisions.service import Service, service_of
from pcapmp.minplus.curve import pieces_of
from pcapmp.minplus.pieces import Pieces
from pcapmp.results.path import DEFAULT_EPSILON
from pcapmp.results.tables import ResultTables
from pcapmp.units import BPS_PER_BYTE_PER_NS

_MOST_FLOWS = 2**53  # where nothing limits the count, as for flows of no rate


class Judge:
    """Decides requests for one aggregate and direction."""

    def __init__(self, tables: ResultTables, service: Service, options: AdmissionOptions) -> None:
        self.service, self._options, self._tables, row = service, options, weakref.proxy(tables), service.rows[0]
        self._epsilon = epsilon = max(DEFAULT_EPSILON, service.epsilon) if options.epsilon is None else options.epsilon
        # In one window the aggregate's traffic is that window's. So it is taken out of the rows, and added as a load.
        without = row["aggregate"] if options.alone or options.window_start_ns is not None else None
        self.rooms: list[Room] = rooms_of(tables, row, without, epsilon) if _has_rows(tables, epsilon) else []
        self._window = self._window_load() if self.rooms and without and not options.alone and service.windows else None
        self._shift_ns = offset_ns(service, options.base_delay_ns)
        slowest_bps = min((room.queue["link_rate_bps"] for room in self.rooms), default=math.inf)
        self._packet_ns = service.packet_bytes * BPS_PER_BYTE_PER_NS / slowest_bps
        self._standing = vetoes.standing(tables, service, self.rooms, options, epsilon)
        self._limits = vetoes.limits_of(tables, service, bool(self.rooms))
        self._slowest_ns = [protection.slowest_in_queue_ns(tables, room, without, epsilon) for room in self.rooms]
        self._protected = [
            protection.running(tables, label, row["direction"], target_ns, without, epsilon)
            for label, target_ns in options.protect
        ]

    def flows(self, request: Request) -> Flows:
        """Return the request's flows in bytes of the rows. Their packets are like the aggregate's unless it says."""
        service = self.service
        packet_bytes = request.packet_bytes or min(service.mean_packet_bytes, request.burst_bytes or math.inf)
        cost = max((room.cost(packet_bytes) for room in self.rooms), default=0) or unseen_cost(
            self._tables, service, packet_bytes
        )
        return Flows(request.one(service.packet_bytes).times(cost), request.count, packet_bytes * cost)

    def decide(self, request: Request, held: Held | None = None) -> Decision:
        """Return the decision on a flow beside the measured traffic and the flows `held`."""
        service, flows, veto = self.service, self.flows(request), self._standing
        cost = flows.one.burst_bytes / request.one(service.packet_bytes).burst_bytes
        if veto is not None:
            outcome = Outcome(veto.code, "", basis="model" if self.rooms else "guarantee", epsilon=self._epsilon)
        else:
            outcome = (
                self._by_model(request, flows, cost, held)
                if self.rooms
                else self._by_guarantee(request, flows, cost, held)
            )
            load_bps = request.rate_bps * request.count + (held.costed.rate_bps[-1] if held else 0)
            veto = vetoes.on_request(self._limits, service, self._options, request, outcome, load_bps)
            outcome = self._within_the_limits(outcome, request, load_bps)
        answer: Answer = "admit" if outcome.code == "fits" else "reject"
        if veto is not None:
            answer, outcome = reasons.vetoed(veto, outcome, service, request, self._epsilon)
        admitted, row = answer == "admit", service.rows[0]
        # The largest rate and count are worked out apart from the decision, and may differ from it by rounding.
        count = int(min(outcome.max_count, _MOST_FLOWS))
        figures = outcome._replace(
            max_rate_bps=float(max(math.floor(outcome.max_rate_bps), request.rate_bps * admitted)),
            max_count=max(count, request.count) if admitted else min(count, request.count - 1),
        )
        return Decision(
            decision=answer,
            **{name: getattr(figures, name) for name in _COPIED},
            advice=None if admitted else advice.next_step(self._tables, service, self._options, request, figures),
            name=request.name,
            aggregate=row["aggregate"],
            direction=row["direction"],
            warnings=reasons.warnings(service, request, self._options.alone) + outcome.warnings,
        )

    def _by_model(self, request: Request, flows: Flows, cost: float, held: Held | None) -> Outcome:
        if self._window is not None:
            load = self._window if held is None else summed(held.costed, self._window)
            held = (held or NOTHING_HELD._replace(one_queue=True))._replace(costed=load)
        # Packets of no stated size may be larger than the measured ones, and take longer at a hop that stores them.
        shift_ns = self._shift_ns + (0 if request.packet_bytes else self._packet_ns)
        fits = [fit(room, flows, held, request.delay_ns - shift_ns) for room in self.rooms]
        worst = max(fits, key=lambda each: (CODES.index(each.code), each.delay_ns))
        outcome = self._outcome(request, flows, cost, worst, worst.delay_ns + shift_ns)._replace(
            running_delay_ns=self._running_delay_ns(fits)
        )
        for protected in self._protected:
            target_ns = protected.target_ns - self._shift_ns
            theirs = [
                protection.beside(protected, room, own, flows, held, target_ns)
                for room in protected.rooms
                for own in self.rooms
            ]
            fits += theirs
            if outcome.code == "fits" and (not theirs or any(each.code != "fits" for each in theirs)):
                delay_ns = max((each.delay_ns for each in theirs), default=math.inf) + self._shift_ns
                outcome = reasons.unprotected(outcome, protected, delay_ns)
            if not theirs:
                return outcome
        most_bps = min(each.max_rate_bps for each in fits) / cost / request.count
        return outcome._replace(max_rate_bps=most_bps, max_count=min(each.max_count for each in fits))

    def _outcome(self, request: Request, flows: Flows, cost: float, worst: Fit, delay_ns: float) -> Outcome:
        room, queue, admitted = worst.room, worst.room.queue, worst.code == "fits"
        served_bytes = queue["link_rate_bps"] / BPS_PER_BYTE_PER_NS
        bucket_bytes = queue["bucket_bytes"] or 0
        needed = worst.delay_ns < math.inf and queue["buffer_bytes"] is None and room.burst_max_bytes.min() == math.inf
        needed_bytes = math.ceil(max(worst.delay_ns - queue["transit_ns"], 0) * served_bytes) if needed else None
        smallest_bytes = min(flows.packet_bytes / cost, self.service.mean_packet_bytes)
        beyond = reasons.past_the_model(worst) if admitted else ""
        pair = room.pairs[worst.row] if room.pairs and worst.row is not None else queue.get("name")
        return Outcome(
            code=worst.code,
            reason=reasons.by_model(
                worst, delay_ns, request, self._epsilon, self.service.relative, self._options.alone, beyond, pair
            ),
            basis="model",
            delay_bound_ns=_whole(delay_ns),
            backlog_bound_bytes=_whole(served_bytes * worst.delay_ns + bucket_bytes),
            extrapolated=bool(beyond),
            epsilon=self._epsilon,
            window_start_ns=self._options.window_start_ns,
            buffer_needed_bytes=needed_bytes,
            buffer_needed_packets=None if needed_bytes is None else math.ceil(needed_bytes / smallest_bytes),
            pair=pair,
            warnings=reasons.cautions(worst, flows, cost),
            shown=worst.code != "rate" or not queue.get("idle_hop"),
            burst_max_bytes=worst.burst_max_bytes / cost / request.count,
        )

    def _running_delay_ns(self, fits: list[Fit]) -> float | None:
        delays_ns = [
            protection.shielded_ns(each.room, slowest_ns)
            if each.room.queue["scheduler"] == "fair"
            else each.delay_ns + protection.excess_ns(each.room, slowest_ns)
            for each, slowest_ns in zip(fits, self._slowest_ns, strict=True)
            if slowest_ns is not None and each.delay_ns < math.inf
        ]
        return _whole(max(delays_ns) + self._shift_ns) if delays_ns else None

    def _by_guarantee(self, request: Request, flows: Flows, cost: float, held: Held | None) -> Outcome:
        """The guarantee is of one aggregate, so it can protect only that one's own traffic, by a tighter target."""
        label, load = self.service.rows[0]["aggregate"], held and held.costed
        outcome = by_guarantee(self.service, request, flows, cost, self._options, load)
        for protected in self._protected:
            tighter = dataclasses.replace(request, delay_ns=min(protected.target_ns, request.delay_ns))
            theirs = by_guarantee(self.service, tighter, flows, cost, self._options, load)
            known = protected.aggregate == label
            if outcome.code == "fits" and not (known and theirs.code == "fits"):
                outcome = reasons.unprotected(outcome, protected, theirs.delay_bound_ns if known else math.inf)
            outcome = outcome._replace(max_rate_bps=theirs.max_rate_bps * known, max_count=theirs.max_count * known)
        return outcome._replace(reason=f"{outcome.reason} {reasons.no_model(self._tables, self.service)}")

    def _within_the_limits(self, outcome: Outcome, request: Request, load_bps: float) -> Outcome:
        """Return the outcome with a largest rate and count that no veto would stop."""
        most_bps, count = self._limits.flow_max_bps, math.inf
        if self._limits.unexplained:
            spare_bps = max(most_bps - load_bps + request.rate_bps * request.count, 0)
            most_bps, count = spare_bps / request.count, spare_bps / max(request.rate_bps, 1e-9)
        elif request.rate_bps > most_bps:
            count = 0
        if self.service.relative and self._options.base_delay_ns is None:
            return outcome._replace(max_rate_bps=0, max_count=0)
        return outcome._replace(
            max_rate_bps=min(outcome.max_rate_bps, most_bps), max_count=min(outcome.max_count, count)
        )

    def _window_load(self) -> Pieces:
        t_ns, sent_bytes, rate_bps = pieces_of(self.service.windows[0].envelope)
        cost = max(room.cost(self.service.mean_packet_bytes) for room in self.rooms)
        return Pieces(t_ns, sent_bytes * cost, rate_bps * cost)


_COPIED = [name for name in Outcome._fields if name in Decision.__annotations__ and name != "warnings"]


def _has_rows(tables: ResultTables, epsilon: float) -> bool:
    """Probes show the limit themselves. Rows without `wait_ns` come from a scan too coarse for a tiny epsilon."""
    if tables.provenance.command in ("scan", "chirp") or "headroom" not in tables.details:
        return False
    return epsilon >= DEFAULT_EPSILON or "wait_ns" in tables.details["headroom"].column_names


def _whole(bound: float) -> float:
    return math.ceil(bound) if bound < math.inf else math.inf


_KNOWN: weakref.WeakKeyDictionary[ResultTables, dict[tuple[object, ...], Judge]] = weakref.WeakKeyDictionary()


def judge_of(tables: ResultTables, aggregate: str | None, direction: str | None, options: AdmissionOptions) -> Judge:
    """Return the judge, prepared once for each loaded result. Raises `InputError` if the result lacks the aggregate."""
    known, key = _KNOWN.setdefault(tables, {}), (aggregate, direction, options)
    if key not in known:
        known[key] = Judge(tables, service_of(tables, aggregate, direction, options.window_start_ns), options)
    return known[key]
