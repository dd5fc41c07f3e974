"""The paper's Experiment 3 in ns-3: end-to-end probing against the convolution of the links' curves.

The paper's procedure is written out here, so that the outcome depends on neither pcapmp's simulator nor its estimator.
Needs g++ and ns-3's libraries (Debian's libns3-dev). Simulations are kept in TMPDIR for later runs.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np

CACHE = Path(tempfile.gettempdir(), "pcapmp-experiment3")
LINKS, TRAIN_PACKETS, PROBE_BITS = 4, 400, 1472 * 8
RATES_BPS = 4e6 * np.arange(1, 16)
THRESHOLD_S, MEDIAN_WINDOW, LINK_DELAY_S = 0.004, 3, 0.010
BELOW_THE_LIMIT = 4  # the train at 20 Mbit/s


def simulate(links, buffer, run):
    """Return each probe's time at every node in seconds, by train. It is NaN where the probe never came."""
    program, stored = CACHE / "tandem", CACHE / f"{links}-{buffer}-{run}.npy"
    if not program.exists():
        CACHE.mkdir(exist_ok=True)
        libraries = [f"-lns3-{name}" for name in ("core", "network", "point-to-point")]
        source = Path(__file__).with_name("tandem.cc")
        subprocess.run(["g++", "-O1", "-std=c++17", source, "-o", program, *libraries], check=True)
    if not stored.exists():
        said = subprocess.check_output([program, f"--links={links}", f"--buffer={buffer}", f"--run={run}"])
        np.save(stored, np.frombuffer(said, np.int64).reshape(len(RATES_BPS), TRAIN_PACKETS, links + 1))
    return np.where((times_ns := np.load(stored)) < 0, np.nan, times_ns / 1e9)


def backlogs_bits(times_s, node):
    """Return each train's largest backlog between node 0 and `node`. As in the paper, a dropped probe is ignored."""
    trains = (train[~np.isnan(train[:, node])] for train in times_s)
    waiting = (np.arange(1, len(each) + 1) - np.searchsorted(each[:, node], each[:, 0], "right") for each in trains)
    return PROBE_BITS * np.array([each.max() for each in waiting])


def convex_hull(rates_bps, backlogs):
    """Return the lower convex hull of the backlogs at each rate: the lowest of the chords that span it."""
    x, y = np.r_[0, rates_bps], np.r_[0, backlogs]
    chords = [np.interp(x, x[[i, j]], y[[i, j]], np.inf, np.inf) for j in range(len(x)) for i in range(j)]
    return np.min(chords, axis=0)[1:]


def until_not_convex(backlogs):
    """Return the backlogs of the trains before the one at which the backlog convexity criterion stops the scan."""
    for count in range(MEDIAN_WINDOW, len(backlogs) + 1):
        rates_bps = RATES_BPS[:count]
        excess_s = (backlogs[:count] - convex_hull(rates_bps, backlogs[:count])) / rates_bps
        filtered_s = np.median(np.lib.stride_tricks.sliding_window_view(excess_s, MEDIAN_WINDOW), axis=1)
        if (filtered_s > THRESHOLD_S).any():
            return backlogs[: count - 1]
    return backlogs


def convolved(scans):
    """Return the backlogs of the convolution, which is a sum in the Legendre domain."""
    count = min(map(len, scans))
    return sum(convex_hull(RATES_BPS[: len(each)], each)[:count] for each in scans)


def slope_mbps(backlogs, t_s):
    """Return the slope at `t_s` of the service curve, which is the largest of r·t − B(r)."""
    rates_bps = np.r_[0, RATES_BPS[: len(backlogs)]]
    return rates_bps[np.argmax(rates_bps * t_s - np.r_[0, backlogs])] / 1e6


def mean(values):
    return f"{np.mean(values):.1f} ± {1.96 * np.std(values, ddof=1) / np.sqrt(len(values)):.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--buffer", type=int, default=10_000, help="packets in each link's queue")
    options = parser.parse_args()
    # No link acts on those before it, so one run over all links gives the end-to-end scans of the shorter paths too.
    runs = range(1, options.runs + 1)
    whole = [simulate(LINKS, options.buffer, run) for run in runs]
    single = [[simulate(1, options.buffer, 1000 * link + run) for link in range(1, LINKS + 1)] for run in runs]
    single = [[until_not_convex(backlogs_bits(times_s, 1)) for times_s in links] for links in single]

    lags_ms = (5, 10, 20, 50, 100)
    print("| links | method |", *(f"slope at +{lag} ms |" for lag in lags_ms), "last rate | wait at 20 Mbit/s, ms |")
    print("| --- " * (len(lags_ms) + 4) + "|")
    for links in range(2, LINKS + 1):
        methods = {
            "end to end": [until_not_convex(backlogs_bits(times_s, links)) for times_s in whole],
            "convolution": [convolved(scans[:links]) for scans in single],
        }
        base_s = links * LINK_DELAY_S
        for name, scans in methods.items():
            cells = [mean([slope_mbps(scan, base_s + lag / 1e3) for scan in scans]) for lag in lags_ms]
            cells.append(mean([RATES_BPS[len(scan) - 1] / 1e6 for scan in scans]))
            cells.append(mean([1e3 * (scan[BELOW_THE_LIMIT] / RATES_BPS[BELOW_THE_LIMIT] - base_s) for scan in scans]))
            print(f"| {links} | {name} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
