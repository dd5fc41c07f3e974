"""The report as one chart, for a PNG or SVG file."""

import textwrap
from collections.abc import Iterable
from typing import Any, cast

import altair as alt

from pcapmp.io.text import printable
from pcapmp.report import words
from pcapmp.report.charts.drawing import Figure
from pcapmp.report.charts.figures import figures, section_figures, specification
from pcapmp.report.charts.listing import listing_chart
from pcapmp.report.findings import LABELS
from pcapmp.report.outline import Outline
from pcapmp.report.section import Section
from pcapmp.report.subjects import subjects

_CHARTED = 2  # aggregates; more would make the picture too tall to look at
_LISTED = 10  # lines of each table
_MOST_LINES = 12  # of each paragraph
_ANSWER, _WIDE, _NARROW = 125, 180, 92  # characters to a line


def picture(report: Outline) -> dict[str, Any]:
    """Return the Vega-Lite specification: the page's sections, with shorter tables and fewer aggregates."""
    charted = [] if report.mixed else subjects(report.tables, report.found, _CHARTED)
    small_print = [f"{verdict}: {meaning}" for verdict, meaning in words.meanings(report.found)]
    if 0 < len(charted) < report.found.select(LABELS).n_unique():
        small_print.append(f"The {len(charted)} busiest are drawn; choose another with --aggregate LABEL.")
    if folded := sum(section.folded for section in report.happened):
        small_print.append(f"{words.counted(folded, 'more path')} did not fit; choose one with --path VALUE.")
    guarantees = report.guarantees._replace(paragraphs=[*report.guarantees.paragraphs, *small_print])
    blocks = [_section(section) for section in [*report.happened, guarantees] if not section.folded]
    blocks += [_block(subject.title, [subject.note], _abreast(figures(subject))) for subject in charted]
    warnings = _lines((f"Warning ({code}): {text}" for code, text in report.cautions), _WIDE)
    title = alt.Title(_lines(report.lead, _ANSWER), subtitle=warnings, fontSize=17, subtitlePadding=8, offset=20)
    whole = alt.VConcatChart(vconcat=blocks, title=title, spacing=36, padding=16)
    return specification(whole.resolve_scale(color="independent"))


def _section(section: Section) -> alt.VConcatChart:
    parts, paragraphs = _abreast(section_figures(section)), list(section.paragraphs)
    if (listing := section.listing) and listing.length:
        parts.append(listing_chart(listing, _LISTED))
        if listing.length > _LISTED:
            paragraphs.append(f"These are the first {_LISTED} of {listing.length:,} lines.")
    return _block(section.title, paragraphs, parts)


def _block(title: str, paragraphs: Iterable[str], parts: list[Any]) -> alt.VConcatChart:
    heading = alt.Title(_lines([title], _ANSWER), subtitle=_lines(paragraphs, _WIDE), fontSize=16, offset=14)
    block = alt.VConcatChart(vconcat=parts or [_blank()], title=heading, spacing=26)
    return cast(alt.VConcatChart, block.resolve_scale(color="independent"))


def _abreast(some: Iterable[Figure]) -> list[Any]:
    """Arrange the charts in rows. Narrow ones stand two abreast."""
    rows: list[list[Any]] = []
    has_room = False
    for figure in some:
        caption = _lines([figure.caption], _WIDE if figure.wide else _NARROW)
        if not figure.wide:
            caption += [" "] * (3 - len(caption))  # so that titles side by side are level
        chart = figure.chart.properties(title=alt.Title(figure.title, subtitle=caption, offset=8))
        if has_room and not figure.wide:
            rows[-1].append(chart)
        else:
            rows.append([chart])
        has_room = not figure.wide and len(rows[-1]) == 1
    return [alt.HConcatChart(hconcat=row, spacing=30).resolve_scale(color="independent") for row in rows]


def _blank() -> alt.Chart:
    return cast(alt.Chart, alt.Chart({"values": []}, width=1, height=1).mark_point())


def _lines(paragraphs: Iterable[str], width: int) -> list[str]:
    return [line for each in paragraphs for line in textwrap.wrap(printable(each), width, max_lines=_MOST_LINES)]
