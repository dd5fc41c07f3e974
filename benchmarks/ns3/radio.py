"""Closes the admission loop on the recorded capacity of real cellular links. It needs no ns-3.

Give it a folder of traces in mahimahi's format, named *.up, *.down or *.xz. Each line is a millisecond in which the
link could carry one packet of 1,500 bytes. A test keeps the link busy for two minutes, pcapmp is asked for the largest
flow that may take the test's place, and that flow is sent in the next 30 s. Such a link is often not what it was a
minute ago, so refusing is often right. admission.py defines a miss and the limit.
"""

import argparse
import lzma
import statistics
from pathlib import Path

import numpy as np
from admission import GRAZED, MISSED, ROOMY, TRIFLE
from studies import Row, percent

import pcapmp
from pcapmp.model.traffic import Integers

MS, S = 10**6, 10**9
SIZE_BYTES, BURST_PACKETS, BASE_NS = 1500, 10, 20 * MS
MEASURED_NS, LATER_NS, TARGETS_NS = 120 * S, 30 * S, (400 * MS, 1000 * MS, 3000 * MS)
WINDOW_NS = 240 * MS  # the test's window holds this long at the link's mean rate


def chances_ns(file: Path) -> Integers:
    """Return when the link could send each packet. Those of one millisecond are spread over it."""
    text = lzma.decompress(file.read_bytes()) if file.suffix == ".xz" else file.read_bytes()
    ms = np.array(text.split(), np.int64)
    first, end = np.searchsorted(ms, ms), np.searchsorted(ms, ms, "right")
    return ms * MS + (np.arange(len(ms)) - first) * MS // (end - first)


def departures_ns(link_ns: Integers, arrival_ns: Integers) -> Integers:
    """Return when each packet arrives beyond the link, which it crosses at the first chance that is still free."""
    number = np.arange(len(arrival_ns))
    taken = np.maximum.accumulate(np.searchsorted(link_ns, arrival_ns) - number) + number
    return np.append(link_ns, link_ns[-1] + 100 * S)[np.minimum(taken, len(link_ns))] + BASE_NS


def test_arrivals_ns(link_ns: Integers, start_ns: int) -> Integers:
    """Return the packets of a sender with a fixed window, which sends one for each acknowledgement."""
    ahead_ns, chance = link_ns[link_ns >= start_ns].tolist(), 0
    window = max(10, int(np.searchsorted(ahead_ns, start_ns + MEASURED_NS) * WINDOW_NS / MEASURED_NS))
    sent_ns = [start_ns + number * 100_000 for number in range(window)]
    for time_ns in sent_ns:
        while ahead_ns[chance] < time_ns:
            chance += 1
        if (again_ns := max(ahead_ns[chance] + 2 * BASE_NS, sent_ns[-1] + 12_000)) < start_ns + MEASURED_NS:
            sent_ns.append(again_ns)
        chance += 1
    return np.array(sent_ns)


def failing(link_ns: Integers, start_ns: int, rate_bps: float, target_ns: int) -> float:
    """Return the share of a greedy flow's packets that are late."""
    count = int(rate_bps * LATER_NS / 8e9 / SIZE_BYTES) + BURST_PACKETS
    after_burst = np.maximum(np.arange(count) - BURST_PACKETS + 1, 0)
    arrival_ns = start_ns + (after_burst * SIZE_BYTES * 8e9 / rate_bps).astype(np.int64)
    return float(np.mean(departures_ns(link_ns, arrival_ns) - arrival_ns > target_ns))


def limit_bps(link_ns: Integers, start_ns: int, target_ns: int) -> float:
    """Return the largest rate that is not grazed."""
    low_bps, high_bps = 0.0, 100e6
    for _ in range(14):
        middle_bps = (low_bps + high_bps) / 2
        grazed = failing(link_ns, start_ns, middle_bps, target_ns) > GRAZED
        low_bps, high_bps = (low_bps, middle_bps) if grazed else (middle_bps, high_bps)
    return low_bps


def trial(link_ns: Integers, start_ns: int) -> list[Row]:
    """Return, for each target, what was offered after a test from `start_ns`, and what came of it."""
    arrival_ns, end_ns = test_arrivals_ns(link_ns, start_ns), start_ns + MEASURED_NS
    packets = {"arrival_ns": arrival_ns, "departure_ns": departures_ns(link_ns, arrival_ns)}
    result = pcapmp.analyze_table(packets | {"size": np.full(len(arrival_ns), SIZE_BYTES)})
    mean_bps = float(np.ptp(np.searchsorted(link_ns, [start_ns, end_ns]))) * SIZE_BYTES * 8e9 / MEASURED_NS
    flow = {"rate_bps": "1kbps", "burst_bytes": BURST_PACKETS * SIZE_BYTES, "packet_bytes": SIZE_BYTES, "alone": True}
    rows = []
    for target_ns in TARGETS_NS:
        offered_bps = result.admit(delay_ns=target_ns, **flow).max_rate_bps
        offered_bps *= offered_bps >= TRIFLE * mean_bps
        row = {"offered_bps": offered_bps, "limit_bps": limit_bps(link_ns, end_ns, target_ns), "mean_bps": mean_bps}
        rows.append(row | {"failing": failing(link_ns, end_ns, offered_bps, target_ns) if offered_bps else 0})
    return rows


def print_line(name: str, rows: list[Row]) -> None:
    """Print the summary of one trace, or of all."""
    roomy = [row for row in rows if row["limit_bps"] >= ROOMY * row["mean_bps"]]
    shares = [min(row["offered_bps"] / row["limit_bps"], 1) * (row["failing"] <= MISSED) for row in roomy]
    admitted, missed = sum(row["offered_bps"] > 0 for row in rows), sum(row["failing"] > MISSED for row in rows)
    share = percent(statistics.mean(shares or [0]))
    print(f"| {name} | {len(rows)} | {len(roomy)} | {admitted} | {missed} | {share} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("-k", default="", help="only the traces with this in their name")
    arguments = parser.parse_args()
    print("| trace | asked | had room | admitted | missed | mean share of the limit |\n| --- |" + " ---: |" * 5)
    everything: list[Row] = []
    for file in sorted(arguments.folder.iterdir()):
        if arguments.k in file.name and file.suffix in (".xz", ".up", ".down"):
            link_ns = chances_ns(file)
            starts_ns = range(0, link_ns[-1] - MEASURED_NS - LATER_NS - 5 * S, 60 * S)
            rows = [row for start_ns in starts_ns for row in trial(link_ns, start_ns)]
            print_line(file.stem, rows)
            everything += rows
    print_line("**all**", everything)


if __name__ == "__main__":
    main()
