"""pcapmp analyze"""

from pcapmp.api.arguments import AnalysisArguments
from pcapmp.cli.console import progress_bar
from pcapmp.cli.parameters import DEFAULT_OUTPUT, Egress, Ingress, Json, Output, with_analysis_options
from pcapmp.cli.summary import finish

EXAMPLES = (
    "pcapmp analyze ingress.pcap egress.pcap",
    'pcapmp analyze ingress.pcap egress.pcap --by dscp --where "proto = 17" -o classes',
    "pcapmp analyze 'in/trace.pcap*' 'out/trace.pcap*' --window 1min --epsilon 0.001",
)


@with_analysis_options
def command(
    arguments: AnalysisArguments,
    ingress: Ingress,
    egress: Egress = None,
    output: Output = DEFAULT_OUTPUT,
    as_json: Json = False,
) -> None:
    """Derive service curves from captures before and after a path."""
    from pcapmp.api.analysis import analyze
    from pcapmp.results.store import check_destination
    from pcapmp.runtime.second_compiler import compiling_ahead

    check_destination(output)
    with progress_bar() as arguments["progress"], compiling_ahead("pcapmp.cli.rehearsal"):
        result = analyze(ingress, egress, **arguments)
    finish(result, output, as_json)
