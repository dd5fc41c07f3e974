"""What sets the report of a prediction apart: it says that it is one, and compares it with the measurement."""

from collections.abc import Callable, Iterator

import polars as pl

from pcapmp.labels import aggregate_label
from pcapmp.report import words
from pcapmp.report.findings import detail
from pcapmp.report.listings import Column, Listing
from pcapmp.report.section import Section
from pcapmp.results.tables import ResultTables
from pcapmp.units import format_duration

PREDICTION_TITLE = "A prediction: what would happen on the path"
PREDICTION_CODE = "prediction"  # of the warning that says what was changed
_MOST_AGGREGATES = 500  # with three lines each
_BEFORE_AND_AFTER = (
    "What was measured, and what the model of the path predicts after the change, with those that change most first. "
    "The range covers several runs of the model, and how far it missed the measurement itself. Everything below this "
    "table is predicted."
)


def _rough_duration(duration_ns: float) -> str:
    return format_duration(float(f"{duration_ns:.3g}"))


_FIGURES: dict[str, tuple[str, Callable[[float], str]]] = {
    "delay_p50_ns": ("median delay", _rough_duration),
    "delay_p99_ns": ("99 % within", _rough_duration),
    "loss": ("share lost", words.percent),
}


def prediction_lead(tables: ResultTables) -> list[str]:
    """Return the sentence that says what was predicted, or nothing for a measurement."""
    said = [each.message for each in tables.provenance.warnings if each.code == PREDICTION_CODE]
    return [f"{message[0].upper()}{message[1:]}." for message in said[:1]]


def prediction_sections(tables: ResultTables) -> Iterator[Section]:
    """Yield the table of before and after, if the result is a prediction."""
    if (rows := detail(tables, "prediction")).is_empty():
        return
    loss, delay = ((pl.col(name) - pl.col(f"before_{name}")).abs() for name in ("loss", "delay_p99_ns"))
    rows = rows.sort(loss.round(3), delay, descending=True, nulls_last=True, maintain_order=True)
    lines = []
    for row in rows.head(_MOST_AGGREGATES).iter_rows(named=True):
        for name, (figure, spell) in _FIGURES.items():
            values = (row[prefix + name] for prefix in ("before_", "", "low_", "high_"))
            before, after, low, high = ("-" if value is None else spell(value) for value in values)
            span = low if low == high else f"{low} to {high}"
            lines.append((aggregate_label(row["aggregate"]), row["direction"], figure, before, after, span))
    headings = ("Aggregate", "Direction", "Figure", "Measured", "Predicted", "Likely range")
    columns = [Column(*column) for column in zip(headings, zip(*lines, strict=True), strict=True)]
    yield Section("Before and after", [_BEFORE_AND_AFTER], Listing("prediction", columns, "first"))
