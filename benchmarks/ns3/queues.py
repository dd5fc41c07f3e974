"""Checks each of the model's queues against ns-3's on the same arrivals, and compares the speed of the two.

ns-3's device holds one packet ready behind the queue disc, which is the model's `ring`. Its buffers do not count the
packet in that ring, and the model's do. RED and PIE draw at random, so only their distributions can agree.
"""

import resource
import subprocess
import time

import numpy as np
import programs

from pcapmp.model.engine import LOST, Traffic, run
from pcapmp.model.notation import parse_path
from pcapmp.model.traffic import Floats, merge
from pcapmp.simulation import OnOff, Poisson, Steady, Video

RATE_BPS, SECONDS, AGREE_NS = 10e6, 60, 10_000
SOURCES = (
    Steady("400kbps", size_bytes=200, dscp=46),
    Poisson("3Mbps", size_bytes=800),
    Video("2Mbps", "10Mbps", size_bytes=1300),
    OnOff("9Mbps", on_to_off=0.003, off_to_on=0.002, size_bytes=1500),
)
RED = {"MinTh": 20_000, "MaxTh": 60_000, "Wait": "false", "MeanPktSize": 1000, "LinkBandwidth": "10Mbps"}
# The model's settings; ns-3's queue disc, and its attributes
QUEUES: dict[str, tuple[str, str, dict[str, str | int]]] = {
    "FIFO, no loss": ("", "Fifo", {"MaxSize": "100000p"}),
    "FIFO, 100 packets": ("buffer_packets=102", "Fifo", {"MaxSize": "100p"}),
    "FIFO, 100 kB": ("ring=true, buffer=101kB", "Fifo", {"MaxSize": "100000B"}),
    "priority": ("ring=true, scheduler=priority, first=46, buffer_packets=1001", "Prio", {}),
    "CoDel": ("ring=true, dropper=codel", "CoDel", {}),
    "fq_codel": ("ring=true, scheduler=fair, dropper=codel, quantum=1500", "FqCoDel", {}),
    "RED": ("ring=true, dropper=red, red_min=20kB, red_max=60kB, buffer=400kB", "Red", RED | {"MaxSize": "400000B"}),
    "PIE": ("ring=true, dropper=pie", "Pie", {"MaxSize": "1000p", "MaxBurstAllowance": "150ms"}),
    "shaper": ("burst=30kB", "Tbf", {"MaxSize": "100000p", "Rate": "10Mbps", "Burst": 30_000}),
}


def traffic() -> Traffic:
    """Return a mix that fills nine tenths of the link, and overloads it for about a third of a second at a time."""
    streams = [each._packets(SECONDS * 10**9, np.random.default_rng(seed)) for seed, each in enumerate(SOURCES)]
    packets, flow = merge(streams)
    return Traffic(*packets, flow, np.array([source.dscp for source in SOURCES])[flow])


def in_ns3(packets: Traffic, disc: str, attributes: dict[str, str | int]) -> tuple[Floats, float]:
    """Return the departures in ns-3, and the seconds of processor time that it took."""
    name = f"ns3::{disc}QueueDisc"
    settings = {f"{name}::{key}": value for key, value in attributes.items()}
    # A shaper stands before a much faster line, and counts no PPP header.
    words = programs.command("replay", disc=name, rate=1e12 if disc == "Tbf" else RATE_BPS, **settings)
    rows = np.column_stack(packets._replace(size=packets.size + 2 * (disc == "Tbf")))
    text = "\n".join(" ".join(map(str, row)) for row in rows.tolist())
    before_s = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
    said = subprocess.run(words, input=text, capture_output=True, text=True, check=True).stdout
    taken_s = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before_s
    departure_ns = np.array(said.split(), float)
    return np.where(departure_ns < 0, LOST, departure_ns), taken_s


def main() -> None:
    packets = traffic()
    print(f"{len(packets.size):,} packets. Each pair of figures is ns-3's and then the model's.\n")
    print("| queue | same fate, within 10 µs | median delay, ms | 99th percentile, ms | lost, % | times as fast |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    for name, (settings, disc, attributes) in QUEUES.items():
        hops = parse_path(f"queue({RATE_BPS:.0f}bps, {settings})")
        theirs_ns, their_s = in_ns3(packets, disc, attributes)
        run(hops, packets)  # loads the kernels
        began_s = time.process_time()
        ours_ns = run(hops, packets)
        our_s = time.process_time() - began_s
        same = np.mean(np.isclose(ours_ns, theirs_ns, rtol=0, atol=AGREE_NS))
        figures = [
            [*np.percentile((each - packets.arrival_ns)[each != LOST], [50, 99]) / 1e6, 100 * np.mean(each == LOST)]
            for each in (theirs_ns, ours_ns)
        ]
        pairs = " | ".join(f"{theirs:.2f}, {ours:.2f}" for theirs, ours in zip(*figures, strict=True))
        print(f"| {name} | {100 * same:.1f} % | {pairs} | {their_s / our_s:.0f} |", flush=True)


if __name__ == "__main__":
    main()
