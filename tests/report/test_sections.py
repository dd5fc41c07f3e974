"""The sections that appear only where a result has something to say."""

import contextlib

import pytest

import pcapmp
from pcapmp import InputError
from pcapmp.api.result import tables_of
from pcapmp.batches import task
from pcapmp.cli.main import run
from pcapmp.decisions.limits import read_limits
from pcapmp.decisions.tandem.blame import guilty_sentences
from pcapmp.report.charts.figures import section_figures
from pcapmp.report.narrowing import only_path
from pcapmp.report.outline import outline
from pcapmp.report.picture import picture
from pcapmp.results.findings import loss_sentences
from pcapmp.units import format_duration, format_rate, parse_duration
from tests.report.reading import Parsed, drawn, page_of
from tests.support import office
from tests.support.routes import MS, S, along, bursts, firewall, queue, steady, write


def sections(report):
    return {section.title: section for section in report.happened}


def lines(section):
    headings = [column.heading for column in section.listing.columns]
    return [dict(zip(headings, line, strict=True)) for line in section.listing.lines()]


@pytest.fixture(scope="module")
def windows(office_pair):
    return pcapmp.analyze(*office_pair, by="dscp", window_ns="10s")


def test_percentiles_and_jitter_are_those_of_the_worst_window(windows):
    section = sections(outline(tables_of(windows)))["Delay and jitter"]
    voice = next(line for line in lines(section) if line["Aggregate"] == "dscp=46")
    rows = [row for row in windows.aggregates.to_pylist() if row["aggregate"] == "dscp=46"]
    for heading, name in {"Median": "delay_p50_ns", "99.9 %": "delay_p999_ns", "Jitter": "ipdv_p99_ns"}.items():
        assert voice[heading] == format_duration(max(row[name] for row in rows))
    assert "Reordered" not in voice and "window in which" in section.paragraphs[0]


def test_the_causes_of_loss_are_the_results_own_and_no_rewrite_is_made_up(windows):
    found = sections(outline(tables_of(windows)))
    assert found["Why packets were lost"].paragraphs == loss_sentences(tables_of(windows)) != []
    assert not {"What the path rewrote", "The limits", "Hop by hop", "Before and after"} & set(found)


@pytest.mark.parametrize(
    ("limit", "title", "outcome"),
    [
        ("dscp=46:delay_p99=1s", "was kept", "kept in 4 of 4"),
        ("dscp=46:delay_p99=30ms", "was not kept", "broken in 1 of 4"),
        ("dscp=10:delay_p99=1s", "cannot tell", "unknown"),
    ],
)
def test_limits_come_first_with_their_outcome(windows, limit, title, outcome):
    report = outline(tables_of(windows), None, read_limits([limit]))
    (line,) = lines(report.happened[0])
    assert title in report.title and line["Outcome"] == outcome and ("Why" in line) == (outcome == "unknown")
    if outcome.startswith("broken"):
        worst_ns = max(row["delay_p99_ns"] for row in windows.aggregates.to_pylist() if row["aggregate"] == "dscp=46")
        assert line["Measured"] == format_duration(worst_ns) and line["Measured"] in report.lead[0]


def test_a_customers_page_has_only_that_customers_limits_and_traffic(windows, tmp_path):
    windows.save(tmp_path / "result")
    (tmp_path / "agreed.csv").write_text("aggregate,delay_p99,loss\ndscp=46,100ms,50%\ndscp=0,1ms,0%\n")
    words = ["report", str(tmp_path / "result"), "-o", str(tmp_path / "voice.html"), "--aggregate", "dscp=46"]
    assert run([*words, "--max", "jitter"]) == 2 and not (tmp_path / "voice.html").exists()
    assert run([*words, "--limits", str(tmp_path / "agreed.csv")]) == 0
    text = Parsed((tmp_path / "voice.html").read_text("utf-8")).text
    assert "The service level was kept" in text and "dscp=0" not in text
    assert not any(f"198.51.100.2:{port}" in text for port in (office.BLOCKED, office.BACKUP))


def test_several_points_name_the_guilty_hop_and_follow_each_flow(tmp_path):
    traffic = bursts(3e6) + steady(85e3) + [each for each in steady(8e3, 5, 161, 100) if each.time_ns > S]
    hops = firewall(161, src="203.0.113.1"), queue(10e6, buffer_bytes=40_000), queue(100e6, 12 * MS)
    points = along(traffic, *hops)
    tables = tables_of(pcapmp.analyze(*write(tmp_path, points)))
    report = outline(tables)
    assert (
        "the tight hop is b.pcap → c.pcap" in guilty_sentences(tables)[0] and guilty_sentences(tables)[0] in report.lead
    )
    found, lost = sections(report), [len(points[hop]) - len(points[hop + 1]) for hop in range(3)]
    assert [line["Lost"] for line in lines(found["Hop by hop"])] == [f"{count:,}" for count in lost]
    blocked = lines(found["Flows by hop"])[0]
    assert blocked["Flow"].endswith(":161") and (blocked["Lost at 1"], blocked["Delay at 3"]) == (str(lost[0]), "-")
    assert "Lost at 3" not in blocked
    (rewrite,) = lines(found["What the path rewrote"])
    assert [rewrite[name] for name in ("Hop", "Field", "After")] == ["a.pcap → b.pcap", "src", "203.0.113.1"]


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """Bern's link doubles on the second day, and 14:00 is its busy hour. The pairs run in this process."""
    folder = tmp_path_factory.mktemp("archive")
    hours = [("bern", 2, 1e6, 10e6), ("bern", 14, 4e6, 10e6), ("bern", 26, 1e6, 20e6), ("bern", 38, 3e6, 20e6)]
    for site, hour, load_bps, link_bps in [*hours, ("chur", 2, 1e6, 5e6)]:
        points = along(bursts(load_bps, 3, seed=hour), queue(link_bps))
        write(folder / "in" / site / str(hour), points, [hour * 3600 * S - 80_000 * S] * 2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pcapmp.batches.cluster.connect", lambda *_: contextlib.nullcontext())
        patch.setattr(
            "pcapmp.batches.cluster.run_pairs",
            lambda _, pairs, job, __: [task.analyze_pair(each, job) for each in pairs],
        )
        patterns = {"ingress": "{site}/{hour}/a.pcap", "egress": "{site}/{hour}/b.pcap"}
        return tables_of(pcapmp.batch(folder / "in", folder / "out", same_path="site", **patterns))


def test_an_archive_has_a_section_for_each_path(archive, two_hours_east):
    report = outline(archive)
    assert "2 paths, measured by 5 pairs" in report.lead[0] and "link rate went from 10 Mbit/s to 20" in report.lead[1]
    bern, chur = (sections(report)[f"Path {name}"] for name in ("bern", "chur"))
    assert "the busy hour was that of bern/14" in bern.paragraphs[0] and "the hour from 16:00" in bern.paragraphs[0]
    assert [(line["Pair"], line["What"]) for line in lines(bern)] == [("bern/26", "link rate")]
    assert chur.listing is None and not chur.histories
    (figure,) = section_figures(bern)
    load, link, free = (drawn(figure, name)[0]["y"] for name in ("Load", "Link", "Free on average"))
    assert link == pytest.approx([10e6, 10e6, 20e6, 20e6], rel=0.01) and format_rate(max(load)) in bern.paragraphs[0]
    assert [sum(each) for each in zip(load, free, strict=True)] == pytest.approx(link, rel=0.01)
    assert "Trend" not in Parsed(page_of(archive)).text and picture(report)["vconcat"]


def test_one_path_of_an_archive_tells_of_no_other(archive, windows):
    html = page_of(only_path(archive, "bern"))
    assert "Trend" in Parsed(html).text and "chur" not in html
    with pytest.raises(InputError, match="no path 'sion'; the archive has 'bern', 'chur'"):
        only_path(archive, "sion")
    with pytest.raises(InputError, match="--same-path"):
        only_path(tables_of(windows), "bern")


def test_a_prediction_says_so_and_compares_before_and_after(office_pair):
    measured = pcapmp.analyze(*office_pair)
    predicted = measured.predict(link_rate_bps="20Mbps")
    report = outline(tables_of(predicted))
    assert report.title.startswith("A prediction") and "not a measurement" in report.lead[0]
    assert "20 Mbit/s" in report.lead[0] and "prediction" not in dict(report.cautions)
    slow = next(line for line in lines(report.happened[0]) if line["Figure"] == "99 % within")
    for heading, result in {"Measured": measured, "Predicted": predicted}.items():
        delay_ns = result.aggregates["delay_p99_ns"][0].as_py()
        assert parse_duration(slow[heading]) == pytest.approx(delay_ns, rel=0.03)
    assert "not a measurement" in predicted._repr_html_()
    with_limits = outline(tables_of(predicted), None, read_limits(["loss=50%"]))
    assert with_limits.title == report.title
