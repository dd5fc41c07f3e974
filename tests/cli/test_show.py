import json

import pytest

import pcapmp
from pcapmp.cli.main import run
from pcapmp.labels import aggregate_label, clock_time, clock_times, format_share
from tests.support import office
from tests.support.captures import EPOCH_NS
from tests.support.samples import ROOT

BLOCKED = f"udp 192.0.2.2:4000 → 198.51.100.2:{office.BLOCKED}"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return office.write(tmp_path_factory.mktemp("office"))


@pytest.fixture
def said(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def say(*words):
        assert run(list(map(str, words))) == 0
        printed = capsys.readouterr().out
        return json.loads(printed) if "--json" in words else printed

    return say


@pytest.mark.parametrize("options", [[], ["--by", "flow"], ["--window", "1s"]])
def test_analyze_names_the_flow_that_lost_everything_and_show_repeats_it(files, said, options):
    printed = said("analyze", *files, *options, "-o", "result")
    assert printed.count(BLOCKED) == 1 + ("flow" in options)
    assert said("show", "result") + "Saved in result\n" == printed
    assert said("show", "result", "--json") == said("analyze", *files, *options, "-o", "result", "--json")


def test_sorting(files, said):
    said("analyze", *files, "--by", "flow", "-o", "result")
    scores = {
        "loss": lambda row: row["lost"] / (row["lost"] + row["packets"]),
        "delay": lambda row: row["delay_max_ns"] or 0,
        "bytes": lambda row: row["bytes"],
    }
    every = pcapmp.load("result").aggregates.to_pylist()
    for order, score in scores.items():
        shown = said("show", "result", "--sort", order, "--top", 4, "--json")
        highest = sorted(map(score, every), reverse=True)[:4]
        assert list(map(score, shown["aggregates"])) == list(map(score, shown["flows"])) == highest
    assert said("show", "result", "--sort", "loss").split("\n\n")[1].splitlines()[1].startswith(BLOCKED)
    assert run(["show", "result", "--top", "0"]) == run(["show", "no such result"]) == 2


def test_windows_go_by_clock_time(files, said):
    said("analyze", *files, "--window", "1s", "-o", "result")
    worst_ns = said("show", "result", "--sort", "delay", "--json")["aggregates"][0]["window_start_ns"]
    assert f" {clock_time(worst_ns, date=False)} " in said("show", "result", "--sort", "delay", "--top", 1)


def test_results_without_flows(said):
    assert "dst_port=" in said("show", ROOT / "tests/results/format_1", "--sort", "loss")
    table = {"arrival_ns": range(100), "departure_ns": range(5, 105), "size": [100] * 100}
    pcapmp.chain(*[pcapmp.analyze_table(table)] * 2).save("chained")
    for order in "loss", "delay", "bytes":
        assert "all" in said("show", "chained", "--sort", order)


def test_words():
    assert (
        aggregate_label('site="a,b",src=::1,dst=::2,proto=58,src_port=none,dst_port=none')
        == 'icmp6 ::1 → ::2 site="a,b"'
    )
    assert aggregate_label("src=::1,proto=6") == "src=::1,proto=6"
    assert [each[-7:] for each in clock_times([EPOCH_NS, EPOCH_NS + 10**8], 10**8)] == [":20.000", ":20.100"]
    assert list(map(format_share, [0, 0.000213, 0.5, 0.99999, 1])) == ["0 %", "0.0213 %", "50 %", "99.99 %", "100 %"]
