"""What happened on the path, as the page, the picture and the notebook tell it."""

import dataclasses
import json

import numpy as np
import pytest

import pcapmp
from pcapmp.api.result import tables_of
from pcapmp.errors import Notice
from pcapmp.labels import clock_time
from pcapmp.report import words
from pcapmp.report.charts.figures import section_figures
from pcapmp.report.charts.latency import _caption
from pcapmp.report.courses import courses
from pcapmp.report.outline import outline
from pcapmp.report.picture import picture
from pcapmp.simulation import Link, Steady, simulate
from pcapmp.units import format_duration
from tests.report.reading import Parsed, drawn, page_of
from tests.support import office
from tests.support.captures import EPOCH_NS
from tests.support.samples import ROOT, analyzed

SECTIONS = [
    "Over time",
    "What filled the queue",
    "Why packets were lost",
    "Delay and jitter",
    "The worst flows",
    "The room left",
]


@pytest.fixture(scope="module")
def by_flow(office_pair):
    return tables_of(pcapmp.analyze(*office_pair, by="flow"))


def sections(tables):
    return {section.title: section for section in outline(tables).happened}


@pytest.mark.parametrize("arguments", [{}, {"by": "flow"}, {"window_ns": "2s"}], ids=["whole", "by flow", "windows"])
def test_what_happened_comes_first_however_the_packets_were_grouped(office_pair, arguments):
    report = outline(tables_of(pcapmp.analyze(*office_pair, **arguments)))
    path, traffic, episode = report.lead
    delays_ns = [each.departure_ns - each.arrival_ns for each in office.packets() if each.departure_ns]
    assert "FIFO" in path and "Mbit/s" in path
    assert f"{len(delays_ns):,} packets got through and {len(office.packets()) - len(delays_ns):,} (" in traffic
    assert f"began at {clock_time(EPOCH_NS + 21 * office.S, date=False)}" in episode
    assert format_duration(max(delays_ns)) in episode and episode.endswith(f":{office.BACKUP}.")
    assert [section.title for section in report.happened] == SECTIONS
    flow, share, *_ = report.happened[4].listing.lines()[0]
    assert (flow.rpartition(":")[2], share) == (str(office.BLOCKED), "100 %")


def test_the_text_says_when_the_worst_delay_and_each_first_loss_were(by_flow):
    report = outline(by_flow)
    passed = [each for each in office.packets() if each.departure_ns]
    slowest = max(passed, key=lambda each: each.departure_ns - each.arrival_ns)
    assert report.lead[1].endswith(f"the longest at {clock_time(slowest.arrival_ns, date=False, digits=3)}.")
    columns = {column.heading: column.cells for column in sections(by_flow)["The worst flows"].listing.columns}
    first_ns = min(each.arrival_ns for each in office.packets() if each.port == office.BLOCKED)
    assert columns["First loss"][0] == clock_time(first_ns, date=False, digits=3)
    assert columns["First loss"][-1] == "-"


def test_the_page_the_picture_and_the_notebook_say_the_same(by_flow):
    report = outline(by_flow)
    shown = Parsed(page_of(by_flow)).text, Parsed(pcapmp.Result(by_flow)._repr_html_()).text
    drawing = picture(report)
    for text in shown:
        places = [text.index(each) for each in (*report.lead, *SECTIONS[1:], "Guarantees")]
        assert places == sorted(places)
    assert " ".join(drawing["title"]["text"]) == " ".join(report.lead)
    assert [block["title"]["text"][0] for block in drawing["vconcat"][:7]] == [*SECTIONS, "Guarantees"]
    blocked = report.happened[4].listing.lines()[0][0]
    assert all(blocked in text for text in shown)
    assert any(json.dumps(blocked) in data for data in drawing["datasets"].values())


def test_the_room_is_drawn_as_admit_would_decide(by_flow):
    (figure,) = section_figures(sections(by_flow)["The room left"])
    (room,) = sections(by_flow)["The room left"].rooms
    name = next(name for name in room.lines if name.endswith(f":{office.BACKUP}"))
    line = drawn(figure, name)[0]
    assert np.all(np.diff(line["x"]) > 0) and np.all(np.diff(line["y"]) >= 0) and line["x"][-1] < 10e6
    backup = next(row["aggregate"] for row in by_flow.aggregates.to_pylist() if row["dst_port"] == office.BACKUP)
    middle = len(line["x"]) // 2
    flow = {"rate_bps": 0.999 * line["x"][middle], "burst_bytes": 1500, "aggregate": backup, "alone": True}
    targets_ns = [round(share * line["y"][middle] * 1e9) for share in (1.01, 0.9)]
    admitted = [pcapmp.Result(by_flow).admit(**flow, delay_ns=each).decision == "admit" for each in targets_ns]
    assert admitted == [True, False]


def test_without_an_overview_the_timelines_are_added_up(by_flow):
    older = dataclasses.replace(by_flow, details={"timeline": by_flow.details["timeline"]})
    (exact,), (pieced,) = courses(by_flow), courses(older)
    for name in ("departed_bytes", "lost"):
        assert pieced.steps[name].sum() == pytest.approx(exact.steps[name].sum())
    assert pieced.steps["delay_max_ns"].max() == exact.steps["delay_max_ns"].max()
    worst = pieced.steps.row(pieced.steps["lost"].arg_max(), named=True)
    assert 21 - pieced.step_ns / 1e9 <= (worst["time_ns"] - EPOCH_NS) / 1e9 <= 22.5
    assert list(sections(older)) == ["Over time", "Delay and jitter"]
    assert sections(older)["Delay and jitter"].listing.lines()[0][0].endswith(f":{office.BLOCKED}")


def test_a_result_of_the_first_release_leads_with_its_guarantee():
    text = Parsed(page_of(tables_of(pcapmp.load(ROOT / "tests/results/format_1")))).text
    assert text.index("9.989 Mbit/s guaranteed") < text.index("359 packets got through") < text.index("Over time")


def test_one_aggregate_is_named_as_the_report_shows_it_and_no_other_appears(by_flow):
    call = next(flow for flow in by_flow.details["flows"]["flow"].to_pylist() if flow.endswith(f":{office.CALL}"))
    html = page_of(by_flow, call)
    assert call in Parsed(html).text and f".2:{office.BACKUP}" not in html and f"dst_port={office.BACKUP}" not in html


def test_each_direction_is_told_apart():
    report = outline(tables_of(analyzed("tcp")))
    assert [said.split()[0] for said in report.lead[:4]] == ["Forward:", "Reverse:", "Forward,", "Reverse,"]


def test_light_traffic_is_said_to_show_nothing():
    table = simulate(Steady("1Mbps"), Link("25Mbps"), duration_ns="3s").table
    tables = tables_of(pcapmp.analyze_table(table, window_ns="1s"))
    text = Parsed(page_of(tables)).text
    assert "none of the 3 windows built a queue" in text and "guaranteed in" not in text
    assert "did not queue" in text and "only the guarantee to go by" in text


@pytest.mark.parametrize(
    ("latencies_ms", "said"),
    [([1, 1, 9], "climbs, to 9 ms"), ([1, 9, 9], "stays level"), ([9, 5, 3], "falls, to 3 ms"), ([9, 2, 4], "climbs")],
)
def test_the_latency_caption_describes_its_curve(latencies_ms, said):
    assert said in _caption(np.array([1e6, 2e6, 4e6]), np.array(latencies_ms) * 1e6, 2e6, "linear")


def test_a_share_is_never_rounded_to_all_or_nothing():
    shares = (0, 3e-7, 0.057, 0.996, 0.99999, 1)
    assert [words.percent(each) for each in shares] == ["0 %", "0.00003 %", "5.7 %", "99.6 %", "99.9 %", "100 %"]


def test_no_room_is_shown_where_admit_would_not_trust_it(by_flow):
    doubted = dataclasses.replace(by_flow.provenance, warnings=(Notice("unmatched", "much was not matched"),))
    tables = dataclasses.replace(by_flow, provenance=doubted)
    busiest = outline(tables).found["aggregate"][0]
    decision = pcapmp.Result(tables).admit(rate_bps=1000, burst_bytes=200, delay_ns="1s", aggregate=busiest)
    left = sections(tables)["The room left"]
    assert decision.decision == "unknown" and not left.rooms and decision.reason in left.paragraphs[0]
