"""The lost packets of one direction in order of time, each with the delivered packets around it."""

import functools

import numpy as np
from numpy.typing import NDArray

from pcapmp.losses.odds import Flags, Integers
from pcapmp.matching.traces import LOST, Matched
from pcapmp.runtime.compiled import kernel
from pcapmp.runtime.intrinsics import AHEAD, prefetch
from pcapmp.runtime.lookup import lookup_table

NONE = -1  # in place of a delivered packet's position in `Traces`
_NEVER = 1 << 62

# The packets that were delivered between one loss and the next
_GAP = np.dtype([(name, np.int64) for name in ("packets", "first", "first_ns", "last", "last_ns", "departed_ns")])
# Of one flow. Positions and numbers count from 1 here, so that 0 means none.
_FLOW = np.dtype([("last", np.int64), ("waiting", np.int32), ("largest_bytes", np.int32)])

Packets = tuple[Integers, Integers, NDArray[np.int32], NDArray[np.int32]]  # arrival, departure, size and flow


class Surroundings:
    """One direction's losses. Each array has an entry for each lost packet, unless its comment says otherwise."""

    def __init__(self, matched: Matched, direction: int) -> None:
        traces, unmatched = matched.traces, matched.unmatched
        self.matched, self.direction = matched, direction
        own = traces.directions() == direction
        rows = np.flatnonzero((unmatched.fate == LOST) & np.repeat(own, np.diff(unmatched.bounds)))
        order = np.argsort(unmatched.time_ns[rows], kind="stable")
        self.rows = rows[order]  # in `Unmatched`
        self.time_ns, self.size = unmatched.time_ns[self.rows], unmatched.size[self.rows]
        self.flow = unmatched.flow[self.rows].astype(np.int64)
        packets = traces.arrival_ns, traces.departure_ns, traces.size, traces.flow
        # For each group of the direction, where its delivered packets start and stop
        self.spans = np.column_stack([traces.bounds[:-1], traces.bounds[1:]])[own]
        self._look_at_the_direction(packets)

        flows, neighbours = lookup_table(len(matched.flows.group), _FLOW), np.zeros((len(rows), 3), np.int64)
        losses = np.searchsorted(rows, unmatched.bounds), unmatched.time_ns[rows], unmatched.flow[rows]
        _find_flow_neighbours(traces.bounds, packets, losses, flows, neighbours)
        # The delivered packets of the same flow just before and just after, and the size of that flow's largest
        self.flow_previous, self.flow_next = neighbours[order, 0] - 1, neighbours[order, 1] - 1
        self.flow_largest_bytes = flows["largest_bytes"][self.flow]

    def _look_at_the_direction(self, packets: Packets) -> None:
        gaps = np.zeros(len(self.rows) + 1, _GAP)
        gaps["first_ns"], gaps["last_ns"], gaps["departed_ns"] = _NEVER, -_NEVER, -_NEVER
        step_ns = int(self.time_ns[-1] - self.time_ns[0]) // len(gaps) + 1
        shift = step_ns.bit_length()
        index = np.searchsorted(self.time_ns, self.time_ns[0] + (np.arange(len(gaps) + 2) << shift))
        # Of the direction: its smallest delay, its largest packet, the smallest delay of that size, and its bytes
        self.base_ns, self.largest_bytes, largest_ns, total_bytes = _fill_gaps(
            self.spans, packets, self.time_ns, (index, shift), gaps
        )
        counts = np.cumsum(gaps["packets"])
        self.delivered = int(counts[-1])  # in the whole direction
        self.place = counts[:-1]  # how many were delivered before it; the packets of a run have one place
        self.run = np.cumsum((np.diff(self.place, prepend=self.place[0]) > 0).astype(np.int64))  # numbered from 0
        filled = np.flatnonzero(gaps["packets"])
        earlier = np.cumsum(gaps["packets"] > 0)[:-1]
        self.previous = np.r_[NONE, gaps["last"][filled]][earlier]
        self.next = np.r_[gaps["first"][filled], NONE][earlier]
        # When all that was delivered before it had left the queue
        self.emptied_ns = np.maximum.accumulate(gaps["departed_ns"])[:-1] - self.base_ns * (self.delivered > 0)
        span_ns = int(gaps["last_ns"].max()) - int(gaps["first_ns"].min()) if self.delivered else 0
        self.packet_ns = self.largest_bytes * span_ns / max(total_bytes, 1)  # the largest, at the mean rate
        # A wait up to this long needs no queue: a large packet takes longer to send, and timestamps are rounded.
        sending_ns = min(largest_ns - self.base_ns, self.packet_ns)
        self.idle_ns = 1.5 * sending_ns + 2 * self.matched.traces.resolution_ns

    def wait_ns(self, positions: Integers) -> Integers:
        """Return the wait of each of these delivered packets, and 0 for NONE."""
        traces, waits_ns, some = self.matched.traces, np.zeros(len(positions), np.int64), positions != NONE
        waits_ns[some] = traces.departure_ns[positions[some]] - traces.arrival_ns[positions[some]] - self.base_ns
        return waits_ns

    @functools.cached_property
    def waits_ns(self) -> list[Integers]:
        """Four views of the queue that each lost packet met: the waits of its delivered neighbours.

        Those in its own flow speak for a fair or priority queue. The later ones show a queue that unseen traffic had
        just filled.
        """
        return [self.wait_ns(each) for each in (self.previous, self.next, self.flow_previous, self.flow_next)]

    @functools.cached_property
    def longest_wait_ns(self) -> Integers:
        """The longest of the four `waits_ns`."""
        return np.asarray(functools.reduce(np.maximum, self.waits_ns))

    @functools.cached_property
    def own_flows(self) -> Flags:
        """For each flow number, whether the flow goes in this direction."""
        group = self.matched.flows.group
        return np.asarray((group >= 0) & (self.matched.traces.directions()[group] == self.direction))

    @functools.cached_property
    def flow_run(self) -> Integers:
        """A number that the consecutive losses of one flow share."""
        name = np.where(self.flow_previous == NONE, -1 - self.flow, self.flow_previous)
        return np.unique(name, return_inverse=True)[1]

    def has(self, sign: int) -> Flags:
        """Return which of the lost packets have that value in `Unmatched.sign`."""
        signs = self.matched.unmatched.sign
        return np.zeros(len(self.rows), np.bool_) if signs is None else np.asarray(signs[self.rows] == sign)


@kernel
def _fill_gaps(
    spans: Integers, packets: Packets, lost_ns: Integers, lookup: tuple[Integers, int], gaps: NDArray[np.void]
) -> tuple[int, int, int, int]:
    """Enter each delivered packet into the gap between two losses, and return four figures of all those packets.

    With many groups, one packet says nothing of the next one's gap. So `lookup` gives the first gap of each step of
    2 ** shift ns, and only that step's gaps are searched.
    """
    arrival_ns, departure_ns, size, _ = packets
    index, shift = lookup
    base_ns, largest, largest_ns, total = _NEVER, 0, _NEVER, 0
    for group in range(len(spans)):
        for j in range(spans[group, 0], spans[group, 1]):
            now_ns, delay_ns = arrival_ns[j], departure_ns[j] - arrival_ns[j]
            step = min(max(now_ns - lost_ns[0], 0) >> shift, len(index) - 2)
            low, high = index[step], index[step + 1]
            while low < high:
                middle = (low + high) >> 1
                if lost_ns[middle] < now_ns:
                    low = middle + 1
                else:
                    high = middle
            gap = gaps[low]
            gap["packets"] += 1
            gap["departed_ns"] = max(gap["departed_ns"], departure_ns[j])
            if now_ns < gap["first_ns"]:
                gap["first"], gap["first_ns"] = j, now_ns
            if now_ns >= gap["last_ns"]:
                gap["last"], gap["last_ns"] = j, now_ns
            base_ns, total = min(base_ns, delay_ns), total + size[j]
            if size[j] > largest or (size[j] == largest and delay_ns < largest_ns):
                largest, largest_ns = size[j], delay_ns
    return base_ns, largest, largest_ns, total


@kernel
def _find_flow_neighbours(
    bounds: Integers,
    packets: Packets,
    losses: tuple[Integers, Integers, NDArray[np.int32]],
    flows: NDArray[np.void],
    neighbours: Integers,
) -> None:
    """Write each loss's previous and next delivered packet of its flow, counted from 1, into `neighbours`.

    The third column chains the losses of a flow that still wait for their next packet.
    """
    arrival_ns, _, size, flow = packets
    lost_bounds, lost_ns, lost_flow = losses
    for group in range(len(bounds) - 1):
        k, stop = lost_bounds[group], lost_bounds[group + 1]
        if k == stop:
            continue
        for j in range(bounds[group], bounds[group + 1] + 1):
            ended = j == bounds[group + 1]
            while k < stop and (ended or lost_ns[k] < arrival_ns[j]):
                own = flows[lost_flow[k]]
                neighbours[k, 0], neighbours[k, 2] = own["last"], own["waiting"]
                k += 1
                own["waiting"] = k
            if ended:
                break
            prefetch(flows, flow[min(j + AHEAD, len(flow) - 1)])
            own = flows[flow[j]]
            while own["waiting"]:
                neighbours[own["waiting"] - 1, 1] = j + 1
                own["waiting"] = neighbours[own["waiting"] - 1, 2]
            own["last"], own["largest_bytes"] = j + 1, max(own["largest_bytes"], size[j])
