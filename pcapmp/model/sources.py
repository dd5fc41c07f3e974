"""Models of user traffic. Sizes are those of Ethernet frames, as `analyze` counts them by default."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcapmp.model.traffic import LONGEST_NS, Floats, Packets, Random, Source, bounded, uniform_packets
from pcapmp.units import BPS_PER_BYTE_PER_NS

_SIZE_BYTES = 1250  # 10,000 bits, so that round rates give round times
_MOST_ON_OFF_SOURCES = 10_000  # each is drawn in a Python loop, and more would take many seconds
_DRAWS = 4096  # random numbers are drawn in blocks, so that a longer run begins as a shorter one does

# Relative frame sizes in a group of pictures: IBBPBBPBBPBB.
_GROUP_OF_PICTURES = np.array([8, 1, 1, 3, 1, 1, 3, 1, 1, 3, 1, 1])
# Sizes vary at random from one group of pictures to the next, and less from frame to frame. Only the ratio of the two
# matters, because the sizes are then stretched to the peak that was asked for.
_SCENE_SIGMA, _FRAME_SIGMA = 0.3, 0.2
_HIGHEST_POWER = 64.0  # of that stretch; at this power the largest frame has nearly all the bytes
_BISECTIONS = 50  # narrow the power down to about the precision of a float64


@dataclass(frozen=True)
class _Renewal(Source):
    """Packets whose gaps are independent, with the mean that gives `rate_bps`."""

    rate_bps: float
    _: KW_ONLY
    size_bytes: int = _SIZE_BYTES

    def _mean_bps(self) -> float:
        return self.rate_bps

    def _spaced(self, duration_ns: int, draw_gaps: Callable[[], Floats]) -> Packets:
        gap_ns = self.size_bytes * BPS_PER_BYTE_PER_NS / self.rate_bps
        bounded(duration_ns / gap_ns)
        return uniform_packets(_sums_below(duration_ns / gap_ns, draw_gaps) * gap_ns, self.size_bytes)


@dataclass(frozen=True)
class Steady(_Renewal):
    """Evenly spaced packets."""

    def _packets(self, duration_ns: int, random: Random) -> Packets:
        gap_ns = self.size_bytes * BPS_PER_BYTE_PER_NS / self.rate_bps
        return uniform_packets(np.arange(bounded(duration_ns / gap_ns), dtype=float) * gap_ns, self.size_bytes)

    def _burst_bytes(self) -> int:
        return self.size_bytes


@dataclass(frozen=True)
class Poisson(_Renewal):
    """Exponentially distributed gaps."""

    def _packets(self, duration_ns: int, random: Random) -> Packets:
        return self._spaced(duration_ns, lambda: random.exponential(size=_DRAWS))


@dataclass(frozen=True)
class Pareto(_Renewal):
    """Heavy-tailed gaps, whose variance is infinite up to a `shape` of 2."""

    shape: float = 1.5

    def _check(self) -> None:
        self._require(self.shape > 1, f"a shape of {self.shape:g} has no mean rate; wanted one above 1")

    def _packets(self, duration_ns: int, random: Random) -> Packets:
        shortest = (self.shape - 1) / self.shape
        return self._spaced(duration_ns, lambda: shortest * (1 + random.pareto(self.shape, _DRAWS)))


@dataclass(frozen=True)
class OnOff(Source):
    """The sum of independent Markov sources, each silent or sending at `peak_bps`.

    After each slot a source turns off with probability `on_to_off`, and on with probability `off_to_on`.
    """

    peak_bps: float
    sources: int = 1
    on_to_off: float = 0.09
    off_to_on: float = 0.01
    slot_ns: int = 1_000_000
    _: KW_ONLY
    size_bytes: int = _SIZE_BYTES

    def _check(self) -> None:
        self._require(max(self.on_to_off, self.off_to_on) <= 1, "on_to_off and off_to_on are probabilities, at most 1")
        most = _MOST_ON_OFF_SOURCES
        self._require(self.sources <= most, f"{self.sources:,} sources are more than the limit of {most:,}")

    def _share_on(self) -> float:
        return self.off_to_on / (self.on_to_off + self.off_to_on)

    def _mean_bps(self) -> float:
        return self.sources * self.peak_bps * self._share_on()

    def _packets(self, duration_ns: int, random: Random) -> Packets:
        slots = bounded(duration_ns / self.slot_ns, "slots")
        changes = np.zeros(slots)
        for own in random.spawn(self.sources):
            switches = self._switches(slots, own)
            np.add.at(changes, switches[0::2], 1)
            np.add.at(changes, switches[1::2], -1)
        slot_bytes = np.cumsum(changes) * (self.peak_bps * self.slot_ns / BPS_PER_BYTE_PER_NS)
        return _packetized(slot_bytes, self.slot_ns, self.size_bytes, duration_ns)

    def _switches(self, slots: int, random: Random) -> Any:
        """Return the slots in which one source turns on, off, on and so on, from its stationary state."""
        starts_on = random.random() < self._share_on()
        leaving = [self.on_to_off, self.off_to_on] if starts_on else [self.off_to_on, self.on_to_off]
        switches = _sums_below(slots, lambda: random.geometric(leaving, (_DRAWS // 2, 2)).ravel().astype(float))
        return np.append([0] if starts_on else [], switches).astype(np.int64)


@dataclass(frozen=True)
class Video(Source):
    """Synthetic video: I, P and B frames of random size, each spread evenly over its frame time.

    The run's mean is `rate_bps` and its largest frame is sent at `peak_bps`, if it has the frames for both.
    """

    rate_bps: float = 17.1e6
    peak_bps: float = 154e6
    frames_per_second: float = 30.0
    _: KW_ONLY
    size_bytes: int = _SIZE_BYTES

    def _check(self) -> None:
        self._require(self.peak_bps >= self.rate_bps, "the peak is below the mean rate")

    def _mean_bps(self) -> float:
        return self.rate_bps

    def _packets(self, duration_ns: int, random: Random) -> Packets:
        frame_ns = 1e9 / self.frames_per_second
        frames = max(1, bounded(duration_ns * self.frames_per_second / 1e9, "frames"))
        group = len(_GROUP_OF_PICTURES)
        scenes = np.repeat(random.lognormal(sigma=_SCENE_SIGMA, size=frames // group + 1), group)[:frames]
        weights = np.resize(_GROUP_OF_PICTURES, frames) * scenes * random.lognormal(sigma=_FRAME_SIGMA, size=frames)
        relative = _with_peak_to_mean(weights, self.peak_bps / self.rate_bps)
        frame_bytes = relative * (self.rate_bps * frame_ns / BPS_PER_BYTE_PER_NS)
        return _packetized(frame_bytes, frame_ns, self.size_bytes, duration_ns)


@dataclass(frozen=True)
class Greedy(Source):
    """From `start_ns`, every packet as early as a full token bucket, and a peak rate if given, allow."""

    rate_bps: float
    burst_bytes: int
    peak_bps: float | None = None
    start_ns: int = 0
    _: KW_ONLY
    size_bytes: int = _SIZE_BYTES

    def _check(self) -> None:
        self._require(self.burst_bytes >= self.size_bytes, f"the burst holds no packet of {self.size_bytes} bytes")
        self._require((self.peak_bps or self.rate_bps) >= self.rate_bps, "the peak is below the rate")

    def _mean_bps(self) -> float:
        return self.rate_bps

    def _burst_bytes(self) -> int:
        return self.burst_bytes

    def _packets(self, duration_ns: int, random: Random) -> Packets:
        tokens = self.burst_bytes + self.rate_bps * (duration_ns - self.start_ns) / BPS_PER_BYTE_PER_NS
        sent_before = np.arange(bounded(tokens / self.size_bytes), dtype=float) * self.size_bytes
        by_bucket = (sent_before + self.size_bytes - self.burst_bytes) / self.rate_bps
        arrival_ns = (
            self.start_ns + np.maximum(by_bucket, sent_before / (self.peak_bps or np.inf)) * BPS_PER_BYTE_PER_NS
        )
        return uniform_packets(arrival_ns[arrival_ns < duration_ns], self.size_bytes)


@dataclass(frozen=True)
class Tcp(Source):
    """A CUBIC transfer of `total_bytes` of frames, or without end. Its packets depend on the path: see `network`.

    An acknowledgement takes `return_ns` from the end of the path to the sender, and is in no capture. At most
    `window_bytes` are in flight, which by default is Linux's largest send buffer.
    """

    total_bytes: int | None = None
    start_ns: int = 0
    return_ns: int = 10_000_000
    window_bytes: int = 4 * 2**20
    _: KW_ONLY
    size_bytes: int = 1514

    def _check(self) -> None:
        self._require(self.window_bytes >= self.size_bytes, f"the window holds no packet of {self.size_bytes} bytes")

    def _packets(self, duration_ns: int, random: Random) -> Packets:
        return uniform_packets(np.empty(0), self.size_bytes)


@dataclass(frozen=True, eq=False)
class Replay(Source):
    """Packets at the given times, counted from 0, with one size or a size each."""

    arrival_ns: ArrayLike
    size_bytes: ArrayLike = _SIZE_BYTES

    def _check(self) -> None:
        arrival_ns, size = np.asarray(self.arrival_ns), np.asarray(self.size_bytes)
        self._require(arrival_ns.ndim == 1 and arrival_ns.dtype.kind in "iuf", "wanted a list of times in nanoseconds")
        self._require(size.shape in ((), arrival_ns.shape), "wanted one size, or as many sizes as times")
        self._require(size.dtype.kind in "iu" and bool(np.all(size > 0)), "sizes are whole bytes above zero")
        in_range = bool(np.all((arrival_ns >= 0) & (arrival_ns <= LONGEST_NS)))
        self._require(in_range, f"times run from 0 to {LONGEST_NS:.0e} ns; subtract the first from epoch times")

    def _packets(self, duration_ns: int, random: Random) -> Packets:
        arrival_ns = np.rint(np.asarray(self.arrival_ns, float)).astype(np.int64)
        order = np.argsort(arrival_ns, kind="stable")
        return Packets(arrival_ns[order], np.broadcast_to(self.size_bytes, order.shape).astype(np.int64)[order])

    def _describe(self) -> dict[str, Any]:
        return {"kind": "Replay", "packets": np.size(self.arrival_ns)}


def _sums_below(limit: float, draw: Callable[[], Floats]) -> Floats:
    """Return the running sums of the draws, while they are below the limit."""
    blocks = [np.cumsum(draw())]
    while blocks[-1][-1] < limit:
        bounded(len(blocks) * _DRAWS)
        blocks.append(blocks[-1][-1] + np.cumsum(draw()))
    sums = np.concatenate(blocks)
    return sums[sums < limit]


def _packetized(slot_bytes: Floats, slot_ns: float, size_bytes: int, duration_ns: int) -> Packets:
    """Cut a fluid that is even within each slot into packets, each sent when its last byte is due."""
    by_end = np.cumsum(slot_bytes)
    last_bytes = np.arange(1, bounded(by_end[-1] // size_bytes) + 1, dtype=float) * size_bytes
    slot = np.searchsorted(by_end, last_bytes)
    arrival_ns = (slot + 1 - (by_end[slot] - last_bytes) / slot_bytes[slot]) * slot_ns
    return uniform_packets(arrival_ns[arrival_ns < duration_ns], size_bytes)


def _with_peak_to_mean(weights: Floats, ratio: float) -> Floats:
    """Return the weights to the power that makes their largest `ratio` times their mean, scaled to a mean of 1."""
    weights = weights / weights.max()
    low, high = 0.0, _HIGHEST_POWER
    for _ in range(_BISECTIONS):
        power = (low + high) / 2
        low, high = (power, high) if np.mean(weights**power) * ratio > 1 else (low, power)
    raised: Floats = weights**low
    return raised / float(raised.mean())
