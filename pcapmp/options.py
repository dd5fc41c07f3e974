"""The options of each stage. This module imports nothing heavy."""

import datetime
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

ClockMode = Literal["auto", "sync", "offset", "skew"]
TimestampSource = Literal["capture", "metamako", "arista", "erspan"]
ScanCriterion = Literal["convexity", "nonlinearity", "none"]
ChirpCriterion = Literal["delay", "none"]

# A test of one packet size does not show what a smaller packet costs. Unless --packet-overhead says, it is charged this
# overhead, which is that of VXLAN over IPv6 on Ethernet, and more than PPPoE in ATM cells comes to.
UNSEEN_OVERHEAD_BYTES = 96

Progress = Callable[[str, float, float | None], None]
"""Called with the stage's name, how much of it is done, and its total where that is known. Any thread may call."""

Moment = str | int | datetime.date | datetime.time
"""A time as --start takes it, a `datetime` or its parts, or nanoseconds since 1970."""

KeyFunction = Callable[[Any], Any]
"""Takes a Polars DataFrame with one row per flow and the built-in keys as columns; gives one value per row."""


@dataclass(frozen=True)
class MatchOptions:
    """How captures become traces."""

    by: tuple[str, ...] = ()  # as the user gave them: "flow" and "src/24" are not yet expanded
    where: str | None = None
    overhead_bytes: int = 14
    clock: ClockMode = "auto"
    timestamps: TimestampSource = "capture"
    outer: bool = False
    ingress_interface: str | None = None
    egress_interface: str | None = None
    keys: Mapping[str, KeyFunction] = field(default_factory=dict)
    filter: str | None = None  # in tcpdump's syntax
    start: str | None = None  # still text, as "10:03" and "+90s" depend on the capture
    end: str | None = None


@dataclass(frozen=True)
class EstimationOptions:
    """How traces become curves."""

    lags_ns: tuple[int, ...] | None = None  # sorted and distinct
    horizon_ns: int | None = None
    window_ns: int | None = None
    epsilon: float = 0.0
    # What the user knows of the path, for a trace that does not show it
    link_rate_bps: float | None = None
    buffer_bytes: int | None = None
    buffer_packets: int | None = None
    reverse_link_rate_bps: float | None = None
    reverse_buffer_bytes: int | None = None
    reverse_buffer_packets: int | None = None
    packet_overhead_bytes: int | None = None
    framing_bytes: int = 24  # what an Ethernet line adds to each packet's counted size
    hops: tuple[tuple[str, str], ...] = ()  # for packets that a model made: each direction, and its model's notation


@dataclass(frozen=True)
class ScanOptions:
    """Where a rate scan's estimate stops."""

    criterion: ScanCriterion = "convexity"
    threshold_ns: int = 4_000_000
    median_window: int = 3  # odd


@dataclass(frozen=True)
class ChirpOptions:
    """Where a chirp's estimate stops."""

    criterion: ChirpCriterion = "delay"
