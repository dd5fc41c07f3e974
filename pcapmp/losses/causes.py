"""Gives each lost packet its cause."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.errors import Notice
from pcapmp.losses.findings import Cause, Findings
from pcapmp.losses.kinds import find_blocked, find_filtered_acks, find_missed_by_the_capture, find_oversize
from pcapmp.losses.limits import lost_to_a_limit
from pcapmp.losses.odds import Integers
from pcapmp.losses.outages import find_outages
from pcapmp.losses.queueing import Queued, lost_in_its_wake, lost_to_a_queue
from pcapmp.losses.surroundings import NONE, Surroundings
from pcapmp.losses.uneven import find_uneven_loss
from pcapmp.losses.words import loss_table, loss_warnings
from pcapmp.matching.traces import LOST, Matched

__all__ = ["Cause", "Causes", "explain_losses"]

# A full queue is a token bucket too, and bursts that empty a policer's bucket also queue behind it. So a limit that
# flows share replaces the queue as the cause only if it is this many times as surprising.
_CLEARLY_BETTER = 1.5
# Nor does it if this share of the losses came at half the longest of their waits or more: a buffer was full.
_MOST = 0.9
# TCP keeps a queue nearly full and loses little. So few losses cannot stand out from the packets that waited about as
# long. They are the queue's if each came at this share of the longest wait, or more.
_FEW_LOSSES, _NEAR = 20, 0.8
_SHORTEST_QUEUE = 2  # packets; a shaper that holds fewer is a policer


class Causes(NamedTuple):
    """Why packets were lost."""

    cause: NDArray[np.uint8]  # a `Cause` for each packet of `Matched.unmatched`
    table: pa.Table  # losses.parquet
    warnings: tuple[Notice, ...]
    in_a_row: NDArray[np.int32]  # for each of those packets, how many its flow had by then lost in a row; else 0
    before_loss: Integers  # the positions in `Traces` of the packets whose flow lost the next one, ascending


def explain_losses(matched: Matched) -> Causes:
    """Return the cause of each lost packet, from a comparison with the delivered packets of its direction."""
    unmatched = matched.unmatched
    cause, in_a_row = np.zeros(len(unmatched.fate), np.uint8), np.zeros(len(unmatched.fate), np.int32)
    groups = np.diff(np.searchsorted(np.flatnonzero(unmatched.fate == LOST), unmatched.bounds)) > 0
    findings, before_loss = [], [np.zeros(0, np.int64)]
    for direction in np.flatnonzero(np.bincount(matched.traces.directions()[groups])).tolist():
        losses = Surroundings(matched, direction)
        findings.append(found := _compare(losses))
        cause[losses.rows] = found.cause
        rows = np.flatnonzero(found.cause != Cause.CAPTURE)
        rows = rows[np.argsort(losses.flow_run[rows], kind="stable")]
        runs = losses.flow_run[rows]
        in_a_row[losses.rows[rows]] = np.arange(1, len(rows) + 1) - np.searchsorted(runs, runs)
        before_loss.append(losses.flow_previous[losses.flow_previous != NONE])
    warnings = tuple(warning for found in findings for warning in loss_warnings(found))
    return Causes(cause, loss_table(findings), warnings, in_a_row, np.unique(np.concatenate(before_loss)))


def _compare(losses: Surroundings) -> Findings:
    """Try each cause in turn on the losses that the earlier ones left."""
    found = Findings(losses)
    for find in (find_missed_by_the_capture, find_oversize, find_blocked, find_filtered_acks, find_outages):
        find(found)
    queued = lost_to_a_queue(found, found.open)
    if 0 < np.count_nonzero(found.open) < _FEW_LOSSES and _near_the_longest_wait(found):
        queued = queued._replace(lost=found.open)
    wait_ns = float(np.median(losses.longest_wait_ns[queued.lost])) if queued.lost.any() else 0
    full = wait_ns > _SHORTEST_QUEUE * losses.packet_ns and _at_one_level(found, queued)
    limit = None if full else lost_to_a_limit(found)
    if limit and limit.cause == Cause.IN_FLIGHT and wait_ns > max(losses.base_ns, _SHORTEST_QUEUE * losses.packet_ns):
        # Most of what was in flight was waiting, so the limit is the buffer, whatever wait that made for.
        queued, limit = queued._replace(lost=queued.lost | limit.lost), None
    needed = queued.surprise * (1 if limit and limit.everyone else _CLEARLY_BETTER)
    if limit and (limit.surprise > needed or wait_ns < _SHORTEST_QUEUE * limit.packet_ns):
        found.cause[limit.lost], found.figures[limit.cause] = limit.cause, limit.figures
        if limit.subject is not None:
            found.subjects[limit.cause] = limit.subject
        queued = lost_to_a_queue(found, found.open)
    found.cause[queued.lost], found.calm_packets = Cause.QUEUE, queued.calm_packets
    found.cause[lost_in_its_wake(found)] = Cause.QUEUE
    find_uneven_loss(found)
    return found


def _near_the_longest_wait(found: Findings) -> bool:
    """Return whether every open loss came when the queue was long, and about as long as it ever was."""
    losses, flows = found.losses, found.losses.matched.flows
    longest_ns = flows.totals["delay_max_ns"].max(where=losses.own_flows, initial=0) - losses.base_ns
    return bool(losses.longest_wait_ns[found.open].min() > max(_NEAR * longest_ns, _SHORTEST_QUEUE * losses.packet_ns))


def _at_one_level(found: Findings, queued: Queued) -> bool:
    """Return whether nearly all open losses came at about the same long wait."""
    waits_ns = found.losses.longest_wait_ns[found.open]
    return bool(np.mean(queued.lost[found.open] & (2 * waits_ns >= np.quantile(waits_ns, _MOST))) >= _MOST)
