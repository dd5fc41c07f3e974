"""Whether a run of packets was sent on the schedule of a train or of a chirp."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcapmp.estimation.probes.runs import Run

# How far packets may be from their schedule on average, as a share of the run's duration. A stricter limit refuses
# senders that work from a millisecond timer. A looser one takes ever more bursts of random traffic for probes.
_MOST_SCHEDULE_ERROR = 0.03

# A chirp's last rate over its first, at least. Below this, a train whose sender was catching up would pass for one.
_LEAST_CHIRP_SPEEDUP = 2.0

# A rising scan, taken whole with its pauses, also speeds up. But a chirp's first gap is its longest, so a gap of
# several times that is a pause. The factor leaves room for a sender that was late once.
_PAUSE_IN_FIRST_GAPS = 4

# Where one gap is a large part of a run, as after a TCP handshake, all other packets lie close together and keep to
# any schedule within `_MOST_SCHEDULE_ERROR`. So a chirp must last this many times its longest gap.
_LEAST_DURATION_IN_GAPS = 3


class Sweep(NamedTuple):
    """A chirp's schedule: each gap is the one before, divided by the spread factor."""

    first_gap_ns: float
    spread_factor: float

    def gap_ns(self, packet: int) -> float:
        """Return the gap after a packet, counted from 0."""
        return self.first_gap_ns / self.spread_factor**packet


def train_rate_bps(train: Run) -> float:
    """Return the rate at which a train was sent."""
    return train.rate_bps(_steady_gap_ns(train.sent_ns))


def sweep_of(chirp: Run) -> Sweep | None:
    """Return the geometric schedule through the first, middle and last packet, or None unless it speeds up."""
    half = (len(chirp) - 1) // 2
    early_ns, late_ns = np.diff(chirp.sent_ns[[0, half, 2 * half]]).tolist()
    if not early_ns > late_ns > 0:
        return None
    spread_factor = (early_ns / late_ns) ** (1 / half)
    return Sweep(early_ns * (1 - 1 / spread_factor) / (1 - late_ns / early_ns), spread_factor)


def is_train(run: Run) -> bool:
    """Return whether the packets were sent at one constant rate."""
    gap_ns = _steady_gap_ns(run.sent_ns)
    return gap_ns > 0 and _keeps_to(run, gap_ns * np.arange(len(run), dtype=np.float64))


def is_chirp(run: Run) -> bool:
    """Return whether the gaps between the packets shrink by a constant factor, with no pause among them."""
    sweep = sweep_of(run)
    if sweep is None or sweep.first_gap_ns < _LEAST_CHIRP_SPEEDUP * sweep.gap_ns(len(run) - 2):
        return False
    schedule_ns = np.r_[0, np.cumsum(sweep.first_gap_ns * sweep.spread_factor ** -np.arange(len(run) - 1))]
    pause_ns = min(_PAUSE_IN_FIRST_GAPS * sweep.first_gap_ns, schedule_ns[-1] / _LEAST_DURATION_IN_GAPS)
    return bool(np.diff(run.sent_ns).max() <= pause_ns) and _keeps_to(run, schedule_ns)


def _steady_gap_ns(sent_ns: NDArray[np.int64]) -> float:
    """Return the usual gap between packets, measured over spans of a third of the run.

    A sender that works from a timer sends in small bursts, so single gaps say little. Long spans average that out,
    and their median ignores a late packet or a short stall.
    """
    span = len(sent_ns) // 3
    return float(np.median(sent_ns[span:] - sent_ns[:-span])) / span


def _keeps_to(run: Run, schedule_ns: NDArray[np.float64]) -> bool:
    """Return whether the packets are close to the schedule, once it is shifted to fit them best."""
    error_ns = run.sent_ns - run.sent_ns[0] - schedule_ns
    return bool(np.abs(error_ns - np.median(error_ns)).mean() <= _MOST_SCHEDULE_ERROR * schedule_ns[-1])
