"""The rows of parts.parquet: an aggregate's delay and loss in each eighth of its time.

How far these differ says how far a figure moves when nothing has changed, which `compare` needs to know.
"""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.matching.traces import LOST, Matched

# Enough parts that the two most unusual can be set aside, and few enough that each spans many busy periods
PARTS = 8
# Each part's delays are judged from this many of its packets, so the cost does not grow with the trace. Ten of them
# lie above the 99th percentile.
_SAMPLE_PACKETS = 1000
_MOST_GROUPS = 200  # the busiest: each takes a third of a millisecond

# Where in a part the samples lie, from 0 to 1. Multiples of the golden ratio spread evenly, but unlike a fixed stride
# they cannot fall in step with periodic traffic.
_POSITIONS = np.sort(np.arange(_SAMPLE_PACKETS) * (5**0.5 - 1) / 2 % 1)
_RANKS = {"delay_min_ns": 0} | {f"delay_p{share}_ns": _SAMPLE_PACKETS * share // 100 - 1 for share in (50, 95, 99)}
# A sampled packet's flow is looked for among this many packets after it. One that is rarer adds little to the jitter.
_LOOK_AHEAD = 32
_PART = np.dtype([(name, np.int64) for name in ("time_ns", "duration_ns", "packets", "lost", *_RANKS, "ipdv_p99_ns")])


def parts(matched: Matched) -> pa.Table:
    """Return PARTS rows for each of the busiest groups that has matched packets."""
    counts = np.diff(matched.traces.bounds)
    busiest = np.sort(np.argsort(-counts, kind="stable")[: min(_MOST_GROUPS, np.count_nonzero(counts))])
    rows = np.zeros((len(busiest), PARTS), _PART)
    for group, own in zip(busiest.tolist(), rows, strict=True):
        _measure(matched, group, own)
    flat = rows.ravel()
    labels = matched.groups.select(["aggregate", "direction"]).take(np.repeat(busiest, PARTS))
    figures = {
        name: pa.array(flat[name].copy(), mask=(flat["packets"] == 0) & (name in _RANKS)) for name in _PART.names or ()
    }
    figures["ipdv_p99_ns"] = pa.array(flat["ipdv_p99_ns"].copy(), mask=flat["ipdv_p99_ns"] < 0)
    nulls = pa.nulls(len(flat), pa.int64())
    return pa.table({"aggregate": labels[0], "direction": labels[1], "window_start_ns": nulls} | figures)


def _measure(matched: Matched, group: int, rows: NDArray[np.void]) -> None:
    traces, unmatched = matched.traces, matched.unmatched
    seen, unseen = slice(*traces.bounds[group : group + 2]), slice(*unmatched.bounds[group : group + 2])
    arrival_ns, departure_ns = traces.arrival_ns[seen], traces.departure_ns[seen]
    lost_ns = unmatched.time_ns[unseen][unmatched.fate[unseen] == LOST]
    ends_ns = np.concatenate([arrival_ns[:1], arrival_ns[-1:], lost_ns[:1], lost_ns[-1:]])
    width_ns = (ends_ns.max() - ends_ns.min()) // PARTS + 1
    edges_ns = ends_ns.min() + width_ns * np.arange(PARTS + 1)
    edges = np.searchsorted(arrival_ns, edges_ns)
    rows["time_ns"], rows["duration_ns"] = edges_ns[:-1], width_ns
    rows["packets"], rows["lost"] = np.diff(edges), np.diff(np.searchsorted(lost_ns, edges_ns))

    filled = rows["packets"] > 0
    sample = edges[:-1][filled, None] + (rows["packets"][filled, None] * _POSITIONS).astype(np.intp)
    delays_ns = departure_ns[sample] - arrival_ns[sample]
    # A part with few packets is sampled many times over, and needs only some of those samples.
    stride = min(max(_SAMPLE_PACKETS // int(rows["packets"].max()), 1), PARTS)
    rows["ipdv_p99_ns"] = -1
    rows["ipdv_p99_ns"][filled] = _ipdv_p99_ns(arrival_ns, departure_ns, traces.flow[seen], sample[:, ::stride])
    delays_ns.sort(axis=1)
    for name, rank in _RANKS.items():
        rows[name][filled] = delays_ns[:, rank]


def _ipdv_p99_ns(
    arrival_ns: NDArray[np.int64], departure_ns: NDArray[np.int64], flow: NDArray[np.int32], sample: NDArray[np.intp]
) -> NDArray[np.int64]:
    """Return each part's 99th percentile of the change in delay to a flow's next packet, or -1 if none has one."""
    following = _next_of_flow(flow, sample)
    changes_ns = departure_ns[following] - arrival_ns[following] - departure_ns[sample] + arrival_ns[sample]
    changes_ns = np.sort(np.where(following > sample, np.abs(changes_ns), -1), axis=1)
    return np.asarray(changes_ns[np.arange(len(sample)), -1 - (following > sample).sum(axis=1) // 100])


def _next_of_flow(flow: NDArray[np.int32], sample: NDArray[np.intp]) -> NDArray[np.intp]:
    """Return the position of the next packet of each sampled packet's flow, or its own if none follows soon."""
    following: NDArray[np.intp] = np.minimum(sample + 1, len(flow) - 1)
    missing = np.flatnonzero(flow[following] != flow[sample])
    if not len(missing):
        return following
    own = sample.flat[missing]
    ahead = np.minimum(own[:, None] + np.arange(2, _LOOK_AHEAD), len(flow) - 1)
    same = flow[ahead] == flow[own, None]
    following.flat[missing] = np.where(same.any(axis=1), own + 2 + same.argmax(axis=1), own)
    return following
