"""The report as one HTML file that needs no network."""

import base64
import functools
import hashlib
import json
from collections.abc import Iterable
from importlib import resources
from typing import Any

import polars as pl
import vl_convert

from pcapmp.io.text import printable
from pcapmp.report import markup, words
from pcapmp.report.charts.drawing import MARGIN, Figure
from pcapmp.report.charts.figures import figures, section_figures, specification, take_legend
from pcapmp.report.findings import LABELS, is_batch
from pcapmp.report.listings import Listing
from pcapmp.report.markup import Markup, element
from pcapmp.report.outline import Outline
from pcapmp.report.section import Section
from pcapmp.report.subjects import Subject, subjects
from pcapmp.results.tables import ResultTables

_CHARTED = 8  # aggregates. Each adds about 150 kB to the page
_OPEN = 2  # of them are drawn at once, and the others when they are opened
_SHOWN_LINES = 10  # of a long table; sorting or searching brings up the others
_SHOWN_LINES_OF = {"limits": 50, "prediction": 12, "findings": 20}
_HINT = (
    "Hold Ctrl (or ⌘) and scroll to zoom, drag to pan, double-click to reset. Point at a line for its values, or Tab "
    "to a chart and use the arrow keys."
)
_MIXED = "The pairs are of several paths. For the curves of one, run the report with --path VALUE."
_KEYS = "← and → read the values, ↑ and ↓ change the series, + and − zoom, Shift with ← or → pans, 0 resets."


class _Stored:
    """What the page's script needs. The HTML refers to a chart by its position, and to a listing by its name."""

    def __init__(self) -> None:
        self.charts: list[dict[str, Any]] = []
        self.listings: dict[str, Any] = {}


def page(report: Outline) -> str:
    """Return the page: the answer and the warnings, what happened, then the guarantees and their charts."""
    tables, stored = report.tables, _Stored()
    charted = [] if report.mixed else subjects(tables, report.found, _CHARTED)
    body = element(
        "main",
        element("h1", report.title),
        markup.paragraphs(report.lead, "answer"),
        markup.terms(((f"Warning ({code})", text) for code, text in report.cautions), "warnings"),
        element("noscript", "The charts need JavaScript. A report whose name ends in .png or .svg does not."),
        *(_section(section, stored) for section in [*report.happened, report.guarantees]),
        markup.terms(words.meanings(report.found), "verdicts"),
        element("h2", "Charts of each aggregate"),
        element("p", _MIXED if report.mixed else _scope(tables, report.found, len(charted)) + _HINT, class_="hint"),
        *(_subject(each, number < _OPEN, stored) for number, each in enumerate(charted)),
        element("h2", "Origin"),
        markup.terms(words.origin(tables), "origin"),
    )
    return _document(words.page_title(tables), body, vars(stored) | {"margin": MARGIN, "keys": _KEYS})


def _section(section: Section, stored: _Stored) -> Markup:
    return element(
        "details" if section.folded else "section",
        element("summary" if section.folded else "h2", section.title),
        markup.paragraphs(section.paragraphs),
        _figures(section_figures(section), stored),
        element("p", _HINT, class_="hint") if section.courses else Markup(),
        _listing(section.listing, stored) if section.listing else Markup(),
    )


def _listing(listing: Listing, stored: _Stored) -> Markup:
    """Return a listing's first lines as HTML. The script sorts and searches a stored copy of them all."""
    most = _SHOWN_LINES_OF.get(listing.name, _SHOWN_LINES) if listing.order else listing.length
    parts = [markup.scrolling(markup.listing_table(listing, most))]
    if listing.order and listing.length > 1:
        stored.listings[listing.name] = {
            "lines": [[printable(str(cell)) for cell in line] for line in listing.lines()],
            "figures": [column.figures for column in listing.columns],
            "shown": most,
        }
        which = f"first {most}" if listing.order == "first" else f"{most} {listing.order}"
        count = f"The {which} of {listing.length:,}. " if listing.length > most else ""
        parts.append(element("p", element("span", count, class_="count"), "Click a heading to sort.", class_="hint"))
    if listing.length > most:
        prompt = f"Search these {listing.length:,}"
        parts.insert(0, element("input", type="search", placeholder=prompt, aria_label=prompt))
    return element("div", *parts, **({"id": listing.name} if listing.order else {}))


def _scope(tables: ResultTables, found: pl.DataFrame, charted: int) -> str:
    """Say what is not charted, and how to get it."""
    said = ""
    if charted < found.select(LABELS).n_unique():
        said += f"These are the {charted} busiest; for another, run the report with --aggregate LABEL. "
    if is_batch(tables):
        said += "For one pair's delay and backlog over time, run the report on that pair's own result. "
    return said


def _subject(subject: Subject, is_open: bool, stored: _Stored) -> Markup:
    return element(
        "details",
        element("summary", subject.title),
        element("p", subject.note),
        _figures(figures(subject), stored),
        **({"open": ""} if is_open else {}),
    )


def _figures(some: Iterable[Figure], stored: _Stored) -> Markup:
    parts = []
    for figure in some:
        caption = element("figcaption", element("h3", figure.title), element("p", figure.caption))
        parts.append(element("figure", caption, _chart(figure, stored), class_="wide" if figure.wide else "narrow"))
    return element("div", *parts, class_="figures")


def _chart(figure: Figure, stored: _Stored) -> Markup:
    """Return the place where the script draws a chart, with its legend and what the keyboard needs."""
    spec = specification(figure.chart) | {"background": None, "description": figure.title}
    legend = [
        element("span", element("i", style=f"background:{colour}"), series)
        for series, colour in take_legend(spec).items()
    ]
    stored.charts.append(spec)
    number = str(len(stored.charts) - 1)
    return element(
        "div",
        element("div", class_="chart", data_chart=number, tabindex="0"),
        element("div", class_="cursor", hidden=""),
        element("div", *legend, class_="legend"),
        element("p", class_="reading", aria_live="polite"),
    )


def _document(title: str, body: Markup, stored: dict[str, Any]) -> str:
    scripts = [_asset("page.js")]
    if stored["charts"]:
        scripts += [_vega(), _asset("charts.js")]
    digests = [base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts]
    # Whatever a label holds, the browser runs these scripts alone and fetches nothing.
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src"
    policy += "".join(f" 'sha256-{digest}'" for digest in digests)
    # Without a "<", no label can end the script element or open a comment in it.
    data = json.dumps(stored, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            '<link rel="icon" href="data:,">',
            element("title", title),
            f"<style>{_asset('page.css')}</style>\n</head>\n<body>",
            body,
            f'<script id="stored" type="application/json">{data}</script>',
            *(f'<script type="module">{script}</script>' for script in scripts),
            "</body>\n</html>\n",
        ]
    )


@functools.cache
def _vega() -> str:
    """Return Vega, Vega-Lite and vega-embed, which vl-convert carries and takes seconds to bundle."""
    return vl_convert.javascript_bundle(None)  # type: ignore[arg-type]


def _asset(name: str) -> str:
    return resources.files("pcapmp.report").joinpath(name).read_text(encoding="utf-8")
