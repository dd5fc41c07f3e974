"""Pairs that only chance has made.

A lost packet can meet a byte-identical one whose own partner was not recorded. Such a pair may leave long before it
enters. That would otherwise be taken as proof that the clocks differ.
"""

import numpy as np
from numpy.typing import NDArray

from pcapmp.matching.clocks.floors import CHUNK_ROWS, Floor, signs
from pcapmp.matching.ordering import Rows

# At most this share of the pairs may be dropped as false. A real offset gives a negative delay to every packet that met
# an empty queue, and even in a busy trace those are a larger share.
_MOST_SHARE = 0.001
# Among this many pairs, one may be dropped as false. Among fewer, it may be the only one that shows the offset.
_FEWEST_PAIRS = 20
# Under a real offset, some delays lie just below zero, whereas a false pair is wrong by the whole time between two
# packets. So no pair is dropped if any negative delay is closer to zero than this.
_JUST_BELOW_ZERO_NS = 1_000_000


def find_false_pairs(
    pairs: Rows, sign_of_flow: NDArray[np.int8], floors: list[Floor], resolution_ns: int
) -> NDArray[np.intp] | None:
    """Return the rows with a negative delay, if they are few and all far below zero."""
    delays_ns = np.concatenate([floor.delay_ns for floor in floors])
    negative_ns = delays_ns[delays_ns <= -resolution_ns]
    if not len(negative_ns) or negative_ns.max() > -_JUST_BELOW_ZERO_NS:
        return None
    total = len(pairs.time_ns)
    found, count, most = [], 0, max(int(total >= _FEWEST_PAIRS), _MOST_SHARE * total)
    for start in range(0, total, CHUNK_ROWS):
        part = pairs.part(start, start + CHUNK_ROWS)
        delay_ns = signs(sign_of_flow, part.flow) * (part.other_ns - part.time_ns)
        rows = np.flatnonzero(delay_ns <= -resolution_ns)
        count += len(rows)
        if count > most or (delay_ns[rows] > -_JUST_BELOW_ZERO_NS).any():
            return None
        found.append(start + rows)
    return np.concatenate(found)
