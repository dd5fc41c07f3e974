"""What differs between the unmatched packets of the two captures."""

import numpy as np

from pcapmp.matching.diagnosis.unmatched import SIDES, Listing
from pcapmp.matching.identity import EGRESS, INGRESS, Mask, Records, concatenate, is_tcp, join, take
from pcapmp.matching.marks import payload_digests
from pcapmp.matching.pairing.ledger import Ledger
from pcapmp.units import format_duration

_FEWEST_PACKETS = 3  # one or two may agree, or differ, by chance
_OFFLOAD_RATIO = 1.5  # a frame of two packets or more is at least this much longer than either
_PACKET_FIELDS = {
    "length": "payload_bytes",
    "IP identification": "ip_id",
    "TCP sequence number": "sequence",
    "TCP acknowledgement number": "acknowledgement",
}
_FLOW_FIELDS = {
    "source address": "src_low",
    "destination address": "dst_low",
    "source port": "src_port",
    "destination port": "dst_port",
}


def differences(ledger: Ledger, listing: Listing, *, in_time: bool = True) -> list[str]:
    """Return a phrase for each finding about the ledger's examples. There is none unless both captures have some.

    With `in_time`, it is also a finding that packets differ in nothing but their time.
    """
    ingress, egress = (concatenate(parts) for parts in ledger.examples)
    ingress, egress = (
        take(each, ~listing.flows_of(each, side)["local"]) for side, each in enumerate((ingress, egress))
    )
    if min(len(ingress), len(egress)) < _FEWEST_PACKETS:
        return []
    found = _with_equal_payloads(ingress, egress, listing, in_time)
    return found or _in_one_conversation(ingress, egress, ledger, listing)


def _with_equal_payloads(ingress: Records, egress: Records, listing: Listing, in_time: bool) -> list[str]:
    both = concatenate([ingress, egress])
    partner = join(both, payload_digests(both))[: len(ingress)]
    before, after = take(ingress, partner >= 0), take(both, partner[partner >= 0])
    if len(before) < _FEWEST_PACKETS:
        return []
    ends = listing.flows_of(before, INGRESS), listing.flows_of(after, EGRESS)
    fields = [name for name, field in _FLOW_FIELDS.items() if _mostly(ends[0][field] != ends[1][field])]
    fields += [name for name, field in _PACKET_FIELDS.items() if _mostly(before[field] != after[field])]
    if not (fields or in_time):
        return []
    gap_ns = int(np.median(after["time_ns"] - before["time_ns"]))
    when = f"{format_duration(abs(gap_ns))} {'later' if gap_ns >= 0 else 'earlier'} at the egress"
    what = f"differ in {', '.join(fields)}, and show" if fields else "show"
    return [f"{len(before):,} packets whose payloads agree {what} {when}{_offload(before, after)}"]


def _in_one_conversation(ingress: Records, egress: Records, ledger: Ledger, listing: Listing) -> list[str]:
    """Without a payload to go by, compare the values that the largest conversation has in each capture."""
    table = ledger.conversations.table
    conversation = [ledger.conversations.of_flows(each["flow"]) for each in (ingress, egress)]
    counts = np.minimum(*(np.bincount(each, minlength=len(table)) for each in conversation))
    # Leave out the conversations that mostly match. Their strays are packets lost on the path and packets that a
    # capture missed, so comparing them would show no rewriting.
    counts[counts < table["pairs"]] = 0
    if counts[largest := int(counts.argmax())] < _FEWEST_PACKETS:
        return []
    before, after = take(ingress, conversation[INGRESS] == largest), take(egress, conversation[EGRESS] == largest)
    fields = ["payload"] if _mostly(~np.isin(payload_digests(before), payload_digests(after))) else []
    fields += [name for name, field in _PACKET_FIELDS.items() if _mostly(~np.isin(before[field], after[field]))]
    what = f"with another {', '.join(fields)}" if fields else "but not with the same packets"
    proxy = ", as across a proxy" if is_tcp(before).all() and "payload" in fields else ""
    cause = _offload(before, after) or proxy
    return [f"The conversation {listing.label(largest, INGRESS)} shows at both points, {what}{cause}"]


def _mostly(differs: Mask) -> bool:
    return bool(2 * np.count_nonzero(differs) > len(differs))


def _offload(before: Records, after: Records) -> str:
    longest = [int(each["size"].max()) for each in (before, after)]
    if max(longest) < _OFFLOAD_RATIO * min(longest):
        return ""
    side = int(longest[EGRESS] > longest[INGRESS])
    return (
        f". The {SIDES[side]} has frames of up to {longest[side]:,} bytes and the {SIDES[1 - side]} of "
        f"{longest[1 - side]:,}, as with offload (GSO, GRO), which ethtool -K turns off"
    )
