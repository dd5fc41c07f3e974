"""Matches the captures of many points, and settles each packet's fate with what all of them saw."""

from collections.abc import Iterable, Iterator, Sequence

from pcapmp.errors import Notice
from pcapmp.grouping.keys import check_keys
from pcapmp.io.files import StrPath
from pcapmp.options import MatchOptions
from pcapmp.points.gaps import excuse_gaps, may_have_gaps
from pcapmp.points.order import check_order
from pcapmp.points.route import Route
from pcapmp.points.shortcut import pieced_together
from pcapmp.points.sides import from_the_ends, take_out_side_traffic
from pcapmp.runtime.workspace import Workspace


def follow(points: Sequence[StrPath], options: MatchOptions, workspace: Workspace, frames: bool) -> Route:
    """Return the route. Its two ends carry all the warnings, and keep their `frames` if asked."""
    check_keys(options)
    route = Route(points, options, workspace)
    warnings = check_order(route)
    for hop, from_the_end in zip(route.hops, from_the_ends(route), strict=True):
        take_out_side_traffic(hop, from_the_end)
    gaps = may_have_gaps(route)
    ends = pieced_together(route.hops, "the ends", frames, workspace) or route.match(0, len(points) - 1, frames or gaps)
    route.ends = ends
    if gaps:
        warnings += excuse_gaps(route)
    take_out_side_traffic(ends)
    warnings += by_hop([(hop.name, hop.found.warnings) for hop in route.hops], ends.found.warnings)
    ends.found = ends.found._replace(warnings=tuple(warnings))
    return route


def by_hop(hops: Iterable[tuple[str, Iterable[Notice]]], ends: Iterable[Notice]) -> Iterator[Notice]:
    """Yield each hop's warnings under its name, then those of the two ends of a kind that no hop has.

    One hop may well carry only reverse traffic, so `check_order` alone says whether the points are swapped.
    """
    said = {"swapped"}
    for name, warnings in hops:
        for warning in warnings:
            if warning.code != "swapped":
                said.add(warning.code)
                yield Notice(warning.code, f"{name}: {warning.message}")
    yield from (warning for warning in ends if warning.code not in said)
