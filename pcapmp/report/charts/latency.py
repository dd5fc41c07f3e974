"""The latency that each rate would need."""

from collections.abc import Iterator

import numpy as np

from pcapmp.minplus.pieces import Floats
from pcapmp.report.charts.axes import Axis
from pcapmp.report.charts.drawing import BLUE, Figure, Plot
from pcapmp.report.subjects import Subject
from pcapmp.units import format_duration, format_rate

_SERIES = "Least latency that the packets kept to"
_LEVEL = 1.05  # latencies within this factor of each other look level in the chart


def latency_figures(subject: Subject) -> Iterator[Figure]:
    """Yield the chart, if the guarantee was found by a search over rates."""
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
    shown = rates_bps <= fastest_bps
    caption = _caption(rates_bps[shown], latencies_s[shown] * 1e9, rate_bps, subject.row["verdict"])
    marker = plot.marker(rate_bps, f"guaranteed {format_rate(rate_bps)}")
    yield Figure("Latency against rate", caption, plot.chart(*layers, *marker))


def _caption(rates_bps: Floats, latencies_ns: Floats, rate_bps: float, verdict: str) -> str:
    """Describe the very points that are drawn, since the curve may climb, fall or stay level on either side."""
    own_ns = float(np.interp(rate_bps, rates_bps, latencies_ns))
    end = f"{format_duration(latencies_ns[-1])} at {format_rate(rates_bps[-1])}"
    said = "The latency that a promise of each rate would need. Above the guaranteed rate it "
    if latencies_ns[-1] > _LEVEL * own_ns:
        said += f"climbs, to {end}."
    elif own_ns > _LEVEL * latencies_ns[-1]:
        said += f"falls, to {end}, as each packet takes less time."
    else:
        said += "stays level."
    if verdict == "unsaturated":
        return (
            f"{said} The traffic did not reach the path's limit, so the guarantee stops at the rate that was carried."
        )
    if latencies_ns[-1] <= _LEVEL * own_ns:
        return f"{said} So the curve shows no limit, and the guarantee stops at the service that was seen."
    return said
