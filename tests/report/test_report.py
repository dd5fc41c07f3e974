"""What the files and the notebook display hold, read without a browser."""

import dataclasses
import importlib.util
import json
import os
import re
import struct
import subprocess
import sys
from xml.etree import ElementTree

import altair as alt
import numpy as np
import polars as pl
import pyarrow as pa
import pytest

import pcapmp
from pcapmp.api.result import tables_of
from pcapmp.batches.pairs import Pair
from pcapmp.batches.summary import Outcome, summarize
from pcapmp.cli.main import run
from pcapmp.errors import Notice
from pcapmp.report.charts.course import course_figure
from pcapmp.report.charts.curves import curve_figures
from pcapmp.report.charts.timeline import coarsened
from pcapmp.report.courses import courses
from pcapmp.report.findings import findings
from pcapmp.report.subjects import subjects
from pcapmp.simulation import Chirp, Delay, Greedy, Link, Replay, Scan, Steady, simulate
from pcapmp.units import format_duration, format_rate
from tests.report.reading import Parsed, charts_of, drawn, page_of
from tests.support.samples import analyzed, pair

CURVES = {"Service curves", "Rate against time scale"}


def test_the_page_gives_the_guarantee_and_refers_to_nothing_outside():
    result = analyzed("tcp")
    parsed = Parsed(page_of(tables_of(result)))
    row = next(row for row in result.aggregates.to_pylist() if row["direction"] == "forward")
    answer = f"{format_rate(row['rate_bps'])} guaranteed, after a latency of {format_duration(row['latency_ns'])}"
    assert parsed.text.index(answer) < parsed.text.index("Charts")
    assert "reverse: at least " in parsed.text and f"got through and {row['lost']} (" in parsed.text
    assert [value for name, value in parsed.attributes if name in ("src", "href")] == ["data:,"]
    assert any(value.startswith("default-src 'none'") for name, value in parsed.attributes if name == "content")
    assert '"url"' not in json.dumps(parsed.stored)


def test_the_charts_draw_the_results_own_values():
    result = analyzed("tcp")
    row = next(row for row in result.aggregates.to_pylist() if row["direction"] == "forward")
    charts = charts_of(tables_of(result))
    assert CURVES | {"Latency against rate", "Arrivals and departures"} < set(charts)
    for layer in drawn(charts["Service curves"], "Guarantee"):
        assert layer["y"] == pytest.approx(result.curve()(np.array(layer["x"]) * 1e9).tolist(), abs=1)
    over_time = course_figure(courses(tables_of(result))[0])
    assert max(drawn(over_time, "Delay")[0]["y"]) == pytest.approx(row["delay_max_ns"] / 1e9)
    assert max(drawn(charts["Backlog over time"], "Backlog")[0]["y"]) == row["backlog_max_bytes"]
    assert sum(drawn(over_time, "Lost")[0]["y"]) == row["lost"]
    assert np.median(drawn(over_time, "Departed")[0]["y"]) == pytest.approx(20e6, rel=0.1)
    alt.VConcatChart.validate(over_time.chart.to_dict(validate=False))


def test_the_estimate_is_never_drawn_below_the_guarantee():
    """The first window begins with an empty queue, and a later one behind a standing one."""
    tables = tables_of(analyzed("tcp", window_ns="1s"))
    forward = [row for row, way in enumerate(tables.aggregates["direction"].to_pylist()) if way == "forward"]
    points, below = [], 0
    for row in (forward[0], forward[len(forward) // 2]):
        window = dataclasses.replace(tables, aggregates=tables.aggregates.slice(row, 1))
        (subject,) = subjects(window, findings(window), 1)
        estimate, guarantee = subject.curves["estimate"], subject.curves["guarantee"]
        below += (estimate(estimate.t_ns) < guarantee(estimate.t_ns)).sum()
        charts = list(curve_figures(subject))
        lines = [(chart.title, line) for chart in charts for line in drawn(chart, "Estimate (best seen)")]
        assert bool(lines) != ("The estimate is left out" in charts[0].caption)
        for title, line in lines:
            t_ns, y = np.array(line["x"]) * 1e9, np.array(line["y"], float)
            data = y if title.startswith("Service curves") else y * t_ns / 8e9
            between_ns = np.linspace(t_ns[:-1], t_ns[1:], 9).ravel()
            assert not (np.interp(between_ns, t_ns, data) < guarantee(between_ns) - 1).any()
            points.append(np.isfinite(data).sum())
    assert max(points) > 10 and below > 10


def test_a_user_without_a_home_can_write_a_report_from_python(tmp_path):
    pytest.importorskip("pwd")
    script = (
        "import os, pwd, sys, pcapmp; pwd.getpwuid = {}.__getitem__; "
        "pcapmp.load(sys.argv[1]).report(sys.argv[2]); assert 'HOME' not in os.environ"
    )
    pcapmp.analyze_table(simulate(Replay([0]), Delay(0)).table).save(tmp_path / "result")
    environment = {name: value for name, value in os.environ.items() if name != "HOME"}
    subprocess.run(
        [sys.executable, "-c", script, tmp_path / "result", tmp_path / "r.html"], env=environment, check=True
    )
    assert (tmp_path / "r.html").exists()


def test_windows_show_a_trend_and_the_curves_of_one_that_queued():
    sources = [Steady("1Mbps"), Greedy("30Mbps", "1MB", start_ns="2s")]
    table = simulate(sources, Link("25Mbps"), duration_ns="4s").table
    tables = tables_of(pcapmp.analyze_table(table, window_ns="1s"))
    trend = charts_of(tables)["Trend"]
    assert drawn(trend, "unsaturated")[0]["x"] == [0, 1]
    assert drawn(trend, "linear")[0]["y"] == pytest.approx([25e6, 25e6], rel=0.03)
    assert subjects(tables, findings(tables), 1)[0].row["verdict"] == "linear"
    text = Parsed(page_of(tables)).text
    assert "2 unsaturated, 2 linear" in text
    assert re.search(r"forward: 2[45][.\d]* Mbit/s[^:]* guaranteed in the 2 of 4 windows that built a queue", text)


@pytest.mark.parametrize(
    ("probe", "method", "title"),
    [(Scan(), "scan", "Backlog against rate"), (Chirp(repeats=3), "chirp", "The limit that each chirp found")],
    ids=["scan", "chirp"],
)
def test_probes_have_a_chart_of_their_own(probe, method, title, tmp_path):
    captures = simulate(probe, [Link("25Mbps"), Delay("1ms")]).write(tmp_path)
    assert CURVES | {title} < set(charts_of(tables_of(getattr(pcapmp, method)(*captures))))


def test_a_chain_has_curves_and_names_its_tight_hop():
    tables = tables_of(pcapmp.chain(analyzed("shaper"), analyzed("shaper")))
    assert set(charts_of(tables)) >= CURVES
    assert "the tight hop is" in Parsed(page_of(tables)).text


def test_a_batch_lists_its_pairs_and_shows_their_trend():
    results = {name: tables_of(analyzed(name)) for name in ("shaper", "tcp")}
    outcomes = [Outcome.of("analyzed", each) for each in results.values()]
    provenance = dataclasses.replace(results["tcp"].provenance, command="batch")
    tables = summarize([Pair(name, *pair(name)) for name in results], outcomes, provenance)
    text = Parsed(page_of(tables)).text
    assert "shaper: All traffic, forward: " in text and "Delay and jitter" in text and "The paths" in text
    assert "Trend" in charts_of(tables)


@pytest.mark.parametrize(("times_ns", "suffix"), [([0], ".svg"), ([0] * 5, ".html"), ([0, 10**6, 2 * 10**6], ".html")])
def test_too_few_packets_are_said_to_be(times_ns, suffix, tmp_path):
    pcapmp.analyze_table(simulate(Replay(times_ns), Delay(0)).table).report(tmp_path / f"few{suffix}")
    assert "no guarantee, because there were too few packets" in (tmp_path / f"few{suffix}").read_text("utf-8")


def test_labels_file_names_and_warnings_stay_text(labelled, odd_labels):
    tables = tables_of(labelled)
    provenance = dataclasses.replace(tables.provenance, inputs=("<s>.pcap",), warnings=(Notice("clock", "<u>"),))
    parsed = Parsed(page_of(dataclasses.replace(tables, provenance=provenance)))
    assert all(text in parsed.text for text in [*odd_labels, "<s>.pcap", "Warning (clock): <u>"])
    assert parsed.tags.count("script") == 4 and not {"img", "s", "u"} & set(parsed.tags)


def test_a_picture_of_one_aggregate_keeps_its_label_as_text(labelled, odd_labels, tmp_path):
    labelled.report(tmp_path / "one.SVG", aggregate=f"customer={odd_labels[1]}")
    text = "".join(ElementTree.parse(tmp_path / "one.SVG").getroot().itertext())
    assert odd_labels[1] in text and "extrapolated" in text and odd_labels[0] not in text


def test_the_command_writes_a_png(tmp_path, capsys):
    analyzed("shaper").save(tmp_path / "result")
    assert run(["report", str(tmp_path / "result"), "-o", str(tmp_path / "shaper.png")]) == 0
    signature, width, height = struct.unpack(">8s8xII", (tmp_path / "shaper.png").read_bytes()[:24])
    assert signature == b"\x89PNG\r\n\x1a\n" and 1200 < width < 2000 < height < 7000
    assert "shaper.png" in capsys.readouterr().out


@pytest.mark.parametrize("arguments", [{"by": "flow_number"}, {"window_ns": "25ms"}], ids=["aggregates", "windows"])
def test_ten_thousand_rows_make_a_small_page(arguments):
    number = np.arange(250_000)
    columns = {"arrival_ns": number * 10**6, "departure_ns": number * 10**6 + 1000, "size": np.full(250_000, 100)}
    result = pcapmp.analyze_table(pa.table(columns | {"flow_number": number % 10_000}), **arguments)
    assert len(result.aggregates) == 10_000
    html = page_of(tables_of(result))
    assert len(html) < 3_000_000 and Parsed(html).tags.count("tr") <= 50
    assert len(result._repr_html_()) < 15_000


def test_coarse_bins_keep_the_peaks_and_the_losses():
    random = np.random.default_rng(0)
    names = ("delay_min_ns", "delay_max_ns", "backlog_max_bytes", "lost", "arrived_bytes", "departed_bytes")
    values = {name: random.integers(0, 10**9, 5000) for name in names}
    bins = pl.DataFrame(values | {"time_ns": np.arange(5000) * 7, "duration_ns": 7})
    few = coarsened(bins, 100)
    summary = [pl.col("delay_min_ns").min(), pl.col("delay_max_ns", "backlog_max_bytes").max(), pl.col("lost").sum()]
    assert len(few) <= 100 and few.select(summary).equals(bins.select(summary))


@pytest.fixture
def without_the_extra(monkeypatch):
    find_spec = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == "altair" else find_spec(name))


def test_a_notebook_shows_the_answer_as_text(labelled, odd_labels, without_the_extra):
    parsed = Parsed(labelled._repr_html_())
    assert "30 aggregates" in parsed.text and all(label in parsed.text for label in odd_labels)
    assert not {"script", "img"} & set(parsed.tags)
    assert ElementTree.fromstring(analyzed("shaper").curve()._repr_svg_()).tag.endswith("svg")


def test_a_missing_extra_says_what_to_install(tmp_path, without_the_extra):
    with pytest.raises(pcapmp.InputError, match=r"\[report\]"):
        analyzed("shaper").report(tmp_path / "report.html")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "words", "cause"),
    [("report.pdf", [], "must end in .html, .png or .svg"), ("report.html", ["--aggregate", "x"], "has 'all'")],
)
def test_a_refusal_leaves_the_earlier_file(name, words, cause, tmp_path, capsys):
    analyzed("shaper").save(tmp_path / "result")
    (tmp_path / name).write_text("earlier")
    assert run(["report", str(tmp_path / "result"), "-o", str(tmp_path / name), *words]) == 2
    assert cause in capsys.readouterr().err
    assert (tmp_path / name).read_text() == "earlier"
