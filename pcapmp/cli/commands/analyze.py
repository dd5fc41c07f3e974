"""pcapmp analyze"""

from typing import Annotated

import typer

from pcapmp.api.arguments import AnalysisArguments
from pcapmp.cli.console import progress_bar
from pcapmp.cli.parameters import DEFAULT_OUTPUT, Egress, Ingress, Json, Output, with_analysis_options
from pcapmp.cli.summary import finish

EXAMPLES = (
    "pcapmp analyze ingress.pcap egress.pcap",
    'pcapmp analyze ingress.pcap egress.pcap --by dscp --where "proto = 17" -o classes',
    "pcapmp analyze 'in/trace.pcap*' 'out/trace.pcap*' --window 1min --epsilon 0.001",
    "pcapmp analyze lan.pcap firewall.pcap shaper.pcap remote.pcap -o path",
)


@with_analysis_options
def command(
    arguments: AnalysisArguments,
    ingress: Ingress,
    egress: Egress = None,
    further: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[FURTHER]...", help="Captures at further points, in the order of the path (16 in all)."
        ),
    ] = None,
    output: Output = DEFAULT_OUTPUT,
    as_json: Json = False,
) -> None:
    """Derive service curves from captures before and after a path, or at several points along it."""
    from pcapmp.api.analysis import analyze
    from pcapmp.results.store import check_destination
    from pcapmp.runtime.second_compiler import compiling_ahead

    check_destination(output)
    with progress_bar() as arguments["progress"], compiling_ahead("pcapmp.cli.rehearsal"):
        result = analyze(ingress, egress, *(further or ()), **arguments)
    finish(result, output, as_json)
