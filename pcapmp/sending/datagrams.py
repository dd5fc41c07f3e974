"""The probes as UDP datagrams from an ordinary socket."""

import errno
import socket
import sys

from pcapmp.errors import InputError
from pcapmp.sending.destination import Destination
from pcapmp.sending.pacing import Train, pace
from pcapmp.sending.plan import Plan
from pcapmp.simulation.frames import ETHERNET_BYTES, IPV4_BYTES, UDP_BYTES

_IPV6_BYTES, _NUMBER_BYTES = 40, 8
_IP_MTU_DISCOVER, _IP_PMTUDISC_DO = 10, 2  # from linux/in.h; the socket module lacks them
_NO_ROOM = (errno.EAGAIN, errno.EWOULDBLOCK, errno.ENOBUFS)


def payload_bytes(plan: Plan, destination: Destination) -> int:
    """Return what is left of a frame after its headers. Each payload begins with the packet's number."""
    headers_bytes = ETHERNET_BYTES + (_IPV6_BYTES if destination.address.version == 6 else IPV4_BYTES) + UDP_BYTES
    if plan.probe.size_bytes < headers_bytes + _NUMBER_BYTES:
        raise InputError(
            f"--size is {plan.probe.size_bytes}: probes to {destination} need {headers_bytes + _NUMBER_BYTES}"
        )
    return plan.probe.size_bytes - headers_bytes


def send_probes(plan: Plan, destination: Destination) -> list[Train]:
    """Send the plan, and return how each train went."""
    padding = bytes(payload_bytes(plan, destination) - _NUMBER_BYTES)
    family = socket.AF_INET6 if destination.address.version == 6 else socket.AF_INET
    # Not connected: the port need not be open, and on a connected socket each ICMP refusal would cost a probe.
    with socket.socket(family, socket.SOCK_DGRAM) as outlet:
        _configure(outlet, plan.dscp)
        found = socket.getaddrinfo(str(destination.address), destination.port, family, flags=socket.AI_NUMERICHOST)
        *_, target = found[0]

        def send(number: int) -> bool:
            try:
                outlet.sendto(number.to_bytes(_NUMBER_BYTES) + padding, target)
            except OSError as error:
                if error.errno in _NO_ROOM:
                    return False
                advice = "; lower --size to the path's MTU plus 14" if error.errno == errno.EMSGSIZE else ""
                cause = f"cannot send to {destination} ({error.strerror}) after {number:,} packets{advice}"
                raise InputError(cause) from None
            return True

        return pace(plan, send)


def _configure(outlet: socket.socket, dscp: int) -> None:
    """Set the DSCP, and turn off blocking and fragmentation.

    A blocking send could hold the sender past its time limit, and a fragmented probe would be two packets on the path.
    """
    outlet.setblocking(False)
    if outlet.family == socket.AF_INET6:
        outlet.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, dscp << 2)
        if hasattr(socket, "IPV6_DONTFRAG"):
            outlet.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_DONTFRAG, 1)
    else:
        outlet.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
        if sys.platform == "linux":
            outlet.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _IP_PMTUDISC_DO)
