"""The outcome where the path has a model: the load must fit the rows of each queue that it may join."""

import math

from pcapmp.decisions.admission import protection, reasons
from pcapmp.decisions.admission.decision import AdmissionOptions, Outcome, whole
from pcapmp.decisions.admission.load import Flows, Held, summed
from pcapmp.decisions.admission.request import Request
from pcapmp.decisions.admission.rows import ROWS_EPSILONS, Fit, Room, fit, rooms_of
from pcapmp.decisions.service import Service
from pcapmp.minplus.curve import pieces_of
from pcapmp.minplus.pieces import Pieces
from pcapmp.results.tables import ResultTables
from pcapmp.units import BPS_PER_BYTE_PER_NS


def rooms_for(tables: ResultTables, service: Service, options: AdmissionOptions, epsilon: float) -> list[Room]:
    """Return the room of each queue that a flow of the aggregate may join, or none if the guarantee has to decide."""
    return rooms_of(tables, service.rows[0], _taken_out(service, options), epsilon)


def _taken_out(service: Service, options: AdmissionOptions) -> str | None:
    """Return the aggregate that the rows are to leave out. One window of its traffic is put back as a load."""
    return service.rows[0]["aggregate"] if options.alone or options.window_start_ns is not None else None


class ByModel:
    """Gives the outcomes for one aggregate from the rows of its queues."""

    def __init__(
        self, tables: ResultTables, service: Service, options: AdmissionOptions, epsilon: float, rooms: list[Room]
    ) -> None:
        self._service, self._options, self._epsilon, self._rooms = service, options, epsilon, rooms
        without, direction = _taken_out(service, options), service.rows[0]["direction"]
        self._shift_ns = service.offset_ns(options.base_delay_ns)
        self._packet_ns = max(room.sending_ns(service.packet_bytes) for room in rooms)
        self._window = self._window_load() if without and not options.alone and service.windows else None
        self._slowest_ns = [protection.slowest_in_queue_ns(tables, room, without, epsilon) for room in rooms]
        self._protected = [
            protection.running(tables, label, direction, target_ns, without, epsilon)
            for label, target_ns in options.protect
        ]
        # TCP fills a queue until it drops, so a flow beside it may need a larger share of losses, and no more room.
        beside_tcp = any(room.queue.get("yielding_rate_bps") for room in rooms)
        self._lossier = {
            each: rooms_for(tables, service, options, each) for each in ROWS_EPSILONS if beside_tcp and each > epsilon
        }

    def cost(self, packet_bytes: float) -> float:
        """Return how many bytes each byte of such packets counts for."""
        return max(room.cost(packet_bytes) for room in self._rooms)

    def outcome(self, request: Request, flows: Flows, held: Held | None) -> Outcome:
        """Return the outcome in the worst queue, beside the flows already `held`."""
        held = self._with_the_window(held)
        # Packets of no stated size may be larger than the measured ones, and take longer at a hop that stores them.
        shift_ns = self._shift_ns + (0 if request.packet_bytes else self._packet_ns)
        target_ns = request.delay_ns - shift_ns
        fits = [fit(room, flows, held, target_ns) for room in self._rooms]
        worst = max(fits, key=Fit.badness)
        outcome = self._worded(request, flows, worst, worst.delay_ns + shift_ns)._replace(
            max_rate_bps=flows.each_bps(min(each.max_rate_bps for each in fits)),
            max_count=min(each.max_count for each in fits),
            running_delay_ns=self._running_delay_ns(fits, flows, held),
        )
        if worst.code in ("rate", "buffer") and (epsilon := self._epsilon_needed(flows, held, target_ns)):
            outcome = reasons.lossy_beside_tcp(outcome, epsilon)
        for protected in self._protected:
            outcome = self._protecting(protected, outcome, flows, held)
        return outcome

    def _worded(self, request: Request, flows: Flows, worst: Fit, delay_ns: float) -> Outcome:
        """Return the outcome that the fit in one queue stands for. `delay_ns` is the flow's true bound."""
        room, queue = worst.room, worst.room.queue
        link_bytes_per_ns, pair = queue["link_rate_bps"] / BPS_PER_BYTE_PER_NS, worst.pair()
        needed_bytes = needed_packets = None
        if room.buffer_unseen and worst.delay_ns < math.inf:
            needed_bytes = math.ceil(max(worst.delay_ns - queue["transit_ns"], 0) * link_bytes_per_ns)
            needed_packets = flows.packets_in(needed_bytes, self._service.mean_packet_bytes)
        capped = room.rate_bps.max(initial=0) == queue.get("flow_max_bps")  # the rows end at what one flow got
        beyond = reasons.past_the_model(worst) if worst.code == "fits" else ""
        said = (
            reasons.by_model(worst, delay_ns, request, self._epsilon, self._service.relative),
            *reasons.grounds(worst, self._options.alone),
            beyond,
            pair and f"The pair {pair} limits it.",
        )
        return Outcome(
            code=worst.code,
            reason=" ".join(filter(None, said)),
            basis="model",
            delay_bound_ns=whole(delay_ns),
            backlog_bound_bytes=whole(link_bytes_per_ns * worst.delay_ns + (queue["bucket_bytes"] or 0)),
            extrapolated=bool(beyond),
            epsilon=self._epsilon,
            window_start_ns=self._options.window_start_ns,
            buffer_needed_bytes=needed_bytes,
            buffer_needed_packets=needed_packets,
            pair=pair,
            warnings=tuple(reasons.cautions(room, flows)),
            shown=worst.code != "rate" or not (queue.get("idle_hop") or capped),
            unshown_code="unexplained" if capped else "unsaturated",
            burst_max_bytes=worst.burst_max_bytes / flows.cost / flows.number,
        )

    def _protecting(self, protected: protection.Running, outcome: Outcome, flows: Flows, held: Held | None) -> Outcome:
        """Return the outcome that also keeps a running aggregate within its delay."""
        if not protected.rooms:
            return reasons.unprotectable(outcome, protected.aggregate, protected.target_ns)
        target_ns = protected.target_ns - self._shift_ns
        theirs = [
            protection.beside(room, protected.measured_ns, own, flows, held, target_ns)
            for room in protected.rooms
            for own in self._rooms
        ]
        worst = max(theirs, key=Fit.badness)
        if outcome.code == "fits" and worst.code != "fits":
            delay_ns = worst.delay_ns + self._shift_ns
            outcome = reasons.unprotected(outcome, protected.aggregate, protected.target_ns, delay_ns)
        most_bps = flows.each_bps(min(each.max_rate_bps for each in theirs))
        return outcome.at_most(most_bps, min(each.max_count for each in theirs))

    def _running_delay_ns(self, fits: list[Fit], flows: Flows, held: Held | None) -> float | None:
        """Return the delay of the slowest running traffic in the flow's queues, or None if it has no bound."""
        delays_ns = [
            protection.in_own_queue_ns(each, slowest_ns, flows, held)
            for each, slowest_ns in zip(fits, self._slowest_ns, strict=True)
            if slowest_ns is not None
        ]
        slowest_ns = max(delays_ns, default=math.inf)
        return whole(slowest_ns + self._shift_ns) if slowest_ns < math.inf else None

    def _epsilon_needed(self, flows: Flows, held: Held | None, target_ns: float) -> float | None:
        """Return the smallest larger epsilon at which the load fits beside TCP, or None."""
        needed = None
        for epsilon, rooms in reversed(self._lossier.items()):  # a load that fails at one fails at all smaller ones
            if any(fit(room, flows, held, target_ns).code != "fits" for room in rooms):
                break
            needed = epsilon
        return needed

    def _with_the_window(self, held: Held | None) -> Held | None:
        """Return the held flows together with the traffic of the window that --window-start names."""
        if self._window is None:
            return held
        return held._replace(costed=summed(held.costed, self._window)) if held else Held(self._window, one_queue=True)

    def _window_load(self) -> Pieces:
        t_ns, sent_bytes, rate_bps = pieces_of(self._service.windows[0].envelope)
        cost = self.cost(self._service.mean_packet_bytes)
        return Pieces(t_ns, sent_bytes * cost, rate_bps * cost)
