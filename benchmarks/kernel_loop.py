"""Closes the admission loop on a real kernel, and prints the table of benchmarks/README.md. Needs what record.py needs.

    sudo .venv/bin/python benchmarks/kernel_loop.py [--seeds N]

Each scenario captures some traffic through a Linux router in network namespaces, asks for the largest flow that may be
admitted, and then sends that flow as greedily as its token bucket allows, beside a new draw of the other traffic.
Run it on an idle machine: a host that stalls delays the router's timers too.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

import pcapmp

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "sample_traces"))
import router
import traffic

SECONDS, NEW_PORT, HIDDEN_PORT = 6, 8000, 7000
TBF = ["tc qdisc add dev egress root tbf rate 10mbit burst 5000 limit 250000"]
PPPOE = ["tc qdisc add dev egress root stab overhead 44 tbf rate 8mbit burst 5000 limit 250000"]
ATM = ["tc qdisc add dev egress root stab linklayer atm overhead 26 tbf rate 4mbit burst 5000 limit 100000"]
PACKETS = [
    "tc qdisc add dev egress root handle 1: tbf rate 10mbit burst 5000 limit 250000",
    "tc qdisc add dev egress parent 1:1 pfifo limit 30",
]
FAST = ["tc qdisc add dev egress root tbf rate 100mbit burst 50000 limit 1000000"]
ROOMY = ["tc qdisc add dev egress root tbf rate 25mbit burst 93750 limit 300000"]
HTB = [
    "tc qdisc add dev egress root handle 1: htb default 20",
    "tc class add dev egress parent 1: classid 1:10 htb rate 4mbit burst 5000 cburst 5000 quantum 1514",
    "tc class add dev egress parent 1: classid 1:20 htb rate 10mbit burst 5000 cburst 5000 quantum 1514",
    "tc qdisc add dev egress parent 1:20 bfifo limit 250000",
    "tc filter add dev egress parent 1: protocol ip u32 match ip tos 0xb8 0xfc flowid 1:10",
]
CUBIC, BBR = ({"kind": "iperf", "port": 5201, "congestion": name} for name in ("cubic", "bbr"))
POISSON = {"kind": "poisson", "port": HIDDEN_PORT, "mean_bps": 4e6, "frame_bytes": 800}
VIDEO = {"kind": "video", "port": 9000, "mean_bps": 1.5e6}
WEB = {"kind": "web", "port": 8080, "mean_bps": 1e6, "transfer_bytes": [5e3, 60e3]}


class Scenario(NamedTuple):
    queueing: list[str]
    test: list[traffic.Flow]  # is measured, and then makes way for the new flow
    staying: list[traffic.Flow]  # hidden from the analysis if it goes to HIDDEN_PORT
    target_ms: int
    free_bps: float  # the rate of the flow's queue, less the mean of what stays in it
    dscp: int = 0
    frame_bytes: int = traffic.FRAME_BYTES  # of the new flow
    burst_bytes: int = 10_000
    offload: bool = False  # the sender and the router hand on TCP segments of up to 64 kB


SCENARIOS = {
    "tbf, CUBIC test": Scenario(TBF, [CUBIC], [], 20, 10e6),
    "tbf, BBR test": Scenario(TBF, [BBR], [], 20, 10e6),
    "tbf, CUBIC test, hidden Poisson": Scenario(TBF, [CUBIC], [POISSON], 30, 6e6),
    "tbf, BBR test, hidden Poisson": Scenario(TBF, [BBR], [POISSON], 30, 6e6),
    "tbf, beside video and web": Scenario(TBF, [], [VIDEO, WEB], 200, 7.5e6),
    "htb, CUBIC test in the default class": Scenario(HTB, [CUBIC], [VIDEO | {"dscp": 46}], 20, 10e6),
    "htb, beside video, BBR in the other class": Scenario(HTB, [], [BBR, VIDEO | {"dscp": 46}], 150, 2.5e6, 46),
    "44 bytes of overhead, test, then calls": Scenario(PPPOE, [CUBIC], [], 50, 8e6 * 214 / 258, frame_bytes=214),
    "ATM cells, test, then calls": Scenario(ATM, [CUBIC], [], 100, 4e6 * 74 / 159, frame_bytes=74, burst_bytes=2000),
    "30 packets of buffer, test, then calls": Scenario(PACKETS, [CUBIC], [], 50, 10e6, frame_bytes=400),
    "offload, CUBIC test": Scenario(ROOMY, [CUBIC], [], 20, 25e6, offload=True),
    "100 Mbit/s, CUBIC test": Scenario(FAST, [CUBIC], [], 20, 100e6),
}


def captured(scenario: Scenario, flows: list[traffic.Flow], seed: int, **options: Any) -> pcapmp.Result:
    with tempfile.TemporaryDirectory() as folder:
        ports = [flow["port"] for flow in flows if traffic.is_udp(flow)]
        with router.network(scenario.queueing), router.capturing(Path(folder), ports, snap_bytes=96):
            for node, device in [("sender", "eth0"), ("router", "ingress"), ("router", "egress")] * scenario.offload:
                router.run(node, f"ethtool -K {device} tso on gso on")
            traffic.drive(flows, SECONDS, seed)
        return pcapmp.analyze(*(Path(folder, f"{point}.pcap") for point in router.POINTS), **options)


def trial(scenario: Scenario, seed: int) -> tuple[float, int, int]:
    """Return the rate admitted, the packets sent at that rate, and how many of them were late or lost."""
    result = captured(
        scenario, scenario.test + scenario.staying, 2 * seed, by="dscp", where=f"dst_port != {HIDDEN_PORT}"
    )
    flow = {
        "burst_bytes": scenario.burst_bytes,
        "packet_bytes": scenario.frame_bytes,
        "delay_ns": f"{scenario.target_ms}ms",
    }
    decision = result.admit(rate_bps=1, aggregate=f"dscp={scenario.dscp}", alone=bool(scenario.test), **flow)
    guaranteed_bps = max(row["rate_bps"] or 0 for row in result.aggregates.to_pylist())
    print(f"{result.path['hops'][0]}; guaranteed {guaranteed_bps / 1e6:.2f} Mbit/s", file=sys.stderr)
    if not decision:
        print(f"not admitted: {decision.reason}", file=sys.stderr)
        return 0, 0, 0
    new = {"kind": "greedy", "port": NEW_PORT, "dscp": scenario.dscp, "burst_bytes": scenario.burst_bytes}
    flows = [new | {"mean_bps": decision.max_rate_bps, "frame_bytes": scenario.frame_bytes}, *scenario.staying]
    packets = captured(scenario, flows, 2 * seed + 1, where=f"dst_port = {NEW_PORT}", packets=True).packets
    assert packets is not None
    delay_ns = pc.subtract(packets["departure_ns"], packets["arrival_ns"]).to_numpy()  # NaN if lost
    return decision.max_rate_bps, len(delay_ns), int(np.count_nonzero(~(delay_ns <= scenario.target_ms * 1e6)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("-k", default="", help="only scenarios with this in their name")
    arguments = parser.parse_args()
    print("| scenario | target | admitted | median share of the free rate | packets sent | late or lost |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    for name, scenario in SCENARIOS.items():
        if arguments.k in name:
            rates_bps, sent, failed = np.transpose([trial(scenario, seed) for seed in range(arguments.seeds)])
            admitted, share = (
                f"{np.count_nonzero(rates_bps)} of {arguments.seeds}",
                np.median(rates_bps) / scenario.free_bps,
            )
            cells = (
                name,
                f"{scenario.target_ms} ms",
                admitted,
                f"{100 * share:.0f} %",
                f"{sent.sum():,.0f}",
                f"{failed.sum():,.0f}",
            )
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
