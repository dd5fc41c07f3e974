"""Examines one rate chirp.

A chirp passes through all its rates in one run. On a linear path the service curve is S = L(L_D − L_A), where L is the
Legendre transform and A and D are the chirp's arrivals and departures. The path stops being linear where the chirp
overloads it, which shows as growing delay or as dense loss. Only the packets before that enter the estimate.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from pcapmp.estimation.probes import overload
from pcapmp.estimation.probes.conjugates import Floats, curve_from_backlogs, lower_hull
from pcapmp.estimation.probes.runs import Finding, Run
from pcapmp.estimation.probes.schedules import Sweep, sweep_of
from pcapmp.minplus import Curve
from pcapmp.options import ChirpOptions

CHIRPS = pa.schema(
    [
        ("chirp", pa.int64()),
        ("start_ns", pa.int64()),
        ("packets", pa.int64()),
        ("lost", pa.int64()),
        ("spread_factor", pa.float64()),
        ("first_rate_bps", pa.float64()),
        ("last_rate_bps", pa.float64()),
        ("rate_limit_bps", pa.float64()),
        ("sustained_rate_bps", pa.float64()),
        ("delay_min_ns", pa.int64()),
        ("delay_max_ns", pa.int64()),
    ]
)

_FEWEST_KEPT = 4  # the fewest packets from which a rate or a usual delay is read; with fewer, one packet decides it

# The delay has grown if it ends clearly above the usual delay of the chirp's slow part. The quantile is high so that
# ordinary waits behind cross traffic count as usual. The factor is higher than that for a train, because a train's test
# compares the medians of many packets, which vary less.
_USUAL_DELAY_QUANTILE = 0.9
_GROWTH_OVER_NOISE = 3

# The fit of the queue's rate tries this many rates, from a share of the chirp's first rate to its last. It starts below
# the first rate because even that may be too fast. For the default chirp the steps are under 2 %.
_TRIED_RATES = 256
_LOWEST_TRIED_SHARE = 1 / 4
_MOST_FITTED_PACKETS = 2048  # a longer chirp is thinned out, which keeps each of the fit's arrays to 4 MB

_DENSE_LOSS = 0.1  # twice the most that `overload` puts down to chance, so that a random loss does not move the cut


class _Overload(NamedTuple):
    """Where a chirp became too fast for the path."""

    kept: int  # how many packets were sent before the overload showed
    sustained_rate_bps: float


def examine_chirp(chirp: Run, options: ChirpOptions) -> Finding:
    """Return what one chirp shows."""
    sweep = sweep_of(chirp)
    assert sweep is not None
    first_bps, last_bps = (chirp.rate_bps(sweep.gap_ns(packet)) for packet in (0, len(chirp) - 2))
    signs = [sign for sign in (_growing_delay(chirp, sweep), _growing_loss(chirp)) if sign]
    kept = min((sign.kept for sign in signs), default=len(chirp))
    limit_bps = chirp.rate_bps(sweep.gap_ns(kept - 2))
    if signs:
        sustained_bps = min(limit_bps, *(sign.sustained_rate_bps for sign in signs))
    else:
        # No overload showed. But the fast end lasts only an instant, and a token bucket may have paid for it. So
        # promise no more than the chirp's mean rate.
        sustained_bps = min(chirp.departure_rate_bps(), chirp.rate_bps(np.diff(chirp.sent_ns).mean()))
    used = chirp.delivered() if options.criterion == "none" else chirp[:kept].delivered()
    delays_ns = chirp.delivered().delay_ns
    row = {
        "start_ns": int(chirp.sent_ns[0]),
        "packets": len(chirp),
        "lost": int(chirp.lost.sum()),
        "spread_factor": sweep.spread_factor,
        "first_rate_bps": first_bps,
        "last_rate_bps": last_bps,
        "rate_limit_bps": limit_bps if signs else None,
        "sustained_rate_bps": sustained_bps,
        "delay_min_ns": int(delays_ns.min()),
        "delay_max_ns": int(delays_ns.max()),
    }
    top_bps = last_bps if options.criterion == "none" else limit_bps
    estimate = chirp_curve(used if len(used) >= 2 else chirp.delivered()[:2], top_bps)
    return Finding((chirp,), estimate, last_bps, limit_bps if signs else None, sustained_bps, [row])


def chirp_curve(packets: Run, top_rate_bps: float) -> Curve:
    """Return L(L_D − L_A), with A infinite after its last packet and D continued at its last slope.

    The first extension makes L_A a maximum over the packets. The second makes L_D infinite above that slope, so only
    the rates up to it count. Both transforms are piecewise linear, so their corners are all the rates that matter.
    """
    sent_ns = (packets.sent_ns - packets.sent_ns[0]).astype(float)
    left_ns = (np.sort(packets.departure_ns) - packets.sent_ns[0]).astype(float)
    before_bytes = packets.size * np.arange(len(packets), dtype=float)
    last_bps = min(packets[-_FEWEST_KEPT:].departure_rate_bps(), top_rate_bps)
    arrivals, departures = _Transform.of(sent_ns, before_bytes), _Transform.of(left_ns, before_bytes)
    rates_bps = np.unique(np.minimum(np.r_[arrivals.slopes_bps, departures.slopes_bps, last_bps], last_bps))
    return curve_from_backlogs(rates_bps, departures.at(rates_bps) - arrivals.at(rates_bps))


class _Transform(NamedTuple):
    """L_f(r) = max_k (r·t_k − f_k), held as the corners of the convex hull of f."""

    t_ns: Floats
    bytes: Floats
    slopes_bps: Floats

    @classmethod
    def of(cls, t_ns: Floats, values: Floats) -> "_Transform":
        corners = lower_hull(t_ns, values)
        return cls(t_ns[corners], values[corners], np.diff(values[corners]) / np.diff(t_ns[corners]) * 8e9)

    def at(self, rates_bps: Floats) -> Floats:
        corner = np.searchsorted(self.slopes_bps, rates_bps)
        return np.asarray(rates_bps / 8e9 * self.t_ns[corner] - self.bytes[corner])


def _growing_delay(chirp: Run, sweep: Sweep) -> _Overload | None:
    """Return the point after which the delay stays above its usual level, or None unless it has clearly grown."""
    packets = chirp.delivered()
    fitted_bps = _queue_rate_bps(packets, sweep)
    # The packets that were sent below the fitted rate built no queue, and so show the usual delay.
    slow = np.log(fitted_bps / chirp.rate_bps(sweep.first_gap_ns)) / np.log(sweep.spread_factor)
    calm = packets[: int(np.clip(slow, _FEWEST_KEPT, len(packets) - 2))]
    usual_ns = np.quantile(calm.delay_ns, _USUAL_DELAY_QUANTILE)
    lowest_to_come_ns = np.minimum.accumulate(packets.delay_ns[::-1])[::-1]
    growth_ns = lowest_to_come_ns[-2] - usual_ns  # both of the last two packets must be late: one may be by chance
    if growth_ns <= _GROWTH_OVER_NOISE * overload.delay_noise_ns(calm) + sweep.gap_ns(len(chirp) - 2):
        return None
    grown = max(int(np.searchsorted(lowest_to_come_ns, usual_ns, side="right")), _FEWEST_KEPT)
    # A token bucket passes the start of the overload without delay, so the fitted rate is too high there. The rate at
    # which the queued packets left is the bucket's own. Take the lower of the two.
    drained_bps = packets[min(grown, len(packets) - 2) :].departure_rate_bps()
    kept = int(np.searchsorted(chirp.sent_ns, packets.sent_ns[grown - 1], side="right"))
    return _Overload(kept, min(fitted_bps, drained_bps))


def _queue_rate_bps(packets: Run, sweep: Sweep) -> float:
    """Return the rate of the server whose backlog best follows the delays.

    At a FIFO link the delay is proportional to the backlog that the chirp would build at a server with the unused
    capacity. The delay starts to rise so gently that noise hides the start, and the chirp is much faster by the time it
    shows. So compute that backlog for many rates, and take the rate whose backlog correlates best with the delays.
    """
    slowest_bps, fastest_bps = (packets.rate_bps(sweep.gap_ns(packet)) for packet in (0, len(packets) - 2))
    rates_bps = np.geomspace(_LOWEST_TRIED_SHARE * slowest_bps, fastest_bps, _TRIED_RATES)
    fitted = np.arange(len(packets))[:: -(-len(packets) // _MOST_FITTED_PACKETS)]
    surplus = packets.size * fitted - np.outer(rates_bps / 8e9, packets.sent_ns[fitted] - packets.sent_ns[0])
    backlogs = surplus - np.minimum.accumulate(surplus, axis=1)
    backlogs -= backlogs.mean(axis=1, keepdims=True)
    agreement = backlogs @ packets.delay_ns[fitted] / np.maximum(np.linalg.norm(backlogs, axis=1), 1)
    return float(rates_bps[max(int(agreement.argmax()) - 1, 0)])  # one step lower: the true rate may lie between


def _growing_loss(chirp: Run) -> _Overload | None:
    """Return the point at which loss becomes dense, as a policer or a short buffer drops a chirp's fast end.

    None unless the last third of the chirp loses clearly more than the first.
    """
    third = len(chirp) // 3
    if not overload.is_lossy(chirp[-third:], overload.random_loss([chirp[:third]])):
        return None
    # Summed from the end, this rises while more than `_DENSE_LOSS` is lost, so it peaks where the dense loss begins.
    lost_from = np.cumsum((chirp.lost - _DENSE_LOSS)[::-1])[::-1]
    kept = max(int(lost_from.argmax()), _FEWEST_KEPT)
    rest = chirp[kept - 1 :]
    span_ns = max(int(np.ptp(rest.sent_ns)), 1)
    if len(rest.delivered()) >= _FEWEST_KEPT:
        return _Overload(kept, rest.departure_rate_bps())
    # Too few got through to time their departures, so spread them over the time in which the rest was sent.
    return _Overload(kept, min(rest.rate_bps(span_ns / max(len(rest.delivered()) - 1, 1)), chirp.departure_rate_bps()))
