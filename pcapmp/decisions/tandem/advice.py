"""The next step for a result that was made of other results, and so has no captures of its own to analyse again."""

import pyarrow.compute as pc

from pcapmp.results.path import queue_rows
from pcapmp.results.tables import ResultTables, plain


def hop_advice(tables: ResultTables, aggregate: str, direction: str) -> str | None:
    """Return what would let such a result show the limit that it does not show, or None for any other result."""
    command, queues = tables.provenance.command, queue_rows(tables, direction)
    flag = "--link-rate" if direction == "forward" else "--reverse-link-rate"
    again = "analyse its two captures" if command == "analyze" else "analyse it"
    join = "then join the hops with 'pcapmp chain'"
    if idle := next((row["idle_hop"] for row in queues if row.get("idle_hop")), None):
        return f"State the rate of {idle}: {again} with {flag} RATE, {join}."
    if any(row["free_rate_bps"] is not None for row in queues):
        return None
    if command == "pool":
        return f"Add a pair that was captured while the path was busy, or run the batch again with {flag} RATE."
    if command != "chain":
        return None
    hops = plain(tables.details["hops"])
    own = hops.filter((pc.field("aggregate") == aggregate) & (pc.field("direction") == direction)).to_pylist()
    names = ", ".join(row["hop"] for row in own if row["verdict"] in ("unsaturated", "insufficient"))
    return (
        f"State the rates of the hops that never queued ({names}): analyse each with {flag} RATE, {join}."
        if names
        else None
    )
