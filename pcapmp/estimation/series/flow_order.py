"""The figures that compare each packet with the next of its flow: delay variation and reordering."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.estimation.search import DIGITS, Integers, ranked_difference
from pcapmp.estimation.series.rows import Rows
from pcapmp.losses.causes import Causes
from pcapmp.matching.traces import Matched
from pcapmp.runtime.compiled import kernel, subroutine
from pcapmp.runtime.intrinsics import AHEAD, prefetch, unsigned
from pcapmp.runtime.lookup import lookup_table

# What is known of a flow's later packets. The table starts as zeros, so the fields are shifted to make 0 mean none.
_LATER = np.dtype([("next_delay_ns", np.int64), ("earliness_ns", np.int64)])  # plus 1; _FAR_NS less the first departure
_FAR_NS = 1 << 62  # later than any timestamp
_FEWEST_KEPT = 64  # changes of delay; with less room, a small row would spend its time on making room


def flow_order(matched: Matched, rows: Rows, causes: Causes) -> dict[str, pa.Array]:
    """Return `ipdv_p99_ns` and `reordered_late` for all rows of an analysis.

    IPDV is here the absolute difference between the delays of two consecutive packets of a flow (RFC 3393, section
    4.5), and is undefined if either was lost (section 2.4). A packet is reordered if one that entered after it left
    before it (RFC 4737, section 3.3). Both belong to the window of the earlier packet.
    """
    traces = matched.traces
    room = 4 * (int((rows["stop"] - rows["start"]).max(initial=0)) // 100) + _FEWEST_KEPT
    space = np.empty(room, np.int64), np.zeros(room, np.int64), np.empty(DIGITS, np.int64)
    ipdv_ns, late = np.empty((2, len(rows)), np.int64)
    packets, flows = (
        (traces.arrival_ns, traces.departure_ns, traces.flow),
        lookup_table(len(matched.flows.group), _LATER),
    )
    _compare_with_later(packets, causes.before_loss, rows, flows, space, (ipdv_ns, late))
    return {"ipdv_p99_ns": pa.array(ipdv_ns, mask=ipdv_ns < 0), "reordered_late": pa.array(late)}


@kernel
def _compare_with_later(
    packets: tuple[Integers, Integers, NDArray[np.int32]],
    before_loss: Integers,
    rows: Rows,
    flows: NDArray[np.void],
    space: tuple[Integers, Integers, Integers],
    found: tuple[Integers, Integers],
) -> None:
    """Go through the packets backwards, and write each row's 99th percentile of IPDV (or -1) and its late packets.

    Only the largest hundredth of the changes can matter. So those above a `floor` are kept, and it rises when the room
    runs out. That takes one pass, and little memory.
    """
    arrival_ns, departure_ns, flow = packets
    kept, loss = space[0], len(before_loss) - 1
    for r in range(len(rows) - 1, -1, -1):
        start, stop = rows[r]["start"], rows[r]["stop"]
        wanted = (stop - start) // 100 + 1
        room, floor, count, pairs, late = 4 * (wanted - 1) + _FEWEST_KEPT, -1, 0, 0, 0
        for position in range(stop - 1, start - 1, -1):
            j = unsigned(position)
            prefetch(flows, flow[unsigned(max(position - AHEAD, 0))])
            later, delay_ns = flows[unsigned(flow[j])], departure_ns[j] - arrival_ns[j] + 1
            if loss >= 0 and before_loss[loss] == position:
                loss -= 1
            elif later["next_delay_ns"]:
                pairs += 1
                change_ns = abs(later["next_delay_ns"] - delay_ns)
                if change_ns > floor:
                    kept[count] = change_ns
                    count += 1
                    if count == room:
                        floor, count = _largest(space, count, wanted), 0
                        for each in range(room):
                            kept[count] = kept[each]
                            count += kept[each] > floor
            earliness_ns = _FAR_NS - departure_ns[j]
            late += earliness_ns < later["earliness_ns"]
            later["next_delay_ns"], later["earliness_ns"] = delay_ns, max(earliness_ns, later["earliness_ns"])
        rank = pairs - (99 * pairs - 1) // 100
        found[0][r], found[1][r] = _largest(space, count, rank) if rank <= count else floor, late


@subroutine
def _largest(space: tuple[Integers, Integers, Integers], count: int, rank: int) -> int:
    """Return the `rank`-th largest, from 1, of the first `count` values that are kept."""
    kept, zeros, counts = space
    high = 0
    for each in range(count):
        high = max(high, kept[each])
    return ranked_difference(kept[:count], zeros[:count], count - rank, (0, high), counts)
