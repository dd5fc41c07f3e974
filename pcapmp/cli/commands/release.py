"""pcapmp release"""

from typing import Annotated

import typer

from pcapmp.cli.commands.reserve import DEFAULT_STATE, State
from pcapmp.cli.console import print_json, print_paragraph, print_records
from pcapmp.cli.parameters import Json
from pcapmp.errors import InputError
from pcapmp.units import format_duration, format_rate, format_size

EXAMPLES = ("pcapmp release camera-7", "pcapmp release trunk backup --state wan.json", "pcapmp release --list")


def command(
    names: Annotated[list[str] | None, typer.Argument(metavar="NAME...", help="The flows that have ended.")] = None,
    state: State = DEFAULT_STATE,
    listed: Annotated[bool, typer.Option("--list", help="Show the flows that are still held.")] = False,
    as_json: Json = False,
) -> None:
    """Give back the room of flows that were reserved. If one of the names is not held, nothing is released."""
    from pcapmp.decisions.admission.saved_state import read_state, release_saved

    if not names and not listed:
        raise InputError("name the flows to release, or see their names with --list")
    released = list(dict.fromkeys(names or ()))
    held = (release_saved(released, state) if released else read_state(state)).flows
    if as_json:
        print_json({"released": released, "held": list(held)})
        return
    if listed:
        print_records(
            [
                {"flow": name, "aggregate": flow.aggregate, "direction": flow.direction, "count": flow.count}
                | {"rate": format_rate(flow.rate_bps), "burst": format_size(flow.burst_bytes)}
                | {"delay": format_duration(flow.delay_ns)}
                for name, flow in held.items()
            ]
        )
    done = f"Released {', '.join(map(repr, released))}. " if released else ""
    print_paragraph(f"{done}Flows held in {state}: {len(held):,}.")
