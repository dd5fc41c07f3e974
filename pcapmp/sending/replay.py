"""The probes as a pcap file of whole frames, for tcpreplay."""

import ipaddress
import re
from pathlib import Path

import numpy as np

from pcapmp.errors import InputError
from pcapmp.io.files import atomic_file
from pcapmp.sending.destination import Destination
from pcapmp.sending.plan import Plan
from pcapmp.simulation.frames import FIRST_PORT, Datagrams, Headers, write_pcap

PLACEHOLDER = Destination(Headers.dst, FIRST_PORT)
"""The destination in a file when `--to` is not given. Its address is reserved for documentation (RFC 5737)."""


def frame_headers(
    plan: Plan, destination: Destination, src: str | None, src_mac: str | None, dst_mac: str | None
) -> Headers:
    """Return the headers of a frame. Placeholders stand in for what is not given."""
    if not isinstance(destination.address, ipaddress.IPv4Address):
        raise InputError(f"--to {destination}: a file holds IPv4 only; leave out -o to send over IPv6")
    try:
        source = Headers.src if src is None else ipaddress.IPv4Address(src)
    except ValueError:
        raise InputError(f"--src {src!r} is not an IPv4 address") from None
    return Headers(
        src_mac=Headers.src_mac if src_mac is None else _mac("--src-mac", src_mac),
        dst_mac=Headers.dst_mac if dst_mac is None else _mac("--dst-mac", dst_mac),
        src=source,
        dst=destination.address,
        dscp=plan.dscp,
    )


def write_probes(path: Path, plan: Plan, headers: Headers, port: int) -> None:
    """Write the probes as a capture. The file appears whole or not at all."""
    count, size_bytes = plan.due_ns.size, plan.probe.size_bytes
    datagrams = Datagrams(plan.due_ns.ravel(), np.full(count, size_bytes), np.arange(count), np.full(count, port))
    with atomic_file(path) as written:
        write_pcap(written, datagrams, headers, stored_bytes=size_bytes)


def _mac(flag: str, text: str) -> bytes:
    digits = re.sub(r"[-:.]", "", text.strip())
    if not re.fullmatch(r"[0-9a-fA-F]{12}", digits):
        raise InputError(f"{flag} {text!r} is not a MAC address, such as 02:00:00:00:00:01")
    if int(digits[:2], 16) & 1:
        raise InputError(f"{flag} {text!r} is a broadcast or multicast address: name one interface")
    return bytes.fromhex(digits)
