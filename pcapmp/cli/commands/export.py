"""pcapmp export"""

from typing import Annotated

import typer

from pcapmp.cli.parameters import ResultFolder
from pcapmp.io.text import printable

EXAMPLES = (
    "pcapmp export pcapmp-results -o aggregates.csv",
    "pcapmp export pcapmp-results --table curves -o curves.csv",
    "pcapmp export pcapmp-results --format saihu -o network.json",
    "pcapmp export pcapmp-results -o curves.nancy.json",
    "pcapmp export pcapmp-results --format tc -o path.sh",
)


def command(
    result: ResultFolder,
    output: Annotated[str, typer.Option("--output", "-o", metavar="FILE", help="The file to write.")],
    format: Annotated[
        str | None,
        typer.Option("--format", metavar="FORMAT", help="csv, json, saihu, nancy or tc (default: by the suffix)."),
    ] = None,
    table: Annotated[
        str | None,
        typer.Option(
            "--table",
            metavar="NAME",
            help="One of the result's tables, such as curves (default: aggregates for csv, with the curves for json).",
        ),
    ] = None,
) -> None:
    """Write a result as CSV, as JSON, for the tools Saihu and Nancy, or as a tc script that builds the path."""
    from pcapmp.api.result import load

    load(result).export(output, format, table=table)
    print(f"Saved {printable(output)}")
