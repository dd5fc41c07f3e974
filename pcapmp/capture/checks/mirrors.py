"""Remote mirrors: their sessions, and the gaps in the numbers that they give their copies."""

import ipaddress
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcapmp.capture.frames import ERSPAN_SESSION, METAMAKO_SESSION, TZSP_SESSION, VNI_SESSION
from pcapmp.capture.records import INCOMING, OUTGOING
from pcapmp.errors import Notice

_KINDS = {VNI_SESSION: "vni", ERSPAN_SESSION: "erspan", TZSP_SESSION: "tzsp", METAMAKO_SESSION: "metamako"}
# Copies overtake each other by a few places at most. One that comes later than this belongs to a restarted count.
_REORDERING = 1024
_LONGEST_GAP = 1 << 20  # a longer jump is a count that was restarted, too
# Sessions count as points on one path if more than this share of the records repeat a packet of another session. With
# two sessions on one path, half of the records do. Tenants of an overlay share only a few, such as keepalives.
_OVERLAP_SHARE = 0.2
_LISTED = 3


def session_name(session: int) -> str:
    """Name a session as vni:42, erspan:1@192.0.2.1 (32 bits of its sender) or metamako:7/2 (device and port)."""
    kind, number, sender = session >> 56, session >> 32 & 0xFFFFFF, ipaddress.IPv4Address(session & 0xFFFFFFFF)
    if kind == METAMAKO_SESSION:
        return f"{_KINDS[kind]}:{number >> 8}/{number & 255}"
    return f"{_KINDS[kind]}:{number}" + ("" if kind == VNI_SESSION else f"@{sender}")


def is_session_name(text: str | None) -> bool:
    return text is not None and text.startswith(tuple(f"{kind}:" for kind in _KINDS.values()))


class Mirrors:
    """Follows the sequence numbers of each session through one pass."""

    def __init__(self) -> None:
        self.sessions: set[int] = set()  # of the sampled batches
        self.overlapping = False  # several sessions see the same packets, so they are different points
        self._missing: Counter[int] = Counter()
        self._recent: dict[int, NDArray[np.int64]] = {}  # each session's latest sequence numbers

    @property
    def missing(self) -> int:
        """Copies that a mirror numbered and that the capture lacks."""
        return (+self._missing).total()

    def add(self, notes: NDArray[Any], packets: NDArray[Any]) -> None:
        """Takes every batch."""
        if (directed := notes["direction"] != 0).any():  # use the mirrored port's direction, not the collector's
            packets["flags"][directed] &= ~np.uint8(INCOMING | OUTGOING)
            packets["flags"] |= notes["direction"]
        if not (sequenced := notes["sequenced"]).any():
            return
        sessions, numbers = notes["session"][sequenced], notes["sequence"][sequenced]
        for session in np.unique(sessions).tolist():
            recent = self._recent.get(session, numbers[:0])
            runs = _runs(np.concatenate([recent, numbers[sessions == session]]))
            # The holes among the `recent` sequence numbers were counted with the batch before, so subtract them. A late
            # copy that fills one of those holes thus lowers the count by one.
            self._missing[session] += sum(map(_holes, runs)) - _holes(recent)
            self._recent[session] = runs[-1][-_REORDERING:]

    def sample(self, notes: NDArray[Any], packets: NDArray[Any], rows: NDArray[np.intp]) -> None:
        """Lists the sessions of those `rows`, and finds out whether they see the same packets."""
        rows = rows[notes["session"][rows] != 0]
        self.sessions.update(np.unique(notes["session"][rows]).tolist())
        if len(self.sessions) > 1:
            identity = packets["digest"][rows] + packets["ip_id"][rows]
            order = np.argsort(identity)
            twice = (np.diff(identity[order]) == 0) & (np.diff(notes["session"][rows[order]]) != 0)
            self.overlapping |= bool(np.count_nonzero(twice) > _OVERLAP_SHARE * len(rows))

    def warnings(self, name: str) -> Iterator[Notice]:
        if self.missing:
            worst = (+self._missing).most_common(_LISTED)
            listed = ", ".join(f"{count:,} of {session_name(session)}" for session, count in worst)
            yield Notice(
                "dropped",
                f"{name}: gaps in the mirror's own sequence numbers show that {self.missing:,} of its copies were "
                f"dropped on their way to the capture ({listed}). Their packets may show as lost or unexpected, "
                "though the network carried them.",
            )


def _runs(numbers: NDArray[np.int64]) -> list[NDArray[np.int64]]:
    """Return the numbers counted on past 2³², and split wherever the count was restarted."""
    steps = np.diff(numbers).astype(np.int32)
    unwrapped = numbers[0] + np.concatenate([[0], np.cumsum(steps, dtype=np.int64)])
    return np.split(unwrapped, 1 + np.flatnonzero((steps < -_REORDERING) | (steps > _LONGEST_GAP)))


def _holes(numbers: NDArray[np.int64]) -> int:
    """Return how many numbers between the least and the greatest do not occur."""
    return int((np.diff(np.sort(numbers)) - 1).clip(min=0).sum())
