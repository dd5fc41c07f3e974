"""Would the decisions made from a stored result have held on other captures?

A decision rests on the guarantee, on the model of the path, and on what the path was seen to carry and to lose. So the
later packets are replayed against the first (here) and the second (`model_check`), and are then analysed, to compare
the third (`later_path`).
"""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from pcapmp.decisions.later_path import broken_promises
from pcapmp.decisions.model_check import checked_queues
from pcapmp.decisions.service import Service, service_of, short_windows
from pcapmp.errors import InputError, Notice
from pcapmp.estimation.guarantee.lateness import lateness_ns
from pcapmp.estimation.passive import estimate
from pcapmp.grouping.captures import match
from pcapmp.io.files import StrPath
from pcapmp.matching.traces import Matched
from pcapmp.options import EstimationOptions, KeyFunction, MatchOptions, Progress
from pcapmp.results.assembly import assemble
from pcapmp.results.provenance import Provenance
from pcapmp.results.tables import ResultTables, Row
from pcapmp.runtime.workspace import Workspace
from pcapmp.units import format_duration

Outcome = Literal["holds", "violated", "unknown"]

_HEAVY_LOSS = 0.1  # of an aggregate; the packets that were lost may be just those that would have been late
# A host writes nanoseconds, but takes its stamps in software, which is no more exact than this. A card that stamps in
# hardware measures delays so short that the share below is the smaller.
_STAMP_ERROR_NS, _STAMP_ERROR_SHARE = 1000, 0.02

Labels = tuple[str, str]  # aggregate and direction


@dataclass(frozen=True)
class Validation:
    """How other traffic fared against a stored result. In a condition it is true only if the result holds."""

    outcome: Outcome
    reason: str
    packets: int  # checked
    late: int  # left later than the guarantee allows, by more than the timestamps can be wrong
    allowed_late: int  # by the result's epsilon
    worst_excess_ns: int
    lost: int  # of the aggregates checked
    unchecked: int  # matched, but of an aggregate that has no guarantee
    aggregates: tuple[dict[str, Any], ...]  # the figures from `packets` to `lost`, for each aggregate and direction
    warnings: tuple[Notice, ...]
    model: tuple[dict[str, Any], ...] = ()  # the figures from `packets` to `worst_excess_ns`, for each modelled queue

    def __bool__(self) -> bool:
        return self.outcome == "holds"


def validate(
    tables: ResultTables,
    ingress: StrPath,
    egress: StrPath | None = None,
    *,
    keys: Mapping[str, KeyFunction] | None = None,
    progress: Progress | None = None,
) -> Validation:
    """Return whether the stored result holds on these captures, which are read as its own were."""
    services = {labels: service_of(tables, *labels) for labels in tables.labels()}
    services = {labels: service for labels, service in services.items() if service.windows}
    if not services:
        raise InputError("this result has no guarantee to check: every aggregate is insufficient")
    workspace = Workspace(None, progress)
    matched = match(ingress, egress, _match_options(tables, egress, keys or {}), workspace)
    later = assemble(matched, estimate(matched, EstimationOptions(), workspace), Provenance("analyze"))
    rows = list(_checked_groups(matched, later, services, workspace))
    if not rows:
        found = ", ".join(map(repr, list(dict.fromkeys(matched.groups["aggregate"].to_pylist()))[:3]))
        raise InputError(f"nothing to check: the result has no guarantee for the traffic in these captures ({found})")
    totals: dict[str, Any] = {
        name: sum(row[name] for row in rows) for name in ("packets", "late", "allowed_late", "lost")
    }
    totals["worst_excess_ns"] = max(row["worst_excess_ns"] for row in rows)
    totals["unchecked"] = len(matched.traces.size) - totals["packets"]
    stored_relative = next(iter(services.values())).relative
    relative = matched.clock.relative or stored_relative
    queues = tuple(checked_queues(tables, matched, relative))
    warnings = [*later.provenance.warnings, *_warnings(totals, relative)]
    warnings += [warning for service in services.values() for warning in short_windows(tables, service.rows)][:1]

    faults, doubt = list(_late_aggregate(rows)), None
    if _fingerprint(tables) != _fingerprint(later):
        faults += [*_late_queue(queues), *broken_promises(tables, later)]
        doubt = _doubt(rows, totals, services, later, blind=matched.clock.relative and not stored_relative)
    else:
        # The path cannot have changed between a trace and itself. If the model misses some of it, that is a doubt about
        # the model, which `admit` should not hide, but no violation.
        warnings += [Notice("model", f"these are the result's own captures. {fault}") for fault in _late_queue(queues)]
    outcome: Outcome = "violated" if faults else "unknown" if doubt else "holds"
    reason = " ".join(faults) or doubt or _all_is_well(totals, queues)
    return Validation(outcome, reason, **totals, aggregates=tuple(rows), warnings=tuple(warnings), model=queues)


def _fingerprint(tables: ResultTables) -> dict[Labels, tuple[int, int, int]]:
    """Return each aggregate's packets, bytes and longest delay, whatever its windows. No two traces share those."""
    found: dict[Labels, tuple[int, int, int]] = {}
    for row in tables.aggregates.to_pylist():
        packets, size_bytes, delay_ns = found.get(labels := (row["aggregate"], row["direction"]), (0, 0, 0))
        found[labels] = (
            packets + (row["packets"] or 0),
            size_bytes + (row["bytes"] or 0),
            max(delay_ns, row["delay_max_ns"] or 0),
        )
    return found


def _match_options(tables: ResultTables, egress: StrPath | None, keys: Mapping[str, KeyFunction]) -> MatchOptions:
    stored = dict(tables.provenance.options)
    if len(tables.provenance.inputs) == 1 and egress is not None:  # they told the two points of one file apart
        stored |= {"ingress_interface": None, "egress_interface": None}
    names = [field.name for field in dataclasses.fields(MatchOptions)]
    stored |= {"by": tuple(stored.get("by") or ()), "keys": dict(keys)}
    stored |= {"start": None, "end": None}  # they chose a stretch of the first captures, and say nothing of these
    return MatchOptions(**{name: stored[name] for name in names if name in stored})


def _checked_groups(
    matched: Matched, later: ResultTables, services: Mapping[Labels, Service], workspace: Workspace
) -> Iterator[dict[str, Any]]:
    """Yield the figures of each group that has a guarantee and packets. `later` has a row for each group."""
    traces, losses = matched.traces, later.aggregates["lost"].to_pylist()
    groups = matched.groups.select(["aggregate", "direction"]).to_pylist()
    shifts_ns: dict[str, int] = {}
    for group, labels in enumerate(groups):
        workspace.progress("Checking", group, len(groups))
        service = services.get((labels["aggregate"], labels["direction"]))
        if service is None:
            continue
        packets = slice(*traces.bounds[group : group + 2])
        lost, count = losses[group], int(packets.stop - packets.start)
        if not count and not lost:
            continue
        late_ns = lateness_ns(
            traces.arrival_ns[packets],
            traces.departure_ns[packets],
            traces.size[packets],
            service.guarantee(),
            workspace,
        )
        if count and (service.relative or matched.clock.relative):
            if labels["direction"] not in shifts_ns:
                smallest_ns = _smallest_delay_ns(matched, labels["direction"])
                shifts_ns[labels["direction"]] = service.smallest_delay_ns - smallest_ns
            late_ns += shifts_ns[labels["direction"]]
        error_ns = min(_STAMP_ERROR_NS, _STAMP_ERROR_SHARE * service.smallest_delay_ns)
        late_ns = late_ns[late_ns > max(traces.resolution_ns, error_ns)]
        yield labels | {
            "packets": count,
            "late": len(late_ns),
            "allowed_late": int(count * service.epsilon),
            "worst_excess_ns": int(late_ns.max(initial=0)),
            "lost": lost,
        }


def _smallest_delay_ns(matched: Matched, direction: str) -> int:
    traces = matched.traces
    groups = [group for group, way in enumerate(matched.groups["direction"].to_pylist()) if way == direction]
    spans = (slice(*traces.bounds[group : group + 2]) for group in groups)
    return min(
        int((traces.departure_ns[each] - traces.arrival_ns[each]).min()) for each in spans if each.stop > each.start
    )


def _warnings(totals: dict[str, int], relative: bool) -> Iterator[Notice]:
    if relative:
        yield Notice("relative", "latency is relative, so only the delay above the smallest was checked")
    if totals["unchecked"]:
        yield Notice("unchecked", f"the result has no guarantee for {totals['unchecked']:,} of the packets")
    if totals["lost"]:
        yield Notice("loss", f"the path lost {totals['lost']:,} packets, which do not count as late")


def _late_aggregate(rows: list[Row]) -> Iterator[str]:
    """Yield a sentence on the aggregate that broke its guarantee worst, if any did. Each has its own allowance."""
    worst = max(rows, key=lambda row: row["late"] - row["allowed_late"])
    if worst["late"] > worst["allowed_late"]:
        yield f"In {worst['aggregate']!r}, {worst['direction']}: {_lateness(worst)}"


def _late_queue(queues: tuple[Row, ...]) -> Iterator[str]:
    """Yield a sentence on the queue that fell furthest behind its model, if any did."""
    worst = max(queues, key=lambda row: row["late"] - row["allowed_late"], default=None)
    if worst is not None and worst["late"] > worst["allowed_late"]:
        where = worst["direction"] + ("" if worst["queue"] == "all" else f", in the queue of {worst['queue']}")
        yield f"The path is slower than its model ({where}): {_lateness(worst)}"


def _doubt(
    rows: list[Row], totals: dict[str, int], services: Mapping[Labels, Service], later: ResultTables, blind: bool
) -> str | None:
    """Return why captures that broke no promise do not confirm it either. If `blind`, their latency is relative."""
    if totals["unchecked"] > totals["packets"]:
        return "The guarantee held where it was checked, but it does not cover most of these packets."
    for row in rows:
        labels, entered = (row["aggregate"], row["direction"]), row["packets"] + row["lost"]
        more_lost = (_share_lost(later.select(*labels)) - _share_lost(services[labels].rows)) * entered
        if more_lost > max(_HEAVY_LOSS * entered, 2) or not totals["packets"]:
            lost = f"{row['lost']:,} of {entered:,} packets of {row['aggregate']!r}"
            return f"The path lost {lost}, so their delay could not be checked."
    if blind:
        return "The queueing kept to the guarantee, but these captures' clocks do not show the whole delay."
    return None


def _share_lost(rows: list[Row]) -> float:
    """Return the share of an aggregate's packets that the path lost, less filtered ACKs and the capture's own loss."""
    lost = sum((row["lost"] or 0) - (row.get("lost_capture") or 0) - (row.get("lost_filtered") or 0) for row in rows)
    return float(lost / max(sum((row["packets"] or 0) + (row["lost"] or 0) for row in rows), 1))


def _all_is_well(totals: dict[str, int], queues: tuple[Row, ...]) -> str:
    in_time = _lateness(totals) if totals["late"] else f"All {totals['packets']:,} packets left in time."
    return in_time + " The path's model holds." * (bool(queues) and not any(_late_queue(queues)))


def _lateness(figures: Mapping[str, int]) -> str:
    allowed = f"; {figures['allowed_late']:,} may be" if figures["allowed_late"] else ""
    excess = format_duration(figures["worst_excess_ns"])
    return f"{figures['late']:,} of {figures['packets']:,} packets were late, by up to {excess}{allowed}."
