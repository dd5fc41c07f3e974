"""How fast the path served while a queue was waiting. Only those packets show its rate.

Left out are the start of each backlogged period, which a shaper serves at its peak rate, and the few longest stalls.
"""

import numpy as np
from numpy.typing import NDArray

from pcapmp.estimation.search import Integers
from pcapmp.estimation.series.cumulative import Cumulative
from pcapmp.estimation.series.figures import Figures
from pcapmp.estimation.series.rate_clock import is_stall
from pcapmp.estimation.series.rows import Rows
from pcapmp.runtime.compiled import kernel

# How many of the longest gaps between departures may be taken for stalls: `_FEWEST_STALLS`, and one more for each
# `_PACKETS_PER_STALL` packets, up to `_MOST_STALLS`. A gap that comes more often than that, as when a gate closes in
# each cycle, is part of the path's rate.
_FEWEST_STALLS, _MOST_STALLS, _PACKETS_PER_STALL = 3, 30, 20_000
_STALL_PACKETS = 8  # a stall lasts at least as long as this many packets; cross traffic makes shorter gaps all the time
# To find a backlogged period's pace at its longest wait, the packets up to that point are timed two at a time, this
# many times. The fastest reading is used, because a timer may slow one or two of the readings.
_TAIL_PAIRS = 3
_SETTLED = 0.9  # a gap of this share of that pace is no longer at the peak rate; the rest allows for jitter
_SHALLOW = 8  # a wait under an eighth of the long ones may be jitter, or a large packet's time on another link

_QUEUE = np.dtype(
    [
        ("packets", np.int64),  # that waited longer than `depth_ns`, once service was no longer at the peak rate,
        ("bytes", np.int64),  # their bytes,
        ("departure_gaps_ns", np.int64),  # and the time that the path took for them
        ("slow_ns_per_byte", np.float64),  # the pace where the long backlogged periods peaked
        ("packet_ns", np.float64),  # the mean gap in the longest one
        ("queue_ns", np.int64),  # a long wait, not counting what a window inherited
        ("depth_ns", np.int64),  # a packet that waited for less is left out of `packets`, `bytes` and the gaps
        ("stall_ns", np.int64),  # a longer gap in the departures is a stall
        ("stalled_ns", np.int64),  # the time that the longest backlogged period lost to stalls
        ("held_ns", np.int64),  # the longest that the path served nothing while the queue could have filled
        ("stalls_allowed", np.int64),
    ]
)
Queues = NDArray[np.void]


def observe_queues(curves: Cumulative, rows: Rows, figures: Figures, resolution_ns: int) -> Queues:
    """Return how each row's waiting packets were served, from two passes over the departures."""
    queues = np.zeros(len(rows), _QUEUE)
    queues["packet_ns"] = figures["evidence_ns"] / np.maximum(figures["evidence_stop"] - figures["evidence_start"], 1)
    queues["queue_ns"] = np.minimum(figures["delay_p99_ns"] - rows["base_delay_ns"], figures["evidence_ns"])
    queues["depth_ns"] = np.maximum(queues["queue_ns"] // _SHALLOW, resolution_ns)
    queues["stalls_allowed"] = np.minimum(_FEWEST_STALLS + figures["packets"] // _PACKETS_PER_STALL, _MOST_STALLS)
    _find_thresholds(curves, rows, figures, queues, np.empty(_MOST_STALLS + 1, np.int64))
    _sum_gaps(curves, rows, figures, queues)
    return queues


@kernel
def _find_thresholds(curves: Cumulative, rows: Rows, figures: Figures, queues: Queues, longest_ns: Integers) -> None:
    """Set `stall_ns`, `held_ns` and `slow_ns_per_byte`. `longest_ns` is working space for the longest gaps, in order.

    A gap is a stall only if it is twice as long as the first that is too common to be one.
    """
    for r in range(len(rows)):
        start, stop, base_ns, found = rows[r]["start"], rows[r]["stop"], rows[r]["base_delay_ns"], queues[r]
        arrival_ns, departure_ns = curves.arrival_ns[start:stop], curves.departure_ns[start:stop]
        departed = curves.departed[start : stop + 1]
        last, long_ns, began, slowest = found["stalls_allowed"], figures[r]["evidence_ns"] // 4, 0, 0.0
        peak, peak_ns, held_ns, packet_ns = 0, 0, 0, int(found["packet_ns"])
        for place in range(last + 1):
            longest_ns[place] = 0
        for j in range(1, len(arrival_ns) + 1):
            if j < len(arrival_ns) and arrival_ns[j] < departure_ns[j - 1] - base_ns:
                gap_ns = departure_ns[j] - departure_ns[j - 1]
                held_ns = max(held_ns, gap_ns - max(arrival_ns[j] - arrival_ns[j - 1] - packet_ns, 0))
                if is_stall(gap_ns, arrival_ns[j] - arrival_ns[j - 1], longest_ns[last]):
                    place = last
                    while place > 0 and longest_ns[place - 1] < gap_ns:
                        longest_ns[place] = longest_ns[place - 1]
                        place -= 1
                    longest_ns[place] = gap_ns
                if departure_ns[j] - arrival_ns[j] >= peak_ns:
                    peak, peak_ns = j, departure_ns[j] - arrival_ns[j]
                continue
            # A backlogged period has ended. Where its wait peaked, a shaper's bucket was empty if it ever was.
            if peak - began >= 2 * _TAIL_PAIRS and departure_ns[j - 1] - base_ns - arrival_ns[began] >= long_ns:
                pace = np.inf
                for k in range(peak, peak - 2 * _TAIL_PAIRS, -2):
                    pair_bytes = max(departed[k + 1] - departed[k - 1], 1)
                    pace = min(pace, (departure_ns[k] - departure_ns[k - 2]) / pair_bytes)
                slowest = max(slowest, pace)
            began, peak, peak_ns = j, j, 0
        found["slow_ns_per_byte"], found["held_ns"] = slowest, held_ns
        found["stall_ns"] = max(2 * longest_ns[last], int(_STALL_PACKETS * found["packet_ns"]))


@kernel
def _sum_gaps(curves: Cumulative, rows: Rows, figures: Figures, queues: Queues) -> None:
    """Sum the gaps of the packets that waited, from the first slow gap of each period or after each stall."""
    for r in range(len(rows)):
        start, stop, base_ns, found = rows[r]["start"], rows[r]["stop"], rows[r]["base_delay_ns"], queues[r]
        arrival_ns, departure_ns = curves.arrival_ns[start:stop], curves.departure_ns[start:stop]
        departed = curves.departed[start : stop + 1]
        slow, depth_ns, stall_ns = _SETTLED * found["slow_ns_per_byte"], found["depth_ns"], found["stall_ns"]
        first, last = figures[r]["evidence_start"] - start, figures[r]["evidence_stop"] - start
        stalled_ns, first_wait_ns = 0, departure_ns[first] - base_ns - max(arrival_ns[first], rows[r]["origin_ns"])
        packets = total_bytes = gaps_ns = 0
        settled = False
        for j in range(1, len(arrival_ns)):
            wait_ns = departure_ns[j - 1] - base_ns - arrival_ns[j]
            if wait_ns <= 0:
                settled = False
                continue
            gap_ns, size = departure_ns[j] - departure_ns[j - 1], departed[j + 1] - departed[j]
            if is_stall(gap_ns, arrival_ns[j] - arrival_ns[j - 1], stall_ns):
                stalled_ns += gap_ns if first < j < last else 0
                settled = False
            elif not settled:
                settled = gap_ns >= slow * size
            elif wait_ns > depth_ns:
                packets, total_bytes, gaps_ns = packets + 1, total_bytes + size, gaps_ns + gap_ns
        found["packets"], found["bytes"], found["departure_gaps_ns"] = packets, total_bytes, gaps_ns
        found["stalled_ns"] = stalled_ns + (first_wait_ns if first_wait_ns > stall_ns else 0)
