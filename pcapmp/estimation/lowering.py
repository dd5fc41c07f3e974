"""The one place where the path's model touches the guarantee: it lowers it where a shared queue leaves less.

The guarantee is found from an aggregate's own packets. In a queue that others use too, a burst gets more of the link
than a steady flow would, so those packets alone promise too much. A lower rate or a longer latency keeps a guarantee
true of every packet, so nothing has to be checked again.
"""

from collections.abc import Sequence

import numpy as np

from pcapmp.estimation.guarantee.curves import LINEAR, NONLINEAR, UNSATURATED, Guarantees, with_plain_curves
from pcapmp.estimation.search import Floats, Integers
from pcapmp.estimation.series.figures import Figures
from pcapmp.inference.gaps import NEGLIGIBLE_LOAD
from pcapmp.inference.headroom import Room
from pcapmp.inference.path import DirectionModel
from pcapmp.inference.queues import EVERY_GROUP, QueueModel
from pcapmp.matching.traces import Flows
from pcapmp.units import BPS_PER_BYTE_PER_NS

_WAITED_PACKETS = 3  # a shorter wait may be jitter, or one large packet on the wire
# The rate is chosen among these shares of what is left. Beside other traffic the latency climbs long before the limit,
# so it is the one that serves most in about the longest time that a flow with a delay target can wait.
_SHARES = 1 - np.array([0, 0.01, 0.02, 0.04, 0.07, 0.1, 0.13, 0.16, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9])
_USEFUL_DELAY_NS = 100e6


class Leftovers:
    """What the model leaves to each group. Its arrays have an entry for each."""

    def __init__(self, directions: Sequence[DirectionModel], flows: Flows, groups: int) -> None:
        self.queue_label = np.full(groups, None, object)  # None without a model, and "*" if the group is in several
        self._modelled, self._counted_twice, self._linkless = np.zeros((3, groups), bool)
        self._link_bps, self._waited_above_ns = np.full((2, groups), np.inf)
        self._rooms: list[Room] = []
        self._room = np.full(groups, -1)  # where others take from a group's service: its place in `_rooms`
        sent_bytes, group = flows.totals["bytes"], flows.group + 1
        for found in directions:
            uncovered_bytes = np.bincount(group, sent_bytes, groups + 1)[1:]
            self._linkless[found.groups] = found.layout.explained and not found.surveys
            whole_bytes = uncovered_bytes.copy()
            for queue in reversed(found.queues):  # a group in several queues is held to the most overtaken
                if queue.rooms:
                    own_bytes = np.bincount(group, sent_bytes * queue.lane.own, groups + 1)[1:]
                    self._add(queue, found.groups[own_bytes[found.groups] > 0])
                    uncovered_bytes -= own_bytes
            # A group may have a packet or two in a class that showed no queue, and still keeps its model.
            self.queue_label[found.groups[(uncovered_bytes > NEGLIGIBLE_LOAD * whole_bytes)[found.groups]]] = None

    def lowered(self, found: Guarantees, groups: Integers, figures: Figures) -> Guarantees:
        """Return the guarantees of some rows, which belong to these groups, as the model leaves them."""
        saturated, shared = found.verdict != UNSATURATED, self._room[groups] >= 0
        # Where the service varied and no model says why, only the rate that was carried is sure. The same holds where
        # all packets together showed no link: a row's waits were then not of its own making, as behind a radio's time
        # slots or another's download, and a lighter flow would wait as long.
        jitter = saturated & self._linkless[groups] & (figures["policer_bps"] == np.inf)
        unexplained = jitter | (found.verdict == NONLINEAR) & ~self._modelled[groups]
        # A few packets may pass faster than the link on a shaper's bucket. Only a row that queued shows a faster link.
        link_bps = np.maximum(self._link_bps[groups], found.carried_bps * saturated)
        rate_bps = np.minimum(found.rate_bps, np.where(unexplained, found.carried_bps, link_bps))
        least_ns = jitter * _usual_delay_ns(figures)
        for place in np.unique(self._room[groups][saturated & shared]).tolist():
            own = np.flatnonzero(saturated & (self._room[groups] == place))
            own_bps = self._counted_twice[groups[own]] * figures["mean_rate_bps"][own]
            rate_bps[own], least_ns[own] = _best(self._rooms[place], rate_bps[own], own_bps, found.carried_bps[own])
        waited = shared & saturated | (figures["delay_max_ns"] > self._waited_above_ns[groups]) & ~saturated
        found = found._replace(verdict=np.where(waited, NONLINEAR, np.where(jitter, UNSATURATED, found.verdict)))
        lower = (rate_bps < found.rate_bps) | (shared & saturated) | jitter
        return with_plain_curves(found, lower, rate_bps, least_ns, keep_bursts=(found.verdict == LINEAR) | ~saturated)

    def _add(self, queue: QueueModel, groups: Integers) -> None:
        assert queue.setting is not None
        link, full_bps = queue.setting.link, queue.setting.cost.bytes_per_ns * BPS_PER_BYTE_PER_NS
        self.queue_label[groups] = np.where(self._modelled[groups], "*", queue.lane.label)
        self._modelled[groups], self._link_bps[groups] = True, np.inf if link.varies else link.queue.rate_bps
        for without, room in queue.rooms.items():
            if without != EVERY_GROUP:
                own = groups if without is None else np.array([without])
                shared = link.varies or room.free_bps < (1 - NEGLIGIBLE_LOAD - queue.stalled_load) * full_bps
                self._counted_twice[own], self._room[own] = without is None, len(self._rooms) if shared else -1
                self._rooms.append(room)
                limit_ns = link.transits_ns[1] + _WAITED_PACKETS * link.usual_work_ns
                self._waited_above_ns[own] = limit_ns if shared or len(groups) > 1 else np.inf


def _usual_delay_ns(figures: Figures) -> Floats:
    """Return a delay that all of each row's packets kept, but for those that may miss its guarantee."""
    late_share = figures["allowed_late"] / figures["packets"]
    delays_ns = [figures[f"delay_{name}_ns"] for name in ("p95", "p99", "p999", "max")]
    return np.select([late_share >= share for share in (0.05, 0.01, 0.001, 0)], delays_ns).astype(float)


def _best(room: Room, rate_bps: Floats, own_bps: Floats, carried_bps: Floats) -> tuple[Floats, Floats]:
    """Return a rate and a latency for each row. `own_bps` is the row's traffic that the room already allows for."""
    # Beside traffic that fills the link the model leaves no rate at all, yet the row's packets did get through.
    limit_bps = np.minimum(rate_bps, np.maximum(room.rates_bps[-1] + own_bps, _SHARES[-1] * carried_bps))
    rates_bps = limit_bps[:, None] * _SHARES
    latencies_ns = np.interp(rates_bps - own_bps[:, None], room.rates_bps, room.latencies_ns) * (room.rates_bps[-1] > 0)
    best = np.arange(len(rate_bps)), (latencies_ns + _USEFUL_DELAY_NS / _SHARES).argmin(axis=1)
    return rates_bps[best], latencies_ns[best]
