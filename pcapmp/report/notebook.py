"""How a result shows itself in a notebook: the answer in words, with no script and no need of the extra `report`."""

from pcapmp.report import markup, words
from pcapmp.report.findings import findings
from pcapmp.report.markup import element
from pcapmp.results.tables import ResultTables

_SHOWN_ROWS = 12
# Without these classes Jupyter would typeset a label that holds two dollar signs.
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


def result_html(tables: ResultTables) -> str:
    """The answer, the warnings, the busiest aggregates and what their verdicts mean."""
    found = findings(tables)
    shown = found.head(_SHOWN_ROWS)
    parts = [
        *(element("p", said) for said in words.answer(tables, found)),
        markup.terms(((f"Warning ({code})", text) for code, text in words.cautions(tables, found)), "warnings"),
        markup.table(*words.table(shown)),
    ]
    if len(found) > len(shown):
        parts.append(element("p", f"These are the {len(shown)} busiest of {len(found):,}; .aggregates has them all."))
    return str(element("div", *parts, markup.terms(words.meanings(shown), "verdicts"), class_=_NO_MATHEMATICS))
