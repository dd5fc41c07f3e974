"""Where each packet of the first capture waited, and where it was lost, as words for its comment."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pcapmp.grouping.captures import into_groups
from pcapmp.io.files import StrPath
from pcapmp.matching.ordering import NO_FLOW
from pcapmp.matching.traces import LOST, Matched
from pcapmp.options import MatchOptions
from pcapmp.points.following import follow
from pcapmp.points.route import Leg, Route, chunks
from pcapmp.runtime.workspace import Workspace


class _Step:
    """What became of each frame of a hop's ingress capture. Entry 0 stands for a frame that the hop does not have."""

    def __init__(self, hop: Leg, position: int, following: "_Step | None", workspace: Workspace) -> None:
        count = hop.last_frame("ingress") + 1
        self.partner, self.delay_ns, self.lost_at = (workspace.array(count, kind) for kind in ("u4", "i8", "u1"))
        self.partner[:] = self.delay_ns[:] = self.lost_at[:] = 0
        least_ns = np.full(2, np.iinfo(np.int64).max)  # forward, and reverse
        self.reverse = workspace.array(count, np.bool_)
        self.reverse[:] = False
        for part in chunks(hop.pairs):
            rows = part.copy_of(np.flatnonzero(part.flow != NO_FLOW))
            frame, partner, delay_ns = rows.frames["ingress"], rows.frames["egress"], rows.other_ns - rows.time_ns
            # An offloaded frame is several packets. It goes on as its slowest, and is lost wherever any of them is.
            np.maximum.at(self.delay_ns, frame, delay_ns)
            slowest = delay_ns == self.delay_ns[frame]
            self.partner[frame[slowest]], self.reverse[frame] = partner[slowest], hop.reverse[rows.flow]
            np.minimum.at(least_ns, hop.reverse[rows.flow].astype(np.intp), delay_ns)
            if following:
                np.maximum.at(self.lost_at, frame, following.lost_at[following.entries(partner)])
        for part in chunks(hop.strays):
            self.lost_at[part.frames["ingress"][(part.status["fate"] == LOST) & (part.flow != NO_FLOW)]] = position
        self.lost_at[0], self.least_ns = 0, least_ns

    def entries(self, frames: NDArray[np.integer]) -> NDArray[np.integer]:
        return np.where(frames < len(self.partner), frames, 0)


class Journeys:
    """Each packet's way along a route. It takes 14 bytes for each frame and hop."""

    def __init__(self, route: Route, workspace: Workspace) -> None:
        self._steps: list[_Step] = []
        for position, hop in reversed(list(enumerate(route.hops, start=1))):
            self._steps.insert(0, _Step(hop, position, self._steps[0] if self._steps else None, workspace))

    def extend(self, comments: pa.Array, numbers: NDArray[np.int64]) -> pa.Array:
        """Return the comments of these frames, each followed by the hop that lost it, or by its delay at every hop.

        Hops go by number, since people search comments for "lost" and "late", and a file's name may hold either word.
        """
        lost_at = self._steps[0].lost_at[self._steps[0].entries(numbers)]
        frames: NDArray[np.integer] = numbers
        delays, waits_ns = [], []
        for step in self._steps:
            own = step.entries(frames)
            frames = step.partner[own]
            delays.append(_milliseconds(step.delay_ns[own]))
            waits_ns.append(step.delay_ns[own] - step.least_ns[step.reverse[own].astype(np.intp)])
        longest = _text(np.argmax(waits_ns, axis=0) + 1)
        through = _joined(
            "; by hop ", pc.binary_join_element_wise(*delays, " + "), " ms; longest wait at hop ", longest
        )
        added = pc.if_else(
            lost_at > 0, _joined("; dropped at hop ", _text(lost_at)), pc.if_else(frames > 0, through, "")
        )
        return pc.if_else(pc.equal(comments, ""), "", _joined(comments, added))


def match_along(points: Sequence[StrPath], options: MatchOptions, workspace: Workspace) -> tuple[Matched, Journeys]:
    """Return the packets between the two ends of the path, with their frame numbers, and their way between them."""
    route = follow(points, options, workspace, frames=True)
    return into_groups(route.ends.found, options, workspace), Journeys(route, workspace)


def _milliseconds(delay_ns: NDArray[np.int64]) -> pa.Array:
    whole_ms, rest_us = np.divmod((delay_ns + 500) // 1000, 1000)
    return _joined(_text(whole_ms), ".", pc.utf8_lpad(_text(rest_us), 3, "0"))


def _text(numbers: NDArray[np.integer]) -> pa.Array:
    return pa.array(numbers).cast(pa.string())


def _joined(*pieces: pa.Array | str) -> pa.Array:
    return pc.binary_join_element_wise(*pieces, "")
