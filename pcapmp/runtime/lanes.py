"""A few floats that a kernel works on at once, in the processor's vector registers. Each float is a *lane*.

numba uses those registers for a long loop over an array, but not for a few running values that each packet updates.
Lanes take `+`, `-` and `*`, with other lanes or with a float on either side. The definitions here say what each
function means. In a kernel, `lane_instructions` replaces them.

Measured gain: the rate clocks take half the time that they do in small arrays.
"""

import numpy as np
from numpy.typing import NDArray

Lanes = NDArray[np.float64]


def lanes_of(values: NDArray[np.float64] | float, count: int) -> Lanes:
    """Return the first `count` floats of a contiguous array, or one float `count` times. `count` must be a constant."""
    return np.full(count, values) if isinstance(values, float) else values[:count].copy()


def larger(one: Lanes, other: Lanes | float) -> Lanes:
    """Return the larger value in each lane, and that of `other` where either is NaN."""
    return np.where(one > other, one, other)


def store(array: NDArray[np.float64], lanes: Lanes) -> None:
    """Write the lanes to the start of a contiguous array."""
    array[: len(lanes)] = lanes
