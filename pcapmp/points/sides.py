"""Side traffic: the flows that join or leave the path between two points.

Such a flow shows at only one of the two. A pair of captures would count it as lost or as unexpected, and doubt its own
matching. On a path of many points it is ordinary, and it loads only the hops that it crosses from end to end. Where it
also shares the queue of the hop in which it joins, that hop's model sees it as hidden traffic.
"""

import itertools

import numpy as np

from pcapmp.errors import Notice
from pcapmp.matching.identity import Mask, mix
from pcapmp.matching.ordering import NO_FLOW
from pcapmp.matching.traces import UNEXPECTED
from pcapmp.points.route import Leg, Route, chunks

_TCP = 6
_JOINED, _LEFT = "joined the path on the way", "left the path on the way"
_LOCAL = ("seen on one side only", "local to one side")  # the matcher's reasons for skipping a conversation
_NOTABLE_SHARE = 0.05  # of the matched packets; the matcher doubts a pair from the same share of unmatched bytes on
# With more side traffic than this for each matched packet, it is likelier that the matching failed, as at a proxy.
_MOST_PER_MATCHED = 10


def from_the_ends(route: Route) -> list[Mask]:
    """Return for each hop which of its flows came through all the hops before it, in their own direction."""
    hops = route.hops
    forward, reverse = [np.ones_like(hops[0].reverse)], [np.ones_like(hops[-1].reverse)]
    for earlier, hop in itertools.pairwise(hops):
        forward.append((hop.before != NO_FLOW) & (forward[-1] & (earlier.delivered > 0))[hop.before])
    for later, hop in itertools.pairwise(reversed(hops)):
        came = np.zeros_like(hop.reverse)
        came[later.before[(later.before != NO_FLOW) & reverse[0] & (later.delivered > 0)]] = True
        reverse.insert(0, came)
    return [np.where(hop.reverse, *ways) for hop, *ways in zip(hops, reverse, forward, strict=True)]


def take_out_side_traffic(leg: Leg, from_the_end: Mask | None = None) -> None:
    """Count the leg's side traffic as skipped, and withdraw the warnings that it caused.

    A flow that enters and never comes out may have left the path, or be blocked. It counts as blocked if it began at
    the path's end, and either other traffic reaches its destination or it is TCP. TCP that went another way is
    answered, and the matcher has left it out already.
    """
    flows, crossing = leg.found.flows, leg.delivered > 0
    destination = mix(flows["dst_high"], flows["dst_low"])
    blocked = np.isin(destination, destination[crossing]) | (flows["proto"] == _TCP)
    may_leave = ~crossing & ~(blocked if from_the_end is None else blocked & from_the_end)
    joined = left = unexpected = 0
    for part in chunks(leg.strays):
        entered = part.status["entered"]
        joins, leaves = leg.of_packets(~crossing, part) & ~entered, leg.of_packets(may_leave, part) & entered
        part.flow[joins | leaves] = NO_FLOW
        joined, left = joined + int(joins.sum()), left + int(leaves.sum())
        unexpected += int(np.count_nonzero((part.status["fate"] == UNEXPECTED) & (part.flow != NO_FLOW)))

    matched, skipped = int(leg.delivered.sum()), leg.found.skipped
    aside = joined + left + sum(skipped.get(reason, 0) for reason in _LOCAL)
    withdrawn = {"one_sided"} if left else set()
    if aside and unexpected < _NOTABLE_SHARE * matched and aside <= _MOST_PER_MATCHED * matched:
        withdrawn |= {"unmatched", "local"} | ({"unexpected", "rewritten"} if not unexpected else set())
    warnings = [warning for warning in leg.found.warnings if warning.code not in withdrawn]
    if from_the_end is not None and (left or joined) and joined + left >= _NOTABLE_SHARE * matched:
        warnings.append(_side_traffic(joined, left))
    counts = {reason: count for reason, count in ((_JOINED, joined), (_LEFT, left)) if count}
    leg.has_side_traffic = bool(counts)
    leg.found = leg.found._replace(skipped=skipped | counts, warnings=tuple(warnings))


def _side_traffic(joined: int, left: int) -> Notice:
    said = [f"{joined:,} packets joined the path here"] * bool(joined)
    said += [f"{left:,} packets left the path here, or were blocked"] * bool(left)
    return Notice("side_traffic", f"{', and '.join(said)}; they count only at the hops that they cross")
