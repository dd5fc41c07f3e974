"""The latency that each rate would need, and its knee."""

from collections.abc import Iterator

import numpy as np

from pcapmp.report.charts.drawing import BLUE, Axis, Figure, Plot
from pcapmp.report.subjects import Subject
from pcapmp.units import format_rate

_SERIES = "Least latency that the packets kept to"
_FLAT = 1.05


def latency_figures(subject: Subject) -> Iterator[Figure]:
    """Nothing unless the guarantee was found by a search over rates."""
    tried, rate_bps = subject.detail_of_row("latencies"), subject.row["rate_bps"]
    if len(tried) < 2 or not rate_bps or not tried["rate_bps"].min() <= rate_bps <= tried["rate_bps"].max():
        return
    tried = tried.sort("rate_bps")
    rates_bps, latencies_s = tried["rate_bps"].to_numpy(), tried["latency_ns"].to_numpy() / 1e9
    fastest_bps = 1.05 * min(rates_bps[-1], 2 * rate_bps)
    near = latencies_s[(rates_bps >= rate_bps / 2) & (rates_bps <= fastest_bps)]
    plot = Plot(
        Axis("Rate promised", "bit/s", fastest_bps),
        Axis("Latency needed", "s", 1.1 * np.max(near, initial=subject.row["latency_ns"] / 1e9)),
        {_SERIES: BLUE},
    )
    layers = [plot.line(_SERIES, rates_bps, latencies_s), plot.points(_SERIES, rates_bps, latencies_s, size=18)]
    caption = "What promising each rate would cost. "
    if subject.row["verdict"] == "unsaturated":
        caption += "The traffic did not reach the path's limit, so the guarantee stops at the rate that was carried."
    elif latencies_s[-1] <= _FLAT * latencies_s[0]:
        caption += "The longest wait hides any knee, so the guaranteed rate is capped by the service that was seen."
    else:
        caption += "The latency climbs past the rate that the path sustains, and the guarantee stays below that knee."
    marker = plot.marker(rate_bps, f"guaranteed {format_rate(rate_bps)}")
    yield Figure("Latency against rate", caption, plot.chart(*layers, *marker))
