"""The packets between a path's two ends, pieced together from its hops, which saves reading the ends again.

That is possible on a *plain* path: one whose clocks agree, which rewrites nothing, and whose every packet is one frame
in each capture. On any other path the matcher must compare the two ends itself.
"""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcapmp.matching.identity import Mask
from pcapmp.matching.ordering import FRAMES, NO_FLOW, STATUS, Rows
from pcapmp.matching.traces import LOST, OUTSIDE, Clock
from pcapmp.points.route import Leg, chunks
from pcapmp.runtime.workspace import Workspace

# The hops must have run at the same time. If more than this share of a hop's packets passed while one of its captures
# was not running, the ends may have seen many packets that no hop can follow.
_MOST_OUTSIDE = 0.01


def pieced_together(hops: Sequence[Leg], name: str, frames: bool, workspace: Workspace) -> Leg | None:
    """Return the packets between the two ends, with their `frames` if asked, or None unless the path is plain."""
    first, last = hops[0], hops[-1]
    if not all(map(_is_plain, hops)) or not all(itertools.starmap(_continues, itertools.pairwise(hops))):
        return None
    flow_at_first = np.arange(len(last.reverse), dtype=np.int32)
    for hop in hops[:0:-1]:
        flow_at_first = np.where(flow_at_first == NO_FLOW, NO_FLOW, hop.before[flow_at_first])

    pairs, at_first, at_last = _pairs(hops, frames, workspace)
    near, far = _strays(hops, "ingress", at_first), _strays(hops[::-1], "egress", at_last)
    far.flow[:] = flow_at_first[far.flow]
    if (far.flow == NO_FLOW).any():  # a flow that the first point never saw has no number there
        return None
    strays = Rows.empty(len(near.flow) + len(far.flow), workspace, strays=True, frames=frames)
    strays.assign(_joined(near, far))
    resolution_ns = max(hop.found.packets.resolution_ns for hop in (first, last))
    packets = dataclasses.replace(first.found.packets, pairs=pairs, strays=strays, resolution_ns=resolution_ns)
    skipped = dict(Counter(first.found.skipped) | Counter(last.found.skipped))
    return Leg(name, first.found._replace(packets=packets, skipped=skipped, warnings=()))


def _is_plain(hop: Leg) -> bool:
    changes, fates = hop.found.changes, hop.strays.status["fate"][hop.strays.flow != NO_FLOW]
    outside = np.count_nonzero(fates == OUTSIDE)
    return bool(
        hop.found.clock == Clock()
        and (changes is None or not len(changes.flow))
        and not {warning.code for warning in hop.found.warnings} & {"offload", "identical", "unmatched", "rewritten"}
        and not hop.has_side_traffic
        and outside + np.count_nonzero(fates == LOST) == len(fates)
        and outside <= _MOST_OUTSIDE * len(hop.pairs.flow)
    )


def _continues(earlier: Leg, later: Leg) -> bool:
    """Return whether every flow that both hops have crosses them in the same direction."""
    linked = later.before != NO_FLOW
    return bool((earlier.reverse[later.before[linked]] == later.reverse[linked]).all())


def _pairs(hops: Sequence[Leg], frames: bool, workspace: Workspace) -> tuple[Rows, Mask, Mask]:
    """Return the packets that cross every hop, and which pairs of the first hop and of the last are not among them."""
    first, last = hops[0], hops[-1]
    rows_of_frames = [_rows_of_frames(*both, workspace) for both in itertools.pairwise(hops)]
    pairs = Rows.empty(len(first.pairs.flow), workspace, frames=frames)
    at_first, at_last = first.pairs.flow != NO_FLOW, last.pairs.flow != NO_FLOW
    read = written = 0
    for part in chunks(first.pairs):
        through, frame = part.flow != NO_FLOW, part.frames["egress"]
        for hop, row_of_frame in zip(hops[1:], rows_of_frames, strict=True):
            row = row_of_frame[frame]
            through &= row >= 0
            frame = hop.pairs.frames["egress"][row]
        at_first[read : read + len(through)] &= ~through
        read += len(through)
        if not through.all():
            part, row, frame = part.copy_of(np.flatnonzero(through)), row[through], frame[through]
        at_last[row] = False
        own = pairs.part(written, written := written + len(row))
        own.assign(part._replace(other_ns=last.pairs.other_ns[row]))
        if len(back := np.flatnonzero(first.reverse[part.flow])):
            own.time_ns[back], own.other_ns[back] = last.pairs.time_ns[row[back]], part.other_ns[back]
        if frames:
            own.frames["egress"] = frame
    return pairs.part(0, written), at_first, at_last


def _rows_of_frames(earlier: Leg, hop: Leg, workspace: Workspace) -> NDArray[np.int64]:
    """Return the hop's pair for each frame of the capture that it shares with the hop before, or -1."""
    row_of_frame = workspace.array(max(earlier.last_frame("egress"), hop.last_frame("ingress")) + 1, np.int64)
    row_of_frame[:], start = -1, 0
    for part in chunks(hop.pairs):
        rows = np.arange(start, start := start + len(part.flow))
        row_of_frame[part.frames["ingress"]] = np.where(part.flow == NO_FLOW, -1, rows)
    return row_of_frame


def _strays(hops: Sequence[Leg], side: str, unfinished: Mask) -> Rows:
    """Return the packets that only one end saw: the `side` of the first of these hops, which run away from that end.

    They are that hop's own strays, and its `unfinished` pairs, which a later hop lost or did not see.
    """
    hop, other = hops[0], "egress" if side == "ingress" else "ingress"
    own = hop.strays.copy_of(np.flatnonzero((hop.strays.frames[side] > 0) & (hop.strays.flow != NO_FLOW)))
    rows = hop.pairs.copy_of(np.flatnonzero(unfinished))
    status, frames = np.zeros(len(rows.flow), STATUS), np.zeros(len(rows.flow), FRAMES)
    status["side"], status["fate"] = side == "egress", OUTSIDE
    status["entered"] = hop.reverse[rows.flow] == (side == "egress")
    if len(rows.flow):
        frames[side], frame = rows.frames[side], rows.frames[other]
        for later in hops[1:]:
            found, stray = _look_up(frame, later.strays.frames[side])
            status[found] = later.strays.status[stray]
            found, pair = _look_up(frame, later.pairs.frames[side])
            frame = np.zeros_like(frame)
            frame[found] = later.pairs.frames[other][pair]
    time_ns = np.where(status["entered"], rows.time_ns, rows.other_ns)
    added: list[NDArray[Any]] = [time_ns, rows.other_ns[:0], rows.size, rows.flow, status, frames]
    return Rows(*_joined(own, added))


def _joined(one: Sequence[NDArray[Any]], other: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
    return [np.concatenate(columns) for columns in zip(one, other, strict=True)]


def _look_up(wanted: NDArray[np.uint32], frames: NDArray[np.uint32]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the places of the frame numbers that both arrays have, in the one and in the other. Frame 0 is none."""
    rows = np.flatnonzero(np.isin(frames, wanted[wanted > 0], kind="table"))
    _, found, among_rows = np.intersect1d(wanted, frames[rows], return_indices=True)
    return found, rows[among_rows]
