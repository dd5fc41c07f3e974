"""A prediction against the truth: the same sources, simulated on the changed path."""

import functools
import json

import numpy as np
import pyarrow as pa
import pytest

import pcapmp
from pcapmp.cli.main import run
from pcapmp.errors import InputError
from pcapmp.model.notation import parse_path
from pcapmp.prediction import demand, outcome
from pcapmp.simulation import OnOff, Steady, Tcp, simulate
from tests.support.samples import ROOT

FIFO = "queue(10Mbps, buffer=300kB) + delay(2ms)"
CALL = Steady("200kbps", size_bytes=200, dscp=46)
TRAFFIC = {
    "udp": (CALL, OnOff("40Mbps", size_bytes=1200)),
    "more udp": (Steady("260kbps", size_bytes=200, dscp=46), OnOff("52Mbps", size_bytes=1200)),
    "downloads": (CALL, Tcp(), Tcp(start_ns="100ms")),
}
BURSTS, FORMAT_1 = "dst_port=9001", ROOT / "tests/results/format_1"


@functools.cache
def measured(traffic, path=FIFO):
    table = simulate(TRAFFIC[traffic], parse_path(path), duration_ns="20s").table
    is_call = table["dst_port"].to_numpy() == 9000
    fields = {"dscp": np.where(is_call, 46, 0), "proto": np.where(is_call | (traffic != "downloads"), 17, 6)}
    return pcapmp.analyze_table(pa.table({name: table[name] for name in table.column_names} | fields), by="dst_port")


def column(result, name):
    return result.aggregates[name].to_pylist()


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.parametrize(
    ("change", "traffic", "path"),
    [
        ({}, "udp", FIFO),
        ({"link_rate_bps": "20Mbps"}, "udp", "queue(20Mbps) + delay(2ms)"),
        ({"buffer": "40kB"}, "udp", "queue(10Mbps, buffer=40kB) + delay(2ms)"),
        ({"buffer": "30p"}, "udp", "queue(10Mbps, buffer_packets=30) + delay(2ms)"),
        ({"queue": "priority:46"}, "udp", "queue(10Mbps, buffer=300kB, scheduler=priority, first=46) + delay(2ms)"),
        ({"grow": 1.3}, "more udp", FIFO),
    ],
)
def test_udp_is_predicted_closely(change, traffic, path):
    predicted, true = measured("udp").predict(**change), measured(traffic, path)
    for name in "packets", "delay_p50_ns", "delay_p99_ns":
        assert column(predicted, name) == pytest.approx(column(true, name), rel=0.06)
    assert sum(column(predicted, "lost")) == pytest.approx(sum(column(true, "lost")), rel=0.2, abs=5)
    assert predicted.aggregates.column_names == true.aggregates.column_names
    assert column(predicted, "dst_port") == [9000, 9001]
    assert (predicted.metadata["command"], codes(predicted)[0]) == ("predict", "prediction")


@pytest.mark.parametrize(
    ("change", "path"),
    [
        ({"link_rate_bps": "20Mbps"}, "queue(20Mbps, buffer=300kB) + delay(2ms)"),
        ({"buffer": "50kB"}, "queue(10Mbps, buffer=50kB) + delay(2ms)"),
        ({"queue": "fq_codel"}, "queue(10Mbps, scheduler=fair, dropper=codel, ring=true) + delay(2ms)"),
    ],
)
def test_tcp_reacts_to_the_change(change, path):
    predicted, true = measured("downloads").predict(**change), measured("downloads", path)
    assert sum(column(predicted, "bytes")) == pytest.approx(sum(column(true, "bytes")), rel=0.05)
    assert column(predicted, "delay_p50_ns") == pytest.approx(column(true, "delay_p50_ns"), rel=0.25)
    assert sum(column(predicted, "lost")) < 0.05 * sum(column(predicted, "packets"))
    for row, p50_ns in zip(predicted.details["prediction"].to_pylist(), column(predicted, "delay_p50_ns"), strict=True):
        assert row["low_delay_p50_ns"] <= row["delay_p50_ns"] == p50_ns <= row["high_delay_p50_ns"]


def test_an_aggregate_can_be_taken_away_and_a_prediction_changed_again():
    quiet = measured("udp").predict(without=BURSTS)
    assert column(quiet, "aggregate") == ["dst_port=9000"]
    assert column(quiet, "delay_max_ns") == pytest.approx([2_160_000], rel=0.01)
    assert column(quiet.predict(link_rate_bps="1Mbps"), "delay_max_ns") == pytest.approx([3_600_000], rel=0.01)


def test_a_queue_deeper_than_any_seen_is_doubted_unless_the_buffer_is_stated():
    result = measured("udp", "queue(20Mbps) + delay(2ms)")
    assert "buffer_unknown" in codes(result.predict(link_rate_bps="6Mbps"))
    assert "buffer_unknown" not in codes(result.predict(link_rate_bps="6Mbps", buffer="1MB"))


@pytest.mark.parametrize(("module", "name"), [(demand, "MOST_PACKETS"), (outcome, "_MOST_PACKETS")])
def test_a_sample_stands_for_a_long_trace(module, name, monkeypatch):
    whole = measured("downloads").predict(buffer="100kB")
    monkeypatch.setattr(module, name, 8000)
    sampled = measured.__wrapped__("downloads").predict(buffer="100kB")
    assert "sampled" in codes(sampled) and "sampled" not in codes(whole)
    assert 4000 < sum(column(sampled, "packets")) < 9000
    # So short a sample holds only a tooth or two of CUBIC's saw, which swings by 30 %.
    assert column(sampled, "delay_p50_ns") == pytest.approx(column(whole, "delay_p50_ns"), rel=0.3)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("predict") / "measured"
    measured("udp").save(folder)
    return str(folder)


def test_the_command_prints_before_and_after_and_writes_an_ordinary_result(stored, tmp_path, capsys):
    faster = str(tmp_path / "faster")
    assert run(["predict", stored, "--link-rate", "20Mbps", "-o", faster]) == 0
    said = capsys.readouterr()
    assert "After: queue(20Mbps" in said.out and "likely range" in said.out
    assert "not a measurement: the measured traffic on a link of 20 Mbit/s" in said.err
    flow = ["--aggregate", BURSTS, "--rate", "3Mbps", "--burst", "5kB", "--delay", "500ms"]
    assert [run(["admit", each, *flow]) for each in (stored, faster)] == [1, 0]
    assert [run(["compare", *pair]) for pair in ((stored, faster), (faster, stored))] == [0, 1]
    capsys.readouterr()
    assert run(["predict", stored, "--buffer", "20kB", "-o", faster, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["prediction"][1]["loss"] > 0.1


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--link-rate 0", "above zero"),
        ("--link-rate 20", "has no unit"),
        ("--buffer 0p", "above zero"),
        ("--buffer 10", "not one of the measured packets would be delivered"),
        ("--queue cake", "wanted fifo, codel, fq_codel or priority"),
        ("--queue priority:64", "from 0 to 63"),
        ("--queue priority:34", "no forward packet has DSCP 34; the trace has 0, 46"),
        ("--grow 0", "wanted a factor"),
        ("--grow nan", "wanted a factor"),
        ("--without voice", "there is no aggregate 'voice'"),
        ("--without dst_port=9000 --without dst_port=9001", "leaves no traffic"),
        ("--hop 2 --buffer 1MB", "the hops with a rate are 1: queue("),
        ("--direction reverse", "no model of the reverse path"),
    ],
)
def test_a_change_that_cannot_be_is_refused_and_writes_nothing(words, cause, stored, tmp_path, capsys):
    assert run(["predict", stored, *words.split(), "-o", str(tmp_path / "out")]) == 2
    assert cause in " ".join(capsys.readouterr().err.split())
    assert not list(tmp_path.iterdir())


def test_the_measurement_is_never_replaced(stored):
    assert run(["predict", stored, "-o", stored]) == 2
    assert pcapmp.load(stored).metadata["command"] == "analyze"


def test_a_result_of_an_earlier_release_says_what_to_do():
    with pytest.raises(InputError, match="run 'pcapmp analyze' again"):
        pcapmp.load(FORMAT_1).predict(grow=2)
