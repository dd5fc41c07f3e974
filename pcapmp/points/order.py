"""Notices points that were given in the wrong order, and finds the right one."""

import functools
import itertools
import shlex

import numpy as np

from pcapmp.errors import InputError, Notice
from pcapmp.io.urls import name_of
from pcapmp.matching.ordering import NO_FLOW
from pcapmp.points.route import Leg, Route, chunks, is_marked


def check_order(route: Route) -> list[Notice]:
    """Raise `InputError` if the traffic turns back at any point. Return a warning if it all runs from last to first."""
    for number, (earlier, later) in enumerate(itertools.pairwise(route.hops), start=1):
        if _turns_back(earlier, later):
            order = _right_order(route)
            said = f"the points are not in the order of the path: its packets would turn back at {route.names[number]}"
            if order not in (sorted(order), sorted(order, reverse=True)):
                said += f". The right order is: {_listed(route, order)}"
            raise InputError(f"{said} (if the order given is right, the clocks differ: use --clock offset)")
    if any(hop.delivered[~hop.reverse].any() for hop in route.hops):
        return []
    backwards = _listed(route, list(range(len(route.points)))[::-1])
    message = f"all traffic runs from the last point to the first, so it counts as reverse; its order is: {backwards}"
    return [Notice("swapped", message)]


def _turns_back(earlier: Leg, later: Leg) -> bool:
    """Return whether most packets that cross both hops cross them in opposite directions."""
    both = np.flatnonzero((later.before != NO_FLOW) & (earlier.delivered[later.before] > 0))
    opposed = earlier.reverse[later.before[both]] != later.reverse[both]
    return bool(2 * later.delivered[both][opposed].sum() > later.delivered[both].sum())


def _right_order(route: Route) -> list[int]:
    """Return the points in the order in which the busier direction of the first hop passes them.

    Timestamps of different clocks cannot be compared, so each comparison of the sort matches the two captures.
    """
    first = route.hops[0]
    busier = first.reverse == (first.delivered[first.reverse].sum() > first.delivered[~first.reverse].sum())
    followed = [np.ones(first.last_frame("ingress") + 1, np.bool_)]
    for hop in route.hops:
        followed.append(hop.carry(followed[-1], "ingress", busier if hop is first else np.ones_like(hop.reverse)))
    followed[0] = first.carry(followed[1], "egress", busier)

    def compare(one: int, other: int) -> int:
        if one > other:
            return -compare(other, one)
        try:
            leg = route.hops[one] if other == one + 1 else route.match(one, other)
        except InputError:  # they share no packet, so nothing speaks against the order given
            return -1
        signs = np.where(leg.reverse, 1, -1)
        votes = (
            leg.of_packets(signs, part)[is_marked(followed[one], part.frames["ingress"])] for part in chunks(leg.pairs)
        )
        return sum(int(each.sum()) for each in votes)

    return sorted(range(len(route.points)), key=functools.cmp_to_key(compare))


def _listed(route: Route, order: list[int]) -> str:
    return shlex.join(name_of(route.points[number]) for number in order)
