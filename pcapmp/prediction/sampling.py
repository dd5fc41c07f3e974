"""A fair sample of a long trace: stretches of time, spread over it and then joined end to end.

A queue responds to all the packets of one moment together, so single packets or flows cannot be sampled.
"""

import numpy as np

from pcapmp.estimation.search import first_after
from pcapmp.model.traffic import Integers
from pcapmp.runtime.compiled import kernel

_STRETCHES = 32  # enough to meet each phase of a trace, while each stretch still holds many buffers' worth of packets
_PROBES = 1 << 16  # packets whose times stand for the whole trace's when the stretches are placed
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, and cannot fall in step with periodic traffic


def stretches(time_ns: Integers, share: float) -> Integers:
    """Return the start and end of each stretch, all in one rising array, for about that share of the packets.

    The packets, which may be in any order, are cut into equal parts by time, and each part gives one stretch.
    """
    probes_ns = np.sort(time_ns[:: max(1, len(time_ns) // _PROBES)])
    parts = np.arange(_STRETCHES)
    starts = parts + (parts + 1) * _GOLDEN % 1 * (1 - share)
    ranks = np.column_stack([starts, starts + share]).ravel() / _STRETCHES * (len(probes_ns) - 1)
    after_first_ns = np.interp(ranks, np.arange(len(probes_ns)), probes_ns - probes_ns[0])
    edges_ns: Integers = probes_ns[0] + after_first_ns.astype(np.int64)
    return edges_ns


def rows_within(time_ns: Integers, bounds: Integers, edges_ns: Integers, most: int) -> Integers:
    """Return up to `most` rows whose times lie in a stretch. The times rise from each of the `bounds` to the next."""
    rows = np.empty(most, np.int64)
    return rows[: _find_rows(time_ns, bounds, edges_ns, rows)]


def joined(time_ns: Integers, edges_ns: Integers) -> Integers:
    """Return times within the stretches as they are once the gaps between the stretches have been closed."""
    closed_ns = np.cumsum(np.append(0, edges_ns[2::2] - edges_ns[1:-1:2]))
    earlier_ns: Integers = time_ns - closed_ns[np.searchsorted(edges_ns[2::2], time_ns, side="right")]
    return earlier_ns


@kernel
def _find_rows(time_ns: Integers, bounds: Integers, edges_ns: Integers, rows: Integers) -> int:
    """Fill `rows`, and return their count. It searches its way across each gap, and reads few of the packets there."""
    count = 0
    for group in range(len(bounds) - 1):
        row, stop = bounds[group], bounds[group + 1]
        while row < stop and time_ns[row] < edges_ns[-1]:
            edge = first_after(edges_ns, time_ns[row], 0, len(edges_ns))
            end = first_after(time_ns, edges_ns[edge] - 1, row + 1, stop)
            for inside in range(row, min(end, row + len(rows) - count) if edge % 2 else row):
                rows[count] = inside
                count += 1
            row = end
    return count
