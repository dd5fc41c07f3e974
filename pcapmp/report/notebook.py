"""How a result shows itself in a notebook: the report's words and tables, without charts, scripts or the extra."""

from pcapmp.report import markup, words
from pcapmp.report.markup import Markup, element
from pcapmp.report.outline import outline
from pcapmp.report.section import Section
from pcapmp.results.tables import ResultTables

_SHOWN_LINES, _SHOWN_FINDINGS = 5, 12  # so that the whole fits about one screen
# Without these classes Jupyter would typeset a label that holds two dollar signs.
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


def result_html(tables: ResultTables) -> str:
    """Return the answer, the warnings, and the first lines of each table."""
    report = outline(tables)
    parts = [
        markup.paragraphs(report.lead),
        markup.terms(((f"Warning ({code})", text) for code, text in report.cautions), "warnings"),
        *(_section(section, _SHOWN_LINES) for section in report.happened if not (section.courses or section.folded)),
        _section(report.guarantees, _SHOWN_FINDINGS),
    ]
    if len(report.found) > _SHOWN_FINDINGS:
        parts.append(
            element("p", f"These are the {_SHOWN_FINDINGS} busiest of {len(report.found):,}; .aggregates has them all.")
        )
    meanings = markup.terms(words.meanings(report.found.head(_SHOWN_FINDINGS)), "verdicts")
    return str(element("div", *parts, meanings, class_=_NO_MATHEMATICS))


def _section(section: Section, most: int) -> Markup:
    listing = section.listing
    shown = markup.listing_table(listing, most if listing.order else None) if listing else Markup()
    return element("div", element("h4", section.title), markup.paragraphs(section.paragraphs), shown)
