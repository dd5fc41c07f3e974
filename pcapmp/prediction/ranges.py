"""The table `prediction`: each aggregate's delay and loss, before and after, with the range that is likely."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from pcapmp.model.state import LOST
from pcapmp.model.traffic import Floats
from pcapmp.prediction.forecast import Forecast

FIGURES = ("delay_p50_ns", "delay_p99_ns", "loss")
_PERCENTILES = (50, 99)
_DELAY_BITS = 40  # 18 minutes; a packet's group goes in the bits above, so that one sort ranks all groups' delays
# What is added to each figure before two are compared as a ratio, so that no loss is near a very small one.
_NOTICEABLE = np.array([1000, 1000, 0.002])


def figures_of(forecast: Forecast, aggregate_count: int) -> Floats:
    """Return the `FIGURES` of each group, or NaN. Row 2a is aggregate a going forward, and row 2a + 1 in reverse."""
    fates, flows = forecast
    group, delivered = (2 * flows["aggregate"] + flows["reverse"])[fates.flow], fates.delay_ns != LOST
    delay_ns = np.minimum(fates.delay_ns[delivered], 2**_DELAY_BITS - 1).astype(np.int64)
    ranked_ns = np.sort(group[delivered] << _DELAY_BITS | delay_ns) % 2**_DELAY_BITS
    sent, counts = (np.bincount(each, minlength=2 * aggregate_count) for each in (group, group[delivered]))
    figures, some = np.full((len(sent), len(FIGURES)), np.nan), counts > 0
    for column, percentile in enumerate(_PERCENTILES):
        figures[some, column] = ranked_ns[(np.cumsum(counts) - counts + (counts * percentile - 1) // 100)[some]]
    figures[sent > 0, -1] = (sent - counts)[sent > 0] / sent[sent > 0]
    return figures


def log_errors(one: Floats, other: Floats) -> Floats:
    """Return how far apart two sets of figures are, as the logarithm of the larger over the smaller."""
    errors: Floats = np.abs(np.log((one + _NOTICEABLE) / (other + _NOTICEABLE)))
    return errors


def most_typical(runs: Sequence[Floats]) -> int:
    """Return the index of the run whose figures are nearest to those of the others."""
    return int(np.argmin([np.nansum(log_errors(np.array(runs), own)) for own in runs]))


def range_table(labels: Sequence[str], before: Floats, unchanged: Floats, after: Floats, runs: Floats) -> pa.Table:
    """Return a row for each group, with each figure `before_`, as predicted, and its `low_` and `high_` end.

    The range holds all the `runs`. It is then widened by as much as the `unchanged` model missed the measurement.
    """
    error = np.exp(np.nan_to_num(log_errors(unchanged, before)))
    low = np.fmin.reduce(runs) / error
    high = np.minimum((np.fmax.reduce(runs) + _NOTICEABLE) * error - _NOTICEABLE, [np.inf, np.inf, 1])
    groups = np.flatnonzero(~np.isnan(after[:, -1]))
    columns = {
        "aggregate": pa.array([labels[group // 2] for group in groups.tolist()], pa.string()),
        "direction": pa.array([("forward", "reverse")[group % 2] for group in groups.tolist()], pa.string()),
    }
    for column, name in enumerate(FIGURES):
        for prefix, figures in {"before_": before, "": after, "low_": low, "high_": high}.items():
            values = figures[groups, column]
            known = (
                np.nan_to_num(values).round(9) if name == "loss" else np.rint(np.nan_to_num(values)).astype(np.int64)
            )
            columns[prefix + name] = pa.array(known, mask=np.isnan(values))
    return pa.table(columns)
