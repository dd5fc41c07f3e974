"""The sections of a service-level report: the limits, the figures that they speak of, and what the path did."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from pcapmp.decisions.service_levels import Check, cells
from pcapmp.report import listings, words
from pcapmp.report.findings import detail, is_batch
from pcapmp.report.listings import Column, Listing
from pcapmp.report.section import Section
from pcapmp.results.findings import loss_sentences
from pcapmp.results.tables import ResultTables
from pcapmp.units import format_duration

CHECK_TITLES = {
    "kept": "The service level was kept",
    "broken": "The service level was not kept",
    "unknown": "The captures cannot tell whether the service level was kept",
}
_MOST_LINES = 2000  # of a table here. The page stores them all for searching, which must not make it large
_DELAYS = {
    "Median": "delay_p50_ns",
    "95 %": "delay_p95_ns",
    "99 %": "delay_p99_ns",
    "99.9 %": "delay_p999_ns",
    "Worst": "delay_max_ns",
    "Jitter": "ipdv_p99_ns",
}
_COUNTS = {"Most lost in a row": "loss_run_max", "Reordered": "reordered_late"}
_ECN_VALUES = "In the field ecn, 0 is Not-ECT, 1 and 2 are ECT, and 3 is CE: a mark of congestion."


def limit_section(check: Check) -> Section:
    """Return a line for each limit and aggregate, with the worst of the windows and pairs that were held to it."""
    by_limit: dict[tuple[Any, ...], list[dict[str, Any]]] = {}
    for row in check.rows:  # the worst come first
        by_limit.setdefault(tuple(row[name] for name in ("aggregate", "direction", "figure", "limit")), []).append(row)
    lines = [_limit_line(rows) for rows in list(by_limit.values())[:_MOST_LINES]]
    columns = [Column(heading, [line[heading] for line in lines]) for heading in lines[0]]
    said = ["Each limit is the most that its figure may be."]
    if any(len(rows) > 1 for rows in by_limit.values()):
        said[0] += " It holds for each window or pair on its own, and the worst of them is shown."
    if len(by_limit) > _MOST_LINES:
        said.append(f"These are the {_MOST_LINES:,} worst of {len(by_limit):,}; 'pcapmp check --json' has them all.")
    return Section("The limits", said, Listing("limits", listings.in_use(columns), "worst"))


def _limit_line(rows: list[dict[str, Any]]) -> dict[str, str]:
    worst, text = rows[0], cells(rows[0])
    alike = sum(row["outcome"] == worst["outcome"] for row in rows)
    return {
        "Outcome": worst["outcome"] + (f" in {alike:,} of {len(rows):,}" if len(rows) > 1 else ""),
        **{name.capitalize(): text[name] for name in ("aggregate", "direction", "figure", "limit", "measured", "pair")},
        "Window": "-" if worst["window_start_ns"] is None else words.instant(worst["window_start_ns"]),
        "Why": worst["why"] or "-",
    }


def delay_sections(found: pl.DataFrame, worst_first: bool) -> Iterator[Section]:
    """Yield each finding's percentiles of delay, its jitter and its loss, if any packet was timed.

    The busiest come first, unless the report has no table of the worst flows and this one must say who suffered.
    """
    if not found["delay_p50_ns"].count():
        return
    if worst_first:
        found = found.sort(listings.LOST_SHARE, "delay_max_ns", descending=True, nulls_last=True, maintain_order=True)
    shown, order = found.head(_MOST_LINES), "worst" if worst_first else "busiest"
    delays = {heading: shown[name] for heading, name in _DELAYS.items() if name in shown and shown[name].count()}
    counts = {heading: shown[name] for heading, name in _COUNTS.items() if name in shown and shown[name].sum()}
    columns = [
        *listings.name_columns(shown),
        *(listings.figure_column(heading, values, format_duration) for heading, values in delays.items()),
        listings.share_lost_column(shown),
        *(listings.figure_column(heading, values, words.number) for heading, values in counts.items()),
    ]
    said = "The one-way delay within which each share of the packets got through."
    if "Jitter" in delays:
        said += " Jitter is the change in delay from one packet of a flow to the next that 99 % stayed within."
    if (shown["windows"] > 1).any():
        said += " Each delay is that of the window in which it was longest."
    if len(shown) < len(found):
        said += f" Only the {len(shown):,} {order} of {len(found):,} are listed."
    yield Section("Delay and jitter", [said], Listing("delays", columns, order))


def cause_sections(tables: ResultTables) -> Iterator[Section]:
    """Yield why packets were lost and what the path rewrote, each only if there is something to say."""
    if is_batch(tables):
        return
    if causes := loss_sentences(tables):
        yield Section("Why packets were lost", causes)
    rewrites = detail(tables, "hop_rewrites" if "hop_rewrites" in tables.details else "rewrites").head(_MOST_LINES)
    if len(rewrites):
        texts = [name for name in ("hop", "direction", "field", "before", "after") if name in rewrites]
        columns = [Column(name.capitalize(), rewrites[name].fill_null("various").to_list()) for name in texts]
        columns.append(listings.figure_column("Packets", rewrites["packets"], words.number))
        said = ["The header fields that differ between the capture before the path and the one after it."]
        said += [_ECN_VALUES] if "ecn" in rewrites["field"] else []
        yield Section("What the path rewrote", said, Listing("rewrites", columns, "first"))
