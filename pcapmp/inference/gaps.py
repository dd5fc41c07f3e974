"""The time between one departure and the next, while a packet was waiting. Only then is it the path that sets it."""

from typing import NamedTuple

import numpy as np

from pcapmp.inference.packets import Flags, Numbers, Packets
from pcapmp.model.hops import FULL_FRAME_BYTES
from pcapmp.model.traffic import Floats, Integers

CHUNK_GAPS = 32  # a timer's jitter lengthens one gap and shortens the next, and is gone from a sum of this many
FEWEST_GAPS = 16  # for a median that one or two odd gaps cannot move
SURE = 3.0  # standard errors
NEGLIGIBLE_LOAD = 0.01  # of the link; a host's stalls and the error in the link's rate come to about this much


class Gaps(NamedTuple):
    """One entry for each packet that had arrived before the one served ahead of it was done."""

    packet: Integers  # its position, in the order of service
    departure_gap_ns: Floats
    arrival_gap_ns: Floats
    size: Floats
    same_size: Flags  # as the packet before
    wait_ns: Floats  # until the packet before was done

    def where(self, chosen: Flags | Integers) -> "Gaps":
        return Gaps._make(column[chosen] for column in self)

    @property
    def period(self) -> Integers:
        """The number of each gap's busy period."""
        return np.cumsum(np.diff(self.packet, prepend=-2) > 1) - 1


def usual_size(size: Numbers) -> int:
    """Return the size of the packet that holds the median byte."""
    ordered = np.sort(size)
    totals = np.cumsum(ordered)
    return int(ordered[np.searchsorted(totals, totals[-1] / 2)])


def large_bytes(usual_bytes: int) -> int:
    """Return the size from which a packet counts as large. Larger offloaded frames may never find the queue empty."""
    return min((usual_bytes + 1) // 2, FULL_FRAME_BYTES)


def floors_ns(values_ns: Floats, large: Flags) -> tuple[float, float]:
    """Return the least of the small packets' values, and of the large ones'. Those take longer at every other hop."""
    least_ns = float(values_ns.min())
    return least_ns, float(values_ns[large].min()) if large.any() else least_ns


def waits_ns(packets: Packets) -> Floats:
    """Return each packet's delay, less the smallest delay that a packet of about its size had."""
    large = packets.size >= min(usual_size(packets.size), FULL_FRAME_BYTES)
    small_ns, large_ns = floors_ns(packets.delay_ns, large)
    between = np.interp(packets.size, [packets.size.min(), packets.size[large].min()], [small_ns, large_ns])
    found_ns: Floats = np.maximum(packets.delay_ns - between, 0)
    return found_ns


def busy_gaps(packets: Packets, done_ns: Floats, resolution_ns: int) -> Gaps:
    """Return the gaps of packets in the order of service. `done_ns` is when each left the queue."""
    wait_ns = done_ns[:-1] - packets.arrival_ns[1:]
    own = np.flatnonzero(wait_ns > resolution_ns) + 1
    return Gaps(
        packet=own,
        departure_gap_ns=packets.departure_ns[own] - packets.departure_ns[own - 1],
        arrival_gap_ns=packets.arrival_ns[own] - packets.arrival_ns[own - 1],
        size=packets.size[own].astype(float),
        same_size=packets.size[own] == packets.size[own - 1],
        wait_ns=wait_ns[own - 1],
    )


def chunk_sums(values: Floats, count: int = CHUNK_GAPS) -> Floats:
    """Return the sum of each run of `count` values, or of shorter runs if there would be fewer than four."""
    count = min(count, max(len(values) // 4, 1))
    sums: Floats = values[: len(values) // count * count].reshape(-1, count).sum(axis=1)
    return sums


def backlog_ns(arrival_ns: Floats, work_ns: Floats) -> Floats:
    """Return the work in a FIFO queue just after each arrival, its own included (Lindley's recursion)."""
    total_ns = np.cumsum(work_ns)
    found: Floats = total_ns - arrival_ns - np.minimum.accumulate(total_ns - work_ns - arrival_ns)
    return found


def slope(x: Floats, y: Floats) -> tuple[float, float]:
    """Return the slope of y against x by least squares, and its standard error. That is infinite if x never varies."""
    if len(x) < 3 or x.std() <= NEGLIGIBLE_LOAD * abs(x.mean()):
        return 0.0, np.inf
    x, y = x - x.mean(), y - y.mean()
    spread = float((x * x).sum())
    found = float((x * y).sum()) / spread
    return found, float(np.sqrt(((y - found * x) ** 2).sum() / (len(x) - 2) / spread))
