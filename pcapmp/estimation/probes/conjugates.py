"""The Legendre transform of a function that is known at a few points."""

import numpy as np
from numpy.typing import NDArray

from pcapmp.minplus import Curve

Floats = NDArray[np.float64]


def lower_hull(x: Floats, y: Floats) -> NDArray[np.intp]:
    """Return the positions of the points on the largest convex function below them all. `x` does not decrease."""
    xs, ys = x.tolist(), y.tolist()
    hull: list[int] = []
    for new in range(len(xs)):
        if hull and xs[hull[-1]] == xs[new]:
            if ys[hull[-1]] <= ys[new]:
                continue
            hull.pop()
        while len(hull) >= 2:
            first, last = hull[-2:]
            if (ys[last] - ys[first]) * (xs[new] - xs[first]) < (ys[new] - ys[first]) * (xs[last] - xs[first]):
                break
            hull.pop()
        hull.append(new)
    return np.array(hull)


def curve_from_backlogs(rate_bps: Floats, backlog_bytes: Floats) -> Curve:
    """Return S(t) = max(0, max_k (r_k·t − B_k)) for rates in order: the convex curve with these largest backlogs."""
    rates, backlogs = np.r_[0, rate_bps], np.r_[0, np.maximum(backlog_bytes, 0)]
    hull = lower_hull(rates, backlogs)
    rates, backlogs = rates[hull], backlogs[hull]
    t_ns = np.maximum.accumulate(np.diff(backlogs) / np.diff(rates) * 8e9)
    return Curve(t_ns, np.r_[0, np.cumsum(rates[1:-1] / 8e9 * np.diff(t_ns))], rates[1:])
