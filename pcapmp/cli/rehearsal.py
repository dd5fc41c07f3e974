"""A tiny estimation whose only purpose is to compile kernels. It is no command.

On a first run, `analyze` runs this in a second process while it compiles the kernels that read and match. The
deconvolution is left to the first process, so that the two have about as much to do.
"""

import numpy as np
import pyarrow as pa

from pcapmp.estimation.guarantee.curves import Guarantees, guarantees
from pcapmp.estimation.series.cumulative import cumulate
from pcapmp.estimation.series.figures import row_figures
from pcapmp.estimation.series.flow_order import flow_order
from pcapmp.estimation.series.overview import grid_of
from pcapmp.estimation.series.rate_clock import Served
from pcapmp.estimation.series.rows import split_rows
from pcapmp.estimation.series.timeline import timeline
from pcapmp.grouping.tabular import match_table
from pcapmp.inference.path import infer
from pcapmp.losses.causes import explain_losses
from pcapmp.options import MatchOptions
from pcapmp.runtime.workspace import Workspace


def rehearse() -> Guarantees:
    """Bursts through a link of 8 Mbit/s. They queue, so the path gets a model, and every usual step has work to do."""
    burst, place = np.divmod(np.arange(2000), 100)
    start_ns, workspace = burst * 200_000_000, Workspace()
    times_ns = {"arrival_ns": start_ns + place * 100_000, "departure_ns": start_ns + (place + 1) * 1_000_000}
    matched = match_table(pa.table(times_ns | {"size": np.full(len(place), 1000)}), MatchOptions(), workspace)

    traces, unmatched, curves = matched.traces, matched.unmatched, cumulate(matched.traces, workspace)
    rows = split_rows(traces, unmatched, curves, None)
    timeline(traces, unmatched, curves, rows, 1, (grid_of(traces, unmatched, curves), traces.directions()))
    causes = explain_losses(matched)
    infer(matched, causes, {})
    figures = row_figures(traces, curves, rows, 0, None)
    flow_order(matched, rows, causes)
    return guarantees(Served(curves, traces.departure_ns), rows, figures, 1, workspace)


if __name__ == "__main__":
    rehearse()
