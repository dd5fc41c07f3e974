"""The keyword arguments of an analysis, checked and turned into each stage's options."""

import dataclasses
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict, get_args

from pcapmp.errors import InputError
from pcapmp.grouping.periods import checked_period
from pcapmp.io.files import StrPath
from pcapmp.options import ClockMode, EstimationOptions, KeyFunction, MatchOptions, Moment, Progress, TimestampSource
from pcapmp.units import Quantity, parse_duration, parse_rate, parse_size, quantity

_LARGEST_OVERHEAD_BYTES = 65_535
_ON_THE_WIRE_BYTES = 38  # what Ethernet adds to an IP packet: header, checksum, preamble and the gap between frames
_MOST_LAGS = 100_000


class AnalysisArguments(TypedDict, total=False):
    """What `analyze` and its relatives accept; docs/python.md describes each."""

    by: str | Sequence[str] | None
    where: str | None
    filter: str | None
    start: Moment | None
    end: Moment | None
    overhead_bytes: int
    lags_ns: str | Sequence[Quantity] | None
    horizon_ns: Quantity | None
    window_ns: Quantity | None
    epsilon: float
    link_rate_bps: Quantity | None
    buffer: Quantity | None
    reverse_link_rate_bps: Quantity | None
    reverse_buffer: Quantity | None
    packet_overhead_bytes: int | None
    clock: ClockMode
    timestamps: TimestampSource
    packets: bool
    outer: bool
    ingress_interface: str | int | None
    egress_interface: str | int | None
    keys: Mapping[str, KeyFunction] | None
    spill_dir: StrPath | None
    progress: Progress | None


CURVE_ARGUMENTS = (
    "by",
    "overhead_bytes",
    "lags_ns",
    "horizon_ns",
    "window_ns",
    "epsilon",
    "packets",
    "buffer",
    "reverse_link_rate_bps",
    "reverse_buffer",
    "packet_overhead_bytes",
)
"""Those that shape only a result. `annotate` makes none, so it takes all but these."""


def stage_options(arguments: AnalysisArguments) -> tuple[MatchOptions, EstimationOptions]:
    """Return each stage's options. What makes no sense is refused, before any file is read."""
    for name in arguments:
        if name not in AnalysisArguments.__annotations__:
            raise TypeError(f"unexpected argument {name!r}; known: {', '.join(AnalysisArguments.__annotations__)}")
    return _match_options(arguments), _estimation_options(arguments)


def recorded_options(matching: MatchOptions, estimation: EstimationOptions) -> dict[str, Any]:
    """Return the options as JSON values. Of a key function, only the name can be stored."""
    values = {
        field.name: getattr(options, field.name)
        for options in (matching, estimation)
        for field in dataclasses.fields(options)
    }
    return {name: list(value) if isinstance(value, tuple | Mapping) else value for name, value in values.items()}


def _match_options(arguments: AnalysisArguments) -> MatchOptions:
    overhead_bytes = _overhead("--overhead", arguments.get("overhead_bytes", MatchOptions.overhead_bytes))
    clock = arguments.get("clock", MatchOptions.clock)
    if clock not in get_args(ClockMode):
        raise InputError(f"--clock is {clock!r}: wanted one of {', '.join(get_args(ClockMode))}")
    timestamps = arguments.get("timestamps", MatchOptions.timestamps)
    if timestamps not in get_args(TimestampSource):
        raise InputError(f"--timestamps is {timestamps!r}: wanted one of {', '.join(get_args(TimestampSource))}")
    by = arguments.get("by") or ()
    ingress_interface, egress_interface = arguments.get("ingress_interface"), arguments.get("egress_interface")
    start, end = checked_period(arguments.get("start"), arguments.get("end"))
    return MatchOptions(
        by=tuple(key.strip() for key in (by.split(",") if isinstance(by, str) else by) if key.strip()),
        where=arguments.get("where") or None,
        overhead_bytes=overhead_bytes,
        clock=clock,
        timestamps=timestamps,
        outer=bool(arguments.get("outer")),
        ingress_interface=None if ingress_interface is None else str(ingress_interface),
        egress_interface=None if egress_interface is None else str(egress_interface),
        keys=dict(arguments.get("keys") or {}),
        filter=_checked_filter(arguments.get("filter")),
        start=start,
        end=end,
    )


def _checked_filter(expression: str | None) -> str | None:
    if expression is None or not expression.strip():  # as in tcpdump, an empty filter keeps everything
        return None
    from pcapmp.grouping.filters import parse_filter  # loads numpy, which `--help` must not wait for

    parse_filter(expression)
    return expression


def _estimation_options(arguments: AnalysisArguments) -> EstimationOptions:
    epsilon = arguments.get("epsilon", EstimationOptions.epsilon)
    if not isinstance(epsilon, numbers.Real) or not 0 <= epsilon < 1:
        raise InputError(f"--epsilon is {epsilon!r}: wanted a share of packets from 0 to below 1, such as 0.001")
    packet_overhead_bytes = arguments.get("packet_overhead_bytes")
    buffer_bytes, buffer_packets = _buffer("--buffer", arguments.get("buffer"))
    reverse_bytes, reverse_packets = _buffer("--reverse-buffer", arguments.get("reverse_buffer"))
    return EstimationOptions(
        lags_ns=_lags_ns(arguments.get("lags_ns")),
        horizon_ns=_positive_duration("--horizon", arguments.get("horizon_ns")),
        window_ns=_positive_duration("--window", arguments.get("window_ns")),
        epsilon=float(epsilon),
        link_rate_bps=_link_rate_bps("--link-rate", arguments.get("link_rate_bps")),
        buffer_bytes=buffer_bytes,
        buffer_packets=buffer_packets,
        reverse_link_rate_bps=_link_rate_bps("--reverse-link-rate", arguments.get("reverse_link_rate_bps")),
        reverse_buffer_bytes=reverse_bytes,
        reverse_buffer_packets=reverse_packets,
        packet_overhead_bytes=None
        if packet_overhead_bytes is None
        else _overhead("--packet-overhead", packet_overhead_bytes),
        framing_bytes=max(_ON_THE_WIRE_BYTES - int(arguments.get("overhead_bytes", MatchOptions.overhead_bytes)), 0),
    )


def _overhead(option: str, value: int) -> int:
    if not isinstance(value, numbers.Integral) or not 0 <= value <= _LARGEST_OVERHEAD_BYTES:
        raise InputError(f"{option} is {value!r}: wanted whole bytes, 0 to {_LARGEST_OVERHEAD_BYTES}")
    return int(value)


def _link_rate_bps(option: str, value: Quantity | None) -> float | None:
    rate_bps = None if value is None else quantity(option, value, parse_rate)
    if rate_bps == 0:
        raise InputError(f"{option} is {value!r}: wanted a rate above zero")
    return rate_bps


def _buffer(option: str, value: Quantity | None) -> tuple[int | None, int | None]:
    """Return the size in bytes or in packets, and None for the other."""
    if value is None:
        return None, None
    counted = re.fullmatch(r"\s*(\d{1,12})\s*(p|pkts?|packets?)\s*", str(value))
    amount = int(counted[1]) if counted else quantity(f"{option} (bytes, or packets as in 128p)", value, parse_size)
    if not amount:
        raise InputError(f"{option} is {value!r}: wanted a size above zero, such as 100kB or 128p")
    return (None, amount) if counted else (amount, None)


def _lags_ns(lags: str | Sequence[Quantity] | None) -> tuple[int, ...] | None:
    if lags is None:
        return None
    lags_ns = {quantity("--lags", lag, parse_duration) for lag in (lags.split(",") if isinstance(lags, str) else lags)}
    if not 1 <= len(lags_ns) <= _MOST_LAGS:
        raise InputError(f"--lags has {len(lags_ns)} values: wanted 1 to {_MOST_LAGS}")
    return tuple(sorted(lags_ns))


def _positive_duration(option: str, value: Quantity | None) -> int | None:
    duration_ns = None if value is None else quantity(option, value, parse_duration)
    if duration_ns == 0:
        raise InputError(f"{option} is {value!r}: wanted a time above zero")
    return duration_ns
