"""What matching hands to estimation: every packet's fate, grouped by aggregate and direction."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.errors import Notice

# Values of Unmatched.fate, and their column names in the same order
LOST, OUTSIDE, UNEXPECTED, DUPLICATE = range(4)
FATES = ("lost", "outside", "unexpected", "duplicates")

# Values of Unmatched.sign: what TCP's numbers say of a lost packet
NO_SIGN = 0
BARE_ACK = 1  # it carries no data
ACKNOWLEDGED = 2  # its receiver acknowledged its data, though no copy of that data was seen to leave the path
UNACKNOWLEDGED = 3  # its data had to be sent again, or was never acknowledged

FLOW_TOTALS = np.dtype(
    [
        ("packets", np.int64),  # matched packets; the bytes and delays below count only these
        ("bytes", np.int64),
        ("delay_sum_ns", np.float64),
        ("delay_max_ns", np.int64),
        ("delay_max_at_ns", np.int64),  # when the packet with that delay arrived
        ("strays", np.int64),  # packets without a partner, whatever their fate
        ("lost", np.int64),
        ("first_loss_ns", np.int64),
    ]
)


@dataclass(frozen=True)
class Traces:
    """The packets seen at both points. Group g is rows bounds[g] to bounds[g + 1], in order of arrival.

    The arrays are contiguous and writable, and no packet departs before it arrives.
    """

    bounds: NDArray[np.int64]
    arrival_ns: NDArray[np.int64]
    departure_ns: NDArray[np.int64]
    size: NDArray[np.int32]  # bytes, with the overhead
    resolution_ns: int  # the step of the coarser capture's timestamps
    flow: NDArray[np.int32]  # each packet's entry in `Matched.flows`
    frames: NDArray[np.void] | None = None  # ordering.FRAMES, if frame numbers were asked for
    reverse: NDArray[np.bool_] | None = None  # for each group; None if all go forward
    # With very many groups, which are slow to merge again: `arrival_ns`, `departure_ns`, `size` and `flow` of all pairs
    # in order of arrival. Those that are in no group are among them, some with the flow -1.
    ungrouped: tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int32], NDArray[np.int32]] | None = None

    def directions(self) -> NDArray[np.uint8]:
        """Return, for each group, 0 if it goes forward and 1 if in reverse."""
        return np.zeros(len(self.bounds) - 1, np.uint8) if self.reverse is None else self.reverse.view(np.uint8)


@dataclass(frozen=True)
class Unmatched:
    """The other packets, grouped like `Traces`, in order of time."""

    bounds: NDArray[np.int64]
    time_ns: NDArray[np.int64]
    size: NDArray[np.int32]
    fate: NDArray[np.uint8]
    entered: NDArray[np.bool_]  # seen where its flow enters the path, not where it leaves
    flow: NDArray[np.int32]  # numbered as in `Traces`, whichever capture saw the packet
    frames: NDArray[np.void] | None = None
    sign: NDArray[np.uint8] | None = None  # None stands for NO_SIGN throughout


class FlowNames(Protocol):
    """What is worked out about flows only on demand, because a trace may have millions of them."""

    def connections(self) -> NDArray[np.int32]:
        """Return a number for each flow that both directions of one 5-tuple share."""

    def keys(self, flows: NDArray[np.intp]) -> dict[str, pa.Array]:
        """Return the addresses, protocol and ports of these flows. A table of packets has none."""

    def traits(self, flows: NDArray[np.integer]) -> Iterator[NDArray[np.uint64]]:
        """Yield a hash of these flows for each thing that a firewall's rule commonly names, such as the service."""

    def labels(self, flows: NDArray[np.intp]) -> list[str]:
        """Return these flows as people write them."""


@dataclass(frozen=True)
class Flows:
    """One entry for each flow number.

    A flow is the packets of one direction that agree in addresses, protocol, ports, DSCP and VLAN tag, as the ingress
    capture shows them. An entry whose `group` is -1 has no packets, or the options left them out.
    """

    group: NDArray[np.int32]  # its row in `Matched.groups`, or -1
    dscp: NDArray[np.int32]  # 0 without IP
    proto: NDArray[np.int32]  # likewise
    names: FlowNames
    totals: NDArray[np.void] = field(default_factory=lambda: np.zeros(0, FLOW_TOTALS))
    rewritten_dscp: NDArray[np.int32] | None = None  # see `egress_dscp`; None for a table of packets

    @property
    def egress_dscp(self) -> NDArray[np.int32]:
        """Return the DSCP with which most of each flow's packets left the path."""
        return self.dscp if self.rewritten_dscp is None else self.rewritten_dscp

    @functools.cached_property
    def connection(self) -> NDArray[np.int32]:
        """Return for each flow a number, below the count of entries, that both directions of one 5-tuple share."""
        return self.names.connections()

    def label(self, flow: int) -> str:
        """Return a flow as people write it, such as `udp 192.0.2.10:30010 → 198.51.100.2:5004`."""
        return self.names.labels(np.array([flow], np.intp))[0]


class Marks(NamedTuple):
    """The matched packets that left with a CE mark which they did not enter with, in order of arrival."""

    arrival_ns: NDArray[np.int64] = np.zeros(0, np.int64)
    flow: NDArray[np.int32] = np.zeros(0, np.int32)


@dataclass(frozen=True)
class Clock:
    """The egress clock against the ingress clock."""

    corrected: bool = False
    offset_ns: int = 0
    skew_ppm: float = 0.0
    relative: bool = False  # delays are known only up to a constant


@dataclass(frozen=True)
class Matched:
    """Both captures, accounted for."""

    groups: pa.Table  # one row per group: aggregate, direction, then the keys that it is grouped by
    traces: Traces
    unmatched: Unmatched
    flows: Flows
    clock: Clock
    skipped: dict[str, int]  # packets in no group, by reason
    warnings: tuple[Notice, ...]
    marks: Marks = field(default_factory=Marks)
    rewrites: pa.Table | None = None  # rewrites.parquet; None for a table of packets
