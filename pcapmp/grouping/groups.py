"""From packets with a flow each to traces by aggregate and direction."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.errors import InputError
from pcapmp.grouping.aggregates import LEFT_OUT, Aggregates
from pcapmp.grouping.periods import nothing_in, period_ns
from pcapmp.matching.match import Packets
from pcapmp.matching.ordering import MOST_GROUPS_AT_ONCE, NO_FLOW, Rows, arrange
from pcapmp.matching.traces import FLOW_TOTALS, LOST, Traces, Unmatched
from pcapmp.options import MatchOptions
from pcapmp.runtime.compiled import kernel
from pcapmp.runtime.intrinsics import AHEAD, prefetch, unsigned
from pcapmp.runtime.lookup import lookup_table
from pcapmp.runtime.workspace import Workspace

MOST_AGGREGATES = 1_000_000  # each has its own curves, which take kilobytes: many more would not fit in memory
_DIRECTIONS = ("forward", "reverse")
_CHUNK_ROWS = 1 << 18  # numpy works on this many rows at once, so that its temporary arrays do not grow with the trace


class Grouped(NamedTuple):
    groups: pa.Table  # only those that have packets
    traces: Traces
    unmatched: Unmatched
    group_of_flow: NDArray[np.int32]
    totals: NDArray[np.void]  # FLOW_TOTALS, for each flow
    skipped: dict[str, int]  # the packets that the options left out, by reason


def group(
    packets: Packets, aggregates: Aggregates, options: MatchOptions, span_ns: tuple[int, int], workspace: Workspace
) -> Grouped:
    """Sort the packets into groups: one for each aggregate and direction. It reuses the memory of `packets`.

    `span_ns` is the first and the last timestamp of the ingress capture, to which --start and --end may refer.
    """
    out_of_period = _keep_period(packets, options, span_ns)
    totals = lookup_table(len(packets.reverse), FLOW_TOTALS)
    add_up(packets.pairs, packets.strays, totals)
    counts = totals["packets"] + totals["strays"]
    if out_of_period and not counts.any():
        raise nothing_in(options.start, options.end, span_ns)

    kept = (aggregates.of_flow != LEFT_OUT) & (counts > 0)
    filtered = int(counts[~kept].sum())
    conditions = " with ".join(f"--{name}" for name in ("where", "filter") if getattr(options, name))
    if not kept.any():
        raise InputError(
            f"{conditions} keeps none of the {filtered:,} packets" + " in that period" * (out_of_period > 0)
        )
    groups, reverse, group_of_flow = _number_groups(aggregates, packets.reverse, kept)

    def arranged(rows: Rows, counts: NDArray[np.int64]) -> tuple[NDArray[np.int64], Rows, NDArray[np.void] | None]:
        sizes = np.bincount(group_of_flow + 1, counts, len(groups) + 1)[1:].astype(np.int64)
        bounds, rows = arrange(rows, group_of_flow, sizes, workspace)
        return bounds, rows, rows.frames if len(packets.pairs.frames) else None

    bounds, pairs, frames = arranged(packets.pairs, totals["packets"])
    ungrouped = packets.pairs[:4] if len(groups) > MOST_GROUPS_AT_ONCE else None
    traces = Traces(
        bounds, pairs.time_ns, pairs.other_ns, pairs.size, packets.resolution_ns, pairs.flow, frames, reverse, ungrouped
    )
    bounds, strays, frames = arranged(packets.strays, totals["strays"])
    fate, entered = workspace.array(len(strays.time_ns), np.uint8), workspace.array(len(strays.time_ns), np.bool_)
    fate[:], entered[:] = strays.status["fate"], strays.status["entered"]
    unmatched = Unmatched(
        bounds, strays.time_ns, strays.size, fate, entered, strays.flow, frames, strays.status["sign"]
    )

    skipped = {"left out by --start or --end": out_of_period, f"left out by {conditions}": filtered}
    return Grouped(groups, traces, unmatched, group_of_flow, totals, {why: n for why, n in skipped.items() if n})


def _chunks(rows: Rows) -> list[Rows]:
    return [rows.part(start, start + _CHUNK_ROWS) for start in range(0, len(rows.time_ns), _CHUNK_ROWS)]


def _keep_period(packets: Packets, options: MatchOptions, span_ns: tuple[int, int]) -> int:
    """Take the packets that arrived outside --start and --end out of their flows, and return how many."""
    if options.start is None and options.end is None:
        return 0
    start_ns, end_ns = period_ns(options.start, options.end, span_ns)
    count = 0
    for part in _chunks(packets.pairs) + _chunks(packets.strays):
        unwanted = ((part.time_ns < start_ns) | (part.time_ns >= end_ns)) & (part.flow != NO_FLOW)
        part.flow[unwanted] = NO_FLOW
        count += int(np.count_nonzero(unwanted))
    return count


def _number_groups(
    aggregates: Aggregates, reverse: NDArray[np.bool_], kept: NDArray[np.bool_]
) -> tuple[pa.Table, NDArray[np.bool_], NDArray[np.int32]]:
    """Return the kept flows' groups (by aggregate, forward first), which of them are reverse, and each flow's group."""
    code_of_flow = (aggregates.of_flow * 2 + reverse)[kept]
    used = np.bincount(code_of_flow) > 0
    aggregate, is_reverse = np.divmod(np.flatnonzero(used), 2)
    if (count := 1 + np.count_nonzero(np.diff(aggregate))) > MOST_AGGREGATES:
        raise InputError(
            f"--by makes {count:,} aggregates, and the limit is {MOST_AGGREGATES:,}: use coarser keys or --where"
        )
    group_of_flow = np.full(len(kept), -1, np.int32)
    group_of_flow[kept] = (np.cumsum(used, dtype=np.int32) - 1)[code_of_flow]
    directions = pa.array([_DIRECTIONS[each] for each in is_reverse.tolist()], pa.string())
    return aggregates.table(aggregate).add_column(1, "direction", directions), is_reverse == 1, group_of_flow


@kernel
def add_up(pairs: Rows, strays: Rows, totals: NDArray[np.void]) -> None:
    """Fill each flow's FLOW_TOTALS, which start at zero. Sorting into groups needs the counts in any case."""
    for row in range(len(pairs.time_ns)):
        prefetch(totals, pairs.flow[unsigned(min(row + AHEAD, len(pairs.flow) - 1))])
        if pairs.flow[row] != NO_FLOW:
            own, delay_ns = totals[unsigned(pairs.flow[row])], pairs.other_ns[row] - pairs.time_ns[row]
            if delay_ns > own["delay_max_ns"] or own["packets"] == 0:
                own["delay_max_ns"], own["delay_max_at_ns"] = delay_ns, pairs.time_ns[row]
            own["packets"] += 1
            own["bytes"] += pairs.size[row]
            own["delay_sum_ns"] += delay_ns
    for row in range(len(strays.time_ns)):
        if strays.flow[row] != NO_FLOW:
            own = totals[strays.flow[row]]
            own["strays"] += 1
            if strays.status[row]["fate"] == LOST:
                if strays.time_ns[row] < own["first_loss_ns"] or own["lost"] == 0:
                    own["first_loss_ns"] = strays.time_ns[row]
                own["lost"] += 1
