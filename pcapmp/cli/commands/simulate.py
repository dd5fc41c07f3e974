"""The command `pcapmp simulate`."""

import math
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pcapmp.cli.console import print_json
from pcapmp.cli.parameters import Json
from pcapmp.io.text import printable
from pcapmp.units import format_duration, format_rate

if TYPE_CHECKING:
    from pcapmp.simulation import Simulation

EXAMPLES = (
    "pcapmp simulate --source 'onoff(200Mbps)' --hop 'shaper(25Mbps, burst=90kB)' --hop 'delay(10ms)'",
    "pcapmp simulate --source scan --hop 'fifo(50Mbps, cross=poisson(25Mbps, size=800))' -o scanned",
    "pcapmp simulate --source video --hop 'link(30Mbps, buffer=100kB)' --duration 2s --seed 7",
    "pcapmp simulate --source tcp --source 'steady(1Mbps)' --hop 'queue(20Mbps, scheduler=fair, dropper=codel)'",
)

_SOURCE_HELP = (
    "The traffic: steady(RATE), poisson(RATE), pareto(RATE), onoff(PEAK), greedy(RATE, BURST), video, tcp, scan or "
    "chirp, with further settings such as size=800 or dscp=46. Repeat it for several flows."
)
_HOP_HELP = (
    "A hop: link(RATE), shaper(RATE, BURST), delay(TIME), fifo(RATE, SOURCE), drr(RATE, SOURCE), policer(RATE, BURST), "
    "loss(SHARE), parallel(HOP, HOP), observer(tick=TIME) or queue(RATE), with further settings such as buffer=100kB, "
    "scheduler=fair or dropper=codel. Repeat it, or join them with +, for hops in series."
)


def command(
    sources: Annotated[list[str], typer.Option("--source", metavar="SOURCE", help=_SOURCE_HELP)],
    hops: Annotated[list[str], typer.Option("--hop", metavar="ELEMENT", help=_HOP_HELP)],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")] = Path(
        "pcapmp-simulation"
    ),
    duration: Annotated[str, typer.Option(metavar="TIME", help="How long endless sources send.")] = "10s",
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same captures.")] = 0,
    every_point: Annotated[bool, typer.Option("--every-point", help="Also capture between the elements.")] = False,
    as_json: Json = False,
) -> None:
    """Write a pair of captures of a path whose true curve is known."""
    from pcapmp.model.notation import parse_path, parse_source
    from pcapmp.simulation import Chirp, Scan, simulate

    traffic = [parse_source(source) for source in sources]
    simulation = simulate(traffic, [hop for text in hops for hop in parse_path(text)], duration_ns=duration, seed=seed)
    ingress, egress = simulation.write(output, every_point=every_point)
    lost = simulation.table["departure_ns"].null_count
    packets = len(simulation.table) - lost
    if as_json:
        print_json(
            {"ingress": ingress, "egress": egress, "truth": output / "truth.json", "packets": packets, "lost": lost}
        )
        return
    print(f"Wrote {printable(str(output))}: {packets:,} packets delivered, {lost:,} lost.")
    print(_truth_sentence(simulation))
    verb = "scan" if isinstance(traffic[0], Scan) else "chirp" if isinstance(traffic[0], Chirp) else "analyze"
    print(printable(f"Next: pcapmp {verb} {shlex.join([str(ingress), str(egress)])}"))


def _truth_sentence(simulation: "Simulation") -> str:
    curve = simulation.service_curve
    if math.isinf(curve.bytes[-1]):
        return f"The path is a pure delay of {format_duration(curve.t_ns[-1])} (truth.json)."
    if not curve.rate_bps[-1]:
        return "The path guarantees no rate, since it may stand still or be full of cross traffic (truth.json)."
    latency_ns = curve.t_ns[(curve.bytes > 0) | (curve.rate_bps > 0)][0]
    service = f"{format_rate(curve.rate_bps[-1])} after {format_duration(latency_ns)}"
    if simulation.is_bound:
        return f"The path guarantees {service} (truth.json)."
    return f"The path gives about {service}, though single packets may be later or dropped (truth.json)."
