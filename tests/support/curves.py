"""Random curves, and comparisons that do not depend on where a float puts a jump."""

import math

import numpy as np

from pcapmp.minplus import Curve

UNIT_RATE = 8e9  # one byte per nanosecond
# Between any two whole times, and off every corner that whole times and small whole slopes can give
TIMES = np.arange(0, 120) * 0.5 + 0.1234567


def random_curve(random, *, jumps=True, slopes=(0, 0, 1, 2, 3, 5), endless=False):
    """Corners on whole nanoseconds below 20. With `endless`, some end in infinity."""
    t_ns = np.sort(random.choice(20, random.integers(1, 6), replace=False))
    rates = random.choice(slopes, len(t_ns))
    steps = random.choice([0, 0, 1, 4, 9], len(t_ns)) * jumps
    values = np.cumsum(steps + np.r_[0, rates[:-1] * np.diff(t_ns)]).astype(float)
    if endless and random.random() < 0.15:
        values[-1] = math.inf
    return Curve(t_ns, values, rates * UNIT_RATE)


def lower(curve, t_ns):
    """The value that the operators use: the lower one at a jump, and 0 at 0."""
    t_ns = np.asarray(t_ns, float)
    return np.where(t_ns > 0, curve(t_ns - 1e-9), 0.0)


def assert_same(one, other, times=TIMES):
    np.testing.assert_allclose(one(times), other(times), rtol=1e-9, atol=1e-6)


def is_below(one, other, times=TIMES):
    return bool(np.all(one(times) <= other(times) + 1e-6))
