"""One answer from repeated scans or chirps."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pcapmp.estimation.active.probes import Finding
from pcapmp.minplus import Curve

_MOST_CORNERS = 512
_CUT_SHORT = 0.9  # a probe that stays below this share of the others' top rate was cut short


@dataclass(frozen=True)
class Combination:
    """The probes of one aggregate and window."""

    findings: list[Finding]
    limits_bps: list[float]  # in order; empty if the path kept up
    sustained_rate_bps: float

    @property
    def rate_limit_bps(self) -> float | None:
        """The median limit; of two, the lower."""
        return self.limits_bps[(len(self.limits_bps) - 1) // 2] if self.limits_bps else None

    def corners_ns(self) -> NDArray[np.int64]:
        """Where the single estimates bend; of very many, an even choice."""
        t_ns = np.unique(np.ceil(np.concatenate([each.estimate.t_ns for each in self.findings])).astype(np.int64))
        return t_ns[np.unique(np.linspace(0, len(t_ns) - 1, _MOST_CORNERS).round().astype(int))]

    def estimates_at(self, t_ns: NDArray[np.int64]) -> NDArray[np.float64]:
        """One row of bytes for each probe."""
        return np.array([each.estimate(t_ns) for each in self.findings])

    def estimate(self) -> Curve:
        """The mean of the single estimates, with its corners on whole nanoseconds and bytes."""
        t_ns = self.corners_ns()
        values = np.floor(self.estimates_at(t_ns).mean(axis=0))
        last_bps = np.mean([each.estimate.rate_bps[-1] for each in self.findings])
        return Curve(t_ns, values, np.r_[np.diff(values) * 8e9 / np.diff(t_ns), last_bps])


def combine(findings: list[Finding], outliers: float) -> Combination:
    """The sustained rate is one that all but the share `outliers` of the probes bear out."""
    top_bps = max(each.top_rate_bps for each in findings)
    whole = [each for each in findings if each.rate_limit_bps or each.top_rate_bps >= _CUT_SHORT * top_bps]
    limits_bps = sorted(each.rate_limit_bps for each in whole if each.rate_limit_bps)
    limited = len(limits_bps) > outliers * len(whole)
    rates_bps = sorted(each.sustained_rate_bps for each in whole)
    return Combination(whole, limits_bps if limited else [], rates_bps[int(outliers * (len(rates_bps) - 1))])
