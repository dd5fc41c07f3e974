"""The rows of packets.parquet: every packet that entered, with A and D at its two instants."""

import itertools
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.matching.traces import LOST, OUTSIDE, Matched
from pcapmp.results.schema import PACKETS

_BATCH_ROWS = 1 << 19


def packet_batches(
    matched: Matched, arrived_bytes: NDArray[np.int64], departed_bytes: NDArray[np.int64]
) -> Iterator[pa.RecordBatch]:
    """Batches in order of aggregate, then of arrival. The two arrays are aligned with the matched packets."""
    traces, unmatched = matched.traces, matched.unmatched
    for group, labels in enumerate(matched.groups.select(["aggregate", "direction"]).to_pylist()):
        seen = slice(*traces.bounds[group : group + 2])
        unseen = slice(*unmatched.bounds[group : group + 2])
        for here, there in _stretches(traces.arrival_ns[seen], unmatched.time_ns[unseen]):
            fate = unmatched.fate[unseen][there]
            entered = unmatched.entered[unseen][there] & ((fate == LOST) | (fate == OUTSIDE))
            missing_ns = unmatched.time_ns[unseen][there][entered]
            earlier = np.searchsorted(traces.arrival_ns[seen], missing_ns, side="right")
            arrived_then = np.zeros(len(earlier), np.int64)
            arrived_then[earlier > 0] = arrived_bytes[seen][earlier[earlier > 0] - 1]

            places = earlier - here.start
            never_left = np.insert(np.zeros(here.stop - here.start, bool), places, True)
            columns = [
                *(_constant(label, len(never_left)) for label in labels.values()),
                np.insert(traces.arrival_ns[seen][here], places, missing_ns),
                pa.array(np.insert(traces.departure_ns[seen][here], places, 0), mask=never_left),
                np.insert(traces.size[seen][here], places, unmatched.size[unseen][there][entered]).astype(np.int64),
                np.insert(arrived_bytes[seen][here], places, arrived_then),
                pa.array(np.insert(departed_bytes[seen][here], places, 0), mask=never_left),
            ]
            yield pa.record_batch(columns, names=PACKETS.names)


def _stretches(one_ns: NDArray[np.int64], other_ns: NDArray[np.int64]) -> Iterator[tuple[slice, slice]]:
    """Cuts two sorted arrays at the same instants, into pieces of bounded length."""
    cuts_ns = np.union1d(one_ns[_BATCH_ROWS::_BATCH_ROWS], other_ns[_BATCH_ROWS::_BATCH_ROWS])
    ones, others = ([0, *np.searchsorted(times, cuts_ns).tolist(), len(times)] for times in (one_ns, other_ns))
    for one, other in zip(itertools.pairwise(ones), itertools.pairwise(others), strict=True):
        yield slice(*one), slice(*other)


def _constant(label: str, count: int) -> pa.Array:
    return pa.DictionaryArray.from_arrays(np.zeros(count, np.int32), pa.array([label]))
