"""pcapmp chain"""

from typing import Annotated

import typer

from pcapmp.cli.parameters import DEFAULT_OUTPUT, Json, Output
from pcapmp.cli.summary import finish

EXAMPLES = ("pcapmp chain access core firewall -o path",)


def command(
    hops: Annotated[
        list[str], typer.Argument(metavar="RESULT RESULT...", help="The result of each hop, in the order of the path.")
    ],
    output: Output = DEFAULT_OUTPUT,
    as_json: Json = False,
) -> None:
    """Join the results of several hops into one for the whole path, and name the tight hop."""
    from pcapmp.api.result import chain
    from pcapmp.results.store import check_destination

    check_destination(output)
    result = chain(*hops)
    finish(result, output, as_json)
