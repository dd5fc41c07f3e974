"""What a new flow does to the traffic that is already running."""

import math
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from pcapmp.decisions.admission.by_model import Fit, Flows, Room, fit, rooms_of
from pcapmp.decisions.admission.load import NOTHING_HELD, Held
from pcapmp.results.tables import ResultTables, Row


class Running(NamedTuple):
    """An aggregate that is to keep a delay."""

    aggregate: str
    target_ns: int
    measured_ns: float  # the delay that it has today
    rooms: list[Room]  # of its queues; none if the model does not cover it


def measured_delay_ns(rows: list[Row], epsilon: float) -> float:
    """Return the delay that all but a share epsilon of the rows' packets kept, or a little more."""
    name = "delay_p99_ns" if epsilon >= 0.01 else "delay_p999_ns" if epsilon >= 0.001 else "delay_max_ns"
    return float(max((row.get(name) or row["delay_max_ns"] or 0 for row in rows), default=0))


def slowest_in_queue_ns(tables: ResultTables, room: Room, without: str | None, epsilon: float) -> float | None:
    """Return the measured delay of the slowest aggregate that stays in a queue, or None if none does."""
    own = (pc.field("direction") == room.queue["direction"]) & pc.field("path_queue").isin([room.queue["queue"], "*"])
    rows = tables.aggregates.filter(own if without is None else own & (pc.field("aggregate") != without))
    names = [name for name in ("delay_p99_ns", "delay_p999_ns", "delay_max_ns") if name in rows.column_names]
    return measured_delay_ns([{name: pc.max(rows[name]).as_py() for name in names}], epsilon) if len(rows) else None


def running(
    tables: ResultTables, label: str, direction: str, target_ns: int, without: str | None, epsilon: float
) -> Running:
    """Return an aggregate to protect. Raises `InputError` if the result lacks it."""
    rows = tables.select(label, direction)
    return Running(label, target_ns, measured_delay_ns(rows, epsilon), rooms_of(tables, rows[0], without, epsilon))


def excess_ns(room: Room, measured_ns: float) -> float:
    """Return by how much running traffic is later than the rows say. It comes in bursts, and so meets longer queues."""
    return max(measured_ns - float(room.delay_ns.min(initial=np.inf)), 0)


def beside(protected: Running, room: Room, own: Room, flows: Flows, held: Held | None, target_ns: float) -> Fit:
    """Return how the protected packets in `room` fare beside new flows in the queue `own`."""
    scheduler, measured_ns = room.queue["scheduler"], protected.measured_ns
    if room.rank == own.rank and scheduler != "fair":
        excess = excess_ns(room, measured_ns)
    elif room.rank < own.rank and scheduler == "priority":
        passing_bps = held.costed.rate_bps[-1] if held else 0.0
        held = (held or NOTHING_HELD)._replace(passing_bps=passing_bps, flow_passes=True, one_queue=False)
        excess = excess_ns(room, measured_ns)
    else:
        delay_ns = shielded_ns(room, measured_ns)
        most = math.inf if delay_ns <= target_ns else 0
        return Fit("fits" if most else "delay", room, NOTHING_HELD.costed, delay_ns, most, most, None, math.inf)
    found = fit(room, flows, held, target_ns - excess)
    return found._replace(delay_ns=found.delay_ns + excess)


def shielded_ns(room: Room, measured_ns: float) -> float:
    """Return the delay of traffic that the scheduler shields from a new flow. Fair shares fall by half at most."""
    wait_ns = max(measured_ns - room.queue["transit_ns"], 0) * (room.queue["scheduler"] == "fair")
    packet_ns: float = room.packet_bytes * 8e9 / room.queue["link_rate_bps"]
    return measured_ns + wait_ns + packet_ns
