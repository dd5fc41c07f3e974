"""The pipeline from captures, or from a table of matched packets, to a result."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Unpack

from pcapmp.api.arguments import AnalysisArguments, recorded_options, stage_options
from pcapmp.api.result import Result
from pcapmp.api.tables import Estimator, result_tables
from pcapmp.estimation.passive import estimate
from pcapmp.grouping.captures import match
from pcapmp.grouping.tabular import match_table
from pcapmp.io.files import StrPath
from pcapmp.io.urls import name_of
from pcapmp.matching.traces import Matched
from pcapmp.results.provenance import Provenance
from pcapmp.results.tables import ResultTables
from pcapmp.runtime.workspace import Workspace


def analyze(
    ingress: StrPath, egress: StrPath | None = None, *further: StrPath, **arguments: Unpack[AnalysisArguments]
) -> Result:
    """Derive each aggregate's curves from captures taken before and after a path.

    Without `egress`, the one capture holds both points. With `further` captures, in the order of the path, the result
    is that of the whole path and has tables by hop. Raises `InputError` for input that has no answer.
    """
    if not further:
        return measure("analyze", os.fspath(ingress), egress, estimate, arguments)
    if egress is None:
        raise TypeError("further points come after an egress")
    from pcapmp.points.analysis import analyze_points

    points = (ingress, egress, *further)
    matching, estimation = stage_options(arguments)
    workspace, packets = _workspace(arguments), bool(arguments.get("packets"))

    def describe(matched: Matched) -> ResultTables:
        options = recorded_options(matching, estimation)
        provenance = Provenance("analyze", tuple(map(name_of, points)), options, matched.clock)
        return result_tables(matched, estimation, provenance, workspace, packets)

    return Result(analyze_points(points, matching, estimation, workspace, packets, describe))


def analyze_table(table: Any, **arguments: Unpack[AnalysisArguments]) -> Result:
    """Derive the curves from packets that are already matched.

    `table` is an Arrow, Polars or pandas table with `arrival_ns`, `departure_ns` (null if lost) and `size`.
    `by` and `where` name its other columns.
    """
    return measure("analyze", table, None, estimate, arguments)


def measure(
    command: str,
    ingress: Any,
    egress: StrPath | None,
    estimator: Estimator,
    arguments: AnalysisArguments,
    own_options: Mapping[str, Any] | None = None,
) -> Result:
    """Match two captures (or take a table as `ingress`) and apply one method of estimation."""
    matching, estimation = stage_options(arguments)
    workspace, packets = _workspace(arguments), bool(arguments.get("packets"))
    options = recorded_options(matching, estimation) | dict(own_options or {})
    if isinstance(ingress, str | os.PathLike):
        matched = match(ingress, egress, matching, workspace, frames=packets)
        inputs = tuple(name_of(source) for source in (ingress, egress) if source is not None)
        provenance = Provenance(command, inputs, options, matched.clock)
    elif egress is None:
        matched = match_table(ingress, matching, workspace)
        provenance = Provenance(command, (), options)
    else:
        raise TypeError("a table holds both points, so it takes no egress")
    return Result(result_tables(matched, estimation, provenance, workspace, packets, estimator))


def _workspace(arguments: AnalysisArguments) -> Workspace:
    spill_dir = arguments.get("spill_dir")
    return Workspace(None if spill_dir is None else Path(spill_dir), arguments.get("progress"))
