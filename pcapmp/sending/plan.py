"""What will be sent, checked against its limits before anything is."""

from dataclasses import dataclass

import numpy as np

from pcapmp.errors import InputError
from pcapmp.model.probes import Probe, trains_ns
from pcapmp.model.traffic import Integers, whole_ns
from pcapmp.simulation.frames import check_frame_sizes
from pcapmp.units import BPS_PER_BYTE_PER_NS, format_duration, format_rate, format_size

_LONGEST_NS = 3600 * 10**9  # the most that --max-duration allows, so that a mistyped unit cannot load a path for days


@dataclass(frozen=True)
class Limits:
    """The most that the user has allowed."""

    rate_bps: float
    duration_ns: int


@dataclass(frozen=True)
class Plan:
    """Probe traffic that is within its limits."""

    probe: Probe
    due_ns: Integers  # a row for each train
    dscp: int
    limits: Limits

    @property
    def duration_ns(self) -> int:
        """From the first packet to the last."""
        return int(self.due_ns[-1, -1])

    @property
    def total_bytes(self) -> int:
        """Counted as Ethernet frames."""
        return self.due_ns.size * self.probe.size_bytes

    def mean_rate_bps(self, times_ns: Integers) -> float | None:
        """Return the rate of packets at those times, if there are two."""
        span_ns = int(times_ns[-1] - times_ns[0])
        return (len(times_ns) - 1) * self.probe.size_bytes * BPS_PER_BYTE_PER_NS / span_ns if span_ns else None

    def __str__(self) -> str:
        trains, packets = self.due_ns.shape
        return (
            f"{trains:,} train{'s' * (trains > 1)} of {packets:,} UDP packets of {self.probe.size_bytes} bytes, "
            f"from {format_rate(self.probe.start_bps)} up to {format_rate(self.probe.stop_bps)}: "
            f"{format_size(self.total_bytes)} in {format_duration(self.duration_ns)}"
        )


def make_plan(probe: Probe, dscp: int, limits: Limits) -> Plan:
    """Refuse traffic that is faster or longer than the limits."""
    if limits.duration_ns > _LONGEST_NS:
        raise InputError(f"--max-duration is {format_duration(limits.duration_ns)}: the most is one hour")
    if probe.stop_bps > limits.rate_bps:
        raise InputError(
            f"the probe goes up to {format_rate(probe.stop_bps)}, above the limit of {format_rate(limits.rate_bps)}: "
            "lower --stop, or raise --max-rate if the path is yours to load"
        )
    check_frame_sizes(np.array([probe.size_bytes]))
    due_ns = trains_ns(probe)
    if due_ns[-1, -1] > limits.duration_ns:
        raise InputError(
            f"the probe lasts {format_duration(due_ns[-1, -1])}, more than the limit of "
            f"{format_duration(limits.duration_ns)}: send fewer or faster packets, or raise --max-duration"
        )
    return Plan(probe, whole_ns(due_ns.ravel()).reshape(due_ns.shape), dscp, limits)
