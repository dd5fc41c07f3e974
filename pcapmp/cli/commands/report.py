"""pcapmp report"""

from typing import Annotated

import typer

from pcapmp.cli.parameters import ResultFolder
from pcapmp.io.text import printable

EXAMPLES = (
    "pcapmp report pcapmp-results -o report.html",
    "pcapmp report classes --aggregate dscp=46 -o voice.png",
)


def command(
    result: ResultFolder,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE", help="The file to write: .html, .png or .svg.")
    ] = "pcapmp-report.html",
    aggregate: Annotated[
        str | None,
        typer.Option("--aggregate", metavar="LABEL", help="Report on this aggregate alone, such as dst_port=9000."),
    ] = None,
) -> None:
    """Write a page or a picture of a result: what happened on the path, then what it guarantees."""
    from pcapmp.api.result import load

    load(result).report(output, aggregate=aggregate)
    print(f"Saved {printable(output)}")
