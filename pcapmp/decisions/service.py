"""What a result shows of one aggregate's service, in the form that decisions, chains and exports build on."""

import functools
import math
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow.compute as pc

from pcapmp.errors import InputError, Notice
from pcapmp.minplus import Curve, backlog_bound, delay_bound, minimum, rate_latency, token_bucket
from pcapmp.minplus.concave import concave_cover, in_turn
from pcapmp.minplus.curve import pieces_of
from pcapmp.options import MatchOptions
from pcapmp.results.schema import NOT_THE_QUEUES, SEGMENTS
from pcapmp.results.tables import ResultTables, Row
from pcapmp.units import BPS_PER_BYTE_PER_NS, format_duration

_ETHERNET_MTU_BYTES = 1500
_POLICED_LOSS = 0.01  # with no queue to overflow, a larger share of losses suggests a policer
_NEEDED = ("delay_min_ns", "backlog_max_bytes", "evidence_ns")


@dataclass(frozen=True)
class Window:
    """One row that has curves. Without --window, it is the whole trace."""

    row: Row
    guarantee: Curve
    envelope: Curve  # with the bursts that began in an earlier window
    transit_ns: int  # the smallest delay, which packets spend on the way and not in a queue
    unexplained_ns: int  # by which a measured delay is above the bound that the curves give

    @functools.cached_property
    def queue_service(self) -> Curve:
        """What empties the queue: the guarantee without the time in transit. A policer's bucket has only a rate."""
        if self.row["policer_bytes"] is not None:
            return rate_latency(self.guarantee.rate_bps[-1], 0)
        return Curve(*pieces_of(self.guarantee).shifted(-self.transit_ns, 0))

    @functools.cached_property
    def evidence_bytes(self) -> float:
        """What the guarantee serves in the longest backlogged period of the trace."""
        return float(self.guarantee(self.transit_ns + self.row["evidence_ns"]))

    @functools.cached_property
    def queue_limit_bytes(self) -> float:
        """The most that may wait without loss, as far as the trace showed a limit.

        A path's largest backlog includes the bytes in transit, which are no room for a burst.
        """
        limit_bytes = math.inf if self.row["policer_bytes"] is None else float(self.row["policer_bytes"])
        if self.row["buffer_bytes"] is not None:
            in_transit_bytes = self.guarantee.rate_bps[-1] * self.transit_ns / BPS_PER_BYTE_PER_NS
            limit_bytes = min(limit_bytes, float(max(self.row["buffer_bytes"] - in_transit_bytes, 0)))
        if limit_bytes < math.inf or not self.policed:
            return limit_bytes
        passed_bytes = backlog_bound(self.envelope, self.queue_service)
        return passed_bytes if passed_bytes < math.inf else float(self.envelope.bytes[0])

    @property
    def policed(self) -> bool:
        """Whether the path dropped many packets though nothing was waiting."""
        return _is_policed(self.row)


@dataclass(frozen=True, eq=False)
class Service:
    """One aggregate and direction."""

    rows: list[Row]
    windows: list[Window]  # the rows that have curves
    outage: Row | None  # a row in which the path stopped, or lost too many packets to promise anything
    stall_ns: int  # how much later a packet of a row without curves was than any guarantee allows
    smallest_delay_ns: int  # of any aggregate in this direction
    packet_bytes: int  # the largest packet that a new flow is taken to send
    epsilon: float
    warnings: tuple[Notice, ...]

    @functools.cached_property
    def relative(self) -> bool:
        """Whether delays are known only up to a constant."""
        return any(row["latency_relative"] for row in self.rows)

    @functools.cached_property
    def carried_bytes(self) -> int:
        """The bytes that were delivered."""
        return sum(row["bytes"] or 0 for row in self.rows)

    @functools.cached_property
    def largest_bytes(self) -> int:
        """The size of the largest measured packet."""
        return max(row["packet_max_bytes"] or 0 for row in self.rows)

    @functools.cached_property
    def mean_packet_bytes(self) -> float:
        """The mean size of the measured packets, or the full size if there were none."""
        return self.carried_bytes / max(sum(row["packets"] or 0 for row in self.rows), 1) or self.packet_bytes

    @property
    def promises(self) -> bool:
        """Whether there is a guarantee that no window speaks against."""
        return bool(self.windows) and self.outage is None

    def offset_ns(self, base_delay_ns: int | None) -> int:
        """Return what turns a stored delay into a true one. Where that is unknown, it is the least that it can be."""
        shift_ns = (base_delay_ns or 0) - self.smallest_delay_ns
        return shift_ns if self.relative else max(shift_ns, 0)

    def guarantee(self) -> Curve:
        """Return the curve that every window gives."""
        delayed = [
            Curve(
                each.guarantee.t_ns + self.stall_ns + each.unexplained_ns, each.guarantee.bytes, each.guarantee.rate_bps
            )
            for each in self.windows
        ]
        return minimum(*delayed) if len(delayed) > 1 else delayed[0]

    def envelope(self) -> Curve:
        """Return the curve that the traffic of no window exceeds."""
        return concave_cover([each.envelope for each in self.windows])


_KNOWN: weakref.WeakKeyDictionary[ResultTables, dict[tuple[Any, ...], Service]] = weakref.WeakKeyDictionary()
# A chain asks for the service of every aggregate, so what takes a pass over a whole table is worked out once.
_SMALLEST_NS: weakref.WeakKeyDictionary[ResultTables, dict[str, int]] = weakref.WeakKeyDictionary()
_ENVELOPE_ROWS: weakref.WeakKeyDictionary[ResultTables, dict[tuple[str, str], list[int]]] = weakref.WeakKeyDictionary()


def service_of(
    tables: ResultTables, aggregate: str | None, direction: str | None, window_start_ns: int | None = None
) -> Service:
    """Return the service in every window, or in the one named. It is worked out once for each loaded result."""
    known = _KNOWN.setdefault(tables, {})
    key = (aggregate, direction, window_start_ns)
    if key not in known:
        rows = tables.select(aggregate, direction)
        _share_the_buffer(rows)
        transit_ns = min((row["delay_min_ns"] for row in rows if row["delay_min_ns"] is not None), default=0)
        known[key] = _service(tables, _chosen(rows, window_start_ns), transit_ns)
    return known[key]


def overhead_of(tables: ResultTables) -> int:
    """Return what the analysis added to each packet's IP length."""
    return int(tables.provenance.options.get("overhead_bytes", MatchOptions.overhead_bytes))


def _chosen(rows: list[Row], window_start_ns: int | None) -> list[Row]:
    if window_start_ns is None:
        return rows
    if rows[0]["window_start_ns"] is None:
        raise InputError("this result has no windows: analyze with --window to get them")
    chosen = [row for row in rows if row["window_start_ns"] == window_start_ns]
    if not chosen:
        raise InputError(
            f"no window of {rows[0]['aggregate']!r} starts at {window_start_ns}: wanted a window_start_ns from "
            f"aggregates.parquet, which run from {rows[0]['window_start_ns']} to {rows[-1]['window_start_ns']}"
        )
    return chosen


def _service(tables: ResultTables, rows: list[Row], transit_ns: int) -> Service:
    options = tables.provenance.options
    epsilon = float(options.get("epsilon") or 0)
    windows = list(_windows(tables, rows, transit_ns, epsilon))
    thin = [row for row in rows if row["verdict"] == "insufficient"]
    full_size_bytes = _ETHERNET_MTU_BYTES + overhead_of(tables)
    return Service(
        rows=rows,
        windows=windows,
        outage=next(filter(_is_outage, rows), None),
        stall_ns=max((_stall_ns(row, windows) for row in thin), default=0),
        smallest_delay_ns=_smallest_delay_ns(tables, rows[0]["direction"]),
        packet_bytes=max(full_size_bytes, *(row["packet_max_bytes"] or 0 for row in rows)),
        epsilon=epsilon,
        warnings=(*tables.provenance.warnings, *_warnings(rows, thin), *short_windows(tables, rows)),
    )


def _windows(tables: ResultTables, rows: list[Row], transit_ns: int, epsilon: float) -> Iterator[Window]:
    """Yield the rows that have curves, each with an envelope that covers the bursts across its edge.

    Such a burst is in neither window's own envelope. It is at most the one, then the other.
    """
    whole = _whole_envelope(tables, rows[0]) if len(rows) > 1 else None
    earlier: Curve | None = None
    for row in rows:
        if row["verdict"] == "insufficient":
            continue
        guarantee, own = tables.curve(row, "guarantee"), tables.curve(row, "envelope")
        if guarantee is None or own is None or any(row[name] is None for name in _NEEDED):
            raise InputError(
                f"the result is damaged: {row['aggregate']!r} has a verdict, but lacks a curve or a figure"
            )
        envelope = own
        if earlier is not None:
            across = in_turn([earlier, own])
            envelope = across if whole is None else concave_cover([own, minimum(across, whole)])
        earlier = own if earlier is None else concave_cover([earlier, own])
        unexplained_ns = 0.0
        if not epsilon and row["delay_max_ns"] is not None:
            unexplained_ns = max(row["delay_max_ns"] - delay_bound(envelope, guarantee), 0)
        yield Window(row, guarantee, envelope, transit_ns, math.ceil(unexplained_ns))


def _whole_envelope(tables: ResultTables, row: Row) -> Curve | None:
    if "envelopes" not in tables.details:
        return None
    table = tables.details["envelopes"]
    if tables not in _ENVELOPE_ROWS:
        places: dict[tuple[str, str], list[int]] = {}
        for place, key in enumerate(zip(table["aggregate"].to_pylist(), table["direction"].to_pylist(), strict=True)):
            places.setdefault(key, []).append(place)
        _ENVELOPE_ROWS[tables] = places
    own = _ENVELOPE_ROWS[tables].get((row["aggregate"], row["direction"]))
    return Curve(*(table[name].take(own).to_numpy() for name in SEGMENTS.names)) if own else None


def lost_to_the_path(row: Row) -> int:
    """Return the lost packets, without those that were lost for their kind, or only by a capture."""
    return int((row["lost"] or 0) - sum(row.get(name) or 0 for name in NOT_THE_QUEUES))


def _is_outage(row: Row) -> bool:
    if row["verdict"] == "insufficient":
        return bool(lost_to_the_path(row) > max(row["packets"] or 0, 2))
    return row["outage_ns"] is not None or row["policer_bytes"] == 0


def _is_policed(row: Row) -> bool:
    if row["policer_bytes"] is not None:
        return True
    return bool(row["buffer_bytes"] is None and lost_to_the_path(row) > max(_POLICED_LOSS * (row["packets"] or 0), 2))


def _share_the_buffer(rows: list[Row]) -> None:
    """Give every window the buffer that overflowed in one of them, unless it held more."""
    smallest_bytes = min((row["buffer_bytes"] for row in rows if row["buffer_bytes"] is not None), default=None)
    for row in rows:
        if smallest_bytes is not None and row["buffer_bytes"] is None and not _is_policed(row):
            row["buffer_bytes"] = max(smallest_bytes, row["backlog_max_bytes"] or 0)


def _stall_ns(row: Row, windows: list[Window]) -> int:
    """Return by how much a packet of a row without curves was later than any window's guarantee allows."""
    if not windows or row["delay_max_ns"] is None:
        return 0
    backlog = token_bucket(0, row["backlog_max_bytes"] or 0)
    excess_ns: float = row["delay_max_ns"]
    for window in windows:
        excess_ns = min(excess_ns, row["delay_max_ns"] - delay_bound(backlog, window.guarantee))
        if excess_ns <= 0:
            return 0
    return math.ceil(excess_ns)


def _smallest_delay_ns(tables: ResultTables, direction: str) -> int:
    known = _SMALLEST_NS.setdefault(tables, {})
    if direction not in known:
        same_way = pc.equal(tables.aggregates["direction"], direction)
        known[direction] = int(pc.min(tables.aggregates["delay_min_ns"].filter(same_way)).as_py() or 0)
    return known[direction]


def short_windows(tables: ResultTables, rows: list[Row]) -> Iterator[Notice]:
    """Yield a warning if packets waited for longer than a window.

    Each window's service is counted afresh, so across many of them a queue may drain more slowly than any says.
    """
    window_ns = tables.provenance.options.get("window_ns")
    timed = [row for row in rows if row["delay_max_ns"] is not None]
    if window_ns and timed:
        waited_ns = max(row["delay_max_ns"] for row in timed) - min(row["delay_min_ns"] for row in timed)
        if waited_ns > window_ns:
            yield Notice(
                "short_windows",
                f"packets waited up to {format_duration(waited_ns)}, longer than a window, so the windows' guarantees "
                "may not hold across them; use a longer --window",
            )


def _warnings(rows: list[Row], thin: list[Row]) -> Iterator[Notice]:
    lost, delivered = sum(map(lost_to_the_path, rows)), sum(row["packets"] or 0 for row in rows)
    if lost:
        yield Notice(
            "loss", f"the path lost {lost:,} packets and delivered {delivered:,}; bounds cover only the latter"
        )
    if 0 < len(thin) < len(rows):
        yield Notice(
            "thin_windows",
            f"{len(thin):,} of {len(rows):,} windows are too thin for a curve; only their delays and losses count",
        )
