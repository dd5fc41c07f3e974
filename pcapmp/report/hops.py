"""The sections for a path that was captured at several points, or chained from its hops."""

from collections.abc import Iterator

import polars as pl

from pcapmp.decisions.tandem.blame import hop_totals
from pcapmp.labels import aggregate_label
from pcapmp.report import listings, words
from pcapmp.report.findings import DIRECTIONS, detail
from pcapmp.report.listings import Column, Listing, figure_column
from pcapmp.report.section import Section
from pcapmp.results.tables import ResultTables
from pcapmp.units import format_duration, format_rate

_MOST_LINES = 2000  # the page stores them all for searching, which must not make it large
_HOPS = "Each hop on its own, in the order in which packets cross them. A hop that never queued shows no link rate."
_RELATIVE = "A star marks a hop whose two clocks disagree, so that its delays are off by a constant."


def hop_sections(tables: ResultTables) -> Iterator[Section]:
    """Yield each hop's figures, then where each flow waited and was lost. A result of one hop has neither."""
    totals = [hop | {"direction": direction} for direction in DIRECTIONS for hop in hop_totals(tables, direction)]
    if not totals:
        return
    hops = pl.DataFrame(totals, infer_schema_length=None)
    names = [f"{hop['position']}: {hop['hop']}" + " *" * bool(hop["latency_relative"]) for hop in totals]
    columns = [
        Column("Hop", names),
        *listings.direction_column(hops),
        figure_column("Delivered", hops["packets"], words.number),
        figure_column("Lost", hops["lost"], words.number),
        figure_column("Least delay", hops["delay_min_ns"], format_duration),
        figure_column("Worst delay", hops["delay_max_ns"], format_duration),
        figure_column("Link rate", hops["link_rate_bps"], format_rate),
    ]
    said = [_HOPS, *([_RELATIVE] if any(hop["latency_relative"] for hop in totals) else [])]
    yield Section("Hop by hop", said, Listing("hops", columns))

    kind, rows = ("flow", "hop_flows") if "hop_flows" in tables.details else ("aggregate", "hops")
    if len(lines := detail(tables, rows)) and lines[kind].n_unique() > 1:
        said = [
            f"The worst delay of each {kind} at each hop, and its loss. A dash is a hop that it did not get across."
        ]
        yield Section(f"{kind.capitalize()}s by hop", said, _by_hop(lines, kind))


def _by_hop(lines: pl.DataFrame, kind: str) -> Listing:
    """Return a line for each flow or aggregate, with its columns for each hop, and the worst first."""
    keys = [kind, "direction"]
    # A flow has several lines at one hop if its DSCP or VLAN tag varies.
    lines = lines.group_by(*keys, "position", maintain_order=True).agg(
        pl.col("packets", "lost").sum(), pl.col("delay_max_ns").max()
    )
    worst = (
        lines.group_by(keys, maintain_order=True)
        .agg(share=listings.LOST_SHARE.max(), delay_ns=pl.col("delay_max_ns").max())
        .sort("share", "delay_ns", descending=True, nulls_last=True, maintain_order=True)
        .head(_MOST_LINES)
    )
    labels = [aggregate_label(label) if kind == "aggregate" else label for label in worst[kind]]
    columns = [Column(kind.capitalize(), labels), *listings.direction_column(worst)]
    for position in lines["position"].unique().sort():
        at_hop = worst.join(lines.filter(position=position), on=keys, how="left", maintain_order="left")
        columns.append(figure_column(f"Delay at {position}", at_hop["delay_max_ns"], format_duration))
        if at_hop["lost"].sum():
            columns.append(figure_column(f"Lost at {position}", at_hop["lost"], words.number))
    return Listing("by-hop", columns, "worst")
