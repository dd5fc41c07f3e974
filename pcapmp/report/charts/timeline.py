"""One aggregate's traffic over time, from the bins that every result of captures stores."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from pcapmp.minplus.pieces import Floats
from pcapmp.report.charts.axes import Axis, time_scale
from pcapmp.report.charts.drawing import (
    BLUE,
    GREY,
    LANE_HEIGHT,
    ORANGE,
    PANEL_HEIGHT,
    RED,
    Figure,
    Layer,
    Plot,
    panel_axes,
    stacked,
)
from pcapmp.report.subjects import Subject
from pcapmp.units import BPS_PER_BYTE_PER_NS, format_duration

_MOST_BINS = 400
_BINS_AROUND_QUEUE = 12
_PLAIN_GAP = 0.05  # the share of a chart's height at which two lines are plainly apart
FLOWS = {"Arrived": ORANGE, "Departed": BLUE}
_LOSS_SHOWN = "A loss is shown when the packet arrived."

Panel = tuple[Plot, list[Layer]]


def timeline_figures(subject: Subject) -> Iterator[Figure]:
    """Yield the charts of all the windows together. A chain or a batch stores no bins, and has none."""
    if len(subject.details.get("timeline", ())) < 2:
        return
    bins = coarsened(subject.details["timeline"], _MOST_BINS)
    first_ns, last_ns = bins["time_ns"][0], bins["end_ns"][-1]
    time = time_scale(first_ns, last_ns)
    step_ns = max(float(np.median((bins["end_ns"] - bins["time_ns"]).to_numpy())), (last_ns - first_ns) / _MOST_BINS)
    bins = bins.with_columns(start=time.place(bins["time_ns"]), end=time.place(bins["end_ns"]))
    x, steps = time.axis, f"In steps of {format_duration(step_ns)}. "
    delivered, lossy = bins["arrived_bytes"][-1] > 0, bins["lost"].sum() > 0
    if delivered:
        yield _cumulative(x, bins)
    if subject.alone:  # its delay, loss and throughput are those of the whole direction, which come earlier
        if delivered:
            caption = steps + "The most bytes that were inside the path."
            yield Figure("Backlog over time", caption, stacked([_backlog(x, bins)]), wide=True)
    elif delivered:
        panels = [_rates(x, bins, step_ns, time.unit_ns), delay_panel(x, bins)]
        panels += [loss_panel(x, bins)] if lossy else []
        caption = steps + "The mean rate of the packets that got through, the range of their delays, and the most "
        caption += "bytes inside the path. " + (_LOSS_SHOWN if lossy else "No packet was lost.")
        yield Figure("Traffic over time", caption, stacked([*panels, _backlog(x, bins)]), wide=True)
    elif lossy:
        yield Figure("Traffic over time", steps + _LOSS_SHOWN, stacked([loss_panel(x, bins, is_last=True)]), wide=True)


def coarsened(bins: pl.DataFrame, most: int) -> pl.DataFrame:
    """Return at most `most` bins with an `end_ns`, which keep every peak and every loss."""
    bins = bins.sort("time_ns").with_columns(end_ns=pl.col("time_ns") + pl.col("duration_ns"))
    if len(bins) <= most:
        return bins
    width_ns = (bins["time_ns"][-1] - bins["time_ns"][0]) // most + 1
    return bins.group_by(slot=(pl.col("time_ns") - bins["time_ns"][0]) // width_ns, maintain_order=True).agg(
        pl.col("time_ns", "delay_min_ns").min(),
        pl.col("end_ns", "arrived_bytes", "departed_bytes", "delay_max_ns", "backlog_max_bytes").max(),
        pl.col("lost").sum(),
    )


def _cumulative(x: Axis, bins: pl.DataFrame) -> Figure:
    """Chart the totals so far. The chart opens on the largest queue if that would be too small to see in the whole."""
    edges, arrived, departed = _totals(bins)
    x, y = replace(x, ticks=5), Axis("Data so far", "B", 1.05 * arrived[-1])
    caption = "The gap between the lines is the delay (across) and the backlog (up)."
    peak = int(np.argmax(arrived - departed))
    first, last = max(peak - _BINS_AROUND_QUEUE, 0), min(peak + _BINS_AROUND_QUEUE, len(edges) - 1)
    if _PLAIN_GAP * (arrived[last] - departed[first]) < arrived[peak] - departed[peak] < _PLAIN_GAP * arrived[-1]:
        x = replace(x, low=edges[first], high=edges[last])
        y = replace(y, low=departed[first], high=arrived[last] + 0.05 * (arrived[last] - departed[first]))
        caption += " This is the part of the trace with the largest queue."
    plot = Plot(x, y, FLOWS)
    layers = [*plot.traced("Arrived", edges, arrived), *plot.traced("Departed", edges, departed)]
    return Figure("Arrivals and departures", caption, plot.chart(*layers))


def _rates(x: Axis, bins: pl.DataFrame, step_ns: float, unit_ns: float) -> Panel:
    edges, *totals = _totals(bins)
    grid = edges[0] + np.arange(0, (edges[-1] - edges[0]) * unit_ns + step_ns, step_ns) / unit_ns
    rates = [BPS_PER_BYTE_PER_NS * np.diff(np.interp(grid, edges, total)) / step_ns for total in totals]
    plot = Plot(*panel_axes(x, Axis("Rate", "bit/s", 1.1 * float(np.max(rates))), False), FLOWS)
    middles = (grid[:-1] + grid[1:]) / 2
    arrived = plot.traced("Arrived", middles, rates[0])
    return plot, arrived + plot.traced("Departed", middles, rates[1])


def _totals(bins: pl.DataFrame) -> tuple[Floats, Floats, Floats]:
    """Return times, and the bytes that had arrived and departed. Nothing arrives between the bins of two windows."""
    before = pl.col("arrived_bytes").shift(fill_value=0)
    after_gap = pl.col("time_ns") > pl.col("end_ns").shift(fill_value=-1)
    starts = bins.select(
        after_gap=after_gap,
        end="start",
        arrived_bytes=before,
        departed_bytes=pl.min_horizontal(before, "departed_bytes"),
    )
    columns = ("end", "arrived_bytes", "departed_bytes")
    edges, arrived, departed = (
        pl.concat([starts.filter("after_gap").select(columns), bins.select(columns)]).sort("end").to_numpy().T
    )
    return edges, arrived, departed


def delay_panel(x: Axis, bins: pl.DataFrame, lane_count: int = 1) -> Panel:
    """Draw a bar from each bin's lowest delay to its highest, with room above them for that many lanes of tags.

    The bins have a `start` and an `end` on the axis.
    """
    bins = bins.drop_nulls("delay_max_ns")
    low, high = (bins[name].to_numpy() / 1e9 for name in ("delay_min_ns", "delay_max_ns"))
    height = PANEL_HEIGHT + LANE_HEIGHT * (lane_count - 1)
    y = Axis("Delay", "s", 1.2 * high.max() * height / PANEL_HEIGHT)
    plot = Plot(*panel_axes(x, y, False), {"Delay": GREY}, legend=False, panel_height=height)
    return plot, [plot.bars("Delay", bins["start"], bins["end"], high, low)]


def loss_panel(x: Axis, bins: pl.DataFrame, is_last: bool = False) -> Panel:
    """Draw a bar for each bin that lost packets, of which there is at least one."""
    bins = bins.filter(pl.col("lost") > 0)
    y = Axis("Packets lost", "", 1.2 * bins["lost"].to_numpy().max())
    plot = Plot(*panel_axes(x, y, is_last), {"Lost": RED}, legend=False)
    return plot, [plot.bars("Lost", bins["start"], bins["end"], bins["lost"])]


def _backlog(x: Axis, bins: pl.DataFrame) -> Panel:
    y = Axis("Backlog", "B", 1.1 * bins["backlog_max_bytes"].to_numpy().max())
    plot = Plot(*panel_axes(x, y, True), {"Backlog": GREY}, legend=False)
    bins = bins.filter(pl.col("backlog_max_bytes") > 0)
    return plot, [plot.bars("Backlog", bins["start"], bins["end"], bins["backlog_max_bytes"])]
