"""Record the sample traces and their true parameters. Needs root, iproute2, ethtool, tcpdump, iperf3.

    sudo python3 sample_traces/record.py [NAME ...]

Run it on an idle machine: a host that stalls delays the router's timers too.
"""

from __future__ import annotations

import gzip
import json
import random
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import router

HERE = Path(__file__).resolve().parent
FRAME_BYTES = 1250
HEADER_BYTES = 42  # Ethernet, IPv4 and UDP
TBF = "tc qdisc add dev egress root tbf"

# A flow with `burst_bytes` is on-off: bursts of a size in that range, sent at `peak_bps`, each followed
# by a pause that keeps the mean near `mean_bps`. Any other flow is steady.
TRACES: dict[str, dict[str, Any]] = {
    "shaper": {
        "queueing": [f"{TBF} rate 20mbit burst 30000 peakrate 100mbit mtu 1600 limit 2000000"],
        "path": {"rate_bps": 20e6, "burst_bytes": 30_000, "peak_bps": 100e6},
        "seconds": 20,
        "flows": [{"port": 9000, "mean_bps": 6e6, "peak_bps": 60e6, "burst_bytes": [40e3, 250e3]}],
    },
    "classes": {
        "queueing": [
            "tc qdisc add dev egress root handle 1: htb default 20",
            "tc class add dev egress parent 1: classid 1:10 htb rate 4mbit burst 5000 cburst 5000 quantum 1514",
            "tc class add dev egress parent 1: classid 1:20 htb rate 12mbit burst 15000 cburst 15000 quantum 1514",
            "tc filter add dev egress parent 1: protocol ip u32 match ip tos 0xb8 0xfc flowid 1:10",
        ],
        "path": {
            "dscp=46": {"rate_bps": 4e6, "burst_bytes": 5_000},
            "dscp=0": {"rate_bps": 12e6, "burst_bytes": 15_000},
        },
        "seconds": 12,
        "flows": [
            {"port": 9001, "dscp": 46, "mean_bps": 2e6, "peak_bps": 16e6, "burst_bytes": [15e3, 60e3]},
            {"port": 9002, "mean_bps": 6e6, "peak_bps": 40e6, "burst_bytes": [50e3, 250e3]},
        ],
    },
    "tcp": {
        "queueing": [f"{TBF} rate 20mbit burst 15000 limit 75000"],
        "path": {"rate_bps": 20e6, "burst_bytes": 15_000, "buffer_bytes": 75_000},
        "seconds": 4,
        "tcp_port": 5201,
    },
    "fifo": {
        "queueing": [f"{TBF} rate 30mbit burst 5000 limit 2000000"],
        "path": {"rate_bps": 30e6, "burst_bytes": 5_000, "left_for_port_9000_bps": 18e6},
        "seconds": 12,
        "flows": [
            {"port": 9000, "mean_bps": 8e6, "peak_bps": 60e6, "burst_bytes": [60e3, 400e3]},
            {"port": 9005, "mean_bps": 12e6},
        ],
    },
}  # fmt: skip


def schedule(flow: dict[str, Any], seconds: float) -> list[float]:
    """The seconds at which a flow sends its packets."""
    mean_gap = FRAME_BYTES * 8 / flow["mean_bps"]
    if "burst_bytes" not in flow:
        return [n * mean_gap for n in range(int(seconds / mean_gap))]
    draw = random.Random(flow["port"])
    peak_gap = FRAME_BYTES * 8 / flow["peak_bps"]
    times: list[float] = []
    start = 0.0
    while start < seconds:
        packets = int(draw.uniform(*flow["burst_bytes"]) / FRAME_BYTES)
        times.extend(start + n * peak_gap for n in range(packets))
        start += packets * mean_gap * draw.uniform(0.7, 1.3)
    return times


def send(name: str) -> None:
    """Send a trace's UDP flows. Runs in the sender's namespace."""
    trace = TRACES[name]
    outlets = []
    packets = []
    for index, flow in enumerate(trace["flows"]):
        outlet = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        outlet.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, flow.get("dscp", 0) << 2)
        outlet.connect((router.RECEIVER_ADDRESS, flow["port"]))
        outlets.append(outlet)
        packets += [(due, index) for due in schedule(flow, trace["seconds"])]
    packets.sort()
    start = time.perf_counter()
    for number, (due, index) in enumerate(packets):
        while time.perf_counter() - start < due:
            pass
        outlets[index].send(number.to_bytes(4).ljust(FRAME_BYTES - HEADER_BYTES, b"\0"))


def drive(name: str) -> None:
    """Run a trace's traffic through the router."""
    trace = TRACES[name]
    if "flows" in trace:
        words = [sys.executable, "-B", __file__, "--send", name]
        subprocess.run(router.inside("sender", words), check=True)
        return
    iperf = f"iperf3 --port {trace['tcp_port']}"
    with router.background("receiver", f"{iperf} --server --forceflush".split(), "listening"):
        client = f"--client {router.RECEIVER_ADDRESS} --time {trace['seconds']} --congestion cubic"
        router.run("sender", f"{iperf} {client}")


def record(name: str) -> dict[str, Any]:
    """Record one pair, and return its settings with the counts of the sender and the router."""
    trace = TRACES[name]
    flows = trace.get("flows", [])
    with tempfile.TemporaryDirectory() as scratch, router.network(trace["queueing"]):
        with router.capturing(Path(scratch), [flow["port"] for flow in flows], snap_bytes=66):
            drive(name)
        queue = json.loads(router.run("router", "tc -json -stats qdisc show dev egress"))[0]
        (HERE / name).mkdir(exist_ok=True)
        for point in router.POINTS:
            capture = Path(scratch, f"{point}.pcap").read_bytes()
            (HERE / name / f"{point}.pcap.gz").write_bytes(gzip.compress(capture, mtime=0))
    sent = {flow["port"]: len(schedule(flow, trace["seconds"])) for flow in flows}
    counts = {"forwarded": queue["packets"], "dropped": queue["drops"]}
    return trace | counts | ({"sent": sent, "frame_bytes": FRAME_BYTES} if flows else {})


def main(words: list[str]) -> None:
    if words[:1] == ["--send"]:
        send(words[1])
        return
    if set(words) - set(TRACES):
        sys.exit(f"usage: record.py [{' | '.join(TRACES)}] ...")
    path = HERE / "truth.json"
    truth = json.loads(path.read_text()) if path.exists() else {}
    for name in words or TRACES:
        truth[name] = record(name)
        path.write_text(json.dumps(truth, indent=1) + "\n")
        print(f"{name}: {truth[name]['forwarded']} forwarded, {truth[name]['dropped']} dropped")


if __name__ == "__main__":
    main(sys.argv[1:])
