"""Losses that came when the queue was long, whoever filled it and whichever way it drops."""

from typing import NamedTuple

import numpy as np

from pcapmp.losses.findings import Cause, Findings
from pcapmp.losses.odds import CONVINCING, Flags, Integers, best_split
from pcapmp.runtime.compiled import kernel

# Waits are counted in this many levels, evenly spaced in their square root. That is fine enough both for the last
# packet that fits into a buffer, and for CoDel's 5 ms beside a stall of seconds.
_LEVELS = 1024
# One or two overflows cannot be CONVINCING in a short trace. Each run lowers the bar no further than this plus one:
# a single run must fall among the longest 3 % of the waits.
_SURPRISE_BEFORE_ANY = 2.5
# RED and PIE drop by an average of the queue, which lags behind it. PIE's takes a few tenths of a second to decay.
_MEMORY_NS = 300_000_000


class Queued(NamedTuple):
    """The losses that a queue explains."""

    lost: Flags
    surprise: float
    calm_packets: int  # the delivered packets that waited less than any level at which it drops


def lost_to_a_queue(found: Findings) -> Queued:
    """Return the open losses whose delivered neighbours waited longer than delivered packets usually do.

    Active queue management drops more the longer the queue, so the levels are peeled off from the top for as long as
    that is convincing. It assumes that a longer delay is a queue: a route that is both longer and lossy looks like one.
    """
    losses, left = found.losses, found.open
    top_ns = int(losses.longest_wait_ns[left].max(initial=0))
    if top_ns <= losses.idle_ns:
        return Queued(np.zeros(len(left), np.bool_), 0, losses.delivered)
    scale, traces, packets = (_LEVELS - 1) ** 2 / top_ns, losses.matched.traces, np.zeros(_LEVELS, np.int64)
    _count_waits(losses.spans, (traces.arrival_ns, traces.departure_ns), losses.base_ns, losses.idle_ns, scale, packets)
    views = [
        (np.sqrt(np.minimum(wait_ns, top_ns) * scale) * (wait_ns > losses.idle_ns)).astype(np.int16)
        for wait_ns in losses.waits_ns
    ]
    weight = 1 / np.bincount(losses.run, left).clip(1)[losses.run]
    needed = min(CONVINCING, _SURPRISE_BEFORE_ANY + weight[left].sum())
    highest, total = np.maximum.reduce(views), 0.0
    while left.any():
        # Each delivered packet is a trial, and is either next to a run or not.
        counts = [np.bincount(view[left], weight[left], len(packets)) for view in views]
        level, surprise = max(
            (best_split(lost, np.maximum(lost, packets)) for lost in counts), key=lambda split: split.surprise
        )
        if surprise < needed:
            break
        left, packets, total = left & (highest < level), packets[:level], total + surprise
    return Queued(found.open & ~left, total, int(packets.sum()))


def lost_in_its_wake(found: Findings) -> Flags:
    """Return the open losses that came just after active queue management had dropped, while a queue still stood.

    A queue that drops only when it is full has no such memory, and its losses all come at much the same wait.
    """
    losses, dropped = found.losses, found.cause == Cause.QUEUE
    if np.count_nonzero(dropped) > np.count_nonzero(found.open):
        low_ns, high_ns = np.quantile(losses.longest_wait_ns[dropped], (0.1, 0.9))
        if 3 * low_ns < 2 * high_ns:
            since_ns = losses.time_ns - np.maximum.accumulate(np.where(dropped, losses.time_ns, -(1 << 62)))
            return np.asarray(found.open & (since_ns <= _MEMORY_NS) & (losses.longest_wait_ns > losses.idle_ns))
    return np.zeros(len(dropped), np.bool_)


@kernel
def _count_waits(
    spans: Integers, times: tuple[Integers, Integers], base_ns: int, idle_ns: float, scale: float, counts: Integers
) -> None:
    """Count the delivered packets by the level of their wait. The last level takes all longer waits too."""
    arrival_ns, departure_ns = times
    for group in range(len(spans)):
        for j in range(spans[group, 0], spans[group, 1]):
            wait_ns = departure_ns[j] - arrival_ns[j] - base_ns
            counts[min(int(np.sqrt(wait_ns * scale)), len(counts) - 1) if wait_ns > idle_ns else 0] += 1
