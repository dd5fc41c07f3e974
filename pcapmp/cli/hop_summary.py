"""What the summary of a result says about each hop of a path that was measured at several points."""

from typing import TYPE_CHECKING, Any

from pcapmp.cli.console import print_paragraph, print_table
from pcapmp.units import format_duration, format_rate

if TYPE_CHECKING:
    from pcapmp.api.result import Result

_SHOWN_AGGREGATES = 4


def hops_json(result: "Result") -> dict[str, Any]:
    """Return the entry `hops` of `--json`, or nothing for a result of one hop."""
    return {"hops": result.details["hops"].to_pylist()} if "hops" in result.details else {}


def print_hops(result: "Result") -> None:
    """Print a table of the hops for each of the busiest aggregates."""
    if "hops" not in result.details:
        return
    hops = result.details["hops"].to_pylist()
    for row in result.aggregates.sort_by([("bytes", "descending")])[:_SHOWN_AGGREGATES].to_pylist():
        said = f"the tight hop is {row['tight_hop']}" if row["tight_hop"] else "a hop has no guarantee"
        print_paragraph(f"{row['aggregate']}, {row['direction']}: {said}")
        lines = [
            (hop["hop"], format_rate(hop["rate_bps"]), format_duration(hop["latency_ns"]), hop["verdict"])
            for hop in hops
            if (hop["aggregate"], hop["direction"]) == (row["aggregate"], row["direction"])
        ]
        print_table(("hop", "guaranteed", "latency", "verdict"), lines)
        print()
