"""A list of requests, from a CSV file or from Python."""

import contextlib
import inspect
import logging
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from pcapmp.decisions.admission.request import Request, parse_request
from pcapmp.errors import InputError
from pcapmp.io.files import StrPath
from pcapmp.io.spreadsheet import Row, read_rows
from pcapmp.units import parse_count, parse_duration, parse_rate, parse_size, quantity

Requests = StrPath | Iterable[Mapping[str, Any]] | Any
"""A CSV file, or for each flow the arguments of `admit` that describe it and perhaps a `name`: as dictionaries, or as
the rows of a Polars, pandas or Arrow table."""

_REQUIRED = {"delay": ("delay target", "max delay", "deadline")}
_OPTIONAL = {
    "rate": ("sustained rate", "mean rate"),
    "burst": ("burst size", "bucket"),
    "name": ("flow", "id"),
    "peak": ("peak rate",),
    "packet size": ("packet", "packet length"),
    "count": ("calls", "qty", "quantity", "number of calls", "number of flows"),
    "preset": (),
    "aggregate": (),
    "direction": (),
}
_ARGUMENTS = list(inspect.signature(parse_request).parameters)[1:]
_PARSERS: dict[str, Callable[[Any], float]] = {
    "rate": parse_rate,
    "burst": parse_size,
    "delay": parse_duration,
    "peak": parse_rate,
    "packet size": parse_size,
    "count": parse_count,
}
_POINT_AND_THREE_DIGITS = re.compile(r"[1-9]\d{0,2}\.\d{3}(?!\d)")
_NO_VALUE = ("", "-", "n/a", "na", "none", "null")
# What spreadsheets and people call the row that adds up the others
_TOTAL = re.compile(
    r"(?i)(grand |sub[- ]?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|gesamtergebnis)(:| \(.*)?"
)
_SUM_ROUNDING = 0.01  # a spreadsheet saves its cells as it shows them, which may be to three digits


def read_requests(requests: Requests, overhead_bytes: int) -> list[tuple[str, Request]]:
    """Return each request and where it stands. All are read first, so that a bad one leaves no half answer."""
    if not isinstance(requests, str | os.PathLike):
        entries = ((f"request {number}", each) for number, each in enumerate(_dictionaries(requests), 1))
        return list(_parsed(entries, overhead_bytes))
    rows = _without_totals(read_rows(requests, _REQUIRED, _OPTIONAL, refuse_numbers=True), requests)
    if not rows:
        raise InputError(f"{requests}: has a header, but no requests")
    return list(_parsed(((f"{requests}, line {row.line}", row) for row in rows), overhead_bytes))


def _without_totals(rows: list[Row], path: object) -> list[Row]:
    """Leave out the rows that add up others. One that is called a total but may be a flow is refused."""
    flows: list[Row] = []
    section_start = 0
    for row in rows:
        if not (label := next(filter(_TOTAL.fullmatch, (row.cells | row.further).values()), None)):
            flows.append(row)
            continue
        if row.cells["delay"][:1].isdigit() and not _adds_up(row, flows) and not _adds_up(row, flows[section_start:]):
            raise InputError(
                f"{path}, line {row.line}: is called {label!r}, but is not the sum of the rows above; delete it, or "
                "give the flow another name"
            )
        logging.getLogger("pcapmp").warning("warning: %s, line %d: passing over the row %r", path, row.line, label)
        section_start = len(flows)
    return flows


def _adds_up(total: Row, rows: list[Row]) -> bool:
    def amount(row: Row, column: str) -> float:
        return _amount(row, column) if row.cells[column].casefold() not in _NO_VALUE else 0

    for column in ("rate", "count"):
        with contextlib.suppress(InputError):
            summed = sum(amount(row, column) for row in rows)
            if summed and math.isclose(amount(total, column), summed, rel_tol=_SUM_ROUNDING):
                return True
    return False


def _dictionaries(requests: Any) -> list[dict[str, Any]]:
    """Return each request's arguments. An empty cell of a table is an argument that was not given."""
    if not any(hasattr(requests, method) for method in ("to_dicts", "to_pylist", "to_dict")):
        return [dict(each) for each in requests]
    if hasattr(requests, "to_dicts") or hasattr(requests, "to_pylist"):
        rows = requests.to_dicts() if hasattr(requests, "to_dicts") else requests.to_pylist()
    else:
        rows = requests.astype(object).where(requests.notna(), None).to_dict("records")
    if unknown := [name for name in (rows[0] if rows else ()) if name not in _ARGUMENTS]:
        raise InputError(f"the table of requests has a column {unknown[0]!r}: wanted only {', '.join(_ARGUMENTS)}")
    return [{name: value for name, value in row.items() if value is not None} for row in rows]


def _parsed(entries: Iterable[tuple[str, Row | dict[str, Any]]], overhead_bytes: int) -> Iterator[tuple[str, Request]]:
    for place, entry in entries:
        try:
            yield place, parse_request(overhead_bytes, **(_arguments(entry) if isinstance(entry, Row) else entry))
        except InputError as error:
            raise InputError(f"{place}: {error}") from None


def _arguments(row: Row) -> dict[str, Any]:
    def given(column: str) -> bool:
        return row.cells[column].casefold() not in _NO_VALUE

    def optional(column: str) -> float | None:
        return _amount(row, column) if given(column) else None

    return {
        "rate_bps": optional("rate") if given("preset") else _amount(row, "rate"),
        "burst_bytes": optional("burst") if given("preset") else _amount(row, "burst"),
        "delay_ns": _amount(row, "delay"),
        "peak_bps": optional("peak"),
        "packet_bytes": optional("packet size"),
        "count": _amount(row, "count") if given("count") else 1,
        "preset": row.cells["preset"] if given("preset") else None,
        "aggregate": row.cells["aggregate"] or None,
        "direction": row.cells["direction"].casefold() or None,
        "name": row.cells["name"] or f"line {row.line}",
    }


def _amount(row: Row, column: str) -> float:
    """Return a cell's quantity. A bare number takes the unit of its header."""
    cell, unit = row.cells[column], row.units.get(column, "")
    if column == "count" and unit.casefold() in ("calls", "flows"):
        unit = ""
    if not cell:
        raise InputError(f"the {column} is missing")
    bare = cell[-1].isdigit()
    in_bytes = _PARSERS[column] is parse_size and bare and unit.lower() in ("", "b", "byte", "bytes")
    # Spreadsheets separate cells by something else where the comma is the decimal mark, and there 1.500 is 1500.
    if _POINT_AND_THREE_DIGITS.match(cell) and (in_bytes or row.separator != ","):
        raise InputError(f"{column}: {cell!r} is ambiguous: write no thousands separator, and not three decimals")
    return quantity(column, f"{cell} {unit}".strip() if bare else cell, _PARSERS[column])
