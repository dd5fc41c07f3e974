"""Curves of many rows at once, and their table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from pcapmp.estimation.search import Flags, Floats, Integers


class Segments(NamedTuple):
    """One curve a line, in the columns of curves.parquet. Only the `kept` places hold a segment."""

    t_ns: Integers
    bytes: Integers
    rate_bps: Floats
    kept: Flags


def staircase(lags_ns: Integers, values: Integers) -> Segments:
    """Return curves that have a step at each distinct lag."""
    return Segments(lags_ns, values, np.zeros(lags_ns.shape), np.diff(lags_ns, prepend=-1) > 0)


def segment_table(row_numbers: Integers, kinds: Sequence[Segments]) -> pa.Table:
    """Return `Estimates.segments`, from curves in the order of `KINDS`."""
    joined = Segments(*(np.hstack(parts) for parts in zip(*kinds, strict=True)))
    kind = np.repeat(np.arange(len(kinds), dtype=np.int8), [curve.kept.shape[1] for curve in kinds])
    kept = joined.kept
    return pa.table(
        {
            "row": np.repeat(row_numbers, kept.sum(axis=1)),
            "kind": np.broadcast_to(kind, kept.shape)[kept],
            "t_ns": joined.t_ns[kept],
            "bytes": joined.bytes[kept],
            "rate_bps": joined.rate_bps[kept],
        }
    )
