"""Short names for four common kinds of `Queue`."""

from dataclasses import KW_ONLY, dataclass, replace

from pcapmp.model.hops import FULL_FRAME_BYTES, Element, Queue
from pcapmp.model.traffic import DSCP_VALUES, Source

_CROSS_DSCP = DSCP_VALUES - 1  # sets the cross traffic apart; the value is kept for local use (RFC 2474, pool 2)


@dataclass(frozen=True)
class _Shorthand(Element):
    """A hop that drops a packet if it would then hold more than `buffer_bytes`."""

    rate_bps: float
    _: KW_ONLY
    buffer_bytes: int | None = None

    def _plain(self) -> Queue:
        return Queue(self.rate_bps, buffer_bytes=self.buffer_bytes)


@dataclass(frozen=True)
class Link(_Shorthand):
    """A line that sends one packet at a time. A packet has left when its last bit is out."""


@dataclass(frozen=True)
class Shaper(_Shorthand):
    """A token bucket that holds each packet until it conforms, as tbf does. The peak bucket holds one packet."""

    burst_bytes: int
    peak_bps: float | None = None

    def _check(self) -> None:
        self._require((self.peak_bps or self.rate_bps) >= self.rate_bps, "the peak is below the rate")

    def _plain(self) -> Queue:
        return replace(super()._plain(), burst_bytes=self.burst_bytes, peak_bps=self.peak_bps)


@dataclass(frozen=True)
class _SharedLink(_Shorthand):
    """A link that also carries `cross` traffic, which is in neither capture."""

    cross: Source

    def _check(self) -> None:
        self._require(isinstance(self.cross, Source), f"cross is {self.cross!r}; wanted a source, such as Poisson")


@dataclass(frozen=True)
class Fifo(_SharedLink):
    """A link whose one queue and buffer are shared with the cross traffic."""

    def _check(self) -> None:
        super()._check()
        self._require(self.cross._mean_bps() < self.rate_bps, "the cross traffic leaves nothing of the link's rate")

    def _plain(self) -> Queue:
        return replace(super()._plain(), cross=self.cross)


@dataclass(frozen=True)
class DeficitRoundRobin(_SharedLink):
    """A link that serves the measured and the cross traffic in turn, from a queue and a buffer each."""

    quantum_bytes: int = FULL_FRAME_BYTES

    def _plain(self) -> Queue:
        cross = replace(self.cross, dscp=_CROSS_DSCP)
        link = super()._plain()
        return replace(link, scheduler="classes", first=(_CROSS_DSCP,), quantum_bytes=self.quantum_bytes, cross=cross)
