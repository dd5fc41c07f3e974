"""The keyword arguments of an analysis, checked and turned into each stage's options."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict, get_args

from pcapmp.errors import InputError
from pcapmp.grouping.periods import checked_period
from pcapmp.io.files import StrPath
from pcapmp.options import ClockMode, EstimationOptions, KeyFunction, MatchOptions, Moment, Progress, TimestampSource
from pcapmp.units import Quantity, parse_duration, parse_rate, quantity

_LARGEST_OVERHEAD_BYTES = 65_535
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
    clock: ClockMode
    timestamps: TimestampSource
    packets: bool
    outer: bool
    ingress_interface: str | int | None
    egress_interface: str | int | None
    keys: Mapping[str, KeyFunction] | None
    spill_dir: StrPath | None
    progress: Progress | None


CURVE_ARGUMENTS = ("by", "overhead_bytes", "lags_ns", "horizon_ns", "window_ns", "epsilon", "packets")
"""Those that shape only a result. `annotate` makes none, so it takes all but these."""


def stage_options(arguments: AnalysisArguments) -> tuple[MatchOptions, EstimationOptions]:
    """Refuses what makes no sense, before any file is read."""
    for name in arguments:
        if name not in AnalysisArguments.__annotations__:
            raise TypeError(f"unexpected argument {name!r}; known: {', '.join(AnalysisArguments.__annotations__)}")
    return _match_options(arguments), _estimation_options(arguments)


def recorded_options(matching: MatchOptions, estimation: EstimationOptions) -> dict[str, Any]:
    """The options as JSON values. Of a key function, only the name can be stored."""
    values = {
        field.name: getattr(options, field.name)
        for options in (matching, estimation)
        for field in dataclasses.fields(options)
    }
    return {name: list(value) if isinstance(value, tuple | Mapping) else value for name, value in values.items()}


def _match_options(arguments: AnalysisArguments) -> MatchOptions:
    overhead_bytes = arguments.get("overhead_bytes", MatchOptions.overhead_bytes)
    if not isinstance(overhead_bytes, numbers.Integral) or not 0 <= overhead_bytes <= _LARGEST_OVERHEAD_BYTES:
        raise InputError(f"--overhead is {overhead_bytes!r}: wanted whole bytes, 0 to {_LARGEST_OVERHEAD_BYTES}")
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
        overhead_bytes=int(overhead_bytes),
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
    return EstimationOptions(
        lags_ns=_lags_ns(arguments.get("lags_ns")),
        horizon_ns=_positive_duration("--horizon", arguments.get("horizon_ns")),
        window_ns=_positive_duration("--window", arguments.get("window_ns")),
        epsilon=float(epsilon),
        link_rate_bps=_link_rate_bps(arguments.get("link_rate_bps")),
    )


def _link_rate_bps(value: Quantity | None) -> float | None:
    rate_bps = None if value is None else quantity("--link-rate", value, parse_rate)
    if rate_bps == 0:
        raise InputError(f"--link-rate is {value!r}: wanted a rate above zero")
    return rate_bps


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
