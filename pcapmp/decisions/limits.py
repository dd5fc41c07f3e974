"""The limits of a service level, from the command line, from Python or from a CSV file."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction

from pcapmp.errors import InputError
from pcapmp.io.files import StrPath
from pcapmp.io.spreadsheet import Row, read_rows
from pcapmp.labels import format_share
from pcapmp.units import Quantity, format_duration, parse_count, parse_duration

Maxima = Mapping[str, Quantity] | Iterable[str]
"""Limits by name, as `{"delay_p99": "20ms", "dscp=46:loss": "0.1%"}`, or as `--max` takes them."""


def _parse_share(value: Quantity) -> float:
    """Return the share in text such as `0.1%`. From Python, a number is the share itself."""
    text = str(value).strip() if isinstance(value, str) else f"{float(value) * 100:.12f}%"
    found = re.fullmatch(r"\+?((?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d{1,2})?) *(%|percent|ppm)?", " ".join(text.split()))
    number = Fraction(found[1].replace(",", ".")) if found else None
    if found and number and not found[2]:
        raise InputError(f"{value!r} has no unit: wanted a share, such as 0.1%")
    if not found or number is None or (share := number / (10**6 if found[2] == "ppm" else 100)) > 1:
        raise InputError(f"{value!r} is not a share from 0% to 100%")
    return float(share)


def _parse_packets(value: Quantity) -> int:
    return parse_count(re.sub(r"\s*(packets?|p)$", "", str(value).strip()))


@dataclass(frozen=True)
class Figure:
    """Something that a limit can be put on."""

    column: str  # of aggregates.parquet
    parse: Callable[[Quantity], float]
    write: Callable[[float], str]
    aliases: tuple[str, ...] = ()


def _duration(column: str, *aliases: str) -> Figure:
    return Figure(column, parse_duration, format_duration, aliases)


FIGURES = {
    "delay_min": _duration("delay_min_ns"),
    "delay_p50": _duration("delay_p50_ns", "p50", "median delay"),
    "delay_p95": _duration("delay_p95_ns", "p95"),
    "delay_p99": _duration("delay_p99_ns", "p99"),
    "delay_p999": _duration("delay_p999_ns", "p999", "p99.9", "delay_p99.9"),
    "delay_max": _duration("delay_max_ns", "max delay"),
    "ipdv_p99": _duration("ipdv_p99_ns", "ipdv", "jitter", "jitter_p99"),
    "outage": _duration("outage_ns"),
    "loss": Figure("lost", _parse_share, format_share, ("packet loss", "max loss")),
    "lost": Figure("lost", _parse_packets, "{:,.0f}".format),
    "loss_run_max": Figure("loss_run_max", _parse_packets, "{:,.0f}".format, ("loss_run",)),
    "reordering": Figure("reordered_late", _parse_share, format_share),
    "reordered_late": Figure("reordered_late", _parse_packets, "{:,.0f}".format),
}
_NAMES = {alias: name for name, figure in FIGURES.items() for alias in (name, *figure.aliases)}
_KNOWN = (
    f"The names are {', '.join(name for name, each in FIGURES.items() if each.parse is parse_duration)} (each a time, "
    "such as 20ms); loss, reordering (a share, such as 0.1%); and lost, loss_run_max, reordered_late (packets)"
)
_EVERY = ("", "*", "any", "both")
_NO_LIMIT = ("", "-", "–", "n/a", "na", "none", "null")


@dataclass(frozen=True)
class Limit:
    """The most that one figure may be, in every row of an aggregate."""

    figure: str  # a key of FIGURES
    most: float  # nanoseconds, a share or packets
    aggregate: str | None = None  # None for every aggregate
    direction: str | None = None  # None for both


def read_limits(maxima: Maxima = (), file: StrPath | None = None) -> tuple[Limit, ...]:
    """Return the limits of both sources, each once. Raise `InputError` for one that cannot be read, or for none."""
    if isinstance(maxima, Mapping):
        limits = [_named(name, value) for name, value in maxima.items()]
    else:
        limits = [_written(text) for text in ([maxima] if isinstance(maxima, str) else maxima)]
    if file is not None:
        limits += _of_file(file)
    if not limits:
        raise InputError(f"there is no limit to check: give --max NAME=LIMIT or --limits FILE. {_KNOWN}")
    return tuple(dict.fromkeys(limits))


def _written(text: str) -> Limit:
    name, equals, value = text.rpartition("=")
    if not equals or ":" in value:
        raise InputError(f"the limit {text!r} is not NAME=LIMIT or AGGREGATE:NAME=LIMIT. {_KNOWN}")
    return _named(name, value)


def _named(name: str, value: Quantity) -> Limit:
    aggregate, _, name = name.rpartition(":")
    name = name.strip().lower()
    # The name of a column, such as delay_p99_ns, gives a bare number its unit.
    if name.endswith("_ns") and (name := name.removesuffix("_ns")) and str(value).strip().isdecimal():
        value = f"{value} ns"
    if name not in _NAMES:
        raise InputError(f"there is no figure {name!r} to limit. {_KNOWN}")
    return Limit(_NAMES[name], _parsed(_NAMES[name], value), aggregate.strip() or None)


def _parsed(figure: str, value: Quantity) -> float:
    try:
        return FIGURES[figure].parse(value)
    except (InputError, TypeError) as error:
        raise InputError(f"the limit on {figure}: {error}. {_KNOWN}") from None


def _of_file(file: StrPath) -> list[Limit]:
    """Return the limits in a CSV file that has a row for each aggregate, and a column for each figure."""
    optional = {name: figure.aliases for name, figure in FIGURES.items()} | {"direction": ()}
    try:
        rows = read_rows(file, {"aggregate": ("class",)}, optional, refuse_numbers=True)
    except InputError as error:
        raise InputError(f"{error}. {_KNOWN}" if "column" in str(error) else str(error)) from None
    limits: list[Limit] = []
    for row in rows:
        try:
            limits += _of_row(row)
        except InputError as error:
            raise InputError(f"{os.fspath(file)}, line {row.line}: {error}") from None
    if not limits:
        raise InputError(f"{os.fspath(file)}: has no limit; wanted a column for each figure to limit. {_KNOWN}")
    return limits


def _of_row(row: Row) -> Iterator[Limit]:
    aggregate, direction = row.cells["aggregate"], row.cells["direction"].casefold()
    if direction not in (*_EVERY, "forward", "reverse"):
        raise InputError(f"the direction is {direction!r}: wanted forward, reverse or both")
    for figure in FIGURES:
        if (cell := row.cells[figure]).casefold() in _NO_LIMIT:
            continue
        if not aggregate:  # a merged cell, or a row of totals, must not turn into a limit on everything
            raise InputError("the aggregate is missing; write * for every aggregate")
        # Spreadsheets separate cells by something else where the comma is the decimal mark, and there 1.500 is 1500.
        if row.separator != "," and re.match(r"[1-9]\d{0,2}\.\d{3}(?!\d)", cell):
            raise InputError(f"{figure}: {cell!r} is ambiguous: write no thousands separator, and not three decimals")
        most = _parsed(figure, f"{cell} {row.units.get(figure, '')}".strip() if cell[-1].isdigit() else cell)
        every = aggregate.casefold() in _EVERY
        yield Limit(figure, most, None if every else aggregate, None if direction in _EVERY else direction)
