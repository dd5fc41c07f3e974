"""Two ways to join arrival envelopes. Envelopes are concave, and so is each result."""

import math
from collections.abc import Sequence

import numpy as np

from pcapmp.minplus.curve import Curve, pieces_of
from pcapmp.units import BPS_PER_BYTE_PER_NS


def concave_cover(curves: Sequence[Curve]) -> Curve:
    """Return the smallest curve that is concave for t > 0 and nowhere below any of these, which are finite."""
    every = [pieces_of(curve) for curve in curves]
    final_bps = max(each.final_rate_bps for each in every)
    tops: dict[float, float] = {}
    for each in every:
        for t_ns, value in zip(each.t_ns.tolist(), np.maximum(each.before(), each.bytes).tolist(), strict=True):
            tops[t_ns] = max(value, tops.get(t_ns, 0.0))
    hull = [(0.0, tops.pop(0.0), math.inf)]  # each corner, with the slope of the segment that ends there
    for t_ns, value in sorted(tops.items()):
        while (rate_bps := (value - hull[-1][1]) * BPS_PER_BYTE_PER_NS / (t_ns - hull[-1][0])) >= hull[-1][2]:
            hull.pop()
        hull.append((t_ns, value, rate_bps))
    times, values, rates = np.array([corner for corner in hull if corner[2] > final_bps]).T
    return Curve(times, values, np.append(rates[1:], final_bps))


def in_turn(envelopes: Sequence[Curve]) -> Curve:
    """Return sup over s of α₁(s) + α₂(t − s): what may arrive under one envelope, then under the next.

    For concave curves that start at 0 it is their segments, steepest first, up to the highest of their final rates.
    """
    final_bps = max(each.rate_bps[-1] for each in envelopes)
    lengths_ns = np.concatenate([np.diff(each.t_ns) for each in envelopes])
    rates_bps = np.concatenate([each.rate_bps[:-1] for each in envelopes])
    order = np.argsort(-rates_bps)[: np.count_nonzero(rates_bps > final_bps)]
    rises = lengths_ns[order] * rates_bps[order] / BPS_PER_BYTE_PER_NS
    values = np.cumsum(np.append(sum(each.bytes[0] for each in envelopes), rises))
    return Curve(np.cumsum(np.append(0.0, lengths_ns[order])), values, np.append(rates_bps[order], final_bps))
