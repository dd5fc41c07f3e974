"""The service curves, and the same curves as rates."""

from collections.abc import Iterator
from dataclasses import replace

import altair as alt
import numpy as np

from pcapmp.minplus import Curve
from pcapmp.minplus.pieces import Floats
from pcapmp.report.charts.axes import Axis
from pcapmp.report.charts.drawing import BLUE, DASHED, GREEN, ORANGE, Figure, Plot
from pcapmp.report.subjects import Subject
from pcapmp.units import format_duration, format_rate

_COLOURS = {"envelope": GREEN, "estimate": ORANGE, "guarantee": BLUE}
_NAMES = {"guarantee": "Guarantee", "estimate": "Estimate (best seen)", "envelope": "Envelope (traffic)"}
_MOST_CORNERS = 400
_ZOOM_OUT = 100  # how far past the first view an endless segment is drawn


def curve_figures(subject: Subject) -> Iterator[Figure]:
    """Yield the charts of an aggregate's curves, if it has a guarantee."""
    if "guarantee" not in subject.curves:
        return
    shape_ns = _shape_ns(subject)
    whole_ns = max(1.4 * _evidence_end_ns(subject), shape_ns)
    on_estimate = "The estimate is drawn where it shows more than the guarantee."
    if "estimate" in subject.curves and not (_estimate(subject, 0, _ZOOM_OUT * whole_ns)[1] > 0).any():
        on_estimate = "The estimate is left out: it shows no more than the guarantee, as behind a standing queue."
        subject = replace(subject, curves={kind: each for kind, each in subject.curves.items() if kind != "estimate"})
    yield Figure(
        "Service curves",
        "Once a queue forms, the path delivers at least the guarantee. The envelope is the most that arrived. "
        f"The gap between them bounds the delay (across) and the backlog (up). {on_estimate}",
        _service_curves(subject, whole_ns),
    )
    if whole_ns > 8 * shape_ns:
        yield Figure(
            "Service curves: the start",
            "A close-up of the latency, where the guarantee leaves zero, and of any burst that follows.",
            _service_curves(subject, shape_ns),
        )
    caption = "The mean rate that a transfer of each duration can count on. No queue lasted into the grey part."
    yield Figure("Rate against time scale", caption, _rates(subject, whole_ns))


def _service_curves(subject: Subject, view_ns: float) -> alt.LayerChart:
    guarantee, evidence_ns = subject.curves["guarantee"], _evidence_end_ns(subject)
    end_ns = _ZOOM_OUT * view_ns
    highest = max(curve(view_ns) for curve in subject.curves.values())
    # An envelope far above the service would flatten the two curves that matter.
    top = 1.05 * min(highest, 3 * max(guarantee(view_ns), subject.curves.get("estimate", guarantee)(view_ns)))
    plot = _plot(subject, Axis("Length of the interval", "s", view_ns / 1e9), Axis("Data", "B", top))
    layers = plot.shade(evidence_ns / 1e9, end_ns / 1e9, "extrapolated") if evidence_ns < end_ns else []
    if "envelope" in subject.curves:
        t_ns, data = _corners(subject.curves["envelope"], 0, end_ns)
        layers += plot.traced(_name(subject, "envelope"), t_ns / 1e9, data)
    if "estimate" in subject.curves:
        t_ns, data = _estimate(subject, 0, end_ns)
        layers += plot.traced(_name(subject, "estimate"), t_ns / 1e9, data)
    t_ns, data = _corners(guarantee, 0, min(evidence_ns, end_ns))
    layers += plot.traced(_name(subject, "guarantee"), t_ns / 1e9, data)
    if evidence_ns < end_ns:
        t_ns, data = _corners(guarantee, evidence_ns, end_ns)
        layers += plot.traced(_name(subject, "guarantee"), t_ns / 1e9, data, strokeDash=DASHED)
    latency_ns = subject.row["latency_ns"]
    return plot.chart(*layers, *plot.marker(latency_ns / 1e9, f"latency {format_duration(latency_ns)}"))


def _rates(subject: Subject, view_ns: float) -> alt.LayerChart:
    guarantee, evidence_ns = subject.curves["guarantee"], _evidence_end_ns(subject)
    estimate = subject.curves.get("estimate", guarantee)
    first_ns = max(min(curve.t_ns[0] for curve in (guarantee, estimate)), _shape_ns(subject) / 300, 1) / 2
    last_ns = max(10 * view_ns, estimate.t_ns[-1])
    scales = {kind: _time_scales(curve, first_ns, last_ns) for kind, curve in subject.curves.items()}
    rates = {kind: 8e9 * subject.curves[kind](t_ns) / t_ns for kind, t_ns in scales.items()}
    sustained = subject.row["rate_bps"]
    best = max(sustained, *(rates[kind].max(initial=0) for kind in rates if kind != "envelope"))
    plot = _plot(
        subject,
        Axis("Length of the interval (log scale)", "s", last_ns / 1e9, first_ns / 1e9, log=True),
        Axis("Mean rate", "bit/s", 1.3 * min(best, 6 * sustained or best)),
    )
    layers = plot.shade(max(evidence_ns, first_ns) / 1e9, _ZOOM_OUT * last_ns / 1e9, "extrapolated", label_on_top=True)
    if "envelope" in scales:
        layers += plot.traced(_name(subject, "envelope"), scales["envelope"] / 1e9, rates["envelope"])
    if "estimate" in scales:
        t_ns, data = _estimate(subject, first_ns, last_ns)
        layers += plot.traced(_name(subject, "estimate"), t_ns / 1e9, 8e9 * data / t_ns)
    for t_ns, style in (
        (np.minimum(scales["guarantee"], max(evidence_ns, first_ns)), {}),
        (np.maximum(scales["guarantee"], evidence_ns), {"strokeDash": DASHED}),
    ):
        t_ns = np.unique(t_ns)
        layers += plot.traced(_name(subject, "guarantee"), t_ns / 1e9, 8e9 * guarantee(t_ns) / t_ns, **style)
    return plot.chart(*layers, *plot.level(sustained, f"guaranteed rate {format_rate(sustained)}"))


def _estimate(subject: Subject, start_ns: float, end_ns: float) -> tuple[Floats, Floats]:
    """Return points on the estimate, with gaps where it is below the guarantee.

    The estimate is the most that was seen to be served in an interval, and no more can be served than was waiting. So
    it falls short where traffic ran out, or where a window began behind the backlog of the one before. There it says
    nothing about the path. A staircase is exact only at its lags, so those are joined and its treads are left out.
    """
    estimate, guarantee = subject.curves["estimate"], subject.curves["guarantee"]
    t_ns = _time_scales(estimate, max(start_ns, 1), end_ns)
    if not len(t_ns):
        return t_ns, t_ns
    # The line between two lags must clear the guarantee's corners too.
    joined_ns = np.union1d(t_ns, _thinned(guarantee.t_ns[(guarantee.t_ns > t_ns[0]) & (guarantee.t_ns < t_ns[-1])]))
    data = np.interp(joined_ns, t_ns, estimate(t_ns)) if _is_staircase(estimate) else estimate(joined_ns)
    return joined_ns, np.where(data >= guarantee(joined_ns), data, np.nan)


def _plot(subject: Subject, x: Axis, y: Axis) -> Plot:
    return Plot(x, y, {_name(subject, kind): colour for kind, colour in _COLOURS.items() if kind in subject.curves})


def _name(subject: Subject, kind: str) -> str:
    return "Estimate (from the probes)" if kind == "estimate" and _is_probed(subject) else _NAMES[kind]


def _is_probed(subject: Subject) -> bool:
    return bool(subject.row.get("probes"))


def _evidence_end_ns(subject: Subject) -> float:
    """Return the lag at which the evidence ends. It is counted from the smallest delay."""
    return float((subject.row["delay_min_ns"] or 0) + (subject.row["evidence_ns"] or 0))


def _shape_ns(subject: Subject) -> float:
    """Return an interval that shows the guarantee's every corner, and a few packets at its last rate."""
    row = subject.row
    packet_ns = 8e9 * (row["packet_max_bytes"] or 0) / row["rate_bps"] if row["rate_bps"] else 0
    return float(max(2.5 * subject.curves["guarantee"].t_ns[-1], 5 * packet_ns, 10))


def _is_staircase(curve: Curve) -> bool:
    return len(curve.t_ns) > 0 and not curve.rate_bps.any()


def _corners(curve: Curve, start_ns: float, end_ns: float) -> tuple[Floats, Floats]:
    """Return the curve as a line through points, with two at each jump."""
    inside = _thinned(curve.t_ns[(curve.t_ns > start_ns) & (curve.t_ns <= end_ns)])
    t_ns = np.concatenate([[start_ns], np.repeat(inside, 2), [end_ns]])
    asked_ns = t_ns.copy()
    asked_ns[1:-1:2] = np.nextafter(inside, 0)
    return t_ns, curve(asked_ns)


def _time_scales(curve: Curve, first_ns: float, last_ns: float) -> Floats:
    """Return the lags at which to read the curve. A staircase is exact only at its lags."""
    corners = _thinned(curve.t_ns[(curve.t_ns >= first_ns) & (curve.t_ns <= last_ns)])
    return corners if _is_staircase(curve) else np.union1d(corners, np.geomspace(first_ns, last_ns, 120))


def _thinned(t_ns: Floats) -> Floats:
    return t_ns.take(np.unique(np.linspace(0, len(t_ns) - 1, min(len(t_ns), _MOST_CORNERS)).astype(np.intp)))
