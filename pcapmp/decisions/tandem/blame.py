"""Which hop limits a path, which held its packets up, and which lost them, in sentences."""

from collections.abc import Iterator

import pyarrow.compute as pc

from pcapmp.results.tables import ResultTables, Row, plain
from pcapmp.units import format_duration, format_rate

_NAMED_HOPS = 3
_NOTABLE_SHARE = 0.2  # of the longest wait at any hop; a hop with a shorter one is not worth naming


def hop_totals(tables: ResultTables, direction: str) -> list[Row]:
    """Return the figures of each hop over all aggregates, in the order in which that direction crosses the hops."""
    hops = tables.details.get("hops")
    if hops is None or "position" not in hops.column_names:  # a chain of an earlier release
        return []
    how = dict.fromkeys(("packets", "lost", "lost_blocked"), "sum") | {"latency_relative": "any"}
    how |= dict.fromkeys(("delay_min_ns", "free_rate_bps", "link_rate_bps"), "min")
    how |= dict.fromkeys(("delay_p99_ns", "delay_max_ns", "drop_policy"), "max")
    own = plain(hops.filter(pc.equal(hops["direction"], direction)))
    totals = own.group_by(["position", "hop"], use_threads=False).aggregate(list(how.items()))
    totals = totals.rename_columns({f"{name}_{function}": name for name, function in how.items()})
    return list(totals.sort_by([("position", "ascending" if direction == "forward" else "descending")]).to_pylist())


def guilty_sentences(tables: ResultTables) -> list[str]:
    """Return a few sentences for each direction. A reverse path with no limit and no loss gets none."""
    sentences: list[str] = []
    for direction in ("forward", "reverse"):
        hops = hop_totals(tables, direction)
        own = tables.aggregates.filter(pc.equal(tables.aggregates["direction"], direction))
        tight = own.sort_by([("bytes", "descending")])["tight_hop"].drop_null() if "hops" in tables.details else []
        name = tight[0].as_py() if len(tight) else None
        if len(own) and "hops" in tables.details and (name or not sentences or any(hop["lost"] for hop in hops)):
            said = [f"{direction.capitalize()}, {_limit(name, hops)}.", *_waits(hops), *_losses(hops)]
            sentences.append(" ".join(said))
    return sentences


def _limit(name: str | None, hops: list[Row]) -> str:
    if name is None:
        return "no hop showed a limit"
    hop = next((hop for hop in hops if hop["hop"] == name), {})
    if hop.get("link_rate_bps") is None:
        return f"the tight hop is {name}" + ", a policer" * (hop.get("drop_policy") == "policer")
    return (
        f"the tight hop is {name}, with {format_rate(hop['free_rate_bps'])} of {format_rate(hop['link_rate_bps'])} "
        "free on average"
    )


def _waits(hops: list[Row]) -> Iterator[str]:
    waits = [(hop["delay_max_ns"] - hop["delay_min_ns"], hop["hop"]) for hop in hops if hop["delay_max_ns"] is not None]
    waits.sort(key=lambda each: -each[0])
    notable = [(wait_ns, name) for wait_ns, name in waits if wait_ns > _NOTABLE_SHARE * waits[0][0]]
    if notable:
        listed = (f"{format_duration(wait_ns)} at {name}" for wait_ns, name in notable[:_NAMED_HOPS])
        yield f"Packets waited up to {', and '.join(listed)}."


def _losses(hops: list[Row]) -> Iterator[str]:
    lossy = sorted((hop for hop in hops if hop["lost"]), key=lambda hop: -hop["lost"])
    listed = [
        f"{hop['lost']:,} at {hop['hop']}" + " (of flows that never got through)" * (hop["lost"] == hop["lost_blocked"])
        for hop in lossy[:_NAMED_HOPS]
    ]
    if rest := sum(hop["lost"] for hop in lossy[_NAMED_HOPS:]):
        listed.append(f"{rest:,} at other hops")
    if hops:
        yield f"Packets lost: {', '.join(listed) or 'none'}."
