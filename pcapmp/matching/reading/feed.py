"""A *feed* is a point that is read ahead on a thread of its own, so that decoding and pairing run at the same time."""

import queue
import threading
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from pcapmp.capture.records import FRAGMENT
from pcapmp.matching.conversations import NEVER
from pcapmp.matching.identity import Records
from pcapmp.matching.reading.batch import Batch
from pcapmp.matching.reading.points import BATCH_PACKETS, Point
from pcapmp.runtime.compiled import kernel
from pcapmp.runtime.threads import wake_politely

_READ_AHEAD = 4  # batches, of 1.5 MB each: enough to bridge a slow round, and few enough to stay in the cache
# Records are a little out of order, so no single timestamp says how far a capture has been read. The last _EDGE_PACKETS
# of a batch are used for that. The times at which the whole capture starts and ends are taken from _END_PACKETS
# records, since that closer look costs next to nothing.
_EDGE_PACKETS, _END_PACKETS = 16, 1024
# A file's number of packets is estimated from the share of its bytes read so far, to reserve room for the pairs. The
# estimate is raised by this factor, because all pairs must be copied if the room runs out.
_GUESS_MARGIN, _SPARE_PACKETS = 1.08, 8 * BATCH_PACKETS


class Coverage(NamedTuple):
    """What each capture saw, on its own clock. Each pair of values but `rewind_ns` is (ingress, egress)."""

    flows: tuple[Records, Records]
    first_ns: tuple[int, int]
    last_ns: tuple[int, int]
    resolution_ns: int
    rewind_ns: tuple[int, int]  # the two ends of the longest step back in the ingress timestamps
    bare_first_fragments: tuple[int, int] = (0, 0)  # first fragments, if the capture has not one later fragment

    @classmethod
    def of(cls, ingress: "Feed", egress: "Feed") -> "Coverage":
        """Return what two feeds saw, once both have ended."""
        return cls(
            (ingress.flows, egress.flows),
            (ingress.first_ns, egress.first_ns),
            (ingress.last_ns, egress.last_ns),
            max(ingress.resolution_ns, egress.resolution_ns),
            ingress.rewind_ns,
            (ingress.bare_first_fragments, egress.bare_first_fragments),
        )


class Feed:
    """The batches of one side, and how far they have come."""

    def __init__(self, point: Point, side: int) -> None:
        self.name = point.name
        self.ended = False
        self.share: float | None = 0.0
        self.first_ns = NEVER
        self.reached_ns = self.latest_ns = -NEVER  # the earliest and the latest of the last few packets
        self.batch_span_ns = self.resolution_ns = 0
        self.rewind_ns = (0, 0)
        self._first_fragments = self._later_fragments = 0
        self._point, self._side, self._count = point, side, 0
        self._previous_ns = -NEVER
        self._end_ns = np.array([-NEVER])  # the times of the last records
        self._permits: queue.SimpleQueue[None] = queue.SimpleQueue()  # one for each batch that may be read ahead
        for _ in range(_READ_AHEAD):
            self._permits.put(None)
        self._read: queue.SimpleQueue[Batch | BaseException | None] = queue.SimpleQueue()
        self._stopped = False
        self._thread = threading.Thread(target=self._work, name="pcapmp-reader", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *raised: object) -> None:
        self._stopped = True
        self._permits.put(None)
        if self._point.spool:
            self._point.spool.close()  # or the thread might wait for a pipe that stays silent
        self._thread.join()

    @property
    def flows(self) -> Records:
        """Return the table that the packets' `flow` refers to. Use it only once the feed has ended."""
        return self._point.flows

    @property
    def last_ns(self) -> int:
        """Return the latest time among the last records."""
        return int(self._end_ns.max())

    @property
    def bare_first_fragments(self) -> int:
        return 0 if self._later_fragments else self._first_fragments

    @property
    def expected_packets(self) -> int:
        """Return a generous guess at the number of packets in the whole capture, or 0 if its size is unknown."""
        return int(_GUESS_MARGIN * self._count / self.share) + _SPARE_PACKETS if self.share else 0

    def next(self, room: Callable[[int], Records]) -> Batch | None:
        """Return the next batch, or None at the end. An error of the reading thread is raised here.

        `room` gives the rows into which that many packets are to be written.
        """
        read = self._read.get()
        if isinstance(read, BaseException):
            raise read
        if read is None:
            self.ended, self.resolution_ns = True, self._point.capture.resolution_ns
            return None
        batch = Batch(room(len(read.packets)), *read[1:])
        earliest_ns, latest_ns, first, later = _hand_over(read.packets, batch.packets, self._side, self._previous_ns)
        self._permits.put(None)
        self._first_fragments += first
        self._later_fragments += later
        if latest_ns - earliest_ns > self.rewind_ns[1] - self.rewind_ns[0]:
            self.rewind_ns = (earliest_ns, latest_ns)
        time_ns = read.packets["time_ns"]
        edge_ns = time_ns[-_EDGE_PACKETS:].tolist()
        if not self._count:
            self.first_ns = int(time_ns[:_END_PACKETS].min())
        self._count, self.resolution_ns = self._count + len(time_ns), batch.resolution_ns
        self.share, self.batch_span_ns = batch.share, edge_ns[-1] - int(time_ns[0])
        self.reached_ns, self.latest_ns, self._previous_ns = min(edge_ns), max(edge_ns), edge_ns[-1]
        self._end_ns = time_ns[-_END_PACKETS:] if len(time_ns) >= _EDGE_PACKETS else np.array([self.last_ns, *edge_ns])
        return batch

    def _work(self) -> None:
        wake_politely()
        try:
            for packets in self._point.batches(last=True):
                self._permits.get()
                if self._stopped:
                    return
                self._read.put(Batch(packets, self._point.flows, self._point.resolution_ns, self._point.share))
            self._read.put(None)
        except BaseException as error:
            self._read.put(error)


@kernel
def _hand_over(packets: Records, copy: Records, side: int, previous_ns: int) -> tuple[int, int, int, int]:
    """Copy the packets, with their side in `flow`.

    Return the two ends of the longest step back in time, and the numbers of first fragments and of later ones.
    """
    step_ns = latest_ns = first = later = 0
    for row in range(len(packets)):
        packet = copy[row] = packets[row]
        time_ns, copy[row]["flow"] = packet["time_ns"], 2 * packet["flow"] + side
        if previous_ns - time_ns > step_ns:
            step_ns, latest_ns = previous_ns - time_ns, previous_ns
        previous_ns = time_ns
        if packet["flags"] & FRAGMENT:
            first += packet["sequence"] == 0
            later += packet["sequence"] != 0
    return latest_ns - step_ns, latest_ns, first, later
