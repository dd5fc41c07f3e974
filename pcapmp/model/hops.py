"""The hops that a path is made of. They only hold settings: `engine` and `network` run them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcapmp.errors import InputError
from pcapmp.model.settings import Settings, plain_number
from pcapmp.model.sources import Tcp
from pcapmp.model.state import CELL_BYTES, CELL_PAYLOAD_BYTES, DROPPERS, SCHEDULERS
from pcapmp.model.traffic import DSCP_VALUES, Floats, Integers, Source
from pcapmp.units import BPS_PER_BYTE_PER_NS, parse_duration, parse_rate

Classes = tuple[tuple[int, ...], ...]  # the DSCP values of each class but the last, which takes all others

FULL_FRAME_BYTES = 1514


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | np.ndarray) else [value]


def _classes(value: Any) -> Classes:
    """Read `46` or `[46, 40]` as one class, and `[[46], [34, 36]]` as two."""
    items = _listed(value)
    nested = any(isinstance(each, list | tuple) for each in items)
    groups = [_listed(each) for each in items] if nested or not items else [items]
    classes = tuple(tuple(int(plain_number(each, whole=True)) for each in group) for group in groups)
    named = [dscp for group in classes for dscp in group]
    if not all(classes) or len(set(named)) < len(named) or not all(0 <= dscp < DSCP_VALUES for dscp in named):
        raise InputError(f"wanted DSCP values from 0 to {DSCP_VALUES - 1}, each of them once, not {named}")
    return classes


def _weights(value: Any) -> tuple[float, ...]:
    weights = tuple(plain_number(each, whole=False) for each in _listed(value))
    if not all(weight > 0 for weight in weights):
        raise InputError("wanted numbers above zero")
    return weights


def _changes(value: Any) -> tuple[tuple[int, float], ...]:
    pairs = [_listed(each) for each in _listed(value)]
    if any(len(pair) != 2 for pair in pairs):
        raise InputError("wanted pairs of a time and a rate, such as [[2s, 5Mbps], [3s, 20Mbps]]")
    changes = tuple((parse_duration(time), parse_rate(rate)) for time, rate in pairs)
    if changes and (np.any(np.diff([time_ns for time_ns, _ in changes]) <= 0) or not changes[-1][1]):
        raise InputError("wanted times that rise, and a last rate above zero")
    return changes


def class_of_dscp(classes: Classes) -> Integers:
    """Return a table of each DSCP value's class."""
    table = np.full(DSCP_VALUES, len(classes), np.int64)
    for number, values in enumerate(classes):
        table[list(values)] = number
    return table


@dataclass(frozen=True)
class Element(Settings):
    """One hop of a path."""

    def _plain(self) -> "Element":
        """Return the hop that a class of `shorthands` stands for. Any other hop stands for itself."""
        return self


@dataclass(frozen=True)
class Delay(Element):
    """A delay, and up to `jitter_ns` more, drawn evenly. No packet overtakes another."""

    delay_ns: int
    jitter_ns: int = 0


@dataclass(frozen=True)
class Loss(Element):
    """Loses each packet with the probability `share`."""

    share: float

    def _check(self) -> None:
        self._require(self.share <= 1, f"a share of {self.share:g} is above 1; write 1 % as 0.01")


@dataclass(frozen=True)
class Policer(Element):
    """Drops what overruns a token bucket of bytes, or of packets, and delays nothing. `ecn` marks instead."""

    rate_bps: float | None = None
    burst_bytes: int | None = None
    _: KW_ONLY
    packets_per_second: float | None = None
    burst_packets: int | None = None
    ecn: bool = False

    def _check(self) -> None:
        given = [bool(each) for each in (self.rate_bps, self.burst_bytes, self.packets_per_second, self.burst_packets)]
        one_bucket = given in ([True, True, False, False], [False, False, True, True])
        self._require(one_bucket, "wanted a rate and a burst, or else packets_per_second and burst_packets")


@dataclass(frozen=True)
class Observer(Element):
    """How a capture stamps packets. It is no part of the path, so TCP does not feel it.

    With interrupt coalescing, a packet starts a timer of `batch_ns`. All that arrive until it ends, or until
    `batch_packets` have, are stamped at that moment. Each stamp is then up to `jitter_ns` late, and is rounded down to
    a multiple of `tick_ns`.
    """

    _: KW_ONLY
    tick_ns: int = 0
    jitter_ns: int = 0
    batch_ns: int = 0
    batch_packets: int | None = None

    def _check(self) -> None:
        self._require(bool(self.batch_ns) or not self.batch_packets, "batch_packets needs a batch time too")


@dataclass(frozen=True)
class Queue(Element):
    """A queue, and the link or shaper that drains it. A packet has left when its last bit is out.

    The line sends at `rate_bps`, and from each time in `changes` at the rate beside it. With `burst_bytes` it is a
    token bucket, as tbf is, whose `peak_bps` has a bucket of one packet. With `ring`, the interface holds the next
    packet ready while it sends one, so that the scheduler chooses one packet ahead.

    A packet costs its size plus `overhead_bytes`, at least `min_bytes`, in ATM `cells` if set, and then `packet_ns`.

    The `scheduler` is `fifo`, `priority`, `classes` or `fair`. `first` lists the DSCP values of one class, or of
    several as `[[46], [34, 36]]`, and a last class takes the rest. `priority` serves the classes in that order.
    `classes` shares the line by their `weights`, and lends what one leaves unused. `fair` is the flow queueing of
    RFC 8290, so that with the dropper `codel` it is fq_codel.

    The buffer counts packets at their plain size, the one being sent included. Each class has a buffer of that size.
    Fair queues share one, and drop from the longest. The `dropper` is `tail`, `codel`, `red` or `pie`. `target_ns` and
    `interval_ns` default to the values in the RFCs of CoDel and PIE. RED's probability rises from 0 to
    `red_probability` between its two thresholds, which default to a sixth and a half of the buffer. With `ecn`, these
    three mark a packet instead of dropping it: any packet in `engine`, and those of TCP in `network`.

    `cross` is a source of traffic that shares this queue alone, as one more flow.
    """

    rate_bps: float
    _: KW_ONLY
    changes: tuple[tuple[int, float], ...] = field(default=(), metadata={"parse": _changes})
    burst_bytes: int | None = None
    peak_bps: float | None = None
    ring: bool = False
    overhead_bytes: int = 0
    min_bytes: int = 0
    cells: bool = False
    packet_ns: int = 0
    scheduler: str = "fifo"
    first: Classes | tuple[int, ...] = field(default=(), metadata={"parse": _classes})
    weights: tuple[float, ...] = field(default=(), metadata={"parse": _weights})
    quantum_bytes: int = FULL_FRAME_BYTES
    buffer_bytes: int | None = None
    buffer_packets: int | None = None
    dropper: str = "tail"
    target_ns: int | None = None
    interval_ns: int | None = None
    red_min_bytes: int | None = None
    red_max_bytes: int | None = None
    red_probability: float = 0.02
    ecn: bool = False
    cross: Source | None = None

    def _check(self) -> None:
        for value, known in (self.scheduler, SCHEDULERS), (self.dropper, DROPPERS):
            self._require(value in known, f"{value!r} is not one of {', '.join(known)}")
        self._require((self.peak_bps or self.rate_bps) >= self.rate_bps, "the peak is below the rate")
        self._require(bool(self.burst_bytes) or not self.peak_bps, "a peak needs a burst")
        self._require(not (self.burst_bytes and self.changes), "only a link without a burst can change its rate")
        by_class = self.scheduler in ("priority", "classes")
        self._require(by_class == bool(self.first), "the schedulers priority and classes need first=DSCP, and no other")
        weighted = self.scheduler == "classes" and len(self.weights) == len(self.first) + 1
        self._require(weighted or not self.weights, "wanted scheduler=classes, and a weight for each and for the rest")
        self._require(isinstance(self.cross, Source | None), f"cross is {self.cross!r}; wanted a source")
        self._require(not isinstance(self.cross, Tcp), "cross traffic cannot be TCP; make that a source of its own")
        if self.dropper == "red":
            low_bytes, high_bytes = self.red_thresholds_bytes
            self._require(0 < low_bytes < high_bytes, "RED needs a buffer, or a red_min below its red_max")
            self._require(self.red_probability <= 1, "red_probability is at most 1")

    @property
    def classes(self) -> Classes:
        """The DSCP values of each class but the last."""
        return _classes(self.first)

    @property
    def red_thresholds_bytes(self) -> tuple[float, float]:
        """The mean backlogs at which RED begins to drop, and at which it drops with `red_probability`."""
        buffer_bytes = self.buffer_bytes or (self.buffer_packets or 0) * FULL_FRAME_BYTES
        low_bytes = self.red_min_bytes or (self.red_max_bytes or buffer_bytes / 2) / 3
        return low_bytes, self.red_max_bytes or 3 * low_bytes

    def sending_ns(self, size: NDArray[Any] | int) -> Floats:
        """Return the time that a packet of each size takes of the line, at `rate_bps`."""
        wire_bytes = np.asarray(size)
        if self.overhead_bytes or self.min_bytes:
            wire_bytes = np.maximum(wire_bytes + self.overhead_bytes, self.min_bytes)
        if self.cells:
            wire_bytes = -(-wire_bytes // CELL_PAYLOAD_BYTES) * CELL_BYTES
        taken_ns: Floats = wire_bytes * (BPS_PER_BYTE_PER_NS / self.rate_bps)
        return taken_ns + self.packet_ns if self.packet_ns else taken_ns


Path = tuple[Element, ...]


@dataclass(frozen=True, init=False)
class Parallel(Element):
    """Routes side by side, each a hop or a sequence of hops. All packets of a flow take the same one.

    A flow's number stands in for a hash of its addresses: flow f takes route f modulo their number. With `first`,
    as in `Queue`, each class takes one route instead. That gives classes a rate each, which they cannot lend.
    """

    routes: tuple[Path, ...]
    first: Classes = field(default=(), metadata={"parse": _classes})

    def __init__(self, *routes: Element | Sequence[Element], first: Classes | tuple[int, ...] = ()) -> None:
        object.__setattr__(self, "routes", tuple(tuple(_listed(route)) for route in routes))
        object.__setattr__(self, "first", first)
        self.__post_init__()

    def _check(self) -> None:
        whole = all(route and all(isinstance(hop, Element) for hop in route) for route in self.routes)
        self._require(whole and len(self.routes) > 1, "wanted two or more routes, each made of hops")
        self._require(len(self.first) in (0, len(self.routes) - 1), "wanted a route for each class, and for the rest")


def every_hop(hops: Sequence[Element]) -> Iterator[Element]:
    """Yield each hop of a path, with those of routes side by side, and each shorthand as its `Queue`."""
    for hop in hops:
        yield hop._plain()
        for route in hop.routes if isinstance(hop, Parallel) else ():
            yield from every_hop(route)


def capacity_bps(hops: Sequence[Element]) -> float:
    """Return the rate of the slowest hop, with routes side by side added up. It is infinite if no hop has a rate."""
    rates_bps = [math.inf]
    for hop in (each._plain() for each in hops):
        if isinstance(hop, Parallel):
            rates_bps.append(sum(map(capacity_bps, hop.routes)))
        elif isinstance(hop, Queue | Policer) and hop.rate_bps:
            rates_bps.append(hop.rate_bps)
    return min(rates_bps)
