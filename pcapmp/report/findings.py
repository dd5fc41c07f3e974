"""One line of figures for each aggregate and direction, whatever the number of windows behind it."""

import polars as pl
import pyarrow as pa

from pcapmp.results.tables import ResultTables

LABELS = ("aggregate", "direction")


def findings(tables: ResultTables) -> pl.DataFrame:
    """The busiest first, with the lowest rate and the highest latency of the windows. A batch's pairs stay apart."""
    keys = ["name", *LABELS] if is_batch(tables) else [*LABELS]
    queued_rate = pl.col("rate_bps").filter(pl.col("verdict") != "unsaturated")
    return (
        frame_of(tables.aggregates)
        .group_by(keys, maintain_order=True)
        .agg(
            *(pl.when(pl.col(name).count() > 0).then(pl.col(name).sum()) for name in ("packets", "bytes", "lost")),
            pl.col("latency_ns", "delay_max_ns").max(),
            pl.col("rate_bps").min(),
            pl.col("latency_relative").any(),
            verdicts=pl.col("verdict").unique(maintain_order=True),
            verdict_counts=pl.col("verdict").unique_counts(),
            windows=pl.col("window_start_ns").count(),
            queued_rate_bps=queued_rate.min(),
            **{name: pl.col(name).first() for name in _METHOD_COLUMNS if name in tables.aggregates.column_names},
        )
        .sort("bytes", descending=True, nulls_last=True, maintain_order=True)
    )


_METHOD_COLUMNS = ("rate_limit_bps", "tight_hop")


def is_batch(tables: ResultTables) -> bool:
    """Whether the rows come from many pairs of captures, each with a `name`."""
    return tables.provenance.command == "batch"


def frame_of(table: pa.Table) -> pl.DataFrame:
    """The table in Polars, with labels as plain strings."""
    return pl.DataFrame(table).with_columns(pl.col(pl.Categorical).cast(pl.String))
