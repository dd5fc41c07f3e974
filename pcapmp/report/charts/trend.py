"""The guarantee from window to window, or from one pair of a batch to the next."""

from collections.abc import Iterator

import polars as pl

from pcapmp.io.text import printable
from pcapmp.minplus.pieces import Floats
from pcapmp.report.charts.axes import Axis, time_scale
from pcapmp.report.charts.drawing import BLUE, RED, SKY, Figure, Plot, panel_axes, stacked
from pcapmp.report.subjects import Subject

_COLOURS = {"linear": BLUE, "nonlinear": RED, "unsaturated": SKY}
_MOST_SPANS = 250


def trend_figures(subject: Subject) -> Iterator[Figure]:
    """Yield the chart of the trend, if there are several rows and one has a guarantee."""
    if len(subject.rows) < 2 or subject.row["rate_bps"] is None:
        return
    in_batch = "name" in subject.rows.columns
    rows, x = _placed(subject.rows, in_batch)
    shown = _extremes(rows)
    colours = {verdict: colour for verdict, colour in _COLOURS.items() if verdict in shown["verdict"]}
    caption = f"The guarantee of each {'pair of captures' if in_batch else 'window'}, coloured by its verdict."
    if "unsaturated" in rows["verdict"]:
        caption += " An unsaturated one shows how light the traffic was, not that the path slowed."
    if rows["rate_bps"].has_nulls():
        caption += " Those with too few packets are left out."
    if len(shown) < rows["rate_bps"].count():
        caption += f" Of {len(rows):,}, the extremes of each stretch are drawn."
    rate_bps, latency_s = shown["rate_bps"].to_numpy(), shown["latency_ns"].to_numpy() / 1e9
    rate = Axis("Guaranteed rate", "bit/s", 1.15 * rate_bps.max())
    panels = []
    for y, values, is_last in ((rate, rate_bps, False), (_latency_axis(latency_s), latency_s, True)):
        plot = Plot(*panel_axes(x, y, is_last), colours, legend=not is_last)
        layers = []
        for verdict in colours:
            chosen = (shown["verdict"] == verdict).to_numpy()
            names = [printable(name) for name in shown["name"].filter(chosen)] if in_batch else []
            layers.append(plot.points(verdict, shown["x"].filter(chosen), values[chosen], names))
        panels.append((plot, layers))
    yield Figure("Trend", caption, stacked(panels), wide=True)


def _latency_axis(latency_s: Floats) -> Axis:
    """Return a logarithmic axis where one stall would press the other windows to the floor."""
    lowest, highest = latency_s.min(), latency_s.max()
    if 0 < 50 * lowest < highest:
        return Axis("Latency (log scale)", "s", 2 * highest, lowest / 2, log=True)
    return Axis("Latency", "s", 1.15 * highest)


def _placed(rows: pl.DataFrame, in_batch: bool) -> tuple[pl.DataFrame, Axis]:
    """Return the rows in order, with their place `x` on an axis, and that axis."""
    times = [name for name in ("window_start_ns", "first_ns") if name in rows.columns]
    rows = rows.with_columns(start_ns=pl.coalesce(times)).sort("start_ns", maintain_order=True)
    if in_batch and (rows["start_ns"].has_nulls() or rows["start_ns"].n_unique() < len(rows)):
        rows = rows.with_columns(x=pl.int_range(1, len(rows) + 1))  # pairs that start together would hide each other
        return rows, Axis("Number, in order of time", "", len(rows) + 0.5, 0.5)
    rows = rows.drop_nulls("start_ns")
    time = time_scale(rows["start_ns"][0], rows["start_ns"][-1], padding=0.02)
    return rows.with_columns(x=time.place(rows["start_ns"])), time.axis


def _extremes(rows: pl.DataFrame) -> pl.DataFrame:
    """Thin many rows to those with the lowest and highest rate and the highest latency of each stretch."""
    rows = rows.drop_nulls("rate_bps")
    if len(rows) <= 3 * _MOST_SPANS:
        return rows
    position, rate, latency = pl.int_range(pl.len()), pl.col("rate_bps"), pl.col("latency_ns")
    extreme = (position == rate.arg_min()) | (position == rate.arg_max()) | (position == latency.arg_max())
    return rows.with_columns(span=position * _MOST_SPANS // len(rows)).filter(extreme.over("span"))
