"""pcapmp admit: decide one flow, or a list of them, on a stored result."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pcapmp.cli.console import print_json, print_paragraph, print_table, print_warnings
from pcapmp.cli.parameters import Aggregate, Json, ResultFolder
from pcapmp.errors import InputError
from pcapmp.io.text import printable
from pcapmp.units import format_duration, format_rate, format_size

if TYPE_CHECKING:
    from pcapmp.decisions.admission.decision import Decision

EXAMPLES = (
    "pcapmp admit pcapmp-results --rate 5Mbps --burst 15kB --delay 20ms",
    "pcapmp admit pcapmp-results --preset g711 --count 20 --delay 150ms",
    "pcapmp admit classes --aggregate dscp=46 --rate 1Mbps --burst 3kB --peak 10Mbps --delay 10ms --alone",
    "pcapmp admit pcapmp-results --requests flows.csv --json",
)
_REJECT, _UNKNOWN = 1, 3


def _text(flag: str, metavar: str, meaning: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=meaning)


def command(
    result: ResultFolder,
    rate: Annotated[str | None, _text("--rate", "RATE", "The flow's sustained rate, such as 5Mbps.")] = None,
    burst: Annotated[str | None, _text("--burst", "SIZE", "Its token bucket's depth, such as 15kB.")] = None,
    delay: Annotated[str | None, _text("--delay", "TIME", "The one-way delay that it must keep.")] = None,
    peak: Annotated[str | None, _text("--peak", "RATE", "The rate at which it sends a burst.")] = None,
    packet_size: Annotated[
        str | None, _text("--packet-size", "SIZE", "Its packets' size. Small ones cost more on some links.")
    ] = None,
    count: Annotated[int | None, _text("--count", "N", "Admit this many such flows together.")] = None,
    preset: Annotated[
        str | None, _text("--preset", "NAME", "A call, in place of --rate and --burst: g711, g722, g729 or opus.")
    ] = None,
    epsilon: Annotated[
        float | None, _text("--epsilon", "SHARE", "The share of its packets that may be late or lost (default 0.001).")
    ] = None,
    requests: Annotated[
        str | None, _text("--requests", "CSV", "Decide these flows in order: columns rate, burst, delay.")
    ] = None,
    aggregate: Aggregate = None,
    direction: Annotated[str | None, _text("--direction", "WAY", "forward (the default) or reverse.")] = None,
    alone: Annotated[bool, typer.Option("--alone", help="The flow takes the place of the measured traffic.")] = False,
    isolated: Annotated[
        bool, typer.Option("--isolated", help="With --requests: aggregates take no service from each other.")
    ] = False,
    base_delay: Annotated[
        str | None, _text("--base-delay", "TIME", "The path's smallest one-way delay, if the clocks do not show it.")
    ] = None,
    window_start: Annotated[
        int | None, _text("--window-start", "NS", "Use the window with this window_start_ns, not the worst.")
    ] = None,
    protect: Annotated[
        list[str] | None, _text("--protect", "AGGREGATE:DELAY", "Also keep this running traffic within this delay.")
    ] = None,
    path: Annotated[str | None, _text("--path", "VALUE", "In an archive made with --same-path: the path.")] = None,
    as_json: Json = False,
) -> None:
    """Decide whether one more flow meets its delay target.

    Exit status: 0 admit, 1 reject, 3 unknown.
    """
    from pcapmp.api.result import load

    shared: dict[str, Any] = {"aggregate": aggregate, "direction": direction, "alone": alone}
    shared |= {"base_delay_ns": base_delay, "window_start_ns": window_start, "epsilon": epsilon, "protect": protect}
    if requests is not None:
        if any(each is not None for each in (rate, burst, delay, peak, packet_size, count, preset)):
            raise InputError(
                "--requests describes the flows, so it takes no --rate, --burst, --delay, --peak, --packet-size, "
                "--count or --preset"
            )
        decisions = load(result, path=path).admit_all(requests, isolated=isolated, **shared)
    elif delay is None or (preset is None and (rate is None or burst is None)):
        raise InputError(
            "describe the flow with --rate, --burst and --delay, or with --preset and --delay, or name a CSV of flows "
            "with --requests"
        )
    else:
        shared |= {"peak_bps": peak, "packet_bytes": packet_size, "count": 1 if count is None else count}
        shared |= {"rate_bps": rate, "burst_bytes": burst, "delay_ns": delay, "preset": preset}
        decisions = [load(result, path=path).admit(**shared)]

    print_warnings(dict.fromkeys(warning for each in decisions for warning in each.warnings))
    if as_json:
        said = [dataclasses.asdict(each) for each in decisions]
        print_json(said[0] if requests is None else {"decisions": said})
    elif requests is None:
        _print_one(decisions[0], "flow" if preset is None else "call", count or 1)
    else:
        _print_all(decisions)
    if not all(decisions):
        raise typer.Exit(_REJECT if any(each.decision == "reject" for each in decisions) else _UNKNOWN)


def _print_one(decision: "Decision", kind: str, count: int) -> None:
    print_paragraph(f"{decision.decision}: {decision.reason}")
    print()
    lines = _figures(decision)
    lines["largest rate"] += f" for each {kind}" * (count > 1)
    lines["room"] = _room(decision, kind)
    if decision.running_delay_ns is not None:
        lines["other traffic"] = f"would then take up to {format_duration(decision.running_delay_ns)}"
    if decision.buffer_needed_bytes:
        size = format_size(decision.buffer_needed_bytes)
        lines["buffer needed"] = f"{size}, or {decision.buffer_needed_packets:,} packets"
    lines["rests on"] = f"the {decision.basis}"
    if decision.advice:
        lines["next step"] = printable(decision.advice)
    for name, figure in lines.items():
        print(f"{name:<15}{figure}")


def _room(decision: "Decision", kind: str) -> str:
    """Return how many such flows fit, in words."""
    if decision.max_count:
        return f"up to {decision.max_count:,} such {kind}s fit" if decision.max_count > 1 else f"one such {kind} fits"
    return f"no such {kind} {'fits' if decision.decision == 'reject' else 'is known to fit'}"


def _print_all(decisions: Sequence["Decision"]) -> None:
    lines = [
        {"flow": each.name, "aggregate": each.aggregate, "decision": each.decision} | _figures(each)
        for each in decisions
    ]
    print_table(list(lines[0]), [list(line.values()) for line in lines])
    print()
    for each in decisions:
        if not each:
            print_paragraph(f"{each.name}: {each.reason}")
            print(f"  next step: {printable(each.advice or '')}")
    admitted = [each for each in decisions if each]
    said = f"Admitted {len(admitted):,} of {len(decisions):,}."
    if extrapolated := sum(each.extrapolated for each in admitted):
        said += f" Of those, {extrapolated:,} rest on extrapolation past what the trace showed."
    if epsilon := max((each.epsilon for each in admitted), default=0):
        said += f" The bounds hold for all but {100 * epsilon:.3g} % of the packets (--epsilon)."
    print_paragraph(said)


def _figures(decision: "Decision") -> dict[str, Any]:
    from pcapmp.decisions.admission.advice import rounded_down

    return {
        "delay bound": format_duration(_known(decision.delay_bound_ns)),
        "backlog bound": format_size(_known(decision.backlog_bound_bytes)),
        "largest rate": format_rate(rounded_down(decision.max_rate_bps)),
    }


def _known(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None
