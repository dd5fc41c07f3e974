"""From the captures of many points to the result of the whole path."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pcapmp.decisions.tandem.hop import DIRECTIONS, Hop, crossed
from pcapmp.decisions.tandem.listing import HOPS, hop_row, tight_hop
from pcapmp.decisions.tandem.model import MODEL_TABLES, queue_labels, tandem
from pcapmp.errors import InputError
from pcapmp.estimation.passive import estimate
from pcapmp.grouping.captures import into_groups
from pcapmp.grouping.rewrites import egress_dscp
from pcapmp.io.files import StrPath
from pcapmp.matching.identity import Records
from pcapmp.matching.traces import Clock, Matched
from pcapmp.options import EstimationOptions, MatchOptions
from pcapmp.points.flows import at_hop, flows_by_hop
from pcapmp.points.following import by_hop, follow
from pcapmp.points.route import Leg, Route
from pcapmp.results.assembly import assemble
from pcapmp.results.provenance import Provenance
from pcapmp.results.tables import ResultTables, plain
from pcapmp.runtime.workspace import Workspace

_SIDE_SHARE = 0.02  # an aggregate with this many more packets at a hop than entered the path has side traffic there
_STATED = {  # the options that state facts about one link
    "forward": ("link_rate_bps", "buffer_bytes", "buffer_packets"),
    "reverse": ("reverse_link_rate_bps", "reverse_buffer_bytes", "reverse_buffer_packets"),
}


def analyze_points(
    points: Sequence[StrPath],
    matching: MatchOptions,
    estimation: EstimationOptions,
    workspace: Workspace,
    frames: bool,
    describe: Callable[[Matched], ResultTables],
) -> ResultTables:
    """Return the result of the whole path. `describe` makes that of its two ends, with `frames` if asked."""
    route = follow(points, matching, workspace, frames)
    names, warnings = [hop.name for hop in route.hops], route.ends.found.warnings
    numbers = [np.arange(len(hop.reverse)) + (position << 32) for position, hop in enumerate(route.hops)]
    identities = route.first_seen(numbers)
    whole = describe(into_groups(route.ends.found, matching, workspace))
    del route.ends
    matched = list(_grouped(route, matching, workspace))
    del route
    hops = _estimated(matched, names, estimation, workspace)
    details = {"hop_flows": flows_by_hop(matched, names, identities)}
    if rewrites := [
        at_hop(plain(hop.details["rewrites"]), name, position)
        for position, (hop, name) in enumerate(zip(hops, names, strict=True), start=1)
        if "rewrites" in hop.details
    ]:
        details["hop_rewrites"] = pa.concat_tables(rewrites)
    # To the warnings of matching, add those of estimation.
    of_hops = [
        (name, [each for each in hop.provenance.warnings if each not in own.warnings])
        for name, hop, own in zip(names, hops, matched, strict=True)
    ]
    of_ends = [each for each in whole.provenance.warnings if each not in warnings]
    provenance = dataclasses.replace(whole.provenance, warnings=(*warnings, *by_hop(of_hops, of_ends)))
    return _with_hops(dataclasses.replace(whole, details=whole.details | details, provenance=provenance), hops, names)


def _grouped(route: Route, options: MatchOptions, workspace: Workspace) -> Iterator[Matched]:
    """Yield each hop's packets on the first point's clock, with the keys that they had where first seen."""
    keys = route.first_seen([hop.found.flows for hop in route.hops])
    ahead_ns = 0
    for hop, own_keys in zip(route.hops, keys, strict=True):
        if ahead_ns:
            for times_ns in (hop.pairs.time_ns, hop.pairs.other_ns, hop.strays.time_ns):
                times_ns -= ahead_ns
            if hop.found.changes is not None:
                hop.found.changes.marks[0][:] -= ahead_ns
        ahead_ns += hop.found.clock.offset_ns
        yield _group(hop, own_keys, route.hops[0].found.span_ns, options, workspace)


def _group(hop: Leg, keys: Records, span_ns: tuple[int, int], options: MatchOptions, workspace: Workspace) -> Matched:
    packets = hop.found.packets
    pairs, strays = (rows._replace(frames=rows.frames[:0]) for rows in (packets.pairs, packets.strays))
    packets = dataclasses.replace(packets, pairs=pairs, strays=strays)
    found = hop.found._replace(packets=packets, flows=keys, span_ns=span_ns)
    try:
        matched = into_groups(found, options, workspace)
    except InputError as error:
        raise InputError(f"{hop.name}: {error}") from error
    # The hop's own scheduler goes by the DSCP that the packets have there.
    dscp = hop.found.flows["dscp"].clip(0).astype(np.int32)
    rewritten = egress_dscp(found.changes, dscp, matched.flows.totals["packets"])
    flows = dataclasses.replace(matched.flows, dscp=dscp, rewritten_dscp=rewritten)
    return dataclasses.replace(matched, flows=flows)


def _estimated(
    hops: list[Matched], names: list[str], options: EstimationOptions, workspace: Workspace
) -> list[ResultTables]:
    """Return each hop's result. What the user states of the link applies to the tight hop, or else to the busiest."""
    unstated: dict[str, Any] = dict.fromkeys(itertools.chain(*_STATED.values()))
    # No table by hop has windows or the curve `estimate`, so one lag is enough for that.
    bare = dataclasses.replace(options, lags_ns=(1,), horizon_ns=None, window_ns=None, **unstated)

    def result(hop: Matched, options: EstimationOptions) -> ResultTables:
        return assemble(hop, estimate(hop, options, workspace), Provenance("analyze", clock=hop.clock))

    def tightness(hop: Hop) -> tuple[float, int]:
        free_bps = [queue["free_rate_bps"] for queue in hop.queues.values() if queue["free_rate_bps"] is not None]
        return min(free_bps, default=np.inf), -sum(hop.values("bytes"))

    results = [result(hop, bare) for hop in hops]
    stated: dict[int, dict[str, Any]] = {}
    for direction, fields in _STATED.items():
        if facts := {name: value for name in fields if (value := getattr(options, name)) is not None}:
            stated.setdefault(min(crossed(results, names, direction), key=tightness).position - 1, {}).update(facts)
    for number, facts in stated.items():
        results[number] = result(hops[number], dataclasses.replace(bare, **facts))
    return results


def _with_hops(whole: ResultTables, results: list[ResultTables], names: list[str]) -> ResultTables:
    """Return the result with the table `hops`, and with the hops' model in the place of that of the two ends."""
    clocks = [each.provenance.clock or Clock() for each in (whole, *results)]
    # What was taken off the hops' delays as the offsets of inner clocks, the two ends still measure.
    shift_ns = sum(clock.offset_ns for clock in clocks[1:]) - clocks[0].offset_ns
    as_the_ends = [_as_the_ends_see(each, whole, clocks[0].relative) for each in results]
    tandems, tight, rows = {}, {}, []
    for direction in DIRECTIONS:
        hops = crossed(as_the_ends, names, direction)
        if model := tandem(hops, shift_ns if direction == "forward" else -shift_ns, stated_for_all=True):
            tandems[direction] = model
        least_ns = Hop("", 0, whole, direction).transit_ns
        for aggregate in dict.fromkeys(itertools.chain.from_iterable(hop.rows for hop in hops)):
            found = tight_hop(hops, aggregate, model.idle if model else ())
            tight[aggregate, direction] = found and found.name
            # A hop that takes longer than the whole path has a clock that is ahead, by too little to be noticed.
            rows += [
                hop_row(hop, aggregate)
                | {"latency_relative": clocks[hop.position].relative or (shift_ns != 0 and hop.transit_ns > least_ns)}
                for hop in hops
                if aggregate in hop.rows
            ]
    labels = zip(whole.aggregates["aggregate"].to_pylist(), whole.aggregates["direction"].to_pylist(), strict=True)
    aggregates = queue_labels(whole.aggregates, tandems)
    aggregates = aggregates.append_column("tight_hop", pa.array([tight.get(label) for label in labels], pa.string()))
    details = whole.details | {"hops": pa.Table.from_pylist(rows, HOPS)}
    for name in MODEL_TABLES:
        own = plain(details[name])
        parts = [
            tandems[way].tables[name] if way in tandems else own.filter(pc.equal(own["direction"], way))
            for way in DIRECTIONS
        ]
        details[name] = pa.concat_tables(parts, promote_options="permissive")
    return dataclasses.replace(whole, aggregates=aggregates, details=details)


def _as_the_ends_see(hop: ResultTables, whole: ResultTables, relative: bool) -> ResultTables:
    """Return a hop's result as it counts for a flow that crosses the whole path.

    Its delay is relative only if that of the ends is. And `--alone` takes away only traffic that crosses the whole
    path, so the hop keeps no rows of `headroom` without an aggregate that has side traffic there.
    """
    at_hop, at_ends = _entered(hop), _entered(whole)
    mixed = [label for label, count in at_hop.items() if count > (1 + _SIDE_SHARE) * at_ends.get(label, 0)]
    headroom = plain(hop.details["headroom"])
    for direction in DIRECTIONS:
        if labels := [aggregate for aggregate, way in mixed if way == direction]:
            unwanted = pc.is_in(headroom["without"], pa.array([*labels, "*"]))
            headroom = headroom.filter(pc.invert(pc.and_(unwanted, pc.equal(headroom["direction"], direction))))
    place = hop.aggregates.schema.get_field_index("latency_relative")
    aggregates = hop.aggregates.set_column(place, "latency_relative", pa.repeat(relative, len(hop.aggregates)))
    return dataclasses.replace(hop, aggregates=aggregates, details=hop.details | {"headroom": headroom})


def _entered(tables: ResultTables) -> dict[tuple[str, str], int]:
    """Return how many packets of each aggregate and direction entered."""
    names = ("packets", "lost", "outside")
    totals = tables.aggregates.group_by(["aggregate", "direction"]).aggregate([(name, "sum") for name in names])
    return {
        (row["aggregate"], row["direction"]): sum(row[f"{name}_sum"] or 0 for name in names)
        for row in totals.to_pylist()
    }
