"""A comparison in words and cells, which the terminal and the report share."""

from typing import Any

from pcapmp.decisions.comparison import DELAYS, Comparison
from pcapmp.labels import aggregate_label, format_share
from pcapmp.units import format_duration, format_rate, format_size

FIGURES = {
    "delay_min": "lowest delay",
    "delay_p50": "median delay",
    "delay_p95": "95th percentile",
    "delay_p99": "99th percentile",
    "delay_p999": "99.9th percentile",
    "ipdv_p99": "jitter",
    "loss": "loss",
    "loss_run": "longest run of loss",
    "reordering": "reordering",
}
_COLUMNS = (
    "delay_min",
    "delay_p50",
    "delay_p99",
    "loss",
)  # a line has no room for more; the others show if they changed
MEANING = (
    "A figure counts as changed if it moved further than it does between the parts of one trace. "
    "An aggregate is worse if any of its figures is."
)
_NAMED_AGGREGATES = 3  # in a sentence; the JSON has them all
_PATH_COLUMNS: dict[str, tuple[str, Any]] = {
    "link_rate_bps": ("link rate", format_rate),
    "scheduler": ("scheduler", str),
    "drop_policy": ("drop policy", str),
    "buffer_bytes": ("buffer", format_size),
    "hidden_rate_bps": ("hidden traffic", format_rate),
}


def headline(comparison: Comparison) -> str:
    """Return the answer, with the figures that moved in the busiest aggregate that changed, and in the path."""
    rows, change = comparison.aggregates, comparison.change
    sentences = [
        f"The path's {_PATH_COLUMNS[column][0]} ({row['direction']}) went from "
        f"{_path_cell(row['before'], column)} to {_path_cell(row['after'], column)}."
        for row in comparison.path
        for column in row["worse"] + row["better"] + row["changed"]
    ]
    if changed := [row for row in rows if row["change"] == change != "same"]:
        count, row = len(changed), changed[0]
        moved = ", ".join(
            f"the {FIGURES[figure]} went from {' to '.join(values(row, figure))}" for figure in row[change]
        )
        tally = f"{count:,} of {len(rows):,} rows {'is' if count == 1 else 'are'} {change}. " if len(rows) > 1 else ""
        return " ".join([f"{tally}In {aggregate_label(row['aggregate'])} ({row['direction']}), {moved}.", *sentences])
    if rows[0]["change"] == "same":
        sentences.append("No aggregate's delay or loss changed by more than it varies within one trace.")
    return " ".join(sentences)


def amounts(row: dict[str, Any], figure: str) -> tuple[Any, Any]:
    """Return a figure before and after, as numbers."""
    unit = "_ns" if figure in DELAYS else ""
    return row[f"{figure}_before{unit}"], row[f"{figure}_after{unit}"]


def values(row: dict[str, Any], figure: str) -> tuple[str, str]:
    """Return a figure before and after, as text."""
    written = format_duration if figure in DELAYS else "{:,}".format if figure == "loss_run" else format_share
    before, after = ("-" if amount is None else written(amount) for amount in amounts(row, figure))
    return before, after


def aggregate_cells(row: dict[str, Any]) -> dict[str, str]:
    """Return one line of the table. A star marks a figure that changed."""
    cells = {"aggregate": aggregate_label(row["aggregate"]), "direction": row["direction"], "change": row["change"]}
    changed = row["worse"] + row["better"]
    for figure in _COLUMNS:
        cells[FIGURES[figure]] = " → ".join(values(row, figure)) + (" *" if figure in changed else "  ")
    others = (f"{FIGURES[figure]} {' → '.join(values(row, figure))}" for figure in changed if figure not in _COLUMNS)
    return cells | {"also changed": ", ".join(others)}


def path_cells(comparison: Comparison) -> list[dict[str, str]]:
    """Return a line for each direction before, and one for it after. A star marks a figure that changed."""
    return [
        {"path": row["direction"], "when": when}
        | {
            heading: _path_cell(row[when], column)
            + (" *" if when == "after" and column in row["worse"] + row["better"] + row["changed"] else "  ")
            for column, (heading, _) in _PATH_COLUMNS.items()
        }
        for row in comparison.path
        for when in ("before", "after")
    ]


def _path_cell(path: dict[str, Any] | None, column: str) -> str:
    """Return a figure of the path as text, or a dash if the trace does not show it."""
    return "-" if not path or path.get(column) is None else str(_PATH_COLUMNS[column][1](path[column]))


def unshared(comparison: Comparison) -> list[str]:
    """Return a sentence on the aggregates that only the earlier result has, and one on those of the later."""
    sentences = []
    for when, rows in (("before", comparison.only_before), ("after", comparison.only_after)):
        if rows:
            named = ", ".join(
                f"{aggregate_label(row['aggregate'])} ({row['direction']})" for row in rows[:_NAMED_AGGREGATES]
            )
            more = f" and {len(rows) - _NAMED_AGGREGATES:,} more" if len(rows) > _NAMED_AGGREGATES else ""
            sentences.append(f"Seen only {when}, and not compared: {named}{more}.")
    return sentences
