"""Matched packets for the estimation tests, and the definitions of the curves by brute force."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from hypothesis import strategies as st

from pcapmp.estimation.estimates import KINDS
from pcapmp.estimation.passive import estimate
from pcapmp.grouping.flows import TableNames
from pcapmp.matching.traces import FLOW_TOTALS, LOST, Clock, Flows, Matched, Traces, Unmatched
from pcapmp.minplus import Curve
from pcapmp.options import EstimationOptions
from pcapmp.runtime.workspace import Workspace
from pcapmp.simulation import simulate

EPOCH_NS = 1_700_000_000 * 10**9
MS = 10**6


class Trace(NamedTuple):
    arrival_ns: np.ndarray
    departure_ns: np.ndarray
    size: np.ndarray


def trace(arrival_ns, departure_ns, size=1250):
    sizes = np.broadcast_to(size, np.shape(arrival_ns))
    return Trace(np.array(arrival_ns, np.int64), np.array(departure_ns, np.int64), np.array(sizes, np.int32))


def simulated(source, path, **settings):
    table = simulate(source, path, **settings).table
    return trace(*(table[name].to_numpy() for name in ("arrival_ns", "departure_ns", "size")))


def random_trace(seed, count):
    """Any scale of time, with ties, bursts, queues, stalls and reordering."""
    random = np.random.default_rng(seed)
    scale_ns = 10 ** random.uniform(0, 9)
    size = random.choice([[1250], [64, 594, 1514], [1, 65_000], [100, 200]][random.integers(4)], count)
    gaps = [np.ones(count), random.exponential(size=count), 0.2 + 40 * (random.random(count) < 0.02)]
    arrival_ns = (np.cumsum(gaps[random.integers(3)]) * scale_ns).astype(np.int64)
    work_ns = size / size.mean() * scale_ns * random.choice([0, 0.3, 0.9, 1.5])
    done_ns = np.cumsum(work_ns)
    served_ns = np.maximum.accumulate(arrival_ns - done_ns + work_ns) + done_ns
    served_ns = np.maximum(served_ns - random.choice([0, 10]) * scale_ns, arrival_ns)
    served_ns += random.exponential(scale_ns * random.choice([0, 0, 0.1, 3, 100]), count)
    served_ns[random.integers(count) :] += random.choice([0, 0, 50]) * scale_ns
    start_ns = random.choice([0, EPOCH_NS])
    return trace(start_ns + arrival_ns, start_ns + np.ceil(served_ns).astype(np.int64) + random.integers(2) * MS, size)


def any_trace(fewest=20, most=400):
    return st.builds(random_trace, st.integers(0, 2**32), st.integers(fewest, most))


def grouped(*traces, resolution_ns=1):
    bounds = np.cumsum([0, *(len(each.size) for each in traces)])
    flow = np.repeat(np.arange(len(traces), dtype=np.int32), np.diff(bounds))
    return Traces(bounds, *(np.concatenate(column) for column in zip(*traces, strict=True)), resolution_ns, flow)


class Estimated:
    """The passive estimate of one group for each trace. `lost_ns` belongs to the last."""

    def __init__(self, *traces, lost_ns=(), resolution_ns=1, workspace=None, **options):
        count = len(lost_ns)
        unmatched = Unmatched(
            np.array([0] * len(traces) + [count]),
            np.array(lost_ns, np.int64),
            np.full(count, 1250, np.int32),
            np.full(count, LOST, np.uint8),
            np.ones(count, bool),
            np.full(count, len(traces) - 1, np.int32),
        )
        numbers = np.arange(len(traces), dtype=np.int32)
        groups = pa.table({"aggregate": numbers.astype(str), "direction": ["forward"] * len(traces)})
        totals = np.zeros(len(traces), FLOW_TOTALS)
        totals["bytes"] = [each.size.sum() for each in traces]
        totals["packets"] = [len(each.size) for each in traces]
        flows = Flows(numbers, 0 * numbers, 0 * numbers, TableNames(numbers, groups["aggregate"]), totals)
        matched = Matched(groups, grouped(*traces, resolution_ns=resolution_ns), unmatched, flows, Clock(), {}, ())
        self.tables = estimate(matched, EstimationOptions(**options), workspace or Workspace())
        self.rows = self.tables.rows.to_pylist()
        self.row = self.rows[0]

    def segments(self, kind, row=0):
        columns = {name: self.tables.segments[name].to_numpy() for name in self.tables.segments.column_names}
        own = (columns["row"] == row) & (columns["kind"] == KINDS.index(kind))
        return tuple(columns[name][own] for name in ("t_ns", "bytes", "rate_bps"))

    def curve(self, kind, row=0):
        return Curve(*self.segments(kind, row))


def departed_by(packets, instants_ns):
    order = np.argsort(packets.departure_ns, kind="stable")
    totals = np.cumsum(np.r_[0, packets.size[order]])
    return totals[np.searchsorted(packets.departure_ns[order], instants_ns, side="right")]


def arrived_before(packets):
    return np.cumsum(packets.size, dtype=np.int64) - packets.size


def slow_estimate(packets, lags_ns, own=slice(None)):
    """Of a window's `own` packets: D stops when as many packets have left as had arrived by the window's end."""
    before, most = (
        arrived_before(packets)[own],
        packets.size[packets.departure_ns.argsort(kind="stable")][: own.stop].sum(),
    )
    departed = (departed_by(packets, packets.arrival_ns[own] + lag).clip(max=most) for lag in lags_ns)
    return [max(0, (each - before).max()) for each in departed]


def broken_promises(packets, curve):
    """Whether A ⊗ β had reached into each packet a nanosecond before it left."""
    before = arrived_before(packets)
    return np.array(
        [
            (before[: j + 1] + curve(departure_ns - 1 - packets.arrival_ns[: j + 1])).min() > before[j] + 1e-3
            for j, departure_ns in enumerate(packets.departure_ns)
        ]
    )
