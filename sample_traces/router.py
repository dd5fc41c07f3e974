"""A Linux router between two hosts, each in a network namespace of its own. Needs root.

    sender ──▶ (ingress) router (egress, with the queueing discipline) ──▶ receiver

The namespaces have no link to anything else, so no packet leaves the machine.
"""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

SENDER_ADDRESS = "192.0.2.2"
RECEIVER_ADDRESS = "198.51.100.2"
POINTS = ("ingress", "egress")

# Bound ports that nobody reads: the kernel discards the datagrams and sends no ICMP error back.
_SINK = """
import signal, socket, sys
sockets = [socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in sys.argv[1:]]
for one, port in zip(sockets, sys.argv[1:]):
    one.bind(("", int(port)))
print("ready", flush=True)
signal.pause()
"""


def _namespace(node: str) -> str:
    return f"pcapmp-{os.getpid()}-{node}"


def inside(node: str, words: Sequence[object]) -> list[str]:
    """The command line that runs `words` on `sender`, `router` or `receiver`."""
    return ["ip", "netns", "exec", _namespace(node), *map(str, words)]


def run(node: str, line: str) -> str:
    """Run a command line without quoting on a node, and return what it printed."""
    return subprocess.check_output(inside(node, line.split()), text=True)


@contextmanager
def network(queueing: Sequence[str]) -> Iterator[None]:
    """Build the three namespaces, apply the `tc` lines on the router, and remove it all afterwards."""
    with ExitStack() as stack:
        for node in ("sender", "router", "receiver"):
            subprocess.run(["ip", "netns", "add", _namespace(node)], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", _namespace(node)])
            _set(node, "ipv6/conf/default/disable_ipv6")
        _connect("sender", SENDER_ADDRESS, "ingress")
        _connect("receiver", RECEIVER_ADDRESS, "egress")
        _set("router", "ipv4/ip_forward")
        for line in queueing:
            run("router", line)
        yield


def _set(node: str, switch: str) -> None:
    subprocess.run(inside(node, ["sh", "-c", f"echo 1 > /proc/sys/net/{switch}"]), check=True)


def _connect(host: str, address: str, point: str) -> None:
    gateway = address.rpartition(".")[0] + ".1"
    run("router", f"ip link add {point} type veth peer name eth0 netns {_namespace(host)}")
    ends = [("router", point, gateway), (host, "eth0", address)]
    for node, device, own in ends:
        run(node, f"ip address add {own}/24 dev {device}")
        run(node, f"ethtool -K {device} tso off gso off gro off")
        run(node, f"ip link set {device} up")
    # Fixed neighbours keep ARP out of the queue, and the first packet from waiting for it.
    for (node, device, _), (peer, peer_device, peer_address) in (ends, ends[::-1]):
        mac = run(peer, f"cat /sys/class/net/{peer_device}/address")
        run(node, f"ip neighbour add {peer_address} lladdr {mac} dev {device}")
    run(host, f"ip route add default via {gateway}")


@contextmanager
def background(node: str, words: Sequence[object], ready: str) -> Iterator[list[str]]:
    """Keep a command running from its line that holds `ready`. The list gets its later output."""
    process = subprocess.Popen(inside(node, words), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    said: list[str] = []
    try:
        assert process.stdout is not None
        if not any(ready in line for line in process.stdout):
            raise RuntimeError(f"{words[0]} ended before it was ready")
        yield said
    finally:
        process.send_signal(signal.SIGTERM)
        said.extend(process.communicate()[0].splitlines())


@contextmanager
def capturing(folder: Path, udp_ports: Sequence[int], snap_bytes: int) -> Iterator[None]:
    """Write `ingress.pcap` and `egress.pcap` on the router's two interfaces."""
    with ExitStack() as stack:
        sink = [sys.executable, "-c", _SINK, *udp_ports]
        stack.enter_context(background("receiver", sink, "ready"))
        reports = []
        for point in POINTS:
            tcpdump = f"tcpdump -i {point} -s {snap_bytes} -B 32768 -Z root --nano -w".split()
            words = [*tcpdump, folder / f"{point}.pcap"]
            reports.append(stack.enter_context(background("router", words, "listening on")))
        yield
        time.sleep(2)  # The queue drains, and the kernel hands tcpdump its last block.
    for report in reports:
        if "0 packets dropped by kernel" not in report:
            raise RuntimeError(f"tcpdump missed packets: {report}")
