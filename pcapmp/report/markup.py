"""The words as HTML. Text reaches a page only through `element`, which escapes it."""

import html
from collections.abc import Container, Iterable, Sequence

from pcapmp.io.text import printable
from pcapmp.report.listings import Cell, Listing


class Markup(str):
    """Text that is HTML already."""


def element(tag: str, *children: str, **attributes: str) -> Markup:
    """Return one element. A trailing _ in an attribute's name is dropped, and the others become hyphens."""
    opening = "".join(
        f' {name.rstrip("_").replace("_", "-")}="{_escaped(value)}"' for name, value in attributes.items()
    )
    inside = "".join(child if isinstance(child, Markup) else _escaped(child) for child in children)
    return Markup(f"<{tag}{opening}>" + ("" if tag == "input" else f"{inside}</{tag}>"))


def table(header: Sequence[str], rows: Iterable[Sequence[Cell]], right: Container[str] = ()) -> Markup:
    """Return a table. The columns whose headings are in `right` hold figures, and stand to the right."""
    styles = [f"text-align:{'right' if heading in right else 'left'}" for heading in header]

    def line(tag: str, cells: Sequence[Cell]) -> Markup:
        styled = zip(cells, styles, strict=True)
        return element("tr", *(element(tag, *_stacked(cell), style=style) for cell, style in styled))

    return element("table", element("thead", line("th", header)), element("tbody", *(line("td", row) for row in rows)))


def listing_table(listing: Listing, most: int | None = None) -> Markup:
    """Return the first lines of a listing as a table."""
    right = [column.heading for column in listing.columns if column.figures is not None]
    return table([column.heading for column in listing.columns], listing.lines(most), right)


def scrolling(wide: Markup) -> Markup:
    """Wrap a table so that it scrolls sideways on a narrow page, by keyboard too."""
    return element("div", wide, class_="table", tabindex="0")


def paragraphs(texts: Iterable[str], kind: str = "text") -> Markup:
    """Return a paragraph for each text."""
    return element("div", *(element("p", text) for text in texts), class_=kind)


def terms(entries: Iterable[tuple[str, str]], kind: str) -> Markup:
    """Return a paragraph for each term and its explanation."""
    explained = [element("p", element("b", f"{term}: "), text) for term, text in entries]
    return element("div", *explained, class_=kind) if explained else Markup()


def _stacked(cell: Cell) -> list[str]:
    return [cell] if isinstance(cell, str) else [element("div", part) for part in cell]


def _escaped(text: str) -> str:
    return html.escape(printable(text))
