"""pcapmp validate"""

import dataclasses
from typing import TYPE_CHECKING

import typer

from pcapmp.cli.console import print_json, print_paragraph, print_table, print_warnings, progress_bar
from pcapmp.cli.parameters import Egress, Ingress, Json, ResultFolder
from pcapmp.units import format_duration

if TYPE_CHECKING:
    from pcapmp.decisions.validation import Validation

EXAMPLES = ("pcapmp validate pcapmp-results later-ingress.pcap later-egress.pcap",)
_EXIT_STATUS = {"holds": 0, "violated": 1, "unknown": 3}
_SHOWN_ROWS = 12


def command(result: ResultFolder, ingress: Ingress, egress: Egress = None, as_json: Json = False) -> None:
    """Say whether the decisions of a stored result would have held on other captures.

    Exit status: 0 they would, 1 the path was slower or lost more than they allow, 3 unknown.
    """
    from pcapmp.api.result import load

    stored = load(result)
    with progress_bar() as progress:
        validation = stored.validate(ingress, egress, progress=progress)
    print_warnings(validation.warnings)
    if as_json:
        print_json(dataclasses.asdict(validation))
    else:
        _print(validation)
    raise typer.Exit(_EXIT_STATUS[validation.outcome])


def _print(validation: "Validation") -> None:
    print_paragraph(f"{validation.outcome}: {validation.reason}")
    print()
    rows = sorted(validation.aggregates, key=lambda row: (-row["late"], -row["packets"]))
    lines = [
        (
            row["aggregate"],
            row["direction"],
            *(f"{row[name]:,}" for name in ("packets", "lost", "late")),
            format_duration(row["worst_excess_ns"] or None),
        )
        for row in rows[:_SHOWN_ROWS]
    ]
    print_table(("aggregate", "direction", "packets", "lost", "late", "worst excess"), lines)
    if len(rows) > len(lines):
        print(f"These are the {len(lines)} worst of {len(rows):,} rows; --json has them all.")
