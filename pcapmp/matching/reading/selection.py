"""A feed of only some of a capture's interfaces.

A capture has one table of flows for all its interfaces, but each point must list just the flows that it saw. Otherwise
every flow would seem to pass both points, and neither NAT nor traffic local to one side would show.
"""

from collections.abc import Callable

import numpy as np

from pcapmp.capture.records import FLOW
from pcapmp.matching.identity import Records, concatenate, opaque
from pcapmp.matching.reading.batch import Batch
from pcapmp.matching.reading.feed import Feed
from pcapmp.matching.reading.points import Point


def open_feed(point: Point, side: int) -> Feed:
    return SelectiveFeed(point, side) if point.is_part else Feed(point, side)


class SelectiveFeed(Feed):
    """A feed that numbers the flows afresh as they turn up."""

    def __init__(self, point: Point, side: int) -> None:
        super().__init__(point, side)
        self._flows: Records = np.zeros(0, FLOW)
        self._room = self._flows
        self._numbers = np.zeros(0, np.int64)  # for each of the capture's flows, its row in `flows`, or -1

    @property
    def flows(self) -> Records:
        return self._flows

    def next(self, room: Callable[[int], Records]) -> Batch | None:
        if (batch := super().next(room)) is None:
            return None
        if len(batch.flows) > len(self._numbers):
            self._numbers = np.concatenate([self._numbers, np.full(len(batch.flows), -1)])
        flow = batch.packets["flow"]
        new = np.unique(flow[self._numbers[flow >> 1] < 0] >> 1)
        known, count = len(self._flows), len(self._flows) + len(new)
        if count > len(self._room):
            self._room = concatenate([self._room, np.zeros(count, FLOW)])
        opaque(self._room)[known:count] = opaque(batch.flows)[new]
        self._numbers[new], self._flows = np.arange(known, count), self._room[:count]
        flow[:] = 2 * self._numbers[flow >> 1] + (flow & 1)
        return batch._replace(flows=self._flows)
