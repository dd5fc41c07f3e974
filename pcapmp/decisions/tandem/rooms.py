"""Arithmetic on rows of `headroom`.

A row says that a flow of at most `rate_bps`, whose burst b is at most `burst_max_bytes`, has a delay of at most

    delay_ns + max(b − burst_bytes, 0) / drain_bps

A *room* is the rows of one queue for one share of late packets. A flow fits a room if it fits any one of its rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pcapmp.minplus.pieces import Floats
from pcapmp.results.tables import Row
from pcapmp.units import BPS_PER_BYTE_PER_NS

# Which row of a room is best depends on the flow's burst. Joining every row with every other would give thousands, so
# only the rows that are best for these bursts are joined. They run from a small packet to 50 MB, in steps of four.
_BURSTS_BYTES = 200.0 * 4 ** np.arange(10)
_PACKET_BYTES = 1514  # each hop that stores and forwards holds up a burst by one packet


class Room(NamedTuple):
    """Columns of `headroom`, of equal length."""

    rate_bps: Floats
    delay_ns: Floats
    burst_bytes: Floats
    drain_bps: Floats
    burst_max_bytes: Floats
    free_packets: Floats  # of a buffer that may count packets

    @classmethod
    def of(cls, rows: pa.Table) -> "Room":
        packets = rows["free_packets"] if "free_packets" in rows.column_names else pa.nulls(len(rows), pa.float64())
        return cls._make([*(rows[name].to_numpy() for name in cls._fields[:-1]), packets.fill_null(np.inf).to_numpy()])

    def take(self, rows: NDArray[np.intp] | NDArray[np.bool_]) -> "Room":
        return Room(*(column[rows] for column in self))

    def delay_of(self, burst_bytes: Floats) -> Floats:
        """Return each row's delay for its burst, or infinity where the burst is too large."""
        delay_ns = self.delay_ns + np.maximum(burst_bytes - self.burst_bytes, 0) * BPS_PER_BYTE_PER_NS / self.drain_bps
        return np.where(burst_bytes <= self.burst_max_bytes, delay_ns, np.inf)

    def best_for(self, rate_bps: Floats, burst_bytes: Floats) -> "Room":
        """Return the quickest row for each flow. Where no row covers a flow, the row returned allows no burst."""
        if not len(self.rate_bps):
            return Room(*np.ones((4, len(rate_bps))), *np.zeros((2, len(rate_bps))))
        delays_ns = np.where(self.rate_bps >= rate_bps[:, None], self.delay_of(burst_bytes[:, None]), np.inf)
        best = self.take(delays_ns.argmin(axis=1))
        return best._replace(burst_max_bytes=np.where(delays_ns.min(axis=1) < np.inf, best.burst_max_bytes, 0))


def rows_beside(headroom: pa.Table, queue: str, without: str | None, epsilon: float) -> pa.Table:
    """Return a queue's rows for exactly that share. An aggregate without rows of its own gets those beside it."""
    own = headroom.filter(pc.equal(headroom["queue"], queue))
    named = own.filter(pc.equal(own["without"], pa.scalar(without, pa.string())))
    own = named if len(named) else own.filter(pc.is_null(own["without"]))
    return own.filter(pc.equal(own["epsilon"], epsilon))


def rows_like(row: Row, room: Room, transit_ns: float, schema: pa.Schema) -> pa.Table:
    """Return a room as rows of `headroom`, whose other columns repeat those of `row`."""
    own = room._asdict() | {"wait_ns": np.maximum(room.delay_ns - transit_ns, 0)}
    count = len(room.rate_bps)
    return pa.table(
        [own.get(each.name, pa.repeat(pa.scalar(row[each.name], each.type), count)) for each in schema], schema
    )


def in_series(rooms: Sequence[Room], transits_ns: Sequence[float], tight: int) -> Room:
    """Return the room of hops that a flow crosses in this order, at the rates of the hop numbered `tight`.

    A flow that waits for up to W at one hop may bring rate × W more burst to the next. Its delay has two bounds, and
    each gets rows. One adds up the time that each hop takes to drain the burst. The other pays for the burst only once,
    as the convolution of rate-latency curves does, but at the row's own rate, which is all that every hop keeps free.
    """
    if not all(len(room.rate_bps) for room in rooms):
        return joined([])
    own = rooms[tight].take(np.repeat(np.arange(len(rooms[tight].rate_bps)), len(_BURSTS_BYTES)))
    bursts_bytes = np.resize(_BURSTS_BYTES, len(own.rate_bps))
    rate_bps = np.minimum(own.rate_bps, min(room.rate_bps.max() for room in rooms))
    summed_ns, once_ns, slowness, gained_bytes = np.zeros((4, len(rate_bps)))
    covered_bytes, most_bytes, packets = np.full((3, len(rate_bps)), np.inf)
    for number, (room, transit_ns) in enumerate(zip(rooms, transits_ns, strict=True)):
        row = own if number == tight else room.best_for(rate_bps, bursts_bytes + gained_bytes)
        ns_per_byte = BPS_PER_BYTE_PER_NS / row.drain_bps
        summed_ns += row.delay_ns + np.maximum(gained_bytes - row.burst_bytes, 0) * ns_per_byte
        once_ns += row.delay_ns + _PACKET_BYTES * ns_per_byte
        slowness += ns_per_byte
        covered_bytes = np.minimum(covered_bytes, np.maximum(row.burst_bytes - gained_bytes, 0))
        most_bytes = np.minimum(most_bytes, row.burst_max_bytes - gained_bytes)
        packets = np.minimum(packets, row.free_packets)
        gained_bytes += rate_bps * np.maximum(row.delay_ns - transit_ns, 0) / BPS_PER_BYTE_PER_NS
    drain_bps = BPS_PER_BYTE_PER_NS / slowness
    summed = Room(rate_bps, np.ceil(summed_ns), np.floor(covered_bytes), drain_bps, np.floor(most_bytes), packets)
    once = Room(rate_bps, np.ceil(once_ns), np.zeros(len(rate_bps)), rate_bps, np.floor(most_bytes), packets)
    return joined([summed, once.take(rate_bps > drain_bps)])


def worst_of(rooms: Sequence[Room]) -> tuple[Room, NDArray[np.intp]]:
    """Return the rows that hold in every one of the rooms, and for each the number of the slowest room."""
    if len(rooms) == 1:
        return rooms[0], np.zeros(len(rooms[0].rate_bps), np.intp)
    narrowest = min(rooms, key=lambda room: room.rate_bps.max(initial=0))
    rate_bps, bursts_bytes = (each.ravel() for each in np.meshgrid(np.unique(narrowest.rate_bps), _BURSTS_BYTES))
    rows = Room(*np.stack([room.best_for(rate_bps, bursts_bytes) for room in rooms], axis=1))
    worst = Room(*np.min(rows, axis=1))._replace(rate_bps=rate_bps, delay_ns=rows.delay_ns.max(axis=0))
    kept = _useful(worst)
    return worst.take(kept), rows.delay_of(bursts_bytes).argmax(axis=0)[kept]


def joined(rooms: Sequence[Room]) -> Room:
    """Return the rows of all the rooms, without copies and without those that no flow fits."""
    every = Room(*np.concatenate([np.zeros((len(Room._fields), 0)), *rooms], axis=1))
    return every.take(_useful(every))


def _useful(room: Room) -> NDArray[np.intp]:
    distinct = np.unique(np.array(room), axis=1, return_index=True)[1]
    return distinct[(room.burst_max_bytes[distinct] > 0) & (room.rate_bps[distinct] > 0)]
