"""The arithmetic of piecewise-linear functions, without the checks of `Curve`."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcapmp.units import BPS_PER_BYTE_PER_NS

Floats = NDArray[np.float64]
Side = Literal["left", "right"]

_SAME = 1e-13  # values that differ by a smaller share are one: it is a few hundred roundings of a float64


class Pieces(NamedTuple):
    """Segments that start at t = 0 and at strictly increasing times. An infinite segment has rate 0."""

    t_ns: Floats
    bytes: Floats
    rate_bps: Floats

    def at(self, t_ns: Floats, side: Side = "right") -> Floats:
        """Return the limits from one side at times from 0 on. From the left of t = 0 the limit is 0."""
        row = self.t_ns.searchsorted(t_ns, side) - 1
        value = self.bytes[row] + self.rate_bps[row] * (t_ns - self.t_ns[row]) / BPS_PER_BYTE_PER_NS
        return np.where(row < 0, 0.0, value)

    def rate_at(self, t_ns: Floats) -> Floats:
        """Return the slope just after each time."""
        return self.rate_bps[self.t_ns.searchsorted(t_ns, "right") - 1]

    def before(self) -> Floats:
        """Return the value just before each segment starts."""
        reached = self.bytes[:-1] + self.rate_bps[:-1] * (self.t_ns[1:] - self.t_ns[:-1]) / BPS_PER_BYTE_PER_NS
        return np.concatenate(([0.0], reached))

    def time_of(self, level: Floats, side: Side) -> Floats:
        """Return when a non-decreasing function reaches (`left`) or passes (`right`) each level; infinite if never."""
        following = np.maximum.accumulate(self.bytes).searchsorted(level, side)
        row = following - 1
        missing, rate_bps = level - np.where(np.isinf(self.bytes[row]), 0, self.bytes[row]), self.rate_bps[row]
        climb_ns = np.divide(missing * BPS_PER_BYTE_PER_NS, rate_bps, np.full(len(row), np.inf), where=rate_bps > 0)
        reached_ns = np.minimum(self.t_ns[row] + climb_ns, np.append(self.t_ns, np.inf)[following])
        return np.where(row < 0, 0.0, reached_ns)

    @property
    def final_rate_bps(self) -> float:
        """The slope in the long run."""
        return np.inf if self.bytes[-1] == np.inf else float(self.rate_bps[-1])

    def shifted(self, by_ns: float, by_bytes: float) -> "Pieces":
        """Return t ↦ f(t − by_ns) + by_bytes, where f is 0 before t = 0."""
        if by_ns > 0:
            t_ns, start, rate_bps = (np.append(0.0, part) for part in (self.t_ns + by_ns, self.bytes, self.rate_bps))
        else:
            cut_ns = np.append(-by_ns, self.t_ns[self.t_ns > -by_ns])
            t_ns, start, rate_bps = cut_ns + by_ns, self.at(cut_ns), self.rate_at(cut_ns)
        return tidy(t_ns, start + by_bytes, rate_bps)

    def mirrored(self, about_ns: float, top_bytes: float) -> "Pieces":
        """Return t ↦ top_bytes − f(about_ns − t), which is minus infinity wherever f is infinite."""
        ends_ns = np.append(self.t_ns[self.t_ns < about_ns], about_ns)[::-1]
        taken = self.at(ends_ns, "left")
        start = np.subtract(top_bytes, taken, np.full(len(taken), -np.inf), where=np.isfinite(taken))
        return tidy(about_ns - ends_ns, start, np.append(self.rate_at(ends_ns[1:]), 0.0))


def tidy(t_ns: Floats, start: Floats, rate_bps: Floats) -> Pieces:
    """Drop the segments that have no length, or that only continue the one before."""
    lasting = np.append(t_ns[:-1] < t_ns[1:], True)
    whole = Pieces(t_ns[lasting], start[lasting], np.where(np.isinf(start), 0.0, rate_bps)[lasting])
    reached = whole.before()
    with np.errstate(invalid="ignore"):
        joined = (reached == whole.bytes) | (np.abs(reached / 2 - whole.bytes / 2) < _SAME * np.abs(reached))
    kept = np.append(True, ~joined[1:] | (whole.rate_bps[1:] != whole.rate_bps[:-1]))
    return Pieces(whole.t_ns[kept], whole.bytes[kept], whole.rate_bps[kept])


def total(one: Pieces, other: Pieces) -> Pieces:
    """Return the pointwise sum."""
    t_ns = np.union1d(one.t_ns, other.t_ns)
    return tidy(t_ns, one.at(t_ns) + other.at(t_ns), one.rate_at(t_ns) + other.rate_at(t_ns))


def lowest(functions: Sequence[Pieces]) -> Pieces:
    """Return the pointwise minimum."""
    return _in_pairs(_lower, functions)


def highest(functions: Sequence[Pieces]) -> Pieces:
    """Return the pointwise maximum."""
    return _negated(lowest([_negated(function) for function in functions]))


def _negated(function: Pieces) -> Pieces:
    return Pieces(function.t_ns, 0.0 - function.bytes, 0.0 - function.rate_bps)


def _in_pairs(join: Callable[[Pieces, Pieces], Pieces], functions: Sequence[Pieces]) -> Pieces:
    if len(functions) == 1:
        return functions[0]
    middle = len(functions) // 2
    return join(_in_pairs(join, functions[:middle]), _in_pairs(join, functions[middle:]))


def _lower(one: Pieces, other: Pieces) -> Pieces:
    """Return the lower of two functions. Between two corners each is a line, so they cross there at most once."""
    t_ns = np.union1d(one.t_ns, other.t_ns)
    values, rates = np.array([one.at(t_ns), other.at(t_ns)]), np.array([one.rate_at(t_ns), other.rate_at(t_ns)])
    swapped = values[1] < values[0]
    (low, high), (low_bps, high_bps) = np.where(swapped, values[::-1], values), np.where(swapped, rates[::-1], rates)
    with np.errstate(divide="ignore", invalid="ignore"):
        meet_ns = t_ns + (high - low) * BPS_PER_BYTE_PER_NS / (low_bps - high_bps)
    meets = np.flatnonzero((low_bps > high_bps) & (meet_ns < np.append(t_ns[1:], np.inf)))
    met = high[meets] + high_bps[meets] * (meet_ns[meets] - t_ns[meets]) / BPS_PER_BYTE_PER_NS
    return tidy(
        np.insert(t_ns, meets + 1, meet_ns[meets]),
        np.insert(low, meets + 1, met),
        np.insert(low_bps, meets + 1, high_bps[meets]),
    )
