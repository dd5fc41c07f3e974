"""The service curve that each kind of hop is known to give to all the measured traffic together."""

from typing import NamedTuple

import numpy as np

from pcapmp.errors import InputError
from pcapmp.minplus import Curve, burst_delay, convolve, minimum, rate_latency, token_bucket
from pcapmp.model.engine import longest_turn_ns
from pcapmp.model.hops import Delay, Element, Observer, Parallel, Queue
from pcapmp.model.shorthands import DeficitRoundRobin
from pcapmp.model.traffic import Integers, Source
from pcapmp.units import BPS_PER_BYTE_PER_NS


class Truth(NamedTuple):
    """What a hop is known to give: see the properties of `Simulation`."""

    service_curve: Curve
    fluid_curve: Curve
    is_bound: bool = True


def truth_of(hop: Element, size: Integers) -> Truth:
    """Return the hop's curves for packets of these sizes. Dropped packets are not the curves' concern."""
    match plain := hop._plain():
        case Queue(cross=Source() as cross):
            return _shared(plain, cross, size, takes_turns=isinstance(hop, DeficitRoundRobin))
        case Queue():
            return _own(plain, size, type(hop).__name__)
        case Delay():
            return Truth(burst_delay(plain.delay_ns + plain.jitter_ns), burst_delay(plain.delay_ns))
        case Observer():
            return Truth(burst_delay(plain.batch_ns + plain.jitter_ns), burst_delay(0))
        case Parallel():  # all the traffic may take the worst route
            routes = [convolve(*(truth_of(each, size).service_curve for each in route)) for route in plain.routes]
            return Truth(minimum(*routes), minimum(*routes), is_bound=False)
    return Truth(burst_delay(0), burst_delay(0))


def _least_rate_bps(queue: Queue, size: Integers) -> float:
    """Return the rate, in the packets' own bytes, at the line's slowest and for the size that costs most."""
    slowest_bps = min([queue.rate_bps, *(rate_bps for _, rate_bps in queue.changes)])
    if not len(size) or not (queue.overhead_bytes or queue.min_bytes or queue.cells or queue.packet_ns):
        return slowest_bps
    return float(np.min(size * BPS_PER_BYTE_PER_NS / queue.sending_ns(size))) * slowest_bps / queue.rate_bps


def _at_rate(rate_bps: float, late_bytes: int, is_bound: bool = True) -> Truth:
    latency_ns = late_bytes * BPS_PER_BYTE_PER_NS / rate_bps if rate_bps else 0
    return Truth(rate_latency(rate_bps, latency_ns), rate_latency(rate_bps, 0), is_bound)


def _own(queue: Queue, size: Integers, name: str) -> Truth:
    rate_bps, largest_bytes = _least_rate_bps(queue, size), int(size.max(initial=0))
    if queue.burst_bytes is None:
        return _at_rate(rate_bps, largest_bytes)
    if queue.burst_bytes < largest_bytes:
        raise InputError(f"{name}: the burst holds no packet of {largest_bytes} bytes")
    share, burst_bytes = rate_bps / queue.rate_bps, queue.burst_bytes

    def buckets(less_bytes: int) -> Curve:
        curve = token_bucket(rate_bps, max(0, int(burst_bytes * share) - less_bytes))
        if queue.peak_bps is None:
            return curve
        return minimum(curve, token_bucket(queue.peak_bps * share, largest_bytes - less_bytes))

    return Truth(buckets(largest_bytes), buckets(0), burst_bytes * share >= largest_bytes)


def _shared(queue: Queue, cross: Source, size: Integers, takes_turns: bool) -> Truth:
    """Return the curves for what the cross traffic leaves unused, or for half the link if turns give more."""
    rate_bps, largest_bytes = _least_rate_bps(queue, size), int(size.max(initial=0))
    unused_bps = max(0.0, rate_bps - cross._mean_bps())
    if takes_turns and unused_bps <= rate_bps / 2:
        return Truth(rate_latency(rate_bps / 2, longest_turn_ns(queue, largest_bytes)), rate_latency(rate_bps / 2, 0))
    late_bytes = largest_bytes + (cross._burst_bytes() or 0)
    is_bound = cross._burst_bytes() is not None and rate_bps == queue.rate_bps and unused_bps > 0
    if queue.scheduler != "fifo":
        return _at_rate(unused_bps, late_bytes, is_bound)
    latency_ns = late_bytes * BPS_PER_BYTE_PER_NS / queue.rate_bps  # what is ahead in a FIFO leaves at the full rate
    return Truth(rate_latency(unused_bps, latency_ns), rate_latency(unused_bps, 0), is_bound)
