"""pcapmp reserve"""

import dataclasses
from typing import Annotated, Any

import typer

from pcapmp.cli.console import print_json, print_paragraph, print_warnings
from pcapmp.cli.parameters import Aggregate, Json, ResultFolder
from pcapmp.units import format_duration

EXAMPLES = (
    "pcapmp reserve pcapmp-results camera-7 --rate 5Mbps --burst 15kB --delay 20ms",
    "pcapmp reserve pcapmp-results trunk --preset g711 --count 20 --delay 150ms --state wan.json",
)
DEFAULT_STATE = "pcapmp-reservations.json"
State = Annotated[str, typer.Option("--state", metavar="FILE", help="The file that holds the reservations.")]
_STATUS = {"admit": 0, "reject": 1, "unknown": 3}


def _option(flag: str, metavar: str, meaning: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=meaning)


def command(
    result: ResultFolder,
    name: Annotated[str, typer.Argument(metavar="NAME", help="The flow's name, by which it is released.")],
    delay: Annotated[str, _option("--delay", "TIME", "The one-way delay that it must keep.")],
    rate: Annotated[str | None, _option("--rate", "RATE", "Its sustained rate, such as 5Mbps.")] = None,
    burst: Annotated[str | None, _option("--burst", "SIZE", "Its token bucket's depth, such as 15kB.")] = None,
    peak: Annotated[str | None, _option("--peak", "RATE", "The rate at which it sends a burst.")] = None,
    packet_size: Annotated[str | None, _option("--packet-size", "SIZE", "Its packets' size.")] = None,
    count: Annotated[int, _option("--count", "N", "Reserve this many such flows under the one name.")] = 1,
    preset: Annotated[
        str | None, _option("--preset", "NAME", "A call, in place of --rate and --burst: g711, g722, g729 or opus.")
    ] = None,
    aggregate: Aggregate = None,
    direction: Annotated[str | None, _option("--direction", "WAY", "forward (the default) or reverse.")] = None,
    state: State = DEFAULT_STATE,
    epsilon: Annotated[
        float | None, _option("--epsilon", "SHARE", "The share of packets that may be late or lost (default 0.001).")
    ] = None,
    alone: Annotated[bool, typer.Option("--alone", help="The flows take the place of the measured traffic.")] = False,
    isolated: Annotated[bool, typer.Option("--isolated", help="Aggregates take no service from each other.")] = False,
    base_delay: Annotated[
        str | None, _option("--base-delay", "TIME", "The path's smallest one-way delay, if the clocks do not show it.")
    ] = None,
    protect: Annotated[
        list[str] | None, _option("--protect", "AGGREGATE:DELAY", "Also keep that running traffic within that delay.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Decide a flow beside those already reserved, and hold its room if it is admitted.

    Any number of these commands can run at once on one state. The options after --state hold for all its flows: the
    first reservation sets them, and later ones may leave them out.

    Exit status: 0 reserved, 1 reject, 3 unknown.
    """
    from pcapmp.api.controller import Controller
    from pcapmp.api.result import load

    options: dict[str, Any] = {"epsilon": epsilon, "base_delay_ns": base_delay}
    options |= {"alone": alone or None, "isolated": isolated or None, "protect": protect or None}
    given = {option: value for option, value in options.items() if value is not None}
    with Controller.shared(state, load(result), **given) as controller:
        decision = controller.reserve(
            name,
            delay_ns=delay,
            rate_bps=rate,
            burst_bytes=burst,
            peak_bps=peak,
            packet_bytes=packet_size,
            count=count,
            preset=preset,
            aggregate=aggregate,
            direction=direction,
        )
    print_warnings(decision.warnings)
    if as_json:
        print_json(dataclasses.asdict(decision) | {"held": controller.held})
    else:
        print_paragraph(f"{decision.decision}: {decision.reason}")
        done = f"Reserved {name!r}, within {format_duration(decision.delay_bound_ns)}" if decision else "Not reserved"
        print_paragraph(f"{done}. Flows held in {state}: {len(controller.held):,}.")
    raise typer.Exit(_STATUS[decision.decision])
