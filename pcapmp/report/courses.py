"""The traffic of each direction over time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from pcapmp.report import words
from pcapmp.report.findings import DIRECTIONS, LABELS, detail
from pcapmp.results.tables import ResultTables

_MOST_STEPS = 400  # a timeline has no more bins than this, so finer steps would show nothing new
_NARROW_BINS = 0.9  # the share of the packets' bytes whose bins should be no wider than a step


class Course(NamedTuple):
    """One direction, in equal steps."""

    direction: str
    steps: pl.DataFrame  # time_ns, duration_ns, arrived_bytes, departed_bytes, lost, delay_min_ns, delay_max_ns
    exact: bool  # if not, it was pieced together from timelines, and `arrived_bytes` leaves out the lost packets
    episodes: pl.DataFrame  # a line for each flow of each episode
    link_rate_bps: float | None

    @property
    def start_ns(self) -> int:
        return int(self.steps["time_ns"][0])

    @property
    def step_ns(self) -> int:
        return int(self.steps["duration_ns"][0])

    @property
    def end_ns(self) -> int:
        return int(self.steps["time_ns"][-1]) + self.step_ns

    def times(self, times_ns: Sequence[int | None], step_ns: int) -> list[str]:
        """Return times within the course, for reading. They show their date if it lasts past midnight."""
        return words.times([*times_ns, self.start_ns, self.end_ns - 1], step_ns)[:-2]


def courses(tables: ResultTables) -> list[Course]:
    """Return the forward course, then the reverse one. A chain or a batch's summary stores neither."""
    found = []
    for direction in DIRECTIONS:
        overview, timeline, episodes, path = (
            detail(tables, name, direction) for name in ("overview", "timeline", "episodes", "path")
        )
        if len(overview):
            steps = overview.with_columns(arrived_bytes=pl.col("bytes") + pl.col("lost_bytes"))
        elif len(timeline):
            steps = _added_up(timeline)
        else:
            continue
        found.append(
            Course(direction, steps, len(overview) > 0, episodes, path["link_rate_bps"][0] if len(path) else None)
        )
    return found


def _added_up(timeline: pl.DataFrame) -> pl.DataFrame:
    """Put the rows' bins on one grid, for a result without an overview.

    A bin's bytes are spread evenly over it. Its delays and losses go to the step that holds its middle, so they may be
    misplaced by half a bin. The steps are therefore made about as long as the bins.
    """
    totals = pl.col("arrived_bytes", "departed_bytes")
    bins = timeline.sort("time_ns").with_columns((totals - totals.shift(fill_value=0)).over(LABELS))
    start_ns, widths_ns = int(bins["time_ns"][0]), bins["duration_ns"].to_numpy()
    from_ns = bins["time_ns"].to_numpy() - start_ns
    span_ns = int((from_ns + widths_ns).max())
    usual_ns = np.quantile(widths_ns, _NARROW_BINS, weights=bins["arrived_bytes"].to_numpy() + 1, method="inverted_cdf")
    step_ns = max(int(usual_ns), -(-span_ns // _MOST_STEPS))
    count = -(-span_ns // step_ns)

    corners_ns = np.concatenate([from_ns, from_ns + widths_ns])
    order = np.argsort(corners_ns, kind="stable")
    columns = {}
    for name in ("arrived_bytes", "departed_bytes"):
        slopes = bins[name].to_numpy() / widths_ns
        rates = np.cumsum(np.concatenate([slopes, -slopes])[order])[:-1].clip(min=0)
        so_far = np.append(0, np.cumsum(rates * np.diff(corners_ns[order])))
        columns[name] = np.diff(np.interp(step_ns * np.arange(count + 1), corners_ns[order], so_far))
    peaks = bins.group_by(step=pl.Series((from_ns + widths_ns // 2) // step_ns)).agg(
        pl.col("delay_min_ns").min(), pl.col("delay_max_ns").max(), pl.col("lost").sum()
    )
    return (
        pl.DataFrame({"step": np.arange(count), **columns})
        .join(peaks, on="step", how="left", maintain_order="left")
        .with_columns(pl.col("lost").fill_null(0), time_ns=start_ns + step_ns * pl.col("step"), duration_ns=step_ns)
    )
