"""Tests the delays that a stored model promises on later captures.

The model says what service a queue has for all its own traffic together: the rows of `headroom` without any of it. The
later arrivals are replayed against those rows, so the test holds whether the traffic has grown or not.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from pcapmp.estimation.search import Flags, Floats, Integers
from pcapmp.matching.traces import Matched
from pcapmp.results.path import DEFAULT_EPSILON, headroom_rows, queue_rows
from pcapmp.results.tables import ResultTables, Row
from pcapmp.units import BPS_PER_BYTE_PER_NS

DIRECTIONS = ("forward", "reverse")
_RATES = 12  # of the rows, that are replayed; more would tighten the bound by a few per cent
# The model's delays are exact on a clean link, where a host's jitter alone would break them on another day.
_TOLERATED_PACKETS = 2


def promised_rows(tables: ResultTables, queue: Row) -> list[Row]:
    """Return the rows on which `admit` would rely for an empty queue, the highest rate first."""
    if tables.provenance.command not in ("analyze", "predict") or queue["free_rate_bps"] is None:
        return []
    rows: pa.Table = headroom_rows(tables, queue, "*", DEFAULT_EPSILON)
    usable = [row for row in rows.to_pylist() if row.get("trusted", True) and row["rate_bps"] > 0]
    return sorted(usable, key=lambda row: -row["rate_bps"])


def checked_queues(tables: ResultTables, matched: Matched, relative: bool) -> Iterator[dict[str, Any]]:
    """Yield, for each queue that has a model, the count of later packets that left later than it allows."""
    traces = matched.traces
    for number, direction in enumerate(DIRECTIONS):
        queues = queue_rows(tables, direction)
        of_direction = (matched.flows.group >= 0) & (traces.directions()[matched.flows.group] == number)
        for queue, flows in zip(queues, _flows_of(queues, matched), strict=True):
            if not (rows := [row for row in promised_rows(tables, queue) if not row["burst_bytes"]]):
                continue
            own = np.flatnonzero((flows & of_direction)[traces.flow])
            if len(own := own[np.argsort(traces.arrival_ns[own], kind="stable")]):
                late_ns = _lateness_ns(queue, rows, matched, own, relative)
                yield {
                    "direction": direction,
                    "queue": queue["queue"],
                    "packets": len(late_ns),
                    "late": int(np.count_nonzero(late_ns > 0)),
                    "allowed_late": int(len(late_ns) * DEFAULT_EPSILON),
                    "worst_excess_ns": int(np.ceil(late_ns.max(initial=0))),
                }


def _flows_of(queues: list[Row], matched: Matched) -> Iterator[Flags]:
    """Yield the flows of each queue. A class that only the path's own marking shows goes by the DSCP at the egress."""
    classes = [[int(dscp) for dscp in re.findall(r"dscp=(\d+)", queue["queue"])] for queue in queues]
    flows, named = matched.flows, [dscp for each in classes for dscp in each]
    dscp = max(flows.dscp, flows.egress_dscp, key=lambda each: np.count_nonzero(np.isin(named, each[flows.group >= 0])))
    for queue, own in zip(queues, classes, strict=True):
        yield np.isin(dscp, own) | (queue["queue"] == "all")


def _lateness_ns(queue: Row, rows: list[Row], matched: Matched, own: Integers, relative: bool) -> Floats:
    """Return each packet's lateness against the tightest row. `own` has their positions, in order of arrival.

    A fair scheduler reorders, so the n-th departure is held to the n-th arrival.
    """
    traces = matched.traces
    arrival_ns, size = traces.arrival_ns[own], traces.size[own]
    delay_ns = np.sort(traces.departure_ns[own]) - arrival_ns
    since_ns = (arrival_ns - arrival_ns[0]).astype(np.float64)
    row_bytes, share = rows[0]["packet_bytes"], rows[0]["packet_fixed_share"]
    costed_bytes = size + share * np.maximum(row_bytes - size, 0)
    sent_bytes, allowed_ns = np.cumsum(costed_bytes), np.full(len(own), np.inf)
    for row in rows[:: max(len(rows) // _RATES, 1)]:
        # Lindley's recursion gives the time for which a link of the row's rate would hold each packet.
        ns_per_byte = BPS_PER_BYTE_PER_NS / row["rate_bps"]
        ahead_ns = sent_bytes * ns_per_byte - since_ns
        queued_ns = ahead_ns - np.minimum.accumulate(ahead_ns - costed_bytes * ns_per_byte)
        np.minimum(allowed_ns, row["delay_ns"] + queued_ns, out=allowed_ns)
    link_bps = queue["link_rate_bps"] or rows[0]["rate_bps"]
    allowed_ns += _TOLERATED_PACKETS * row_bytes * BPS_PER_BYTE_PER_NS / link_bps + traces.resolution_ns
    if relative:
        delay_ns -= max(int(delay_ns.min()) - queue["transit_ns"], 0)
    return np.asarray(delay_ns - allowed_ns)
