"""TAI and UTC in one capture.

A network card that PTP keeps in step stamps packets in TAI, which is ahead of UTC by the leap seconds so far. If it
stamps only the packets that it receives, the host stamps the others in UTC, and one file holds both. Delays are then
too long or too short by just those seconds, and no single offset mends both directions.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pcapmp.matching.clocks.floors import Floor, signs
from pcapmp.matching.clocks.steps import MOST_STEPS
from pcapmp.matching.directions import LONGEST_BASE_DELAY_NS
from pcapmp.matching.ordering import Rows

# How many seconds TAI is ahead of UTC, and from which Unix time on. It changed with the leap seconds of 2016 and 2015.
# The value of 2012 stands for all earlier times.
_LEADS_S = ((37, 1_483_228_800), (36, 1_435_708_800), (35, 0))
_SAMPLE_ROWS = 4096  # pairs, spread over the trace: enough to see such a jump, at next to no cost


@dataclass(frozen=True)
class Mixture:
    """Timestamps of which some are in TAI and others in UTC."""

    lead_ns: int  # of TAI over UTC
    # What is too much in the egress times of the forward and the reverse direction; None if that differs by packet.
    excess_ns: tuple[int, int] | None


def find_mixture(pairs: Rows, sign_of_flow: NDArray[np.int8], floors: list[Floor]) -> Mixture | None:
    """Return the mixture of TAI and UTC that the pairs show, if any.

    The sign of one is that every gap is near 0, or near TAI's lead or its negative, in a pattern that neither one
    offset nor a few steps of a clock explain.
    """
    lead_ns = 10**9 * next((lead for lead, since in _LEADS_S if pairs.time_ns[0] >= since * 10**9), _LEADS_S[0][0])
    some = slice(None, None, len(pairs.time_ns) // _SAMPLE_ROWS + 1)
    sign, gap_ns = signs(sign_of_flow, pairs.flow[some]), pairs.other_ns[some] - pairs.time_ns[some]
    constant_ns, changes = {1: 0, -1: 0}, 0
    for floor in floors:
        own_ns = np.append(gap_ns[sign == floor.sign], floor.sign * floor.delay_ns[-1])
        excess_ns = excess_of(own_ns, lead_ns)
        if (np.abs(own_ns - excess_ns) > LONGEST_BASE_DELAY_NS).any():
            return None
        constant_ns[floor.sign] = int(excess_ns[0])
        changes = max(changes, int(np.count_nonzero(np.diff(excess_ns))))
    if changes > MOST_STEPS:
        return Mixture(lead_ns, None)
    if changes == 0 and len(floors) == 2 and constant_ns[1] != constant_ns[-1]:
        return Mixture(lead_ns, (constant_ns[1], constant_ns[-1]))
    return None


def excess_of(gap_ns: NDArray[np.int64], lead_ns: int) -> NDArray[np.int64]:
    """Round each gap (egress time less ingress time) to the nearest of 0, TAI's lead and its negative."""
    return np.asarray(np.sign(gap_ns) * lead_ns * (np.abs(gap_ns) > lead_ns // 2))
