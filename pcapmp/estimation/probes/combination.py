"""One answer from repeated scans or chirps."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pcapmp.estimation.probes.runs import Finding, Run
from pcapmp.minplus import Curve, rate_latency

_MOST_CORNERS = 512  # of the mean estimate. Hundreds of chirps would give it more than a chart or a query can use

# A probe that found no limit and stayed below this share of the others' top rate was cut short by the end of the
# capture. It is left out, or its top rate would become the guarantee. Whole repeats differ by a few per cent at most.
_CUT_SHORT = 0.9


_LEAST_GAIN = 1.02  # a rate that is confirmed takes on the passive latency, which a smaller gain is not worth


@dataclass(frozen=True)
class Combination:
    """The probes of one aggregate and window."""

    findings: list[Finding]
    limits_bps: list[float]  # the probes' rate limits, ascending; empty if the path kept up with them
    sustained_rate_bps: float
    peak_rate_bps: float  # promised only for the bytes of one run; the sustained rate if a limit was found

    @property
    def rate_limit_bps(self) -> float | None:
        """Return the median of the probes' limits, or the lower of two."""
        return self.limits_bps[(len(self.limits_bps) - 1) // 2] if self.limits_bps else None

    def confirmed_by(self, passive_rate_bps: float) -> "Combination":
        """Return it with the sustained rate raised as far as the probes' likely rate and the passive one allow.

        By themselves, trains prove only the rate of the fastest that was carried. That is up to a step below the
        truth, and far below it if a burst of cross traffic spoilt a slow train. The passive estimator reads the gaps
        between single packets, which is other evidence, so a higher rate is safe where the two agree.
        """
        likely_bps = min(max(each.likely_rate_bps, each.sustained_rate_bps) for each in self.findings)
        rate_bps = min(likely_bps, passive_rate_bps)
        if not self.limits_bps or rate_bps <= _LEAST_GAIN * self.sustained_rate_bps:
            return self
        return replace(self, sustained_rate_bps=rate_bps, peak_rate_bps=rate_bps)

    def runs(self) -> list[Run]:
        """Return every train or chirp, in the order sent."""
        return _in_order(self.findings)

    def guarantee(self, latency_ns: int) -> Curve:
        """Return a curve with whole corners: the peak rate for the bytes of one run, then the sustained rate."""
        rate_bps, peak_bps = self.sustained_rate_bps, self.peak_rate_bps
        run_bytes = min(run.size * (len(run) - 1) for run in self.runs())
        if peak_bps <= rate_bps:
            return rate_latency(rate_bps, latency_ns)
        run_ns = math.ceil(run_bytes * 8e9 / peak_bps)
        return Curve([latency_ns, latency_ns + run_ns], [0, run_bytes], [run_bytes * 8e9 / run_ns, rate_bps])

    def corners_ns(self) -> NDArray[np.int64]:
        """Return the times at which any probe's estimate bends, thinned out evenly to at most `_MOST_CORNERS`."""
        t_ns = np.unique(np.ceil(np.concatenate([each.estimate.t_ns for each in self.findings])).astype(np.int64))
        return np.unique(t_ns[np.linspace(0, len(t_ns) - 1, _MOST_CORNERS).round().astype(int)])

    def estimates_at(self, t_ns: NDArray[np.int64]) -> NDArray[np.float64]:
        """Return each probe's estimate at these times, as one row of bytes."""
        return np.array([each.estimate(t_ns) for each in self.findings])

    def estimate(self) -> Curve:
        """Return the mean of the single estimates, with its corners on whole nanoseconds and bytes."""
        t_ns = self.corners_ns()
        values = np.floor(self.estimates_at(t_ns).mean(axis=0))
        last_bps = np.mean([each.estimate.rate_bps[-1] for each in self.findings])
        return Curve(t_ns, values, np.r_[np.diff(values) * 8e9 / np.diff(t_ns), last_bps])


def combine(findings: list[Finding], outliers: float) -> Combination:
    """Combine the probes at the highest sustained rate that all but the share `outliers` of them reached.

    If no more than that share found a limit, the path counts as having kept up. The probes' rate is then promised
    only as a peak, for the length of one run.
    """
    top_bps = max(each.top_rate_bps for each in findings)
    whole = [each for each in findings if each.rate_limit_bps or each.top_rate_bps >= _CUT_SHORT * top_bps]
    limits_bps = sorted(each.rate_limit_bps for each in whole if each.rate_limit_bps)
    rate_bps = sorted(each.sustained_rate_bps for each in whole)[int(outliers * (len(whole) - 1))]
    if len(limits_bps) > outliers * len(whole):
        return Combination(whole, limits_bps, rate_bps, rate_bps)
    return Combination(whole, [], min(rate_bps, _rate_with_pauses_bps(_in_order(whole))), rate_bps)


def _in_order(findings: list[Finding]) -> list[Run]:
    return sorted((run for each in findings for run in each.runs), key=lambda run: int(run.sent_ns[0]))


def _rate_with_pauses_bps(runs: list[Run]) -> float:
    """Return the highest mean rate from the start of one run to the start of the next.

    Where no run was too fast, a token bucket may have paid for each, and filled again in the pause. So this is all that
    the path is known to sustain.
    """
    pairs = itertools.pairwise(runs)
    return max(
        (run.rate_bps(int(later.sent_ns[0] - run.sent_ns[0]) / len(run.delivered())) for run, later in pairs),
        default=math.inf,
    )
