"""Evidence on the clocks from a busy trace, whose queue is empty only a few times.

The first packet of a burst that follows a pause finds the path idle. Its delay is the base delay plus its own
transmission, so it changes only with the clocks.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pcapmp.matching.clocks.floors import Floor, signs
from pcapmp.matching.ordering import Rows

_FOLLOWERS = 8  # packets after a point, whose spacing shows how fast a queue drains
_REACH = 32  # rows either side of a point in which its neighbours are looked for; the other direction's lie between
# A gap is a pause if it is this many times as long as any between the followers. A busy link may leave a gap or two
# to packets that were not captured.
_PAUSE_GAPS = 4
_FEWEST_POINTS = 3  # any two lie on a line
_BACK_TO_BACK_JITTER = 0.05  # of a packet's transmission time; timestamps on a quiet host vary by less


def idle_points(pairs: Rows, sign_of_flow: NDArray[np.int8], floor: Floor) -> list[Floor]:
    """Return the points of the floor that follow a pause, in up to two versions, or in none if they are too few.

    The first version has their delays as measured. If the link's rate shows, the second has each packet's transmission
    time taken off. Which is right depends on the path: a link takes that time, and a shaper with tokens does not.
    """
    rows = floor.row[:, None] + np.arange(-_REACH, _REACH)
    inside = (rows >= 0) & (rows < len(pairs.time_ns))
    rows = rows.clip(0, len(pairs.time_ns) - 1)
    own = inside & (signs(sign_of_flow, pairs.flow[rows]) == floor.sign)
    # Find each point's neighbours in its own direction: the row before it, and a burst of itself and its followers.
    before = floor.row - 1 - own[:, _REACH - 1 :: -1].argmax(axis=1)
    burst = floor.row[:, None] + np.argsort(~own[:, _REACH:], axis=1, kind="stable")[:, : _FOLLOWERS + 1]
    known = own[:, _REACH:].sum(axis=1) > _FOLLOWERS
    before, burst, floor, own = before[known], burst[known], floor.part(known), own[known]

    spacing_ns = np.diff((pairs.other_ns if floor.sign > 0 else pairs.time_ns)[burst], axis=1)
    # Both the arrivals and the departures must pause. If only the departures do, the path has stalled. If only the
    # arrivals do, the queue may not have drained. The followers' gaps are scaled up for a point that is larger.
    pause_ns = np.minimum(*(time_ns[floor.row] - time_ns[before] for time_ns in (pairs.time_ns, pairs.other_ns)))
    size = np.maximum(pairs.size[burst[:, 1:]], 1)
    paused = pause_ns > _PAUSE_GAPS * (np.abs(spacing_ns) * np.maximum(floor.size[:, None] / size, 1)).max(axis=1)
    found = floor.part(np.where(own[:, :_REACH].any(axis=1), paused, floor.row < _REACH))
    if len(found.row) < _FEWEST_POINTS:
        return []
    byte_ns = _byte_ns(spacing_ns, size)
    sent = replace(found, delay_ns=found.delay_ns - np.rint(found.size * byte_ns).astype(np.int64))
    return [found, sent] if byte_ns else [found]


def _byte_ns(spacing_ns: NDArray[np.int64], size: NDArray[np.int32]) -> float:
    """Return how long the link takes for a byte, or 0 unless most packets leave back to back."""
    each_ns = spacing_ns / size
    usual = np.abs(each_ns - np.median(each_ns)) < _BACK_TO_BACK_JITTER * np.median(each_ns)
    return float(spacing_ns[usual].sum() / size[usual].sum()) if usual.mean() > 0.5 else 0.0
