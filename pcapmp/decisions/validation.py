"""Replays other captures against a stored guarantee, and against the model of the path."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pcapmp.decisions.model_check import checked_queues
from pcapmp.decisions.service import Service, service_of, short_windows
from pcapmp.errors import InputError, Notice
from pcapmp.estimation.guarantee.lateness import lateness_ns
from pcapmp.grouping.captures import match
from pcapmp.io.files import StrPath
from pcapmp.matching.traces import LOST, Matched
from pcapmp.options import KeyFunction, MatchOptions, Progress
from pcapmp.results.tables import ResultTables
from pcapmp.runtime.workspace import Workspace
from pcapmp.units import format_duration

Outcome = Literal["holds", "violated", "unknown"]

_HEAVY_LOSS = 0.1  # of an aggregate; the packets that were lost may be just those that would have been late


@dataclass(frozen=True)
class Validation:
    """How other traffic fared against a guarantee.

    In a condition it is true only if the guarantee and the model hold.
    """

    outcome: Outcome
    reason: str
    packets: int  # checked
    late: int  # left later than the guarantee allows
    allowed_late: int  # by the result's epsilon
    worst_excess_ns: int
    lost: int  # of the aggregates checked; a guarantee says nothing of them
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
    """Reads the captures as the stored result's were read, and checks every packet that has a guarantee."""
    services = {labels: service_of(tables, *labels) for labels in tables.labels()}
    services = {labels: service for labels, service in services.items() if service.windows}
    if not services:
        raise InputError("this result has no guarantee to check: every aggregate is insufficient")
    workspace = Workspace(None, progress)
    matched = match(ingress, egress, _match_options(tables, egress, keys or {}), workspace)
    rows = list(_checked_groups(matched, services, workspace))
    if not rows:
        found = ", ".join(map(repr, list(dict.fromkeys(matched.groups["aggregate"].to_pylist()))[:3]))
        raise InputError(f"nothing to check: the result has no guarantee for the traffic in these captures ({found})")
    validation = _summary(rows, matched, next(iter(services.values())))
    relative = matched.clock.relative or next(iter(services.values())).relative
    validation = _with_the_model(validation, tuple(checked_queues(tables, matched, relative)))
    short = [warning for service in services.values() for warning in short_windows(tables, service.rows)]
    return dataclasses.replace(validation, warnings=(*validation.warnings, *short[:1]))


def _with_the_model(validation: Validation, queues: tuple[dict[str, Any], ...]) -> Validation:
    """Admissions rest on the model, so a path that no longer keeps to it is a violation too."""
    worst = max(queues, key=lambda row: row["late"] - row["allowed_late"], default=None)
    if worst is None:
        return validation
    if worst["late"] <= worst["allowed_late"]:
        return dataclasses.replace(validation, reason=f"{validation.reason} The path's model holds.", model=queues)
    where = worst["direction"] + ("" if worst["queue"] == "all" else f", in the queue of {worst['queue']}")
    reason = (
        f"The path is slower than its model ({where}): {_lateness(worst)} Against the guarantee: {validation.reason}"
    )
    return dataclasses.replace(validation, outcome="violated", reason=reason, model=queues)


def _match_options(tables: ResultTables, egress: StrPath | None, keys: Mapping[str, KeyFunction]) -> MatchOptions:
    stored = dict(tables.provenance.options)
    if len(tables.provenance.inputs) == 1 and egress is not None:  # they told the two points of one file apart
        stored |= {"ingress_interface": None, "egress_interface": None}
    names = [field.name for field in dataclasses.fields(MatchOptions)]
    stored |= {"by": tuple(stored.get("by") or ()), "keys": dict(keys)}
    stored |= {"start": None, "end": None}  # they chose a stretch of the first captures, and say nothing of these
    return MatchOptions(**{name: stored[name] for name in names if name in stored})


def _checked_groups(
    matched: Matched, services: Mapping[tuple[str, str], Service], workspace: Workspace
) -> Iterator[dict[str, Any]]:
    traces, unmatched = matched.traces, matched.unmatched
    groups = matched.groups.select(["aggregate", "direction"]).to_pylist()
    shifts_ns: dict[str, int] = {}
    for group, labels in enumerate(groups):
        workspace.progress("Checking", group, len(groups))
        service = services.get((labels["aggregate"], labels["direction"]))
        if service is None:
            continue
        packets = slice(*traces.bounds[group : group + 2])
        lost = int(np.count_nonzero(unmatched.fate[slice(*unmatched.bounds[group : group + 2])] == LOST))
        count = int(packets.stop - packets.start)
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
        yield labels | {
            "packets": count,
            "late": int(np.count_nonzero(late_ns > 0)),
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


def _summary(rows: list[dict[str, Any]], matched: Matched, service: Service) -> Validation:
    totals: dict[str, Any] = {
        name: sum(row[name] for row in rows) for name in ("packets", "late", "allowed_late", "lost")
    }
    totals["worst_excess_ns"] = max(row["worst_excess_ns"] for row in rows)
    totals["unchecked"] = int(matched.traces.bounds[-1] - matched.traces.bounds[0]) - totals["packets"]
    outcome, reason = _outcome(rows, totals, blind=matched.clock.relative and not service.relative)
    warnings = list(matched.warnings)
    if service.relative or matched.clock.relative:
        warnings.append(Notice("relative", "latency is relative, so only the delay above the smallest was checked"))
    if totals["unchecked"]:
        warnings.append(Notice("unchecked", f"the result has no guarantee for {totals['unchecked']:,} of the packets"))
    if totals["lost"]:
        warnings.append(Notice("loss", f"the path lost {totals['lost']:,} packets, which do not count as late"))
    return Validation(outcome, reason, **totals, aggregates=tuple(rows), warnings=tuple(warnings))


def _outcome(rows: list[dict[str, Any]], totals: dict[str, int], blind: bool) -> tuple[Outcome, str]:
    """Each aggregate has its own promise. `blind` says that these captures cannot show a latency that was promised."""
    worst = max(rows, key=lambda row: row["late"] - row["allowed_late"])
    if worst["late"] > worst["allowed_late"]:
        return "violated", f"In {worst['aggregate']!r}, {worst['direction']}: {_lateness(worst)}"
    if totals["unchecked"] > totals["packets"]:
        return "unknown", "The guarantee held where it was checked, but it does not cover most of these packets."
    for row in rows:
        if row["lost"] > max(_HEAVY_LOSS * (row["packets"] + row["lost"]), 2) or not totals["packets"]:
            lost = f"{row['lost']:,} of {row['packets'] + row['lost']:,} packets of {row['aggregate']!r}"
            return "unknown", f"The path lost {lost}, so their delay could not be checked."
    if blind:
        return "unknown", "The queueing kept to the guarantee, but these captures' clocks do not show the whole delay."
    if totals["late"]:
        return "holds", _lateness(totals)
    return "holds", f"All {totals['packets']:,} packets left in time."


def _lateness(figures: Mapping[str, int]) -> str:
    allowed = f"; {figures['allowed_late']:,} may be" if figures["allowed_late"] else ""
    excess = format_duration(figures["worst_excess_ns"])
    return f"{figures['late']:,} of {figures['packets']:,} packets were late, by up to {excess}{allowed}."
