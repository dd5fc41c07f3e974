"""The path's unused capacity, read from the trains that overloaded it.

The fastest carried train does not prove its own rate: it may have met a lull in the cross traffic, or a token bucket
may have paid for it. The overloaded trains give two better figures:

- The **ceiling** is the rate at which they left, once any bucket had run dry. No lasting flow gets more.
- At a FIFO link the ceiling is too high, because a fast train pushes the cross traffic aside. There a line through
  the trains' slowdowns gives the unused capacity itself, with a standard error: see `_fit_unused_capacity`.
"""

import math
from typing import NamedTuple

import numpy as np

from pcapmp.estimation.probes.overload import IN_A_ROW, Load

_CEILING_QUANTILE = 0.25  # over the overloaded trains: low, to err on the safe side, but not set by one unlucky train

# The safe rate lies three standard errors below the fit, which chance exceeds about once in a thousand scans. A fit
# through a few noisy trains has so large an error that this would leave nothing to admit. So the margin stops growing
# at an eighth of the rate, unless a single standard error is more, and never passes a quarter.
_SAFE_ERRORS = 3
_USUAL_MOST_MARGIN, _MOST_MARGIN = 1 / 8, 1 / 4

# The likely rate is promised only where the passive estimate confirms it, so one standard error is enough. It is kept
# within these shares of the rate: even a perfect fit leaves some room, and a poor one is left to the passive estimate.
_LEAST_LIKELY_MARGIN, _MOST_LIKELY_MARGIN = 1 / 100, 1 / 16

# Over several links with random cross traffic, all fast trains leave at nearly one rate, so the fit ends up close to
# the ceiling. Yet a lasting flow that close to it would queue for long. So the likely rate also keeps this many
# standard errors below the ceiling, up to this share of it (test_several_random_links_keep_their_margin).
_ERRORS_BELOW_CEILING, _MOST_BELOW_CEILING = 6, 1 / 7

_LEAST_SHARE_OF_CEILING = 1 / 20  # a wild fit may give a rate of zero or less, and a guarantee needs one above zero
_LEAST_RATE_SPREAD = 0.02  # trains whose rates differ by a smaller share were sent at one rate, and give no slope

# A queue serves a faster train at least as fast as a slower one. A train that left at under this share of the slower
# ones' rate met a stalled host. The share leaves room for the scatter that random cross traffic causes.
_STALLED_TRAIN_SHARE = 0.8


class Capacity(NamedTuple):
    """The unused capacity, less a margin for the scatter of the trains."""

    safe_bps: float  # may be promised on the evidence of the trains alone
    likely_bps: float  # has a smaller margin, and may be promised if the passive estimate agrees


class _Fit(NamedTuple):
    rate_bps: float
    error_bps: float  # its standard error


def capacity_of(loads: list[Load], carried: int) -> Capacity | None:
    """Return the capacity that some trains show, or None if none overloaded the path.

    They come slowest first, and the first `carried` came before the overload.
    """
    overloaded = _without_stalls([load for load in _before_a_lull(loads[carried:]) if load.overloaded])
    if not overloaded:
        return None
    left_at_bps = [min(load.final_rate_bps, load.departure_rate_bps) for load in overloaded]
    ceiling_bps = float(np.quantile(left_at_bps, _CEILING_QUANTILE))
    # The fastest carried train lies above the line of the overloaded ones, so a fit that includes it errs low.
    cautious = _fit_unused_capacity(loads[:carried][-1:] + overloaded)
    fits = [cautious, _fit_unused_capacity(overloaded)] if len(overloaded) > IN_A_ROW else [cautious]
    rates_bps = [_safe_bps(cautious), _likely_bps(fits, ceiling_bps)]
    return Capacity(*np.clip(rates_bps, _LEAST_SHARE_OF_CEILING * ceiling_bps, ceiling_bps).tolist())


def _safe_bps(fit: _Fit) -> float:
    affordable_bps = max(fit.error_bps, _USUAL_MOST_MARGIN * fit.rate_bps)
    return fit.rate_bps - min(_SAFE_ERRORS * fit.error_bps, affordable_bps, _MOST_MARGIN * fit.rate_bps)


def _likely_bps(fits: list[_Fit], ceiling_bps: float) -> float:
    fitted_bps = max(
        rate_bps - float(np.clip(error_bps, _LEAST_LIKELY_MARGIN * rate_bps, _MOST_LIKELY_MARGIN * rate_bps))
        for rate_bps, error_bps in fits
    )
    room_bps = min(_ERRORS_BELOW_CEILING * min(fit.error_bps for fit in fits), _MOST_BELOW_CEILING * ceiling_bps)
    return min(fitted_bps, ceiling_bps - room_bps)


def _before_a_lull(loads: list[Load]) -> list[Load]:
    """Return the trains up to a lull in the cross traffic, which shows as several carried trains after overloaded ones.

    The trains from there on met other cross traffic, and do not lie on one line with those before.
    """
    overloaded = [load.overloaded for load in loads]
    starts = range(IN_A_ROW, len(loads) - IN_A_ROW + 1)
    return loads[: next((start for start in starts if not any(overloaded[start : start + IN_A_ROW])), None)]


def _without_stalls(overloaded: list[Load]) -> list[Load]:
    """Return the trains during which no host stalled. A stall is charged to the latency, and not to the rate."""
    departures_bps = [load.departure_rate_bps for load in overloaded]
    return [
        load
        for number, load in enumerate(overloaded)
        if not number or load.departure_rate_bps >= _STALLED_TRAIN_SHARE * np.median(departures_bps[:number])
    ]


def _fit_unused_capacity(loads: list[Load]) -> _Fit:
    """Return the sending rate at which a train would just not be slowed down, by weighted least squares.

    At a FIFO link of capacity C with cross traffic c, a train of rate r leaves at r·C / (r + c). Its *slowdown*, r over
    the departure rate, is then (r + c) / C: a line in r that is 1 at r = C − c. Slower trains last longer and average
    more cross traffic, so they weigh more. Where the trains give no rising line, the lowest departure rate stands in.
    """
    rates = np.array([load.rate_bps for load in loads])
    departures = np.array([load.departure_rate_bps for load in loads])
    slowdown, weights = np.maximum(rates / departures, 1), 1 / rates / (1 / rates).sum()
    mean_bps, mean_slowdown = weights @ rates, weights @ slowdown
    spread = rates - mean_bps
    variance = weights @ spread**2
    if np.ptp(rates) < _LEAST_RATE_SPREAD * rates[0] or (slope := weights @ (spread * slowdown) / variance) <= 0:
        return _Fit(float(departures.min()), 0.0)
    crossing = mean_bps - (mean_slowdown - 1) / slope
    scatter = weights @ (slowdown - mean_slowdown - slope * spread) ** 2 / max(len(rates) - 2, 1)
    error = math.sqrt(scatter * (1 + (crossing - mean_bps) ** 2 / variance)) / slope
    return _Fit(float(crossing), float(error))
