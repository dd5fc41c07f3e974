"""Curves as stored: with corners on whole nanoseconds and bytes."""

import numpy as np
import pyarrow as pa

from pcapmp.minplus import Curve
from pcapmp.results.schema import SEGMENTS

# Float error in a corner that is meant to be whole must not cost a nanosecond or a byte.
_SLACK = 1e-6


def segments_of(curve: Curve, round_up: bool = False) -> pa.Table:
    """Return the segments of a finite, non-decreasing curve, nowhere above it (with `round_up`, nowhere below it).

    Each segment's two ends move right and down (or left and up), so the line between them stays on that side.
    """
    start_ns, start_bytes, rate_bps = (np.asarray(part, float) for part in (curve.t_ns, curve.bytes, curve.rate_bps))
    end_bytes = start_bytes[:-1] + rate_bps[:-1] / 8e9 * np.diff(start_ns)
    if round_up:
        t_ns, first, last = np.floor(start_ns + _SLACK), np.ceil(start_bytes - _SLACK), np.ceil(end_bytes - _SLACK)
    else:
        t_ns, first, last = np.ceil(start_ns - _SLACK), np.floor(start_bytes + _SLACK), np.floor(end_bytes + _SLACK)
    length_ns = np.diff(t_ns)
    slope_bps = np.append((last - first[:-1]) * 8e9 / np.maximum(length_ns, 1), rate_bps[-1:])
    kept = np.append(length_ns > 0, True)[: len(t_ns)]
    return pa.table([t_ns[kept].astype(np.int64), first[kept].astype(np.int64), slope_bps[kept]], schema=SEGMENTS)
