"""Proposes how a direction's queues share its links, simplest first, and keeps the first that the packets bear out."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pcapmp.inference.gaps import FEWEST_GAPS, NEGLIGIBLE_LOAD, backlog_ns, waits_ns
from pcapmp.inference.links import Link, centred, fit_link, measured_gaps, replayed_ns
from pcapmp.inference.order import FEWEST_MEETINGS, MOST_CLASSES, Classes, Order
from pcapmp.inference.packets import Flags, Packets
from pcapmp.matching.traces import Flows
from pcapmp.model.traffic import Floats, Integers
from pcapmp.units import BPS_PER_BYTE_PER_NS

# A replayed delay counts as right within this share of the long waits, plus the packets that a driver's own queue and
# the packet on the wire may add.
_TOLERATED_SHARE, _TOLERATED_PACKETS = 0.1, 3
_LEAST_FIT = 0.7  # a scheduler that gets fewer delays right is not the path's. Another's gets about half by chance
_OVERLAPPING_SHARE = 0.1  # of the gaps. If more are under half a packet's time, several links sent at once


class Lane(NamedTuple):
    """One queue. Under a fair scheduler it stands for those of all flows. The flags are by flow number."""

    label: str
    own: Flags  # its packets wait here
    ahead: Flags  # its packets are served first


class Server(NamedTuple):
    """One link, and the queues that it empties."""

    link: Link | None  # None if the trace does not show it
    scheduler: str  # fifo, priority or fair
    carries: Flags  # by flow number
    lanes: list[Lane]  # the most overtaken first


class Layout(NamedTuple):
    """One direction."""

    scheduler: str | None
    servers: list[Server]
    reordered: bool = False  # flows overtake each other, and no scheduler does it
    explained: bool = True
    contested: bool = True  # under a fair scheduler: no priority for some flows would give the same order


Fallback = Callable[[Packets], Link | None]


def choose_layout(packets: Packets, flows: Flows, resolution_ns: int, known: Fallback) -> Layout:
    """Return the first layout that explains the sample. `known` gives a link that the packets need not show."""
    return _Chooser(packets, flows, resolution_ns, known).choose()


def share_predicted(server: Server, link: Link, packets: Packets, queued_load: float = 0.0) -> float:
    """Return the share of a server's packets whose delay the engine gives back from their arrivals alone.

    Hidden traffic in the queue enters at its mean load, which is as if less time had passed between arrivals.
    """
    rank = np.sum([lane.ahead[packets.flow] for lane in server.lanes], axis=0)
    first = tuple((each,) for each in range(len(server.lanes), 0, -1)) if server.scheduler == "priority" else ()
    queue = dataclasses.replace(link.queue, scheduler=server.scheduler, first=first)
    slow_ns = packets.arrival_ns * (1 - queued_load)
    delay_ns = replayed_ns(queue, packets._replace(arrival_ns=slow_ns), rank) - slow_ns
    tolerance_ns = _TOLERATED_SHARE * np.quantile(waits_ns(packets), 0.99) + _TOLERATED_PACKETS * link.usual_work_ns
    return float((np.abs(centred(packets.delay_ns - delay_ns)) <= tolerance_ns).mean())


def fastest_flow_bps(packets: Packets, count: int) -> float:
    """Return the highest rate at which `count` packets in a row of one flow left the path, or all of a shorter flow."""
    order = np.lexsort((packets.departure_ns, packets.flow))
    flow, left_ns, sent = packets.flow[order], packets.departure_ns[order], np.cumsum(packets.size[order], dtype=float)
    count = min(count, int(np.unique(flow, return_counts=True)[1].max()) - 1)
    if count < 1:
        return 0.0
    taken_ns = np.maximum(left_ns[count:] - left_ns[:-count], 1)
    return float(((sent[count:] - sent[:-count]) * BPS_PER_BYTE_PER_NS / taken_ns)[flow[count:] == flow[:-count]].max())


class _Chooser:
    def __init__(self, packets: Packets, flows: Flows, resolution_ns: int, known: Fallback) -> None:
        self._packets, self._flows, self._resolution_ns, self._known = packets, flows, resolution_ns, known
        self._order, self._everybody = Order(packets, resolution_ns), np.ones(len(flows.group), bool)
        self._one_lane = Lane("all", self._everybody, ~self._everybody)

    def choose(self) -> Layout:
        dscp = self._flows.dscp.astype(np.int64)
        by_dscp = self._order.classes(dscp[self._packets.flow])
        if by_dscp is not None and len(by_dscp.members) == 1:
            return self._one_queue(np.isin(dscp, by_dscp.unplaced))
        found = next((each for each in self._candidates(dscp, by_dscp) if each is not None), None)
        if found is not None:
            return found
        server = Server(None, "fifo", self._everybody, [self._one_lane])
        return Layout(None, [server], reordered=True, explained=False)

    def _candidates(self, dscp: Integers, by_dscp: Classes | None) -> Iterator[Layout | None]:
        packets, flows, order = self._packets, self._flows, self._order
        yield self._one_queue_then_jitter()
        yield self._by_class(dscp, by_dscp, "dscp={}".format)
        marked = flows.egress_dscp.astype(np.int64)
        if (marked != dscp).any():
            yield self._by_class(marked, order.classes(marked[packets.flow]), "marked {} on the way".format)
        # A fair scheduler also lets light flows go first, but the others would then not keep their order.
        first = order.never_overtaken(len(dscp))
        others = order.among_flows(~first[packets.flow])
        if first.any() and others.met >= 10 * FEWEST_MEETINGS:
            by_habit = order.classes(first[packets.flow].astype(np.int64))
            yield self._by_class(first.astype(np.int64), by_habit, ("other flows", "preferred flows").__getitem__)
        fair = self._on_one_link("fair", [self._one_lane])
        yield fair and Layout("fair", [fair], contested=others.overtakes or not self._may_go_first(first))
        if len(np.unique(packets.flow)) <= MOST_CLASSES:
            yield self._by_class(np.arange(len(dscp)), order.classes(packets.flow.astype(np.int64)), flows.label, False)

    def _may_go_first(self, first: Flags) -> bool:
        """Return whether strict priority for these flows would explain the sample too."""
        lanes = [Lane("", ~first, first), Lane("", first, ~self._everybody)]
        return self._on_one_link("priority", lanes) is not None

    def _one_queue(self, unplaced: Flags) -> Layout:
        """Return one FIFO queue.

        Classes that never met the others may have a queue of their own, and are taken to go first.
        """
        link = fit_link(self._packets, self._resolution_ns)
        size = self._packets.size
        heavy = size[unplaced[self._packets.flow]].sum() >= NEGLIGIBLE_LOAD * size.sum()
        lane = Lane("all", ~unplaced, unplaced & heavy) if link else self._one_lane
        link = link or self._known(self._packets)
        return Layout("fifo" if link else None, [Server(link, "fifo", self._everybody, [lane])])

    def _one_queue_then_jitter(self) -> Layout | None:
        """Return one FIFO queue with jitter behind it, if that explains the overtaking.

        Jitter and routes of different length reorder packets too. Unlike a scheduler, they do so without a queue.
        """
        packets, layout = self._packets, self._one_queue(~self._everybody)._replace(reordered=True)
        if (link := layout.servers[0].link) is None or not (link.explains or link.stated):
            return None
        work_ns = link.queue.sending_ns(packets.size)
        held_ns = backlog_ns(packets.arrival_ns, work_ns)
        errors_ns, idle = packets.delay_ns - held_ns, held_ns <= work_ns + 1
        if np.count_nonzero(idle) < FEWEST_GAPS or 2 * _spread(errors_ns[idle]) < _spread(errors_ns):
            return None
        whole_link = fastest_flow_bps(packets, FEWEST_GAPS) > 0.8 * link.queue.rate_bps
        return layout if link.stated or (whole_link and 1.5 * _spread(errors_ns) < _spread(packets.delay_ns)) else None

    def _by_class(
        self, class_of_flow: Integers, found: Classes | None, name: Callable[[int], str], named: bool = True
    ) -> Layout | None:
        """Return strict priority on one link if that fits, and else a link for each class."""
        if found is None or len(found.members) == 1:
            return None
        own = [np.isin(class_of_flow, members) for members in found.members]
        labels = [" or ".join(map(name, sorted(members))) for members in found.members]
        lanes = [Lane(labels[rank], own[rank], ~np.any(own[: rank + 1], axis=0)) for rank in range(len(own))]
        if found.ranked and (server := self._on_one_link("priority", lanes)) and not server.link.varies:  # type: ignore[union-attr]
            return Layout("priority", [server])
        servers = []
        for lane in lanes:
            link = fit_link(self._packets.where(lane.own[self._packets.flow]), self._resolution_ns)
            servers.append(Server(link, "fifo", lane.own, [lane._replace(ahead=~self._everybody)]))
        shown = [each.link is not None and (named or each.link.explains) for each in servers]
        return Layout("classes", servers) if (any if named else all)(shown) else None

    @functools.cached_property
    def _one_link(self) -> tuple[Packets, Link | None]:
        """The packets in the order of service, and the link that sent them. Neither depends on the scheduler."""
        served = self._packets.as_served()
        return served, fit_link(served, self._resolution_ns) or self._known(served)

    def _on_one_link(self, scheduler: str, lanes: list[Lane]) -> Server | None:
        """Return the server, if one link sent the packets one at a time, in an order that this scheduler gives."""
        served, link = self._one_link
        if link is None:
            return None
        server, gaps = Server(link, scheduler, self._everybody, lanes), measured_gaps(served, self._resolution_ns)
        if link.explains:
            return server if share_predicted(server, link, self._packets) >= _LEAST_FIT else None
        # Beside hidden traffic no packet's delay can be predicted, so the order of departures has to do.
        shortest_ns = link.queue.sending_ns(gaps.size) * (link.peak_share or 1) / 2
        return server if np.sum(gaps.departure_gap_ns < shortest_ns) <= _OVERLAPPING_SHARE * len(gaps.size) else None


def _spread(values: Floats) -> float:
    return float(np.ptp(np.quantile(values, [0.03, 0.97])))
