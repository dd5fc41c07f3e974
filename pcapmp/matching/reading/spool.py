"""A *spool* keeps the decoded packets of a pipe on disk, for as long as they may be read again.

A pipe can be read only once, but finding the clocks' offset takes several passes over its start. So a thread empties
the pipe into nameless files, and the passes read those. The last pass deletes each file behind it.
"""

import tempfile
import threading
from collections.abc import Generator
from pathlib import Path
from typing import IO, NamedTuple, Self

import numpy as np

from pcapmp.capture.reader import Capture
from pcapmp.capture.records import PACKET
from pcapmp.errors import InputError
from pcapmp.matching.identity import Records, opaque
from pcapmp.matching.reading.batch import Batch

FILE_BYTES = 1 << 30  # small beside a disk, and large enough that a billion packets need few open files
# A live capture drops packets while its pipe is full, so the spool takes them even if the passes fall behind. It
# stops at this lead, which is 90 million packets, so that a quick writer cannot fill the disk.
MOST_LEAD_FILES = 4


class _Stored(NamedTuple):
    """Where a batch lies in the files."""

    file: int
    offset: int
    packets: int
    flows: int  # how many were known by its end
    resolution_ns: int


class Spool:
    """A pipe's packets on disk. Two `points` read them if the one capture holds both, each on a thread of its own."""

    def __init__(self, capture: Capture, digest_bytes: int, folder: Path | None, points: int) -> None:
        self._capture, self._digest_bytes, self._folder, self._points = capture, digest_bytes, folder, points
        self._changed = threading.Condition()  # guards all that follows
        self._files: list[IO[bytes]] = []
        self._stored: list[_Stored] = []
        self._flows = capture.flows
        self._furthest = 0  # the last file that any pass has reached
        self._reached: list[int] = []  # for each last pass that has begun, the file that it is in
        self._ended = self._closed = False
        self._error: BaseException | None = None

    def __enter__(self) -> Self:
        # A daemon, so that a pipe which stays silent does not hold up Ctrl-C.
        threading.Thread(target=self._fill, name="pcapmp-spool", daemon=True).start()
        return self

    def __exit__(self, *raised: object) -> None:
        self.close()

    def close(self) -> None:
        """Delete the files. A pass that is under way ends."""
        with self._changed:
            self._closed = True
            self._delete(len(self._files))

    def batches(self, last: bool) -> Generator[Batch, None, None]:
        """Yield the batches from the first packet on. No pass may follow a point's `last`."""
        with self._changed:
            own = len(self._reached)
            self._reached += [0] * last
        number = 0
        while True:
            with self._changed:
                while not (self._closed or self._ended or number < len(self._stored)):
                    self._changed.wait()
                if self._error:
                    raise self._error
                if self._closed or number == len(self._stored):
                    return
                stored, number = self._stored[number], number + 1
                self._furthest = max(self._furthest, stored.file)
                if last:
                    self._reached[own] = stored.file
                self._delete(min(self._reached) if len(self._reached) == self._points else 0)
                data = bytearray(stored.packets * PACKET.itemsize)
                self._files[stored.file].seek(stored.offset)
                self._files[stored.file].readinto(data)  # type: ignore[attr-defined]
                flows = self._flows[: stored.flows]
            yield Batch(np.frombuffer(data, PACKET), flows, stored.resolution_ns)

    def _delete(self, count: int) -> None:
        """Delete the first so many files, and wake the threads that wait."""
        for file in self._files[:count]:
            file.close()
        self._changed.notify_all()

    def _fill(self) -> None:
        failure: BaseException | None = None
        try:
            for packets in self._capture.batches(self._digest_bytes):
                with self._changed:
                    self._changed.wait_for(self._has_room)
                    if self._closed:
                        return
                    self._store(packets)
                    self._changed.notify_all()
        except OSError as error:
            failure = InputError(
                f"{self._folder or tempfile.gettempdir()}: cannot keep the packets of {self._capture.name} there "
                f"({error.strerror or error}); choose another folder with --spill-dir"
            )
        except BaseException as error:
            failure = error
        with self._changed:
            self._ended, self._error = True, failure
            self._changed.notify_all()

    def _has_room(self) -> bool:
        return self._closed or len(self._files) - self._furthest <= MOST_LEAD_FILES

    def _store(self, packets: Records) -> None:
        before = self._stored[-1] if self._stored else None
        offset = before.offset + before.packets * PACKET.itemsize if before else FILE_BYTES
        if offset >= FILE_BYTES:
            self._files.append(tempfile.TemporaryFile(dir=self._folder))  # noqa: SIM115
            offset = 0
        self._files[-1].seek(offset)
        self._files[-1].write(opaque(packets).view(np.uint8).data)
        self._files[-1].flush()
        self._flows = self._capture.flows
        known = len(self._flows), self._capture.resolution_ns
        self._stored.append(_Stored(len(self._files) - 1, offset, len(packets), *known))
