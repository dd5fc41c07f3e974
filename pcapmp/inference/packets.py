"""One direction's packets in order of arrival, whatever aggregate they belong to, a piece at a time."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcapmp.matching.traces import Matched
from pcapmp.model.traffic import Floats, Integers
from pcapmp.runtime.compiled import kernel

Flags = NDArray[np.bool_]
Numbers = NDArray[Any]  # of any kind

# A stretch is long enough for whole busy periods. Candidates are fitted to eight, which takes some tens of
# milliseconds, and the winner is then checked on every packet in pieces that stay in the processor's cache.
STRETCH_PACKETS, _SAMPLE_STRETCHES, _PIECE_STRETCHES = 8192, 8, 8
_GLIMPSES = 64  # packets of each stretch that are looked at to place it, and to judge how long its queue was


class Packets(NamedTuple):
    """Columns of equal length. Times count from the direction's first packet, so floats hold them exactly."""

    arrival_ns: Floats
    departure_ns: Floats  # NaN if the packet was lost
    size: NDArray[np.int32]
    flow: NDArray[np.int32]

    def where(self, chosen: Flags | Integers | slice) -> "Packets":
        return Packets._make(column[chosen] for column in self)

    def between(self, start_ns: float, end_ns: float) -> "Packets":
        return self.where(slice(*np.searchsorted(self.arrival_ns, [start_ns, end_ns])))

    def as_served(self, order: Integers | None = None) -> "Packets":
        """Return the packets in the order in which they left, each with the earliest arrival of those still to leave.

        A link that never idles while it has work then serves them as a FIFO queue would, whatever its scheduler.
        """
        served = self.where(np.argsort(self.departure_ns, kind="stable") if order is None else order)
        return served._replace(arrival_ns=np.minimum.accumulate(served.arrival_ns[::-1])[::-1].copy())

    @property
    def delay_ns(self) -> Floats:
        return self.departure_ns - self.arrival_ns


def joined(*pieces: Packets) -> Packets:
    """Return the packets of all pieces in order of arrival. Those with one timestamp stand in the order they left."""
    every = Packets._make(map(np.concatenate, zip(*pieces, strict=True)))
    if (np.diff(every.arrival_ns) > 0).all():
        return every
    return every.where(np.lexsort((every.departure_ns, every.arrival_ns)))


class Direction:
    """The delivered packets of some groups, each of which has at least one."""

    def __init__(self, matched: Matched, groups: Integers) -> None:
        self._traces = traces = matched.traces
        self._starts, self._stops = traces.bounds[groups], traces.bounds[groups + 1]
        self.count = int((self._stops - self._starts).sum())
        chosen = np.zeros(len(traces.bounds), bool)  # its last entry is for the flow numbers without a group
        chosen[groups] = True
        self.flows: Flags = chosen[matched.flows.group]
        self.bytes = int(matched.flows.totals["bytes"].sum(where=self.flows))
        self.resolution_ns = max(traces.resolution_ns, 1)
        self.origin_ns = int(traces.arrival_ns[self._starts].min())
        self.duration_ns = int(traces.arrival_ns[self._stops - 1].max()) + 1 - self.origin_ns

        numbers = np.arange(0, self.count, max(STRETCH_PACKETS // _GLIMPSES, 1))
        ends = np.cumsum(self._stops - self._starts)
        glimpses = numbers + (self._stops - ends)[np.searchsorted(ends, numbers, side="right")]
        time_ns = traces.arrival_ns[glimpses] - self.origin_ns
        self._edges_ns = np.unique(np.r_[0, np.sort(time_ns)[_GLIMPSES::_GLIMPSES], self.duration_ns])
        self._longest_ns = np.zeros(len(self._edges_ns) - 1, np.int64)
        delay_ns = traces.departure_ns[glimpses] - self.origin_ns - time_ns
        np.maximum.at(self._longest_ns, self._stretch(time_ns), delay_ns)
        self._emptiest = int(self._stretch(time_ns)[delay_ns.argmin()])

    def at(self, time_ns: Integers, size: NDArray[np.int32], flow: NDArray[np.int32]) -> Packets:
        """Return packets that never left, such as lost ones, on this direction's clock."""
        since_ns = np.clip(time_ns - self.origin_ns, 0, self.duration_ns - 1).astype(float)
        return joined(Packets(since_ns, np.full(len(size), np.nan), size, flow))

    def sample(self, signals: Packets) -> tuple[Packets, Packets]:
        """Return the packets of a few stretches, and the `signals` (drops or marks) that fell within them.

        They are the stretch with the most signals, those with the longest queues, and others spread over the trace.
        The first and the emptiest show the delay without a queue, which a long TCP transfer hides in all the rest.
        """
        count, signalled = len(self._longest_ns), self._stretch(signals.arrival_ns)
        wanted = [
            *np.argsort(-np.bincount(signalled), kind="stable")[:1],
            *np.argsort(-self._longest_ns, kind="stable")[: _SAMPLE_STRETCHES // 2 - 1],
            *np.arange(_SAMPLE_STRETCHES // 2) * 2 * count // (_SAMPLE_STRETCHES - 1),
            self._emptiest,
        ]
        chosen = np.arange(count) if count <= _SAMPLE_STRETCHES else np.unique(wanted)
        pieces = [self._between(*self._edges_ns[each : each + 2]) for each in chosen]
        return joined(*pieces), signals.where(np.isin(signalled, chosen))

    def pieces(self) -> Iterator[tuple[float, float, Packets]]:
        """Yield the start, the end and the packets of each piece of the trace, in order."""
        for start_ns, end_ns in itertools.pairwise([*self._edges_ns[:-1:_PIECE_STRETCHES], self.duration_ns]):
            yield float(start_ns), float(end_ns), self._between(start_ns, end_ns)

    def _stretch(self, time_ns: Integers | Floats) -> Integers:
        return np.searchsorted(self._edges_ns, time_ns, side="right") - 1

    def _between(self, start_ns: int, end_ns: int) -> Packets:
        traces, limits_ns = self._traces, np.array([start_ns, end_ns]) + self.origin_ns
        arrival_ns, departure_ns, size, flow = traces.arrival_ns, traces.departure_ns, traces.size, traces.flow
        chosen: slice | Integers
        if traces.ungrouped is None:
            chosen = self._merged(limits_ns)
        else:
            arrival_ns, departure_ns, size, flow = traces.ungrouped
            chosen = slice(*np.searchsorted(arrival_ns, limits_ns))
            if not (own := self.flows.take(flow[chosen]) & (flow[chosen] >= 0)).all():
                chosen = chosen.start + np.flatnonzero(own)
        size = size[chosen]
        since_ns = (
            np.subtract(each[chosen], self.origin_ns, out=np.empty(len(size)), casting="unsafe")
            for each in (arrival_ns, departure_ns)
        )
        return Packets(next(since_ns), next(since_ns), size, flow[chosen])

    def _merged(self, limits_ns: Integers) -> slice | Integers:
        """Return the positions of the groups' packets that arrived between two times, in order of arrival."""
        arrival_ns, spans = self._traces.arrival_ns, np.empty((2, len(self._starts)), np.int64)
        _find_spans(arrival_ns, self._starts, self._stops, limits_ns, spans)
        if len(self._starts) == 1:
            return slice(*spans[:, 0])
        counts = spans[1] - spans[0]
        chosen: Integers = np.repeat(spans[1] - np.cumsum(counts), counts) + np.arange(counts.sum())
        return chosen[_rising(arrival_ns[chosen] - limits_ns[0])]


def _rising(values: Integers) -> Integers:
    """Return a stable order of values from 0. Sorting them with their positions attached is five times as fast."""
    bits = len(values).bit_length()
    if int(values.max(initial=0)).bit_length() + bits > 63:
        return np.argsort(values, kind="stable")
    return np.sort(values << bits | np.arange(len(values))) & ((1 << bits) - 1)


@kernel
def _find_spans(arrival_ns: Integers, starts: Integers, stops: Integers, limits_ns: Integers, spans: Integers) -> None:
    """Find, for each of two times and each group, the first packet that arrived then or later."""
    for side in range(2):
        for group in range(len(starts)):
            low, high = starts[group], stops[group]
            while low < high:
                middle = (low + high) >> 1
                if arrival_ns[middle] < limits_ns[side]:
                    low = middle + 1
                else:
                    high = middle
            spans[side, group] = low
