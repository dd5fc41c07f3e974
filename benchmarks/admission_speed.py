"""How long a decision takes on a loaded result. Exits 1 if one takes a millisecond or more."""

import itertools
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pcapmp

SAMPLES = Path(__file__).parents[1] / "sample_traces"
LIMIT_MS = 1.0
CASES: list[tuple[str, str, dict[str, Any], dict[str, Any]]] = [
    ("beside the measured traffic", "shaper", {}, {}),
    ("with a peak rate", "shaper", {}, {"peak_bps": "50Mbps"}),
    ("alone", "shaper", {}, {"alone": True}),
    ("against a buffer, with a peak rate", "tcp", {}, {"peak_bps": "50Mbps", "alone": True}),
    ("with --epsilon 0", "shaper", {}, {"epsilon": 0}),
    ("with --protect", "shaper", {}, {"protect": "all:1s"}),
    ("refused, with the next step", "tcp", {}, {"count": 50}),
    ("refused for the losses beside TCP", "tcp", {}, {"peak_bps": "2Mbps"}),
    ("by the guarantee", "tcp", {}, {"direction": "reverse", "peak_bps": "50Mbps"}),
    ("with 20 windows", "shaper", {"window_ns": "1s"}, {}),
]


def analysed(sample: str, **options: Any) -> pcapmp.Result:
    return pcapmp.analyze(*(SAMPLES / sample / f"{point}.pcap.gz" for point in ("ingress", "egress")), **options)


def median_ms(work: Callable[[], object], runs: int) -> float:
    times_s = []
    for _ in range(runs):
        start_s = time.perf_counter()
        work()
        times_s.append(time.perf_counter() - start_s)
    return 1e3 * statistics.median(times_s)


def decision_ms(result: pcapmp.Result, arguments: dict[str, Any]) -> float:
    """Return the time of one decision. Every request differs, so that none can be answered from memory."""
    rates = (f"{kbps}kbps" for kbps in itertools.count(1000))
    return median_ms(lambda: result.admit(rate_bps=next(rates), burst_bytes="15kB", delay_ns="1s", **arguments), 1000)


def reservation_ms(result: pcapmp.Result, held: int) -> float:
    """Return the time to reserve one more flow and release it again, beside that many of all kinds."""
    controller = pcapmp.Controller(result)
    for number in range(held):
        flow = {"rate_bps": 1000 + number, "burst_bytes": 2000 + number, "delay_ns": f"{10 + number}s"}
        assert controller.reserve(str(number), peak_bps=10**6 + number if number % 2 else None, **flow)

    def one_more() -> None:
        controller.reserve("new", preset="g711", delay_ns="10s")
        controller.release("new")

    return median_ms(one_more, 1000)


def main() -> int:
    slow = False
    with tempfile.TemporaryDirectory() as folder:
        for name, sample, options, arguments in CASES:
            analysed(sample, **options).save(folder)
            took_ms = decision_ms(pcapmp.load(folder), arguments)
            slow |= took_ms >= LIMIT_MS
            print(f"{name:<40}{took_ms:8.2f} ms")
        for held in 10, 1000:
            took_ms = reservation_ms(analysed("shaper"), held)
            slow |= took_ms >= LIMIT_MS
            print(f"{f'a controller that holds {held:,} flows':<40}{took_ms:8.2f} ms")
        command = [sys.executable, "-m", "pcapmp", "admit", folder, "--rate=1Mbps", "--burst=15kB", "--delay=1s"]
        run = partial(subprocess.run, command, capture_output=True)
        if run().returncode not in (0, 1, 3):
            sys.exit("pcapmp admit failed")
        print(f"{'the whole command':<40}{median_ms(run, 5):8.2f} ms")
    return int(slow)


if __name__ == "__main__":
    sys.exit(main())
