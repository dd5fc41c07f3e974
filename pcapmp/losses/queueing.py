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
_DARK_WAITS = 10  # an empty queue is forgotten sooner: after this many times the wait at which it drops
_FEWEST_OUTAGES = 3  # one or two may begin at a long queue by chance
_ONE_LEVEL = 0.8  # a full queue's wait varies by less than a fifth with the packets in it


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
    """Return the losses that came just after active queue management had dropped, when the queue was already shorter.

    While its average is high, RED even drops every packet, which looks like a short outage. A queue that drops only
    when it is full has no such memory, and its losses all come at much the same wait.
    """
    losses, dropped = found.losses, found.cause == Cause.QUEUE
    left = found.open | (found.cause == Cause.OUTAGE)
    if not 0 < np.count_nonzero(left) < np.count_nonzero(dropped):
        return np.zeros(len(dropped), np.bool_)
    low_ns, high_ns = np.quantile(losses.longest_wait_ns[dropped], (0.1, 0.9))
    since_ns = losses.time_ns - np.maximum.accumulate(np.where(dropped, losses.time_ns, -(1 << 62)))
    recent = (since_ns <= _MEMORY_NS) & (low_ns < _ONE_LEVEL * high_ns)
    # Outages count only if all of them began at a long queue, and were over within a few times its wait.
    dark = found.cause == Cause.OUTAGE
    if dark.any():
        short = found.figures[Cause.OUTAGE]["outage_ns"] <= _DARK_WAITS * high_ns
        dark &= (
            short and len(np.unique(losses.run[dark])) >= _FEWEST_OUTAGES and (losses.waits_ns[0][dark] >= low_ns).all()
        )
    return np.asarray(
        dark | (found.open & recent & ((losses.longest_wait_ns > losses.idle_ns) | (since_ns <= _DARK_WAITS * high_ns)))
    )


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
