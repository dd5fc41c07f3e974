"""Losses that came when the queue was long, whoever filled it and whichever way it drops."""

from typing import NamedTuple

import numpy as np

from pcapmp.losses.findings import Cause, Findings
from pcapmp.losses.odds import CONVINCING, LEAST_CONTRAST, Flags, Integers, best_split, distance_to
from pcapmp.runtime.compiled import kernel

# Waits are counted in this many levels, evenly spaced in their square root. That is fine enough both for the last
# packet that fits into a buffer, and for CoDel's 5 ms beside a stall of seconds.
_LEVELS = 1024
# One or two overflows cannot be CONVINCING in a short trace. Each run lowers the bar no further than this plus one:
# a single run must fall among the longest 3 % of the waits.
_SURPRISE_BEFORE_ANY = 2.5
_FURTHER_CONTRAST = 2  # once a queue is known to drop, it takes less to believe that it also drops earlier
_MEMORY_NS = 300_000_000  # PIE's probability of dropping takes a few tenths of a second to decay
_REACHES = (8, 32, 128, 512)  # packets; RED's average spans up to 512 at the usual weight of 0.002
_DARK_WAITS = 50  # an outage that lasts more than this many times the queue's wait is not the queue's doing
_FEWEST_OUTAGES = 3  # one or two may begin at a long queue by chance
_ONE_LEVEL = 0.8  # a full queue's wait varies by less than a fifth with the packets in it


class Queued(NamedTuple):
    """The losses that a queue explains."""

    lost: Flags
    surprise: float
    calm_packets: int  # the delivered packets that waited less than any level at which it drops


def lost_to_a_queue(found: Findings, candidates: Flags) -> Queued:
    """Return the candidates whose delivered neighbours waited longer than delivered packets usually do.

    Active queue management drops more the longer the queue, so the levels are peeled off from the top for as long as
    that is convincing. It assumes that a longer delay is a queue: a route that is both longer and lossy looks like one.
    """
    losses, left = found.losses, candidates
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
        contrast = _FURTHER_CONTRAST if total else LEAST_CONTRAST
        # Each delivered packet is a trial, and is either next to a run or not.
        counts = [np.bincount(view[left], weight[left], len(packets)) for view in views]
        level, surprise = max(
            (best_split(lost, np.maximum(lost, packets), contrast) for lost in counts), key=lambda split: split.surprise
        )
        if surprise < needed:
            break
        left, packets, total = left & (highest < level), packets[:level], total + surprise
    # Early drops thin out towards short queues, until they are too few to be convincing. They still are the queue's.
    if total and _drops_early(losses.longest_wait_ns[candidates & ~left]):
        packets = packets[: len(packets) // 2 + 1]  # down to a quarter of the wait
        left = left & (highest < len(packets))
    return Queued(candidates & ~left, total, int(packets.sum()))


def _drops_early(waits_ns: Integers) -> bool:
    """Return whether a queue dropped at waits that differ more than those of a full buffer do."""
    low_ns, high_ns = np.quantile(waits_ns, (0.1, 0.9))
    return bool(low_ns < _ONE_LEVEL * high_ns)


def lost_in_its_wake(found: Findings) -> Flags:
    """Return the losses that active queue management caused when the queue was already short again.

    RED and PIE drop by an average that lags behind the queue. While that is high, RED even drops every packet, which
    looks like a short outage.
    """
    losses, dropped = found.losses, found.cause == Cause.QUEUE
    if not dropped.any() or dropped.all():
        return np.zeros(len(dropped), np.bool_)
    waits_ns = losses.longest_wait_ns[dropped]
    wake = _gathered_near(found, found.open, dropped)
    if len(np.unique(losses.run[dark := found.cause == Cause.OUTAGE])) >= _FEWEST_OUTAGES:
        short = found.figures[Cause.OUTAGE]["outage_ns"] <= _DARK_WAITS * np.median(waits_ns)
        wake |= short and lost_to_a_queue(found, dark).lost
    # A handful of losses proves nothing by itself. But if the queue drops at many levels, it is known to drop early.
    if _drops_early(waits_ns) and np.count_nonzero(found.open) < np.count_nonzero(dropped):
        since_ns = losses.time_ns - np.maximum.accumulate(np.where(dropped, losses.time_ns, -(1 << 62)))
        wake |= found.open & (since_ns <= _MEMORY_NS) & (losses.longest_wait_ns > losses.idle_ns)
    return wake


def _gathered_near(found: Findings, left: Flags, dropped: Flags) -> Flags:
    """Return those of the losses that are `left` which lie closer to the `dropped` ones than chance would put them."""
    losses = found.losses
    places = losses.place[dropped]
    gaps = np.diff(places)
    within = [
        np.minimum(gaps, 2 * reach).sum() + min(places[0], reach) + min(losses.delivered - places[-1], reach)
        for reach in _REACHES
    ]
    packets = np.diff([0, *within, losses.delivered])[::-1]
    level = len(_REACHES) - np.searchsorted(_REACHES, distance_to(places, losses.place[left]))
    lost = np.bincount(level, 1 / np.bincount(losses.run[left])[losses.run[left]], len(packets))
    split, near = best_split(lost, np.maximum(lost, packets)), np.zeros(len(left), np.bool_)
    near[left] = (level >= split.level) & (split.surprise >= CONVINCING)
    return near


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
