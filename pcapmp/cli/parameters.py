"""The arguments and options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from pcapmp.api.arguments import CURVE_ARGUMENTS
from pcapmp.options import ClockMode, EstimationOptions, MatchOptions, TimestampSource

DEFAULT_OUTPUT = "pcapmp-results"

Ingress = Annotated[
    str,
    typer.Argument(metavar="INGRESS", help="The capture before the path: a file, glob, folder, URL, or - (a pipe)."),
]
Egress = Annotated[
    str | None, typer.Argument(metavar="EGRESS", help="The capture after it. Omit it if INGRESS holds both points.")
]
ResultFolder = Annotated[str, typer.Argument(metavar="RESULT", help="A result folder, or its URL.")]
Output = Annotated[str, typer.Option("--output", "-o", metavar="DIR", help="The folder for the result.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, for scripts.")]
Aggregate = Annotated[
    str | None, typer.Option("--aggregate", metavar="LABEL", help="Which aggregate, such as dst_port=9000.")
]


def _option(name: str, kind: Any, default: Any, flag: str, metavar: str | None, meaning: str) -> inspect.Parameter:
    annotation = Annotated[kind, typer.Option(flag, metavar=metavar, help=meaning)]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _text_option(name: str, flag: str, metavar: str, meaning: str) -> inspect.Parameter:
    return _option(name, str | None, None, flag, metavar, meaning)


_ANALYSIS_OPTIONS = (
    _text_option(
        "by",
        "--by",
        "KEYS",
        "One curve for each value of these: flow, or a list from src, dst, src/24, dst/24 (any prefix), proto, "
        "src_port, dst_port, dscp, vlan, pcp, ethertype.",
    ),
    _text_option("where", "--where", "SQL", 'Keep the packets that satisfy this, such as "dst_port = 9000".'),
    _text_option("filter", "--filter", "EXPR", 'The same in the syntax of tcpdump, such as "udp port 5004".'),
    _text_option(
        "start",
        "--start",
        "WHEN",
        "Keep the packets that arrived from then on: 2023-11-15T10:03:00Z, 10:03 (local time), or +90s from the first.",
    ),
    _text_option("end", "--end", "WHEN", "Keep the packets that arrived before then."),
    _option(
        "overhead_bytes",
        int,
        MatchOptions.overhead_bytes,
        "--overhead",
        "BYTES",
        "Added to each IP length: 14 as tc counts, 38 for the wire (without the padding of short frames), 0 for IP.",
    ),
    _text_option("lags_ns", "--lags", "TIMES", "Report the estimate at these lags, such as 1ms,5ms."),
    _text_option("horizon_ns", "--horizon", "TIME", "The longest of the default lags."),
    _text_option("window_ns", "--window", "TIME", "Curves for each window of this length."),
    _option(
        "epsilon", float, EstimationOptions.epsilon, "--epsilon", "SHARE", "The share of packets that may be late."
    ),
    _text_option(
        "link_rate_bps", "--link-rate", "RATE", "The line's rate, framing included, if the trace does not show it."
    ),
    _text_option("buffer", "--buffer", "SIZE", "Its buffer, such as 100kB or 128p, if the trace does not show it."),
    _text_option("reverse_link_rate_bps", "--reverse-link-rate", "RATE", "As --link-rate, for the reverse direction."),
    _text_option("reverse_buffer", "--reverse-buffer", "SIZE", "As --buffer, for the reverse direction."),
    _option(
        "packet_overhead_bytes",
        int | None,
        None,
        "--packet-overhead",
        "BYTES",
        "What the link adds to each packet's counted size, if the trace does not show it: 24 on Ethernet, 0 for tc.",
    ),
    _option("clock", ClockMode, MatchOptions.clock, "--clock", None, "How far to correct the egress clock."),
    _option(
        "timestamps",
        TimestampSource,
        MatchOptions.timestamps,
        "--timestamps",
        None,
        "Whose times to use: the capturing host's, or those that a tap or a switch wrote into each frame.",
    ),
    _option("packets", bool, False, "--packets", None, "Also write packets.parquet."),
    _option("outer", bool, False, "--outer", None, "Analyse a tunnel's outer packet, not the innermost."),
    _text_option("ingress_interface", "--ingress-interface", "NAME", "The interface before the path."),
    _text_option("egress_interface", "--egress-interface", "NAME", "The interface after the path."),
    _option("spill_dir", Path | None, None, "--spill-dir", "DIR", "Where large traces spill (default: TMPDIR)."),
)


def with_analysis_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options of `analyze`. It receives them together, as its parameter `arguments`."""
    return _with_options(command, _ANALYSIS_OPTIONS)


def with_matching_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command only the options that say how to read, match and choose packets."""
    return _with_options(command, tuple(each for each in _ANALYSIS_OPTIONS if each.name not in CURVE_ARGUMENTS))


def _with_options(command: Callable[..., None], options: tuple[inspect.Parameter, ...]) -> Callable[..., None]:
    @functools.wraps(command)
    def gathered(**values: Any) -> None:
        arguments = {option.name: values.pop(option.name) for option in options}
        command(arguments=arguments, **values)

    own = inspect.signature(command, eval_str=True).parameters.values()
    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in own if each.name != "arguments"]
    parameters += options
    gathered.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    gathered.__annotations__ = {each.name: each.annotation for each in parameters}
    return gathered
