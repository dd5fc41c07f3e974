"""Every chart that a section or a subject has the data for, in the order of reading."""

from collections.abc import Iterator
from typing import Any

import altair as alt

from pcapmp.report.charts.course import course_figure
from pcapmp.report.charts.curves import curve_figures
from pcapmp.report.charts.drawing import CONFIG, Figure
from pcapmp.report.charts.history import history_figure
from pcapmp.report.charts.latency import latency_figures
from pcapmp.report.charts.probes import probe_figures
from pcapmp.report.charts.room import room_figure
from pcapmp.report.charts.timeline import timeline_figures
from pcapmp.report.charts.trend import trend_figures
from pcapmp.report.section import Section
from pcapmp.report.subjects import Subject


def section_figures(section: Section) -> list[Figure]:
    """Return a section's charts, which are of the whole path."""
    return [
        *map(course_figure, section.courses),
        *map(room_figure, section.rooms),
        *map(history_figure, section.histories),
    ]


def figures(subject: Subject) -> Iterator[Figure]:
    """Yield a subject's charts. The trend comes first, since the others show only one of its points."""
    for some in (trend_figures, probe_figures, curve_figures, latency_figures, timeline_figures):
        yield from some(subject)


def specification(chart: alt.TopLevelMixin) -> dict[str, Any]:
    """Return the chart as Vega-Lite, in the report's own style whatever Altair theme the caller has enabled."""
    with alt.theme.enable("none"):
        return chart.to_dict(validate=False) | {"config": CONFIG, "background": "white"}


def take_legend(spec: dict[str, Any]) -> dict[str, str]:
    """Remove the legends from a specification, and return their colours by series, the topmost line's first.

    A page sets them as text instead, which wraps where Vega's legend would be cut off.
    """
    colours: dict[str, str] = {}
    for view in spec.get("vconcat", [spec]):
        for layer in view["layer"]:
            if (colour := layer.get("encoding", {}).get("color", {})).get("legend"):
                colours |= zip(colour["scale"]["domain"][::-1], colour["scale"]["range"][::-1], strict=True)
                colour["legend"] = None
    return colours
