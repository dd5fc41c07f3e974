"""The next step after a refusal is a command that runs, and that changes the answer."""

import json
import shlex

import pytest

import pcapmp
from pcapmp import Notice
from pcapmp.cli.main import run
from pcapmp.simulation import Link, Loss, OnOff, Poisson, Steady, simulate
from tests.support.made_results import made_result, row, thin_row
from tests.support.paths import shared_link
from tests.support.samples import analyzed, pair

FLOW = "--rate 1Mbps --burst 5kB --delay 100ms"
BURSTY = OnOff(30e6, on_to_off=0.05, off_to_on=0.005)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def ask(capsys):
    def decision(command):
        capsys.readouterr()
        assert run([*shlex.split(command)[1:], "--json"]) in (0, 1, 3)
        return json.loads(capsys.readouterr().out)

    return decision


def follow(command):
    assert run(shlex.split(command)[1:]) == 0


def simulated(source, path, **options):
    return pcapmp.analyze_table(simulate(source, path).table, **options)


def oversize():
    table = simulate([BURSTY, Poisson(1e5, size_bytes=1500)], Link(10e6)).table.to_pandas()
    table["departure_ns"] = table["departure_ns"].astype("Int64").mask(table["size"] == 1500)
    return pcapmp.analyze_table(table)


def dark_window():
    return made_result(row(window_start_ns=0), thin_row(window_start_ns=5, packets=0, lost=900, delay_max_ns=None))


@pytest.mark.parametrize(
    ("make", "flags", "code", "changed"),
    [
        (lambda: shared_link("fifo"), "--aggregate name=web --preset opus --count 999 --delay 1s", "rate", "--count"),
        (lambda: shared_link("fifo"), f"--aggregate name=web {FLOW} --rate 20Mbps --peak 30Mbps", "rate", "--rate"),
        (lambda: shared_link("fifo"), f"--aggregate name=web {FLOW} --delay 1ms", "delay", "--delay"),
        (
            lambda: shared_link("priority"),
            f"--aggregate name=calls {FLOW} --rate 7Mbps --protect name=web:80ms",
            "protected",
            "--rate",
        ),
        (lambda: analyzed("tcp"), f"{FLOW} --burst 1MB --delay 1s --alone", "buffer", "--burst"),
        (lambda: simulated(BURSTY, [Link(10e6), Loss(0.004)]), f"{FLOW} --alone", "loss", "--epsilon"),
        (lambda: made_result(epsilon=0.01), f"{FLOW} --epsilon 0.001", "epsilon", "--epsilon"),
        (lambda: made_result(row(latency_relative=True)), FLOW, "relative", "--base-delay"),
        (lambda: made_result(row(buffer_bytes=10_000, lost=5)), FLOW, "buffer", "--alone"),
        (dark_window, FLOW, "outage", "--window-start"),
        (oversize, f"{FLOW} --packet-size 1500 --alone", "oversize", "--packet-size"),
    ],
)
def test_a_milder_request_is_admitted(ask, make, flags, code, changed):
    make().save("my result")
    refused = ask(f"pcapmp admit 'my result' {flags}")
    assert (refused["code"], changed in refused["advice"]) == (code, True)
    assert ask(refused["advice"].replace("TIME", "1ms"))["decision"] == "admit"


@pytest.mark.parametrize(("direction", "flag"), [("forward", "--link-rate"), ("reverse", "--reverse-link-rate")])
def test_stating_the_rate_keeps_the_other_options(ask, direction, flag):
    light = simulate(Steady(1e6), Link(10e6), duration_ns="3s")
    captures = light.write("run") if direction == "forward" else pair("tcp")
    follow(shlex.join(["pcapmp", "analyze", *map(str, captures), "--window", "5s", "--buffer", "90p", "-o", "result"]))
    before = pcapmp.load("result").metadata["options"]
    asked = f"pcapmp admit result {FLOW} --rate 5Mbps --direction {direction}"
    refused = ask(asked)
    assert (refused["code"], f" {flag} RATE" in refused["advice"]) == ("unsaturated", True)
    follow(refused["advice"].replace("RATE", "100Mbps"))
    assert ask(asked)["decision"] == "admit"
    assert pcapmp.load("result").metadata["options"] == before | {flag[2:].replace("-", "_") + "_bps": 100e6}


def test_rows_that_are_too_thin_are_joined(ask):
    captures = simulate(Steady(1e6), Link(10e6), duration_ns="1s").write("run")
    pcapmp.analyze(*captures, window_ns="30ms").save("result")
    refused = ask(f"pcapmp admit result {FLOW}")
    assert refused["code"] == "too_few_packets"
    follow(refused["advice"])
    assert ask(f"pcapmp admit result {FLOW}")["code"] != "too_few_packets"


def test_a_full_link_is_tried_at_twice_the_rate(ask):
    simulated(Poisson(12e6), Link(10e6, buffer_bytes=50_000)).save("result")
    refused = ask(f"pcapmp admit result {FLOW}")
    assert (refused["decision"], refused["advice"].split()[1]) == ("reject", "predict")
    follow(refused["advice"])
    assert ask(f"pcapmp admit faster {FLOW}")["decision"] == "admit"


@pytest.mark.parametrize(
    ("make", "command"),
    [
        (lambda: made_result(inputs=pair("tcp"), warnings=[Notice("unmatched", "found")]), "info"),
        (lambda: made_result(warnings=[Notice("timestamps_unusable", "found")]), "show"),
        (lambda: made_result(thin_row()), "probe"),
    ],
)
def test_where_no_flag_helps_it_shows_what_stands_in_the_way(ask, make, command):
    make().save("result")
    advice = ask(f"pcapmp admit result {FLOW}")["advice"]
    assert advice.split()[1] == command
    follow(advice)


def test_a_refusal_for_another_queue_advises_on_the_flow_itself():
    flows = [
        {"aggregate": "name=web", "rate_bps": 1e5, "burst_bytes": 1250, "delay_ns": "80ms"},
        {"aggregate": "name=calls", "preset": "g711", "count": 60, "delay_ns": "30ms"},
    ]
    refused = shared_link("priority").admit_all(flows)[1]
    assert refused.code == "other_queue"
    assert f"--delay 30ms --packet-size 214 --count {refused.max_count} --aggregate name=calls" in refused.advice
