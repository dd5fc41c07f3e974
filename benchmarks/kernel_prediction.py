"""Tests predictions and the script for tc on a real kernel. Needs what sample_traces/record.py needs.

    sudo .venv/bin/python benchmarks/kernel_prediction.py [-k NAME] [--seconds N]

A prediction: capture traffic through a Linux shaper, predict a change, make that change, and capture the same traffic.
A rebuilt path: capture, export the fitted path for tc, run that script on a new router, and capture again.
Run it on an idle machine: a host that stalls delays the router's timers too.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import Any

import pcapmp

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "sample_traces"))
import router
import traffic

CALL = {"kind": "steady", "port": 5004, "dscp": 46, "mean_bps": 300e3, "frame_bytes": 214}
BURSTS = {"kind": "on-off", "port": 9000, "mean_bps": 5e6, "peak_bps": 60e6, "burst_bytes": [20e3, 120e3]}
WEB = {"kind": "web", "port": 8080, "mean_bps": 4e6, "transfer_bytes": [5e3, 120e3]}
TRAFFIC: dict[str, list[traffic.Flow]] = {
    "bursts": [BURSTS, CALL],
    "web": [WEB, CALL],
    "CUBIC": [{"kind": "iperf", "port": 5201, "congestion": "cubic"}, CALL],
}


def tbf(rate: str, limit_bytes: int, framing: str = "") -> list[str]:
    """Return the command that makes the router a shaper."""
    return [f"tc qdisc add dev egress root tbf rate {rate} burst 5000 limit {limit_bytes} {framing}"]


CHANGES: dict[str, tuple[dict[str, Any], list[str]]] = {
    "20 Mbit/s": ({"link_rate_bps": "20Mbps"}, tbf("20mbit", 200_000)),
    "40 kB": ({"buffer": "40kB"}, tbf("10mbit", 40_000)),
}
HTB = [
    "tc qdisc add dev egress root handle 1: htb default 20",
    "tc class add dev egress parent 1: classid 1:10 htb rate 4mbit burst 5000 cburst 5000 quantum 1514",
    "tc class add dev egress parent 1: classid 1:20 htb rate 10mbit burst 5000 cburst 5000 quantum 1514",
    "tc filter add dev egress parent 1: protocol ip u32 match ip tos 0xb8 0xfc flowid 1:10",
]
MARKED_BURSTS = BURSTS | {"port": 9001, "dscp": 46, "mean_bps": 2e6, "burst_bytes": [10e3, 40e3]}
PATHS: dict[str, tuple[list[str], list[traffic.Flow]]] = {
    "shaper": (tbf("10mbit", 60_000), [BURSTS, CALL]),
    "DSL": (tbf("10mbit", 1_000_000, "overhead 18 linklayer atm"), [BURSTS, CALL]),
    "classes": (HTB, [BURSTS, MARKED_BURSTS]),
}


def measured(queueing: list[str], flows: list[traffic.Flow], seconds: float) -> pcapmp.Result:
    """Return the analysis of the flows through a router that these commands have set up."""
    with tempfile.TemporaryDirectory() as folder:
        ports = [flow["port"] for flow in flows if traffic.is_udp(flow)]
        with router.network(queueing), router.capturing(Path(folder), ports, snap_bytes=96):
            traffic.drive(flows, seconds)
        return pcapmp.analyze(*(Path(folder, f"{point}.pcap") for point in router.POINTS), by="dst_port")


def figures(result: pcapmp.Result, port: int) -> tuple[float, float, float]:
    """Return a port's median delay and 99th percentile in milliseconds, and its loss in percent."""
    rows = result.aggregates.to_pylist()
    row = next(row for row in rows if (row["dst_port"], row["direction"]) == (port, "forward"))
    return row["delay_p50_ns"] / 1e6, row["delay_p99_ns"] / 1e6, 100 * row["lost"] / (row["lost"] + row["packets"])


def print_pairs(name: str, flows: list[traffic.Flow], one: pcapmp.Result, other: pcapmp.Result) -> None:
    """Print a line for each flow, with its figures in both results."""
    for flow in flows:
        pairs = zip(figures(one, flow["port"]), figures(other, flow["port"]), strict=True)
        cells = " | ".join(f"{first:.2f}, {second:.2f}" for first, second in pairs)
        print(f"| {name} | {flow['kind']} | {cells} |", flush=True)


def hops(result: pcapmp.Result) -> str:
    """Return the forward model."""
    return str(next(row["hops"] for row in result.details["path"].to_pylist() if row["direction"] == "forward"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-k", default="", help="only scenarios with this in their name")
    parser.add_argument("--seconds", type=float, default=6)
    arguments = parser.parse_args()
    print("Each pair of figures is the real one, and then the predicted or rebuilt one.\n")
    print("| scenario | flow | median delay, ms | 99th percentile, ms | lost, % |\n| --- | --- |" + " ---: |" * 3)
    for name, flows in TRAFFIC.items():
        if arguments.k in f"predicted {name}":
            before = measured(tbf("10mbit", 200_000), flows, arguments.seconds)
            for words, (change, queueing) in CHANGES.items():
                after = measured(queueing, flows, arguments.seconds)
                print_pairs(f"predicted {name}, {words}", flows, after, before.predict(**change))
    models = []
    for name, (queueing, flows) in PATHS.items():
        if arguments.k in f"rebuilt {name}":
            first = measured(queueing, flows, arguments.seconds)
            with tempfile.TemporaryDirectory() as folder:
                first.export(script := Path(folder, "path.sh"), "tc")
                second = measured([f"sh {script} egress"], flows, arguments.seconds)
            print_pairs(f"rebuilt {name}", flows, first, second)
            models.append(f"\n{name}, measured: {hops(first)}\n{name}, rebuilt:  {hops(second)}")
    print(*models, sep="\n")


if __name__ == "__main__":
    main()
