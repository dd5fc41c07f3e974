"""What matching hands to estimation: every packet's fate, grouped by aggregate and direction."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.errors import Notice

# Values of Unmatched.fate, and their column names in the same order
LOST, OUTSIDE, UNEXPECTED, DUPLICATE = range(4)
FATES = ("lost", "outside", "unexpected", "duplicates")


@dataclass(frozen=True)
class Traces:
    """The packets seen at both points. Group g is rows bounds[g] to bounds[g + 1], in order of arrival.

    The arrays are contiguous and writable, and no packet departs before it arrives.
    """

    bounds: NDArray[np.int64]
    arrival_ns: NDArray[np.int64]
    departure_ns: NDArray[np.int64]
    size: NDArray[np.int32]  # bytes, with the overhead
    resolution_ns: int  # the step of the coarser capture's timestamps


@dataclass(frozen=True)
class Unmatched:
    """The other packets, grouped like `Traces`, in order of time."""

    bounds: NDArray[np.int64]
    time_ns: NDArray[np.int64]
    size: NDArray[np.int32]
    fate: NDArray[np.uint8]
    entered: NDArray[np.bool_]  # seen where its flow enters the path, not where it leaves


@dataclass(frozen=True)
class Clock:
    """The egress clock against the ingress clock."""

    corrected: bool = False
    offset_ns: int = 0
    skew_ppm: float = 0.0
    relative: bool = False  # delays are known only up to a constant


@dataclass(frozen=True)
class Matched:
    """Both captures, accounted for."""

    groups: pa.Table  # one row per group: aggregate, direction, then the keys that it is grouped by
    traces: Traces
    unmatched: Unmatched
    clock: Clock
    skipped: dict[str, int]  # packets in no group, by reason
    warnings: tuple[Notice, ...]
