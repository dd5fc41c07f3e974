"""Reads a queue's dropper from how full the queue was at each of its drops, and at each ECN mark."""

from typing import NamedTuple

import numpy as np

from pcapmp.inference.gaps import FEWEST_GAPS, waits_ns
from pcapmp.inference.links import Link
from pcapmp.inference.packets import Numbers, Packets
from pcapmp.model.traffic import Floats

# Tail drop begins where the queue is at its longest. A second queue may at times add as much again, so half is enough.
# Active queue management (AQM) drops far below that, though a few of its drops may all lie above.
_FULL = 0.5
_TIGHT = 0.8  # a measure of the queue that is this near its highest at nearly every drop is the one that is limited
_FEWEST_EARLY_DROPS = 3  # fewer losses below the longest wait may be accidents
# CoDel drops only once the wait has stayed over its target of 5 ms for this long (RFC 8289), and PIE later (RFC 8033).
_INTERVAL_NS, _LEAST_TARGET_NS = 100e6, 3e6


class Dropper(NamedTuple):
    """When a queue drops. Lengths of the queue are in work: the time that the link needs for it."""

    policy: str | None = None  # tail or aqm
    level_ns: float = np.inf  # at which drops begin
    grace_ns: float = 0.0  # for how long the queue may stay above that level first
    most_ns: float = np.inf  # the longest that it may ever be
    most_packets: float = np.inf  # finite unless the buffer is known to count bytes
    counts_packets: bool = False  # the trace showed that it does


def fit_dropper(delivered: Packets, signals: Packets, link: Link, fair: bool, overtaken: bool) -> Dropper:
    """Return the dropper of one queue. `signals` are its drops and marks; a mark has a departure."""
    if not len(signals.size) or not len(delivered.size):
        return Dropper()
    wait_ns = waits_ns(delivered)
    lane, signal_lane = (delivered.flow, signals.flow) if fair else (0 * delivered.flow, 0 * signals.flow)
    keys = lane + 1j * delivered.arrival_ns  # complex numbers sort by their real part first
    order = np.argsort(keys, kind="stable")
    at_signal_ns = _wait_at_ns(keys[order], wait_ns[order], signal_lane + 1j * signals.arrival_ns)

    if np.median(at_signal_ns) < link.usual_work_ns and np.isnan(signals.departure_ns).all():
        return Dropper()  # the queue was empty

    # A buffer may count bytes or packets. With hidden traffic in it neither can be counted, and only the wait tells.
    held_ns, held = (_held(delivered, wait_ns, each, signals) for each in (link.queue.sending_ns(delivered.size), None))
    fullness = [
        float(np.quantile(then, 0.1) / max(np.quantile(ever, 0.999), 1))
        for ever, then in ((wait_ns, at_signal_ns), held_ns, held)
    ]
    # With nothing else on the link, a full buffer is equally long at most of its drops. RED's queue is not.
    low_ns, usual_ns = np.quantile(at_signal_ns, [0.1, 0.6])
    vague = len(signals.size) < FEWEST_GAPS or (link.explains and low_ns < _TIGHT * usual_ns and not overtaken)
    if max(fullness) >= (_TIGHT if vague else _FULL) and np.isnan(signals.departure_ns).all():
        by_wait = fullness[0] > fullness[1] and not overtaken and not fair
        level_ns = float(np.quantile(at_signal_ns if by_wait else held_ns[1], 0.25))
        if fullness[2] >= _TIGHT > max(fullness[:2]):
            packets = float(np.quantile(held[1], 0.25))
            level_ns = packets * link.usual_work_ns
            return Dropper("tail", level_ns, 0.0, level_ns, packets, counts_packets=True)
        # What was seen to fit in both measures fits in either kind of buffer.
        packets = (
            np.inf if fullness[2] < _TIGHT <= max(fullness[:2]) else max(held[0].max(), level_ns / link.usual_work_ns)
        )
        return Dropper("tail", level_ns, 0.0, level_ns, packets)
    if len(signals.size) < _FEWEST_EARLY_DROPS:
        return Dropper(most_ns=float(wait_ns.max()))

    left = (lane + 1j * (delivered.arrival_ns + wait_ns))[order]
    standing_ns = np.quantile(
        _least_before_ns(left, wait_ns[order], signal_lane, signals.arrival_ns + at_signal_ns), 0.05
    )
    if standing_ns >= _LEAST_TARGET_NS:
        return Dropper("aqm", float(standing_ns), _INTERVAL_NS, float(wait_ns.max()))
    return Dropper("aqm", float(np.quantile(at_signal_ns, 0.1)), 0.0, float(wait_ns.max()))


def _wait_at_ns(keys: Floats, wait_ns: Floats, moments: Floats) -> Floats:
    """Return the wait that a packet would have had at each moment, judged by its neighbours in its queue."""
    after, found_ns = np.searchsorted(keys, moments), np.zeros(len(moments))
    for neighbour in np.maximum(after - 1, 0), np.minimum(after, len(keys) - 1):
        # A queue shrinks by at most the time that passes, and is taken to grow no faster.
        seen_ns = wait_ns[neighbour] - np.abs(keys[neighbour].imag - moments.imag)
        found_ns = np.maximum(found_ns, np.where(keys[neighbour].real == moments.real, seen_ns, 0))
    return found_ns


def _held(delivered: Packets, wait_ns: Floats, amounts: Floats | None, signals: Packets) -> tuple[Floats, Floats]:
    """Return how much of the amounts, or how many packets, the queue held at each arrival and at each signal."""
    amounts, left_ns = np.ones(len(wait_ns)) if amounts is None else amounts, delivered.arrival_ns + wait_ns
    order = np.argsort(left_ns, kind="stable")
    entered, left = np.r_[0, np.cumsum(amounts)], np.r_[0, np.cumsum(amounts[order])]
    ever, then = (
        entered[np.searchsorted(delivered.arrival_ns, now_ns, "right")] - left[np.searchsorted(left_ns[order], now_ns)]
        for now_ns in (delivered.arrival_ns, signals.arrival_ns)
    )
    return ever, then


def _least_before_ns(left: Floats, wait_ns: Floats, lane: Numbers, moments_ns: Floats) -> Floats:
    """Return the shortest wait among the packets that left a queue in most of the interval before each moment."""
    firsts, ends = (np.searchsorted(left, lane + 1j * (moments_ns - ago_ns)) for ago_ns in (0.8 * _INTERVAL_NS, 0))
    bounds = np.column_stack([firsts, ends]).ravel()
    least_ns: Floats = np.minimum.reduceat(np.r_[wait_ns, 0], bounds)[::2]
    return least_ns
