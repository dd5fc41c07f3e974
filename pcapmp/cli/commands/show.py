"""pcapmp show"""

from typing import Annotated

import typer

from pcapmp.cli.parameters import Json, ResultFolder
from pcapmp.cli.summary import Order, print_result

EXAMPLES = ("pcapmp show pcapmp-results", "pcapmp show pcapmp-results --sort loss --top 5")


def command(
    result: ResultFolder,
    sort: Annotated[
        Order | None, typer.Option("--sort", help="Highest first: the share lost, the worst delay, or the bytes.")
    ] = None,
    top: Annotated[int | None, typer.Option("--top", metavar="N", min=1, help="Show the first N rows.")] = None,
    as_json: Json = False,
) -> None:
    """Print a stored result again, or its worst rows and flows first."""
    from pcapmp.api.result import load

    print_result(load(result), as_json, sort, top)
