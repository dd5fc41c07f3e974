"""From a link and the queues that it empties to a model of each queue, and the room in it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pcapmp.inference.droppers import Dropper, fit_dropper
from pcapmp.inference.gaps import NEGLIGIBLE_LOAD, backlog_ns, waits_ns
from pcapmp.inference.headroom import EPSILONS, LEAST_MARGIN, Room, Setting, room_beside, time_shares
from pcapmp.inference.layouts import Lane, Server, share_predicted
from pcapmp.inference.links import Link, measured_gaps
from pcapmp.inference.others import MOST_LOAD
from pcapmp.inference.packets import Direction, Flags, Packets
from pcapmp.inference.proposals import slowed
from pcapmp.inference.stated import Stated, cost_of
from pcapmp.inference.survey import Rivals, Survey
from pcapmp.inference.transfers import Transfers, long_transfers
from pcapmp.matching.traces import Flows
from pcapmp.model.traffic import Floats
from pcapmp.units import BPS_PER_BYTE_PER_NS

EVERY_GROUP = -1  # in place of a group: all the queue's own traffic is taken away
# The room is also worked out with one group's traffic taken away, but only for this many of the largest groups. Each
# needs a scan of its own, and taking a smaller group away would change little.
_MOST_SCANS_WITHOUT = 8
_ACCIDENTS = 2  # losses that say nothing of a share, such as packets in flight when a capture was stopped
# The share of a queue's drops that look stray: RED and PIE also drop just after the queue has emptied, and hidden
# traffic may fill a buffer between two captured packets. Without a dropper, all of them are stray.
_UNSEEN_DROPS: dict[str | None, float] = {"aqm": 0.1, "tail": 0.02, None: -1.0}
_ROUTE_PACKETS = 8  # of a flow, before its usual lateness is put down to its route


class Evidence(NamedTuple):
    """What is known of one direction."""

    packets: Direction
    flows: Flows
    stated: Stated
    sample: Packets
    signals: Packets  # the sample's drops and ECN marks
    dropped: Packets  # all that a queue dropped
    stray: Packets  # all that were lost for no reason that a queue gives
    stray_weight: float  # some stray losses fall where the queue is full, and pass for its drops
    policed: bool  # packets were lost to a policer

    def stray_share(self, own: Flags, unseen_drops: float = 0.0) -> float:
        """Return the share of some flows' packets that were lost astray, less a share of their queue's drops."""
        stray, dropped = (np.count_nonzero(own[each.flow]) for each in (self.stray, self.dropped))
        delivered = self.flows.totals["packets"].sum(where=own & self.packets.flows)
        lost = max(stray - _ACCIDENTS - unseen_drops * dropped, 0)
        return float(lost * self.stray_weight / max(stray + delivered, 1))


class QueueModel(NamedTuple):
    """A queue, and the room in it."""

    lane: Lane
    stray_share: float
    setting: Setting | None = None  # None if the trace does not show its link
    rooms: Mapping[int | None, Room] = {}  # by the group that is taken away; None for no group
    seen: Dropper = Dropper()  # as the trace showed it, whatever was stated
    hidden_load: float = 0.0
    stalled_load: float = 0.0  # the part of the hidden load that is a few stalls, and no traffic
    fit: float = 0.0
    evidence_ns: float = 0.0  # the longest busy period


class _Plan(NamedTuple):
    """The scans that one queue needs, by their numbers."""

    lane: Lane
    transfers: Transfers | None
    staying: dict[int | None, Flags]  # by the group that is taken away: the queue's flows that are left
    scans: dict[int | None, int]
    above: int  # beside only what goes first


class OnOneLink:
    """Surveys a link, and models its queues."""

    def __init__(self, evidence: Evidence, server: Server, link: Link) -> None:
        self._evidence, self._server, self._link = evidence, server, link
        self._cost, self._fair = cost_of(link, evidence.stated), server.scheduler == "fair"
        self._sample, dropped = (each.where(server.carries[each.flow]) for each in (evidence.sample, evidence.dropped))
        self._rivals: list[Rivals] = []
        plans = [self._plan(lane) for lane in server.lanes]
        self.survey = survey = Survey(evidence.packets, server, link, self._cost, dropped)
        survey.run(self._rivals)

        self._first_load = float(survey.first_loads.mean())
        slower = link._replace(queue=slowed(link.queue, 1 / (1 - min(self._first_load, MOST_LOAD))))
        self._fit = share_predicted(server, slower, self._sample, min(survey.queued_load, MOST_LOAD))
        gaps = measured_gaps(self._sample if server.scheduler == "fifo" else self._sample.as_served(), 0)
        self._evidence_ns = float(np.bincount(gaps.period, gaps.departure_gap_ns).max(initial=0))
        self.queues = [self._queue(plan) for plan in plans]

    def _plan(self, lane: Lane) -> _Plan:
        flows, own = self._evidence.flows, lane.own & self._evidence.packets.flows
        transfers = None if self._fair else long_transfers(self._sample, own, flows, self._link)
        staying: dict[int | None, Flags] = {None: own, EVERY_GROUP: own & False}
        sent_bytes = np.bincount(flows.group[own], flows.totals["bytes"][own])
        for largest in np.argsort(-sent_bytes, kind="stable")[:_MOST_SCANS_WITHOUT].tolist():
            if sent_bytes[largest] >= max(NEGLIGIBLE_LOAD * sent_bytes.sum(), 1):
                staying[largest] = own & (flows.group != largest)
        replayed = own if transfers is None else own & ~transfers.flows
        scans = {group: self._scan_beside(lane.ahead | (replayed & each)) for group, each in staying.items()}
        return _Plan(lane, transfers, staying, scans, self._scan_beside(lane.ahead, queued=False))

    def _scan_beside(self, flows: Flags, queued: bool = True) -> int:
        """Return the number of the scan beside these flows, which is added unless it is planned already."""
        ours, size = self._evidence.packets.flows, self._sample.size
        flows = flows | ~ours if (flows | ~ours).all() else flows & ours  # a scan beside all flows masks no packet
        for number, each in enumerate(self._rivals):
            if each.queued == queued and (each.flows == flows).all():
                return number
        work_ns = self._cost.works_ns(size) if self._link.stated else self._link.queue.sending_ns(size)
        sent_bytes = self._evidence.flows.totals["bytes"].sum(where=flows & ours)
        load = sent_bytes * work_ns.sum() / size.sum(dtype=float) / self._evidence.packets.duration_ns
        self._rivals.append(Rivals(flows, float(load), queued))
        return len(self._rivals) - 1

    def _queue(self, plan: _Plan) -> QueueModel:
        evidence, link, lane, survey = self._evidence, self._link, plan.lane, self.survey
        own, signals = (each.where(lane.own[each.flow]) for each in (self._sample, evidence.signals))
        seen = fit_dropper(own, signals, link, self._fair, bool(lane.ahead.any()) or self._first_load > NEGLIGIBLE_LOAD)
        dropper = evidence.stated.dropper(seen, link)
        stray_share = evidence.stray_share(lane.own, _UNSEEN_DROPS[dropper.policy])
        shares = time_shares(stray_share)
        late_ns = np.maximum(survey.lateness_ns(shares[: len(EPSILONS)]), self._longest_route_ns())
        longest_ns = evidence.flows.totals["delay_max_ns"].max(where=lane.own & evidence.packets.flows, initial=0)
        # Noise at the two ends of the longest busy periods blurs the rate.
        blur = link.noise_ns / max(4 * self._evidence_ns, 1) if link.explains and not link.stated else 0
        setting = Setting(
            link=link,
            cost=self._cost,
            dropper=dropper,
            transits_ns=np.maximum(link.transits_ns[1] + late_ns, 0) + self._blocking_ns(lane),
            stray_share=stray_share,
            trusted_share=(1 - float(np.clip(blur, LEAST_MARGIN, 0.5))) * survey.trusted_share,
            mean_work_ns=float(link.queue.sending_ns(own.size).mean()) if len(own.size) else link.usual_work_ns,
            window_ns=survey.window_ns,
            tried_ns=max(float(longest_ns) - link.transits_ns[1], 0),
        )
        loads = survey.hidden_load, survey.stalled_load
        rooms = self._rooms(plan, setting, shares)
        return QueueModel(lane, stray_share, setting, rooms, seen, *loads, self._fit, self._evidence_ns)

    def _rooms(self, plan: _Plan, setting: Setting, shares: Floats) -> dict[int | None, Room]:
        found = {number: self.survey.backlogs(number, shares) for number in {plan.above, *plan.scans.values()}}
        sent_bytes, duration_ns = self._evidence.flows.totals["bytes"], self._evidence.packets.duration_ns
        rooms = {}
        for group, number in plan.scans.items():
            yielding_bytes = sent_bytes.sum(where=plan.transfers.flows & plan.staying[group]) if plan.transfers else 0
            above = found[number if self._fair else plan.above]
            room = room_beside(setting, found[number], above, plan.transfers if yielding_bytes else None)
            yielding_bps = float(yielding_bytes * BPS_PER_BYTE_PER_NS / duration_ns)
            rooms[group] = room._replace(free_bps=max(room.free_bps - yielding_bps, 0), yielding_bps=yielding_bps)
        return rooms

    def _longest_route_ns(self) -> float:
        """Return by how much the flows on the slowest route are later than others. A new flow may be hashed to it."""
        sample, link = self._sample, self._link
        if self._fair:  # each flow's first packets find its own queue empty
            late_ns, most_ns = waits_ns(sample), np.inf
        elif self._server.scheduler == "fifo" and link.explains and link.noise_ns >= 2 * link.usual_work_ns:
            due_ns = sample.arrival_ns + backlog_ns(sample.arrival_ns, link.queue.sending_ns(sample.size))
            late_ns, most_ns = link.done_ns(sample) - due_ns, link.noise_ns
        else:
            return 0.0
        flow = np.unique(sample.flow, return_inverse=True)[1]
        least_ns = np.full(flow.max() + 1, np.inf)
        np.minimum.at(least_ns, flow, late_ns)
        return min(float(least_ns.max(where=np.bincount(flow) >= _ROUTE_PACKETS, initial=0)), most_ns)

    def _blocking_ns(self, lane: Lane) -> float:
        """Return how long a packet waits for those that it should overtake, but that the interface already holds."""
        sample, link, lanes = self._sample, self._link, self._server.lanes
        if self._fair:  # read from the packets that came to an empty queue of their own while the link was busy
            order = np.argsort(sample.flow, kind="stable")
            wait_ns, arrival_ns, flow = waits_ns(sample)[order], sample.arrival_ns[order], sample.flow[order]
            alone = (np.diff(flow) != 0) | (np.diff(arrival_ns) > wait_ns[:-1])
            waited_ns = wait_ns[1:][alone & (wait_ns[1:] > link.noise_ns * link.explains)]
            return max(float(np.median(waited_ns)) if len(waited_ns) else 0.0, link.usual_work_ns)
        if lane is lanes[0]:
            return 0.0
        first = sample.where(lanes[-1].own[sample.flow])
        work_ns = link.queue.sending_ns(first.size)
        seen_ns = np.quantile(waits_ns(first) - backlog_ns(first.arrival_ns, work_ns) + work_ns, 0.99)
        return max(float(seen_ns), link.usual_work_ns)
