"""The flows that fit beside the traffic of every pair of a path, on its link as it is now.

A pair that was measured on that link has rows of `headroom` of its own. Any other pair has `backlogs`: what its traffic
builds up when drained at each rate. A new flow of rate r on a link of rate C leaves that traffic the drain C − r.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pcapmp.batches.pooling.history import History
from pcapmp.decisions.tandem.rooms import Room, rows_like, worst_of
from pcapmp.minplus.pieces import Floats
from pcapmp.results.tables import Row, plain
from pcapmp.units import BPS_PER_BYTE_PER_NS

_EPSILONS = (0.0, 0.001, 0.01, 0.1)
_RATES = (
    48  # of the rows that are made from backlogs, evenly spaced: a flow is charged at most 2 % of the room too much
)
_USABLE = 0.999  # of the link's rate, which is known no better
# A buffer that never overflowed may be little larger than the longest queue seen, or than the one that the traffic
# would build by itself. No rate is offered that needs more than this many times that, unless any buffer holds it.
_UNTRIED, _SMALLEST_BUFFER_NS = 1.7, 20e6
# Of more pairs than this, only those count that are the worst for some trial flow. There are this many trial rates.
_MOST_PAIRS = 24
_TRIAL_BURSTS_BYTES = (1e3, 3e4, 1e6)


class PooledQueue:
    """One queue of the path as it is now."""

    def __init__(self, history: History, since: int, queue: Row, reference: int) -> None:
        """The pairs from number `since` on were measured on this link, and `reference` is one of them that shows it."""
        self._history, self._queue, label = history, queue, queue["queue"]
        pairs, headroom = history.pairs, history.tables["headroom"]
        self._own = np.array([number >= since and label in pair.links for number, pair in enumerate(pairs)])
        wanted = pc.and_(pc.equal(headroom["queue"], label), pc.equal(headroom["without"], "all").fill_null(True))
        self._rows = headroom.filter(wanted.to_numpy() & self._own[history.numbers(headroom)])
        sizes = self._rows.filter(history.numbers(self._rows) == reference) or self._rows
        self._like = plain(sizes.slice(0, 1)).to_pylist()[0] if len(sizes) else None
        self.only_the_load: set[str] = set()  # the pairs that have neither kind of row, as those of an earlier release

    def headroom(self) -> Iterator[pa.Table]:
        """Yield the rows for each share of late packets. Their column `name` is the pair that limits each."""
        if self._like is None:  # every pair that shows the link has it full
            return
        history, schema = self._history, plain(self._rows.slice(0, 0)).schema
        names = pa.array([pair.name for pair in history.pairs])
        like = self._like | {"packet_fixed_share": pc.max(self._rows["packet_fixed_share"]).as_py()}
        for without in [None, *self._rows["without"].drop_null().unique().to_pylist()]:
            for epsilon in _EPSILONS:
                rooms = [*self._own_rooms(without, epsilon), *self._other_rooms(without, epsilon)]
                room, slowest = worst_of([room for room, _ in rooms])
                limiting = np.zeros(len(slowest), np.intp)
                for number, (each, pair_of_row) in enumerate(rooms):
                    if (limited := slowest == number).any():
                        limiting[limited] = pair_of_row[np.searchsorted(each.rate_bps, room.rate_bps[limited])]
                rows = rows_like(
                    like | {"without": without, "epsilon": epsilon}, room, self._queue["transit_ns"], schema
                )
                yield rows.set_column(0, "name", names.take(limiting))

    def _own_rooms(self, without: str | None, epsilon: float) -> Iterator[tuple[Room, NDArray[np.intp]]]:
        """Yield the room of each pair that shows the link and may be the worst, in order of rate, with its number."""
        history, queue = self._history, self._queue
        rows = self._rows.drop_columns(["direction", "queue"]).filter(pc.equal(self._rows["epsilon"], epsilon))
        named = rows.filter(pc.equal(rows["without"], pa.scalar(without, pa.string())))
        beside = rows.filter(pc.is_null(rows["without"]))
        rows = pa.concat_tables([named, beside.filter(~np.isin(history.numbers(beside), history.numbers(named)))])
        numbers = history.numbers(rows)
        order = np.argsort(numbers, kind="stable")
        room, numbers = Room.of(rows).take(order), numbers[order]
        if len(full := np.setdiff1d(np.flatnonzero(self._own), numbers)):
            yield room.take(np.zeros(0, np.intp)), full[:0]
            return

        # Each pair gets the path's transit, which its own clocks may hide, and the buffer that only others may show.
        own = [pair.links.get(queue["queue"], {}) for pair in history.pairs]
        wait_ns = room.delay_ns - np.array([row.get("transit_ns", 0) for row in own])[numbers]
        blind = np.array([row.get("drop_policy") is None for row in own])[numbers]
        most_bytes, free_packets = self._limits(np.maximum(wait_ns, 0) * room.drain_bps / BPS_PER_BYTE_PER_NS, numbers)
        room = room._replace(
            delay_ns=queue["transit_ns"] + wait_ns,
            burst_max_bytes=np.minimum(room.burst_max_bytes, np.where(blind, most_bytes, np.inf)),
            free_packets=np.minimum(room.free_packets, np.where(blind, free_packets, np.inf)),
        )
        for number in _worst_pairs(room, numbers):
            chosen = np.flatnonzero(numbers == number)
            yield room.take(chosen[np.argsort(room.rate_bps[chosen])]), np.full(len(chosen), number)

    def _other_rooms(self, without: str | None, epsilon: float) -> Iterator[tuple[Room, NDArray[np.intp]]]:
        """Yield one room for all other pairs, if any, with the pair that has the largest backlog in each row."""
        assert self._like is not None
        queue, packet_bytes = self._queue, self._like["packet_bytes"]
        link_bps = queue["link_rate_bps"] * packet_bytes / (packet_bytes + (queue.get("packet_overhead_bytes") or 0))
        curves = dict(self._backlogs(without, epsilon))
        if not curves:
            return
        most_bps = max(_USABLE * link_bps - max(drains_bps[0] for drains_bps, _ in curves.values()), 0)
        rate_bps = np.linspace(0, most_bps, _RATES + 1)[1:]
        every = np.array([np.interp(_USABLE * link_bps - rate_bps, *curve) for curve in curves.values()])
        backlog_bytes, numbers = every.max(axis=0), np.array(list(curves))[every.argmax(axis=0)]
        # In a FIFO queue nothing passes a waiting packet. Anywhere else, only the flow's own rate is sure to serve it.
        fifo = queue["scheduler"] == "fifo" and not queue["link_varies"]
        drain_bps = np.full(_RATES, link_bps) if fifo else np.maximum(rate_bps, 1)
        delay_ns = np.ceil(queue["transit_ns"] + backlog_bytes * BPS_PER_BYTE_PER_NS / drain_bps)
        most_bytes, free_packets = self._limits(backlog_bytes, numbers)
        if queue["drop_policy"] is None:
            tried_ns = max(_UNTRIED * queue["wait_max_ns"], _SMALLEST_BUFFER_NS)
            tried_bytes = max(tried_ns * link_bps / BPS_PER_BYTE_PER_NS, _UNTRIED * backlog_bytes[0])
            most_bytes[backlog_bytes > tried_bytes + (queue["bucket_bytes"] or 0)] = 0
        yield Room(rate_bps, delay_ns, np.zeros(_RATES), drain_bps, most_bytes, free_packets), numbers

    def _backlogs(self, without: str | None, epsilon: float) -> Iterator[tuple[int, tuple[Floats, Floats]]]:
        """Yield the number of each other pair, with its rising drain rates and the backlog at each."""
        assert self._like is not None
        history, label = self._history, self._queue["queue"]
        found: dict[int, dict[str, tuple[Floats, Floats]]] = {}
        if (rows := history.tables.get("backlogs")) is not None:
            rows = rows.filter(pc.equal(rows["epsilon"], epsilon))
            rows = rows.filter(~self._own[history.numbers(rows)])
            numbers, labels = history.numbers(rows), rows["queue"].to_numpy()
            drains_bps, backlogs_bytes = rows["drain_bps"].to_numpy(), rows["backlog_bytes"].to_numpy()
            edges = np.flatnonzero(np.r_[True, (numbers[1:] != numbers[:-1]) | (labels[1:] != labels[:-1]), True])
            for start, stop in itertools.pairwise(edges) if len(rows) else ():
                order = start + np.argsort(drains_bps[start:stop])
                found.setdefault(int(numbers[start]), {})[labels[start]] = drains_bps[order], backlogs_bytes[order]
        for number, pair in enumerate(history.pairs):
            if not self._own[number] and number not in found and pair.totals["packets"]:
                self.only_the_load.add(pair.name)
                found[number] = {label: (np.array([pair.totals["load_bps"] or 0]), np.zeros(1))}
        for number, queues in found.items():
            pair = history.pairs[number]
            if without and not pair.path.get("hidden_rate_bps"):
                continue  # its traffic is taken away
            drains_bps, backlogs_bytes = queues.get(label) or _together(list(queues.values()))
            # Small packets cost the link more for each byte, which a pair that never saw the link could not know.
            smaller = max(self._like["packet_bytes"] / _packet_bytes(pair.totals) - 1, 0)
            cost = 1 if pair.links else 1 + self._like["packet_fixed_share"] * smaller
            yield number, (cost * drains_bps, cost * backlogs_bytes)

    def _limits(self, backlog_bytes: Floats, numbers: NDArray[np.integer]) -> tuple[Floats, Floats]:
        """Return the bytes and the packets that the buffer still takes beside these pairs' backlogs."""
        queue = self._queue
        buffer_bytes = queue["buffer_bytes"] or np.inf
        if (
            queue["drop_policy"] == "aqm"
        ):  # it has no fixed limit, so go no further than it was seen to let a queue grow
            buffer_bytes = queue["wait_max_ns"] * queue["link_rate_bps"] / BPS_PER_BYTE_PER_NS
        packets = backlog_bytes / np.array([_packet_bytes(pair.totals) for pair in self._history.pairs])[numbers]
        most_bytes = np.floor(buffer_bytes + (queue["bucket_bytes"] or 0) - backlog_bytes)
        return most_bytes, (queue.get("buffer_packets") or np.inf) - packets


def _worst_pairs(room: Room, numbers: NDArray[np.int32]) -> NDArray[np.int32]:
    """Return the pairs that have the least room, or give some trial flow the longest delay. `numbers` is sorted."""
    pairs, starts = np.unique(numbers, return_index=True)
    if len(pairs) <= _MOST_PAIRS:
        return pairs
    most_bps = np.maximum.reduceat(np.where(room.burst_max_bytes > 0, room.rate_bps, 0), starts)
    worst = [most_bps.argmin()]
    delays_ns = [room.delay_of(np.array(burst_bytes)) for burst_bytes in _TRIAL_BURSTS_BYTES]
    for rate_bps in np.linspace(0, most_bps.min(), _MOST_PAIRS):
        fast_enough = room.rate_bps >= rate_bps
        worst += [np.minimum.reduceat(np.where(fast_enough, each, np.inf), starts).argmax() for each in delays_ns]
        for limit in (room.burst_max_bytes, room.free_packets):
            worst.append(np.maximum.reduceat(np.where(fast_enough, limit, 0), starts).argmin())
    return pairs[np.unique(worst)]


def _together(curves: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """Return a bound on the backlog of several queues' traffic in one, where each gets a fixed share of the drain."""
    if len(curves) == 1:
        return curves[0]
    least_bps = np.maximum([drains_bps[0] for drains_bps, _ in curves], 1)
    shares = least_bps / least_bps.sum()
    total_bps = np.unique(np.concatenate([curve[0] / share for curve, share in zip(curves, shares, strict=True)]))
    return total_bps, np.sum(
        [np.interp(total_bps * share, *each) for each, share in zip(curves, shares, strict=True)], 0
    )


def _packet_bytes(totals: Row) -> float:
    return float(max(totals["bytes"], 1) / max(totals["packets"], 1))
