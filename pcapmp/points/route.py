"""The hops of a path, each matched as a pair, and each flow's way through them."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcapmp.errors import InputError
from pcapmp.io.files import StrPath
from pcapmp.io.urls import name_of
from pcapmp.matching.identity import Mask
from pcapmp.matching.match import Accounted, account
from pcapmp.matching.ordering import NO_FLOW, Rows
from pcapmp.options import MatchOptions
from pcapmp.runtime.workspace import Workspace

MOST_POINTS = 16
_CHUNK_ROWS = 1 << 18  # numpy works on this many packets at once, so that its temporary arrays stay small


class Leg:
    """The packets between two points, not yet sorted into aggregates. The arrays have an entry for each flow."""

    def __init__(self, name: str, found: Accounted) -> None:
        self.name, self.found = name, found
        self.pairs, self.strays, self.reverse = found.packets.pairs, found.packets.strays, found.packets.reverse
        self.before = np.full(len(self.reverse), NO_FLOW, np.int32)  # the same flow in the hop before
        self.has_side_traffic = False

    @functools.cached_property
    def delivered(self) -> NDArray[np.int64]:
        """Return the number of each flow's packets that were seen at both points."""
        counts = np.zeros(len(self.reverse) + 1, np.int64)
        for part in chunks(self.pairs):
            counts += np.bincount(part.flow - NO_FLOW, minlength=len(counts))
        return counts[1:]

    def of_packets(self, of_flow: NDArray[Any], rows: Rows) -> NDArray[Any]:
        """Return each row's entry of an array by flow. A row of no flow gets zero."""
        return np.append(of_flow, np.zeros(1, of_flow.dtype))[rows.flow]  # NO_FLOW indexes the last entry

    def last_frame(self, side: str) -> int:
        """Return the highest frame number that the leg has of its `ingress` or `egress` capture."""
        return max(int(rows.frames[side].max(initial=0)) for rows in (self.pairs, self.strays))

    def carry(self, marked: Mask, source: str, flows: Mask) -> Mask:
        """Return which frames at the other point are the `marked` frames of the `source` point, within these flows."""
        target = "egress" if source == "ingress" else "ingress"
        reached = np.zeros(self.last_frame(target) + 1, np.bool_)
        for part in chunks(self.pairs):
            reached[part.frames[target][is_marked(marked, part.frames[source]) & self.of_packets(flows, part)]] = True
        return reached


class Route:
    """The points of a path, and the hops between them."""

    ends: Leg  # between the first point and the last; `follow` adds it

    def __init__(self, points: Sequence[StrPath], options: MatchOptions, workspace: Workspace) -> None:
        """Match each point with the next. Raise `InputError` if two neighbours have no answer."""
        _check_points(points)
        self.points, self._options, self._workspace = points, options, workspace
        self.names = short_names([name_of(point) for point in points])
        self.hops = [self.match(number, number + 1) for number in range(len(points) - 1)]
        for earlier, later in itertools.pairwise(self.hops):
            _link(earlier, later, workspace)

    def match(self, first: int, second: int, frames: bool = True) -> Leg:
        """Return the packets between any two points. The options for interfaces apply to the path's two ends."""
        ends = {0: self._options.ingress_interface, len(self.points) - 1: self._options.egress_interface}
        options = dataclasses.replace(
            self._options, ingress_interface=ends.get(first), egress_interface=ends.get(second)
        )
        found = account(self.points[first], self.points[second], options, self._workspace, frames)
        return Leg(f"{self.names[first]} → {self.names[second]}", found)

    def first_seen(self, values: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
        """Return the values by flow of each hop, with each flow's entry taken from the first hop that has that flow."""
        inherited = [each.copy() for each in values]
        for earlier, own, hop in zip(inherited, inherited[1:], self.hops[1:], strict=False):
            linked = hop.before != NO_FLOW
            own[linked] = earlier[hop.before[linked]]
        return inherited


def chunks(rows: Rows) -> Iterator[Rows]:
    """Yield views of the rows, a bounded number at a time."""
    for start in range(0, len(rows.time_ns), _CHUNK_ROWS):
        yield rows.part(start, start + _CHUNK_ROWS)


def is_marked(marked: Mask, frames: NDArray[np.uint32]) -> Mask:
    """Return the mark of each frame. Frames beyond the marks have none."""
    return np.asarray(marked.take(frames, mode="clip") & (frames < len(marked)))


def short_names(names: Sequence[str]) -> list[str]:
    """Return the names without the folder that they all share."""
    shared = os.path.commonprefix([name.rstrip("/") for name in names])  # noqa: RUF071 (URLs too; it is cut at a slash)
    cut = max(shared.rfind("/"), shared.rfind(os.sep)) + 1
    return [name[cut:] for name in names]


def _check_points(points: Sequence[StrPath]) -> None:
    if len(points) > MOST_POINTS:
        raise InputError(
            f"{len(points)} captures were given, and a path may have up to {MOST_POINTS} points; if they are the "
            "rotated files of one point, put their pattern in quotes"
        )
    names = [os.fspath(point) for point in points]
    for name in names:
        if name == "-" or (os.path.exists(name) and not (Path(name).is_file() or Path(name).is_dir())):  # noqa: PTH110
            raise InputError(
                f"{name}: each of three or more points is read twice, so it cannot be a pipe; save it first"
            )
        if names.count(name) > 1:
            raise InputError(f"{name_of(name)}: is given twice; name each point of the path once")


def _link(earlier: Leg, later: Leg, workspace: Workspace) -> None:
    """Fill in `later.before`, from the frames of the capture that the two hops share."""
    flow_of_frame = workspace.array(max(earlier.last_frame("egress"), later.last_frame("ingress")) + 1, np.int32)
    flow_of_frame[:] = NO_FLOW
    for part in (*chunks(earlier.strays), *chunks(earlier.pairs)):
        flow_of_frame[part.frames["egress"]] = part.flow
    flow_of_frame[0] = NO_FLOW  # frame 0 stands for "not in this capture"
    for part in (*chunks(later.strays), *chunks(later.pairs)):
        before = flow_of_frame[part.frames["ingress"]]
        known = (before != NO_FLOW) & (part.flow != NO_FLOW)
        later.before[part.flow[known]] = before[known]
