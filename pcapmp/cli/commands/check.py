"""pcapmp check"""

import dataclasses
from typing import TYPE_CHECKING, Annotated

import typer

from pcapmp.cli.console import print_json, print_paragraph, print_records, print_warnings
from pcapmp.cli.parameters import Json, ResultFolder

if TYPE_CHECKING:
    from pcapmp.decisions.service_levels import Check

EXAMPLES = (
    "pcapmp check pcapmp-results --max delay_p99=20ms --max loss=0.1%",
    "pcapmp check nightly --max dscp=46:ipdv_p99=5ms --limits agreed.csv",
)
_EXIT_STATUS = {"kept": 0, "broken": 1, "unknown": 3}
_SHOWN_ROWS = 20  # half a terminal

Maxima = Annotated[
    list[str] | None,
    typer.Option(
        "--max",
        metavar="NAME=LIMIT",
        help="A limit on delay_p50, delay_p95, delay_p99, delay_p999, delay_min, delay_max, ipdv_p99, outage, loss, "
        "lost, loss_run_max, reordering or reordered_late. For one aggregate, put its label and a colon first. "
        "May be repeated.",
    ),
]
LimitsFile = Annotated[
    str | None,
    typer.Option("--limits", metavar="CSV", help="A row for each aggregate (* for all), and a column for each limit."),
]


def command(
    result: ResultFolder,
    maxima: Maxima = None,
    limits: LimitsFile = None,
    aggregate: Annotated[
        list[str] | None, typer.Option("--aggregate", metavar="LABEL", help="Only this aggregate. May be repeated.")
    ] = None,
    direction: Annotated[
        str | None, typer.Option("--direction", metavar="forward|reverse", help="Only this direction.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Check a result, or an archive, against limits on delay, jitter and loss.

    Exit status: 0 every row keeps every limit, 1 one does not, 3 the trace cannot tell.
    """
    from pcapmp.decisions.limits import read_limits
    from pcapmp.decisions.service_levels import check_tables
    from pcapmp.results import store

    agreed = read_limits(maxima or (), limits)
    check = check_tables(store.load(result), agreed, aggregate, direction)
    print_warnings(check.warnings)
    if as_json:
        print_json({field.name: getattr(check, field.name) for field in dataclasses.fields(check)} | _warnings(check))
    else:
        _print(check)
    raise typer.Exit(_EXIT_STATUS[check.outcome])


def _warnings(check: "Check") -> dict[str, object]:
    return {"warnings": [dataclasses.asdict(warning) for warning in check.warnings]}


def _print(check: "Check") -> None:
    from pcapmp.decisions.service_levels import cells

    print_paragraph(f"{check.outcome}: {check.reason}")
    print()
    lines = [cells(row) for row in check.rows[:_SHOWN_ROWS]]
    used = [heading for heading in lines[0] if any(line[heading] != "-" for line in lines)]
    print_records([{heading: line[heading] for heading in used} for line in lines])
    if len(lines) < len(check.rows):
        print(f"These are the {len(lines)} worst of {len(check.rows):,} checks; --json has them all.")
