"""The decoder's buffers and tables, and the order in which its kernels run."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcapmp.capture.container import Container
from pcapmp.capture.cursor import CURSOR
from pcapmp.capture.decode import MOST_HEADERS, STATE, Tables, decode
from pcapmp.capture.flows import DATAGRAM, DATAGRAMS, FlowTable
from pcapmp.capture.frames import BATCH_FRAMES, REASONS, UNKNOWN_LINK
from pcapmp.capture.interfaces import Interfaces
from pcapmp.capture.links import unwrap
from pcapmp.capture.records import DIGEST_BYTES, HEADERS_CUT, PACKET
from pcapmp.capture.tally import Tally


class Decoder:
    """Turns frames into packets. The numbers of flows and interfaces last from one pass to the next."""

    def __init__(self, outer: bool) -> None:
        self.flows = FlowTable()
        self.interfaces = Interfaces()
        self._outer = outer
        self._packets = np.empty(BATCH_FRAMES, PACKET)
        self._outcomes = np.empty(BATCH_FRAMES, np.int8)
        self._cursor = np.zeros(1, CURSOR)
        self.restart(DIGEST_BYTES)

    def restart(self, digest_bytes: int) -> None:
        """Begins a pass."""
        self.tally = Tally()
        self._datagrams = np.zeros(DATAGRAMS, DATAGRAM)
        self._states = np.zeros(1, STATE)
        self._state = self._states[0]
        self._state["digest_bytes"] = max(HEADERS_CUT, min(digest_bytes, DIGEST_BYTES))
        self._state["most_tunnels"] = 0 if self._outer else MOST_HEADERS
        self._state["payload_limit"] = DIGEST_BYTES

    @property
    def payload_limit(self) -> int:
        """The largest `digest_bytes` that suits the packets of this pass.

        A few packets cut within their headers are not worth blurring the identity of all the others.
        """
        mostly_cut = 2 * self._state["cut_headers"] > self.tally.records
        return HEADERS_CUT if mostly_cut else int(self._state["payload_limit"])

    def packets(self, container: Container, frames: NDArray[Any]) -> NDArray[Any]:
        """The packets of at least one frame, in a buffer that the next call reuses."""
        data, state, tally = container.window.data[: container.window.end], self._state, self.tally
        if not container.ethernet_only:
            tally.dropped += unwrap(data, frames)
        packets, outcomes = self._packets[: len(frames)], self._outcomes[: len(frames)]
        self.flows.reserve(len(frames))
        state["flows"] = self.flows.count
        tables = Tables(self._states, self._cursor, self.flows.rows, self.flows.slots, self._datagrams)
        skipped = decode(data, frames, tables, packets, outcomes)
        self.flows.count = int(state["flows"])
        packets["interface"] = self.interfaces.numbers(frames)
        tally.records += len(frames)
        tally.ip_packets, tally.cut_tunnels = int(state["ip_packets"]), int(state["cut_tunnels"])
        times_ns = frames["time_ns"][frames["time_fault"] == 0] if skipped else frames["time_ns"]
        if len(times_ns):
            tally.cover(int(times_ns.min()), int(times_ns.max()))
        if not skipped:
            return packets
        for reason, count in enumerate(np.bincount(-outcomes).tolist()):
            if reason and count:
                tally.skipped[REASONS[-reason]] += count
        tally.unknown_links.update(np.unique(frames["link_type"][outcomes == UNKNOWN_LINK]).tolist())
        return packets[outcomes == 0]
