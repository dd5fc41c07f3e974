"""Who overtakes whom. Packets of one queue keep their order, so the order of departures shows the queues."""

from typing import NamedTuple

import numpy as np

from pcapmp.inference.gaps import waits_ns
from pcapmp.inference.packets import Flags, Packets
from pcapmp.model.traffic import Floats, Integers

MOST_CLASSES = 8  # as many as 802.1p has
FEWEST_MEETINGS = 5  # of two classes in a queue, before their order is believed
# A scheduler lets most packets pass that it could. A network card with several queues swaps a few by accident.
_OVERTAKING_SHARE = 0.1
_NOISE_SHARE = 0.05  # of the longest wait; to gain less than this on another packet is not to overtake it


class Meetings(NamedTuple):
    """How often packets arrived while certain others were waiting, and how often they then left first."""

    met: int
    passed: int

    @property
    def overtakes(self) -> bool:
        return self.passed >= max(FEWEST_MEETINGS, _OVERTAKING_SHARE * self.met)


class Classes(NamedTuple):
    """Classes sorted into queues."""

    members: list[list[int]]  # of each queue; the most overtaken queue comes first
    unplaced: list[int]  # classes that met too few packets of any other to show their queue
    ranked: bool  # no queue overtakes one that stands after it, as under strict priority


class Order:
    """Counts meetings among a direction's delivered packets."""

    def __init__(self, packets: Packets, resolution_ns: int) -> None:
        wait_ns = waits_ns(packets)
        self._packets, self._ready_ns = packets, packets.departure_ns - wait_ns
        # A small packet may leave a switch before a large one that came just ahead, without any queue.
        self._noise_ns = max(_NOISE_SHARE * float(np.quantile(wait_ns, 0.99)), 2 * resolution_ns)
        self.kept = bool((np.diff(packets.departure_ns) >= -self._noise_ns).all())

    def between(self, later: Flags, earlier: Flags) -> Meetings:
        """Count the meetings of the packets `later` with those `earlier`."""
        return self._count(later, np.maximum.accumulate(np.where(earlier, self._packets.departure_ns, -np.inf)))

    def among_flows(self, own: Flags) -> Meetings:
        """Count the meetings of some packets with those of them that belong to another flow."""
        departure_ns = np.where(own, self._packets.departure_ns, -np.inf)
        ahead_ns = np.maximum.accumulate(departure_ns)
        last = np.maximum.accumulate(np.where(departure_ns == ahead_ns, np.arange(len(own)), 0))
        return self._count(own & (self._packets.flow != self._packets.flow[np.r_[0, last[:-1]]]), ahead_ns)

    def never_overtaken(self, flows: int) -> Flags:
        """Return, for each flow number, whether the flow overtakes others and is hardly ever overtaken itself."""
        departure_ns, flow = self._packets.departure_ns, self._packets.flow
        passes = departure_ns + self._noise_ns < np.maximum.accumulate(departure_ns)
        passed = departure_ns - self._noise_ns > np.minimum.accumulate(departure_ns[::-1])[::-1]
        found: Flags = _OVERTAKING_SHARE * np.bincount(flow, passes, flows) > np.bincount(flow, passed, flows)
        return found

    def classes(self, class_of_packet: Integers) -> Classes | None:
        """Return the queues, which classes share if neither overtakes the other. None if a class is no one queue."""
        numbers, place = np.unique(class_of_packet, return_inverse=True)
        by_load = np.argsort(-np.bincount(place, self._packets.size), kind="stable")
        own = {int(numbers[each]): place == each for each in by_load[:MOST_CLASSES]}
        if not self.kept and any(self.among_flows(each).overtakes for each in own.values()):
            return None
        met = {(a, b): self.between(own[a], own[b]) for a in own for b in own if a != b}
        passes = {pair for pair, meetings in met.items() if meetings.overtakes}
        queues: list[list[int]] = []
        unplaced = numbers[by_load[MOST_CLASSES:]].tolist()
        for one in sorted(own, key=lambda each: -sum(other == each for _, other in passes)):
            peers = (queue for queue in queues if not any({(one, b), (b, one)} & passes for b in queue))
            if queues and sum(each.met for pair, each in met.items() if one in pair) < FEWEST_MEETINGS:
                unplaced.append(one)
            elif (queue := next(peers, None)) is not None:
                queue.append(one)
            else:
                queues.append([one])
        rank = {one: number for number, queue in enumerate(queues) for one in queue}
        return Classes(queues, unplaced, all(rank[a] > rank[b] for a, b in passes))

    def _count(self, later: Flags, latest_ns: Floats) -> Meetings:
        ahead_ns = np.r_[-np.inf, latest_ns[:-1]]
        met = later & (self._ready_ns + self._noise_ns < ahead_ns)
        passed = met & (self._packets.departure_ns + self._noise_ns < ahead_ns)
        return Meetings(int(np.count_nonzero(met)), int(np.count_nonzero(passed)))
