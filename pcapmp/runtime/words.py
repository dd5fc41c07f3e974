"""Integers read from any offset of a byte array, and the steps of a hash.

In a kernel each is one or two machine instructions, and gives an int64: `instructions` replaces the definitions here.
Under NUMBA_BOUNDSCHECK the loads check their bounds.
"""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Record = Any  # one row of a structured array, which kernels pass by reference
Order = Literal["big", "little"]

SEED, MULTIPLIER = 0x2545F4914F6CDD1D, 0x9E3779B97F4A7C15  # odd, with their bits well mixed
LOADERS: dict[Callable[[Bytes, int], int], tuple[int, Order]] = {}  # the size and byte order that each one loads


def _loader(size: int, order: Order) -> Callable[[Bytes, int], int]:
    """Return a function that loads `size` bytes in that byte order, from an address that need not be aligned."""

    def load(data: Bytes, at: int) -> int:
        return _as_int64(int.from_bytes(data[at : at + size].tobytes(), order))

    LOADERS[load] = size, order
    return load


byte = _loader(1, "big")
big16, big32, big64 = _loader(2, "big"), _loader(4, "big"), _loader(8, "big")
little16, little32 = _loader(2, "little"), _loader(4, "little")


def fold(word: int, factor: int) -> int:
    """Return the two halves of the 128-bit product of two unsigned words, joined by exclusive or."""
    product = (word % 2**64) * (factor % 2**64)
    return _as_int64(product ^ product >> 64)


def mix(state: int, word: int) -> int:
    """Return a hash's next state, which has taken in the word."""
    return fold(state ^ word ^ SEED, MULTIPLIER)


def _as_int64(number: int) -> int:
    return (number + 2**63) % 2**64 - 2**63
