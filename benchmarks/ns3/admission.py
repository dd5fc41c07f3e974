"""Closes the admission loop in ns-3: measure a path, ask for the largest flow, then send that flow on another day.

An admitted flow is *grazed* if over 0.1 % of its packets are late or lost, and *misses* if over 1 % are. The *limit* is
the largest rate that is not grazed on that other day, found by trial. A refusal or a miss gets 0 % of it.
"""

import random
import statistics
from collections.abc import Callable
from typing import NamedTuple

import programs
import studies
from families import FAMILIES, Family, at_random, with_loads
from studies import Row, percent

GRAZED, MISSED = 0.001, 0.01
BISECTIONS = 6
TRIFLE = 0.01  # of the link; a smaller offer counts as a refusal
ROOMY = 0.05  # of the link; a scenario whose limit is lower has no share to speak of
FEW_LOSSES = 20  # too few to show how the queue drops


class Scenario(NamedTuple):
    name: str
    family: Family
    seed: int


def trial(scenario: Scenario) -> list[Row]:
    """Return what was offered in one scenario, what came of it, and the limit."""
    name, family, seed = scenario
    dice, is_radio = random.Random(f"{name} {seed}"), "wifi" in family.path

    def drawn(traffic: str) -> str:
        return with_loads(traffic, lambda _, load: f"{load * dice.uniform(0.5, 1):.3f}")

    rate_bps = 10e6 if is_radio else dice.choice([8e6, 12e6, 20e6])
    path: dict[str, programs.Setting] = {"path": family.path, "rate": rate_bps, "seconds": 15 if is_radio else 30}
    path |= {"delay": dice.choice([0.001, 0.005, 0.02]), "buffer": dice.choice([0.15, 0.3])}
    path["hidden"], seen = drawn(family.hidden), drawn(family.seen)
    burst_bytes = family.packet_bytes * dice.randint(3, 25)
    later = path | {"seen": "" if family.alone else seen, "seed": 2 * seed + 1, "flow_burst": burst_bytes}
    later |= {"flow_packet": family.packet_bytes, "flow_first": int(family.aggregate == "dscp=46")}
    # The target is one that a modest flow meets.
    target_s = round(programs.simulate(**later, flow_bps=rate_bps / 10, target=9)[3] * dice.uniform(1.3, 3), 5)

    def failing(flow_bps: float) -> float:
        sent, late, lost, _ = programs.simulate(**later, flow_bps=round(flow_bps), target=target_s)
        return (late + lost) / sent

    result = studies.measure(family.by, **path, seen=seen, seed=2 * seed)
    flow = {"burst_bytes": burst_bytes, "packet_bytes": family.packet_bytes, "delay_ns": f"{target_s}s"}
    decision = result.admit(rate_bps="1kbps", aggregate=family.aggregate, alone=family.alone, **flow)
    offered_bps = decision.max_rate_bps if decision.max_rate_bps >= TRIFLE * rate_bps else 0
    model = next((row for row in (result.path.to_pylist() if result.path else []) if row["direction"] == "forward"), {})
    row = {"family": name, "seed": seed, "captures": result.metadata["inputs"], "link_bps": rate_bps, **flow}
    row |= {"limit_bps": limit_bps(failing, 1.25 * rate_bps), "offered_bps": offered_bps, "reason": decision.reason}
    row |= {"failing": failing(offered_bps) if offered_bps else 0, "model": model}
    return [row | {"named": is_named_right(family, rate_bps, model, sum(result.aggregates["lost"].to_pylist()))}]


def limit_bps(failing: Callable[[float], float], high_bps: float) -> float:
    """Return the largest rate below `high_bps` that is not grazed."""
    low_bps = 0.0
    for _ in range(BISECTIONS):
        middle_bps = (low_bps + high_bps) / 2
        low_bps, high_bps = (low_bps, middle_bps) if failing(middle_bps) > GRAZED else (middle_bps, high_bps)
    return low_bps


def is_named_right(family: Family, rate_bps: float, model: Row, lost: int) -> bool:
    """Return whether the scheduler, the drops and the rate are the true ones. A lowest class may call itself FIFO."""
    schedulers = {"fq_codel": ["fair"], "prio": ["priority"] + ["fifo"] * family.alone}.get(family.path, ["fifo"])
    if "wifi" in family.path:  # its queue also drops by age, and its link has no one rate
        return model.get("scheduler") in schedulers
    drops = ["aqm" if family.path in ("codel", "fq_codel", "pie", "red") else "tail"] + [None] * (lost < FEW_LOSSES)
    rate_right = family.path in ("varying", "tandem") or abs((model.get("link_rate_bps") or 0) / rate_bps - 1) < 0.03
    return model.get("scheduler") in schedulers and model.get("drop_policy") in drops and rate_right


def summary(rows: list[Row]) -> dict[str, str]:
    """Return the cells of a group's line."""
    shares = [
        0 if row["failing"] > MISSED else min(row["offered_bps"] / row["limit_bps"], 1)
        for row in rows
        if row["limit_bps"] >= ROOMY * row["link_bps"]
    ]
    return {
        "runs": str(len(rows)),
        "admitted": str(sum(row["offered_bps"] > 0 for row in rows)),
        "grazed": str(sum(row["failing"] > GRAZED for row in rows)),
        "missed": str(sum(row["failing"] > MISSED for row in rows)),
        "worst late or lost": percent(max(row["failing"] for row in rows), 1),
        "median share of the limit": percent(statistics.median(shares or [0])),
        "path named right": str(sum(row["named"] for row in rows)),
    }


def main() -> None:
    parser = studies.parser(__doc__, seeds=6)
    parser.add_argument("--random", type=int, metavar="N", help="N scenarios drawn at random, in place of the families")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + (arguments.random or arguments.seeds))
    groups: dict[str, list[Scenario]] = {}
    for seed in seeds:
        for name, family in [at_random(seed)] if arguments.random else FAMILIES.items():
            groups.setdefault(family.path if arguments.random else name, []).append(Scenario(name, family, seed))
    studies.tabulate(arguments, groups, trial, summary)


if __name__ == "__main__":
    main()
