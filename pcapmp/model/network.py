"""Runs TCP transfers through a path, beside packets whose arrival times are fixed."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pcapmp.errors import InputError
from pcapmp.model import engine, events, layout, state
from pcapmp.model.hops import Delay, Element, Loss, Observer, Parallel, Policer, Queue, capacity_bps, class_of_dscp
from pcapmp.model.state import LOST, NONE, Records, Store
from pcapmp.model.tcp import SENDER
from pcapmp.model.traffic import DSCP_VALUES, MOST_PACKETS, Floats, Integers, Seed, Traffic, bounded
from pcapmp.units import BPS_PER_BYTE_PER_NS

INITIAL_WINDOW = 10  # segments (RFC 6928)
_SPARE_SHARE, _SPARE_PACKETS = 0.25, 1000  # room beyond the expected packets, for those that are sent again
TRANSFER = np.dtype(
    [
        ("start_ns", np.int64),
        ("stop_ns", np.int64),  # nothing is sent from then on
        ("bytes", np.int64),  # with their headers; `state.ENDLESS` for a transfer that runs until it is stopped
        ("flow", np.int64),
        ("dscp", np.int64),
        ("segment_bytes", np.int64),
        ("return_ns", np.int64),  # the rest of the round trip, from the end of the path back to its start
        ("first_window", np.int64),  # in segments; above `INITIAL_WINDOW`, slow start counts as over
        ("first_gap_ns", np.int64),  # between those segments; a transfer that is under way sends no burst
        ("most_window", np.int64),
        ("peak_bps", np.float64),  # of the sender's own line; it may be infinite
        ("pure", np.int64),  # 1 for the second kind of sender in `tcp`
    ]
)


class Outcome(NamedTuple):
    """Every packet that entered, in order, and when it left each hop that was asked for: a column each, or `LOST`."""

    traffic: Traffic
    departure_ns: Floats


def run_with_transfers(
    hops: Sequence[Element], traffic: Traffic, transfers: Records, seed: int | Seed = 0, *, every_hop: bool = False
) -> Outcome:
    """Return what becomes of the traffic and of the rows of `TRANSFER`, after the last hop or after `every_hop`.

    An `Observer` counts only at the end of the path.
    """
    traffic, seed = engine.checked(traffic), seed if isinstance(seed, Seed) else Seed(seed)
    senders, felt = _senders(transfers), len(hops)
    while felt and isinstance(hops[felt - 1], Observer):
        felt -= 1
    room = min(int(expected_packets(hops, transfers) * (1 + _SPARE_SHARE)) + _SPARE_PACKETS, MOST_PACKETS)
    while (outcome := _attempt(hops[:felt], traffic, senders.copy(), seed, room, every_hop)) is None:
        if room >= MOST_PACKETS:
            raise InputError(f"TCP would send over {MOST_PACKETS:,} packets: lower the rate or length")
        room = min(4 * room, MOST_PACKETS)
    columns = list(outcome.departure_ns.T)
    for index, observer in enumerate(hops[felt:], felt):
        columns.append(engine.pass_on(observer, outcome.traffic, columns[-1], seed.child(index)))
    return outcome._replace(departure_ns=np.stack(columns[-len(hops) if every_hop else -1 :], axis=1))


def expected_packets(hops: Sequence[Element], transfers: Records) -> float:
    """Return roughly how many packets the transfers will send: as many as their sizes, windows and the path allow."""
    if not len(transfers):
        return 0.0
    lasts_ns, segment_bytes = np.maximum(transfers["stop_ns"] - transfers["start_ns"], 0), transfers["segment_bytes"]
    by_window = (lasts_ns / transfers["return_ns"] + 1) * transfers["most_window"]
    busy_ns = max(1, min(lasts_ns.sum(), transfers["stop_ns"].max() - transfers["start_ns"].min()))
    by_path = capacity_bps(hops) * busy_ns / BPS_PER_BYTE_PER_NS / segment_bytes.max()
    wanted = np.minimum(np.ceil(transfers["bytes"] / segment_bytes), by_window)
    return float(min(wanted.sum(), by_path + np.minimum(wanted, transfers["first_window"]).sum()))


def _senders(transfers: Records) -> Records:
    positive = ("bytes", "segment_bytes", "return_ns", "first_window", "most_window", "peak_bps")
    if not all(np.all(transfers[name] > 0) for name in positive) or np.any(
        (transfers["flow"] < 0) | (transfers["dscp"] < 0) | (transfers["dscp"] >= DSCP_VALUES)
    ):
        raise InputError("a transfer has a size, window, round trip, flow or DSCP that is out of range")
    transfers = transfers[np.argsort(transfers["start_ns"], kind="stable")]
    senders = np.zeros(len(transfers), SENDER)
    for name in set(TRANSFER.names or ()) & set(SENDER.names or ()):
        senders[name] = transfers[name]
    senders["unsent_bytes"], senders["free_ns"] = transfers["bytes"], transfers["start_ns"]
    senders["ns_per_byte"] = BPS_PER_BYTE_PER_NS / transfers["peak_bps"]
    senders["window"] = window = transfers["first_window"]
    senders["threshold"] = np.where(window > INITIAL_WINDOW, window, np.inf)
    senders["epoch_ns"], senders["backoff"] = np.inf, 1
    return senders


@dataclass
class _Plan:
    """The stations of a path. They are added from its end backwards, so that each knows the next."""

    largest_bytes: int
    stations: list[Records] = field(default_factory=list)
    tables: list[int] = field(default_factory=list)
    queues: list[tuple[Queue, int, Seed]] = field(default_factory=list)  # each with its station
    policers: list[Records] = field(default_factory=list)

    def station(self, kind: int, onward: int, table: Sequence[int] = (), **settings: float) -> int:
        row = np.zeros(1, events.STATION)
        for name, value in {"kind": kind, "next": onward, "table": len(self.tables), **settings}.items():
            row[name] = value
        self.stations.append(row)
        self.tables += table
        return len(self.stations) - 1

    def route(self, hops: Sequence[Element], onward: int, seed: Seed) -> int:
        for index in reversed(range(len(hops))):
            onward = self.hop(hops[index], onward, seed.child(index))
        return onward

    def hop(self, element: Element, onward: int, seed: Seed) -> int:
        match hop := element._plain():
            case Queue():
                self.queues.append((hop, len(self.stations), seed))
                classes = class_of_dscp(hop.classes).tolist()
                return self.station(events.AT_QUEUE, onward, classes, index=len(self.queues) - 1)
            case Policer():
                self.policers.append(layout.policer_record(hop))
                return self.station(events.AT_POLICER, onward, index=len(self.policers) - 1)
            case Delay():
                dice = layout.dice(seed)
                return self.station(events.AT_DELAY, onward, delay_ns=hop.delay_ns, jitter_ns=hop.jitter_ns, dice=dice)
            case Loss():
                return self.station(events.AT_LOSS, onward, share=hop.share, dice=layout.dice(seed))
            case Parallel():
                entries = [self.route(route, onward, seed.child(index)) for index, route in enumerate(hop.routes)]
                if hop.first:
                    return self.station(events.AT_FORK_BY_CLASS, NONE, [entries[n] for n in class_of_dscp(hop.first)])
                return self.station(events.AT_FORK_BY_FLOW, NONE, entries, routes=len(entries))
        return onward


def _attempt(
    hops: Sequence[Element], traffic: Traffic, senders: Records, seed: Seed, room: int, every_hop: bool
) -> Outcome | None:
    """Return the outcome, or None if the transfers send more than `room` packets."""
    plan = _Plan(int(max(traffic.size.max(initial=0), senders["segment_bytes"].max(initial=0))))
    points = max(1, len(hops) * every_hop)
    entry = plan.station(events.AT_POINT, NONE, index=points - 1)
    for index in reversed(range(len(hops))):
        entry = plan.hop(hops[index], entry, seed.child(index))
        if every_hop and index:
            entry = plan.station(events.AT_POINT, entry, index=index - 1)

    cross_flow = int(max(traffic.flow.max(initial=0), senders["flow"].max(initial=0))) + 1
    until_ns = max(traffic.arrival_ns.max(initial=0), senders["stop_ns"].max(initial=0))
    given, first_station = _with_cross_traffic(traffic, entry, plan, cross_flow, until_ns)
    count, room = len(given.size), room + len(given.size)
    packets, journeys = np.zeros(room, state.PACKET), np.zeros(room, events.JOURNEY)
    packets["size"][:count], own = given.size, journeys[:count]
    own["station"], own["flow"], own["dscp"] = first_station, given.flow, given.dscp
    own["sender"], own["entered_ns"] = NONE, given.arrival_ns

    records = [layout.queue_record(queue, plan.largest_bytes, its_seed) for queue, _, its_seed in plan.queues]
    queues, policers = _joined(records, state.QUEUE), _joined(plan.policers, state.POLICER)
    lanes, changes = layout.lanes_and_changes([queue for queue, _, _ in plan.queues], queues, cross_flow + 1)
    passed_ns = np.empty((room, points))
    passed_ns[:count] = LOST
    heap = np.zeros(room + len(senders) + len(queues) + 2, events.EVENT)  # each has one event at most
    stations, tables = _joined(plan.stations, events.STATION), np.array(plan.tables, np.int64)
    store = Store(lanes, packets, changes)
    net = events.Network(
        entry, cross_flow, stations, tables, queues, policers, store, journeys, senders, passed_ns, heap
    )
    if (count := events.run_events(net, given.arrival_ns.astype(np.float64))) == events.OUT_OF_ROOM:
        return None
    kept = np.flatnonzero(journeys["flow"][:count] != cross_flow)
    kept = kept[np.argsort(journeys["entered_ns"][kept], kind="stable")]
    arrival_ns, passed_ns = journeys["entered_ns"][kept].astype(np.int64), passed_ns[kept]
    entered = Traffic(arrival_ns, packets["size"][kept], journeys["flow"][kept], journeys["dscp"][kept])
    return Outcome(entered, np.rint(passed_ns))


def _with_cross_traffic(
    traffic: Traffic, entry: int, plan: _Plan, cross_flow: int, until_ns: float
) -> tuple[Traffic, Integers]:
    """Return the traffic merged with every queue's cross traffic, and the station at which each packet enters."""
    parts, stations = [traffic], [np.full(len(traffic.size), entry)]
    for queue, station, seed in plan.queues:
        if queue.cross:
            arrival_ns, size = layout.cross_packets(queue.cross, queue.rate_bps, until_ns, seed)
            parts.append(
                Traffic(arrival_ns, size, np.full(len(size), cross_flow), np.full(len(size), queue.cross.dscp))
            )
            stations.append(np.full(len(size), station))
    bounded(sum(map(len, stations)))
    merged = Traffic(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.argsort(merged.arrival_ns, kind="stable")
    return merged.take(order), np.concatenate(stations)[order]


def _joined(records: list[Records], kind: np.dtype[np.void]) -> Records:
    return np.concatenate([np.zeros(0, kind), *records], dtype=kind)
