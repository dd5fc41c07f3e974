"""What a new flow does to the traffic that is already running."""

import math
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from pcapmp.decisions.admission.load import NOTHING_HELD, Flows, Held
from pcapmp.decisions.admission.rows import Fit, Room, aggregates_in, fit, rooms_of
from pcapmp.results.tables import ResultTables, Row

# For each share of the packets, from the largest: the column with the delay that no more than that share exceeds
_DELAYS = {0.01: "delay_p99_ns", 0.001: "delay_p999_ns", 0: "delay_max_ns"}


class Running(NamedTuple):
    """An aggregate that is to keep a delay."""

    aggregate: str
    target_ns: int
    measured_ns: float  # the delay that it has today
    rooms: list[Room]  # of its queues; none if the model does not cover it


def running(
    tables: ResultTables, label: str, direction: str, target_ns: int, without: str | None, epsilon: float
) -> Running:
    """Return an aggregate to protect. Raises `InputError` if the result lacks it."""
    rows = tables.select(label, direction)
    return Running(label, target_ns, _measured_ns(rows, epsilon), rooms_of(tables, rows[0], without, epsilon))


def slowest_in_queue_ns(tables: ResultTables, room: Room, without: str | None, epsilon: float) -> float | None:
    """Return the measured delay of the slowest aggregate that stays in a queue, or None if none does."""
    rows = aggregates_in(tables, room, [room.queue["queue"], "*"])
    rows = rows if without is None else rows.filter(pc.not_equal(rows["aggregate"], without))
    slowest = {name: pc.max(rows[name]).as_py() for name in _DELAYS.values() if name in rows.column_names}
    return _measured_ns([slowest], epsilon) if len(rows) else None


def beside(room: Room, measured_ns: float, own: Room, flows: Flows, held: Held | None, target_ns: float) -> Fit:
    """Return how running traffic in `room`, whose delay is `measured_ns` today, fares beside new flows in `own`."""
    scheduler = room.queue["scheduler"]
    if scheduler == "fair":
        return _sharing(room, measured_ns, flows, held or NOTHING_HELD, target_ns)
    if room.rank == own.rank:
        return _waiting(room, measured_ns, flows, held, target_ns)
    if room.rank < own.rank and scheduler == "priority":
        return _waiting(room, measured_ns, flows, (held or NOTHING_HELD).all_passing(), target_ns)
    # It is served first or has a rate of its own, so it waits only for a packet that is already on the wire.
    delay_ns = measured_ns + room.sending_ns(room.packet_bytes)
    most = math.inf if delay_ns <= target_ns else 0
    return Fit("fits" if most else "delay", room, NOTHING_HELD.costed, delay_ns, most, most)


def in_own_queue_ns(found: Fit, measured_ns: float, flows: Flows, held: Held | None) -> float:
    """Return the delay that `beside` gives running traffic in the queue in which the new flows have this fit."""
    if found.room.queue["scheduler"] == "fair":
        return _sharing(found.room, measured_ns, flows, held or NOTHING_HELD, 0).delay_ns
    return found.delay_ns + _excess_ns(found.room, measured_ns)


def _waiting(room: Room, measured_ns: float, flows: Flows, held: Held | None, target_ns: float) -> Fit:
    """Return the fit of running traffic that waits behind the load."""
    excess_ns = _excess_ns(room, measured_ns)
    found = fit(room, flows, held, target_ns - excess_ns)
    return found._replace(delay_ns=found.delay_ns + excess_ns)


def _sharing(room: Room, measured_ns: float, flows: Flows, held: Held, target_ns: float) -> Fit:
    """Return the fit of running traffic under a fair scheduler, by the better of two bounds.

    Each new flow is served no faster than a running one, so it adds at most that one's wait and a packet. That is far
    too much for many light flows, but together they cannot do more harm than if they were all served first.
    """
    turn_ns = max(measured_ns - room.queue["transit_ns"], 0) + room.sending_ns(room.packet_bytes)
    delay_ns, turns = measured_ns + (held.number + flows.number) * turn_ns, (target_ns - measured_ns) / turn_ns
    passed = _waiting(room, measured_ns, flows, held.all_passing(), target_ns)
    passed = passed._replace(max_count=max(passed.max_count, math.floor(turns) - held.number))
    if delay_ns <= target_ns:
        return passed._replace(code="fits", delay_ns=min(delay_ns, passed.delay_ns), max_rate_bps=math.inf)
    return passed if passed.delay_ns <= delay_ns else passed._replace(code="delay", delay_ns=delay_ns)


def _excess_ns(room: Room, measured_ns: float) -> float:
    """Return by how much running traffic is later than the rows say. It comes in bursts, and so meets longer queues."""
    return max(measured_ns - float(room.delay_ns.min(initial=np.inf)), 0)


def _measured_ns(rows: list[Row], epsilon: float) -> float:
    """Return the delay that all but a share epsilon of the rows' packets kept, or a little more."""
    name = next(name for share, name in _DELAYS.items() if share <= epsilon)
    return float(max((row.get(name) or row["delay_max_ns"] or 0 for row in rows), default=0))
