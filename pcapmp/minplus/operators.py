"""The operators of min-plus algebra. Each takes a curve's lower value at a jump, and 0 at t = 0."""

import functools
import math

import numpy as np

from pcapmp.minplus.curve import Curve, burst_delay, pieces_of
from pcapmp.minplus.pieces import Pieces, highest, lowest, tidy
from pcapmp.units import BPS_PER_BYTE_PER_NS

_MOST_PAIRS_OF_STEPS = 1 << 22  # the fast way to convolve staircases holds all pairs at once: 32 MB for each array


def minimum(curve: Curve, *others: Curve) -> Curve:
    """Return (f ∧ g)(t) = min(f(t), g(t)): the addition of min-plus algebra."""
    return Curve(*lowest([pieces_of(each) for each in (curve, *others)]))


def convolve(curve: Curve, *others: Curve) -> Curve:
    """Return (f ⊗ g)(t) = inf over 0 ≤ s ≤ t of f(s) + g(t − s): servers in series, or a server's least output."""
    return Curve(*functools.reduce(_convolve, map(pieces_of, others), pieces_of(curve)))


def deconvolve(curve: Curve, by: Curve) -> Curve:
    """Return (f ⊘ g)(t) = sup over u ≥ 0 of f(t + u) − g(u), for t > 0.

    Departures by arrivals estimate a service curve; an arrival curve by a service curve bounds the output.
    """
    f, g = pieces_of(curve), pieces_of(by)
    if f.final_rate_bps > g.final_rate_bps:
        return burst_delay(0)
    # The supremum is at a corner: u at one of g, or t + u at one of f.
    candidates = [f.shifted(-u_ns, -value) for u_ns, value in _lower_corners(g)]
    candidates += [g.mirrored(t_ns, value) for t_ns, value in zip(f.t_ns, f.bytes, strict=True)]
    t_ns, start, rate_bps = highest(candidates)
    return Curve(t_ns, np.maximum(start, 0), rate_bps)


def convex_hull(curve: Curve) -> Curve:
    """Return the largest convex curve that is nowhere above this one."""
    pieces = pieces_of(curve)
    hull = [(0.0, 0.0, -math.inf)]  # each corner, with the slope of the segment that ends there
    for t_ns, value in _lower_corners(pieces)[1:]:
        while (rate_bps := max(value - hull[-1][1], 0) * BPS_PER_BYTE_PER_NS / (t_ns - hull[-1][0])) <= hull[-1][2]:
            hull.pop()
        hull.append((t_ns, value, rate_bps))
    times, values, rates = np.array([corner for corner in hull if corner[2] < pieces.final_rate_bps]).T
    if pieces.final_rate_bps == math.inf:
        values[-1] = math.inf
    return Curve(*tidy(times, values, np.append(rates[1:], pieces.rate_bps[-1])))


def legendre_transform(curve: Curve) -> Curve:
    """Return L(r) = sup over t ≥ 0 of r·t − f(t): the largest backlog of a flow of constant rate r at the server f.

    Times and rates change places: call the result with a rate in bit/s, and read its `t_ns` as rates and its
    `rate_bps` as times. Transforming twice gives the convex hull.
    """
    hull = pieces_of(convex_hull(curve))
    t_ns, value = np.array(_lower_corners(hull)).T
    # For a rate r between the slopes on either side of a corner of the hull, the supremum is reached at that corner.
    # So each corner gives one segment of the transform, which begins at the slope before the corner.
    from_bps = np.append(0.0, hull.rate_bps[:-1])
    backlog = np.maximum(from_bps * t_ns / BPS_PER_BYTE_PER_NS - value, 0)
    if hull.final_rate_bps == math.inf:
        return Curve(*tidy(from_bps, backlog, t_ns))
    return Curve(*tidy(np.append(from_bps, hull.final_rate_bps), np.append(backlog, math.inf), np.append(t_ns, 0.0)))


def delay_bound(arrival: Curve, service: Curve) -> float:
    """Return the largest horizontal distance, in nanoseconds: no bit waits longer, if bits leave in order.

    It may be infinite.
    """
    alpha, beta = pieces_of(arrival), pieces_of(service)
    if alpha.final_rate_bps > beta.final_rate_bps:
        return math.inf
    levels = np.concatenate((alpha.before(), alpha.bytes, beta.before(), beta.bytes))
    levels = levels[np.isfinite(levels)]
    longest_ns = 0.0
    for side in ("left", "right"):
        arrived_ns = alpha.time_of(levels, side)
        reached = np.isfinite(arrived_ns)
        longest_ns = np.max(beta.time_of(levels[reached], side) - arrived_ns[reached], initial=longest_ns)
    return float(longest_ns)


def backlog_bound(arrival: Curve, service: Curve) -> float:
    """Return the largest vertical distance, in bytes: the server never holds more. May be infinite."""
    alpha, beta = pieces_of(arrival), pieces_of(service)
    if alpha.final_rate_bps > beta.final_rate_bps:
        return math.inf
    t_ns = np.concatenate((alpha.t_ns, beta.t_ns))
    arrived, served = (np.concatenate((each.at(t_ns, "left"), each.at(t_ns))) for each in (alpha, beta))
    finite = np.isfinite(served)
    return float(np.max(arrived[finite] - served[finite]))


def _convolve(f: Pieces, g: Pieces) -> Pieces:
    """Return the convolution. Its infimum is at a corner: s at one of f, or t − s at one of g."""
    if not (f.rate_bps.any() or g.rate_bps.any()) and len(f.t_ns) * len(g.t_ns) <= _MOST_PAIRS_OF_STEPS:
        return _convolve_staircases(f, g)
    candidates = [one.shifted(*corner) for one, other in ((f, g), (g, f)) for corner in _lower_corners(other)]
    return lowest(candidates)


def _convolve_staircases(f: Pieces, g: Pieces) -> Pieces:
    """Return the convolution of two curves that are flat between their jumps.

    Take one step of each. Up to the sum of the times at which they end, the convolution is at most the sum of their
    heights. Its value at t is the lowest such sum among the pairs that end at t or later.
    """
    ends_ns = np.add.outer(np.append(f.t_ns, np.inf), np.append(g.t_ns, np.inf)).ravel()
    heights = np.add.outer(np.append(0.0, f.bytes), np.append(0.0, g.bytes)).ravel()
    order = np.argsort(ends_ns)
    ends_ns, heights = ends_ns[order], np.minimum.accumulate(heights[order][::-1])[::-1]
    steps = np.searchsorted(ends_ns, np.inf)
    return tidy(ends_ns[:steps], heights[1 : steps + 1], np.zeros(steps))


def _lower_corners(pieces: Pieces) -> list[tuple[float, float]]:
    """Return where each segment starts, with the value just before it, as far as that is finite."""
    corners = zip(pieces.t_ns.tolist(), np.minimum(pieces.before(), pieces.bytes).tolist(), strict=True)
    return [(t_ns, value) for t_ns, value in corners if value < math.inf]
