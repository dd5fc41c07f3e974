"""Runs packets whose arrival times are fixed through a path, one hop after another."""

from collections.abc import Iterator, Sequence

import numpy as np

from pcapmp.errors import InputError
from pcapmp.model import layout
from pcapmp.model.hops import Delay, Element, Loss, Observer, Parallel, Policer, Queue, class_of_dscp
from pcapmp.model.in_order import police, serve_in_order, stamp_in_batches
from pcapmp.model.queues import serve
from pcapmp.model.state import CAPABLE, ENDLESS, LOST, PACKET, Store
from pcapmp.model.traffic import DSCP_VALUES, Floats, Integers, Packets, Seed, Source, Traffic, merge

__all__ = ["LOST", "Traffic", "after_each_hop", "checked", "pass_on", "run"]


def run(hops: Sequence[Element], traffic: Traffic, seed: int | Seed = 0) -> Floats:
    """Return when each packet leaves the path, to the nearest nanosecond, or `LOST`.

    Cross traffic and a rate's changes count from time 0, so the arrivals should begin near there.
    """
    departure_ns = np.asarray(traffic.arrival_ns, np.float64)
    for departure_ns in after_each_hop(hops, traffic, seed):  # noqa: B007
        pass
    return departure_ns


def after_each_hop(hops: Sequence[Element], traffic: Traffic, seed: int | Seed = 0) -> Iterator[Floats]:
    """Yield, for each hop in turn, when each packet leaves it. A packet dropped there or earlier is `LOST`."""
    traffic, seed = checked(traffic), seed if isinstance(seed, Seed) else Seed(seed)
    time_ns = traffic.arrival_ns.astype(np.float64)
    for index, hop in enumerate(each._plain() for each in hops):
        if index == 0 and len(time_ns):
            time_ns = np.rint(_pass(hop, traffic, seed.child(index)))
        else:
            time_ns = pass_on(hop, traffic, time_ns, seed.child(index))
        yield time_ns


def pass_on(hop: Element, traffic: Traffic, time_ns: Floats, seed: Seed) -> Floats:
    """Return when the packets leave a hop that they reach at these times, which may be out of order or `LOST`."""
    if isinstance(hop, Delay) and not hop.jitter_ns:
        return time_ns + hop.delay_ns
    order, departure_ns = np.flatnonzero(time_ns != LOST), np.full(len(time_ns), LOST)
    if len(order):
        order = order[np.argsort(time_ns[order], kind="stable")]
        entering = traffic.take(order)._replace(arrival_ns=time_ns[order].astype(np.int64))
        departure_ns[order] = np.rint(_pass(hop, entering, seed))
    return departure_ns


def checked(traffic: Traffic) -> Traffic:
    """Return the traffic in the one form that the kernels are compiled for. They check no index, so this does."""
    traffic = Traffic(*(np.require(column, np.int64, ["C", "A", "W"]) for column in traffic))
    if any(column.shape != (len(traffic.arrival_ns),) for column in traffic):
        raise InputError("the traffic's columns differ in length")
    if len(traffic.size) and (
        min(traffic.size.min(), traffic.flow.min(), traffic.dscp.min()) < 0 or traffic.dscp.max() >= DSCP_VALUES
    ):
        raise InputError("the traffic has a negative size or flow, or a DSCP that is out of range")
    return traffic


def _pass(hop: Element, traffic: Traffic, seed: Seed) -> Floats:
    """Return the departures of one or more packets from one hop."""
    arrival_ns = traffic.arrival_ns
    match hop:
        case Queue(cross=Source() as cross):
            return _share(hop, cross, traffic, seed)
        case Queue():
            return _queue(hop, traffic, seed)
        case Delay():
            return _jittered(arrival_ns.astype(np.float64) + hop.delay_ns, hop.jitter_ns, seed)
        case Loss():
            return np.where(seed.random().random(len(arrival_ns)) < hop.share, LOST, arrival_ns)
        case Policer():
            departure_ns = arrival_ns.astype(np.float64)
            if not hop.ecn:
                police(layout.policer_record(hop), arrival_ns, traffic.size, departure_ns)
            return departure_ns
        case Observer():
            return _stamps(hop, arrival_ns, seed)
        case Parallel():
            return _side_by_side(hop, traffic, seed)
    raise InputError(f"{hop!r} is no kind of hop that can be run")


def _queue(queue: Queue, traffic: Traffic, seed: Seed) -> Floats:
    records = layout.queue_record(queue, int(traffic.size.max()), seed)
    departure_ns = np.full(len(traffic.size), LOST)
    if (queue.scheduler, queue.dropper) == ("fifo", "tail") and not queue.changes and not queue.ring:
        serve_in_order(records, traffic.arrival_ns, traffic.size, departure_ns)
        return departure_ns
    lanes, changes = layout.lanes_and_changes([queue], records, int(traffic.flow.max()) + 1)
    packets = np.empty(len(traffic.size), PACKET)
    packets["size"], packets["joined_ns"], packets["ecn"] = traffic.size, traffic.arrival_ns, CAPABLE
    packets["lane"] = traffic.flow if queue.scheduler == "fair" else class_of_dscp(queue.classes)[traffic.dscp]
    serve(records, Store(lanes, packets, changes), departure_ns)
    return departure_ns


def _share(queue: Queue, cross: Source, traffic: Traffic, seed: Seed) -> Floats:
    """Run the queue with its cross traffic, and return the departures of the other packets."""
    until_ns = traffic.arrival_ns[-1]
    if queue.scheduler != "fifo":  # later cross traffic can overtake, so it goes on while the rest drains at half rate
        remaining_ns = np.cumsum(queue.sending_ns(traffic.size)[::-1])[::-1]
        until_ns = np.max(traffic.arrival_ns + 2 * remaining_ns) + longest_turn_ns(queue, int(traffic.size.max()))
    own = Packets(traffic.arrival_ns, traffic.size)
    merged, origin = merge([own, layout.cross_packets(cross, queue.rate_bps, until_ns, seed)])
    flow, dscp, is_own = np.full(len(origin), traffic.flow.max() + 1), np.full(len(origin), cross.dscp), origin == 0
    flow[is_own], dscp[is_own] = traffic.flow, traffic.dscp
    own_ns: Floats = _queue(queue, Traffic(*merged, flow, dscp), seed)[is_own]
    return own_ns


def longest_turn_ns(queue: Queue, largest_bytes: int) -> float:
    """Return the latency at half the rate, for traffic that takes turns with the queue's cross traffic.

    While x bytes of its backlog leave, the cross traffic can send x bytes too. That can be ahead by one quantum and by
    the two deficits, each of which is under one packet of its lane. The last packet counts only when whole, and at half
    the rate that takes as long as two packets at the full rate.
    """
    cross_bytes = int(np.max(getattr(queue.cross, "size_bytes", 0), initial=0))
    return float(queue.sending_ns(queue.quantum_bytes + cross_bytes + 3 * largest_bytes))


def _jittered(time_ns: Floats, jitter_ns: int, seed: Seed) -> Floats:
    if not jitter_ns:
        return time_ns
    return np.maximum.accumulate(time_ns + seed.random().uniform(0, jitter_ns, len(time_ns)))


def _stamps(observer: Observer, arrival_ns: Integers, seed: Seed) -> Floats:
    stamp_ns = arrival_ns.astype(np.float64)
    if observer.batch_ns:
        stamp_in_batches(arrival_ns, observer.batch_ns, observer.batch_packets or ENDLESS, stamp_ns)
    stamp_ns = _jittered(stamp_ns, observer.jitter_ns, seed)
    return stamp_ns // observer.tick_ns * observer.tick_ns if observer.tick_ns else stamp_ns


def _side_by_side(hop: Parallel, traffic: Traffic, seed: Seed) -> Floats:
    taken = class_of_dscp(hop.first)[traffic.dscp] if hop.first else traffic.flow % len(hop.routes)
    departure_ns = np.empty(len(taken))
    for index, route in enumerate(hop.routes):
        departure_ns[taken == index] = run(route, traffic.take(taken == index), seed.child(index))
    return departure_ns
