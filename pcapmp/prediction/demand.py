"""The table `demand`: the packets that entered the path, or a fair sample of them, for `predict` to run again."""

import numpy as np
import pyarrow as pa

from pcapmp.capture.keys import nullable
from pcapmp.matching.traces import LOST, Matched
from pcapmp.model.traffic import Integers
from pcapmp.prediction.sampling import joined, rows_within, stretches

# Ten megabytes at most, before compression. More would slow `analyze` down, and add little to a prediction.
MOST_PACKETS = 1 << 18
_AIM = 0.9  # of that, since a sample's size is known only roughly beforehand


def demand_table(matched: Matched) -> pa.Table:
    """Return a row for each delivered or lost packet, in no set order. The `delay_ns` of a lost one is null.

    In a sample, `arrival_ns` is not the true time, because the gaps between its stretches are closed.
    """
    traces, unmatched = matched.traces, matched.unmatched
    seen, unseen, edges_ns = _chosen(matched)
    lost = unseen[unmatched.fate[unseen] == LOST]
    arrival_ns = np.concatenate([traces.arrival_ns[seen], unmatched.time_ns[lost]])
    delay_ns = np.zeros(len(arrival_ns), np.int64)
    delay_ns[: len(seen)] = traces.departure_ns[seen] - arrival_ns[: len(seen)]
    flow = np.concatenate([traces.flow[seen], unmatched.flow[lost]])
    group = matched.flows.group[flow]
    is_used = np.bincount(group, minlength=len(matched.groups)) > 0
    groups, place = matched.groups.filter(_array(is_used.view(np.uint8)).cast(pa.bool_())), np.cumsum(is_used) - 1
    labels = {name: groups[name].combine_chunks().dictionary_encode() for name in ("aggregate", "direction")}
    return pa.table(
        {name: label.take(_array(place[group])) for name, label in labels.items()}
        | {
            "arrival_ns": _array(arrival_ns if edges_ns is None else joined(arrival_ns, edges_ns)),
            "delay_ns": nullable(delay_ns, np.arange(len(delay_ns)) < len(seen)),
            "size": _array(np.concatenate([traces.size[seen], unmatched.size[lost]])),
            "flow": _array(flow),
            "dscp": _array(matched.flows.dscp[flow]),
            "proto": _array(matched.flows.proto[flow]),
        }
    )


def _chosen(matched: Matched) -> tuple[Integers, Integers, Integers | None]:
    """Return the rows to keep of the traces and of the unmatched packets, and the stretches if they are a sample."""
    traces, unmatched = matched.traces, matched.unmatched
    count = len(traces.size) + len(unmatched.size)
    if count <= MOST_PACKETS:
        return np.arange(len(traces.size)), np.arange(len(unmatched.size)), None
    share = _AIM * MOST_PACKETS / count
    while True:
        edges_ns = stretches(max(traces.arrival_ns, unmatched.time_ns, key=len), share)
        seen = rows_within(traces.arrival_ns, traces.bounds, edges_ns, MOST_PACKETS)
        unseen = rows_within(unmatched.time_ns, unmatched.bounds, edges_ns, MOST_PACKETS)
        if len(seen) + len(unseen) < MOST_PACKETS:
            return seen, unseen, edges_ns
        share /= 2


def _array(values: np.typing.NDArray[np.generic]) -> pa.Array:
    """Return the numbers as an Arrow array. `pa.array` would import pandas, if installed, which takes long."""
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, pa.py_buffer(values)])
