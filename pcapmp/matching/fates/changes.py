"""What the path changed in the packets that it delivered, in the direction in which they travelled."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcapmp.matching.clocks.correction import Correction
from pcapmp.matching.identity import EGRESS, INGRESS, Mask, Records, opaque, take
from pcapmp.matching.pairing.ledger import Ledger
from pcapmp.matching.traces import Marks


class Changes(NamedTuple):
    """Kinds of pair whose headers may differ at the two points. Each array, `marks` aside, has an entry for each."""

    flow: NDArray[np.int64]  # the number that those pairs carry
    packets: NDArray[np.int64]
    flows: tuple[Records, Records]  # as it entered and as it left
    ecn: tuple[NDArray[np.int64], NDArray[np.int64]]  # likewise; both are 0 if it stayed
    renumbered: Mask  # its IP identification changed
    shifted: Mask  # its TCP sequence numbers changed
    marks: Marks


def changes(ledger: Ledger, flows: tuple[Records, Records], reverse_flow: Mask, correction: Correction) -> Changes:
    """Return the pairs whose headers changed.

    `flows` has each capture's table of flows, and `reverse_flow` goes by the flows' final numbers.
    """
    conversations, table = ledger.conversations, ledger.conversations.table
    flow, egress_flow, ingress_ecn, egress_ecn, packets = ledger.headers.changed(
        table, flows, conversations.any_shifted
    )
    reverse = reverse_flow[flow >> 1]
    entered, left = take(flows[INGRESS], flow >> 1), take(flows[EGRESS], egress_flow >> 1)
    opaque(entered)[reverse], opaque(left)[reverse] = opaque(left)[reverse], opaque(entered)[reverse]
    ecn = np.where(reverse, egress_ecn, ingress_ecn), np.where(reverse, ingress_ecn, egress_ecn)
    renumbered, shifted = table["renumbered"][conversations.of_flows(flow)], conversations.is_shifted(flow)
    marks = _marks(ledger, reverse_flow, correction)
    return Changes(flow >> 1, packets, (entered, left), ecn, renumbered, shifted, marks)


def _marks(ledger: Ledger, reverse_flow: Mask, correction: Correction) -> Marks:
    rows = ledger.headers.marks()
    rows[:, 2] >>= 1  # the flow's final number, which is its row in the ingress capture
    # A mark that only the entry shows was cleared by the path, and not set.
    ingress_ns, egress_ns, flow, _ = rows[(rows[:, 3] == EGRESS) != reverse_flow[rows[:, 2]]].T
    reverse = reverse_flow[flow]
    arrival_ns = np.where(reverse, np.minimum(correction.apply(egress_ns, reverse=reverse), ingress_ns), ingress_ns)
    order = np.argsort(arrival_ns, kind="stable")
    return Marks(arrival_ns[order], flow[order].astype(np.int32))
