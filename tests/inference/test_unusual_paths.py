"""Paths that are no one steady queue: no figure is false, and the largest admitted flow keeps its target on them."""

import numpy as np
import pyarrow as pa
import pytest

import pcapmp
from pcapmp.simulation import (
    Delay,
    Greedy,
    Link,
    Observer,
    OnOff,
    Parallel,
    Poisson,
    Queue,
    Replay,
    Steady,
    Tcp,
    simulate,
)
from tests.support.captures import ethernet, pcap, udp
from tests.support.paths import MS, S, analysed, bursts, flow, forward_path, serve, steady

BURSTY = OnOff(30e6, on_to_off=0.05, off_to_on=0.005)


def measured(source, path, **settings):
    return pcapmp.analyze_table(simulate(source, path, **settings).table)


def codes(said):
    return [warning.code for warning in said.warnings]


def ask(result, target_ms, burst_bytes=2500, packet_bytes=1250, rate_bps=1, **more):
    asked = {"rate_bps": rate_bps, "burst_bytes": burst_bytes, "packet_bytes": packet_bytes, "delay_ns": target_ms * MS}
    return result.admit(alone=True, **asked | more)


def kept_rate_bps(result, path, target_ms, burst_bytes=2500, packet_bytes=1250):
    """Return the largest admitted rate, after sending such a flow over the path in place of the measured traffic."""
    rate_bps = ask(result, target_ms, burst_bytes, packet_bytes).max_rate_bps
    assert rate_bps > 0
    table = simulate(Greedy(rate_bps, burst_bytes, size_bytes=packet_bytes), path, seed=1).table
    assert np.mean(~(table["departure_ns"].to_numpy() - table["arrival_ns"].to_numpy() <= target_ms * MS)) <= 0.001
    return rate_bps


def test_one_flow_gets_one_of_four_parallel_links():
    path = Parallel(*[Link(10e6)] * 4)
    result = measured([OnOff(20e6, on_to_off=0.05, off_to_on=0.01)] * 8, path, duration_ns="4s")
    assert (forward_path(result)["link_rate_bps"] or 0) <= 10.1e6
    assert ask(result, 1000, rate_bps=12e6).decision != "admit"
    assert 1e6 < kept_rate_bps(result, path, 1000) <= 10e6


@pytest.mark.parametrize("as_table", [True, False])
def test_a_flow_may_take_the_longer_of_two_routes(as_table, tmp_path):
    """In the captures the arrivals lie on a grid, so their timestamps pass for coarse ones."""
    run = simulate([BURSTY] * 2, [Link(20e6), Parallel(Delay("2ms"), Delay("30ms"))])
    result = pcapmp.analyze_table(run.table) if as_table else pcapmp.analyze(*run.write(tmp_path / "run"))
    assert "reordered" in codes(result) or not as_table
    assert not ask(result, 25)
    assert kept_rate_bps(result, [Link(20e6), Delay("30ms")], 200) > 5e6


def test_jitter_behind_the_queue_is_added_to_the_bound():
    path = [Link(10e6), Delay("5ms", jitter_ns="4ms")]
    result = measured(BURSTY, path)
    assert forward_path(result)["link_rate_bps"] == pytest.approx(10e6, rel=0.03)
    assert not ask(result, 9)
    assert kept_rate_bps(result, path, 25) > 7e6


def test_after_a_change_of_route_the_longer_delay_counts():
    table = simulate([BURSTY, Poisson(5e5)], Link(10e6)).table
    departure_ns = table["departure_ns"].to_numpy()
    later_ns = pa.array(departure_ns + 25 * MS * (departure_ns > 6 * S))
    result = pcapmp.analyze_table(table.drop_columns("departure_ns").append_column("departure_ns", later_ns))
    assert (codes(result), forward_path(result)["link_rate_bps"]) == (["path_changed"], pytest.approx(10e6, rel=0.01))
    assert not ask(result, 25)
    assert kept_rate_bps(result, [Link(10e6), Delay("25ms")], 60) > 7e6


def test_a_link_that_is_slower_for_a_while_is_held_to_the_slower_rate():
    path = Queue(50e6, changes=[("10s", 10e6), ("15s", 50e6)])
    result = measured(OnOff(100e6, on_to_off=0.03, off_to_on=0.002), path, duration_ns="20s")
    assert "path_changed" in codes(result)
    assert not ask(result, 70, 100_000)  # which takes 80 ms at the slower rate
    assert 2e6 < kept_rate_bps(result, Link(10e6), 100) <= 10e6


def test_timestamps_that_come_in_batches_are_no_faster_link():
    source = OnOff(2e9, on_to_off=0.3, off_to_on=0.02)
    result = measured(source, [Link(1e9), Observer(batch_ns="100us")], duration_ns="1s")
    path = forward_path(result)
    assert (path["link_rate_bps"], path["hidden_rate_bps"]) == pytest.approx((1e9, 0), abs=3e7)
    assert "batched" in codes(result)
    assert 0.9e9 < ask(result, 5).max_rate_bps <= 1e9


@pytest.mark.parametrize("link", [Queue(8e6, overhead_bytes=18, cells=True), Queue(8e6, overhead_bytes=60)])
@pytest.mark.parametrize("packet_bytes", [79, 214])
def test_a_test_of_large_packets_leaves_room_for_what_small_ones_cost(link, packet_bytes):
    result = measured(BURSTY, link)
    assert "packet_cost" in codes(ask(result, 50, packet_bytes, packet_bytes))
    assert kept_rate_bps(result, link, 50, packet_bytes, packet_bytes) > 2.5e6


@pytest.mark.parametrize("sizes", [(214, 1250), (100, 130, 300, 700, 1250)])
def test_cells_that_do_not_show_are_allowed_for_below_the_measured_sizes(sizes):
    link = Queue(8e6, overhead_bytes=18, cells=True)
    result = measured([OnOff(6e6, on_to_off=0.05, size_bytes=size) for size in sizes], link)
    assert kept_rate_bps(result, link, 50, 79, 79) > 2.5e6


def test_cells_show_where_several_sizes_queued():
    link = Queue(8e6, overhead_bytes=18, cells=True)
    sources = [OnOff(6e6, on_to_off=0.05, size_bytes=size) for size in (100, 600, 1250)]
    result = measured(sources, link)
    assert "cells" in forward_path(result)["hops"]
    for packet_bytes in 79, 1250:  # the last cell of the smaller holds a single byte
        true_bps = packet_bytes * 8e9 / link.sending_ns(packet_bytes)
        assert 0.9 * true_bps < kept_rate_bps(result, link, 50, packet_bytes, packet_bytes) <= true_bps


@pytest.mark.parametrize("sizes", [(1250,), (1250, 200)])
def test_a_burst_of_small_packets_fits_a_buffer_that_counts_packets(sizes):
    link = Queue(10e6, buffer_packets=40)
    result = measured([OnOff(24_000 * size, on_to_off=0.05, off_to_on=0.003, size_bytes=size) for size in sizes], link)
    assert ask(result, 500, 45 * 200, 200).code == "buffer"
    kept_rate_bps(result, link, 500, 30 * 200, 200)


def test_red_gives_a_burst_no_grace():
    link = Queue(20e6, buffer_bytes=400_000, dropper="red")
    result = measured([Tcp(), Tcp(start_ns=S)], [link, Delay("5ms")], duration_ns="15s")
    assert forward_path(result)["drop_policy"] == "aqm"
    assert ask(result, 2000, 400_000).code == "buffer"
    kept_rate_bps(result, link, 2000, 25_000)


@pytest.mark.parametrize("marking", [True, False])
def test_marks_show_a_queue_that_would_drop_other_packets(marking, tmp_path):
    table, random = simulate(BURSTY, Link(10e6)).table, np.random.default_rng(0)
    arrival_ns, departure_ns = (table[name].to_numpy() for name in ("arrival_ns", "departure_ns"))
    congested = marking & (departure_ns - arrival_ns > 15 * MS) & (random.random(len(table)) < 0.1)

    def capture(name, times_ns, ecn):
        packets = (udp(number.to_bytes(4) + bytes(1204), ip_id=number) for number in range(len(table)))
        frames = (ethernet(each[:1] + bytes([bits]) + each[2:]) for each, bits in zip(packets, ecn, strict=True))
        (tmp_path / name).write_bytes(pcap(zip((times_ns + 10**18).tolist(), frames, strict=True), snap=80))
        return tmp_path / name

    result = pcapmp.analyze(capture("in", arrival_ns, [2] * len(table)), capture("out", departure_ns, 2 + congested))
    wanted = ("aqm", "buffer") if marking else (None, "fits")
    assert (forward_path(result)["drop_policy"], ask(result, 1000, 300_000).code) == wanted
    assert ask(result, 20, rate_bps=5e6)


@pytest.mark.parametrize("probes", [Steady, Poisson])
def test_light_probes_over_jitter_show_no_limit(probes):
    result = measured(probes(8e4, size_bytes=100), Delay("20ms", jitter_ns="25ms"), duration_ns="60s")
    assert (forward_path(result)["link_rate_bps"], result.aggregates["verdict"][0].as_py()) == (None, "unsaturated")
    assert result.admit(preset="g711", count=20, delay_ns="150ms").decision == "unknown"


def frames(sizes_packets, period_ms):
    """Video: each frame is a burst of 1250-byte packets at 100 Mbit/s."""
    times_ns = [frame * period_ms * MS + 100_000 * np.arange(count) for frame, count in enumerate(sizes_packets)]
    return Replay(np.concatenate(times_ns), 1250)


def test_a_shaper_whose_bucket_seldom_ran_out_is_not_taken_for_its_peak_rate():
    source = frames(np.where(np.arange(600) % 50 == 49, 85, 40), 50)
    path = Queue(20e6, burst_bytes=50_000, peak_bps=80e6)
    result = measured(source, path, duration_ns="30s")
    assert forward_path(result)["link_rate_bps"] == pytest.approx(20e6, rel=0.02)
    assert 15e6 < kept_rate_bps(result, path, 100) <= 20e6


def test_no_flow_makes_a_queue_stand_that_may_have_aqm():
    source, path = frames([50] * 100, 200), Queue(8e6, dropper="codel")
    result = measured(source, path, duration_ns="20s")
    assert forward_path(result)["drop_policy"] is None
    offered_bps = result.admit(rate_bps=1, burst_bytes=1250, packet_bytes=1250, delay_ns="1s").max_rate_bps
    assert 3.5e6 < offered_bps < 0.8 * 5.5e6  # 5.5 Mbit/s are free on average


def test_a_limit_on_packets_charges_a_small_one_as_much_as_a_large_one():
    link = Queue(10e6, min_bytes=1250)
    result = measured([BURSTY, Steady(1e5, size_bytes=214)], link)
    assert forward_path(result)["hidden_rate_bps"] == pytest.approx(0, abs=1e4)
    assert 0.95 < kept_rate_bps(result, link, 50, 214, 214) / (1000 * 214 * 8) <= 1


@pytest.mark.parametrize(
    ("cost", "share"),
    [({}, 0.98), ({"overhead_bytes": 24}, 0.98), ({"overhead_bytes": 300}, 0.8), ({"min_bytes": 1250}, 0.98)],
)
def test_the_handshakes_of_a_test_show_what_a_small_packet_costs(cost, share):
    link, handshakes = Queue(10e6, **cost), Replay(np.array([50, 55, 62, 70]) * MS + 1, 74)
    result = measured([frames([100] * 20, 400), Replay(np.arange(20) * 4 * MS + 10 * MS), handshakes], link)
    assert share < kept_rate_bps(result, link, 50, 200, 200) / (200 * 8e9 / link.sending_ns(200)) <= 1


def test_a_limit_for_each_flow_is_not_taken_for_a_fair_queue():
    shaper = Queue(4e6, burst_bytes=30_000, peak_bps=100e6)
    sources = [Replay(bursts(44, 800, 20, seed).astype(np.int64), 1250) for seed in range(10)]
    result = measured(sources, [Parallel(*[shaper] * 10), Link(10e6)], duration_ns="20s")
    assert "unexplained" in codes(result)
    rate_bps = kept_rate_bps(result, [shaper, Link(10e6)], 1000)
    assert max(result.details["headroom"]["rate_bps"].to_pylist()) <= 4e6  # for scripts that read only the rows
    refused = ask(result, 1000, rate_bps=1.01 * rate_bps)
    assert (refused.decision, refused.code) == ("unknown", "unexplained")


def test_a_hidden_transfer_takes_the_queue_that_a_test_leaves():
    path = [Queue(10e6, buffer_bytes=200_000), Delay("5ms")]
    table = simulate([Tcp(), Tcp(start_ns=S // 10), Tcp(start_ns=S // 5)], path, duration_ns="20s").table
    result = pcapmp.analyze_table(table.filter(table["dst_port"].to_numpy() < 9002))
    assert ask(result, 130).max_rate_bps == 0  # the buffer takes 160 ms to drain


def test_hidden_video_is_no_transfer():
    path = [Queue(10e6, buffer_bytes=200_000, cross=frames([12] * 400, 50)), Delay("5ms")]
    result = measured([Tcp(), Tcp(start_ns=S)], path, duration_ns="20s")
    assert kept_rate_bps(result, path, 50) > 6e6


def test_calls_that_overtake_one_heavy_flow_do_not_prove_a_fair_queue():
    """The router prefers the calls by something that the captures do not show."""
    heavy, calls = flow("heavy", bursts(200, 500)), flow("calls", steady(1e5, size=200), 200, dscp=46)
    result = analysed(serve(heavy + calls, scheduler="priority").drop_columns("dscp"))
    assert "scheduler" in codes(result)
    asked = {"aggregate": "name=heavy", "rate_bps": 1e6, "burst_bytes": 1250, "packet_bytes": 1250}
    assert not result.admit(delay_ns=100 * MS, **asked)  # the heavy flow's bursts take up to 200 ms
    assert result.admit(delay_ns=300 * MS, **asked)


@pytest.mark.parametrize("rates_bps", [(20e6, 5e6), (10e6, 8e6), (6e6, 12e6)])
def test_a_link_that_changes_for_good_is_held_to_the_slower_rate(rates_bps):
    source = OnOff(100e6, on_to_off=0.03, off_to_on=0.001)
    result = measured(source, Queue(rates_bps[0], changes=[("10s", rates_bps[1])]), duration_ns="20s", seed=1)
    assert "path_changed" in codes(result)
    assert kept_rate_bps(result, Link(min(rates_bps)), 150) > min(rates_bps) / 2


def test_a_wait_that_every_large_packet_had_is_no_base_delay():
    """Each burst begins while the link pauses, so only the small packets ever find it free."""
    pauses = [each for ms in range(500, 10_000, 500) for each in ((ms * MS, 0), ((ms + 60) * MS, 10e6))]
    source = [frames([0] + [400] * 4, 2000), Steady(5e4, size_bytes=100)]
    result = measured(source, Queue(10e6, changes=pauses))
    assert result.details["queues"]["transit_ns"][0].as_py() < 10 * MS
    assert forward_path(result)["hidden_rate_bps"] > 0


@pytest.mark.parametrize("seed", range(2))
def test_red_that_drops_only_in_long_bursts_is_no_full_buffer(seed):
    link = Queue(10e6, buffer_bytes=200_000, dropper="red")
    result = measured(OnOff(18e6, on_to_off=0.005, off_to_on=0.001), link, duration_ns="30s", seed=seed)
    assert forward_path(result)["drop_policy"] == "aqm"


def test_the_window_of_a_distant_transfer_moves_into_the_queue_beside_a_new_flow():
    path, transfer = [Queue(10e6), Delay("1ms")], Tcp(return_ns=100 * MS, window_bytes=170_000)
    table = simulate(transfer, path, duration_ns="20s").table
    result = pcapmp.analyze_table(table.append_column("proto", pa.array(np.full(len(table), 6))))
    rate_bps = result.admit(rate_bps=1, burst_bytes=1250, packet_bytes=1250, delay_ns=100 * MS).max_rate_bps
    table = simulate([transfer, Steady(rate_bps, size_bytes=1250)], path, duration_ns="20s").table
    assert rate_bps > 1e6
    assert np.mean(table["departure_ns"].to_numpy() - table["arrival_ns"].to_numpy() > 100 * MS) <= 0.001


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize("rate_bps", [2e6, 10e6])
def test_calls_behind_a_hidden_download_show_no_link_of_their_own_rate(rate_bps, count):
    path = [Queue(rate_bps, buffer_bytes=int(rate_bps / 16)), Delay("5ms")]
    calls = [Replay(np.arange(7 * each * MS, 20 * S, 20 * MS), 214) for each in range(count)]
    table = simulate([*calls, Tcp(start_ns=S)], path, duration_ns="20s").table
    result = pcapmp.analyze_table(table.filter(table["size"].to_numpy() == 214))
    assert forward_path(result)["link_rate_bps"] is None
    assert not ask(result, 400, 214, 214, rate_bps=2e4)  # the buffer takes 500 ms to drain
