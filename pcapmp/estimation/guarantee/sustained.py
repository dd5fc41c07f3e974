"""The rate at which a guarantee ends.

It is at most the rate at which the waiting packets were served, and the throughput of the longest backlogged period.
Below that limit it is the knee of T(R).
"""

from typing import NamedTuple

import numpy as np

from pcapmp.estimation.guarantee.queueing import Queues, observe_queues
from pcapmp.estimation.search import Flags, Floats, Integers
from pcapmp.estimation.series.figures import Figures
from pcapmp.estimation.series.rate_clock import RATES, Served, latencies_ns, leads_and_backlogs_ns
from pcapmp.estimation.series.rows import Rows
from pcapmp.units import BPS_PER_BYTE_PER_NS

_LEAST_MARGIN = 0.001  # on a rate, since no two crystals agree
_FEWEST_QUEUED = 8  # packets, for a mean gap that one odd gap does not decide
# A shaper whose bucket never ran out shows only its peak rate. Most buckets do run out within `_FEWEST_PERIODS` long
# backlogged periods, or within a single very long one. That single period must hold a quarter of the row's packets,
# kept within the two bounds of `_LONE_PERIOD`. A long trace needs more, because its sender is likelier to have been
# held up once and then sent a burst. A short test that was one period from end to end has shown all that it can.
_FEWEST_PERIODS, _LONE_PERIOD = 4, (96, 256)
_SHORTEST_QUEUE = 3  # packets; a shorter wait may be one large packet on the wire
# In packet times. A shaper holds each packet for one packet's time, so only a hold longer than this is taken for a
# gate.
_SHORTEST_HOLD = 2
_BOUNDED_SHARE = 0.05  # of the trace; a longer wait may be a path that could not keep up
_SAMPLES = 16  # of the wait, in the first and in the last quarter of a row
_DELAY_TOLERANCE = 0.05  # of the long waits; the lab's kernel shapers stay within this of an ideal one
# The knee is first looked for at these shares of the limit. They lie closest where it usually is.
_KNEE_SHARES = 1 - np.array([0, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9])
_STEADY_SHARE = _KNEE_SHARES[4]  # jitter moves the knee by a step or two; one below this is a path that slowed down


class Sustained(NamedTuple):
    """The sustainable rate of some rows and what goes with it, with an entry for each."""

    rate_bps: Floats
    checked_bps: Floats  # no lower: at a rate with a margin, the clock falls behind a long queue and excuses any delay
    burst_bytes: Floats  # the most that the departures ever ran ahead of that rate, before any margin
    saturated: Flags  # the traffic built a queue; else the rate is the one carried
    varying: Flags  # the path was at times much slower than usual
    least_latency_ns: Floats  # what a closed gate would cause a steady flow
    carried_bps: Floats
    tolerance_ns: Floats  # a difference in delay that means nothing at this row's scale


def sustained_rate(served: Served, rows: Rows, figures: Figures, resolution_ns: int) -> Sustained:
    """Return each row's sustainable rate, biased low. Every row must have packets."""
    queues, mean_bps = observe_queues(served.curves, rows, figures, resolution_ns), figures["mean_rate_bps"]
    carried_bps = np.minimum(_carried_bps(served, rows, figures), figures["policer_bps"])
    queued = (queues["packets"] >= _FEWEST_QUEUED) & _queued_in_earnest(figures)
    period_bytes = served.curves.arrived[figures["evidence_stop"]] - served.curves.arrived[figures["evidence_start"]]
    waiting_bps = BPS_PER_BYTE_PER_NS * np.maximum(queues["bytes"], 1) / np.maximum(queues["departure_gaps_ns"], 1)
    usual_bps = np.where(queued, np.minimum(waiting_bps, _period_bps(figures, queues, period_bytes)), carried_bps)
    # A queue that emptied again and again was served at least as fast as it was fed, so the rate is then at least the
    # one carried. The queue is taken to have done so if no backlogged period lasted a quarter of the row's time.
    kept_up = figures["evidence_ns"] < figures["span_ns"] / 4
    usual_bps = np.where(kept_up, np.maximum(usual_bps, carried_bps), usual_bps)

    packet_ns = figures["packet_max_bytes"] * BPS_PER_BYTE_PER_NS / usual_bps
    tolerance_ns = _DELAY_TOLERANCE * queues["queue_ns"] + 2 * packet_ns + 2 * resolution_ns
    leads_ns, backlogs_ns = leads_and_backlogs_ns(
        served, rows, np.column_stack([usual_bps, carried_bps, mean_bps, mean_bps])
    )
    bursts_bytes = (rows["base_delay_ns"][:, None] + leads_ns[:, :2]) / BPS_PER_BYTE_PER_NS
    # Heavy jitter makes the service look a little slower than the traffic, which would then seem to queue without end.
    # So if the measured waits stayed bounded, take the queue that the traffic builds at its mean rate, where that queue
    # is the shorter.
    bounded = _stayed_bounded(served, rows, figures, queues["queue_ns"])
    own_queue_ns = np.where(bounded, np.minimum(backlogs_ns[:, 0], backlogs_ns[:, 2]), backlogs_ns[:, 0])
    saturated = queued & (
        own_queue_ns >= np.maximum(_SHORTEST_QUEUE * packet_ns + resolution_ns, queues["queue_ns"] / 4)
    )

    # Rounded timestamps blur the two ends of each run of gaps, so the rate gets a margin. The errors of many runs
    # partly cancel, so that margin uses the square root of their number.
    runs = np.sqrt(figures["long_periods"] + 1)
    margin = np.minimum(_LEAST_MARGIN + 2 * resolution_ns * runs / np.maximum(queues["departure_gaps_ns"], 1), 0.5)
    limit_bps = np.minimum(usual_bps * (1 - margin), figures["policer_bps"])
    knee = _Knee(served, rows, period_bytes / 2, queues["stall_ns"])
    rate_bps = carried_bps.copy()
    rate_bps[saturated] = knee.find(np.flatnonzero(saturated), limit_bps[saturated], tolerance_ns[saturated])

    # Measured bursts that are in step with a gate may never wait for as long as it stays closed. A new flow may arrive
    # just as it closes, so the latency must cover the longest time for which the path held its packets.
    gated = (queues["held_ns"] > _SHORTEST_HOLD * packet_ns + resolution_ns) & (figures["allowed_late"] == 0)
    behind_gate_ns = rows["base_delay_ns"] + np.where(gated, queues["held_ns"], 0)
    return Sustained(
        rate_bps=rate_bps,
        checked_bps=np.where(saturated, rate_bps / (1 - margin), rate_bps),
        burst_bytes=np.where(saturated, bursts_bytes[:, 0] * usual_bps, bursts_bytes[:, 1] * carried_bps),
        saturated=saturated,
        varying=saturated & (rate_bps < _STEADY_SHARE * waiting_bps),
        least_latency_ns=np.where(saturated, behind_gate_ns, rows["base_delay_ns"]),
        carried_bps=carried_bps,
        tolerance_ns=tolerance_ns,
    )


def _period_bps(figures: Figures, queues: Queues, period_bytes: Integers) -> Floats:
    """Return the throughput of the longest backlogged period, without its stalls."""
    # Take the stalls out only if they are under half of the period. Otherwise the queue is little more than what the
    # stalls built up, and the speed at which it drained says nothing of the long run.
    stalled_ns = np.where(figures["evidence_ns"] > 2 * queues["stalled_ns"], queues["stalled_ns"], 0)
    period_bps: Floats = BPS_PER_BYTE_PER_NS * period_bytes / np.maximum(figures["evidence_ns"] - stalled_ns, 1)
    return period_bps


def _queued_in_earnest(figures: Figures) -> Flags:
    """Return whether each row queued often or for long.

    A brief queue, or the burst of a sender that was held up once, may have met only a shaper's peak rate.
    """
    longest = figures["evidence_stop"] - figures["evidence_start"]
    alone_enough = np.minimum(np.clip(figures["packets"] // 4, *_LONE_PERIOD), 0.9 * figures["packets"])
    earnest: Flags = (figures["long_periods"] >= _FEWEST_PERIODS) | (longest >= alone_enough)
    return earnest


def _stayed_bounded(served: Served, rows: Rows, figures: Figures, queue_ns: Integers) -> Flags:
    """Return whether the waits were short beside the trace, and did not grow much from its start to its end."""
    offsets = (figures["packets"][:, None] * np.linspace(0, 0.25, _SAMPLES)).astype(np.int64)
    early_ns, late_ns = (
        (served.curves.departure_ns[some] - served.curves.arrival_ns[some]).mean(axis=1) - rows["base_delay_ns"]
        for some in (rows["start"][:, None] + offsets, rows["stop"][:, None] - 1 - offsets)
    )
    bounded: Flags = (queue_ns < _BOUNDED_SHARE * figures["span_ns"]) & (late_ns < 2 * early_ns)
    return bounded


def _carried_bps(served: Served, rows: Rows, figures: Figures) -> Floats:
    """Return the mean rate of the arrivals or, if they took longer to leave, of the departures."""
    leaving_ns = served.curves.departure_ns[rows["stop"] - 1] - rows["base_delay_ns"] - rows["origin_ns"]
    # That time begins when the first packet had left, so one packet does not count.
    left_bytes = figures["bytes"] - figures["packet_max_bytes"]
    carried_bps: Floats = np.minimum(
        figures["mean_rate_bps"], left_bytes * BPS_PER_BYTE_PER_NS / np.maximum(leaving_ns, 1)
    )
    return carried_bps


class _Knee(NamedTuple):
    """A search for the rate that serves `reference_bytes` soonest, at which T(R) + reference / R is least."""

    served: Served
    rows: Rows
    reference_bytes: Floats
    stall_ns: Integers

    def find(self, some: Integers, limit_bps: Floats, tolerance_ns: Floats) -> Floats:
        """Return the knee of some rows. It tries falling rates, and then refines around the best."""
        rates_bps = limit_bps[:, None] * np.r_[_KNEE_SHARES, _KNEE_SHARES[-1]]
        latest_ns = self._latencies_ns(some, rates_bps)
        flat_ns = latest_ns.min(axis=1, keepdims=True) + tolerance_ns[:, None]  # a latency up to this costs nothing
        best = self._best(some, rates_bps, np.maximum(latest_ns, flat_ns))
        rate_bps: Floats = limit_bps.copy()
        below = np.flatnonzero(best > 0)
        finer_bps = np.linspace(rates_bps[below, best[below] - 1], rates_bps[below, best[below] + 1], RATES, axis=1)
        finer_ns = np.maximum(self._latencies_ns(some[below], finer_bps), flat_ns[below])
        rate_bps[below] = finer_bps[np.arange(len(below)), self._best(some[below], finer_bps, finer_ns)]
        return rate_bps

    def _latencies_ns(self, some: Integers, rates_bps: Floats) -> Floats:
        """Return T(R) between the stalls."""
        return latencies_ns(self.served, self.rows[some], rates_bps, self.stall_ns[some])

    def _best(self, some: Integers, rates_bps: Floats, latest_ns: Floats) -> Integers:
        best: Integers = (latest_ns + self.reference_bytes[some, None] * BPS_PER_BYTE_PER_NS / rates_bps).argmin(axis=1)
        return best
