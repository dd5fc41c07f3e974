"""Searches in arrays of integers, for kernels."""

import numpy as np
from numpy.typing import NDArray

from pcapmp.runtime.compiled import subroutine

Integers = NDArray[np.int64]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

LARGEST = int(np.iinfo(np.int64).max)
DIGITS = 1 << 14  # two passes then settle a range of a quarter of a second, and the counts stay in the cache


@subroutine
def first_after(times_ns: Integers, instant_ns: int, start: int, stop: int) -> int:
    """Return the first position from `start` to `stop` of a sorted array that holds a later time, else `stop`."""
    while start < stop:
        middle = (start + stop) >> 1
        if times_ns[middle] <= instant_ns:
            start = middle + 1
        else:
            stop = middle
    return start


@subroutine
def ranked_difference(later: Integers, earlier: Integers, rank: int, limits: tuple[int, int], counts: Integers) -> int:
    """Return sorted(later − earlier)[rank], by radix selection: a few passes, and no memory but `DIGITS` counts.

    `limits` bound the differences from below and above.
    """
    low, high = limits
    digits = min(len(later) + 2, DIGITS)  # clearing more counts than there are values would cost more than a pass
    while low < high:
        shift = 0
        while (high - low) >> shift >= digits:
            shift += 1
        for digit in range(digits):
            counts[digit] = 0
        for j in range(len(later)):
            offset = np.uint64(later[j] - earlier[j] - low)
            if offset <= np.uint64(high - low):
                counts[offset >> np.uint64(shift)] += 1
        digit = 0
        while rank >= counts[digit]:
            rank -= counts[digit]
            digit += 1
        low += digit << shift
        high = min(high, low + (1 << shift) - 1)
    return low
