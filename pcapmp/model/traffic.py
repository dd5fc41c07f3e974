"""Packets as the engine takes them, and the base class of the sources that make them."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pcapmp.errors import InputError
from pcapmp.model.settings import Settings

Integers = NDArray[np.int64]
Floats = NDArray[np.float64]
Random: TypeAlias = "np.random.Generator"  # in quotes, so that numpy.random is imported only when something is drawn

MOST_PACKETS = 20_000_000  # a run is held in memory, in several arrays of 160 MB at this size
LONGEST_NS = 10**15  # 11.6 days; the queues count in float64, which here still resolves a nanosecond
DSCP_VALUES = 64


class Traffic(NamedTuple):
    """Packets in the order of their arrival. Flows are numbered from 0, without large gaps."""

    arrival_ns: Integers
    size: Integers
    flow: Integers
    dscp: Integers

    def take(self, which: Integers | NDArray[np.bool_]) -> "Traffic":
        """Return the packets at these indices, or under this mask."""
        return Traffic(*(column[which] for column in self))


class Seed(NamedTuple):
    """Names one stream of random numbers. Each hop has its own, so that adding one leaves the others' draws alone."""

    number: int
    branch: tuple[int, ...] = ()

    def child(self, index: int) -> "Seed":
        """Return an independent stream for each index."""
        return Seed(self.number, (*self.branch, index))

    def random(self) -> Random:
        """Return a generator at the start of the stream."""
        return np.random.default_rng(np.random.SeedSequence(self.number, spawn_key=self.branch))


class Packets(NamedTuple):
    """The packets of one source, in the order of their arrival."""

    arrival_ns: Integers
    size: Integers


@dataclass(frozen=True)
class Source(Settings, abc.ABC):
    """Traffic to send into a path, or across one of its elements."""

    dscp: int = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(self.dscp < DSCP_VALUES, f"{self.dscp} is no DSCP; wanted 0 to {DSCP_VALUES - 1}")

    @abc.abstractmethod
    def _packets(self, duration_ns: int, random: Random) -> Packets:
        """Return the packets from time 0. A source with an end of its own ignores `duration_ns`."""

    def _mean_bps(self) -> float:
        """Return the long-run rate, which is nothing for a source that ends."""
        return 0.0

    def _burst_bytes(self) -> int | None:
        """Return the depth of a token bucket at the mean rate that the source never overruns, if there is one."""
        return None


def uniform_packets(arrival_ns: Floats, size_bytes: int) -> Packets:
    """Return packets of one size, at the nearest nanoseconds."""
    return Packets(whole_ns(arrival_ns), np.full(len(arrival_ns), size_bytes, np.int64))


def whole_ns(times_ns: Floats) -> Integers:
    """Return the nearest nanoseconds to the times."""
    if len(times_ns) and not (last_ns := times_ns.max()) <= LONGEST_NS:
        raise InputError(f"the traffic would last {last_ns / 1e9:.3g} s: the limit is {LONGEST_NS // 10**9:,} s")
    return np.rint(times_ns).astype(np.int64)


def bounded(count: float, what: str = "packets") -> int:
    """Return the count, rounded up. Above `MOST_PACKETS` it is refused, before any array of that size is made."""
    if not count <= MOST_PACKETS:
        raise InputError(f"that makes {count:.3g} {what}, and the limit is {MOST_PACKETS:,}: lower the rate or length")
    return max(0, int(np.ceil(count)))


def merge(streams: Sequence[Packets]) -> tuple[Packets, Integers]:
    """Return all packets in order of arrival, and the index of each one's stream. Ties go to the earlier stream."""
    arrival_ns = np.concatenate([stream.arrival_ns for stream in streams])
    order = np.argsort(arrival_ns, kind="stable")
    size = np.concatenate([stream.size for stream in streams])
    origin = np.repeat(np.arange(len(streams)), [len(stream.size) for stream in streams])
    return Packets(arrival_ns[order], size[order]), origin[order]
