"""Passive estimation: the path's model, and the figures, three curves and verdict of every group and window."""

import functools
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.estimation.estimates import Estimates
from pcapmp.estimation.guarantee.curves import Guarantees, guarantees
from pcapmp.estimation.lowering import Leftovers
from pcapmp.estimation.row_table import row_table
from pcapmp.estimation.search import Integers
from pcapmp.estimation.segments import Segments, segment_table, staircase
from pcapmp.estimation.series.cumulative import Cumulative, cumulate
from pcapmp.estimation.series.deconvolution import deconvolve
from pcapmp.estimation.series.envelope import envelope, group_envelopes
from pcapmp.estimation.series.figures import Figures, count_losses, row_figures
from pcapmp.estimation.series.flow_order import flow_order
from pcapmp.estimation.series.lags import chosen_lags, default_lags, lags_per_row
from pcapmp.estimation.series.loss import measure_losses
from pcapmp.estimation.series.overview import Grid, Steps, grid_of, overview_table
from pcapmp.estimation.series.rate_clock import Served
from pcapmp.estimation.series.rows import Rows, batches, split_rows
from pcapmp.estimation.series.timeline import bins_per_row, timeline
from pcapmp.inference.findings import warnings_of
from pcapmp.inference.path import DirectionModel, infer
from pcapmp.inference.stated import stated_of
from pcapmp.inference.tables import path_tables
from pcapmp.losses.causes import Causes, explain_losses
from pcapmp.matching.traces import Matched, Traces, Unmatched
from pcapmp.options import EstimationOptions
from pcapmp.runtime.workspace import Workspace

FEWEST_PACKETS = 20  # for a curve; fewer show little more than their own delays
_MOST_CHARTED_ROWS = 50_000  # beyond this, the table `latencies` would take longer to write than anybody reads it


class _Part(NamedTuple):
    """A batch's lines of each table."""

    rows: pa.Table
    segments: pa.Table
    timeline: pa.Table
    latencies: pa.Table


def estimate(matched: Matched, options: EstimationOptions, workspace: Workspace) -> Estimates:
    """Return the estimates of every row. The rows are worked through in batches, while one core infers the model."""
    traces, unmatched = matched.traces, matched.unmatched
    workspace.progress("Estimating", 0, len(traces.size))
    parts, steps = [], []
    pool = ThreadPoolExecutor(workspace.threads)
    helpers = ThreadPoolExecutor(workspace.threads)
    try:
        cumulated = helpers.submit(cumulate, traces, workspace)
        causes = explain_losses(matched)
        modelled = pool.submit(_model, matched, causes, options)
        curves = cumulated.result()
        rows = split_rows(traces, unmatched, curves, options.window_ns)
        grid = grid_of(traces, unmatched, curves)
        ordered = helpers.submit(flow_order, matched, rows, causes)
        overview = grid, traces.directions()
        job = _Job(traces, unmatched, causes, curves, rows, options, workspace, helpers, overview, modelled)
        runs = batches(rows)
        for run, (part, own_steps) in zip(runs, pool.map(job.estimate, runs), strict=True):
            parts.append(part)
            steps.append(own_steps)
            workspace.progress("Estimating", int(rows["stop"][run].max(initial=0)), len(traces.size))
        flow_columns = ordered.result()
    finally:
        pool.shutdown(cancel_futures=True)
        helpers.shutdown(cancel_futures=True)
    whole = _Part(*(pa.concat_tables(tables) for tables in zip(*parts, strict=True)))
    details = {"timeline": whole.timeline, "latencies": whole.latencies, "losses": causes.table}
    if options.window_ns is not None:
        details["envelopes"] = group_envelopes(curves, rows, whole.rows["rate_bps"].to_numpy())
    (directions, leftovers), groups = modelled.result(), whole.rows["group"].to_numpy()
    details |= path_tables(directions, matched.groups["aggregate"])
    figures = whole.rows.append_column("path_queue", pa.array(leftovers.queue_label[groups], pa.string()))
    for name, column in flow_columns.items():
        figures = figures.append_column(name, column)
    warnings = (*causes.warnings, *(each for found in directions for each in warnings_of(found)))
    return Estimates(figures, whole.segments, details, warnings, overview=overview_table(grid, steps))


def _model(matched: Matched, causes: Causes, options: EstimationOptions) -> tuple[list[DirectionModel], Leftovers]:
    directions = infer(matched, causes, stated_of(options))
    return directions, Leftovers(directions, matched.flows, len(matched.groups))


@dataclass(frozen=True)
class _Job:
    traces: Traces
    unmatched: Unmatched
    causes: Causes
    curves: Cumulative
    rows: Rows
    options: EstimationOptions
    workspace: Workspace
    helpers: Executor  # for what does not wait on the guarantee, so that one large row keeps several cores busy
    overview: tuple[Grid, NDArray[np.uint8]]  # its grid, and each group's direction
    modelled: Future[tuple[list[DirectionModel], Leftovers]]

    @functools.cached_property
    def lag_count(self) -> int:
        return lags_per_row(self.options, int((self.rows["stop"] - self.rows["start"] >= FEWEST_PACKETS).sum()))

    def estimate(self, run: slice) -> tuple[_Part, Steps]:
        rows, bins = self.rows[run], bins_per_row(len(self.rows))
        over_time = self.helpers.submit(timeline, self.traces, self.unmatched, self.curves, rows, bins, self.overview)
        figures = row_figures(self.traces, self.curves, rows, self.options.epsilon, self.options.window_ns)
        count_losses(self.unmatched, self.causes, self.curves, rows, figures)
        # Packets that all bear one timestamp have no rate.
        enough = (figures["packets"] >= FEWEST_PACKETS) & (figures["mean_rate_bps"] > 0)
        numbers, judged, their = run.start + np.flatnonzero(enough), rows[enough], figures[enough]

        deconvolved: Future[Segments] = self.helpers.submit(self._deconvolve, judged, their)
        served = Served(self.curves, self.traces.departure_ns)
        losses = measure_losses(served, self.unmatched, self.causes, judged, their)
        their["policer_bps"] = losses.policer_bps
        found = guarantees(served, judged, their, max(self.traces.resolution_ns, 1), self.workspace)
        found = self.modelled.result()[1].lowered(found, judged["group"], their)
        arrivals = envelope(self.curves, judged, their["mean_rate_bps"], found.rate_bps)

        bins_table, backlog_bytes, steps = over_time.result()
        part = _Part(
            rows=row_table(rows, figures, backlog_bytes, enough, found, losses, self.options.window_ns),
            segments=segment_table(numbers, (deconvolved.result(), found.segments, arrivals)),
            timeline=bins_table.set_column(0, "row", pa.array(bins_table["row"].to_numpy() + run.start)),
            latencies=_latencies(numbers, found).slice(0, None if len(self.rows) <= _MOST_CHARTED_ROWS else 0),
        )
        return part, steps

    def _deconvolve(self, rows: Rows, figures: Figures) -> Segments:
        if self.options.lags_ns is None:
            lags_ns = default_lags(self.curves, rows, figures, self.lag_count, self.options.horizon_ns)
        else:
            lags_ns = np.broadcast_to(chosen_lags(self.options), (len(rows), self.lag_count))
        return staircase(lags_ns, deconvolve(self.curves, rows, lags_ns, self.workspace))


def _latencies(numbers: Integers, found: Guarantees) -> pa.Table:
    row = np.repeat(numbers, found.charted_bps.shape[1])
    return pa.table({"row": row, "rate_bps": found.charted_bps.ravel(), "latency_ns": found.charted_ns.ravel()})
