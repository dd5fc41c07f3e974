"""How a load fares in the rows of `headroom`. It fits if one row covers its rate, its burst and its target."""

import math
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.decisions.admission.bounds import fastest_within, most_within
from pcapmp.decisions.admission.load import Held, summed
from pcapmp.decisions.admission.request import Bucket
from pcapmp.decisions.admission.stack import Stack
from pcapmp.errors import InputError
from pcapmp.minplus.pieces import Floats, Pieces
from pcapmp.results.path import headroom_rows, queue_rows
from pcapmp.results.tables import ResultTables, Row
from pcapmp.units import BPS_PER_BYTE_PER_NS

CODES = ("fits", "delay", "buffer", "rate")  # from the best to the worst
_NO_LOAD = Pieces(*np.zeros((3, 1)))
_COLUMNS = ("rate_bps", "delay_ns", "burst_bytes", "drain_bps", "burst_max_bytes", "packet_bytes", "packet_fixed_share")


class Room(NamedTuple):
    """One queue's rows for one epsilon, beside one set of traffic."""

    queue: Row  # of the table `queues`
    rank: int  # under priority, a queue of a higher rank is served first
    rate_bps: Floats
    delay_ns: Floats
    burst_bytes: Floats
    drain_bps: Floats
    burst_max_bytes: Floats
    packet_bytes: float
    packet_fixed_share: float
    waiting_bytes: Floats  # of a flow at the row's rate, while its first packet waits
    free_packets: Floats
    pairs: list[str | None]  # of an archive: the pair that limits each row

    def cost(self, packet_bytes: float) -> float:
        """Return how many bytes of the rows each byte of such packets counts for. Small ones take longer per byte."""
        return 1 + self.packet_fixed_share * max(self.packet_bytes / packet_bytes - 1, 0)

    def largest_bursts_bytes(self, packet_bytes: float) -> Floats:
        """Return each row's largest burst of packets that count for so many bytes, as a buffer may count packets."""
        return np.minimum(self.burst_max_bytes, self.free_packets * packet_bytes - self.waiting_bytes)


class Flows(NamedTuple):
    """The new flows, in bytes of the rows."""

    one: Bucket
    number: int
    packet_bytes: float


class Fit(NamedTuple):
    """How a load fares in one queue."""

    code: str  # one of CODES
    room: Room
    load: Pieces
    delay_ns: float  # infinite unless the rate and the burst fit
    max_rate_bps: float  # of the new flows together
    max_count: float
    row: int | None  # the one that gives the delay
    burst_max_bytes: float  # at the load's rate


def rooms_of(tables: ResultTables, row: Row, without: str | None, epsilon: float) -> list[Room]:
    """Return the headroom of each queue that a flow of the row's aggregate may join, or none if one lacks a model."""
    every = enumerate(queue_rows(tables, row["direction"]))
    queues = [(rank, queue) for rank, queue in every if row.get("path_queue") in (queue["queue"], "*")]
    if any(queue["free_rate_bps"] is None for _, queue in queues):
        return []
    return [_room(queue, rank, headroom_rows(tables, queue, without, epsilon)) for rank, queue in queues]


def fit(room: Room, flows: Flows, held: Held | None, target_ns: float) -> Fit:
    """Return how the new flows fare beside those `held`, with every one of them held to the target."""
    most_bytes = room.largest_bursts_bytes(min(flows.packet_bytes, held.packet_bytes if held else math.inf))
    if held is None or held.one_queue:
        return _in_order(room, most_bytes, flows, held and held.costed, target_ns)
    if room.queue["scheduler"] == "fair":  # each flow has a queue, so any may pass any other
        held = held._replace(passing_bps=held.costed.rate_bps[-1], flow_passes=True)
    if held.passing_bps or held.flow_passes:
        return _overtaken(room, most_bytes, flows, held, target_ns)
    return _in_order(room, most_bytes, flows, held.costed, target_ns)


def _in_order(room: Room, most_bytes: Floats, flows: Flows, held: Pieces | None, target_ns: float) -> Fit:
    flow = flows.one.times(flows.number)
    load = flow.curve() if held is None else summed(held, flow.curve())
    rates = room.rate_bps[:, None] / BPS_PER_BYTE_PER_NS
    # A load whose long-run rate is below a row's is within that row's rate and this burst.
    burst_bytes = (load.bytes[:, None] - load.t_ns[:, None] * rates.T).max(axis=0)
    delays_ns = room.delay_ns + np.maximum(burst_bytes - room.burst_bytes, 0) * BPS_PER_BYTE_PER_NS / room.drain_bps

    others, timely = held or _NO_LOAD, room.delay_ns <= target_ns
    in_time_bytes = room.burst_bytes + (target_ns - room.delay_ns) * room.drain_bps / BPS_PER_BYTE_PER_NS
    spare_bytes = np.minimum(in_time_bytes, most_bytes)[timely, None] + rates[timely] * others.t_ns - others.bytes
    spare = Stack(others.t_ns[None], spare_bytes, room.rate_bps[timely, None] - others.rate_bps)
    most = float(fastest_within(spare, flow).max(initial=0)), float(most_within(spare, flows.one).max(initial=0))
    return _best(room, load, delays_ns, room.rate_bps >= load.rate_bps[-1], burst_bytes, most_bytes, target_ns, most)


def _overtaken(room: Room, most_bytes: Floats, flows: Flows, held: Held, target_ns: float) -> Fit:
    """Together the flows are served at a row's rate R, and some of them pass the others.

    One that is passed waits until the backlog and all bursts have been served at R less the rate of those that pass it.
    Peak rates do not help with that.
    """
    flow, one, (t_ns, held_bytes, held_bps) = (
        flows.one.times(flows.number),
        flows.one,
        (each[-1] for each in held.costed),
    )
    held_bytes -= held_bps * t_ns / BPS_PER_BYTE_PER_NS
    transit_ns = np.minimum(room.queue["transit_ns"], room.delay_ns)
    backlog_bytes = (room.delay_ns - transit_ns) * room.drain_bps / BPS_PER_BYTE_PER_NS
    burst_bytes = held_bytes + flow.burst_bytes
    waiting_bytes = backlog_bytes + np.maximum(burst_bytes - room.burst_bytes, 0)
    drain_bps = room.rate_bps - held.passing_bps - held.flow_passes * flow.rate_bps
    fast_enough = (room.rate_bps >= held_bps + flow.rate_bps) & (drain_bps > 0)
    delays_ns = transit_ns + waiting_bytes * BPS_PER_BYTE_PER_NS / np.where(fast_enough, drain_bps, 1)

    allowed = np.maximum(target_ns - transit_ns, 1) / BPS_PER_BYTE_PER_NS  # bytes served in time, for each bit/s
    spare_bps = room.rate_bps - held.passing_bps - waiting_bytes / allowed
    rates_bps = np.minimum(room.rate_bps - held_bps, spare_bps if held.flow_passes else np.inf)
    most_bps = rates_bps.max(where=(burst_bytes <= most_bytes) & (spare_bps >= 0), initial=0)
    spare_bytes = (room.rate_bps - held.passing_bps) * allowed - backlog_bytes
    passing_bytes = held.flow_passes * one.rate_bps * allowed
    counts = np.minimum.reduce(
        [
            (room.rate_bps - held_bps) / one.rate_bps,
            (most_bytes - held_bytes) / one.burst_bytes,
            (spare_bytes + room.burst_bytes - held_bytes) / (one.burst_bytes + passing_bytes),
            np.where(spare_bytes >= 0, spare_bytes / np.maximum(passing_bytes, 1e-9), 0),
        ]
    )
    most = min(math.floor(most_bps), flow.peak_bps or math.inf), math.floor(counts.max(initial=0))
    return _best(
        room, summed(held.costed, flow.curve()), delays_ns, fast_enough, burst_bytes, most_bytes, target_ns, most
    )


def _best(
    room: Room,
    load: Pieces,
    delays_ns: Floats,
    fast_enough: NDArray[np.bool_],
    burst_bytes: Floats | float,
    most_bytes: Floats,
    target_ns: float,
    most: tuple[float, float],
) -> Fit:
    """Return the fit of the row with the lowest delay, among those that cover the load."""
    delays_ns = np.where(fast_enough & (burst_bytes <= most_bytes), delays_ns, np.inf)
    delay_ns, burst_max_bytes = (
        float(delays_ns.min(initial=np.inf)),
        float(most_bytes.max(where=fast_enough, initial=0)),
    )
    if delay_ns == math.inf:
        return Fit("buffer" if fast_enough.any() else "rate", room, load, delay_ns, *most, None, burst_max_bytes)
    code = "fits" if delay_ns <= target_ns else "delay"
    return Fit(code, room, load, delay_ns, *most, int(delays_ns.argmin()), burst_max_bytes)


def _room(queue: Row, rank: int, rows: pa.Table) -> Room:
    columns: list[Any] = [rows[name].to_numpy() for name in _COLUMNS]
    if any(np.isnan(column).any() for column in columns):
        raise InputError("headroom.parquet: is damaged: it has empty cells")

    def optional(name: str, default: Any) -> Any:
        return rows[name].fill_null(default).to_numpy() if name in rows.column_names else np.full(len(rows), default)

    size, share = (float(each.max(initial=0)) for each in columns[5:])
    waiting_bytes = columns[0] * optional("wait_ns", 0.0) / BPS_PER_BYTE_PER_NS
    pairs = rows["name"].to_pylist() if "name" in rows.column_names else []
    rate_bps, delay_ns, burst_bytes, drain_bps, most_bytes = columns[:5]
    limits = rate_bps, delay_ns, burst_bytes, drain_bps, most_bytes
    return Room(queue, rank, *limits, size, share, waiting_bytes, optional("free_packets", np.inf), pairs)
