"""The rows of flows.parquet: the flows that fared worst, and the busiest, whatever --by says."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.matching.traces import Matched

# Flows kept for each of the four rankings. A screen holds about this many, and --by flow lists every flow.
FLOWS_PER_RANKING = 25


def worst_flows(matched: Matched) -> pa.Table | None:
    """Return the table `flows`, or None for a table of packets, which has no flows."""
    return flow_rows(matched, worst_flow_numbers(matched))


def worst_flow_numbers(matched: Matched) -> NDArray[np.intp]:
    """Return the flows that make any ranking, in order of the share lost, the number lost and the worst delay."""
    flows = matched.flows
    real = np.flatnonzero(flows.group >= 0)
    packets, lost, size_bytes, delay_ns = (
        flows.totals[name][real] for name in ("packets", "lost", "bytes", "delay_max_ns")
    )
    share = lost / np.maximum(packets + lost, 1)
    # Ranking by share alone could fill the table with the single packets of a port scan, so the number ranks too.
    rankings = [
        _highest(share, lost),
        _highest(lost, share),
        _highest(delay_ns, packets),
        _highest(size_bytes, packets),
    ]
    chosen = np.unique(np.concatenate(rankings))
    return real[chosen[np.lexsort((-delay_ns[chosen], -lost[chosen], -share[chosen]))]]


def flow_rows(matched: Matched, numbers: NDArray[np.intp]) -> pa.Table | None:
    """Return a row for each of these flows, or None for a table of packets."""
    flows = matched.flows
    if not (keys := flows.names.keys(numbers)):
        return None
    totals, groups = flows.totals[numbers], matched.groups.take(flows.group[numbers])
    none_through = totals["packets"] == 0
    return pa.table(
        {
            "aggregate": groups["aggregate"],
            "direction": groups["direction"],
            "window_start_ns": pa.nulls(len(numbers), pa.int64()),
            "flow": pa.array(flows.names.labels(numbers), pa.string()),
            **keys,
            "dscp": flows.dscp[numbers],
            **{name: totals[name].copy() for name in ("packets", "bytes", "lost")},
            "delay_mean_ns": pa.array(
                np.rint(totals["delay_sum_ns"] / totals["packets"].clip(1)).astype(np.int64), mask=none_through
            ),
            "delay_max_ns": pa.array(totals["delay_max_ns"].copy(), mask=none_through),
            "delay_max_at_ns": pa.array(totals["delay_max_at_ns"].copy(), mask=none_through),
            "first_loss_ns": pa.array(totals["first_loss_ns"].copy(), mask=totals["lost"] == 0),
        }
    )


def _highest(score: NDArray[np.number], tiebreak: NDArray[np.number]) -> NDArray[np.intp]:
    """Return where the highest scores above zero are. Only those that can make the list are sorted."""
    rows = np.flatnonzero(score)
    if len(rows) > FLOWS_PER_RANKING:
        rows = rows[score[rows] >= np.partition(score[rows], -FLOWS_PER_RANKING)[-FLOWS_PER_RANKING]]
    return rows[np.lexsort((tiebreak[rows], score[rows]))[-FLOWS_PER_RANKING:]]
