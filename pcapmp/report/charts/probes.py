"""What the trains of a rate scan, or the chirps, found."""

from collections.abc import Iterator

import polars as pl

from pcapmp.report.charts.axes import Axis
from pcapmp.report.charts.drawing import BLUE, GREY, RED, Figure, Layer, Plot, peaks
from pcapmp.report.subjects import Subject
from pcapmp.units import format_rate

_MOST_POINTS = 1000
_MOST_JOINED_SCANS = 5


def probe_figures(subject: Subject) -> Iterator[Figure]:
    """Yield the chart of a scan or of chirps, if the result is of either."""
    trains, chirps = subject.detail_of_row("trains"), subject.detail_of_row("chirps")
    if len(trains):
        yield _backlog_against_rate(trains, subject.row.get("rate_limit_bps"))
    if len(chirps):
        yield _chirp_limits(chirps, subject.row.get("rate_limit_bps"))


def _backlog_against_rate(trains: pl.DataFrame, limit_bps: float | None) -> Figure:
    trains = peaks(trains.sort("rate_bps"), "backlog_max_bytes", _MOST_POINTS)
    kinds = {"Within the limit": (BLUE, pl.col("linear")), "Past the limit": (RED, ~pl.col("linear"))}
    plot = Plot(
        Axis("Rate of the train", "bit/s", 1.05 * trains["rate_bps"].to_numpy().max()),
        Axis("Largest backlog", "B", 1.12 * trains["backlog_max_bytes"].to_numpy().max()),
        {name: colour for name, (colour, _) in kinds.items()},
    )
    layers = []
    scans = trains.partition_by("scan")
    for scan in scans if len(scans) <= _MOST_JOINED_SCANS else []:
        line = plot.line("Within the limit", scan["rate_bps"], scan["backlog_max_bytes"], strokeWidth=1, stroke=GREY)
        layers.append(line)
    for name, (_, condition) in kinds.items():
        chosen = trains.filter(condition)
        notes = [f"scan {scan}, {lost:,} lost" for scan, lost in chosen.select("scan", "lost").iter_rows()]
        layers.append(plot.points(name, chosen["rate_bps"], chosen["backlog_max_bytes"], notes))
    caption = "Each dot is a train at a constant rate. Past the path's limit, the backlog climbs much faster."
    if limit_bps is None:
        caption += " This scan did not reach the limit."
    else:
        layers += plot.marker(limit_bps, f"limit {format_rate(limit_bps)}")
    return Figure("Backlog against rate", caption, plot.chart(*layers))


def _chirp_limits(chirps: pl.DataFrame, limit_bps: float | None) -> Figure:
    chirps = chirps.gather_every(-(-len(chirps) // _MOST_POINTS))
    plot = Plot(
        Axis("Chirp", "", chirps["chirp"].to_numpy().max() + 0.5, 0.5),
        Axis("Rate", "bit/s", 1.1 * chirps["last_rate_bps"].to_numpy().max()),
        {"Delays began to grow": RED, "Highest rate sent": GREY},
    )
    layers: list[Layer] = [
        plot.points("Highest rate sent", chirps["chirp"], chirps["last_rate_bps"]),
        plot.points("Delays began to grow", chirps["chirp"], chirps["rate_limit_bps"]),
    ]
    caption = "The rate at which each chirp's delays began to grow for good. A chirp is too short to fill a shared "
    caption += "queue at once, so this can lie above what the path sustains."
    if limit_bps is None:
        caption = "No chirp was fast enough for its delays to grow for good, so the path's limit was not reached."
    else:
        layers += plot.level(limit_bps, f"median {format_rate(limit_bps)}")
    return Figure("The limit that each chirp found", caption, plot.chart(*layers))
