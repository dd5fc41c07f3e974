"""pcapmp info"""

import datetime
from typing import Annotated, Any

import typer

from pcapmp.cli.console import print_json, print_table, print_warnings, progress_bar
from pcapmp.cli.parameters import Json
from pcapmp.errors import Notice
from pcapmp.units import format_duration, format_rate, format_size

EXAMPLES = ("pcapmp info ingress.pcap", "pcapmp info 'trace.pcap*' --json")
_LISTED_INTERFACES, _LISTED_SESSIONS = 20, 6  # a screen, and a line; --json lists them all


def command(
    capture: Annotated[str, typer.Argument(metavar="CAPTURE", help="A file, glob, folder, or - for a pipe.")],
    outer: Annotated[bool, typer.Option("--outer", help="Count a tunnel's outer packet, not the innermost.")] = False,
    as_json: Json = False,
) -> None:
    """Show what a capture holds: packets, times and interfaces."""
    from pcapmp.capture.summary import info

    with progress_bar() as progress:
        found = info(capture, outer=outer, progress=progress)
    if as_json:
        print_json(found)
    else:
        for label, text in _facts(found):
            print(f"{label:<12}{text}")
        _print_interfaces(found["interfaces"])
    print_warnings(Notice(**warning) for warning in found["warnings"])


def _facts(found: dict[str, Any]) -> list[tuple[str, str]]:
    tunnelled = f", {found['tunnelled_packets']:,} in tunnels" if found["tunnelled_packets"] else ""
    facts = [
        ("format", found["format"] + (f" ({found['files']:,} files)" if found["files"] > 1 else "")),
        ("packets", f"{found['packets']:,} ({found['ip_packets']:,} IP{tunnelled})"),
        *(("skipped", f"{count:,}: {reason}") for reason, count in found["skipped"].items()),
        ("flows", "too many to count" if found["flows"] is None else f"{found['flows']:,}"),
    ]
    if found["first_ns"] is not None:
        duration_ns = found["last_ns"] - found["first_ns"]
        rate = f", {format_rate(8e9 * found['bytes'] / duration_ns)} on average" if duration_ns else ""
        facts += [
            ("data", f"{format_size(found['bytes'])} at the network layer{rate}"),
            ("first", _date(found["first_ns"])),
            ("last", _date(found["last_ns"])),
            ("duration", format_duration(duration_ns)),
            ("resolution", format_duration(found["resolution_ns"])),
        ]
    if found["timestamps"]:
        facts.append(("also timed", ", ".join(f"--timestamps {source}" for source in found["timestamps"])))
    if sessions := found["sessions"]:
        more = f" and {len(sessions) - _LISTED_SESSIONS:,} more" if len(sessions) > _LISTED_SESSIONS else ""
        facts.append(("sessions", ", ".join(sessions[:_LISTED_SESSIONS]) + more))
    if found["dropped"]:
        facts.append(("dropped", f"{found['dropped']:,} by the capture or its mirror"))
    facts += [("not opened", f"about {share:.0%}: {what}") for what, share in found["unopened"].items()]
    return facts


def _print_interfaces(interfaces: list[dict[str, Any]]) -> None:
    if not interfaces:
        return
    print()
    busiest = sorted(interfaces, key=lambda each: -each["packets"])[:_LISTED_INTERFACES]
    rows = ((each["name"], f"{each['link']} ({each['link_type']})", f"{each['packets']:,}") for each in busiest)
    print_table(("interface", "link", "packets"), rows)
    if len(interfaces) > len(busiest):
        print(f"and {len(interfaces) - len(busiest):,} more, which --json lists")


def _date(time_ns: int) -> str:
    seconds, rest_ns = divmod(time_ns, 10**9)
    try:
        moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=seconds)
    except OverflowError:
        return f"{seconds:,} s after 1970"
    return f"{moment.isoformat(' ')}.{rest_ns:09} UTC"
