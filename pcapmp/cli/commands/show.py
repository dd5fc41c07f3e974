"""pcapmp show"""

from typing import Annotated

import typer

from pcapmp.cli.archive_summary import print_paths
from pcapmp.cli.parameters import Json, ResultFolder
from pcapmp.cli.summary import Order, print_result

EXAMPLES = ("pcapmp show pcapmp-results", "pcapmp show pcapmp-results --sort loss --top 5")


def command(
    result: ResultFolder,
    sort: Annotated[
        Order | None, typer.Option("--sort", help="Highest first: the share lost, the worst delay, or the bytes.")
    ] = None,
    top: Annotated[int | None, typer.Option("--top", metavar="N", min=1, help="Show the first N rows.")] = None,
    path: Annotated[
        str | None, typer.Option("--path", metavar="VALUE", help="In an archive made with --same-path: that path.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Print a stored result again, or its worst rows and flows first."""
    from pcapmp.api.result import load

    loaded = load(result, path=path)
    if not as_json:
        print_paths(loaded)
    by_path = {name: loaded.details[name].to_pylist() for name in ("paths", "changes") if name in loaded.details}
    print_result(loaded, as_json, sort, top, by_path)
