"""What an analysis of later captures shows of the path, against what the stored result took it to be.

Lateness alone misses much. A lost packet is never late, and a sender that slows down with the link keeps its delay low
on a path that could no longer carry what was admitted.
"""

import math
from collections.abc import Iterator

from pcapmp.decisions.model_check import DIRECTIONS, promised_rows
from pcapmp.labels import format_share
from pcapmp.results.findings import loss_rows
from pcapmp.results.path import DEFAULT_EPSILON, queue_rows
from pcapmp.results.tables import ResultTables, Row
from pcapmp.units import BPS_PER_BYTE_PER_NS, format_rate, format_size

# Causes of loss that hit a flow however little it sends. A queue's or a policer's loss may be the traffic's own doing.
_STRAY = ("random", "in_flight")
_DEVIATIONS = 3  # by chance alone, a count is this many standard deviations too high about once in 700 times
_RATE_ERROR = 0.05  # of a rate that is measured twice
_NEGLIGIBLE_SHARE = 0.02  # of the link; less hidden traffic than this may be jitter
# Hidden TCP takes what the captured traffic leaves. So where there was hidden traffic before, more of it counts only if
# the captured traffic asked for at least this share of what was promised.
_DEMANDING = 0.25
_SMALLER_BUFFER = 0.7  # a buffer of so many packets holds fewer bytes if they are smaller, so a small change is none


def broken_promises(stored: ResultTables, later: ResultTables) -> Iterator[str]:
    """Yield a sentence for each way in which the later path would have failed a flow that the stored result admits."""
    for direction in DIRECTIONS:
        old, new = (_rows(tables, direction) for tables in (stored, later))
        if old and new:
            where = "In reverse, the" if direction == "reverse" else "The"
            faults = (*_of_loss(stored, later, old, new), *_of_queues(stored, later, old, new))
            yield from (f"{where} path {fault}." for fault in faults)


def _rows(tables: ResultTables, direction: str) -> list[Row]:
    return [row for row in tables.aggregates.to_pylist() if row["direction"] == direction]


def _total(rows: list[Row], name: str) -> float:
    return float(sum(row.get(name) or 0 for row in rows))


def _of_loss(stored: ResultTables, later: ResultTables, old: list[Row], new: list[Row]) -> Iterator[str]:
    direction = old[0]["direction"]
    before, after = (
        {row["cause"]: row for row in loss_rows(tables) if row["direction"] == direction} for tables in (stored, later)
    )
    # After an outage of its own, a result promises nothing.
    if "outage" in after and "outage" not in before and not _total(old, "outage_ns"):
        yield f"had an outage: {after['outage']['sentence']}"
    smallest_bytes = min((row["lost_min_bytes"] or math.inf for row in before.values()), default=math.inf)
    if "size" in after and after["size"]["lost_min_bytes"] < smallest_bytes:
        yield f"loses large packets: {after['size']['sentence']}"
    if "policer" in after and "policer" not in before and not _total(old, "policer_bytes"):
        promised_bps = max(row["rate_bps"] or 0 for row in old)
        if (after["policer"]["policer_bps"] or 0) < (1 - _RATE_ERROR) * promised_bps:
            yield f"has a policer: {after['policer']['sentence']}"

    def stray(causes: dict[str, Row], name: str) -> float:
        return float(sum(causes[cause][name] for cause in _STRAY if cause in causes))

    # A result of an earlier release does not say why it lost packets, so any of them may have been stray.
    old_lost = (
        stray(before, "lost") if "losses" in stored.details else _total(old, "lost") - _total(old, "lost_blocked")
    )
    old_share = max(stray(before, "share"), old_lost / max(_total(old, "packets") + _total(old, "lost"), 1))
    if lost := stray(after, "lost"):
        expected = max(old_share, DEFAULT_EPSILON) * lost / stray(after, "share")
        if (
            lost
            > expected
            + _DEVIATIONS * math.sqrt(expected + expected**2 * (old_share > DEFAULT_EPSILON) / max(old_lost, 1))
            + 1
        ):
            shares = format_share(stray(after, "share")), format_share(old_share)
            yield f"lost {shares[0]} of the packets with no full queue to explain it, against {shares[1]} before"


def _of_queues(stored: ResultTables, later: ResultTables, old: list[Row], new: list[Row]) -> Iterator[str]:
    direction = old[0]["direction"]
    queues = {queue["queue"]: queue for queue in queue_rows(stored, direction)}
    shown = [
        queue for queue in queue_rows(later, direction) if queue["link_rate_bps"] and queue["free_rate_bps"] is not None
    ]
    for after in shown:
        before = queues.get(after["queue"], {})
        rows = promised_rows(stored, before) if before else []
        if rows:
            promised_bps = rows[0]["rate_bps"]
        elif after["queue"] == "all":
            promised_bps = max(row["rate_bps"] or 0 for row in old)
        else:
            continue
        had_hidden = (before.get("hidden_rate_bps") or 0) > _NEGLIGIBLE_SHARE * after["link_rate_bps"]
        carried_bps = after["link_rate_bps"]
        # Under a fair scheduler, a new flow takes its share back from the hidden traffic.
        if after["scheduler"] != "fair" and (
            not had_hidden or _total(new, "mean_rate_bps") >= _DEMANDING * promised_bps
        ):
            carried_bps -= after["hidden_rate_bps"] or 0
        if carried_bps < (1 - _RATE_ERROR) * promised_bps:
            yield f"carries only {format_rate(carried_bps)}, and the result admits up to {format_rate(promised_bps)}"
        if (
            before
            and after["buffer_bytes"]
            and not had_hidden
            and _packet_bytes(new) >= _SMALLER_BUFFER * _packet_bytes(old)
        ):
            waited_bytes = (before["wait_max_ns"] or 0) * (before["link_rate_bps"] or 0) / BPS_PER_BYTE_PER_NS
            held_bytes = before["buffer_bytes"] or min(waited_bytes, max(row["backlog_max_bytes"] or 0 for row in old))
            if after["buffer_bytes"] < _SMALLER_BUFFER**2 * held_bytes and before["drop_policy"] != "aqm":
                yield f"overflows at {format_size(after['buffer_bytes'])}, and held {format_size(held_bytes)} before"


def _packet_bytes(rows: list[Row]) -> float:
    return _total(rows, "bytes") / max(_total(rows, "packets"), 1)
