"""The delay, loss and throughput of one whole direction over time."""

import numpy as np
import polars as pl

from pcapmp.report.charts.axes import Axis, TimeScale, time_scale
from pcapmp.report.charts.drawing import Figure, Plot, lanes, panel_axes, stacked
from pcapmp.report.charts.timeline import FLOWS, Panel, delay_panel, loss_panel
from pcapmp.report.courses import Course
from pcapmp.units import BPS_PER_BYTE_PER_NS, format_duration, format_rate

# How many times the fastest departures the chart shows at most. A faster link or burst would flatten them.
_IN_VIEW = 4


def course_figure(course: Course) -> Figure:
    """Return panels that zoom together, with the episodes numbered at the top of the first."""
    time = time_scale(course.start_ns, course.end_ns)
    starts_ns = course.steps["time_ns"].to_numpy()
    steps = course.steps.with_columns(start=time.place(starts_ns), end=time.place(starts_ns + course.step_ns))
    episodes = course.episodes.unique("episode", maintain_order=True) if len(course.episodes) else None
    middles = time.place([] if episodes is None else episodes["start_ns"] + episodes["duration_ns"] // 2)
    lane_count = int(lanes(time.axis, middles).max(initial=0)) + 1
    panels = [delay_panel(time.axis, steps, lane_count)] if steps["delay_max_ns"].count() else []
    panels += [loss_panel(time.axis, steps)] if steps["lost"].sum() else []
    panels.append(_throughput(time, steps, course))

    caption = (
        f"In steps of {format_duration(course.step_ns)}. Each bar spans the delays of the packets that arrived then. "
    )
    caption += "A loss is shown when the packet arrived. " if steps["lost"].sum() else "No packet was lost. "
    caption += f"The arrivals {'include' if course.exact else 'leave out'} lost packets." if steps["lost"].sum() else ""
    if episodes is not None:
        plot, layers = panels[0]
        layers += plot.tags(middles, [str(number) for number in episodes["episode"]])
        caption = caption.rstrip() + " The numbers mark the episodes that are listed below."
    title = f"Delay, loss and throughput, {course.direction}"
    return Figure(title, caption.rstrip(), stacked(panels), wide=True)


def _throughput(time: TimeScale, steps: pl.DataFrame, course: Course) -> Panel:
    arrived, departed = (
        BPS_PER_BYTE_PER_NS * steps[name].to_numpy() / course.step_ns for name in ("arrived_bytes", "departed_bytes")
    )
    most_bps, link_bps = _IN_VIEW * float(departed.max()) or float(arrived.max()), course.link_rate_bps or np.inf
    top_bps, shows_link = min(float(np.max([arrived, departed])), most_bps), link_bps <= most_bps
    y = Axis("Throughput", "bit/s", 1.2 * max(top_bps, link_bps if shows_link else 0))
    plot, middles = Plot(*panel_axes(time.axis, y, True), FLOWS), (steps["start"] + steps["end"]) / 2
    layers = plot.traced("Arrived", middles, arrived)
    layers += plot.traced("Departed", middles, departed)
    return plot, layers + (plot.level(link_bps, f"link {format_rate(link_bps)}") if shows_link else [])
