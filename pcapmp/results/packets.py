"""The rows of packets.parquet: every packet that entered, with A and D at its two instants."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike, NDArray

from pcapmp.matching.traces import LOST, OUTSIDE, Matched
from pcapmp.results.schema import PACKETS

_BATCH_ROWS = 1 << 19  # some 40 MB of columns at a time, however long the trace
_FATES = ("matched", "lost", "outside")


def packet_batches(
    matched: Matched, arrived_bytes: NDArray[np.int64], departed_bytes: NDArray[np.int64]
) -> Iterator[pa.RecordBatch]:
    """Yield the rows of packets.parquet, by aggregate and then by arrival. The arrays are of the matched packets."""
    traces, unmatched = matched.traces, matched.unmatched
    for group, labels in enumerate(matched.groups.select(["aggregate", "direction"]).to_pylist()):
        start, stop = traces.bounds[group : group + 2]
        unseen = slice(*unmatched.bounds[group : group + 2])
        for here, there in _stretches(traces.arrival_ns[start:stop], unmatched.time_ns[unseen]):
            seen = slice(start + here.start, start + here.stop)
            fate = unmatched.fate[unseen][there]
            entered = unmatched.entered[unseen][there] & ((fate == LOST) | (fate == OUTSIDE))
            missing = unseen.start + there.start + np.flatnonzero(entered)

            # Each packet that never left goes in after the matched packets that had arrived by its time.
            following = start + np.searchsorted(traces.arrival_ns[start:stop], unmatched.time_ns[missing], side="right")
            arrived_then = np.zeros(len(missing), np.int64)
            arrived_then[following > start] = arrived_bytes[following[following > start] - 1]
            merged = functools.partial(_merged, following - seen.start)
            codes = np.where(fate[entered] == LOST, _FATES.index("lost"), _FATES.index("outside"))
            fates = merged(np.zeros(seen.stop - seen.start, np.int8), codes)
            never_left = fates != _FATES.index("matched")
            columns = [
                *(_constant(label, len(fates)) for label in labels.values()),
                merged(traces.arrival_ns[seen], unmatched.time_ns[missing]),
                pa.array(merged(traces.departure_ns[seen], 0), mask=never_left),
                merged(traces.size[seen], unmatched.size[missing]).astype(np.int64),
                merged(arrived_bytes[seen], arrived_then),
                pa.array(merged(departed_bytes[seen], 0), mask=never_left),
                pa.DictionaryArray.from_arrays(fates.astype(np.int32), pa.array(_FATES)),
            ]
            for capture in ("ingress", "egress"):
                if traces.frames is None or unmatched.frames is None:  # a table of packets has no frames
                    columns.append(pa.nulls(len(fates), pa.int64()))
                else:
                    frames = merged(traces.frames[capture][seen], unmatched.frames[capture][missing])
                    columns.append(pa.array(frames.astype(np.int64), mask=frames == 0))
            yield pa.record_batch(columns, names=PACKETS.names)


def _merged(places: NDArray[np.intp], of_matched: NDArray[Any], of_missing: ArrayLike) -> NDArray[Any]:
    return np.insert(of_matched, places, of_missing)


def _stretches(one_ns: NDArray[np.int64], other_ns: NDArray[np.int64]) -> Iterator[tuple[slice, slice]]:
    """Cut two sorted arrays at the same instants, into pieces of bounded length."""
    cuts_ns = np.union1d(one_ns[_BATCH_ROWS::_BATCH_ROWS], other_ns[_BATCH_ROWS::_BATCH_ROWS])
    ones, others = ([0, *np.searchsorted(times, cuts_ns).tolist(), len(times)] for times in (one_ns, other_ns))
    for one, other in zip(itertools.pairwise(ones), itertools.pairwise(others), strict=True):
        yield slice(*one), slice(*other)


def _constant(label: str, count: int) -> pa.Array:
    return pa.DictionaryArray.from_arrays(np.zeros(count, np.int32), pa.array([label]))
