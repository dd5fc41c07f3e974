"""What a set of charts is about: one aggregate in one direction."""

from dataclasses import dataclass

import polars as pl

from pcapmp.estimation.estimates import KINDS
from pcapmp.minplus import Curve
from pcapmp.report.findings import LABELS, QUEUED, frame_of
from pcapmp.report.narrowing import narrowed
from pcapmp.report.words import instant, shape, title
from pcapmp.results.tables import ResultTables, Row

_CHARTED_TABLES = ("timeline", "latencies", "trains", "chirps")


@dataclass(frozen=True)
class Subject:
    """An aggregate's rows in one direction, and the curves of the row that guarantees the least."""

    title: str
    rows: pl.DataFrame  # one for each window, and in a batch for each pair
    row: Row
    curves: dict[str, Curve]  # by kind
    details: dict[str, pl.DataFrame]  # of every row
    alone: bool  # no other aggregate goes in its direction, so the charts of the whole direction are its own

    @property
    def note(self) -> str:
        """Return the guarantee in words, and which of several rows it is of; or why there is none."""
        if "guarantee" not in self.curves:
            return "There were too few packets for a curve."
        said = shape(self.curves["guarantee"], self.row)
        if len(self.rows) == 1:
            return said
        which = [f"the pair {self.row['name']}"] if "name" in self.row else []
        if self.row["window_start_ns"] is not None:
            which.insert(0, f"the window from {instant(self.row['window_start_ns'])}")
        among = " of those that built a queue" if self.row["verdict"] in QUEUED else ""
        return f"The curves are of {' in '.join(which)}, which has the lowest rate{among}. {said}"

    def detail_of_row(self, name: str) -> pl.DataFrame:
        """Return the part of a details table that belongs to `row`; empty if the result has no such table."""
        if name not in self.details:
            return pl.DataFrame()
        return self.details[name].filter(pl.col("window_start_ns").eq_missing(self.row["window_start_ns"]))


def subjects(tables: ResultTables, found: pl.DataFrame, most: int) -> list[Subject]:
    """Return the subjects of the first findings, which are the busiest."""
    labels = found.select(LABELS).unique(maintain_order=True).head(most)
    tables = narrowed(tables, "aggregate", labels["aggregate"].to_list())
    return [
        _subject(
            narrowed(narrowed(tables, "aggregate", [aggregate]), "direction", [direction]),
            alone=len(found.filter(direction=direction)) == 1,
        )
        for aggregate, direction in labels.iter_rows()
    ]


def _subject(tables: ResultTables, alone: bool) -> Subject:
    rows = frame_of(tables.aggregates)
    never_queued = ~pl.col("verdict").is_in(QUEUED)  # such a row shows the traffic's rate, not the path's
    order = never_queued, "rate_bps", -pl.col("latency_ns")
    row = rows.sort(order, nulls_last=True, maintain_order=True).row(0, named=True)
    curves = {kind: tables.curve(row, kind) for kind in KINDS}
    return Subject(
        title=title({name: row[name] for name in LABELS}),
        rows=rows,
        row=row,
        curves={kind: curve for kind, curve in curves.items() if curve is not None},
        details={name: frame_of(table) for name, table in tables.details.items() if name in _CHARTED_TABLES},
        alone=alone,
    )
