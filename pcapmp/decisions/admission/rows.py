"""How a load fares in the rows of `headroom`. It fits if one row covers its rate, its burst and its target.

`pcapmp.inference.headroom` says what a row promises. All rates and sizes here are at their cost.
"""

import math
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pcapmp.decisions.admission.bounds import fastest_within, most_within
from pcapmp.decisions.admission.load import NOTHING_HELD, Flows, Held, summed
from pcapmp.decisions.admission.stack import Stack
from pcapmp.errors import InputError
from pcapmp.minplus.pieces import Floats, Pieces
from pcapmp.results.path import DEFAULT_EPSILON, headroom_rows, queue_rows
from pcapmp.results.tables import ResultTables, Row, plain
from pcapmp.units import BPS_PER_BYTE_PER_NS

ROWS_EPSILONS = (0.001, 0.01, 0.1)  # those of `headroom`, besides 0; any other counts as the next smaller
_CODES = ("fits", "delay", "buffer", "rate")  # from the best to the worst
_NO_RATE = 1e-9  # stands for a rate of 0 in a division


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
    buffer_unseen: bool  # the queue never dropped a packet, and no buffer was stated
    scanned_bps: float  # the link has this much room, though the rows may end sooner for want of a buffer

    def cost(self, packet_bytes: float) -> float:
        """Return how many bytes of the rows each byte of such packets counts for. Small ones take longer per byte."""
        return 1 + self.packet_fixed_share * max(self.packet_bytes / packet_bytes - 1, 0)

    def sending_ns(self, size_bytes: float) -> float:
        """Return how long the link takes to send so many bytes."""
        return float(size_bytes * BPS_PER_BYTE_PER_NS / self.queue["link_rate_bps"])

    def largest_bursts_bytes(self, packet_bytes: float) -> Floats:
        """Return each row's largest burst of packets that count for so many bytes, as a buffer may count packets."""
        return np.minimum(self.burst_max_bytes, self.free_packets * packet_bytes - self.waiting_bytes)


class Fit(NamedTuple):
    """How a load fares in one queue."""

    code: str  # fits, delay, buffer or rate
    room: Room
    load: Pieces
    delay_ns: float  # infinite unless the rate and the burst fit
    max_rate_bps: float  # of the new flows together
    max_count: float
    row: int | None = None  # the one that gives the delay
    burst_max_bytes: float = math.inf  # at the load's rate

    def badness(self) -> tuple[int, float]:
        """Return a key that sorts fits from the best to the worst."""
        return _CODES.index(self.code), self.delay_ns

    def pair(self) -> str | None:
        """Return the pair of an archive that limits the load, or None for any other result."""
        return self.room.pairs[self.row] if self.room.pairs and self.row is not None else self.room.queue.get("name")


class _InEachRow(NamedTuple):
    """What each row makes of a load, and the most that any row takes of the new flows."""

    fast_enough: NDArray[np.bool_]
    burst_bytes: Floats | float
    delay_ns: Floats
    max_rate_bps: float
    max_count: float


def fit(room: Room, flows: Flows, held: Held | None, target_ns: float) -> Fit:
    """Return the fit in the row that gives the lowest delay. The new flows and those `held` all keep the target."""
    load = flows.together.curve() if held is None else summed(held.costed, flows.together.curve())
    if held is not None and not held.one_queue and room.queue["scheduler"] == "fair":
        held = held.all_passing()  # each flow has a queue, so any may pass any other
    held = held or NOTHING_HELD
    most_bytes = room.largest_bursts_bytes(min(flows.packet_bytes, held.packet_bytes))
    if held.passing_bps or held.flow_passes:
        rows = _overtaken(room, most_bytes, flows, held, target_ns)
    else:
        rows = _in_order(room, most_bytes, flows, held.costed, load, target_ns)
    delays_ns = np.where(rows.fast_enough & (rows.burst_bytes <= most_bytes), rows.delay_ns, np.inf)
    delay_ns = float(delays_ns.min(initial=np.inf))
    if delay_ns < math.inf:
        code, row = "fits" if delay_ns <= target_ns else "delay", int(delays_ns.argmin())
    else:
        code, row = "buffer" if rows.fast_enough.any() else "rate", None
    burst_max_bytes = float(most_bytes.max(where=rows.fast_enough, initial=0))
    return Fit(code, room, load, delay_ns, rows.max_rate_bps, rows.max_count, row, burst_max_bytes)


def _in_order(room: Room, most_bytes: Floats, flows: Flows, held: Pieces, load: Pieces, target_ns: float) -> _InEachRow:
    """Return how a load fares if none of its flows passes another, so that it is one flow to the rows."""
    rates = room.rate_bps[:, None] / BPS_PER_BYTE_PER_NS
    # A load whose long-run rate is below a row's is within that row's rate and this burst.
    burst_bytes = (load.bytes - load.t_ns * rates).max(axis=1)
    delay_ns = room.delay_ns + np.maximum(burst_bytes - room.burst_bytes, 0) * BPS_PER_BYTE_PER_NS / room.drain_bps

    # Each row that can keep the target is a token bucket, and the new flows may have what the held ones leave of it.
    timely = room.delay_ns <= target_ns
    in_time_bytes = room.burst_bytes + (target_ns - room.delay_ns) * room.drain_bps / BPS_PER_BYTE_PER_NS
    spare_bytes = np.minimum(in_time_bytes, most_bytes)[timely, None] + rates[timely] * held.t_ns - held.bytes
    spare = Stack(held.t_ns[None], spare_bytes, room.rate_bps[timely, None] - held.rate_bps)
    most_bps, most = fastest_within(spare, flows.together).max(initial=0), most_within(spare, flows.one).max(initial=0)
    return _InEachRow(room.rate_bps >= load.rate_bps[-1], burst_bytes, delay_ns, float(most_bps), float(most))


def _overtaken(room: Room, most_bytes: Floats, flows: Flows, held: Held, target_ns: float) -> _InEachRow:
    """Return how a load fares if some of its flows pass the others, while together they are served at a row's rate.

    A flow that is passed waits until the backlog and all bursts have been served at the row's rate less the rate of
    those that pass it. Peak rates do not help with that.
    """
    flow, one, held_bytes = flows.together, flows.one, held.burst_bytes
    free_bps, unpassed_bps = room.rate_bps - held.rate_bps, room.rate_bps - held.passing_bps
    transit_ns = np.minimum(room.queue["transit_ns"], room.delay_ns)
    backlog_bytes = (room.delay_ns - transit_ns) * room.drain_bps / BPS_PER_BYTE_PER_NS
    burst_bytes = held_bytes + flow.burst_bytes
    waiting_bytes = backlog_bytes + np.maximum(burst_bytes - room.burst_bytes, 0)
    drain_bps = unpassed_bps - held.flow_passes * flow.rate_bps
    fast_enough = (free_bps >= flow.rate_bps) & (drain_bps > 0)
    delay_ns = transit_ns + waiting_bytes * BPS_PER_BYTE_PER_NS / np.where(fast_enough, drain_bps, 1)

    # The same conditions, solved for the rate and then for the count. `in_time` is in bytes for each bit/s.
    timely, in_time = transit_ns < target_ns, np.maximum(target_ns - transit_ns, 1) / BPS_PER_BYTE_PER_NS
    spare_bps = unpassed_bps - waiting_bytes / in_time
    rates_bps = np.minimum(free_bps, spare_bps) if held.flow_passes else free_bps
    most_bps = rates_bps.max(where=timely & (burst_bytes <= most_bytes) & (spare_bps >= 0), initial=0)
    spare_bytes, passing_bytes = unpassed_bps * in_time - backlog_bytes, held.flow_passes * one.rate_bps * in_time
    counts = (
        free_bps / max(one.rate_bps, _NO_RATE),
        (most_bytes - held_bytes) / one.burst_bytes,
        (spare_bytes + room.burst_bytes - held_bytes) / (one.burst_bytes + passing_bytes),
        spare_bytes / np.maximum(passing_bytes, _NO_RATE),
    )
    most = math.floor(np.minimum.reduce(counts).max(where=timely, initial=0))
    return _InEachRow(fast_enough, burst_bytes, delay_ns, min(math.floor(most_bps), flow.peak_bps or math.inf), most)


def rooms_of(tables: ResultTables, row: Row, without: str | None, epsilon: float) -> list[Room]:
    """Return the room of each queue that a flow of the row's aggregate may join, or none if one lacks a model."""
    if not _has_rows(tables, epsilon):
        return []
    every = enumerate(queue_rows(tables, row["direction"]))
    queues = [(rank, queue) for rank, queue in every if row.get("path_queue") in (queue["queue"], "*")]
    if any(queue["free_rate_bps"] is None for _, queue in queues):
        return []
    return [_room(tables, queue, rank, headroom_rows(tables, queue, without, epsilon)) for rank, queue in queues]


def aggregates_in(tables: ResultTables, room: Room, labels: list[str]) -> pa.Table:
    """Return the rows of `aggregates` in the room's direction whose `path_queue` is one of these."""
    rows = tables.aggregates
    own = pc.is_in(rows["path_queue"], pa.array(labels))
    return rows.filter(pc.and_(own, pc.equal(rows["direction"], room.queue["direction"])))


def carried_bytes(tables: ResultTables, room: Room) -> int:
    """Return the bytes of all aggregates that used only this queue."""
    return pc.sum(aggregates_in(tables, room, [room.queue["queue"]])["bytes"]).as_py() or 0


def _has_rows(tables: ResultTables, epsilon: float) -> bool:
    """Return whether the rows may decide. Probes show the limit themselves, and need none."""
    if tables.provenance.command in ("scan", "chirp") or "headroom" not in tables.details:
        return False
    # The rows of earlier releases, which lack `wait_ns`, come from a scan that is too coarse for a smaller epsilon.
    return epsilon >= DEFAULT_EPSILON or "wait_ns" in tables.details["headroom"].column_names


def _room(tables: ResultTables, queue: Row, rank: int, rows: pa.Table) -> Room:
    def column(name: str) -> Floats:
        found: Floats = rows[name].to_numpy()
        if np.isnan(found).any():
            raise InputError("headroom.parquet: is damaged: it has empty cells")
        return found

    def optional(name: str, default: float) -> Floats:
        return rows[name].fill_null(default).to_numpy() if name in rows.column_names else np.full(len(rows), default)

    return Room(
        queue=queue,
        rank=rank,
        rate_bps=column("rate_bps"),
        delay_ns=column("delay_ns"),
        burst_bytes=column("burst_bytes"),
        drain_bps=column("drain_bps"),
        burst_max_bytes=column("burst_max_bytes"),
        packet_bytes=float(column("packet_bytes").max(initial=0)),
        packet_fixed_share=float(column("packet_fixed_share").max(initial=0)),
        waiting_bytes=column("rate_bps") * optional("wait_ns", 0.0) / BPS_PER_BYTE_PER_NS,
        free_packets=optional("free_packets", np.inf),
        pairs=rows["name"].to_pylist() if "name" in rows.column_names else [],
        buffer_unseen=bool(np.isinf(column("burst_max_bytes")).any()),
        scanned_bps=_scanned_bps(tables, queue),
    )


def _scanned_bps(tables: ResultTables, queue: Row) -> float:
    """Return the fastest new flow in the queue's scan, or 0 if the result does not keep the scan.

    A new flow leaves the running traffic a drain that is lower by its own rate, so that is the range of the drains.
    """
    if "backlogs" not in tables.details:
        return 0.0
    rows = plain(tables.details["backlogs"])
    own = pc.and_(pc.equal(rows["direction"], queue["direction"]), pc.equal(rows["queue"], queue["queue"]))
    drains_bps = rows["drain_bps"].filter(own).to_numpy()
    return float(np.ptp(drains_bps)) if len(drains_bps) else 0.0
