"""pcapmp annotate"""

import dataclasses
from typing import Annotated

import typer

from pcapmp.api.arguments import AnalysisArguments
from pcapmp.cli.console import print_json, print_paragraph, print_warnings, progress_bar
from pcapmp.cli.parameters import Egress, Json, with_matching_options
from pcapmp.io.text import printable

EXAMPLES = (
    "pcapmp annotate ingress.pcap egress.pcap -o annotated.pcapng",
    'pcapmp annotate ingress.pcap egress.pcap --filter "udp port 5004" --late 50ms --only -o trouble.pcapng',
)


@with_matching_options
def command(
    arguments: AnalysisArguments,
    ingress: Annotated[
        str, typer.Argument(metavar="INGRESS", help="The capture before the path: a file, glob or folder.")
    ],
    egress: Egress = None,
    further: Annotated[
        list[str] | None,
        typer.Argument(metavar="[FURTHER]...", help="Captures at further points, in the order of the path."),
    ] = None,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE", help="The pcapng file to write.")
    ] = "annotated.pcapng",
    late: Annotated[
        str | None, typer.Option("--late", metavar="TIME", help="Mark the packets that took longer than this as late.")
    ] = None,
    only: Annotated[bool, typer.Option("--only", help="Write only the packets that are lost or late.")] = False,
    as_json: Json = False,
) -> None:
    """Write the ingress capture again, with each packet's delay or loss as its comment.

    In Wireshark, frame.comment contains "lost" then finds the lost packets.
    """
    from pcapmp.api.annotation import annotate

    with progress_bar() as arguments["progress"]:
        done = annotate(ingress, egress, *(further or ()), output=output, late_ns=late, only=only, **arguments)
    print_warnings(done.warnings)
    if as_json:
        print_json(dataclasses.asdict(done))
        return
    found = f"{done.lost:,} lost" + (f" and {done.late:,} late" if late else "")
    print(f"Wrote {done.frames:,} frames to {printable(output)}: {found}.")
    if words := [word for word, count in (("lost", done.lost), ("late", done.late)) if count]:
        print_paragraph("In Wireshark: " + " or ".join(f'frame.comment contains "{word}"' for word in words))
