"""Joins the numbered groups and rows of an analysis to their labels."""

import dataclasses

import numpy as np
import pyarrow as pa

from pcapmp.errors import InputError
from pcapmp.estimation.estimates import KINDS, Estimates
from pcapmp.estimation.series.episodes import episode_table
from pcapmp.matching.traces import Matched, Traces
from pcapmp.results.path import with_trust
from pcapmp.results.provenance import Provenance
from pcapmp.results.schema import AGGREGATES, ROW_COLUMNS, SEGMENTS, conform, with_later_columns
from pcapmp.results.tables import ResultTables


def assemble(matched: Matched, estimates: Estimates, provenance: Provenance) -> ResultTables:
    """Return the result's tables, without packets."""
    aggregates = _aggregates(matched, estimates.rows)
    segments = estimates.segments
    kinds = pa.DictionaryArray.from_arrays(segments["kind"].combine_chunks().cast(pa.int32()), pa.array(KINDS))
    curves = pa.table(
        {"row": segments["row"], "kind": kinds}
        | {field.name: segments[field.name].cast(field.type) for field in SEGMENTS}
    )
    details = {name: _labelled(table, aggregates) for name, table in estimates.details.items()}
    details["headroom"] = with_trust(details["headroom"], aggregates, matched.warnings)
    if matched.rewrites is not None:
        details["rewrites"] = matched.rewrites
    if estimates.overview is not None:
        details |= {"overview": estimates.overview, "episodes": episode_table(matched, estimates.overview)}
    return ResultTables(
        aggregates=aggregates,
        curves=_labelled(curves, aggregates),
        details=details,
        packets=None,
        provenance=dataclasses.replace(
            provenance,
            skipped=dict(matched.skipped),
            warnings=matched.warnings + estimates.warnings,
            first_ns=_first_ns(matched.traces),
        ),
    )


def _first_ns(traces: Traces) -> int | None:
    firsts_ns = traces.arrival_ns[traces.bounds[:-1][np.diff(traces.bounds) > 0]]
    return int(firsts_ns.min()) if len(firsts_ns) else None


def _aggregates(matched: Matched, rows: pa.Table) -> pa.Table:
    groups = matched.groups.take(rows["group"])
    figures = {name: rows[name] for name in rows.column_names if name != "group"}
    figures["latency_relative"] = np.full(len(rows), matched.clock.relative)
    table = conform(pa.table({name: groups[name] for name in ("aggregate", "direction")} | figures), AGGREGATES)
    table = with_later_columns(table)
    for position, key in enumerate(groups.column_names[2:], start=len(ROW_COLUMNS)):
        if key in table.column_names:
            raise InputError(f"the key {key!r} has the name of a result column; give it another name")
        table = table.add_column(position, key, groups[key])
    return table


def _labelled(table: pa.Table, aggregates: pa.Table) -> pa.Table:
    """Return the table with the columns that identify a row in place of its number, if it has any."""
    if "row" not in table.column_names:
        return table
    row = table["row"].combine_chunks()
    labels = {name: aggregates[name].combine_chunks().dictionary_encode().take(row) for name in ROW_COLUMNS[:2]}
    labels["window_start_ns"] = aggregates["window_start_ns"].take(row)
    return pa.table(labels | {name: table[name] for name in table.column_names if name != "row"})
