"""One path over many days. The pairs run in this process, since test_run.py covers the cluster."""

import contextlib

import polars as pl
import pytest

import pcapmp
from pcapmp import InputError
from pcapmp.batches import task
from pcapmp.batches.output import locked, unfinished
from pcapmp.batches.pooling import headroom
from pcapmp.cli.main import run
from tests.support.routes import MS, S, along, bursts, firewall, queue, steady, write

PATTERNS = {"ingress": "{site}/{hour}/a.pcap", "egress": "{site}/{hour}/b.pcap"}


@pytest.fixture(autouse=True)
def sent(monkeypatch):
    """The names of the pairs that went to a worker."""
    names = []

    def run_pairs(client, pairs, job, progress):
        names.extend(pair.name for pair in pairs)
        return [task.analyze_pair(pair, job) for pair in pairs]

    monkeypatch.setattr("pcapmp.batches.cluster.connect", lambda *_: contextlib.nullcontext())
    monkeypatch.setattr("pcapmp.batches.cluster.run_pairs", run_pairs)
    return names


def capture(folder, hour, load_bps, *link, site="bern", ahead_ns=0):
    packets = steady(85e3) + (bursts(load_bps, seed=hour) if load_bps else [])
    start_ns = hour * 3600 * S
    write(folder / "in" / site / str(hour), along(packets, queue(*link or [10e6])), [start_ns, start_ns + ahead_ns])


def batch(folder, **more):
    return pcapmp.batch(folder / "in", folder / "out", **PATTERNS | {"same_path": "site"} | more)


def ask(folder, rate_bps, site="bern", **more):
    request = {"burst_bytes": 2500, "packet_bytes": 1250, "delay_ns": "2s"} | more
    return pcapmp.load(folder / "out", path=site).admit(rate_bps=rate_bps, **request)


def statuses(result):
    return {row["name"]: row["status"] for row in result.details["pairs"].to_pylist()}


def changes(result):
    return [(row["name"], row["what"], row["after_text"]) for row in result.details["changes"].to_pylist()]


def test_a_busy_hour_shows_the_link_of_a_quiet_one(tmp_path, capsys):
    for hour, load_bps in enumerate([0, 3e6, 1e6, 0]):
        capture(tmp_path, hour, load_bps)
    capture(tmp_path, 0, 0, site="chur")
    result = batch(tmp_path)
    assert [ask(tmp_path, rate_bps).decision for rate_bps in (2e6, 7.5e6)] == ["admit", "reject"]
    assert ask(tmp_path, 4e6, "chur").decision == "unknown"
    assert ask(tmp_path, 7.5e6).pair == "bern/1"
    assert changes(result) == []
    course = pl.from_arrow(result.details["course"]).filter(path="bern")
    assert course["room_bps"].to_list() == pytest.approx([9.9e6, 7e6, 8.9e6, 9.9e6], rel=0.08)
    fits = pl.read_parquet(tmp_path / "out/pooled_headroom.parquet").filter(
        pl.col("rate_bps") >= 2e6, pl.col("without").is_null(), path="bern", epsilon=0.001, trusted=True
    )
    assert set(fits["name"]) == {"bern/1"}
    with pytest.raises(InputError, match="no path 'sion'; the archive has 'bern', 'chur'"):
        ask(tmp_path, 1e6, "sion")
    assert run(["show", str(tmp_path / "out")]) == run(["show", str(tmp_path / "out"), "--path", "bern"]) == 0
    assert "10 Mbit/s" in capsys.readouterr().out


def test_old_traffic_counts_on_the_link_as_it_is_now(tmp_path):
    for hour, (load_bps, rate_bps) in enumerate([(3e6, 10e6), (0, 10e6), (1e6, 5e6), (0, 5e6)]):
        capture(tmp_path, hour, load_bps, rate_bps)
    assert changes(batch(tmp_path)) == [("bern/2", "link_rate_bps", "5 Mbit/s")]
    assert [ask(tmp_path, rate_bps).decision for rate_bps in (0.3e6, 2.5e6)] == ["admit", "reject"]


def test_a_new_route_whose_link_never_showed_promises_nothing(tmp_path):
    capture(tmp_path, 0, 3e6)
    capture(tmp_path, 1, 0, 1e6, 30 * MS)
    assert [what for _, what, _ in changes(batch(tmp_path))] == ["transit_ns"]
    assert not ask(tmp_path, 2e6)


def test_a_buffer_that_one_hour_showed_holds_for_the_others(tmp_path):
    capture(tmp_path, 1, 1e6)
    batch(tmp_path)
    assert ask(tmp_path, 1e5, burst_bytes=200_000)
    # The link is halved, which leaves the hour that overflowed no rows of its own.
    capture(tmp_path, 0, 6e6, 20e6, 2 * MS, 30_000)
    batch(tmp_path)
    assert not ask(tmp_path, 1e5, burst_bytes=200_000)


def test_an_hour_whose_clocks_differ_takes_the_delay_of_the_others(tmp_path):
    capture(tmp_path, 0, 1e6, 10e6, 400 * MS)
    capture(tmp_path, 1, 3e6, 10e6, 400 * MS, ahead_ns=9 * S)
    assert changes(batch(tmp_path)) == []
    assert ask(tmp_path, 1e6).delay_bound_ns > 450 * MS
    assert ask(tmp_path, 1e6)


def test_an_hour_that_lost_all_large_packets_forbids_them(tmp_path):
    capture(tmp_path, 0, 3e6)
    packets = sorted(steady(85e3) + [each._replace(size=1500 if each.number % 2 else 1250) for each in bursts(1e6)])
    points = [packets, queue(10e6)([each for each in packets if each.size < 1400])]
    write(tmp_path / "in/bern/1", points, [3600 * S] * 2)
    batch(tmp_path)
    assert ask(tmp_path, 1e6, packet_bytes=1500).code == "oversize"


def test_the_worst_pairs_give_the_rows_that_all_would(tmp_path, monkeypatch):
    for hour in range(6):
        capture(tmp_path, hour, 2e6)
    batch(tmp_path)
    every = [ask(tmp_path, rate_bps).delay_bound_ns for rate_bps in (1e5, 2e6, 5e6)]
    monkeypatch.setattr(headroom, "_MOST_PAIRS", 5)
    batch(tmp_path)
    assert [ask(tmp_path, rate_bps).delay_bound_ns for rate_bps in (1e5, 2e6, 5e6)] == pytest.approx(every, rel=0.02)


def test_adding_a_day_touches_only_that_day(tmp_path, sent):
    capture(tmp_path, 0, 1e6)
    capture(tmp_path, 2, 0)
    batch(tmp_path)
    capture(tmp_path, 1, 3e6)
    sent.clear()
    added = batch(tmp_path)
    assert sent == ["bern/1"]
    whole = batch(tmp_path, force=True)
    assert (added.aggregates, added.curves) == (whole.aggregates, whole.curves)
    assert [name for name in whole.details if added.details[name] != whole.details[name]] == ["pairs"]


def test_history_outlives_the_captures(tmp_path, sent):
    capture(tmp_path, 0, 3e6)
    capture(tmp_path, 1, 0)
    batch(tmp_path)
    for file in (tmp_path / "in/bern/0").iterdir():
        file.unlink()
    assert ["bern/0" in each.message for each in batch(tmp_path).warnings if each.code == "pairs_dropped"] == [True]
    for to_a_worker in (["bern/0"], []):
        sent.clear()
        assert statuses(batch(tmp_path, keep=True)) == {"bern/0": "kept", "bern/1": "unchanged"}
        assert sent == to_a_worker
        assert ask(tmp_path, 2e6)
    other = batch(tmp_path, keep=True, overhead_bytes=38)
    assert statuses(other) == {"bern/0": "failed", "bern/1": "analyzed"}
    assert "another 'overhead_bytes'" in other.details["pairs"]["error"][0].as_py()


def test_a_manifest_may_list_points_on_the_way_and_captures_that_are_gone(tmp_path):
    write(tmp_path, along(bursts(1e6), firewall(), queue(10e6)))
    (tmp_path / "m.csv").write_text("name,ingress,Via 1,egress\nx,a.pcap,b.pcap,c.pcap")
    assert pcapmp.batch(tmp_path / "m.csv", tmp_path / "out").details["hops"]["position"].to_pylist() == [1, 2]
    (tmp_path / "b.pcap").unlink()
    assert "--keep would keep" in pcapmp.batch(tmp_path / "m.csv", tmp_path / "out").warnings[0].message
    assert statuses(pcapmp.batch(tmp_path / "m.csv", tmp_path / "out", keep=True)) == {"x": "kept"}
    with pytest.raises(InputError, match="--same-path site: the pairs have no such"):
        pcapmp.batch(tmp_path / "m.csv", tmp_path / "out", same_path="site")


def test_a_pair_with_a_damaged_table_is_analysed_again(tmp_path):
    capture(tmp_path, 0, 0)
    file = tmp_path / "out" / batch(tmp_path, packets=True).aggregates["result"][0].as_py() / "packets.parquet"
    content = bytearray(file.read_bytes())
    content[100] ^= 1
    file.write_bytes(content)
    assert statuses(batch(tmp_path, packets=True)) == {"bern/0": "analyzed"}


def test_two_batches_do_not_share_an_output(tmp_path):
    capture(tmp_path, 0, 0)
    (tmp_path / "out").mkdir()
    with locked(str(tmp_path / "out")), pytest.raises(InputError, match="another run is writing here"):
        batch(tmp_path)
    # Without locks, as in object storage, the later run wins.
    with pytest.raises(InputError, match="taken over"), unfinished(str(tmp_path / "out")) as claim:
        claim.check()
        batch(tmp_path)
    assert statuses(pcapmp.load(tmp_path / "out")) == {"bern/0": "analyzed"}
