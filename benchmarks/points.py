"""How the time grows with the points of a path, the aggregates of a chain, and the pairs of an archive."""

import argparse
import os
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa

import pcapmp

START_NS = 1_750_000_000 * 10**9
RECORD = np.dtype(
    [
        *((name, "<u4") for name in ("seconds", "ns", "kept", "length")),
        ("macs", "V12"),
        *((name, ">u2") for name in ("ethertype", "version", "total", "id", "fragment", "ttl_proto", "checksum")),
        *((name, ">u4") for name in ("src", "dst", "ports", "udp", "number")),
        ("rest", "V18"),
    ]
)


def bursty(count, rate_bps, seed=0):
    """Return the arrivals and sizes of bursts that come at four times the link's rate, and load it by half."""
    random = np.random.default_rng(seed)
    size = random.choice([64, 594, 1514], count, p=[7 / 12, 4 / 12, 1 / 12])
    gap_ns = size * 8e9 / (4 * rate_bps)
    gap_ns += (random.random(count) < 0.01) * random.exponential(700 * gap_ns.mean(), count)
    return np.cumsum(gap_ns).astype(np.int64), size


def serve(arrival_ns, size, rate_bps):
    work_ns = np.cumsum(size) * (8e9 / rate_bps)
    return np.ceil(np.maximum.accumulate(arrival_ns - work_ns + size * 8e9 / rate_bps) + work_ns).astype(np.int64)


def write(path, time_ns, size, ttl):
    records, number = np.zeros(len(size), RECORD), np.arange(len(size))
    records["seconds"], records["ns"] = np.divmod(START_NS + time_ns, 10**9)
    fields = {"kept": 64, "length": size, "ethertype": 0x0800, "version": 0x4500, "total": size - 14, "number": number}
    fields |= {"id": number & 0xFFFF, "ttl_proto": ttl << 8 | 17, "src": 0xC0000202, "dst": 0xC6336402}
    for name, value in (fields | {"ports": 4000 << 16 | 9000, "udp": (size - 34) << 16}).items():
        records[name] = value
    with path.open("wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, 64, 1))
        records.tofile(file)


def seconds(*words, repeats=1):
    def once():
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "pcapmp", *map(str, words)], check=True, capture_output=True)
        return time.perf_counter() - start

    return min(once() for _ in range(repeats))


def points(folder, options):
    """The first hop is a 1 Gbit/s queue, and each later one a 10 Gbit/s line."""
    time_ns, size = bursty(options.count or 10_000_000, 1e9)
    files = [folder / f"{number}.pcap" for number in range(options.points)]
    for number, file in enumerate(files):
        write(file, time_ns, size, 64 - number)
        time_ns = serve(time_ns, size, 1e10 if number else 1e9) + 2_000_000
    os.sync()
    pair = seconds("analyze", *files[:2], "-o", folder / "result", repeats=3)
    print(f"| points | seconds | pairs' worth | limit |\n| --- | --- | --- | --- |\n| 2 | {pair:.2f} | 1 | |")
    for count in range(3, len(files) + 1):
        taken = seconds("analyze", *files[:count], "-o", folder / "result", repeats=2)
        print(f"| {count} | {taken:.2f} | {taken / pair:.2f} | {1.2 * (count - 1):.1f} |", flush=True)


def chain(folder, options):
    for aggregates in ((options.count or 10_000) // 10, options.count or 10_000):
        arrival_ns, size = bursty(100 * aggregates, 1e7)
        times_ns = [arrival_ns, left_ns := serve(arrival_ns, size, 1e7), left_ns + 5_000_000]
        for hop in (0, 1):
            columns = {"arrival_ns": times_ns[hop], "departure_ns": times_ns[hop + 1], "size": size}
            table = pa.table(columns | {"key": np.arange(len(size)) % aggregates})
            pcapmp.analyze_table(table, by="key").save(folder / str(hop))
        print(f"{aggregates:,} aggregates: {seconds('chain', folder / '0', folder / '1', '-o', folder / 'path'):.1f} s")


def archive(folder, options):
    """Pairs of 2,000 packets on one path, 24 to a day. Every day lists the same captures."""
    days, captures = (options.count or 10_000) // 24, folder / "captures"
    captures.mkdir()
    for hour in range(24):
        arrival_ns, size = bursty(2000, 4e6 if hour % 3 else 1e6, seed=hour)
        write(captures / f"{hour}.in", arrival_ns + hour * 3600 * 10**9, size, 64)
        write(captures / f"{hour}.out", serve(arrival_ns, size, 1e7) + hour * 3600 * 10**9 + 2_000_000, size, 63)

    def batch(days):
        rows = (f"{day}-{hour},{hour}.in,{hour}.out,a" for day in range(days) for hour in range(24))
        (captures / "list.csv").write_text("\n".join(["name,ingress,egress,site", *rows]))
        workers = os.cpu_count()
        return seconds(
            "batch", captures / "list.csv", "--same-path", "site", "--workers", workers, "-o", folder / "out"
        )

    print(f"the first day: {batch(1):.1f} s", flush=True)
    print(f"up to {24 * days:,} pairs: {batch(days):.1f} s", flush=True)
    print(f"one more day: {batch(days + 1):.1f} s\nnothing new: {batch(days + 1):.1f} s")
    request = "--rate", "100kbps", "--burst", "3kB", "--delay", "1s"
    print(f"a pooled decision: {seconds('admit', folder / 'out', '--path', 'a', *request, repeats=3):.2f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["points", "chain", "archive"])
    parser.add_argument("--count", type=int, help="packets (10 million), aggregates (10,000) or pairs (10,000)")
    parser.add_argument("--points", type=int, default=5)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        {"points": points, "chain": chain, "archive": archive}[options.case](Path(folder), options)


if __name__ == "__main__":
    main()
