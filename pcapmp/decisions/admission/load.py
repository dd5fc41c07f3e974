"""The load: the new flows and the held ones. Holding or releasing a flow costs the same however many there are."""

import bisect
import math
from typing import NamedTuple

import numpy as np

from pcapmp.decisions.admission.request import Bucket
from pcapmp.minplus.pieces import Pieces
from pcapmp.units import BPS_PER_BYTE_PER_NS

# Each peak rate gives the sum a corner, and each corner slows every decision. Beyond this many, a flow is taken to
# send its burst sooner than it can, by the time of an earlier corner.
_MOST_CORNERS = 8


class Part(NamedTuple):
    """What one flow adds: burst + rate·t, less `slower_bps` for each nanosecond that t lies before `corner_ns`."""

    rate_bps: float
    burst_bytes: float
    corner_ns: float = 0.0
    slower_bps: float = 0.0


class Flows(NamedTuple):
    """The new flows of one request, at their cost."""

    one: Bucket
    number: int
    packet_bytes: float
    cost: float

    @property
    def together(self) -> Bucket:
        """The bucket of all of them."""
        return self.one.times(self.number)

    def each_bps(self, together_bps: float) -> float:
        """Return the rate that one of them may ask for, if all of them may cost so much."""
        return together_bps / self.cost / self.number

    def packets_in(self, backlog_bytes: float, running_bytes: float) -> int:
        """Return the most packets that a backlog can hold, if the running traffic's have that size."""
        return math.ceil(backlog_bytes / min(self.packet_bytes / self.cost, running_bytes))


class Held(NamedTuple):
    """The flows that were admitted before, at their cost."""

    costed: Pieces  # their arrival curve
    packet_bytes: float = math.inf  # the smallest of their packets
    number: int = 0
    passing_bps: float = 0.0  # the part of `costed` that waits in other queues, and may be served first
    flow_passes: bool = False  # the new flow may be served before those whose target is checked
    one_queue: bool = False  # they are taken to keep their order, even under a fair scheduler

    @property
    def rate_bps(self) -> float:
        """Their rate in the long run."""
        return float(self.costed.rate_bps[-1])

    @property
    def burst_bytes(self) -> float:
        """Their burst, if no peak rate spreads it."""
        return float(self.costed.bytes[-1] - self.rate_bps * self.costed.t_ns[-1] / BPS_PER_BYTE_PER_NS)

    def all_passing(self) -> "Held":
        """Return the same flows as they are to a packet that they, and the new flow, may all be served before."""
        return self._replace(passing_bps=self.rate_bps, flow_passes=True)


NOTHING_HELD = Held(Pieces(*np.zeros((3, 1))))


def summed(one: Pieces, other: Pieces) -> Pieces:
    """Return the sum of two arrival curves.

    Unlike `minplus.pieces.total` it does not tidy it, which takes most of the time.
    """
    if len(other.t_ns) == 1:
        added_bytes = other.bytes[0] + one.t_ns * (other.rate_bps[0] / BPS_PER_BYTE_PER_NS)
        return Pieces(one.t_ns, one.bytes + added_bytes, one.rate_bps + other.rate_bps[0])
    t_ns = np.array(sorted({*one.t_ns.tolist(), *other.t_ns.tolist()}))
    return Pieces(t_ns, one.at(t_ns) + other.at(t_ns), one.rate_at(t_ns) + other.rate_at(t_ns))


class Load:
    """The sum of many flows' arrival curves, which is concave."""

    def __init__(self) -> None:
        self._rate_bps = self._burst_bytes = 0.0
        self._corners: dict[float, tuple[int, float]] = {}  # by time: how many flows bend there, and by how much
        self._curve: Pieces | None = None

    def add(self, flow: Bucket) -> Part:
        """Add a flow, and return what to `remove` later."""
        t_ns, start_bytes, _ = flow.curve()
        part = Part(flow.rate_bps, float(start_bytes[0]))
        if len(t_ns) > 1:
            corner_ns = float(t_ns[1])
            if corner_ns not in self._corners and len(self._corners) >= _MOST_CORNERS:
                earlier_ns = [0.0, *sorted(self._corners)]
                corner_ns = earlier_ns[bisect.bisect(earlier_ns, corner_ns) - 1]
            spread_bytes = flow.burst_bytes - flow.first_bytes
            slower_bps = spread_bytes * BPS_PER_BYTE_PER_NS / corner_ns if corner_ns else 0.0
            part = Part(flow.rate_bps, flow.burst_bytes, corner_ns, slower_bps)
        self._change(part, 1)
        return part

    def remove(self, part: Part) -> None:
        """Take a flow out again."""
        self._change(part, -1)

    def curve(self) -> Pieces:
        """Return the sum."""
        if self._curve is None:
            # From the last corner back to 0. With so few, plain floats are five times as fast as arrays.
            segments, extra_bps, unsent_bytes, later_ns = [], 0.0, 0.0, 0.0
            for t_ns in [*sorted(self._corners, reverse=True), 0.0]:
                unsent_bytes += extra_bps * (later_ns - t_ns) / BPS_PER_BYTE_PER_NS
                level_bytes = self._burst_bytes + self._rate_bps * t_ns / BPS_PER_BYTE_PER_NS - unsent_bytes
                segments.append((t_ns, level_bytes, self._rate_bps + extra_bps))
                extra_bps, later_ns = extra_bps + self._corners.get(t_ns, (0, 0.0))[1], t_ns
            self._curve = Pieces(*np.array(segments[::-1]).T)
        return self._curve

    def _change(self, part: Part, sign: int) -> None:
        self._rate_bps += sign * part.rate_bps
        self._burst_bytes += sign * part.burst_bytes
        self._curve = None
        if part.corner_ns:
            count, bend_bps = self._corners.pop(part.corner_ns, (0, 0.0))
            if count + sign:
                self._corners[part.corner_ns] = count + sign, bend_bps + sign * part.slower_bps
