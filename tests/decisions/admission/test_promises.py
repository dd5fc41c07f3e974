"""Decisions on measured results: against the path itself, and against a filter on the rows of headroom."""

import numpy as np
import polars as pl
import pytest

import pcapmp
from pcapmp.simulation import Delay, Greedy, Link, OnOff, Replay, Shaper, simulate
from tests.support.made_results import MS
from tests.support.samples import analyzed

PATHS = {
    "link": [Link("25Mbps"), Delay("5ms")],
    "shaper": [Shaper("25Mbps", "30kB")],
    "two hops": [Link("40Mbps"), Delay("2ms"), Shaper("25Mbps", "15kB")],
}


def worst_delay_ns(simulation):
    table = simulation.table
    assert table["departure_ns"].null_count == 0
    return (table["departure_ns"].to_numpy() - table["arrival_ns"].to_numpy()).max()


@pytest.mark.parametrize("how", ["whole", "windows", "chained"])
@pytest.mark.parametrize("path", PATHS)
def test_the_greediest_admitted_flow_keeps_its_bound(path, how):
    """Bursts of 200 kB every 100 ms, and one of twice that size which straddles the edge of a window."""
    starts_ms = [*range(0, 400, 100), 495, 500, *range(800, 1500, 100)]
    arrival_ns = (np.array(starts_ms)[:, None] * MS + np.arange(160) * 30_000).ravel()
    measured, elements = Replay(arrival_ns, 1250), [Link("50Mbps"), *PATHS[path]]
    run = simulate(measured, elements)
    if how == "chained":
        result = pcapmp.chain(
            *(pcapmp.analyze_table(run.between(*ends).table) for ends in ((0, 1), (1, len(elements))))
        )
    else:
        result = pcapmp.analyze_table(run.table, window_ns="500ms" if how == "windows" else None)
    flow = {"burst_bytes": 20_000, "delay_ns": 400 * MS}
    most_bps = result.admit(rate_bps=1, **flow).max_rate_bps
    decision = result.admit(rate_bps=most_bps, **flow)
    assert decision
    assert most_bps > 1e6
    for start_ns in 0, 495 * MS:
        greedy = Greedy(most_bps, 20_000, start_ns=start_ns, size_bytes=1250)
        assert worst_delay_ns(simulate([measured, greedy], elements, duration_ns="2s")) <= decision.delay_bound_ns


def test_an_admitted_burst_fits_a_small_buffer_on_a_long_path():
    path = [Link("25Mbps", buffer_bytes=30_000), Delay("40ms")]
    result = pcapmp.analyze_table(simulate(OnOff("60Mbps", on_to_off=0.02), path, duration_ns="3s").table)
    bursts = [
        b for b in range(5000, 200_000, 1000) if result.admit(rate_bps=1e5, burst_bytes=b, delay_ns="1s", alone=True)
    ]
    assert max(bursts) >= 25_000
    assert simulate(Greedy(1e5, max(bursts), size_bytes=1000), path).table["departure_ns"].null_count == 0


def script(folder, rate_bps, burst_bytes, delay_ns, packet_bytes, queue="all", without=None):
    """What a program that has only Polars makes of headroom.parquet."""
    row = pl.col
    cost = 1 + row("packet_fixed_share") * (row("packet_bytes") / packet_bytes - 1).clip(0)
    draining_ns = (burst_bytes * cost - row("burst_bytes")).clip(0) * 8e9 / row("drain_bps")
    fitting = pl.read_parquet(folder / "headroom.parquet").filter(
        row("without").eq_missing(without),
        row("epsilon") <= 0.001,
        row("rate_bps") >= rate_bps * cost,
        row("burst_max_bytes") >= burst_bytes * cost,
        row("free_packets") * packet_bytes * cost - row("rate_bps") * row("wait_ns") / 8e9 >= burst_bytes * cost,
        row("delay_ns") + draining_ns <= delay_ns,
        direction="forward",
        queue=queue,
        trusted=True,
    )
    return not fitting.is_empty()


@pytest.mark.parametrize(
    ("name", "options", "aggregate"),
    [
        ("shaper", {}, "all"),
        ("tcp", {}, "all"),
        ("fifo", {"where": "dst_port = 9000"}, "all"),
        ("classes", {"by": "dscp"}, "dscp=46"),
        ("mixed", {"by": "dscp", "window_ns": "5s"}, "dscp=34"),
    ],
)
def test_the_polars_filter_agrees_with_admit(tmp_path, name, options, aggregate):
    result, random = analyzed(name, **options), np.random.default_rng(0)
    result.save(tmp_path)
    queue = next(each["path_queue"] for each in result.aggregates.to_pylist() if each["aggregate"] == aggregate)
    admitted = 0
    for alone in [False, True] * 8:
        flow = {"burst_bytes": int(random.integers(1500, 6e4)), "delay_ns": int(random.integers(400 * MS))}
        flow["packet_bytes"] = int(random.choice([200, 1500]))
        most_bps = result.admit(rate_bps=0, aggregate=aggregate, alone=alone, **flow).max_rate_bps
        where = {"queue": queue, "without": aggregate if alone else None}
        assert not script(tmp_path, most_bps + 3, **flow, **where)
        assert script(tmp_path, most_bps or 1, **flow, **where) == (most_bps > 0)
        admitted += most_bps > 0
    assert admitted >= 3


def test_the_polars_filter_admits_nothing_on_a_relative_latency(tmp_path):
    analyzed("shaper", clock="offset").save(tmp_path)
    assert pcapmp.load(tmp_path).admit(rate_bps=1e5, burst_bytes=1500, delay_ns="1s").code == "relative"
    assert not script(tmp_path, 1e5, 1500, 10**9, 1500)
