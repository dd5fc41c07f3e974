"""Many finite curves side by side, so that a decision on a thousand windows needs no loop over them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcapmp.minplus.pieces import Floats, Pieces
from pcapmp.units import BPS_PER_BYTE_PER_NS

_JUST_AFTER_ZERO_NS = 1e-9


class Stack(NamedTuple):
    """One curve in each row, as in `Pieces`. Segments may have no length: a short curve repeats its last."""

    t_ns: Floats
    bytes: Floats
    rate_bps: Floats

    @classmethod
    def of(cls, curves: Sequence[Pieces]) -> "Stack":
        """Return the curves side by side."""
        width = max(len(each.t_ns) for each in curves)
        padded = [np.array(each)[:, np.minimum(np.arange(width), len(each.t_ns) - 1)] for each in curves]
        return cls(*np.stack(padded, axis=1))

    def resampled(self, t_ns: Floats) -> "Stack":
        """Return the value and the slope just after each time."""
        start_ns, start_bytes, rate_bps = self._segments(self.t_ns[:, None] <= t_ns[..., None])
        return Stack(t_ns, start_bytes + rate_bps * (t_ns - start_ns) / BPS_PER_BYTE_PER_NS, rate_bps)

    def lower(self, t_ns: Floats) -> Floats:
        """Return the value just before each time, or for t = 0 just after."""
        earlier = self.t_ns[:, None] < np.maximum(t_ns, _JUST_AFTER_ZERO_NS)[..., None]
        start_ns, start_bytes, rate_bps = self._segments(earlier)
        return start_bytes + rate_bps * (t_ns - start_ns) / BPS_PER_BYTE_PER_NS

    def ends(self) -> Floats:
        """Return the value at which each segment but the last ends."""
        lengths_ns = self.t_ns[:, 1:] - self.t_ns[:, :-1]
        return self.bytes[:, :-1] + self.rate_bps[:, :-1] * lengths_ns / BPS_PER_BYTE_PER_NS

    def passes(self, level: Floats) -> Floats:
        """Return when each curve rises above each of its levels, or infinity if it never does."""
        missing = level[..., None] - self.bytes[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            climb_ns = np.where(missing < 0, 0, missing * BPS_PER_BYTE_PER_NS / self.rate_bps[:, None])
        passed_ns = self.t_ns[:, None] + climb_ns
        within = np.ones(passed_ns.shape, bool)
        within[..., :-1] = passed_ns[..., :-1] < self.t_ns[:, None, 1:]
        first: Floats = np.fmin.reduce(passed_ns, axis=-1, where=within, initial=np.inf)
        return first

    def plus(self, curve: Pieces) -> "Stack":
        """Return each curve with the same one added."""
        corners_ns = np.broadcast_to(curve.t_ns[1:], (len(self.t_ns), len(curve.t_ns) - 1))
        t_ns, value, rate_bps = self.resampled(merged(self.t_ns, corners_ns)) if corners_ns.size else self
        return Stack(t_ns, value + curve.at(t_ns), rate_bps + curve.rate_at(t_ns))

    def _segments(self, begun: np.ndarray) -> tuple[Floats, Floats, Floats]:
        """Return, for each time, the last of the segments that have begun."""
        place = begun.sum(axis=-1) + np.arange(-1, self.t_ns.size - 1, self.t_ns.shape[1])[:, None]
        return self.t_ns.take(place), self.bytes.take(place), self.rate_bps.take(place)


def merged(one_ns: Floats, other_ns: Floats) -> Floats:
    """Return, row by row, the times of both in order."""
    return np.sort(np.concatenate((one_ns, other_ns), axis=1))
