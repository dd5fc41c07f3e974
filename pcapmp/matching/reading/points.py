"""A point of measurement: a capture, or the part of one that some interfaces saw. It can be read again."""

import contextlib
from collections.abc import Generator
from dataclasses import dataclass, field

import numpy as np

from pcapmp.capture.frames import BATCH_FRAMES
from pcapmp.capture.reader import Capture
from pcapmp.capture.records import FLOW
from pcapmp.errors import InputError
from pcapmp.matching.identity import Records, take
from pcapmp.matching.reading.batch import Batch
from pcapmp.matching.reading.spool import Spool

BATCH_PACKETS = BATCH_FRAMES  # the most that a batch holds
MOST_LISTED = 32  # interfaces in one message

Batches = Generator[Records, None, None]


@dataclass
class Point:
    """A capture, and which of its packets belong to this point. One thread at a time may use it."""

    capture: Capture
    digest_bytes: int
    spool: Spool | None = None
    interface: str | int | None = None  # as the user named it, or its position in the capture's list
    flag: int = 0  # INCOMING or OUTGOING, where the capture does not tell its interfaces apart
    without: tuple[int, ...] = ()  # positions of interfaces that are left out, because they are another point
    label: str = ""
    read: int = 0  # packets in the present pass, on any interface
    kept: int = 0  # those of them that belong to this point
    flows: Records = field(default_factory=lambda: np.zeros(0, FLOW))  # the capture's, as of the latest batch
    resolution_ns: int = 0  # likewise

    @property
    def is_part(self) -> bool:
        """Tell whether some of the capture's packets may belong elsewhere."""
        return bool(self.flag or self.without) or self.interface is not None

    @property
    def name(self) -> str:
        return f"{self.capture.name} ({self.label})" if self.label else self.capture.name

    @property
    def share(self) -> float | None:
        """Return how much of the present pass is done, or None for a pipe."""
        return self.capture.bytes_read / self.capture.bytes_total if self.capture.bytes_total else None

    def batches(self, last: bool = False) -> Batches:
        """Yield the packets from the first on, in batches that are never empty.

        With `last`, a pipe keeps nothing for a further pass.
        """
        self.read = self.kept = 0
        source = self.spool.batches(last) if self.spool else self._from_the_file()
        with contextlib.closing(source):
            for batch, self.flows, self.resolution_ns, _ in source:
                self.read += len(batch)
                if len(chosen := self._chosen(batch)):
                    self.kept += len(chosen)
                    yield chosen
        if not self.kept:
            raise InputError(self._why_empty())

    def _from_the_file(self) -> Generator[Batch, None, None]:
        with contextlib.closing(self.capture.batches(self.digest_bytes)) as batches:
            for packets in batches:
                yield Batch(packets, self.capture.flows, self.capture.resolution_ns)

    def _chosen(self, batch: Records) -> Records:
        if self.flag:
            batch = take(batch, batch["flags"] & self.flag != 0)
        if self.without:
            batch = take(batch, ~np.isin(batch["interface"], self.without))
        if isinstance(self.interface, int):
            return take(batch, batch["interface"] == self.interface)
        if self.interface is not None:
            wanted = np.array([each.answers_to(self.interface) for each in self.capture.interfaces])
            return take(batch, wanted[batch["interface"]])
        return batch

    def _why_empty(self) -> str:
        if self.read:
            known = ", ".join(each.name for each in self.capture.interfaces[:MOST_LISTED])
            return f"{self.capture.name} has no packets on interface {self.interface!r}; it has {known}"
        reasons = "; ".join(f"{count:,} skipped: {reason}" for reason, count in self.capture.skipped.items())
        return f"{self.capture.name} holds no packets" + (f" that can be matched ({reasons})" if reasons else "")
