"""The decoder's buffers and tables, and the order in which its kernels run."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcapmp.capture.checks.mirrors import session_name
from pcapmp.capture.checks.suite import Checks
from pcapmp.capture.containers.container import Container
from pcapmp.capture.containers.interfaces import Interfaces
from pcapmp.capture.frames import BATCH_FRAMES, ETHERNET_LINK, LATEST_NS, NFLOG_LINK, NOTE, REASONS, UNKNOWN_LINK
from pcapmp.capture.layers.decode import MOST_HEADERS, decode
from pcapmp.capture.layers.flows import DATAGRAM, DATAGRAMS, FlowTable
from pcapmp.capture.layers.links import unwrap
from pcapmp.capture.layers.places import place_all
from pcapmp.capture.layers.plain import decode_plain
from pcapmp.capture.layers.tables import CURSOR, STATE, Tables
from pcapmp.capture.records import DIGEST_BYTES, HEADERS_CUT, PACKET
from pcapmp.capture.tally import Tally
from pcapmp.options import TimestampSource
from pcapmp.runtime.words import Bytes


class Decoder:
    """A decoder turns frames into packets. The numbers of flows and interfaces last from one pass to the next."""

    def __init__(self, outer: bool, timestamps: TimestampSource) -> None:
        self.flows = FlowTable()
        self.interfaces = Interfaces()
        self.sessions_apart = False  # each mirror session counts as an interface
        self._outer, self._timestamps = outer, timestamps
        self._full = False  # the capture has needed the decoder that opens tunnels and carriers
        self._notes = np.empty(BATCH_FRAMES, NOTE)
        self._outcomes = np.empty(BATCH_FRAMES, np.int8)
        self._cursor = np.zeros(1, CURSOR)
        self.restart(DIGEST_BYTES)

    def restart(self, digest_bytes: int) -> None:
        """Begin a pass."""
        self.tally, self.checks = Tally(), Checks(self._timestamps)
        self._datagrams = np.zeros(DATAGRAMS, DATAGRAM)
        self._states = np.zeros(1, STATE)
        self._state = self._states[0]
        self._state["digest_bytes"] = max(HEADERS_CUT, min(digest_bytes, DIGEST_BYTES))
        self._state["most_tunnels"] = 0 if self._outer else MOST_HEADERS
        self._state["payload_limit"] = DIGEST_BYTES
        self._state["first_ns"], self._state["last_ns"] = LATEST_NS, -LATEST_NS

    @property
    def payload_limit(self) -> int:
        """Return the largest `digest_bytes` that suits the packets of this pass.

        Comparing packets by their headers alone makes many look alike, so that is done only if most are cut there.
        """
        mostly_cut = 2 * self._state["cut_headers"] > self.tally.records
        return HEADERS_CUT if mostly_cut else int(self._state["payload_limit"])

    def packets(self, container: Container, frames: NDArray[Any]) -> NDArray[Any]:
        """Return the packets of a batch, which must not be empty."""
        data, state, tally = container.window.data[: container.window.end], self._state, self.tally
        packets, outcomes = np.empty(len(frames), PACKET), self._outcomes[: len(frames)]
        state["earlier_frames"], state["placed"] = tally.records + tally.other_frames + container.other_frames, 0
        notes = self._decode(data, frames, container.link_types, packets, outcomes)
        self.checks.of_frames(data, frames, notes, packets, outcomes, self.flows.rows)
        if (tap_ports := self.checks.stamps.tap_ports) is not None:
            self._sessions_as_interfaces(frames, tap_ports)
            self._place(frames, packets)
        elif self.sessions_apart and notes is not None:
            self._sessions_as_interfaces(frames, notes["session"])
            self._place(frames, packets)
        elif state["placed"] < len(frames):
            self._place(frames, packets)
        tally.records += len(frames)
        tally.ip_packets, tally.cut_tunnels = int(state["ip_packets"]), int(state["cut_tunnels"])
        if state["first_ns"] <= state["last_ns"]:
            tally.cover(int(state["first_ns"]), int(state["last_ns"]))
        if np.count_nonzero(outcomes):
            for reason, count in enumerate(np.bincount(-outcomes).tolist()):
                if reason and count:
                    tally.skipped[REASONS[-reason]] += count
            tally.unknown_links.update(np.unique(frames["link_type"][outcomes == UNKNOWN_LINK]).tolist())
            packets = packets.compress(outcomes == 0)
        if len(packets):
            self.checks.of_packets(packets, container.resolution_ns)
        return packets

    def _decode(
        self, data: Bytes, frames: NDArray[Any], link_types: set[int], packets: NDArray[Any], outcomes: NDArray[np.int8]
    ) -> NDArray[Any] | None:
        """Run those kernels that the frames need. Return the frames' notes, if any header can have written one."""
        notes = self._notes[: len(frames)]
        if noting := self._full or NFLOG_LINK in link_types:
            notes.view(np.uint8).fill(0)
        if link_types != {ETHERNET_LINK}:
            self.tally.dropped += unwrap(data, frames, notes)
        self.flows.reserve(len(frames))
        self._state["flows"] = self.flows.count
        tables = self._tables()
        if decode_plain(data, frames, tables, packets, outcomes):
            self._full = self._full or not decode(data, frames, tables, packets, outcomes, None)
            if self._full:
                if not noting:
                    notes.view(np.uint8).fill(0)
                decode(data, frames, tables, packets, outcomes, notes)
        self.flows.count = int(self._state["flows"])
        return notes if noting or self._full else None

    def _tables(self) -> Tables:
        flows = self.flows
        return Tables(self._states, self._cursor, flows.rows, flows.slots, self._datagrams, self.interfaces.sources)

    def _place(self, frames: NDArray[Any], packets: NDArray[Any]) -> None:
        """Place a batch that has new interfaces, or whose interfaces were known only after it was decoded."""
        row = 0
        while (row := row + place_all(frames, row, self._tables(), packets)) < len(frames):
            self.interfaces.add(int(frames["source"][row]))

    def _sessions_as_interfaces(self, frames: NDArray[Any], session_of_frame: NDArray[np.int64]) -> None:
        rows = np.flatnonzero(session_of_frame)
        sessions, which = np.unique(session_of_frame[rows], return_inverse=True)
        indexes = np.array(
            [self.interfaces.index_of_session(session_name(each)) for each in sessions.tolist()], np.int64
        )
        frames["source"][rows] = frames["source"][rows] >> 32 << 32 | 1 + indexes[which]
