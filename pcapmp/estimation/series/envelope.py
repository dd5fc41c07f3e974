"""The arrival envelope min_k (b_k + r_k·t), each b_k being the largest backlog of a server of rate r_k."""

import numpy as np
import pyarrow as pa

from pcapmp.estimation.search import Floats
from pcapmp.estimation.segments import Segments, segment_table
from pcapmp.estimation.series.cumulative import Cumulative
from pcapmp.estimation.series.rate_clock import backlogs_ns
from pcapmp.estimation.series.rows import Rows, whole_groups
from pcapmp.units import BPS_PER_BYTE_PER_NS

# The 16 rates r_k, as many as `backlogs_ns` runs at once. Any choice gives a true bound, and the choice sets only how
# tight it is. The burst changes fastest just above the mean rate, so the rates are closest together there.
_TIMES_THE_MEAN = np.array([1, 1.03, 1.1, 1.3, 1.7, 2.5, 4, 8, 20, 100, 2000])
_SHARES_OF_THE_GUARANTEE = np.array([0.6, 0.8, 0.92, 0.98, 1])  # where admission reads the envelope
# Bursts are rounded up to whole bytes. Rounding error is taken off first, so that 1500.0000001 does not become 1501.
_FLOAT_ERROR = 1e-10  # relative
_MOST_FLOAT_ERROR_BYTES = 1e-3


def envelope(curves: Cumulative, rows: Rows, mean_bps: Floats, guaranteed_bps: Floats) -> Segments:
    """Return the envelope of each row's own arrivals, without earlier windows' backlog. It ends at the mean rate."""
    own = rows.copy()
    own["origin_ns"] = curves.arrival_ns[rows["start"]]
    rates_bps = np.hstack([mean_bps[:, None] * _TIMES_THE_MEAN, guaranteed_bps[:, None] * _SHARES_OF_THE_GUARANTEE])
    rates_bps = np.sort(np.maximum(rates_bps, mean_bps[:, None]), axis=1)[:, ::-1]
    slopes = rates_bps / BPS_PER_BYTE_PER_NS
    bursts = backlogs_ns(curves, own, rates_bps) * slopes

    # The envelope is the lowest of the lines. Each line is the lowest somewhere, since each is a tight bound. So, going
    # from the steepest to the flattest, a line's segment begins where it crosses the line before it.
    slower = -np.diff(slopes)
    crossing_ns = np.divide(np.diff(bursts), slower, out=np.full(slower.shape, np.inf), where=slower > 0)
    t_ns = np.floor(np.maximum(np.pad(crossing_ns, ((0, 0), (1, 0))), 0))
    t_ns = np.minimum.accumulate(t_ns[:, ::-1], axis=1)[:, ::-1]
    kept = t_ns < np.pad(t_ns[:, 1:], ((0, 0), (0, 1)), constant_values=np.inf)
    t_ns[~kept] = 0
    start_bytes = bursts + slopes * t_ns
    start_bytes = np.ceil(start_bytes - np.minimum(start_bytes * _FLOAT_ERROR, _MOST_FLOAT_ERROR_BYTES))
    return Segments(t_ns.astype(np.int64), start_bytes.astype(np.int64), rates_bps, kept)


def group_envelopes(curves: Cumulative, windows: Rows, guaranteed_bps: Floats) -> pa.Table:
    """Return the envelope of each group's whole trace, under its first row: a burst may straddle the edge of a window.

    `guaranteed_bps` is NaN for a window without curves. A group that has only such windows is left out.
    """
    first = np.flatnonzero(np.diff(windows["group"], prepend=-1))
    lowest_bps = np.fmin.reduceat(guaranteed_bps, first)
    first, lowest_bps = first[~np.isnan(lowest_bps)], lowest_bps[~np.isnan(lowest_bps)]
    rows = whole_groups(windows[first], curves)
    start, last = rows["start"], rows["stop"] - 1
    arrival_ns, _, arrived, _ = curves
    mean_bps = (
        (arrived[last] - arrived[start]) * BPS_PER_BYTE_PER_NS / np.maximum(arrival_ns[last] - arrival_ns[start], 1)
    )
    return segment_table(first, [envelope(curves, rows, mean_bps, lowest_bps)]).drop_columns("kind")
