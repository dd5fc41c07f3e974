"""What the summary of a result says about each hop of a path that was measured at several points."""

from typing import TYPE_CHECKING, Any

from pcapmp.cli.console import print_paragraph, print_records
from pcapmp.labels import aggregate_label
from pcapmp.units import format_duration, format_rate

if TYPE_CHECKING:
    import pyarrow as pa

    from pcapmp.api.result import Result

_SHOWN_ROWS = 5  # of flows or aggregates by hop, unless --top says otherwise


def hops_json(result: "Result") -> dict[str, Any]:
    """Return the entries of `--json` that are by hop, or nothing for a result of one hop."""
    names = [name for name in ("hops", "hop_flows", "hop_rewrites") if name in result.details]
    return {name: result.details[name].to_pylist() for name in names}


def print_hops(result: "Result", order: str | None = None, top: int | None = None) -> None:
    """Name the guilty hop, then print each hop's figures, and the worst aggregates and flows at each hop."""
    from pcapmp.api.result import tables_of

    if "hops" not in (tables := tables_of(result)).details:
        return
    from pcapmp.decisions.tandem.blame import guilty_sentences, hop_totals

    for sentence in guilty_sentences(tables):
        print_paragraph(sentence)
    print()
    totals = [(way, hop) for way in ("forward", "reverse") for hop in hop_totals(tables, way)]
    if not totals:
        return
    print_records([_hop_cells(direction, hop) for direction, hop in totals])
    if any(hop["latency_relative"] for _, hop in totals):
        print("* The hop's two clocks disagree, so its delays are off by a constant.")
    print()
    _print_rewrites(result)
    _print_by_hop(result.details["hops"], "aggregate", order, top or _SHOWN_ROWS)
    if "hop_flows" in result.details:
        _print_by_hop(result.details["hop_flows"], "flow", order, top or _SHOWN_ROWS)


def _hop_cells(direction: str, hop: dict[str, Any]) -> dict[str, str]:
    return {
        "hop": f"{hop['position']}: {hop['hop']}" + " *" * hop["latency_relative"],
        "direction": direction,
        "packets": f"{hop['packets']:,}",
        "lost": f"{hop['lost']:,}",
        "least delay": format_duration(hop["delay_min_ns"]),
        "worst delay": format_duration(hop["delay_max_ns"]),
        "link": format_rate(hop["link_rate_bps"]),
    }


def _print_rewrites(result: "Result") -> None:
    fields: dict[str, dict[str, None]] = {}
    for row in result.details["hop_rewrites"].to_pylist() if "hop_rewrites" in result.details else ():
        fields.setdefault(row["hop"], {})[row["field"]] = None
    if fields:
        print_paragraph("Rewritten: " + "; ".join(f"{', '.join(each)} at {hop}" for hop, each in fields.items()) + ".")
        print()


def _print_by_hop(table: "pa.Table", kind: str, order: str | None, count: int) -> None:
    """Print a line for each of the worst aggregates or flows, with its worst delay and its loss at each hop."""
    lines: dict[tuple[str, str], dict[int, list[dict[str, Any]]]] = {}
    for row in table.select([kind, "direction", "position", "packets", "bytes", "lost", "delay_max_ns"]).to_pylist():
        lines.setdefault((row[kind], row["direction"]), {}).setdefault(row["position"], []).append(row)
    if len({name for name, _ in lines}) < 2:  # a single one has the figures that were just printed
        return

    def ranked(by: str) -> list[tuple[str, str]]:
        scores = {key: max(_score(row, by) for rows in hops.values() for row in rows) for key, hops in lines.items()}
        return sorted(scores, key=lambda key: -scores[key])

    # Without an order, take the worst of each ranking in turn.
    rankings = zip(*map(ranked, [order] if order else ["loss", "lost", "delay"]), strict=True)
    chosen = list(dict.fromkeys(key for keys in rankings for key in keys))[:count]
    positions = sorted({position for hops in lines.values() for position in hops})
    print_records(
        [
            {f"{kind}s: worst delay (lost)": aggregate_label(name) if kind == "aggregate" else name, "direction": way}
            | {f"hop {position}": _cell(lines[name, way].get(position, [])) for position in positions}
            for name, way in chosen
        ]
    )
    print()


def _score(row: dict[str, Any], by: str) -> float:
    if by == "loss":
        return float(row["lost"] / max(row["lost"] + row["packets"], 1))
    return float(row["delay_max_ns" if by == "delay" else by] or 0)


def _cell(rows: list[dict[str, Any]]) -> str:
    """Return the figures of one flow at one hop. A flow has several rows there if its DSCP or VLAN tag varies."""
    delay_ns = max((row["delay_max_ns"] for row in rows if row["delay_max_ns"] is not None), default=None)
    lost = sum(row["lost"] for row in rows)
    return format_duration(delay_ns) + f" ({lost:,})" * bool(lost)
