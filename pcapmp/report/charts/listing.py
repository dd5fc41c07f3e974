"""A table drawn as a chart, for the picture."""

from typing import Any

import altair as alt
import numpy as np

from pcapmp.io.text import printable
from pcapmp.report.charts.drawing import WIDE, columns_of
from pcapmp.report.listings import Listing, parts_of

_LINE_PIXELS, _LETTER_PIXELS, _GAP_PIXELS = 19, 6.6, 20  # at a font size of 12
_MOST_LETTERS = 100  # in a cell; enough for a flow between two IPv6 addresses


def listing_chart(listing: Listing, most: int) -> alt.LayerChart:
    """Draw a listing's first lines. Vega cannot measure text, so a column's width is reckoned from its letters."""
    lines = [
        [parts_of(cell) for cell in line]
        for line in [[column.heading for column in listing.columns], *listing.lines(most)]
    ]
    tops = np.cumsum([0, *(max(map(len, line)) for line in lines)]) * _LINE_PIXELS
    layers, left = [], 0.0
    for column, cells in zip(listing.columns, zip(*lines, strict=True), strict=True):
        texts = [_shortened(part) for cell in cells for part in cell]
        y = [
            top + _LINE_PIXELS * (number + 0.55)
            for top, cell in zip(tops, cells, strict=False)
            for number in range(len(cell))
        ]
        width = _LETTER_PIXELS * max(map(len, texts))
        place: dict[str, Any] = (
            {"align": "left", "x": left} if column.figures is None else {"align": "right", "x": left + width}
        )
        for rows, weight in ((slice(1), "bold"), (slice(1, None), "normal")):
            words = columns_of(text=texts[rows], y=y[rows]).encode(alt.Y("y:Q", scale=None), text="text:N")
            place["fontWeight"] = weight
            layers.append(words.mark_text(fontSize=12, aria=False, **place))
        left += width + _GAP_PIXELS
    rules = columns_of(y=tops[1:]).encode(alt.Y("y:Q", scale=None)).mark_rule(color="#e5e7eb", aria=False)
    return alt.LayerChart(layer=[rules, *layers], width=max(WIDE, left - _GAP_PIXELS), height=int(tops[-1]))


def _shortened(text: str) -> str:
    text = printable(text)
    return text if len(text) <= _MOST_LETTERS else text[: _MOST_LETTERS - 1] + "…"
