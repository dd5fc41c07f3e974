"""Stretches of time in which the path lost every packet, of all flows or of some."""

import numpy as np

from pcapmp.losses.findings import Cause, Findings
from pcapmp.losses.kinds import stands_out
from pcapmp.losses.odds import CONVINCING, Flags, Integers
from pcapmp.losses.surroundings import NONE

FEWEST_IN_OUTAGE = 10  # packets in a row, which random loss below a tenth all but never takes
# An outage lasts as long as this many of the largest packets take at the mean rate. A policer lets one through sooner.
_SHORTEST_PACKETS = 5
# An outage of one flow is longer than this, since a busy queue can be unfair to a flow for a moment.
_SHORTEST_OF_A_FLOW_NS = 100_000_000
# An outage lasts this many times the wait of the packet that ends it. If not, unseen traffic kept the queue full.
_WAITS = 4


def find_outages(found: Findings) -> None:
    """Mark the long runs of loss, of one flow or of the whole direction, that went on after the queue had emptied."""
    if np.count_nonzero(found.open) < FEWEST_IN_OUTAGE:
        return
    of_flows_ns = _mark_outages_of_flows(found)
    of_all_ns = _mark_outages_of_all(found)
    if of_flows_ns or of_all_ns:
        found.figures[Cause.OUTAGE]["outage_ns"] = max(of_flows_ns, of_all_ns)
    if of_flows_ns > of_all_ns:
        found.subjects[Cause.OUTAGE] = "of some flows"


def _mark_outages_of_flows(found: Findings) -> int:
    """Mark the times in which a flow lost everything while others got through, and return the longest, or 0."""
    losses, candidates = found.losses, found.open & (found.losses.flow_previous != NONE)
    if np.bincount(losses.flow_run[candidates]).max(initial=0) < FEWEST_IN_OUTAGE:
        return 0
    emptied_ns = losses.matched.traces.departure_ns[losses.flow_previous] - losses.base_ns
    count, dark_ns = _measure(losses.time_ns, candidates, losses.flow_run, emptied_ns)
    _, others_passed = _measure(losses.place, candidates, losses.flow_run, np.zeros(len(count), np.int64))
    shortest_ns = np.maximum(_SHORTEST_OF_A_FLOW_NS, _WAITS * losses.waits_ns[3])
    long = candidates & (count >= FEWEST_IN_OUTAGE) & (dark_ns > shortest_ns) & (others_passed >= FEWEST_IN_OUTAGE)
    chosen = stands_out(found, long, losses.flow_run)
    found.cause[chosen] = Cause.OUTAGE
    return int(dark_ns[chosen].max(initial=0))


def _mark_outages_of_all(found: Findings) -> int:
    """Mark the times in which nothing got through, and return the longest, or 0."""
    losses, candidates = found.losses, found.open
    count, dark_ns = _measure(losses.time_ns, candidates, losses.run, losses.emptied_ns)
    shortest_ns = np.maximum(_SHORTEST_PACKETS * losses.packet_ns, _WAITS * losses.waits_ns[1])
    chosen = candidates & (count >= FEWEST_IN_OUTAGE) & (dark_ns > shortest_ns)
    # Heavy random loss makes long runs too. Its share is read from the other losses.
    others = np.count_nonzero(candidates & ~chosen) + 1
    chosen &= count * np.log1p(losses.delivered / others) >= CONVINCING + np.log(others)
    found.cause[chosen] = Cause.OUTAGE
    return int(dark_ns[chosen].max(initial=0))


def _measure(time_ns: Integers, chosen: Flags, run: Integers, emptied_ns: Integers) -> tuple[Integers, Integers]:
    """Return, for each loss, the number of chosen losses in its run, and for how long they met an empty queue."""
    first_ns, last_ns = np.full(len(run), time_ns[-1]), np.full(len(run), time_ns[0])
    np.minimum.at(first_ns, run[chosen], time_ns[chosen])
    np.maximum.at(last_ns, run[chosen], time_ns[chosen])
    return np.bincount(run[chosen], minlength=len(run))[run], last_ns[run] - np.maximum(first_ns[run], emptied_ns)
