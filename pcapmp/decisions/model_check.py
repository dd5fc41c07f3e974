"""Tests a stored model of the path on later captures.

The model says what service a queue has for all its own traffic together: the rows of `headroom` without any of it. The
later arrivals are replayed against those rows, so the test holds whether the traffic has grown or not.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from pcapmp.estimation.path.gaps import backlog_ns
from pcapmp.estimation.path.model import DIRECTIONS, direction_sample
from pcapmp.estimation.path.sample import Packets, Sample
from pcapmp.estimation.search import Floats
from pcapmp.losses.blocked import blocked_packets
from pcapmp.matching.traces import Matched
from pcapmp.results.path import DEFAULT_EPSILON, headroom_rows, queue_rows
from pcapmp.results.tables import ResultTables, Row
from pcapmp.units import BPS_PER_BYTE_PER_NS

_RATES = 12  # of the rows, that are replayed; more would tighten the bound by a few per cent
# The model's delays are exact on a clean link, where a host's jitter alone would break them on another day.
_TOLERATED_PACKETS = 2


def checked_queues(tables: ResultTables, matched: Matched, relative: bool) -> Iterator[dict[str, Any]]:
    """For each queue that has a model, the later packets that left later than it allows."""
    if tables.provenance.command != "analyze":
        return
    blocked = blocked_packets(matched)
    for direction in DIRECTIONS:
        queues = [queue for queue in queue_rows(tables, direction) if queue["free_rate_bps"] is not None]
        if not queues or (found := direction_sample(matched, blocked, direction)) is None:
            continue
        sample = found[1]
        for queue in queues:
            classes = [int(dscp) for dscp in re.findall(r"dscp=(\d+)", queue["queue"])]
            own = np.isin(matched.flows.dscp, classes) | (queue["queue"] == "all")
            packets = sample.delivered.where(own[sample.delivered.flow])
            if len(late_ns := _lateness_ns(tables, queue, packets, sample, relative)):
                yield {
                    "direction": direction,
                    "queue": queue["queue"],
                    "packets": len(late_ns),
                    "late": int(np.count_nonzero(late_ns > 0)),
                    "allowed_late": int(len(late_ns) * DEFAULT_EPSILON),
                    "worst_excess_ns": int(np.ceil(late_ns.max(initial=0))),
                }


def _lateness_ns(tables: ResultTables, queue: Row, packets: Packets, sample: Sample, relative: bool) -> Floats:
    """Against the tightest row. A fair scheduler reorders, so the n-th departure is held to the n-th arrival."""
    rows = headroom_rows(tables, queue, "*", DEFAULT_EPSILON).to_pylist()
    rows = [row for row in rows if not row["burst_bytes"]]
    if not rows or not len(packets.size):
        return np.empty(0)
    delay_ns = np.sort(packets.departure_ns) - packets.arrival_ns
    size, share = rows[0]["packet_bytes"], rows[0]["packet_fixed_share"]
    costed_bytes = packets.size + share * np.maximum(size - packets.size, 0)
    allowed_ns = np.full(len(delay_ns), np.inf)
    rows.sort(key=lambda row: -row["rate_bps"])
    for row in rows[:: max(len(rows) // _RATES, 1)]:
        queued_ns = backlog_ns(packets.arrival_ns, costed_bytes * BPS_PER_BYTE_PER_NS / row["rate_bps"])
        allowed_ns = np.minimum(allowed_ns, row["delay_ns"] + queued_ns)
    allowed_ns += _TOLERATED_PACKETS * size * BPS_PER_BYTE_PER_NS / queue["link_rate_bps"] + sample.resolution_ns
    if relative:
        delay_ns -= max(delay_ns.min() - queue["transit_ns"], 0)
    late_ns: Floats = delay_ns - allowed_ns
    if sample.whole:
        return late_ns
    # A stretch may begin behind a queue of packets that are not in it. Count from the first that was in time.
    in_time = np.maximum.accumulate(np.where(late_ns <= 0, packets.stretch, -1)) == packets.stretch
    counted_ns: Floats = late_ns[in_time | ~np.isin(packets.stretch, packets.stretch[in_time])]
    return counted_ns
