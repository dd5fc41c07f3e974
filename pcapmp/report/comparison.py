"""A comparison as one HTML page. It has no script and loads nothing, so it needs no extra and survives e-mail."""

from importlib import resources
from pathlib import Path
from typing import Any

from pcapmp.decisions import comparison_words as words
from pcapmp.decisions.comparison import Comparison
from pcapmp.errors import InputError
from pcapmp.io.files import StrPath, atomic_file
from pcapmp.labels import aggregate_label
from pcapmp.report.markup import Markup, element, scrolling, table, terms

_LISTED_ROWS = 1000  # a browser lays out this many at once
_CHARTED_ROWS = 12  # about two screens
_STYLE = """
.worse { color: var(--bad); } .better { color: var(--good); }
.bars { display: grid; grid-template-columns: minmax(4em, 9em) 4em minmax(3em, 1fr) 6em;
  gap: 2px 10px; align-items: center; max-width: 760px; margin-top: 8px;
  font-variant-numeric: tabular-nums; print-color-adjust: exact; }
.bar { height: 12px; min-width: 1px; background: #9ca3af; }
.bar.worse { background: #d55e00; } .bar.better { background: #0072b2; }
.changed h3 { margin-top: 22px; }
td { white-space: nowrap; }
"""


def write_comparison(comparison: Comparison, names: tuple[str, str], path: StrPath) -> None:
    """Write the page whole or not at all. `names` are the earlier result and the later one."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the name of a comparison's report must end in .html")
    title = f"From {names[0]} to {names[1]}: {comparison.change}"
    style = Markup(resources.files("pcapmp.report").joinpath("page.css").read_text("utf-8") + _STYLE)
    head = Markup('<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">')
    page = element(
        "html",
        element("head", head, element("title", title), element("style", style)),
        element("body", element("main", element("h1", title), *_sections(comparison))),
        lang="en",
    )
    with atomic_file(path) as file:
        file.write_text(f"<!doctype html>\n{page}\n", "utf-8")


def _sections(comparison: Comparison) -> list[Markup]:
    rows = comparison.aggregates
    listed = f" These are the first {_LISTED_ROWS:,} of {len(rows):,} rows." if len(rows) > _LISTED_ROWS else ""
    sections = [
        element("div", element("p", words.headline(comparison)), class_="answer"),
        terms(((f"Warning ({each.code})", each.message) for each in comparison.warnings), "warnings"),
    ]
    if comparison.path:
        sections += [element("h2", "The path"), _table(words.path_cells(comparison))]
    if changed := [row for row in rows[:_CHARTED_ROWS] if row["change"] != "same"]:
        sections += [element("h2", "What changed"), *map(_bars, changed)]
    return [
        *sections,
        element("h2", "Each aggregate"),
        _table([words.aggregate_cells(row) for row in rows[:_LISTED_ROWS]]),
        element("p", f"{words.MEANING} A star marks the figures that changed.{listed}", class_="hint"),
        *(element("p", sentence) for sentence in words.unshared(comparison)),
    ]


def _table(records: list[dict[str, str]]) -> Markup:
    return scrolling(table(list(records[0]), [list(record.values()) for record in records]))


def _bars(row: dict[str, Any]) -> Markup:
    """Draw each figure that changed, before and after, as two bars from zero."""
    figures = []
    for change in ("worse", "better"):
        for figure in row[change]:
            amounts = words.amounts(row, figure)
            cells: list[Markup] = []
            for when, amount, text in zip(("before", "after"), amounts, words.values(row, figure), strict=True):
                width = f"width:{100 * amount / max(amounts):.1f}%"
                bar = element("div", class_=f"bar {change}" if when == "after" else "bar", style=width)
                heading = element("span", words.FIGURES[figure] if when == "before" else "")
                cells += [heading, element("span", when), bar, element("span", text)]
            figures.append(element("div", *cells, class_="bars"))
    title = f"{aggregate_label(row['aggregate'])} ({row['direction']}): "
    heading = element("h3", title, element("span", row["change"], class_=row["change"]))
    return element("section", heading, *figures, class_="changed")
