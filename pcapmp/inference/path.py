"""Runs the steps of inference for each direction."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pcapmp.inference.droppers import fit_dropper
from pcapmp.inference.gaps import NEGLIGIBLE_LOAD, backlog_ns, waits_ns
from pcapmp.inference.headroom import EPSILONS, LEAST_MARGIN, Room, Setting, room_beside, time_shares
from pcapmp.inference.layouts import Lane, Layout, Server, choose_layout, share_predicted
from pcapmp.inference.links import Link, measured_gaps
from pcapmp.inference.packets import Direction, Flags, Packets, joined
from pcapmp.inference.proposals import slowed
from pcapmp.inference.stated import Stated, cost_of
from pcapmp.inference.survey import Rivals, Survey
from pcapmp.inference.transfers import long_transfers
from pcapmp.losses.causes import Cause, Causes
from pcapmp.matching.traces import Flows, Matched
from pcapmp.model.traffic import Floats, Integers

DIRECTIONS = ("forward", "reverse")
EVERY_GROUP = -1  # in place of a group: all the queue's own traffic is taken away
# The room is also worked out with one group's traffic taken away, but only for this many of the largest groups. Each
# needs a scan of its own, and taking a smaller group away would change little.
_MOST_SCANS_WITHOUT = 8
_ACCIDENTS = 2  # losses that say nothing of a share, such as packets in flight when a capture was stopped
# The share of a queue's drops that look stray: RED and PIE also drop just after the queue has emptied, and hidden
# traffic may fill a buffer between two captured packets.
_UNSEEN_DROPS: dict[str | None, float] = {"aqm": 0.1, "tail": 0.02}
_ROUTE_PACKETS = 8  # of a flow, before its usual lateness is put down to its route


class QueueModel(NamedTuple):
    """A queue, and the room in it."""

    lane: Lane
    stray_share: float  # of its packets, those lost for no reason that the queue gives
    setting: Setting | None = None  # None if the trace does not show its link
    rooms: Mapping[int | None, Room] = {}  # by the group that is taken away; None for no group
    hidden_load: float = 0.0
    fit: float = 0.0
    evidence_ns: float = 0.0  # the longest busy period
    wait_max_ns: float = 0.0
    seen_buffer_ns: float = 0.0  # where the trace showed tail drop, whatever was stated
    stalled_load: float = 0.0  # the part of the hidden load that is a few stalls, and no traffic


class DirectionModel(NamedTuple):
    """One direction."""

    name: str
    groups: Integers
    packets: Direction
    sample: Packets
    stated: Stated
    layout: Layout
    queues: list[QueueModel]  # the most overtaken first
    surveys: list[Survey]


class _Losses(NamedTuple):
    queued: Packets  # dropped by a queue
    stray: Packets
    stray_weight: float  # some stray losses fall where the queue is full, and pass for its drops


def infer(matched: Matched, causes: Causes, stated: Mapping[str, Stated]) -> list[DirectionModel]:
    """Return the model of each direction that delivered packets."""
    found, filled = [], np.diff(matched.traces.bounds) > 0
    for number, name in enumerate(DIRECTIONS):
        own = matched.traces.directions() == number
        if len(groups := np.flatnonzero(own & filled)):
            direction = Direction(matched, groups)
            losses = _losses(matched, causes, direction, np.repeat(own, np.diff(matched.unmatched.bounds)), name)
            found.append(_Inference(matched, direction, losses, stated.get(name, Stated())).model(name, groups))
    return found


def _losses(matched: Matched, causes: Causes, direction: Direction, own: Flags, name: str) -> _Losses:
    def packets(*wanted: Cause) -> Packets:
        chosen, unmatched = own & np.isin(causes.cause, wanted), matched.unmatched
        return direction.at(unmatched.time_ns[chosen], unmatched.size[chosen], unmatched.flow[chosen])

    queued, stray = packets(Cause.QUEUE), packets(Cause.RANDOM, Cause.IN_FLIGHT)
    rows = [row for row in causes.table.to_pylist() if (row["direction"], row["aggregate"]) == (name, None)]
    share = sum(row["share"] for row in rows if row["cause"] == "random")
    return _Losses(queued, stray, max(share * (direction.count + len(queued.size)) / max(len(stray.size), 1), 1))


class _Inference:
    """Of one direction."""

    def __init__(self, matched: Matched, direction: Direction, losses: _Losses, stated: Stated) -> None:
        self._flows: Flows = matched.flows
        self._ours = direction.flows
        self._direction, self._losses, self._stated = direction, losses, stated
        self._sample, self._signals = direction.sample(joined(losses.queued, _marks(matched, direction, self._ours)))

    def model(self, name: str, groups: Integers) -> DirectionModel:
        resolution_ns, flows = self._direction.resolution_ns, self._flows
        layout = choose_layout(self._sample, flows, resolution_ns, lambda some: self._stated.link(some, resolution_ns))
        queues, surveys = [], []
        for server in layout.servers:
            if server.link is None:
                queues += [QueueModel(lane, self._stray_share(lane.own, self._losses.stray)) for lane in server.lanes]
            else:
                survey, own = self._on_link(server, server.link)
                queues, surveys = [*queues, *own], [*surveys, survey]
        return DirectionModel(name, groups, self._direction, self._sample, self._stated, layout, queues, surveys)

    def _on_link(self, server: Server, link: Link) -> tuple[Survey, list[QueueModel]]:
        cost, lost, totals = cost_of(link, self._stated), self._losses.queued, self._flows.totals
        survey = Survey(self._direction, server, link, cost, lost.where(server.carries[lost.flow]))
        sample, fair = self._sample.where(server.carries[self._sample.flow]), server.scheduler == "fair"
        work_ns = (cost.works_ns if link.stated else link.queue.sending_ns)(sample.size)
        load_per_byte = work_ns.sum() / sample.size.sum(dtype=float) / self._direction.duration_ns
        rivals: list[Rivals] = []

        def scan_beside(flows: Flags, queued: bool = True) -> int:
            flows = flows | ~self._ours if (flows | ~self._ours).all() else flows & self._ours
            same = (n for n, each in enumerate(rivals) if each.queued == queued and (each.flows == flows).all())
            if (number := next(same, len(rivals))) == len(rivals):
                rivals.append(Rivals(flows, float(totals["bytes"] @ (flows & self._ours)) * load_per_byte, queued))
            return number

        plans = []
        for lane in server.lanes:
            transfers = None if fair else long_transfers(sample, lane.own & self._ours, self._flows, link)
            replayed = lane.own if transfers is None else lane.own & ~transfers.flows
            staying = self._staying(lane.own)
            scans = {group: scan_beside(lane.ahead | (replayed & flows)) for group, flows in staying.items()}
            plans.append((lane, transfers, staying, scans, scan_beside(lane.ahead, queued=False)))
        survey.run(rivals)

        first_load = float(survey.first_loads.mean())
        slower = link._replace(queue=slowed(link.queue, 1 / max(1 - first_load, 0.05)))
        fit = share_predicted(server, slower, sample, min(survey.queued_load, 0.95))
        gaps = measured_gaps(sample if server.scheduler == "fifo" else sample.as_served(), 0)
        evidence_ns = float(np.bincount(gaps.period, gaps.departure_gap_ns).max(initial=0))
        # Noise at the two ends of the longest busy periods blurs the rate.
        margin = max(LEAST_MARGIN, link.explains * link.noise_ns / max(4 * evidence_ns, 1) * (not link.stated))
        margin = 1 - (1 - min(margin, 0.5)) * survey.trusted_share
        queues = []
        for lane, transfers, staying, scans, above_scan in plans:
            own, signals = (each.where(lane.own[each.flow]) for each in (sample, self._signals))
            overtaken = bool(lane.ahead.any()) or first_load > NEGLIGIBLE_LOAD
            seen = fit_dropper(own, signals, link, fair, overtaken)
            dropper = self._stated.dropper(seen, link)
            strays = self._losses.stray if dropper.policy else joined(self._losses.stray, lost)
            spared = _UNSEEN_DROPS.get(dropper.policy, 0) * np.count_nonzero(lane.own[lost.flow])
            shares = time_shares(stray_share := self._stray_share(lane.own, strays, spared))
            late_ns = np.maximum(survey.lateness_ns(shares[: len(EPSILONS)]), _longest_route_ns(sample, server, link))
            transits_ns = link.transits_ns[1] + late_ns + _blocking_ns(sample, server, lane, link)
            mean_work_ns = float(link.queue.sending_ns(own.size).mean()) if len(own.size) else link.usual_work_ns
            wait_max_ns = (
                float(totals["delay_max_ns"].max(where=lane.own & self._ours, initial=0)) - link.transits_ns[1]
            )
            setting = Setting(
                link,
                cost,
                dropper,
                transits_ns,
                stray_share,
                margin,
                mean_work_ns,
                survey.window_ns,
                wait_max_ns,
            )
            found = {number: survey.backlogs(number, shares) for number in {above_scan, *scans.values()}}
            rooms = {}
            for group, number in scans.items():
                stay = transfers if transfers is not None and (transfers.flows & staying[group]).any() else None
                room = room_beside(setting, found[number], found[number if fair else above_scan], stay)
                if stay is not None:
                    yielding_bps = totals["bytes"] @ (stay.flows & staying[group]) * 8e9 / self._direction.duration_ns
                    room = room._replace(free_bps=max(room.free_bps - yielding_bps, 0), yielding_bps=yielding_bps)
                rooms[group] = room
            queues.append(
                QueueModel(
                    lane,
                    stray_share,
                    setting,
                    rooms,
                    survey.hidden_load,
                    fit,
                    evidence_ns,
                    max(wait_max_ns, 0),
                    seen.level_ns if seen.policy == "tail" else 0.0,
                    survey.stalled_load,
                )
            )
        return survey, queues

    def _staying(self, own: Flags) -> dict[int | None, Flags]:
        """Return the flows of a queue that stay: all, none, and all but those of each of the largest groups."""
        group, own = self._flows.group, own & self._ours
        staying: dict[int | None, Flags] = {None: own, EVERY_GROUP: own & False}
        sent_bytes = np.bincount(group[own], self._flows.totals["bytes"][own])
        for largest in np.argsort(-sent_bytes, kind="stable")[:_MOST_SCANS_WITHOUT].tolist():
            if sent_bytes[largest] >= max(NEGLIGIBLE_LOAD * sent_bytes.sum(), 1):
                staying[largest] = own & (group != largest)
        return staying

    def _stray_share(self, own: Flags, lost: Packets, spared: float = 0) -> float:
        count = np.count_nonzero(own[lost.flow])
        delivered = self._flows.totals["packets"] @ (own & self._ours)
        return float(max(count - _ACCIDENTS - spared, 0) * self._losses.stray_weight / max(count + delivered, 1))


def _marks(matched: Matched, direction: Direction, ours: Flags) -> Packets:
    """Return the packets that the path marked with ECN's CE, which a queue does in place of dropping them."""
    marks = matched.marks
    own = ours[marks.flow]
    marked = direction.at(marks.arrival_ns[own], np.zeros(np.count_nonzero(own), np.int32), marks.flow[own])
    return marked._replace(departure_ns=marked.arrival_ns)


def _longest_route_ns(sample: Packets, server: Server, link: Link) -> float:
    """Return by how much the flows on the slowest route are later than others. A new flow may be hashed to it."""
    if server.scheduler != "fifo" or not link.explains or link.noise_ns < 2 * link.usual_work_ns:
        return 0.0
    late_ns = (
        link.done_ns(sample) - sample.arrival_ns - backlog_ns(sample.arrival_ns, link.queue.sending_ns(sample.size))
    )
    flow = np.unique(sample.flow, return_inverse=True)[1]
    least_ns = np.full(flow.max() + 1, np.inf)
    np.minimum.at(least_ns, flow, late_ns)
    return min(float(least_ns.max(where=np.bincount(flow) >= _ROUTE_PACKETS, initial=0)), link.noise_ns)


def _blocking_ns(sample: Packets, server: Server, lane: Lane, link: Link) -> float:
    """Return how long a packet waits for those that it should overtake, but that the interface already holds."""
    if server.scheduler == "fifo" or (server.scheduler == "priority" and lane is server.lanes[0]):
        return 0.0
    if server.scheduler == "priority":
        first = sample.where(server.lanes[-1].own[sample.flow])
        work_ns: Floats = link.queue.sending_ns(first.size)
        seen_ns = np.quantile(waits_ns(first) - backlog_ns(first.arrival_ns, work_ns) + work_ns, 0.99)
    else:  # the packets that came to an empty queue of their own while the link was busy
        order = np.argsort(sample.flow, kind="stable")
        wait_ns, arrival_ns, flow = waits_ns(sample)[order], sample.arrival_ns[order], sample.flow[order]
        alone = (np.diff(flow) != 0) | (np.diff(arrival_ns) > wait_ns[:-1])
        waited_ns = wait_ns[1:][alone & (wait_ns[1:] > link.noise_ns * link.explains)]
        seen_ns = np.median(waited_ns) if len(waited_ns) else 0.0
    return max(float(seen_ns), link.usual_work_ns)
