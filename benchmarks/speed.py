"""Times the whole `pcapmp analyze` command beside `tcpdump -r FILE -w /dev/null` on both files.

    .venv/bin/python benchmarks/speed.py [CASE...] [--packets N] [--runs N] [--folder DIR]

Needs Linux and tcpdump, and 200 bytes of disk a packet. Exits with 1 if a case misses its target.
The case `pipes` runs only if it is named, by default on a billion packets.
"""

import argparse
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pyarrow.parquet as pq
from workloads import RATE_BPS, Workload

PCAPMP = Path(sys.executable).with_name("pcapmp")
HERE = Path(__file__).parent
SAMPLE = [HERE.parent / f"sample_traces/shaper/{point}.pcap.gz" for point in ("ingress", "egress")]


@dataclass(frozen=True)
class Case:
    workload: Workload
    target: float | None = None  # times the baseline
    options: tuple[str, ...] = ()
    share: float = 1.0  # of --packets


CASES = {
    "bursty": Case(Workload(), 1.0),
    "constant": Case(Workload(steady=True), 1.0),
    "nearly-full": Case(Workload(load=0.98), 1.0),
    "flows": Case(Workload(flows=10_000), 1.7, ("--by", "flow")),
    "million-flows": Case(Workload(flows=1_000_000), 1.7),
    "real-link": Case(Workload(load=0.9, tcp=True, real_link=True)),
    "pcapng": Case(Workload(pcapng=True)),
    "gzip": Case(Workload(compression="gzip")),
    "zstd": Case(Workload(compression="zstd")),
    "whole": Case(Workload(whole=True), share=0.2),
    "tcp-nat": Case(Workload(tcp=True, nat=True)),
}
TARGET_PACKETS = 10**7  # with fewer, start-up is most of the time
DPKT_PACKETS = 200_000
PIPED_PACKETS, PIPED_MEMORY_BYTES = 10**9, 2 << 30


class Cost(NamedTuple):
    seconds: float
    memory_mib: float  # the peak of anonymous memory
    disk_bytes: int  # the most by which the temporary folder's free space fell
    cpu_seconds: float


def cost(*words: object, **environment: str) -> Cost:
    peak_kib, temporary = 0, environment.get("TMPDIR", tempfile.gettempdir())
    free_bytes = least_free_bytes = shutil.disk_usage(temporary).free
    with tempfile.TemporaryFile("w+") as said:
        start, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
        process = subprocess.Popen(list(map(str, words)), stdout=said, stderr=said, env=os.environ | environment)
        while process.poll() is None:
            status = Path(f"/proc/{process.pid}/status").read_text()
            peak_kib = max(peak_kib, int((status.partition("RssAnon:")[2] or "0").split()[0]))
            least_free_bytes = min(least_free_bytes, shutil.disk_usage(temporary).free)
            time.sleep(0.01)
        seconds, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
        if process.returncode:
            said.seek(0)
            sys.exit(f"{words[0]} failed: {said.read()}")
    cpu_seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return Cost(seconds, peak_kib / 1024, free_bytes - least_free_bytes, cpu_seconds)


def check(name: str, result: Path, count: int) -> None:
    """Exit unless every packet is accounted for, and no guarantee is faster than the link."""
    rows = pq.read_table(result / "aggregates.parquet").to_pylist()
    counted = sum(row["packets"] + row["lost"] + row["outside"] for row in rows)
    if counted != count or any(row["unexpected"] for row in rows) or rows[0]["rate_bps"] > 1.01 * RATE_BPS:
        sys.exit(f"{name}: the result is wrong: {rows[:2]}")


def baseline_seconds(files: tuple[Path, Path], compression: str | None) -> float:
    copy = "tcpdump -w /dev/null" + (" -Z root" if os.geteuid() == 0 else "")
    script = f'{compression} -dc <"$0" | {copy} -r -' if compression else f'{copy} -r "$0"'
    return sum(cost("sh", "-c", script, file).seconds for file in files)


def race(name: str, packets: int, runs: int, folder: Path) -> bool:
    """Print the best times of `runs`, and the range of the ratios. Return whether the best meet the target."""
    case, count = CASES[name], int(packets * CASES[name].share)
    files = case.workload.write(folder, count)
    os.sync()
    baselines, costs = [], []
    for _ in range(runs):
        baselines.append(baseline_seconds(files, case.workload.compression))
        costs.append(cost(PCAPMP, "analyze", *files, *case.options, "-o", folder / "result"))
    check(name, folder / "result", count)
    seconds, memory_mib, *_ = min(costs)
    ratio = seconds / min(baselines)
    ratios = [each.seconds / baseline for each, baseline in zip(costs, baselines, strict=True)]
    limit = case.target if packets >= TARGET_PACKETS else None
    target = f"{limit} ×" if limit else ""
    print(
        f"| {name} | {count:,} | {seconds:.1f} s | {min(baselines):.1f} s | {ratio:.2f} × "
        f"| {min(ratios):.2f} to {max(ratios):.2f} × | {target} | {memory_mib:.0f} MiB |",
        flush=True,
    )
    return limit is None or ratio <= limit


def pipes(count: int, folder: Path) -> None:
    """Write the captures into two pipes as they are read, so that they never exist as files. Memory is limited."""
    for point, other in (("ingress", "egress"), ("egress", "ingress")):
        # Each pipe has a writer of its own. One writer would block on the first while pcapmp waits for the second.
        (folder / point).mkdir(parents=True)
        os.mkfifo(folder / point / point)
        (folder / point / other).symlink_to(os.devnull)
        threading.Thread(target=Workload().write, args=(folder / point, count), daemon=True).start()
    words = (PCAPMP, "analyze", folder / "ingress/ingress", folder / "egress/egress", "-o", folder / "result")
    used = cost("prlimit", f"--data={PIPED_MEMORY_BYTES}", *words, TMPDIR=str(folder))
    check("pipes", folder / "result", count)
    print(
        f"{count:,} packets from each of two pipes: {used.seconds:.0f} s, {used.cpu_seconds:.0f} s of CPU time, "
        f"{used.memory_mib:.0f} MiB of memory and {used.disk_bytes / 1e9:.1f} GB of disk."
    )


def start_up(runs: int, folder: Path) -> None:
    words = (PCAPMP, "analyze", *SAMPLE, "-o", folder / "result")
    first, *later = (cost(*words, NUMBA_CACHE_DIR=str(folder / "kernels")).seconds for _ in range(1 + runs))
    print(f"The sample pair: {first:.1f} s for the first run, which compiles, then {min(later):.2f} s.")
    print(f"--help: {min(cost(PCAPMP, '--help').seconds for _ in range(runs)):.2f} s.")


def plain_dpkt(packets: int, folder: Path) -> None:
    seconds = cost(sys.executable, HERE / "plain_dpkt.py", *Workload().write(folder, DPKT_PACKETS)).seconds
    print(f"A plain dpkt script: {seconds * packets / DPKT_PACKETS:.0f} s, scaled from {DPKT_PACKETS:,} packets.")


def main() -> int:
    everything = [*CASES, "dpkt", "start-up"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join([*everything, "pipes"]))
    parser.add_argument("--packets", type=lambda text: int(float(text)), help="in each capture")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--folder", type=Path, help="where the captures go for the time being")
    options = parser.parse_args()
    chosen = options.cases or everything
    packets = options.packets or TARGET_PACKETS
    if unknown := set(chosen) - {*everything, "pipes"}:
        parser.error(f"no such case: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
        folder = Path(scratch)
        cost(PCAPMP, "analyze", *SAMPLE, "-o", folder / "result")  # compiles, if need be
        print("| case | packets in each file | pcapmp | baseline | ratio | over all runs | target | memory |")
        print("| --- " * 8 + "|")
        met = [race(name, packets, options.runs, folder) for name in chosen if name in CASES]
        if "dpkt" in chosen:
            plain_dpkt(packets, folder)
        if "start-up" in chosen:
            start_up(options.runs, folder)
        if "pipes" in chosen:
            pipes(options.packets or PIPED_PACKETS, folder / "pipes")
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
