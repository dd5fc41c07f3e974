"""The guaranteed rate of scans and chirps against the true one, on simulated paths: the README's table here."""

import argparse
from collections.abc import Callable

import numpy as np

import pcapmp
from pcapmp.simulation import (
    Chirp,
    DeficitRoundRobin,
    Element,
    Fifo,
    Link,
    Pareto,
    Poisson,
    Scan,
    Shaper,
    Source,
    Steady,
    simulate,
)

Path = Callable[[float], list[Element]]


def fifo(cross: Callable[..., Source], load: float = 0.5, hops: int = 1) -> Path:
    return lambda rate: [Fifo(rate / (1 - load), cross(rate * load / (1 - load), size_bytes=800))] * hops


PATHS: dict[str, Path] = {
    "link": lambda rate: [Link(rate)],
    "shaper, 30 kB burst": lambda rate: [Shaper(rate, 30_000)],
    "shaper, 300 kB burst": lambda rate: [Shaper(rate, 300_000)],
    "policer, 30 kB burst": lambda rate: [Shaper(rate, 30_000, buffer_bytes=3000)],
    "round robin, busy": lambda rate: [DeficitRoundRobin(2 * rate, Poisson(1.5 * rate))],
    "FIFO, 50 % steady": fifo(Steady),
    "FIFO, 50 % Poisson": fifo(Poisson),
    "FIFO, 80 % Poisson": fifo(Poisson, load=0.8),
    "FIFO, 50 % Pareto": fifo(Pareto),
    "3 FIFOs, 50 % Poisson": fifo(Poisson, hops=3),
}
PROBES = {"scan": (pcapmp.scan, Scan()), "20 chirps": (pcapmp.chirp, Chirp(repeats=20))}


def cells(path: Path, probe: str, runs: int) -> list[str]:
    """The median, lowest and highest share of the true rate, and how many runs were above it."""
    method, source = PROBES[probe]
    shares = []
    for seed in range(runs):
        rate_bps = np.random.default_rng(seed).uniform(15e6, 42e6)
        result = method(simulate(source, path(rate_bps), seed=seed).table)
        shares.append(result.aggregates["rate_bps"][0].as_py() / rate_bps)
    above = sum(share > 1.001 for share in shares)
    return [f"{np.median(shares):.2f} ({min(shares):.2f} to {max(shares):.2f})", str(above)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="for each path and probe")
    runs = parser.parse_args().runs
    print("| path |", *(f"{probe} | above |" for probe in PROBES))
    print("| --- " * (1 + 2 * len(PROBES)) + "|")
    for name, path in PATHS.items():
        print("|", " | ".join([name, *(cell for probe in PROBES for cell in cells(path, probe, runs))]), "|")


if __name__ == "__main__":
    main()
