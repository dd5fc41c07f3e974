"""A result cut down to one aggregate or one path, so that its report tells of nobody else's traffic."""

import dataclasses

import pyarrow as pa
import pyarrow.compute as pc

from pcapmp.errors import InputError, Notice
from pcapmp.labels import aggregate_label
from pcapmp.results.tables import ResultTables

_OF_ALL_TRAFFIC = ("overview", "episodes", "rewrites", "hop_rewrites", "paths", "course", "changes")
# What stands in for the warnings that name flows, which may be somebody else's
_WITHOUT_NAMES = {
    "blocked": "some flows never got through, as when a firewall blocks them",
    "unmatched": "much of the traffic was not matched, so the figures describe only a part of the load",
    "local": "much traffic shows on one side only, and was left out as not crossing the path",
    "rewritten": "some packets that the path rewrote count as lost and as unexpected",
}
_LISTED_PATHS = 20  # in an error


def only_aggregate(tables: ResultTables, label: str) -> ResultTables:
    """Return the result without its other aggregates, and without the tables that mix them in or name their flows."""
    stored = tables.aggregates["aggregate"].unique().to_pylist()
    # The report shows a flow as people write it, so that form must name it too.
    chosen = [label] if label in stored else [each for each in stored if aggregate_label(each) == label]
    own = narrowed(tables, "aggregate", chosen)
    if not len(own.aggregates):
        raise tables.unknown_aggregate(label)
    if len(own.aggregates) == len(tables.aggregates):
        return tables
    details = {name: each for name, each in own.details.items() if name not in _OF_ALL_TRAFFIC}
    warnings = tuple(Notice(each.code, _WITHOUT_NAMES.get(each.code, each.message)) for each in own.provenance.warnings)
    return dataclasses.replace(own, details=details, provenance=dataclasses.replace(own.provenance, warnings=warnings))


def only_path(tables: ResultTables, value: str) -> ResultTables:
    """Return an archive's summary with only the pairs of one path, those that failed included."""
    if "paths" not in tables.details:
        raise InputError("--path needs the summary of a batch that was run with --same-path")
    known = tables.details["paths"]["path"].unique().to_pylist()
    if value not in known:
        listed = ", ".join(map(repr, known[:_LISTED_PATHS])) + " and more" * (len(known) > _LISTED_PATHS)
        raise InputError(f"there is no path {value!r}; the archive has {listed or 'none'}")
    pairs = tables.details["pairs"]
    names = pairs.filter(pc.equal(pairs[tables.provenance.options["same_path"]], value))["name"].to_pylist()
    own = narrowed(tables, "name", names)
    paths = own.details["paths"]
    warnings = tuple(
        Notice(row["code"], f"{row['name']}: {row['message']}") for row in own.details["warnings"].to_pylist()
    )
    return dataclasses.replace(
        own,
        details=own.details | {"paths": paths.filter(pc.equal(paths["path"], value))},
        provenance=dataclasses.replace(own.provenance, warnings=warnings),
    )


def narrowed(tables: ResultTables, column: str, labels: list[str]) -> ResultTables:
    """Return the result with only the rows that have one of these labels, in each table that has the column."""

    def kept(table: pa.Table) -> pa.Table:
        if column not in table.column_names:
            return table
        return table.filter(pc.is_in(table[column], pa.array(labels, pa.string())))

    return dataclasses.replace(
        tables,
        aggregates=kept(tables.aggregates),
        curves=kept(tables.curves),
        details={name: kept(table) for name, table in tables.details.items()},
    )
