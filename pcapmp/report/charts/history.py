"""The load, delay, loss and free rate of one path of an archive, from pair to pair."""

import numpy as np
import polars as pl

from pcapmp.io.text import printable
from pcapmp.report.charts.axes import Axis, time_scale
from pcapmp.report.charts.drawing import BLUE, GREEN, GREY, ORANGE, RED, SKY, Figure, Plot, panel_axes, peaks, stacked
from pcapmp.report.listings import LOST_SHARE
from pcapmp.report.section import History

_MOST_POINTS = 250  # of a series: about one for every four pixels
# Each panel's title and unit, and the colour and the values of each of its series
_PANELS: list[tuple[str, str, dict[str, tuple[str, pl.Expr]]]] = [
    ("Load", "bit/s", {"Link": (GREY, pl.col("link_rate_bps")), "Load": (BLUE, pl.col("load_bps"))}),
    (
        "Delay",
        "s",
        {"Least delay": (SKY, pl.col("delay_min_ns") / 1e9), "99 % within": (ORANGE, pl.col("delay_p99_ns") / 1e9)},
    ),
    ("Lost", "%", {"Lost": (RED, 100 * LOST_SHARE)}),
    ("Free", "bit/s", {"Free on average": (GREEN, pl.col("room_bps"))}),
]
_WORST_WHEN_LOW = ("Link", "Least delay", "Free on average")


def history_figure(history: History) -> Figure:
    """Return panels that zoom together, with a numbered rule at each change. A panel of nothing but 0 is left out."""
    pairs, changes = history.pairs, history.changes
    time = time_scale(pairs["first_ns"][0], pairs["first_ns"][-1], padding=0.02)
    tops = [max(pairs.select(value.max()).item() or 0 for _, value in series.values()) for *_, series in _PANELS]
    chosen = [(panel, top) for panel, top in zip(_PANELS, tops, strict=True) if top] or [(_PANELS[0], 1)]
    changes_x = time.place(changes["first_ns"])
    panels = []
    for number, ((title, unit, series), top) in enumerate(chosen, 1):
        values = {name: pairs.select("name", "first_ns", y=value).drop_nulls() for name, (_, value) in series.items()}
        colours = {name: colour for name, (colour, _) in series.items() if len(values[name])}
        plot = Plot(*panel_axes(time.axis, Axis(title, unit, 1.25 * top), number == len(chosen)), colours)
        layers = [layer for x in np.unique(changes_x).tolist() for layer in plot.marker(x, "")]
        for name in colours:
            ranked = values[name].with_columns(badness=pl.col("y") * (-1 if name in _WORST_WHEN_LOW else 1))
            shown = peaks(ranked, "badness", _MOST_POINTS)
            x, notes = time.place(shown["first_ns"]), [printable(each) for each in shown["name"]]
            joined = "step-after" if name == "Link" else "linear"  # a link's rate holds until it changes
            layers += [
                plot.line(name, x, shown["y"], interpolate=joined),
                plot.points(name, x, shown["y"], notes, size=16),
            ]
        if number == 1:
            layers += plot.tags(changes_x, [str(each) for each in changes["number"]])
        panels.append((plot, layers))

    caption = "A dot for each pair of captures."
    if len(pairs) > _MOST_POINTS:
        caption = f"Of {len(pairs):,} pairs of captures, the worst of each stretch is drawn."
    caption += "" if pairs["lost"].sum() else " No packet was lost."
    if pairs["room_bps"].count():
        caption += " The free rate is the link's less the load and any hidden traffic. A new flow can count on less."
    caption += " The numbers mark the changes that are listed below." if len(changes) else ""
    return Figure(f"Load, delay, loss and room over time: {printable(history.title)}", caption, stacked(panels), True)
