"""pcapmp compare"""

import dataclasses
from typing import TYPE_CHECKING, Annotated

import typer

from pcapmp.cli.console import print_json, print_paragraph, print_records, print_warnings
from pcapmp.cli.parameters import Json
from pcapmp.io.text import printable

if TYPE_CHECKING:
    from pcapmp.decisions.comparison import Comparison

EXAMPLES = (
    "pcapmp compare monday tuesday",
    "pcapmp compare --batch nightly 2024-03-04 2024-03-05 --report change.html",
)
_SHOWN_ROWS = 12  # as many as `analyze` shows


def command(
    before: Annotated[str, typer.Argument(metavar="BEFORE", help="The earlier result; with --batch, a pair's name.")],
    after: Annotated[str, typer.Argument(metavar="AFTER", help="The later one.")],
    batch: Annotated[
        str | None, typer.Option("--batch", metavar="DIR", help="The output of 'pcapmp batch' that holds both pairs.")
    ] = None,
    report: Annotated[
        str | None, typer.Option("--report", "-o", metavar="FILE", help="Also write the comparison as an .html page.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Say whether delay, jitter, loss or the path itself got worse between two results.

    Exit status: 0 nothing is worse, 1 an aggregate or the path is.
    """
    from pcapmp.api.comparison import compare

    comparison = compare(before, after, batch=batch, report=report)
    print_warnings(comparison.warnings)
    if as_json:
        print_json(dataclasses.asdict(comparison))
    else:
        _print(comparison)
        if report:
            print(f"Wrote {printable(report)}")
    raise typer.Exit(int(comparison.change == "worse"))


def _print(comparison: "Comparison") -> None:
    from pcapmp.decisions import comparison_words as words

    print_paragraph(f"{comparison.change}: {words.headline(comparison)}")
    print()
    rows = comparison.aggregates[:_SHOWN_ROWS]
    print_records([words.aggregate_cells(row) for row in rows])
    if len(rows) < len(comparison.aggregates):
        print(f"These are the first {len(rows)} of {len(comparison.aggregates):,} rows; --json has them all.")
    if comparison.change != "same":
        print("* moved further than it does between the parts of one trace")
    for sentence in words.unshared(comparison):
        print_paragraph(sentence)
    if comparison.path:
        print()
        print_records(words.path_cells(comparison))
