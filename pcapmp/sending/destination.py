"""Where probes go: one host, named by the user."""

import ipaddress
import re
import socket
from typing import NamedTuple

from pcapmp.errors import InputError

Address = ipaddress.IPv4Address | ipaddress.IPv6Address

_HOST_AND_PORT = re.compile(r"(?:\[(?P<bracketed>[^\[\]]+)\]|(?P<plain>[^\s:\[\]]+)):(?P<port>[0-9]{1,5})")
_NUMERIC = re.compile(r"(?i)(?:(?:0x[0-9a-f]*|\d+)\.?|\.)+")


class Destination(NamedTuple):
    """A unicast address and a UDP port."""

    address: Address
    port: int

    def __str__(self) -> str:
        return f"[{self.address}]:{self.port}" if self.address.version == 6 else f"{self.address}:{self.port}"


def parse_destination(text: str, family: socket.AddressFamily = socket.AF_UNSPEC) -> Destination:
    """Parse `HOST:PORT` or `[IPV6]:PORT`. A name is looked up once, for an address of that family."""
    found = _HOST_AND_PORT.fullmatch(text.strip())
    if not found or not 0 < int(found["port"]) < 2**16:
        raise InputError(f"--to {text!r} is not HOST:PORT or [IPV6]:PORT, with a port from 1 to 65535")
    address = _address(found["bracketed"] or found["plain"], family)
    address = getattr(address, "ipv4_mapped", None) or address
    if address.is_multicast or address.is_unspecified or str(address) == "255.255.255.255":
        raise InputError(f"--to {text!r}: {address} is not the address of one host")
    return Destination(address, int(found["port"]))


def _address(host: str, family: socket.AddressFamily) -> Address:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        # The resolver reads 10.1.2 as 10.1.0.2 and 010 as 8, so a slip of the finger would load another host.
        if _NUMERIC.fullmatch(host) or ":" in host:
            raise InputError(f"--to: {host!r} is not an IP address") from None
    try:
        return ipaddress.ip_address(socket.getaddrinfo(host, None, family, socket.SOCK_DGRAM)[0][4][0])
    except (OSError, ValueError) as error:
        raise InputError(f"--to: cannot look up {host!r} ({error})") from None
