"""The packets that an inner capture missed. They seem lost in one hop, and yet they reach the end of the path."""

import numpy as np

from pcapmp.errors import Notice
from pcapmp.matching.ordering import NO_FLOW
from pcapmp.matching.traces import LOST, OUTSIDE, UNEXPECTED
from pcapmp.points.route import Route, chunks, is_marked


def may_have_gaps(route: Route) -> bool:
    """Return whether any packet of a flow that crosses a hop came out of it without being seen to enter."""
    return any(
        ((part.status["fate"] == UNEXPECTED) & (part.flow != NO_FLOW)).any()
        for hop in route.hops
        for part in chunks(hop.strays)
    )


def excuse_gaps(route: Route) -> list[Notice]:
    """Give the fate `outside` to each hop's lost packets that crossed the whole path, and say who missed them."""
    missed = np.zeros(len(route.points), np.int64)
    whole, numbered = route.ends, list(enumerate(route.hops))
    for reverse, entry, way_out in ((False, "ingress", "egress"), (True, "egress", "ingress")):
        arrives = whole.carry(np.ones(whole.last_frame(way_out) + 1, np.bool_), way_out, whole.reverse == reverse)
        for number, hop in numbered[::-1] if reverse else numbered:
            for part in chunks(hop.strays):
                excused = (part.status["fate"] == LOST) & is_marked(arrives, part.frames[entry])
                part.status["fate"][excused] = OUTSIDE
                missed[number + (not reverse)] += np.count_nonzero(excused)
            arrives = hop.carry(arrives, entry, hop.reverse == reverse)
    return [
        Notice("missed", f"{name} lacks {count:,} packets that reached the end of the path; they do not count as lost")
        for name, count in zip(route.names, missed.tolist(), strict=True)
        if count
    ]
