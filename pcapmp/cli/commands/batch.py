"""pcapmp batch"""

import collections
import sys
from typing import Annotated, Any

import typer

from pcapmp.api.arguments import AnalysisArguments
from pcapmp.cli.archive_summary import print_paths
from pcapmp.cli.console import print_json, print_paragraph, print_warnings, progress_bar
from pcapmp.cli.parameters import DEFAULT_OUTPUT, Json, with_analysis_options
from pcapmp.cli.summary import print_aggregates
from pcapmp.io.text import printable
from pcapmp.io.urls import shown

EXAMPLES = (
    "pcapmp batch manifest.csv -o nightly --by dscp --workers 4",
    "pcapmp batch archive --ingress '{name}/in.pcap*' --egress '{name}/out.pcap*' -o nightly",
    "pcapmp batch archive --ingress '{site}/{name}.in' --egress '{site}/{name}.out' --same-path site --keep -o week",
    "pcapmp batch s3://captures/manifest.csv -o s3://curves/nightly --scheduler tcp://scheduler:8786",
)
_NAMED_PAIRS = 10


@with_analysis_options
def command(
    arguments: AnalysisArguments,
    manifest: Annotated[
        str, typer.Argument(metavar="MANIFEST", help="A CSV of name,ingress,egress; with --ingress, a folder.")
    ],
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="DIR", help="The folder or URL for the results.")
    ] = DEFAULT_OUTPUT,
    ingress: Annotated[
        str | None, typer.Option(metavar="PATTERN", help="Find the captures by a pattern, such as '{name}/in.pcap'.")
    ] = None,
    egress: Annotated[str | None, typer.Option(metavar="PATTERN", help="The same for the egress captures.")] = None,
    via: Annotated[
        list[str] | None, typer.Option(metavar="PATTERN", help="The same for a point on the way. Repeat it, in order.")
    ] = None,
    same_path: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Pairs with one value in this column or field measure one path over time."),
    ] = None,
    keep: Annotated[bool, typer.Option("--keep", help="A pair whose captures are gone stays in the summary.")] = False,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local worker processes (default: one for every two cores).")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this running dask scheduler.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Analyse the unchanged pairs again too.")] = False,
    as_json: Json = False,
) -> None:
    """Analyse an archive of capture pairs, on this machine or a cluster."""
    from pcapmp.batches.run import batch

    with progress_bar() as bar:
        arguments["progress"] = bar or _log_progress
        result = batch(
            manifest,
            output,
            ingress=ingress,
            egress=egress,
            workers=workers,
            scheduler=scheduler,
            force=force,
            via=via or (),
            same_path=same_path,
            keep=keep,
            **arguments,
        )
    pairs = result.details["pairs"].to_pylist()
    print_warnings(result.warnings)
    if as_json:
        tables = {"pairs": pairs, "aggregates": result.aggregates.to_pylist()}
        tables["path"] = result.details["path"].to_pylist() if "path" in result.details else []
        tables |= {name: result.details[name].to_pylist() for name in ("paths", "changes") if name in result.details}
        print_json(tables | {"warnings": result.metadata["warnings"]})
    else:
        if len(result.aggregates):
            print_aggregates(result.aggregates)
        print_paths(result)
        _print_pairs(pairs)
        print(f"Saved in {printable(shown(output))}; pairs.parquet lists each pair's own result.")
    if any(pair["status"] == "failed" for pair in pairs):
        raise typer.Exit(2)


def _print_pairs(pairs: list[dict[str, Any]]) -> None:
    """Name the doubtful pairs beside the table, since the warnings themselves go to standard error."""
    counts = collections.Counter(pair["status"] for pair in pairs)
    kept = f"{counts['kept']:,} kept, " if counts["kept"] else ""
    print(
        f"Pairs: {counts['analyzed']:,} analysed, {counts['unchanged']:,} unchanged, {kept}{counts['failed']:,} failed."
    )
    warned = [f"{pair['name']} ({pair['warnings']})" for pair in pairs if pair["warnings"] and pair["result"]]
    if warned:
        more = f" and {len(warned) - _NAMED_PAIRS:,} more" if len(warned) > _NAMED_PAIRS else ""
        print_paragraph(f"With warnings, which warnings.parquet lists: {', '.join(warned[:_NAMED_PAIRS])}{more}.")


def _log_progress(stage: str, done: float, total: float | None) -> None:
    """Log every tenth of the way, for a batch that runs unattended and so has no terminal."""
    if total and done * 10 // total > (done - 1) * 10 // total:
        print(f"{stage}: {done:,} of {total:,}", file=sys.stderr, flush=True)
