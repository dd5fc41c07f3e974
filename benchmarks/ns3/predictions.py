"""Tests predictions in ns-3: measure a path, ask what a change would do, then make that change.

The changed path carries the same demand: the same UDP packets, and the same TCP transfers from the same moments, which
react to it. Each kind of traffic is scored on its median and 99th-percentile delay, and on its loss. The *error* of a
delay is its distance from the true one, as a share of the larger of the two. The loss is *right* if it is within a
factor of two of the true share, or within 0.2 points. A figure is *in the range* if it is within 2 % of it.
"""

import random
import statistics
from dataclasses import dataclass
from typing import Any, NamedTuple

import programs
import studies
from families import with_loads
from studies import Row, percent

import pcapmp


@dataclass(frozen=True)
class Change:
    """Traffic and paths are in the words of path.cc. The factors multiply the rate, the buffer's bytes and the load."""

    seen: str
    hidden: str = ""
    path: str = "fifo"
    becomes: str = ""
    rate: float = 1
    buffer: float = 1
    grow: float = 1


class Scenario(NamedTuple):
    name: str
    change: Change
    seed: int


QUEUES = {"fifo": "fifo", "codel": "codel", "fq_codel": "fq_codel", "prio": "priority:46"}  # path.cc's name: pcapmp's
CHANGES = {
    "udp, faster": Change("video:0.35+onoff:0.2+voice:0.1", rate=1.5),
    "udp, hidden, slower": Change("video:0.3+voice:0.1", "poisson:0.3", rate=0.8),
    "udp, smaller buffer": Change("video:0.35+onoff:0.2", buffer=0.15),
    "udp, growth": Change("video:0.3+poisson:0.35", grow=1.3),
    "web, faster": Change("web:0.5+voice:0.1", rate=2),
    "web, slower": Change("web:0.3+video:0.15", rate=0.7),
    "web, voice first": Change("!voice:0.1+web:0.6", becomes="prio"),
    "web, fq_codel": Change("web:0.5+voice:0.1+video:0.1", becomes="fq_codel"),
    "downloads, smaller buffer": Change("bulk:2+voice:0.1", buffer=0.25),
    "downloads, faster": Change("bulk:3+video:0.2", rate=2),
    "downloads, codel": Change("bulk:2+voice:0.1", becomes="codel"),
    "downloads, fq_codel": Change("bulk:3+voice:0.1+video:0.1", becomes="fq_codel"),
    "web, growth": Change("web:0.45+voice:0.1", grow=1.3),
    "web, smaller buffer": Change("web:0.55+voice:0.1", buffer=0.2),
    "web on fq_codel, faster": Change("web:0.5+voice:0.1+video:0.1", path="fq_codel", rate=1.5),
    "web on priority, slower": Change("!voice:0.1+web:0.4", path="prio", rate=0.75),
    "downloads on fq_codel, slower": Change("bulk:2+voice:0.1+video:0.15", path="fq_codel", rate=0.7),
}
FIGURES = ("delay_p50_ns", "delay_p99_ns", "loss")


def settings(scenario: Scenario) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return path.cc's settings before the change and after it. Its loads and buffers are relative to the rate."""
    name, change, seed = scenario
    dice = random.Random(f"{name} {seed}")
    rate_bps, buffer_s, load = dice.choice([8e6, 12e6, 20e6]), dice.choice([0.15, 0.3]), dice.uniform(0.75, 1)
    same: dict[str, programs.Setting] = {"delay": dice.choice([0.001, 0.005, 0.02]), "seconds": 30, "seed": seed}

    def scaled(traffic: str, factor: float) -> str:  # the load of `bulk` counts connections, so it stays
        return with_loads(traffic, lambda kind, old: f"{old * (1 if 'bulk' in kind else factor):.12g}")

    before = {"path": change.path, "rate": rate_bps, "buffer": buffer_s}
    before |= {"seen": scaled(change.seen, load), "hidden": scaled(change.hidden, load)}
    after = {"path": change.becomes or change.path, "rate": rate_bps * change.rate}
    after |= {"buffer": buffer_s * change.buffer / change.rate, "hidden": scaled(change.hidden, load / change.rate)}
    return same | before, same | after | {"seen": scaled(change.seen, load * change.grow / change.rate)}


def trial(scenario: Scenario) -> list[Row]:
    """Return the true and the predicted figures for each kind of traffic. A refusal predicts that nothing changes."""
    change, (before, after) = scenario.change, settings(scenario)
    measured, changed = studies.measure("dst_port", **before), studies.measure("dst_port", **after)
    try:
        predicted = measured.predict(
            link_rate_bps=after["rate"] if change.rate != 1 else None,
            buffer=int(before["buffer"] * change.buffer * before["rate"] / 8) if change.buffer != 1 else None,
            queue=QUEUES.get(change.becomes),
            grow=change.grow,
        )
        ranges = {row["aggregate"]: row for row in forward(predicted.details["prediction"])}
    except pcapmp.InputError:
        predicted, ranges = measured, {}
    rows = []
    for label, true in figures(changed).items():
        row = {"change": scenario.name, "seed": scenario.seed, "aggregate": label, "refused": not ranges, "true": true}
        ends = [(ranges[label][f"low_{name}"], ranges[label][f"high_{name}"]) for name in FIGURES] if ranges else []
        rows.append(row | {"said": figures(predicted)[label], "before": figures(measured)[label], "ranges": ends})
    return rows


def forward(table: Any) -> list[Row]:
    """Return a table's rows for the forward direction."""
    return [row for row in table.to_pylist() if row["direction"] == "forward"]


def figures(result: pcapmp.Result) -> dict[str, list[float]]:
    """Return the `FIGURES` of each kind of traffic."""
    return {
        row["aggregate"]: [row["delay_p50_ns"], row["delay_p99_ns"], row["lost"] / (row["packets"] + row["lost"])]
        for row in forward(result.aggregates)
        if row["packets"]
    }


def summary(rows: list[Row]) -> dict[str, str]:
    """Return the cells of a group's line."""

    def errors(key: str) -> list[float]:
        return [1 - min(pair) / max(pair) for row in rows for pair in zip(row[key][:2], row["true"][:2], strict=True)]

    losses = [sorted((row["said"][2], row["true"][2])) for row in rows]
    inside = [
        0.98 * low <= true <= 1.02 * high
        for row in rows
        for true, (low, high) in zip(row["true"], row["ranges"], strict=False)
    ]
    return {
        "refused": str(len({(row["change"], row["seed"]) for row in rows if row["refused"]})),
        "median error": percent(statistics.median(errors("said")), 1),
        "delays within 25 %": percent(statistics.mean(error <= 0.25 for error in errors("said"))),
        "losses right": percent(statistics.mean(high <= max(2 * low, low + 0.002) for low, high in losses)),
        "truth in the range": percent(statistics.mean(inside or [0])),
        'error of "nothing changes"': percent(statistics.median(errors("before"))),
    }


def main() -> None:
    arguments = studies.parser(__doc__, seeds=4).parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    groups = {name: [Scenario(name, change, seed) for seed in seeds] for name, change in CHANGES.items()}
    studies.tabulate(arguments, groups, trial, summary)


if __name__ == "__main__":
    main()
