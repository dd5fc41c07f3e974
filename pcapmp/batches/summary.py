"""The tables of a whole batch: every pair's rows, under its name."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pcapmp.batches.pairs import Pair
from pcapmp.batches.totals import totals
from pcapmp.decisions.tandem.hop import losses_of_directions
from pcapmp.errors import InputError, Notice
from pcapmp.io.urls import name_of
from pcapmp.results.provenance import Provenance
from pcapmp.results.schema import AGGREGATES, CURVES
from pcapmp.results.tables import LABEL_COLUMNS, ResultTables, plain

GATHERED_DETAILS = ("totals", "path", "queues", "headroom", "backlogs", "losses", "hops")
"""The other tables of which the summary holds each pair's rows. The rest are large, and stay in the pair's folder."""

POOLED_TABLES = ("paths", "course", "changes", "pooled_headroom")
"""The tables that --same-path adds."""

TABLES = ("aggregates", "curves", "pairs", "warnings", *GATHERED_DETAILS, *POOLED_TABLES)
"""Every table that a summary may have. The first is the one by which a reader knows a finished result."""

_PAIRS = pa.schema(
    [(name, pa.string()) for name in ("name", "status", "error", "result", "ingress", "egress", "warnings")]
)
_WARNINGS = pa.schema([(name, pa.string()) for name in ("name", "code", "message")])
OWN_COLUMNS = ("name", "first_ns", "result", "warnings")


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What a worker sends back for one pair: all that the summary needs, and no packets."""

    status: str  # "analyzed", "unchanged", "kept" or "failed"
    error: str | None = None
    tables: Mapping[str, pa.Table] = dataclasses.field(
        default_factory=dict
    )  # by name; see `summarize` for when it has none
    first_ns: int | None = None
    warnings: tuple[Notice, ...] = ()
    fingerprint: str | None = None

    @classmethod
    def of(cls, status: str, result: ResultTables) -> "Outcome":
        """Return the outcome of a pair that has a result."""
        details = {name: plain(result.details[name]) for name in GATHERED_DETAILS if name in result.details}
        if (losses := losses_of_directions(result)) is not None:
            details["losses"] = losses
        tables = {"aggregates": result.aggregates, "curves": result.curves, "totals": totals(result)} | details
        made = result.provenance
        return cls(status, None, tables, made.first_ns, made.warnings, made.fingerprint)

    @classmethod
    def failure(cls, cause: str) -> "Outcome":
        """Return the outcome of a pair that has no result."""
        return cls("failed", _text(cause), warnings=(Notice("pair_failed", _text(cause)),))

    @property
    def warning_codes(self) -> str | None:
        """Such as "gap,truncated". None for a clean pair."""
        return ",".join(sorted({warning.code for warning in self.warnings})) or None


def check_keys(by: Sequence[str]) -> None:
    """Refuse a key that would collide with a column of the summary."""
    for key in by:
        if key in OWN_COLUMNS:
            raise InputError(f"the key {key!r} has the name of a column of a batch; give it another name")


def summarize(
    pairs: Sequence[Pair], outcomes: Sequence[Outcome], provenance: Provenance, earlier: Mapping[str, pa.Table] = {}
) -> ResultTables:
    """Return the summary of the pairs, given the outcome of each.

    `earlier` has rows of the last summary, without the manifest's columns. They are those of the pairs that have a
    result and whose outcome has no tables.
    """
    done = list(zip(pairs, outcomes, strict=True))
    warnings = [(pair.name, each.code, _text(each.message)) for pair, outcome in done for each in outcome.warnings]
    parts = {"aggregates": _aggregates(done), "curves": _curves(done)} | {
        name: [_named(each.tables[name], pair.name) for pair, each in done if name in each.tables]
        for name in GATHERED_DETAILS
    }
    names = pa.array([pair.name for pair in pairs], pa.string())
    tables = {
        name: _in_order(_joined(every), names)
        for name, own in parts.items()
        if (every := [earlier[name], *own] if name in earlier else own)
    }
    curves = tables.pop("curves")
    tables["pairs"] = _table([_listed(pair, outcome) for pair, outcome in done], _PAIRS)
    tables["warnings"] = _table(warnings, _WARNINGS)
    tables = _with_manifest_columns(tables, pairs, names)
    notices = tuple(Notice(code, f"{name}: {message}") for name, code, message in warnings)
    return ResultTables(
        aggregates=plain(tables.pop("aggregates")),
        curves=curves,
        details=tables,
        packets=None,
        provenance=dataclasses.replace(provenance, warnings=provenance.warnings + notices),
    )


def manifest_columns(summary: ResultTables) -> list[str]:
    """Return the names that the manifest's further columns have in a summary."""
    return [name for name in summary.details["pairs"].column_names if name not in _PAIRS.names]


def positions(column: pa.ChunkedArray, names: pa.Array) -> NDArray[np.int32]:
    """Return where each row's name is among the `names`, or -1. A dictionary's names are looked up only once."""
    parts = [
        pc.index_in(chunk.dictionary, names).take(chunk.indices)
        if pa.types.is_dictionary(chunk.type)
        else pc.index_in(chunk, names)
        for chunk in column.chunks
    ]
    return np.asarray(pa.chunked_array(parts, pa.int32()).fill_null(-1).to_numpy())


def _listed(pair: Pair, outcome: Outcome) -> tuple[str | None, ...]:
    """Return the pair's row of pairs.parquet."""
    locations = (name_of(location) if location else None for location in (pair.ingress, pair.egress))
    result = None if outcome.status == "failed" else pair.folder
    return (pair.name, outcome.status, outcome.error, result, *locations, outcome.warning_codes)


def _aggregates(done: Sequence[tuple[Pair, Outcome]]) -> list[pa.Table]:
    """Return the pairs' rows. Each repeats its pair's warning codes, so that this table alone shows a doubtful pair."""

    def rows(table: pa.Table, pair: Pair, outcome: Outcome) -> pa.Table:
        added = {
            "first_ns": pa.scalar(outcome.first_ns, pa.int64()),
            "result": pa.scalar(pair.folder),
            "warnings": pa.scalar(outcome.warning_codes, pa.string()),
        }
        for column, value in added.items():
            table = table.append_column(column, pa.repeat(value, len(table)))
        return _named(table, pair.name)

    parts = [rows(outcome.tables["aggregates"], pair, outcome) for pair, outcome in done if outcome.tables]
    return parts or [rows(AGGREGATES.empty_table(), *done[0])]


def _curves(done: Sequence[tuple[Pair, Outcome]]) -> list[pa.Table]:
    parts = [_named(outcome.tables["curves"], pair.name) for pair, outcome in done if outcome.tables]
    return parts or [_named(CURVES.empty_table(), "")]


def _in_order(table: pa.Table, names: pa.Array) -> pa.Table:
    """Return the rows in the order of the pairs."""
    position = positions(table["name"], names)
    return table.take(np.argsort(position, kind="stable")) if (np.diff(position) < 0).any() else table


def _with_manifest_columns(tables: dict[str, pa.Table], pairs: Sequence[Pair], names: pa.Array) -> dict[str, pa.Table]:
    """Return the tables, each with the manifest's further columns (such as `site`) at its end.

    A column whose name any of the tables already uses gets the prefix `manifest_` in all of them.
    """
    taken = {*LABEL_COLUMNS, *(column.casefold() for table in tables.values() for column in table.column_names)}
    pair_of_row = {name: positions(table["name"], names) for name, table in tables.items()}
    pair_of_row["pairs"] = np.arange(len(pairs), dtype=np.int32)  # by order, since several faulty rows may lack a name
    tables = dict(tables)
    for column in dict.fromkeys(column for pair in pairs for column in pair.further):
        cells = pa.array([pair.further.get(column) or None for pair in pairs], pa.string())
        while column in taken:
            column = f"manifest_{column}"
        taken.add(column)
        for name, table in tables.items():
            tables[name] = table.append_column(column, cells.take(pair_of_row[name]))
    return tables


def _table(rows: Sequence[Sequence[str | None]], schema: pa.Schema) -> pa.Table:
    return pa.Table.from_pylist([dict(zip(schema.names, row, strict=True)) for row in rows], schema)


def _named(table: pa.Table, name: str) -> pa.Table:
    return table.add_column(0, "name", pa.DictionaryArray.from_arrays(np.zeros(len(table), np.int32), pa.array([name])))


def _joined(tables: list[pa.Table]) -> pa.Table:
    """Return one table. A pair may have millions of rows, so the labels that repeat in them stay dictionaries."""
    return pa.concat_tables(map(_encoded, tables), promote_options="permissive").unify_dictionaries().combine_chunks()


def _encoded(table: pa.Table) -> pa.Table:
    for position, field in enumerate(table.schema):
        if field.name in LABEL_COLUMNS and pa.types.is_string(field.type):
            table = table.set_column(position, field.name, table[position].dictionary_encode())
    return table


def _text(value: str) -> str:
    """Return valid text, whatever bytes a file's name has."""
    return value.encode(errors="backslashreplace").decode()
