"""The curve, and the shapes that have names."""

import math
from collections.abc import Callable, Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pcapmp.errors import InputError
from pcapmp.minplus.drawing import svg
from pcapmp.minplus.pieces import Floats, Pieces, total
from pcapmp.units import BPS_PER_BYTE_PER_NS, Quantity, parse_duration, parse_rate, parse_size

_SHOWN_SEGMENTS = 6  # `repr` spells out a curve of up to this many, which is about one line
_RELATIVE_ROUNDING = 1e-9  # far above the error that a chain of operators gathers, and far below any real decrease


class Curve:
    """Bytes against time: piecewise linear, non-decreasing, with jumps and an endless last segment.

    From `t_ns[i]` to the next row the value is `bytes[i] + rate_bps[i] / 8e9 · (t − t_ns[i])`, and before the first
    row it is 0. `bytes` may be infinite. The operators take the lower value at the instant of a jump, as network
    calculus does, so to them every curve is 0 at t = 0.
    """

    __slots__ = ("_pieces", "bytes", "rate_bps", "t_ns")

    def __init__(self, t_ns: ArrayLike, bytes: ArrayLike, rate_bps: ArrayLike) -> None:
        times, starts, rates = _checked(t_ns, bytes, rate_bps)
        self.t_ns: Floats = times
        self.bytes: Floats = starts
        self.rate_bps: Floats = rates
        from_zero = len(times) and times[0] == 0
        self._pieces = Pieces(*(part if from_zero else np.append(0.0, part) for part in (times, starts, rates)))
        _check_rising(self._pieces)

    @overload
    def __call__(self, t_ns: float | np.number[Any]) -> float: ...
    @overload
    def __call__(self, t_ns: Sequence[float] | NDArray[Any]) -> Floats: ...
    def __call__(self, t_ns: ArrayLike) -> float | Floats:
        """Return the value at one time or many. At a jump it is the upper value, unless that is infinite."""
        times = np.asarray(t_ns, float)
        value = self._pieces.at(times)
        if self._pieces.bytes[-1] == math.inf:
            value = np.where(np.isinf(value), self._pieces.at(times, "left"), value)
        return float(value) if times.ndim == 0 else value

    def __add__(self, other: "Curve") -> "Curve":
        """Return the pointwise sum: the arrival curve of two flows together."""
        if not isinstance(other, Curve):
            return NotImplemented
        return Curve(*total(self._pieces, other._pieces))

    def __radd__(self, other: int) -> "Curve":
        """Let `sum` start from 0."""
        return self if other == 0 else NotImplemented

    def __repr__(self) -> str:
        if len(self.t_ns) > _SHOWN_SEGMENTS:
            return f"<Curve of {len(self.t_ns)} segments, to {self.bytes[-1]:.0f} bytes at {self.t_ns[-1]:.0f} ns>"
        return f"Curve(t_ns={self.t_ns.tolist()}, bytes={self.bytes.tolist()}, rate_bps={self.rate_bps.tolist()})"

    def _repr_svg_(self) -> str:
        return svg(self._pieces)


def pieces_of(curve: Curve) -> Pieces:
    """Return the curve's segments from t = 0 on."""
    return curve._pieces


def token_bucket(rate_bps: Quantity, burst_bytes: Quantity) -> Curve:
    """Return b + r·t for t > 0: the arrival curve of a flow that a token bucket polices."""
    return Curve([0], [_number(burst_bytes, parse_size)], [_number(rate_bps, parse_rate)])


def rate_latency(rate_bps: Quantity, latency_ns: Quantity) -> Curve:
    """Return R·max(0, t − T): a server that waits for at most T, then serves at R."""
    return Curve([_number(latency_ns, parse_duration)], [0], [_number(rate_bps, parse_rate)])


def burst_delay(delay_ns: Quantity) -> Curve:
    """Return 0 up to T and infinite after: a pure delay. With T = 0, the neutral element of convolution."""
    return Curve([_number(delay_ns, parse_duration)], [math.inf], [0])


def _number(value: Quantity, parse: Callable[[Quantity], float]) -> float:
    """Return a figure as a number. Text has a unit, and a number is taken without rounding."""
    return parse(value) if isinstance(value, str) else value


def _checked(t_ns: ArrayLike, start_bytes: ArrayLike, rate_bps: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """Return the three columns as read-only copies, if they are valid.

    Of several rows with one time, the last is kept.
    """
    try:
        rows = np.array([t_ns, start_bytes, rate_bps], float)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 2:
        raise InputError("t_ns, bytes and rate_bps must be three lists of numbers, of one length")
    if not (rows >= 0).all() or np.isinf(rows[::2]).any():
        raise InputError("a curve's times, bytes and rates must be numbers from 0 up, and only bytes may be infinite")
    steps_ns = rows[0, 1:] - rows[0, :-1]
    if not (steps_ns > 0).all():
        if (steps_ns < 0).any():
            raise InputError("a curve's times must be in order")
        rows = rows[:, np.append(steps_ns > 0, True)]
    rows[2, np.isinf(rows[1])] = 0
    rows.flags.writeable = False
    return rows[0], rows[1], rows[2]


def _check_rising(pieces: Pieces) -> None:
    """Refuse a curve that decreases, by more than rounding its corners to whole bytes and nanoseconds explains."""
    rounding = 1 + (pieces.rate_bps[:-1] + pieces.rate_bps[1:]) / BPS_PER_BYTE_PER_NS
    falls = pieces.before()[1:] * (1 - _RELATIVE_ROUNDING) > pieces.bytes[1:] + rounding
    if falls.any():
        raise InputError(f"a curve cannot decrease, and this one does at {pieces.t_ns[1:][falls][0]:.0f} ns")
