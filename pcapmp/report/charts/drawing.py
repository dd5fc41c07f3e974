"""What the charts share: colours, plots, and layers that hold their data by column."""

import itertools
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, cast

import altair as alt
import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from pcapmp.report.charts.axes import Axis

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, RED, SKY, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#6b7280"
DASHED = [6, 4]
WIDTH, HEIGHT = 440, 260
MARGIN = 120  # what the axes take, beside the width of the plot
WIDE = 2 * WIDTH + MARGIN

_INK = "currentColor"  # the colour of the text around the chart, so that a page's dark theme reaches into it
CONFIG = {
    "font": "Helvetica, Arial, sans-serif",
    "view": {"stroke": None},
    "axis": {"labelFontSize": 11, "titleFontSize": 12, "titleFontWeight": "normal", "gridOpacity": 0.1}
    | dict.fromkeys(["labelColor", "titleColor", "gridColor"], _INK),
    "axisX": {"labelOverlap": "greedy", "labelSeparation": 10},
    "axisY": {"minExtent": 68},
    "text": {"color": _INK},
    "legend": {"orient": "top", "title": None, "labelFontSize": 12, "labelLimit": 0, "offset": 8},
    "title": {"anchor": "start", "frame": "group", "fontSize": 14, "subtitleFontSize": 12, "subtitleColor": "#4b5563"},
}

PANEL_HEIGHT, LANE_HEIGHT = 110, 13
_THINNEST_LINE, _LINE_STEP = 2, 2  # each line shows by a pixel on either side of the one that is drawn over it
_UNDER_OPACITY = 0.6  # so that the wider lines do not draw the eye from the one on top
_TAG_SHARE = 0.07  # of a plot's width: what a tag of two digits takes on a phone
_LEGEND_LETTERS = 70  # a longer legend does not fit across a plot, and so has a line for each series
_ZOOM_NUMBERS = itertools.count()

Layer = alt.Chart


class Figure(NamedTuple):
    """A chart, and the words that say how to read it."""

    title: str
    caption: str
    chart: alt.LayerChart | alt.VConcatChart
    wide: bool = False


@dataclass(frozen=True)
class Plot:
    """A pair of axes and the colour of each series, from which layers are made.

    Lines are to be drawn in the order of `colours`. Each is thinner than the one before, so none can hide another.
    """

    x: Axis
    y: Axis
    colours: Mapping[str, str]
    legend: bool = True
    panel_height: int = PANEL_HEIGHT  # where it is one of several that are stacked

    def line(self, series: str, x: ArrayLike, y: ArrayLike, **style: Any) -> Layer:
        """Draw a line through the points in their order. A missing value leaves a gap."""
        line = self._series(series, x=x, y=y).transform_window(position="row_number()")
        above = len(self.colours) - 1 - list(self.colours).index(series)
        width, opacity = _THINNEST_LINE + _LINE_STEP * above, _UNDER_OPACITY if above else 1
        style = {"strokeWidth": width, "strokeOpacity": opacity, "strokeJoin": "round", **style}
        return cast(
            Layer, line.encode(order="position:Q").mark_line(clip=True, invalid="break-paths-show-domains", **style)
        )

    def bars(self, series: str, start: ArrayLike, end: ArrayLike, high: ArrayLike, low: ArrayLike = 0) -> Layer:
        """Draw bars from `start` to `end`, and from `low` to `high`. The outline keeps a thin one visible."""
        bars = self._series(series, x=start, end=end, y=high, low=np.broadcast_to(low, np.shape(high)))
        # The chart's frame sets the range of x. Vega-Lite misreads a range of dates on a layer that has an x2.
        x = self.x.encoding("x")
        del x["scale"]["domain"]
        bars = self._telling(bars, series).encode(alt.X(**x), x2=alt.X2(field="end"), y2=alt.Y2(field="low"))
        return cast(Layer, bars.mark_rect(clip=True, aria=False, stroke=self.colours[series], strokeWidth=1))

    def points(self, series: str, x: ArrayLike, y: ArrayLike, notes: Sequence[str] = (), **style: Any) -> Layer:
        """Draw dots that tell their values, and a note each, under the pointer."""
        dots = self._telling(self._series(series, x=x, y=y, **({"note": notes} if notes else {})), series, bool(notes))
        style = {"size": 45, "opacity": 1} | style
        return cast(Layer, dots.mark_circle(clip=True, aria=False, **style))

    def traced(self, series: str, x: ArrayLike, y: ArrayLike, **style: Any) -> list[Layer]:
        """Draw a line whose corners tell their values."""
        return [self.line(series, x, y, **style), self.points(series, x, y, size=120, fillOpacity=0)]

    def marker(self, x: float, label: str) -> list[Layer]:
        """Draw a vertical rule, labelled on the side that has more room."""
        at = columns_of(x=[x]).encode(alt.X(**self.x.encoding("x")))
        left = x > (np.sqrt(self.x.low * self.x.high) if self.x.log else (self.x.low + self.x.high) / 2)
        text = _label(at, label, align="right" if left else "left", dx=-5 if left else 5, y=9)
        return [at.mark_rule(clip=True, color=GREY, strokeDash=[2, 3]), *(text if label else [])]

    def tags(self, x: ArrayLike, labels: Sequence[str]) -> list[Layer]:
        """Draw short labels along the top, each in the lane that `lanes` gives it."""
        x = np.asarray(x)
        lane, share = lanes(self.x, x), (x - self.x.low) / (self.x.high - self.x.low)
        # A tag at either end stands to the inner side of its place, so that it is not cut.
        sides = np.select([share < _TAG_SHARE / 2, share > 1 - _TAG_SHARE / 2], ["left", "right"], "center")
        layers = []
        for place, label, own, side in zip(x.tolist(), labels, lane.tolist(), sides.tolist(), strict=True):
            at = columns_of(x=[place]).encode(alt.X(**self.x.encoding("x")))
            style = {"align": side, "y": 7 + LANE_HEIGHT * own, "fontWeight": "bold", "fontSize": 12}
            layers.append(at.mark_text(text=label, clip=True, **style))
        return layers

    def level(self, y: float, label: str) -> list[Layer]:
        """Draw a horizontal rule, labelled at its left end."""
        at = columns_of(y=[y]).encode(alt.Y(**self.y.encoding("y")))
        return [at.mark_rule(clip=True, color=GREY, strokeDash=[2, 3]), *_label(at, label, align="left", x=5, dy=-8)]

    def shade(self, start: float, end: float, label: str, *, label_on_top: bool = False) -> list[Layer]:
        """Draw a grey background from `start` to `end`, labelled where the first view ends."""
        at = columns_of(x=[start], end=[end]).encode(alt.X(**self.x.encoding("x")))
        layers = [at.mark_rect(clip=True, color=GREY, opacity=0.12).encode(x2=alt.X2(field="end"))]
        if start < self.x.high:
            at = at.encode(alt.X(**self.x.encoding("edge"))).transform_calculate(edge=str(float(self.x.high)))
            y = 9 if label_on_top else HEIGHT - 9
            layers.append(at.mark_text(text=label, clip=True, align="right", dx=-5, y=y, opacity=0.7))
        return layers

    def chart(
        self, *layers: Layer, zoom: alt.Parameter | None = None, width: int = WIDTH, height: int = HEIGHT
    ) -> alt.LayerChart:
        """Return a chart of the layers, the last on top. It zooms along both axes, unless given a `zoom` to share."""
        scales = _zoom("x", "y") if zoom is None else zoom
        frame = columns_of(x=[], y=[]).encode(alt.X(**self.x.encoding("x")), alt.Y(**self.y.encoding("y")))
        return alt.LayerChart(layer=[frame.mark_point().add_params(scales), *layers], width=width, height=height)

    def _telling(self, layer: Layer, series: str, with_notes: bool = False) -> Layer:
        tooltip = [
            alt.Tooltip("x_text:N", title=self.x.name),
            alt.Tooltip("y_text:N", title=series),
        ]
        if with_notes:
            tooltip.append(alt.Tooltip("note:N", title="Of"))
        spelt = layer.transform_calculate(x_text=self.x.text("datum.x"), y_text=self.y.text("datum.y"))
        return spelt.encode(tooltip=tooltip)

    def _series(self, series: str, **columns: ArrayLike) -> Layer:
        scale = alt.Scale(domain=list(self.colours), range=list(self.colours.values()))
        abreast = 0 if len("".join(self.colours)) <= _LEGEND_LETTERS else 1
        legend = alt.Legend(symbolType="square", symbolOpacity=1, columns=abreast) if self.legend else None
        return (
            columns_of(**columns)
            .transform_calculate(series=json.dumps(series))
            .encode(
                alt.X(**self.x.encoding("x")),
                alt.Y(**self.y.encoding("y")),
                alt.Color(field="series", type="nominal", scale=scale, legend=legend),
            )
        )


def stacked(panels: Sequence[tuple[Plot, list[Layer]]]) -> alt.VConcatChart:
    """Return wide charts, one above the other, that zoom together along x."""
    zoom = _zoom("x")  # one for all: with one each, only the last chart's would move the shared axis
    charts = [plot.chart(*layers, zoom=zoom, width=WIDE, height=plot.panel_height) for plot, layers in panels]
    return cast(alt.VConcatChart, alt.vconcat(*charts, spacing=14).resolve_scale(x="shared", color="independent"))


def panel_axes(x: Axis, y: Axis, is_last: bool) -> tuple[Axis, Axis]:
    """Return the axes for one of several stacked charts: only the last has a title under it."""
    return (x if is_last else replace(x, title=None)), replace(y, ticks=3)


def lanes(axis: Axis, x: ArrayLike) -> np.ndarray[Any, Any]:
    """Return the lane of each tag, counted from the top, such that no two overprint even on a narrow page."""
    share = (np.asarray(x) - axis.low) / (axis.high - axis.low)
    lane = np.zeros(len(share), int)
    for tag in range(len(share)):
        taken = lane[:tag][np.abs(share[:tag] - share[tag]) < _TAG_SHARE]
        lane[tag] = min(set(range(tag + 1)) - set(taken.tolist()))
    return lane


def peaks(rows: pl.DataFrame, column: str, most: int) -> pl.DataFrame:
    """Return at most `most` rows: of each stretch, the one that is highest in `column`."""
    stretch = pl.int_range(pl.len()) * most // pl.len()
    highest = pl.int_range(pl.len()) == pl.col(column).arg_max()
    return rows.with_columns(stretch=stretch).filter(highest.over("stretch")).drop("stretch")


def _zoom(*axes: Literal["x", "y"]) -> alt.Parameter:
    wheel = "wheel![event.ctrlKey || event.metaKey]"  # the wheel alone still scrolls the page
    return alt.selection_interval(f"zoom{next(_ZOOM_NUMBERS)}", bind="scales", encodings=list(axes), zoom=wheel)


def _label(at: Layer, text: str, **place: Any) -> list[Layer]:
    """Draw text with an edge in the background's colour, so that it can be read across a line."""
    edge = at.mark_text(text=text, clip=True, aria=False, stroke="white", strokeWidth=4, strokeJoin="round", **place)
    return [edge, at.mark_text(text=text, clip=True, **place)]


def columns_of(**columns: ArrayLike) -> Layer:
    """Start a layer with its data as a list for each column, which is a third the size of an object for each row."""
    values = {name: _listed(np.asarray(column)) for name, column in columns.items()}
    text = json.dumps([values], separators=(",", ":"))  # Altair would copy a list, number by number, at every step
    return alt.Chart({"values": text, "format": {"type": "json"}}).transform_flatten(list(columns))


def _listed(column: np.ndarray[Any, Any]) -> list[Any]:
    if column.dtype.kind == "U":
        return list(column.tolist())
    # Ten digits are more than a chart can show, except of a clock time, which needs all its milliseconds.
    rounded = (round(value, 2) if value > 1e8 else float(f"{value:.10g}") for value in column.astype(float).tolist())
    return [value if math.isfinite(value) else None for value in rounded]
