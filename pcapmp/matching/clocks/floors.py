"""The lowest delays along a trace. Queues come and go, but the floor under them moves only with the clocks."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pcapmp.matching.conversations import NEVER
from pcapmp.matching.identity import Indices
from pcapmp.matching.ordering import NO_FLOW, Rows
from pcapmp.runtime.compiled import kernel
from pcapmp.runtime.intrinsics import unsigned

CHUNK_ROWS = 1 << 18  # pairs at a time, so that temporary arrays stay small however long the trace is
# Rounding alone moves a delay by up to two ticks of the clock. A change must be several times that to mean anything.
SIGNIFICANT_TICKS = 8

_MOST_STRETCHES = 512  # places a step within 0.2 % of the trace, and keeps the work on floors to milliseconds
_FEWEST_PER_STRETCH = 2


@dataclass(frozen=True)
class Floor:
    """One direction's quickest packet in each stretch of the trace, in order of time."""

    sign: int  # 1 forward, -1 reverse
    row: Indices
    time_ns: NDArray[np.int64]  # on the ingress clock
    delay_ns: NDArray[np.int64]
    size: NDArray[np.int32]

    @property
    def span_ns(self) -> int:
        return int(self.time_ns[-1] - self.time_ns[0])

    @property
    def lowest_ns(self) -> int:
        return int(self.delay_ns.min())

    def part(self, which: slice | NDArray[np.bool_]) -> "Floor":
        return Floor(self.sign, self.row[which], self.time_ns[which], self.delay_ns[which], self.size[which])


def signs(sign_of_flow: NDArray[np.int8], flow: NDArray[np.int32]) -> NDArray[np.int8]:
    """Return each pair's sign, given its flow."""
    return np.where(flow == NO_FLOW, np.int8(0), sign_of_flow[flow])


def floors(pairs: Rows, sign_of_flow: NDArray[np.int8]) -> list[Floor]:
    """Return the floor of each direction that has packets.

    `pairs` must be in order of ingress time. Flows of sign 0 are left out.
    """
    count = len(pairs.time_ns)
    width = max(-(-count // _MOST_STRETCHES), _FEWEST_PER_STRETCH)
    lowest_ns = np.full((2, -(-count // width)), NEVER)
    rows = np.full(lowest_ns.shape, -1)
    _lowest(pairs, sign_of_flow, width, lowest_ns, rows)
    found = [(sign, row[row >= 0], each[row >= 0]) for sign, row, each in zip((1, -1), rows, lowest_ns, strict=True)]
    return [
        Floor(sign, row, pairs.time_ns[row], delay_ns, pairs.size[row]) for sign, row, delay_ns in found if len(row)
    ]


def hull(floor: Floor) -> Iterator[tuple[int, float]]:
    """Yield the edges of the floor's lower convex hull in order of time: the point where each ends, and its slope."""
    x, y = floor.time_ns - floor.time_ns[0], floor.delay_ns - floor.delay_ns.min()
    corner = int(y[x == 0].argmin())
    while len(later := np.flatnonzero(x > x[corner])):
        slopes = (y[later] - y[corner]) / (x[later] - x[corner])
        corner = int(later[len(later) - 1 - slopes[::-1].argmin()])  # the last of equals: a level floor is one edge
        yield corner, float(slopes.min())


def slope_under(floor: Floor) -> float:
    """Return the slope of the line that stays under every point, and is closest to them on average.

    That line is the edge of the lower convex hull that spans the points' mean time.
    """
    x = floor.time_ns - floor.time_ns[0]
    return next((slope for corner, slope in hull(floor) if x[corner] >= x.mean()), 0.0)


def heights_ns(floor: Floor, slope: float) -> NDArray[np.float64]:
    """Return each point's height above the line of that slope that touches the floor."""
    height_ns = floor.delay_ns - floor.delay_ns.min() - slope * (floor.time_ns - floor.time_ns[0])
    return np.asarray(height_ns - height_ns.min())


@kernel
def _lowest(
    pairs: Rows, sign_of_flow: NDArray[np.int8], width: int, lowest_ns: NDArray[np.int64], rows: NDArray[np.int64]
) -> None:
    """Find the lowest delay and its row, for each direction and each stretch of `width` rows."""
    for stretch in range(rows.shape[1]):
        for row in range(unsigned(stretch * width), unsigned(min((stretch + 1) * width, len(pairs.time_ns)))):
            flow = pairs.flow[row]
            sign = 0 if flow == NO_FLOW else sign_of_flow[unsigned(flow)]
            way, delay_ns = unsigned(sign < 0), sign * (pairs.other_ns[row] - pairs.time_ns[row])
            if sign and delay_ns < lowest_ns[way, stretch]:
                lowest_ns[way, stretch], rows[way, stretch] = delay_ns, row
