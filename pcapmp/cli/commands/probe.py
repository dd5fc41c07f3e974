"""pcapmp probe scan|chirp"""

import shlex
import socket
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from pcapmp.cli.console import print_json, print_table, print_warnings
from pcapmp.cli.parameters import Json
from pcapmp.errors import InputError
from pcapmp.io.text import printable
from pcapmp.units import format_duration, format_rate, parse_duration, parse_rate

if TYPE_CHECKING:
    from pcapmp.model.probes import Probe
    from pcapmp.sending.plan import Plan

EXAMPLES = (
    "pcapmp probe scan --to 198.51.100.2:9000 --stop 40Mbps",
    "pcapmp probe chirp --to 198.51.100.2:9000 --repeats 20 --dry-run",
    "pcapmp probe scan -o scan.pcap --to 198.51.100.2:9000 --src 192.0.2.2 --dst-mac 02:00:00:00:00:02",
)

app = typer.Typer(help="Send probe traffic, or write it for tcpreplay.", no_args_is_help=True, rich_markup_mode=None)

_Start = Annotated[str, typer.Option(metavar="RATE", help="The lowest rate.")]
_Stop = Annotated[str, typer.Option(metavar="RATE", help="The highest rate.")]
_Gap = Annotated[str, typer.Option(metavar="TIME", help="The silence between trains, for queues to drain.")]
_Repeats = Annotated[int, typer.Option(metavar="N", help="How often to send it all.")]
_Size = Annotated[str, typer.Option(metavar="BYTES", help="The Ethernet frame: the IP length plus 14.")]
_Dscp = Annotated[int, typer.Option(metavar="N", min=0, max=63, help="The traffic class to probe.")]
_To = Annotated[str | None, typer.Option(metavar="HOST:PORT", help="The destination. There is no default.")]
_File = Annotated[Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write a pcap, and send nothing.")]
_Src = Annotated[str | None, typer.Option(metavar="ADDRESS", help="With -o: the replaying host's IPv4 address.")]
_SrcMac = Annotated[str | None, typer.Option(metavar="MAC", help="With -o: the replaying interface.")]
_DstMac = Annotated[str | None, typer.Option(metavar="MAC", help="With -o: the next hop.")]
_MaxRate = Annotated[str, typer.Option(metavar="RATE", help="Refuse a probe that is faster.")]
_MaxDuration = Annotated[str, typer.Option(metavar="TIME", help="Refuse a probe that is longer, and stop by then.")]
_DryRun = Annotated[bool, typer.Option("--dry-run", help="Only say what would be sent.")]

_START, _GAP, _SIZE, _MAX_RATE, _MAX_DURATION = "4Mbps", "500ms", "1472", "100Mbps", "60s"


class _Delivery(NamedTuple):
    """The options that do not shape the traffic."""

    to: str | None
    output: Path | None
    addresses: tuple[str | None, str | None, str | None]  # source, source MAC, destination MAC
    dscp: int
    max_rate: str
    max_duration: str
    dry_run: bool
    as_json: bool


@app.command()
def scan(
    to: _To = None,
    output: _File = None,
    start: _Start = _START,
    stop: _Stop = "60Mbps",
    step: Annotated[str, typer.Option(metavar="RATE", help="From one train's rate to the next.")] = "4Mbps",
    packets: Annotated[int, typer.Option(metavar="N", help="In each train.")] = 400,
    gap: _Gap = _GAP,
    repeats: _Repeats = 1,
    size: _Size = _SIZE,
    dscp: _Dscp = 0,
    src: _Src = None,
    src_mac: _SrcMac = None,
    dst_mac: _DstMac = None,
    max_rate: _MaxRate = _MAX_RATE,
    max_duration: _MaxDuration = _MAX_DURATION,
    dry_run: _DryRun = False,
    as_json: Json = False,
) -> None:
    """Constant-rate trains at rising rates, for 'pcapmp scan'."""
    from pcapmp.simulation import Scan

    settings: dict[str, Any] = {
        "start_bps": start,
        "stop_bps": stop,
        "step_bps": step,
        "gap_ns": gap,
        "size_bytes": size,
    }
    delivery = _Delivery(to, output, (src, src_mac, dst_mac), dscp, max_rate, max_duration, dry_run, as_json)
    _deliver(Scan(packets=packets, repeats=repeats, **settings), delivery)


@app.command()
def chirp(
    to: _To = None,
    output: _File = None,
    start: _Start = _START,
    stop: _Stop = "100Mbps",
    spread: Annotated[float, typer.Option(metavar="FACTOR", help="From one packet's rate to the next.")] = 1.05,
    gap: _Gap = _GAP,
    repeats: _Repeats = 1,
    size: _Size = _SIZE,
    dscp: _Dscp = 0,
    src: _Src = None,
    src_mac: _SrcMac = None,
    dst_mac: _DstMac = None,
    max_rate: _MaxRate = _MAX_RATE,
    max_duration: _MaxDuration = _MAX_DURATION,
    dry_run: _DryRun = False,
    as_json: Json = False,
) -> None:
    """Trains whose rate grows with each packet, for 'pcapmp chirp'."""
    from pcapmp.simulation import Chirp

    settings: dict[str, Any] = {"start_bps": start, "stop_bps": stop, "gap_ns": gap, "size_bytes": size}
    delivery = _Delivery(to, output, (src, src_mac, dst_mac), dscp, max_rate, max_duration, dry_run, as_json)
    _deliver(Chirp(spread=spread, repeats=repeats, **settings), delivery)


def _deliver(probe: "Probe", delivery: _Delivery) -> None:
    from pcapmp.sending.plan import Limits, make_plan

    plan = make_plan(probe, delivery.dscp, Limits(parse_rate(delivery.max_rate), parse_duration(delivery.max_duration)))
    if delivery.output is not None:
        outcome = _write(plan, delivery.output, delivery)
    elif delivery.to is not None:
        outcome = _send(plan, delivery.to, delivery)
    else:
        raise InputError("name a destination with --to HOST:PORT, or a file to write with -o FILE")
    if delivery.as_json:
        planned = {"packets": plan.due_ns.size, "bytes": plan.total_bytes, "duration_ns": plan.duration_ns}
        print_json(planned | {"file": None, "trains": [], "warnings": []} | outcome)


def _say(sentence: str, delivery: _Delivery) -> None:
    print(printable(sentence), file=sys.stderr if delivery.as_json else sys.stdout, flush=True)


def _write(plan: "Plan", output: Path, delivery: _Delivery) -> dict[str, Any]:
    from pcapmp.sending.destination import parse_destination
    from pcapmp.sending.replay import PLACEHOLDER, frame_headers, write_probes

    destination = PLACEHOLDER if delivery.to is None else parse_destination(delivery.to, socket.AF_INET)
    headers = frame_headers(plan, destination, *delivery.addresses)
    _say(f"{'Would write' if delivery.dry_run else 'Writing'} {output}, addressed to {destination}: {plan}.", delivery)
    if delivery.dry_run:
        return {"destination": str(destination)}
    write_probes(output, plan, headers, destination.port)
    flags = zip(("--to", "--src", "--src-mac", "--dst-mac"), (delivery.to, *delivery.addresses), strict=True)
    if missing := [flag for flag, given in flags if given is None]:
        _say(f"The frames hold placeholders for {', '.join(missing)}.", delivery)
    _say(f"Next: tcpreplay -i INTERFACE {shlex.quote(str(output))}", delivery)
    return {"destination": str(destination), "file": output}


def _send(plan: "Plan", to: str, delivery: _Delivery) -> dict[str, Any]:
    from pcapmp.sending.datagrams import payload_bytes, send_probes
    from pcapmp.sending.destination import parse_destination
    from pcapmp.sending.pacing import warnings_of

    if any(address is not None for address in delivery.addresses):
        raise InputError("--src, --src-mac and --dst-mac are for a file: add -o FILE, or leave them out to send")
    destination = parse_destination(to)
    payload_bytes(plan, destination)
    _say(f"{'Would send' if delivery.dry_run else 'Sending'} to {destination}: {plan}.", delivery)
    trains = [] if delivery.dry_run else send_probes(plan, destination)
    warnings = [] if delivery.dry_run else warnings_of(plan, trains)
    if trains and not delivery.as_json:
        rows = [
            (
                number,
                f"{train.packets:,}",
                format_rate(train.planned_rate_bps),
                format_rate(train.achieved_rate_bps),
                format_duration(train.late_max_ns),
            )
            for number, train in enumerate(trains, 1)
        ]
        print_table(("train", "packets", "planned", "achieved", "late by up to"), rows)
        print(f"Next: stop the two captures, and run pcapmp {type(plan.probe).__name__.lower()} INGRESS EGRESS")
    print_warnings(warnings)
    return {
        "destination": str(destination),
        "trains": [train._asdict() for train in trains],
        "warnings": [vars(warning) for warning in warnings],
    }
