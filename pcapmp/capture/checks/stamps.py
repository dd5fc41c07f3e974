"""Times that a device wrote into the frame itself, in place of the time at which the capturing host saw the frame."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcapmp.capture.frames import (
    ARISTA_STAMP,
    ERSPAN_STAMP,
    ETHERNET,
    LATEST_NS,
    METAMAKO_SESSION,
    NFLOG_LINK,
    NFLOG_STAMP,
    SECOND_NS,
)
from pcapmp.errors import Notice
from pcapmp.options import TimestampSource
from pcapmp.runtime.words import Bytes

NAMES = {"metamako": "a Metamako trailer", "arista": "an Arista header", "erspan": "an ERSPAN III header"}
_HEADERS = {"arista": ARISTA_STAMP, "erspan": ERSPAN_STAMP}
_ABSENT = -1  # in place of a time

# A Metamako trailer has no signature. It is known by a time within 30 days of the record's, as in Wireshark.
_FURTHEST_TRAILER_NS = 30 * 86_400 * SECOND_NS
_SHORTEST_TRAILER_BYTES = 16  # the frame's own FCS, then seconds, nanoseconds, flags, device and port
_SAMPLE_FRAMES = 64

# NFLOG hands packets over in batches, and libpcap stamps each as it walks through the batch, which takes a few
# microseconds. If most records follow each other this closely, their times are those of the batches.
_BATCHED_STEP_NS = 20_000
_FEWEST_UNSTAMPED = 20  # a host sends a few packets of its own, which never have a kernel timestamp


class Stamps:
    """Applies the chosen source of time to the batches of one pass."""

    def __init__(self, source: TimestampSource) -> None:
        self._source = source
        self.tick_ns = int(source == "metamako")  # the coarsest unit of the stamps that were applied; 0 without any
        self.found: set[str] = set()  # the keys of NAMES that the sampled frames have
        self.tap_ports: NDArray[np.int64] | None = None  # of the latest batch, as sessions, if trailers are in use
        self._leads_ns: dict[int, int] = {}  # for each session, how far its wrapping stamps are ahead of the records
        self._unstamped = self._batched = 0  # NFLOG records

    def apply(
        self, data: Bytes, frames: NDArray[Any], notes: NDArray[Any] | None, packets: NDArray[Any]
    ) -> NDArray[np.bool_] | None:
        """Overwrites the packets' times. If a device's stamps were chosen, says which frames lack one."""
        if self._source == "capture":
            if notes is not None:
                self._apply_nflog(frames, notes, packets)
            return None
        if self._source == "metamako":
            time_ns, self.tap_ports = _trailers(data, frames, packets)
        else:
            time_ns = self._header_times_ns(frames, notes)
        packets["time_ns"] = time_ns
        return np.asarray(time_ns < 0)

    def sample(
        self,
        data: Bytes,
        frames: NDArray[Any],
        notes: NDArray[Any] | None,
        packets: NDArray[Any],
        rows: NDArray[np.intp],
    ) -> None:
        """Looks among some `rows` for stamps that the user could choose. A field that never changes is not in use."""
        some = rows[:: len(rows) // _SAMPLE_FRAMES + 1]
        candidates = {"metamako": _trailers(data, frames[some], packets[some])[0]}
        if notes is not None:
            for name, kind in _HEADERS.items():
                candidates[name] = np.where(notes["stamp"][some] == kind, notes["stamp_ns"][some], _ABSENT)
        for name, time_ns in candidates.items():
            stamped_ns = time_ns[time_ns >= 0]
            # A payload can look like a trailer by chance, but not in a quarter of the frames.
            if 4 * len(stamped_ns) >= len(time_ns) and np.ptp(stamped_ns) > 0:
                self.found.add(name)

    def warnings(self, name: str) -> Iterator[Notice]:
        if self._source == "capture":
            for source in sorted(self.found):
                yield Notice(
                    "timestamps",
                    f"{name}: its frames carry a time in {NAMES[source]}, which was not used. The capturing host's "
                    f"times include the way from the tap to that host; pass --timestamps {source} for the tap's own.",
                )
        if self._unstamped >= _FEWEST_UNSTAMPED:
            yield Notice(
                "timestamps_unusable" if 2 * self._batched > self._unstamped else "timestamps",
                f"{name}: {self._unstamped:,} NFLOG records have no kernel timestamp, so they have the time at which "
                "their batch was read, up to a second late. Capture on the interface itself.",
            )

    def _apply_nflog(self, frames: NDArray[Any], notes: NDArray[Any], packets: NDArray[Any]) -> None:
        if not (logged := frames["link_type"] == NFLOG_LINK).any():
            return
        stamped = notes["stamp"] == NFLOG_STAMP
        packets["time_ns"][stamped] = notes["stamp_ns"][stamped]
        self.tick_ns = max(self.tick_ns, int(notes["tick_ns"][stamped].max(initial=0)))
        close = np.diff(frames["time_ns"], prepend=0) < _BATCHED_STEP_NS
        self._unstamped += int(np.count_nonzero(logged & ~stamped))
        self._batched += int(np.count_nonzero(logged & ~stamped & close))

    def _header_times_ns(self, frames: NDArray[Any], notes: NDArray[Any] | None) -> NDArray[np.int64]:
        if notes is None:
            return np.full(len(frames), _ABSENT)
        stamped = (notes["stamp"] == _HEADERS[self._source]) & (frames["time_fault"] == 0)
        time_ns = np.where(stamped, notes["stamp_ns"], _ABSENT)
        self.tick_ns = max(self.tick_ns, int(notes["tick_ns"][stamped].max(initial=0)))
        wraps = stamped & (notes["period_ns"] > 0)
        for session in np.unique(notes["session"][wraps]).tolist():
            # A stamp with few bits wraps around, so it is moved by whole periods to lie near the record's time. If the
            # device's clock were about half a period ahead of the capturing host's, the nearest period would flip from
            # packet to packet. So aim at the record's time plus the lead that the stamps last had.
            rows = np.flatnonzero(wraps & (notes["session"] == session))
            record_ns, period_ns = frames["time_ns"][rows], notes["period_ns"][rows]
            if session not in self._leads_ns:
                self._leads_ns[session] = int(_nearest(time_ns[rows] - record_ns, 0, period_ns)[0])
            time_ns[rows] = _nearest(time_ns[rows], record_ns + self._leads_ns[session], period_ns)
            self._leads_ns[session] = int(time_ns[rows[-1]] - record_ns[-1])
        return np.where(time_ns > LATEST_NS, _ABSENT, time_ns)


def _nearest(value: NDArray[np.int64], target: Any, period: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return each value, moved by whole periods to lie nearest to its target."""
    return np.asarray(value + (target - value + period // 2) // period * period)


def _trailers(data: Bytes, frames: NDArray[Any], packets: NDArray[Any]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the time and the tap's port in each frame's Metamako trailer. They fill the trailer's last 12 bytes."""
    time_ns, ports = np.full(len(frames), _ABSENT), np.zeros(len(frames), np.int64)
    # A trailer lies beyond the IP packet. Other packets seldom state a length, so the trailer counts as part of them.
    packet_bytes = np.where(packets["ttl"] > 0, packets["size"], 0)
    earliest_end = frames["start"].astype(np.int64) + 14 + packet_bytes + _SHORTEST_TRAILER_BYTES
    for fcs_bytes in (4, 0):  # the tap adds a new FCS after the trailer, which the capture may have kept
        end = frames["wire_end"].astype(np.int64) - fcs_bytes
        rows = np.flatnonzero((frames["layer"] == ETHERNET) & (earliest_end <= end) & (end <= frames["end"]))
        if not len(rows):
            continue
        seconds, nanoseconds, origin = data[end[rows, None] + np.arange(-12, 0)].view(">u4").astype(np.int64).T
        stamp_ns = seconds * SECOND_NS + nanoseconds
        valid = (nanoseconds < SECOND_NS) & (np.abs(stamp_ns - frames["time_ns"][rows]) <= _FURTHEST_TRAILER_NS)
        time_ns[rows[valid]] = stamp_ns[valid]
        ports[rows[valid]] = METAMAKO_SESSION << 56 | (origin[valid] & 0xFFFFFF) << 32
    return time_ns, ports
