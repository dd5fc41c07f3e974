"""A result in the formats of other tools."""

import json
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pcapmp.errors import InputError
from pcapmp.export.nancy import write_curves
from pcapmp.export.saihu import network
from pcapmp.io.files import StrPath, atomic_file
from pcapmp.io.spreadsheet import as_text
from pcapmp.results.schema import FORMAT_VERSION, PACKETS
from pcapmp.results.tables import ResultTables, plain

FORMATS = ("csv", "json", "saihu", "nancy", "tc")
_SUFFIXES = {".saihu.json": "saihu", ".nancy.json": "nancy", ".json": "json", ".csv": "csv", ".sh": "tc"}
_BATCH_ROWS = 1 << 16


def export(tables: ResultTables, path: StrPath, format: str | None = None, table: str | None = None) -> None:
    """Write one file, whole or not at all."""
    format = _format(path, format)
    if table is not None:
        _check_table(tables, table, format)
    with atomic_file(path) as written:
        if format == "csv":
            _write_csv(_parts(tables, table or "aggregates"), written)
        elif format == "json":
            _write_json(tables, [table] if table else ["aggregates", "curves"], written)
        elif format == "tc":
            from pcapmp.export.tc import script  # loads the model, which the other formats need not wait for

            written.write_text(script(tables), encoding="utf-8", newline="\n")
        elif format == "nancy":
            write_curves(tables, written)
        else:
            written.write_text(json.dumps(network(tables), indent=2, allow_nan=False) + "\n")


def _format(path: StrPath, format: str | None) -> str:
    if format is None:
        format = next((each for end, each in _SUFFIXES.items() if Path(path).name.lower().endswith(end)), None)
        if format is None:
            raise InputError(f"{path}: give --format, or a name that ends in one of {', '.join(_SUFFIXES)}")
    if format.lower() not in FORMATS:
        raise InputError(f"there is no format {format!r}: wanted one of {', '.join(FORMATS)}")
    return format.lower()


def _check_table(tables: ResultTables, table: str, format: str) -> None:
    known = ["aggregates", "curves", *tables.details, *(["packets"] if tables.packets else [])]
    if format not in ("csv", "json"):
        raise InputError(f"--table is for csv and json, and not for {format}")
    if table not in known:
        raise InputError(f"there is no table {table!r}; the result has {', '.join(known)}")


def _parts(tables: ResultTables, name: str) -> Iterator[pa.Table]:
    """Yield a table in pieces of bounded size. There is at least one, since a header needs the columns."""
    if name == "packets" and tables.packets:
        yield PACKETS.empty_table()
        yield from (pa.table(batch.cast(PACKETS)) for batch in tables.packets())
        return
    table = ({"aggregates": tables.aggregates, "curves": tables.curves} | tables.details)[name]
    for start in range(0, max(len(table), 1), _BATCH_ROWS):
        yield plain(table.slice(start, _BATCH_ROWS))


def _write_csv(parts: Iterator[pa.Table], path: Path) -> None:
    with path.open("wb") as file:
        for number, part in enumerate(parts):
            safe = pa.table([_as_text(column) for column in part.columns], list(map(as_text, part.column_names)))
            pyarrow.csv.write_csv(safe, file, pyarrow.csv.WriteOptions(include_header=number == 0))


def _as_text(column: pa.ChunkedArray) -> pa.ChunkedArray | pa.Array:
    """Mark the cells that a spreadsheet would run as text, since labels come from captures and plugins."""
    if column.type not in (pa.string(), pa.large_string(), pa.string_view()):
        return column
    encoded = column.cast(pa.string()).combine_chunks().dictionary_encode()
    return pa.array(map(as_text, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)


def _write_json(tables: ResultTables, names: list[str], path: Path) -> None:
    """Write one object, with a line for each row."""
    with path.open("w", encoding="utf-8") as file:
        file.write('{"metadata": ' + json.dumps({"format_version": FORMAT_VERSION} | tables.provenance.to_json()))
        for name in names:
            file.write(f",\n{json.dumps(name)}: [")
            separator = "\n"
            for part in _parts(tables, name):
                for row in _finite(part).to_pylist():
                    file.write(separator + json.dumps(row, default=str))
                    separator = ",\n"
            file.write("\n]")
        file.write("}\n")


def _finite(table: pa.Table) -> pa.Table:
    """Return the table with null in place of infinity, which JSON lacks."""
    columns = [
        pc.if_else(pc.is_finite(each), each, None) if pa.types.is_floating(each.type) else each for each in table
    ]
    return pa.table(columns, table.column_names)
