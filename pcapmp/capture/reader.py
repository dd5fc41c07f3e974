"""A capture as batches of packet records."""

import contextlib
import os
from collections.abc import Generator
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pcapmp.capture.checks.mirrors import session_name
from pcapmp.capture.containers.interfaces import Interface as Interface
from pcapmp.capture.containers.interfaces import Interfaces
from pcapmp.capture.containers.rotation import Span, holes
from pcapmp.capture.containers.sources import Part, find_parts
from pcapmp.capture.decoder import Decoder
from pcapmp.capture.frames import BATCH_FRAMES, FRAME
from pcapmp.capture.layers.flows import FlowTable
from pcapmp.capture.records import DIGEST_BYTES, PACKET
from pcapmp.capture.tally import Tally
from pcapmp.errors import InputError, Notice
from pcapmp.io.files import StrPath
from pcapmp.io.urls import name_of
from pcapmp.options import TimestampSource

# The head is read twice, and a pipe keeps it in memory, so it is a small part of a large capture.
_HEAD_PACKETS, _HEAD_BYTES = 65_536, 16 << 20
_HEADER_BYTES = 4096  # read at a time while checking that a file is a capture at all
_OVERLAP_NS = 1_000_000_000  # two files of a set may overlap this long, as a host records a little out of order

Batches = Generator[NDArray[Any], None, None]


class Capture:
    """The packets of a file, a pipe (`-` is standard input), or a rotated set (a glob or a folder).

    With `outer`, tunnels are not entered. `timestamps` says where the packets' times come from.
    One thread at a time may use it. Bad input raises `InputError`.
    """

    def __init__(self, source: StrPath, *, outer: bool = False, timestamps: TimestampSource = "capture") -> None:
        self._parts, self._set_warnings = find_parts(os.fspath(source))
        one = len(self._parts) == 1
        self.name = self._parts[0].name if one else name_of(source)
        self.rereadable = self._parts[0].pipe is None
        self.bytes_total = sum(part.size or 0 for part in self._parts) if self.rereadable else None
        self.bytes_read = 0
        self._decoder = Decoder(outer, timestamps)
        self._frames = np.empty(BATCH_FRAMES, FRAME)
        self._reading: Batches | None = None
        self._payload_limit: int | None = None
        try:
            with self._parts[0].blamed(), self._parts[0].opened(self._decoder.interfaces, _HEADER_BYTES):
                pass
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *raised: object) -> None:
        self.close()

    def close(self) -> None:
        """Closes the file that is being read."""
        if self._reading:
            with contextlib.suppress(ValueError):  # another thread is still in it, and closes the file as it leaves
                self._reading.close()
        for part in self._parts:
            part.close()

    @property
    def payload_limit(self) -> int:
        """Return the fewest bytes of payload that the snap length has left of a packet, up to DIGEST_BYTES.

        Two captures give equal digests only if both are read with the lesser of their limits as `digest_bytes`.
        The limit is judged from the head at first, and falls if `batches` meets a packet that keeps less.
        """
        if self._payload_limit is None:
            self.head(DIGEST_BYTES)
        return min(self._payload_limit or 0, max(self._decoder.payload_limit, 0))

    @property
    def flows(self) -> NDArray[Any]:
        """Return the records.FLOW of each flow seen so far."""
        return self._decoder.flows.rows[: self._decoder.flows.count]

    @property
    def interfaces(self) -> list[Interface]:
        """Return the interfaces on which a packet was seen so far."""
        return self._decoder.interfaces.seen

    @property
    def resolution_ns(self) -> int:
        """Return the coarsest step of the timestamps in the present pass. The file's unit may be far finer."""
        return self._decoder.checks.ticks.resolution_ns

    @property
    def sessions(self) -> list[str]:
        """Return the names of the mirror sessions and VNIs among a sample of the present pass."""
        return [session_name(session) for session in sorted(self._decoder.checks.mirrors.sessions)]

    @property
    def sessions_overlap(self) -> bool:
        """Say whether several mirror sessions or VNIs see the same packets."""
        return self._decoder.checks.mirrors.overlapping

    @property
    def stamps(self) -> list[str]:
        """Return the values of `timestamps`, besides "capture", that a sample of the present pass offers."""
        return sorted(self._decoder.checks.stamps.found)

    @property
    def unopened(self) -> dict[str, float]:
        """Tunnels that stayed closed and EtherTypes other than IP, each with its share of a sample of the packets."""
        return self._decoder.checks.unopened.shares

    @property
    def dropped(self) -> int:
        """Packets that the capturing host, or a mirror's feed, lost in the present pass, as far as the file shows."""
        return self.tally.dropped + self._decoder.checks.mirrors.missing

    @property
    def formats(self) -> list[str]:
        """Return the format of each file, such as "pcapng, gzip"."""
        return [part.format for part in self._parts]

    @property
    def tally(self) -> Tally:
        """Return the counts of the present pass."""
        return self._decoder.tally

    @property
    def skipped(self) -> dict[str, int]:
        """Return the records of the present pass that gave no packet, by reason."""
        return dict(self.tally.skipped)

    @property
    def warnings(self) -> list[Notice]:
        """Return the capture's warnings, which are complete once `batches` has ended."""
        return self._set_warnings + self.tally.warnings(self.name) + self._decoder.checks.warnings(self.name)

    def separate_sessions(self) -> None:
        """Count each mirror session or VNI as an interface, from the next pass on."""
        self._decoder.sessions_apart, self._decoder.interfaces = True, Interfaces()

    def forget_flows(self) -> None:
        """Starts numbering flows afresh, for readers that keep no packet from one batch to the next."""
        self._decoder.flows = FlowTable()

    def head(self, digest_bytes: int) -> NDArray[Any]:
        """Return a copy of the first packets. It can be had again, even from a pipe, until `batches` is called."""
        pieces, count = [np.empty(0, PACKET)], 0
        with contextlib.closing(self._start(digest_bytes, _HEAD_BYTES)) as batches:
            for batch in batches:
                pieces.append(batch[: _HEAD_PACKETS - count])
                count += len(pieces[-1])
                if count == _HEAD_PACKETS:
                    break
        if self._payload_limit is None:
            self._payload_limit = self._decoder.payload_limit
        return np.concatenate(pieces, dtype=PACKET)

    def batches(self, digest_bytes: int) -> Batches:
        """Yield every packet from the first, in the files' order. No batch is empty."""
        batches = self._start(digest_bytes, None)
        if pipe := self._parts[0].pipe:
            pipe.keeping = False
        if self._payload_limit is None:
            self._payload_limit = DIGEST_BYTES  # too late to look at the head
        return batches

    def _start(self, digest_bytes: int, most_bytes: int | None) -> Batches:
        if (pipe := self._parts[0].pipe) and not pipe.keeping:
            raise InputError(f"{self.name}: a pipe can be read only once; save the capture to a file")
        if self._reading:
            self._reading.close()
        self._decoder.restart(digest_bytes)
        self._reading = self._read(most_bytes)
        return self._reading

    def _read(self, most_bytes: int | None) -> Batches:
        self.bytes_read = 0
        spans = []
        for part in self._parts:
            with part.blamed():
                yield from self._read_part(part, most_bytes)
            if most_bytes is not None and self.bytes_read >= most_bytes:
                return
            if part.first_ns and self.tally.last_ns is not None:
                spans.append(Span(part.name, part.first_ns, self.tally.last_ns))
        self.tally.holes += holes(spans, [part.name for part in self._parts if not part.first_ns])

    def _read_part(self, part: Part, most_bytes: int | None) -> Batches:
        tally, bytes_before = self.tally, self.bytes_read
        if part.first_ns and tally.last_ns is not None and part.first_ns < tally.last_ns - _OVERLAP_NS:
            tally.overlaps.append(f"{part.name} starts before the file before it ends")
        with part.opened(self._decoder.interfaces) as container:
            for frames in container.frames(self._frames):
                self.bytes_read = bytes_before + part.bytes_read
                if len(frames) and len(packets := self._decoder.packets(container, frames)):
                    yield packets
                if most_bytes is not None and bytes_before + container.window.position >= most_bytes:
                    self.bytes_read = max(self.bytes_read, most_bytes)
                    return
            self.bytes_read = bytes_before + part.bytes_read
            tally.dropped += container.dropped
            tally.other_frames += container.other_frames
            tally.cover(*container.absurd_times_ns)
            if container.truncation:
                tally.truncations.append(f"{part.name} {container.truncation}")
