"""Whether the traffic that went unmatched may have shared the path's queue, and which conversations it is."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.capture.keys import key_columns
from pcapmp.labels import FLOW_KEYS, flow_label
from pcapmp.matching.conversations import Conversations
from pcapmp.matching.fates.assignment import Outcome
from pcapmp.matching.fates.census import Census
from pcapmp.matching.identity import EGRESS, INGRESS, Mask, Records, mix, take
from pcapmp.units import format_size

SIDES = ("ingress", "egress")
_LISTED = 3  # conversations of each side in one message
_LOGIN_PORTS = (22, 3389)  # SSH and Remote Desktop, by which people reach the hosts that capture


def suspect_bytes(table: Records, outcome: Outcome) -> int:
    """Return the unmatched bytes that may well have crossed the path, and so have loaded it without being measured.

    That is not loss between a conversation's pairs, nor a flow that enters and has no likeness in the other capture,
    nor traffic that stays among the hosts of one side.
    """
    unmatched, local, way = outcome.census.bytes, outcome.local, outcome.reverse.astype(np.intp)
    rows = np.arange(len(table))
    crossing = local & _hosts_are_apart(table)
    login = np.isin(table["src_port"], _LOGIN_PORTS) | np.isin(table["dst_port"], _LOGIN_PORTS)
    local_bytes = unmatched[local & ~crossing & ~login].sum(axis=0)
    # What left the path has crossed it, and so has what ran between hosts on either side of it.
    suspect = int(unmatched[rows, 1 - way][~local].sum() + unmatched[crossing].sum())
    # Traffic that enters on one side and never comes out, and traffic that seems local to the other side, may be the
    # same packets, rewritten beyond recognition. So the smaller of those two amounts is suspect as well.
    ended = np.where(local, 0, unmatched[rows, way] - outcome.census.dropped_bytes)
    return suspect + max(
        int(min(ended[way == side].sum() + local_bytes[side], local_bytes[1 - side])) for side in (INGRESS, EGRESS)
    )


def _hosts_are_apart(table: Records) -> Mask:
    """Return whether matched traffic shows that the path lies between each conversation's hosts."""
    hosts = mix(np.minimum(table["src"], table["dst"]), np.maximum(table["src"], table["dst"]))
    return np.isin(hosts, hosts[table["pairs"] > 0])


class Listing:
    """Names conversations as each capture shows them."""

    def __init__(self, conversations: Conversations, flows: tuple[Records, Records]) -> None:
        self._conversations, self._flows = conversations, flows

    def flows_of(self, packets: Records, side: int) -> Records:
        return take(self._flows[side], packets["flow"] >> 1)

    def label(self, conversation: int, side: int) -> str:
        """Return a conversation as people write it. That side must have seen it."""
        flows = self._flows[side]
        own = self._conversations.of_flows(2 * np.arange(len(flows)) + side) == conversation
        flow = take(flows, np.flatnonzero(own)[-1:])  # if NAT changed its mind, the latest is the one that failed
        label = flow_label(pa.table(key_columns(flow, FLOW_KEYS)).to_pylist()[0])
        return label if flow["proto"][0] >= 0 else f"{label} (EtherType {int(flow['ethertype'][0]) & 0xFFFF:#06x})"

    def largest(self, census: Census, chosen: Mask | None = None) -> list[str]:
        """Return a phrase for each side that has unmatched packets, of all conversations or of the chosen ones."""
        phrases = []
        for side, name in enumerate(SIDES):
            size_bytes: NDArray[np.int64] = census.bytes[:, side] if chosen is None else census.bytes[:, side] * chosen
            count = int(np.count_nonzero(size_bytes))
            listed = [
                f"{self.label(each, side)} ({census.packets[each, side]:,} packets, {format_size(size_bytes[each])})"
                for each in np.argsort(-size_bytes, kind="stable")[: min(count, _LISTED)].tolist()
            ]
            more = f" and {count - len(listed):,} more" if count > len(listed) else ""
            phrases += [f"at the {name}: {', '.join(listed)}{more}"] if listed else []
        return phrases
