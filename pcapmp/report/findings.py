"""One line of figures for each aggregate and direction, whatever the number of windows behind it."""

import polars as pl
import pyarrow as pa

from pcapmp.results.tables import ResultTables

LABELS = ("aggregate", "direction")
DIRECTIONS = ("forward", "reverse")
QUEUED = ("linear", "nonlinear")  # the verdicts of rows whose packets waited
_METHOD_COLUMNS = ("rate_limit_bps",)  # of probes
_COUNTED_COLUMNS = ("packets", "bytes", "lost", "reordered_late")
_WORST_COLUMNS = (*(f"delay_{rank}_ns" for rank in ("p50", "p95", "p99", "p999", "max")), "ipdv_p99_ns", "loss_run_max")


def findings(tables: ResultTables) -> pl.DataFrame:
    """Return the findings, the busiest first. A batch's pairs stay apart.

    The rate is the lowest, and the latency the highest, of the windows that built a queue. A window without a queue
    shows only how light the traffic was, so such windows count only where there is no other kind.
    """
    keys = ["name", *LABELS] if is_batch(tables) else [*LABELS]
    queued = pl.col("verdict").is_in(QUEUED)
    counted = [name for name in _COUNTED_COLUMNS if name in tables.aggregates.column_names]
    counts = queued | ~queued.any()
    return (
        frame_of(tables.aggregates)
        .group_by(keys, maintain_order=True)
        .agg(
            *(pl.when(pl.col(name).count() > 0).then(pl.col(name).sum()) for name in counted),
            *(pl.col(name).max() for name in _WORST_COLUMNS if name in tables.aggregates.column_names),
            pl.col("latency_ns").filter(counts).max(),
            pl.col("rate_bps").filter(counts).min(),
            pl.col("latency_relative").any(),
            verdicts=pl.col("verdict").unique(maintain_order=True),
            verdict_counts=pl.col("verdict").unique_counts(),
            windows=pl.col("window_start_ns").count(),
            queued_rows=queued.sum(),
            highest_rate_bps=pl.col("rate_bps").filter(counts).max(),
            **{name: pl.col(name).first() for name in _METHOD_COLUMNS if name in tables.aggregates.column_names},
        )
        .sort("bytes", descending=True, nulls_last=True, maintain_order=True)
    )


def detail(tables: ResultTables, name: str, direction: str | None = None) -> pl.DataFrame:
    """Return one of the result's other tables, or its lines of one direction. It is empty if there is none."""
    if name not in tables.details:
        return pl.DataFrame()
    frame = frame_of(tables.details[name])
    return frame if direction is None else frame.filter(direction=direction)


def is_batch(tables: ResultTables) -> bool:
    """Return whether the rows come from many pairs of captures, each with a `name`."""
    return tables.provenance.command == "batch"


def frame_of(table: pa.Table) -> pl.DataFrame:
    """Return the table in Polars, with labels as plain strings."""
    return pl.DataFrame(table).with_columns(pl.col(pl.Categorical).cast(pl.String))
