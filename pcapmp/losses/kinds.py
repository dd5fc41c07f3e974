"""Losses that hit one kind of packet, while other packets got through at the same time."""

from collections.abc import Iterator

import numpy as np

from pcapmp.losses.findings import Cause, Findings
from pcapmp.losses.odds import CONVINCING, Flags, Integers, surprise_of_each
from pcapmp.losses.surroundings import NONE, Surroundings
from pcapmp.matching.traces import ACKNOWLEDGED, BARE_ACK, UNACKNOWLEDGED

# A full queue can take the only packet or two of a short flow. A blocked TCP client sends its SYN at least three times.
_FEWEST_PACKETS = 3
# While nothing else is sent, losses this far apart are separate events. No retransmission timer is shorter.
_APART_NS = 100_000_000
# Tunnels keep their MTU above IPv6's minimum of 1,280 bytes, and QUIC needs 1,200. A flow that loses only smaller
# packets has some other trouble.
_SMALLEST_MTU_BYTES = 1200
_MOST = 0.75  # of the lost acknowledgements must look filtered, since the queue or chance may take others


def find_missed_by_the_capture(found: Findings) -> None:
    """Mark the segments that their receiver acknowledged, and the other packets of the same runs.

    A run that also holds a segment which really was lost keeps its other packets.
    """
    losses = found.losses
    if (acknowledged := losses.has(ACKNOWLEDGED)).any():
        runs = np.setdiff1d(losses.place[acknowledged], losses.place[losses.has(UNACKNOWLEDGED)])
        # A run can span an idle time, in which a blocked flow sends. So only flows that got through are taken along.
        found.cause[acknowledged | (np.isin(losses.place, runs) & (losses.flow_largest_bytes > 0))] = Cause.CAPTURE


def find_oversize(found: Findings) -> None:
    """Mark the packets that are larger than any delivered, in the whole direction or in their own flow."""
    losses = found.losses
    large = losses.size >= _SMALLEST_MTU_BYTES
    alive = losses.flow_largest_bytes > 0
    beyond_all = found.open & (losses.size > losses.largest_bytes) & (alive | large)
    chosen = stands_out(found, beyond_all, np.zeros(len(large), np.int64))
    # If none of those flows delivered even a small packet, they may as well be blocked, and that is what they count as.
    chosen &= (chosen & alive).any()
    # Only some flows may cross the tunnel.
    chosen |= stands_out(found, found.open & alive & large & (losses.size > losses.flow_largest_bytes), losses.flow)
    if chosen.any():
        found.cause[chosen] = Cause.SIZE
        smallest_bytes = int(losses.size[chosen].min())
        passed_bytes = losses.largest_bytes
        if passed_bytes >= smallest_bytes:
            found.subjects[Cause.SIZE] = "of some flows"
            passed_bytes = min(int(losses.flow_largest_bytes[chosen].max()), smallest_bytes - 1)
        found.figures[Cause.SIZE] = {"lost_min_bytes": smallest_bytes, "passed_max_bytes": passed_bytes}


def find_blocked(found: Findings) -> None:
    """Mark the flows that delivered nothing. One too short to judge counts with those that share a host or a port."""
    losses = found.losses
    dead = found.open & (losses.flow_largest_bytes == 0)
    if np.count_nonzero(dead) < _FEWEST_PACKETS:
        return
    # A blocked flow fails whenever it tries, so those that failed several times are no measure of the path's own loss.
    kinds = list(_kinds_of_flow(losses, dead))
    candidates = [_recurring(losses, dead & (kind >= 0), kind) for kind in kinds]
    others = losses.place[found.open & ~np.logical_or.reduce(candidates)]
    for kind, chosen in zip(kinds, candidates, strict=True):
        found.cause[_convincing(losses, chosen, kind, others)] = Cause.BLOCKED
    sizes = losses.size[found.cause == Cause.BLOCKED]
    if len(sizes) and losses.delivered and sizes.min() >= max(losses.largest_bytes + 1, _SMALLEST_MTU_BYTES):
        found.figures[Cause.BLOCKED] = {"lost_min_bytes": int(sizes.min()), "passed_max_bytes": losses.largest_bytes}


def _kinds_of_flow(losses: Surroundings, dead: Flags) -> Iterator[Integers]:
    """Yield ways to number the lost packets by what a firewall's rule may name. A kind that got through is -1."""
    yield losses.flow
    flows, delivered = losses.matched.flows, losses.matched.flows.totals["packets"] > 0
    if not (np.bincount(losses.flow[dead])[losses.flow[dead]] < 2 * _FEWEST_PACKETS).any():
        return
    living = np.flatnonzero(delivered & (flows.group >= 0))
    living = living[losses.matched.traces.directions()[flows.group[living]] == losses.direction]
    for passed, lost in zip(flows.names.traits(living), flows.names.traits(losses.flow[dead]), strict=True):
        values, number = np.unique(lost, return_inverse=True)
        got_through = np.zeros(len(values), np.bool_)
        place = np.searchsorted(values, passed).clip(max=len(values) - 1)
        got_through[place[values[place] == passed]] = True
        kind = np.full(len(dead), -1)
        kind[dead] = np.where(got_through[number], -1, number)
        yield kind


def find_filtered_acks(found: Findings) -> None:
    """Mark the acknowledgements that a newer one of their flow replaced while they waited.

    A full queue also drops packets that are soon followed by others. But it then holds many of that flow's packets,
    and a filter leaves only one or two.
    """
    losses, traces = found.losses, found.losses.matched.traces
    acks = np.flatnonzero(found.open & losses.has(BARE_ACK) & (losses.flow_next != NONE))
    if len(acks) < _FEWEST_PACKETS:
        return
    acks = acks[np.argsort(losses.flow_run[acks], kind="stable")]
    time_ns, newer_ns = losses.time_ns[acks], traces.arrival_ns[losses.flow_next[acks]]
    also_lost = np.flatnonzero(np.diff(losses.flow_run[acks]) == 0)
    newer_ns[also_lost] = time_ns[also_lost + 1]
    wait_ns, previous = losses.longest_wait_ns[acks], losses.flow_previous[acks]
    overtaken = (newer_ns - time_ns <= wait_ns) & (wait_ns > losses.idle_ns)
    alone = (previous == NONE) | (traces.departure_ns[previous] - losses.base_ns <= 2 * newer_ns - time_ns)
    if np.mean(overtaken & alone) >= _MOST:
        candidates = np.zeros(len(losses.rows), np.bool_)
        candidates[acks] = True
        found.cause[stands_out(found, candidates, np.zeros(len(candidates), np.int64))] = Cause.ACK_FILTER


def stands_out(found: Findings, candidates: Flags, kind: Integers) -> Flags:
    """Return the candidates of each kind that was lost again and again, at times when other packets were not."""
    candidates = _recurring(found.losses, candidates, kind)
    return _convincing(found.losses, candidates, kind, found.losses.place[found.open & ~candidates])


def _events(losses: Surroundings, candidates: Flags, kind: Integers) -> tuple[Integers, Integers, Flags]:
    """Return the candidates' rows by kind, the number of each one's kind, and which of them begin a separate event.

    An event is a run. If a run holds only one kind, no outage of the whole path shows in it, and its packets are
    separate events when they are far apart.
    """
    rows = np.flatnonzero(candidates)
    rows = rows[np.argsort(kind[rows], kind="stable")]
    place = losses.place[rows]
    new_kind = np.diff(kind[rows], prepend=-1) != 0
    new_run = new_kind | (np.diff(place, prepend=-1) != 0)
    run = np.cumsum(new_run) - 1
    unmixed = np.bincount(run)[run] == np.searchsorted(losses.place, place, "right") - losses.place.searchsorted(place)
    later = np.diff((losses.time_ns[rows] - losses.time_ns[rows[new_run]][run]) // _APART_NS, prepend=0) != 0
    return rows, np.cumsum(new_kind) - 1, new_run | (unmixed & later)


def _recurring(losses: Surroundings, candidates: Flags, kind: Integers) -> Flags:
    """Return the candidates whose kind lost several packets, in more than one event."""
    rows, number, begins = _events(losses, candidates, kind)
    chosen = np.zeros(len(candidates), np.bool_)
    chosen[rows] = ((np.bincount(number) >= _FEWEST_PACKETS) & (np.bincount(number, begins) > 1))[number]
    return chosen


def _convincing(losses: Surroundings, candidates: Flags, kind: Integers, others: Integers) -> Flags:
    """Return the candidates whose kind's events cannot be put down to what took the `others`, which are places."""
    rows, number, begins = _events(losses, candidates, kind)
    surprise = np.bincount(number, begins * surprise_of_each(losses.place[rows], others, losses.delivered))
    chosen = np.zeros(len(candidates), np.bool_)
    # Among many kinds, one is bound to be unlucky.
    chosen[rows] = surprise[number] >= CONVINCING + np.log(max(len(surprise), 1))
    return chosen
