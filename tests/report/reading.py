"""Reads a report's page and charts without a browser."""

import json
from html.parser import HTMLParser

from pcapmp.report.charts.figures import figures
from pcapmp.report.findings import findings
from pcapmp.report.outline import outline
from pcapmp.report.page import page
from pcapmp.report.subjects import subjects


class Parsed(HTMLParser):
    """A page's tags, attributes, visible text and stored charts."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text, self.stored = [], [], "", None
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        if self.cdata_elem is None:
            self.text += data
        elif self.stored is None and self.cdata_elem == "script":
            self.stored = json.loads(data)


def page_of(tables, *arguments):
    return page(outline(tables, *arguments))


def charts_of(tables):
    """Those of the busiest aggregate, by title."""
    return {figure.title: figure for figure in figures(subjects(tables, findings(tables), 1)[0])}


def drawn(figure, series):
    """The columns of each layer of a series."""
    whole = figure.chart.to_dict(validate=False)
    layers = [layer for view in whole.get("vconcat", [whole]) for layer in view["layer"]]
    chosen = [layer for layer in layers if {"calculate": json.dumps(series), "as": "series"} in layer["transform"]]
    return [json.loads(whole["datasets"][layer["data"]["name"]])[0] for layer in chosen]
