"""pcapmp scan"""

import functools
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pcapmp.api.arguments import AnalysisArguments
from pcapmp.cli.console import print_records
from pcapmp.cli.parameters import DEFAULT_OUTPUT, Egress, Ingress, Json, Output, with_analysis_options
from pcapmp.cli.probe_summary import run_probed
from pcapmp.options import ScanCriterion, ScanOptions
from pcapmp.units import format_duration, format_rate, format_size

if TYPE_CHECKING:
    from pcapmp.results.tables import Row

EXAMPLES = (
    "pcapmp scan ingress.pcap egress.pcap",
    'pcapmp scan ingress.pcap egress.pcap --where "dst_port = 9000" --criterion nonlinearity',
    "pcapmp scan ingress.pcap egress.pcap --threshold 1ms --median-window 5",
)


@with_analysis_options
def command(
    arguments: AnalysisArguments,
    ingress: Ingress,
    egress: Egress = None,
    output: Output = DEFAULT_OUTPUT,
    criterion: Annotated[
        ScanCriterion, typer.Option(help="The test for the end of the linear region.")
    ] = ScanOptions.criterion,
    threshold: Annotated[
        str, typer.Option(metavar="TIME", help="The test fires when its excess passes this.")
    ] = format_duration(ScanOptions.threshold_ns),
    median_window: Annotated[
        int, typer.Option(metavar="TRAINS", help="The excess is a median over this many.")
    ] = ScanOptions.median_window,
    as_json: Json = False,
) -> None:
    """Derive service curves from captures of a rate scan."""
    from pcapmp.api.probing import scan

    measure = functools.partial(
        scan, ingress, egress, criterion=criterion, threshold_ns=threshold, median_window=median_window
    )
    run_probed(measure, arguments, "trains", _print_trains, output, as_json)


def _print_trains(trains: "list[Row]") -> None:
    """Print the scan with the lowest limit, which has the most to say."""
    scans: dict[int, list[Row]] = {}
    for train in trains:
        scans.setdefault(train["scan"], []).append(train)
    number, shown = min(scans.items(), key=lambda scan: _first_too_fast_bps(scan[1]))
    if len(scans) > 1:
        print(f"Scan {number} of {len(scans)}, the one with the lowest limit; trains.parquet has them all.")
    lines = [_cells(train) for train in shown]
    print_records(lines)
    linear = [train for train in shown if train["linear"]]
    if len(linear) == len(shown):
        print(f"The path stayed linear up to {format_rate(shown[-1]['rate_bps'])}, the fastest train.")
    else:
        low = f"between {format_rate(linear[-1]['rate_bps'])} and" if linear else "below"
        print(f"The path left its linear region {low} {format_rate(_first_too_fast_bps(shown))}.")


def _first_too_fast_bps(trains: "list[Row]") -> Any:
    return min((train["rate_bps"] for train in trains if not train["linear"]), default=float("inf"))


def _cells(train: "Row") -> dict[str, str]:
    notes = ["linear" if train["linear"] else "beyond"]
    notes += [note for key, note in (("overloaded", "overloaded"), ("fired", "test fires")) if train[key]]
    return {
        "sent at": format_rate(train["rate_bps"]),
        "left at": format_rate(train["departure_rate_bps"]),
        "packets": f"{train['packets']:,}",
        "lost": f"{train['lost']:,}",
        "backlog": format_size(train["backlog_max_bytes"]),
        "worst delay": format_duration(train["delay_max_ns"]),
        "excess": format_duration(train["excess_ns"]),
        "region": ", ".join(notes),
    }
