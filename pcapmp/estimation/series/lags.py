"""The lags at which the estimate is computed."""

import numpy as np

from pcapmp.errors import InputError
from pcapmp.estimation.search import Integers
from pcapmp.estimation.series.cumulative import Cumulative
from pcapmp.estimation.series.figures import Figures
from pcapmp.estimation.series.rows import Rows
from pcapmp.options import EstimationOptions

# Each lag costs a search of the trace and a stored segment of some 30 bytes, so these limits bound time and memory.
DEFAULT_LAGS = 256  # enough for the staircase to look like a curve in a chart
_FEWEST_LAGS = 16  # still about two for each factor of ten, from microseconds to minutes
# With more than a thousand rows, the estimate would take longer than all the rest of an analysis. The rows then share
# this many lags, and only a row with enough packets to pay for them gets more.
_DEFAULT_LAGS_IN_ALL = 1 << 18
_PACKETS_PER_LAG = 32
_MOST_CHOSEN_LAGS_IN_ALL = 20_000_000


def lags_per_row(options: EstimationOptions, row_count: int) -> int:
    """Return how many lags each of `row_count` rows gets. By default, a row of many packets may get more."""
    if options.lags_ns is None:
        return min(max(_DEFAULT_LAGS_IN_ALL // max(row_count, 1), _FEWEST_LAGS), DEFAULT_LAGS)
    count = len(chosen_lags(options))
    if count == 0:
        raise InputError("every one of --lags is beyond --horizon")
    if count * row_count > _MOST_CHOSEN_LAGS_IN_ALL:
        raise InputError(
            f"--lags has {count:,} values for each of {row_count:,} rows: "
            f"wanted at most {_MOST_CHOSEN_LAGS_IN_ALL:,} in all"
        )
    return count


def chosen_lags(options: EstimationOptions) -> Integers:
    """Return the user's lags, up to the horizon."""
    lags_ns = np.array(options.lags_ns, np.int64)
    return lags_ns if options.horizon_ns is None else lags_ns[lags_ns <= options.horizon_ns]


def default_lags(curves: Cumulative, rows: Rows, figures: Figures, count: int, horizon_ns: int | None) -> Integers:
    """Return a line of ascending lags for each row, some of which may repeat.

    A row gets `count` lags, or twice, four times or more as many if it has the packets for them.
    """
    doublings = np.log2(np.maximum(figures["packets"] / (_PACKETS_PER_LAG * count), 1)).astype(np.int64)
    counts = np.minimum(count << doublings, DEFAULT_LAGS)
    lags_ns = np.empty((len(rows), counts.max(initial=count)), np.int64)
    for own in set(counts.tolist()):
        which = counts == own
        spread_ns = _spread(curves, rows[which], figures[which], own, horizon_ns)
        lags_ns[which, :own], lags_ns[which, own:] = spread_ns, spread_ns[:, -1:]
    return lags_ns


def _spread(curves: Cumulative, rows: Rows, figures: Figures, count: int, horizon_ns: int | None) -> Integers:
    """Return `count` lags for each row.

    The estimate is zero below the smallest delay, so the lags start there. A quarter of them are evenly spaced over
    the longest backlogged period, where the curve shows the path and not merely the traffic. The rest grow
    geometrically, from half a packet's time to the length of the trace.
    """
    last_ns = curves.departure_ns[rows["stop"] - 1] - curves.arrival_ns[rows["start"]]
    if horizon_ns is not None:
        last_ns = np.minimum(last_ns, horizon_ns)
    first_ns = np.minimum(figures["delay_min_ns"], last_ns)
    reach_ns = np.maximum(last_ns - first_ns, 1)
    evidence_ns = np.minimum(figures["evidence_ns"], reach_ns)
    queued_packets = figures["evidence_stop"] - figures["evidence_start"]

    even_count = count // 4
    queued = queued_packets > 1
    packet_ns = np.where(queued, figures["evidence_ns"] / np.maximum(queued_packets, 1), np.inf)
    step_ns = np.clip(np.minimum(packet_ns, reach_ns / figures["packets"]) / 2, 1, reach_ns)
    growing = step_ns[:, None] * (reach_ns / step_ns)[:, None] ** np.linspace(0, 1, count - even_count - 1)
    even_reach_ns = np.where(queued_packets >= even_count, evidence_ns, reach_ns)
    even = even_reach_ns[:, None] * (np.arange(even_count + 1) / (even_count + 1))
    offsets_ns = np.sort(np.concatenate([even, growing], axis=1), axis=1).astype(np.int64)
    lags_ns: Integers = np.minimum(first_ns[:, None] + offsets_ns, last_ns[:, None])
    lags_ns[:, -1] = last_ns
    return lags_ns
