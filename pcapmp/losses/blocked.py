"""Flows that never got through, as when a firewall blocks them."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pcapmp.errors import Notice
from pcapmp.matching.traces import LOST, Matched

Flags = NDArray[np.bool_]

# A full queue can take the only packet or two of a short flow. A blocked TCP client sends its SYN at least three times.
_FEWEST_PACKETS = 3
_NAMED_FLOWS = 3


def blocked_packets(matched: Matched) -> Flags:
    """For each unmatched packet, whether it was lost as part of a flow that delivered nothing."""
    unmatched = matched.unmatched
    lost = unmatched.fate == LOST
    if np.count_nonzero(lost) < _FEWEST_PACKETS:
        return np.zeros(len(lost), bool)
    delivered = matched.flows.totals["packets"]
    blocked = (delivered == 0) & (np.bincount(unmatched.flow[lost], minlength=len(delivered)) >= _FEWEST_PACKETS)
    packets: Flags = lost & blocked[unmatched.flow]
    return packets


def blocked_warning(matched: Matched, blocked: Flags) -> Iterator[Notice]:
    """Names the blocked flows that sent the most packets."""
    flows, counts = np.unique(matched.unmatched.flow[blocked], return_counts=True)
    if len(flows):
        named = np.argsort(-counts, kind="stable")[:_NAMED_FLOWS]
        listed = ", ".join(f"{matched.flows.label(int(flows[each]))} ({counts[each]:,} packets)" for each in named)
        more = f" and {len(flows) - len(named):,} more flows" if len(flows) > len(named) else ""
        yield Notice(
            "blocked",
            f"no packet got through of {listed}{more}, as when a firewall blocks a flow; they count as lost, but not "
            "against the path's queue",
        )
