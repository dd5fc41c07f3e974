"""A comparison in words and cells, which the terminal and the report share."""

from typing import Any

from pcapmp.decisions.comparison import Comparison
from pcapmp.labels import aggregate_label, format_share
from pcapmp.units import format_duration, format_rate, format_size

FIGURES = {"delay_min": "lowest delay", "delay_p50": "median delay", "delay_p99": "99th percentile", "loss": "loss"}
MEANING = (
    "A figure counts as changed if it moved further than it does between the parts of one trace. "
    "An aggregate is worse if any of its figures is."
)
_NAMED_AGGREGATES = 3  # in a sentence; the JSON has them all
_PATH_COLUMNS: dict[str, tuple[str, Any]] = {
    "link rate": ("link_rate_bps", format_rate),
    "scheduler": ("scheduler", str),
    "drop policy": ("drop_policy", str),
    "buffer": ("buffer_bytes", format_size),
    "hidden traffic": ("hidden_rate_bps", format_rate),
}


def headline(comparison: Comparison) -> str:
    """The answer, with the figures that moved in the busiest aggregate that changed."""
    rows, change = comparison.aggregates, comparison.change
    if change == "same":
        return "No aggregate's delay or loss changed by more than it varies within one trace."
    count, row = sum(each["change"] == change for each in rows), rows[0]
    moved = ", ".join(f"the {FIGURES[figure]} went from {' to '.join(values(row, figure))}" for figure in row[change])
    tally = f"{count:,} of {len(rows):,} rows {'is' if count == 1 else 'are'} {change}. " if len(rows) > 1 else ""
    return f"{tally}In {aggregate_label(row['aggregate'])} ({row['direction']}), {moved}."


def values(row: dict[str, Any], figure: str) -> tuple[str, str]:
    """A figure before and after."""
    if figure == "loss":
        return format_share(row["loss_before"]), format_share(row["loss_after"])
    return format_duration(row[f"{figure}_before_ns"]), format_duration(row[f"{figure}_after_ns"])


def aggregate_cells(row: dict[str, Any]) -> dict[str, str]:
    """One line of the table. A star marks a figure that changed."""
    cells = {"aggregate": aggregate_label(row["aggregate"]), "direction": row["direction"], "change": row["change"]}
    for figure, heading in FIGURES.items():
        cells[heading] = " → ".join(values(row, figure)) + (" *" if figure in row["worse"] + row["better"] else "  ")
    return cells


def path_cells(comparison: Comparison) -> list[dict[str, str]]:
    """A line for each direction before, and one for it after. A dash stands for what the trace does not show."""
    return [
        {"path": row["direction"], "when": when}
        | {
            heading: "-" if not row[when] or row[when].get(column) is None else written(row[when][column])
            for heading, (column, written) in _PATH_COLUMNS.items()
        }
        for row in comparison.path
        for when in ("before", "after")
    ]


def unshared(comparison: Comparison) -> list[str]:
    """A sentence on the aggregates that only the earlier result has, and one on those of the later."""
    sentences = []
    for when, rows in (("before", comparison.only_before), ("after", comparison.only_after)):
        if rows:
            named = ", ".join(
                f"{aggregate_label(row['aggregate'])} ({row['direction']})" for row in rows[:_NAMED_AGGREGATES]
            )
            more = f" and {len(rows) - _NAMED_AGGREGATES:,} more" if len(rows) > _NAMED_AGGREGATES else ""
            sentences.append(f"Seen only {when}, and not compared: {named}{more}.")
    return sentences
