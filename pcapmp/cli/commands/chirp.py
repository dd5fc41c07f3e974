"""pcapmp chirp"""

import functools
from typing import TYPE_CHECKING, Annotated

import typer

from pcapmp.api.arguments import AnalysisArguments
from pcapmp.cli.console import print_records
from pcapmp.cli.parameters import DEFAULT_OUTPUT, Egress, Ingress, Json, Output, with_analysis_options
from pcapmp.cli.probe_summary import run_probed
from pcapmp.options import ChirpCriterion, ChirpOptions
from pcapmp.units import format_duration, format_rate

if TYPE_CHECKING:
    from pcapmp.results.tables import Row

EXAMPLES = (
    "pcapmp chirp ingress.pcap egress.pcap",
    'pcapmp chirp ingress.pcap egress.pcap --where "dst_port = 9000" -o chirps',
)
_SHOWN_CHIRPS = 10


@with_analysis_options
def command(
    arguments: AnalysisArguments,
    ingress: Ingress,
    egress: Egress = None,
    output: Output = DEFAULT_OUTPUT,
    criterion: Annotated[
        ChirpCriterion, typer.Option(help="Cut the estimate where delays start to grow for good, or not at all.")
    ] = ChirpOptions.criterion,
    as_json: Json = False,
) -> None:
    """Derive service curves from captures of rate chirps."""
    from pcapmp.api.probing import chirp

    measure = functools.partial(chirp, ingress, egress, criterion=criterion)
    run_probed(measure, arguments, "chirps", _print_chirps, output, as_json)


def _print_chirps(chirps: "list[Row]") -> None:
    lines = [_cells(chirp) for chirp in chirps[:_SHOWN_CHIRPS]]
    print_records(lines)
    if len(chirps) > len(lines):
        print(f"These are the first {len(lines)} of {len(chirps):,} chirps; chirps.parquet has them all.")


def _cells(chirp: "Row") -> dict[str, str]:
    return {
        "chirp": str(chirp["chirp"]),
        "from": format_rate(chirp["first_rate_bps"]),
        "to": format_rate(chirp["last_rate_bps"]),
        "packets": f"{chirp['packets']:,}",
        "lost": f"{chirp['lost']:,}",
        "worst delay": format_duration(chirp["delay_max_ns"]),
        "rate limit": format_rate(chirp["rate_limit_bps"]),
        "sustained": format_rate(chirp["sustained_rate_bps"]),
    }
