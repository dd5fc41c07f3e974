"""The command `pcapmp report`."""

from typing import Annotated

import typer

from pcapmp.cli.commands.check import LimitsFile, Maxima
from pcapmp.cli.parameters import ResultFolder
from pcapmp.io.text import printable

EXAMPLES = (
    "pcapmp report pcapmp-results -o report.html",
    "pcapmp report classes --aggregate dscp=46 -o voice.png",
    "pcapmp report nightly --path bern --max delay_p99=20ms --max loss=0.1%",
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
    path: Annotated[
        str | None, typer.Option("--path", metavar="VALUE", help="Report on this path of an archive alone.")
    ] = None,
    maxima: Maxima = None,
    limits: LimitsFile = None,
) -> None:
    """Write a page or a picture of a result: what happened on the path, then what it guarantees.

    With --max or --limits, as for 'pcapmp check', it first says whether each limit was kept.
    """
    from pcapmp.decisions.limits import read_limits
    from pcapmp.report.write import write_report
    from pcapmp.results import store

    agreed = read_limits(maxima or (), limits) if maxima or limits is not None else ()
    write_report(store.load(result), output, aggregate=aggregate, limits=agreed, same_path=path)
    print(f"Saved {printable(output)}")
