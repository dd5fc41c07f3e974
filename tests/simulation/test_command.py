"""`pcapmp simulate`, its notation, and its files as an independent decoder reads them."""

import json
from decimal import Decimal

import dpkt
import pytest

from pcapmp.cli.main import run
from pcapmp.model.notation import parse_path, parse_source
from pcapmp.simulation import Fifo, Link, OnOff, Poisson, Scan, Shaper, Steady, simulate

EPOCH_NS = 1_704_067_200 * 10**9
SMALL = ["simulate", "--source", "poisson(5Mbps)", "--hop", "fifo(10Mbps, pareto(2Mbps))", "--duration", "200ms"]


def read(path):
    with path.open("rb") as file:
        return [
            (int(Decimal(time) * 10**9), dpkt.ethernet.Ethernet(frame).data) for time, frame in dpkt.pcap.Reader(file)
        ]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_captures_hold_the_simulated_packets(tmp_path):
    sources = [Poisson("6Mbps", size_bytes=60), Steady("6Mbps", size_bytes=9000)]
    simulation = simulate(sources, [Link("1Gbps"), Link("10Mbps", buffer_bytes="12kB")], duration_ns="100ms")
    ingress, egress = simulation.write(tmp_path / "run", every_point=True)
    rows = simulation.table.to_pylist()
    kept = [(number, row) for number, row in enumerate(rows) if row["departure_ns"] is not None]
    assert 0 < len(kept) < len(rows) == len(read(tmp_path / "run" / "point1.pcap"))
    for path, seen, time, ttl in ((ingress, enumerate(rows), "arrival_ns", 64), (egress, kept, "departure_ns", 62)):
        for (number, row), (time_ns, ip) in zip(seen, read(path), strict=True):
            assert (time_ns - EPOCH_NS, ip.len + 14, ip.data.dport) == (row[time], row["size"], row["dst_port"])
            assert (ip.ttl, int.from_bytes(ip.data.data[:8]), dpkt.in_cksum(ip.pack_hdr())) == (ttl, number, 0)
    truth = json.loads((tmp_path / "run" / "truth.json").read_text())
    assert (truth["packets"], truth["lost"]) == (len(kept), len(rows) - len(kept))
    assert truth["service_curve"][-1]["rate_bps"] == 10e6


def test_a_seed_repeats_byte_for_byte(tmp_path):
    for name, seed in (("one", "3"), ("again", "3"), ("other", "4")):
        assert run([*SMALL, "--seed", seed, "-o", str(tmp_path / name)]) == 0
    assert contents(tmp_path / "one") == contents(tmp_path / "again")
    assert contents(tmp_path / "one")["egress.pcap"] != contents(tmp_path / "other")["egress.pcap"]


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("--source steady(1Mbps) --hop shaper(25Mbps,burst=9kB) --hop delay(10ms)", "guarantees 25 Mbit/s after 10 ms"),
        ("--source chirp --hop delay(10ms)", "pure delay of 10 ms (truth.json).\nNext: pcapmp chirp "),
        ("--source scan --hop fifo(50Mbps,poisson(20Mbps))", "gives about 30 Mbit/s"),
    ],
)
def test_the_command_states_the_truth(words, said, tmp_path, capsys):
    assert run(["simulate", *words.split(), "-o", str(tmp_path / "run")]) == 0
    assert said in capsys.readouterr().out


def test_json_names_the_files(tmp_path, capsys):
    assert run([*SMALL, "-o", str(tmp_path), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["egress"] == str(tmp_path / "egress.pcap")
    assert printed["packets"] == len(read(tmp_path / "egress.pcap"))


def test_only_an_earlier_simulation_is_replaced(tmp_path, capsys):
    assert run([*SMALL, "-o", str(tmp_path)]) == run([*SMALL, "-o", str(tmp_path), "--seed", "1"]) == 0
    (tmp_path / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    assert run([*SMALL, "-o", str(tmp_path)]) == 2
    assert "holds notes.txt" in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_the_notation_makes_the_same_objects_as_python():
    assert parse_source(" Scan ") == Scan()
    assert parse_source("on-off(200 Mbit/s, sources=5, slot=2ms)") == OnOff(200e6, 5, slot_ns=2_000_000)
    assert parse_path("shaper(25Mbps, burst_bytes=15kB, buffer=1MB)") == (Shaper(25e6, 15_000, buffer_bytes=10**6),)
    assert parse_path("fifo(50Mbps, cross=poisson(25Mbps, size=800))") == (Fifo(50e6, Poisson(25e6, size_bytes=800)),)


@pytest.mark.parametrize(
    ("source", "hop", "cause"),
    [
        ("steady(1Mbps)", "router(1Mbps)", "a name from link, shaper, delay, fifo, drr"),
        ("steady(1Mbps)", "shaper(1Mbps)", "wanted shaper(rate, burst, peak?, buffer?)"),
        ("steady(1Mbps)", "link(2,5Mbps)", "write a decimal point"),
        ("steady(1Mbps)", "link(rate=1Mbps, rate_bps=2Mbps)", "given twice"),
        ("steady(size=100, 1Mbps)", "link(1Mbps)", "needs a name too"),
        ("steady(1Mbps", "link(1Mbps)", "is not NAME(SETTING"),
        ("steady(1Mbps, size=20)", "link(1Mbps)", "20 bytes is no frame"),
    ],
)
def test_bad_notation_is_refused_and_writes_nothing(source, hop, cause, tmp_path, capsys):
    assert run(["simulate", "--source", source, "--hop", hop, "-o", str(tmp_path / "run")]) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_tcp_and_classes_reach_the_captures(tmp_path):
    sources = ["--source", "tcp(60kB)", "--source", "steady(1Mbps, dscp=46)", "--duration", "200ms"]
    path = "queue(5Mbps, scheduler=priority, first=46) + delay(1ms)"
    assert run(["simulate", *sources, "--hop", path, "-o", str(tmp_path)]) == 0
    times_ns, packets = zip(*read(tmp_path / "egress.pcap"), strict=True)
    segments = [ip for ip in packets if ip.p == 6]
    assert list(times_ns) == sorted(times_ns)
    assert {(ip.p, ip.tos >> 2, dpkt.in_cksum(ip.pack_hdr())) for ip in packets} == {(6, 0, 0), (17, 46, 0)}
    assert sum(ip.len + 14 for ip in segments) == 60_000
    assert [ip.data.seq for ip in segments[:3]] == [0, 1460, 2920]
    assert not json.loads((tmp_path / "truth.json").read_text())["is_bound"]
