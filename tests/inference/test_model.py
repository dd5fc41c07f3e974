"""Known paths are named, and the largest flow that is admitted on them keeps its target on another day."""

import numpy as np
import pyarrow as pa
import pytest

import pcapmp
from pcapmp.simulation import Fifo, Link, OnOff, Poisson, Shaper, Steady, simulate
from tests.support.paths import (
    MS,
    S,
    analysed,
    bursts,
    failing_share,
    flow,
    forward_path,
    greedy,
    hiding,
    poisson,
    serve,
    steady,
)
from tests.support.samples import analyzed


def largest(result, aggregate, target_ms, burst_bytes=5000, **options):
    flow = {"rate_bps": 1, "burst_bytes": burst_bytes, "delay_ns": target_ms * MS, "packet_bytes": 1250} | options
    return result.admit(aggregate=aggregate, **flow).max_rate_bps


def mixed(seed):
    return flow("web", bursts(40, 200, seed=seed)) + flow("calls", steady(2e6, size=250, start_ns=seed), 250, dscp=46)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("scheduler", "aggregate", "target_ms", "least_bps"),
    [("fifo", "calls", 100, 4e6), ("priority", "calls", 10, 7.5e6), ("priority", "web", 150, 3e6)],
)
def test_visible_traffic_competes_as_the_scheduler_says(scheduler, aggregate, target_ms, least_bps, seed):
    result = analysed(serve(mixed(seed), scheduler=scheduler))
    path = forward_path(result)
    assert (path["scheduler"], path["drop_policy"], path["fit"]) == (scheduler, None, pytest.approx(1, abs=0.02))
    assert (path["link_rate_bps"], path["hidden_rate_bps"]) == pytest.approx((10e6, 0), abs=1e4)
    rate_bps = largest(result, f"name={aggregate}", target_ms)
    assert rate_bps >= least_bps
    new = greedy(rate_bps, 5000, dscp=46 * (aggregate == "calls"))
    assert failing_share(serve(mixed(seed + 10) + new, scheduler=scheduler), target_ms * MS) <= 0.001


def test_alone_takes_away_only_the_chosen_aggregate():
    result = analysed(serve(mixed(0)))
    assert 7.8e6 <= largest(result, "name=web", 20, alone=True) <= 8e6
    assert largest(result, "name=calls", 20, alone=True) == 0


def test_an_aggregate_that_waited_behind_others_is_nonlinear():
    assert analysed(serve(mixed(0))).aggregates["verdict"].to_pylist() == ["nonlinear", "nonlinear"]


def test_an_aggregate_in_several_queues_must_fit_in_each():
    table = serve(mixed(0), scheduler="priority")
    whole = pcapmp.analyze_table(table)
    assert whole.aggregates["path_queue"].to_pylist() == ["*"]
    assert largest(whole, None, 150) == pytest.approx(largest(analysed(table), "name=web", 150), rel=0.05)
    assert largest(whole, None, 10) == 0


@pytest.mark.parametrize("hidden", [(), ("c", "d")])
def test_a_fair_scheduler_gives_a_new_flow_one_share(hidden):
    packets = [each for n, name in enumerate("abcd") for each in flow(name, bursts(1000, 1000, 4, n, (n + 1) * 90_000))]
    result = analysed(hiding(serve(packets, scheduler="fair"), *hidden))
    assert (forward_path(result)["scheduler"], forward_path(result)["link_rate_bps"]) == ("fair", pytest.approx(10e6))
    assert 1e6 <= largest(result, "name=a", 50) <= 10e6 / 5 * 1.1
    assert 1.5e6 <= largest(result, "name=a", 50, alone=True) <= 10e6 / 4 * 1.1


def test_a_large_burst_drains_at_the_fair_share_though_early_drops_limit_the_rate():
    random = np.random.default_rng(0)
    packets = [each for n, name in enumerate("abcd") for each in flow(name, bursts(60, 500, 10, n, (n + 1) * 90_000))]
    table = serve(packets, scheduler="fair", drop=lambda wait_ns: wait_ns > 15 * MS and random.random() < 0.02)
    result = analysed(hiding(table, "c", "d"))
    assert (forward_path(result)["scheduler"], forward_path(result)["drop_policy"]) == ("fair", "aqm")
    assert largest(result, "name=a", 130, 30_000, alone=True) == 0  # this queue gives a burst no grace
    slow = result.admit(aggregate="name=a", rate_bps=1e5, burst_bytes=10_000, delay_ns=55 * MS, alone=True)
    assert slow  # at its own rate, the burst would take 800 ms
    rate_bps = largest(result, "name=a", 55, 10_000, alone=True)
    others = [packet for packet in packets if packet[1] != "a"]
    assert failing_share(serve(others + greedy(rate_bps, 10_000), scheduler="fair"), 55 * MS) == 0


def test_classes_with_rates_of_their_own_have_a_model_each():
    result = analyzed("classes", by="dscp")
    queues = {row["queue"]: row["link_rate_bps"] for row in result.details["queues"].to_pylist()}
    assert (forward_path(result)["scheduler"], forward_path(result)["link_rate_bps"]) == ("classes", None)
    assert queues == pytest.approx({"dscp=0": 12e6, "dscp=46": 4e6}, rel=0.002)


def test_a_class_that_takes_no_service_from_another_is_not_its_priority():
    slow, fast = serve(flow("bulk", bursts(60, 200))), serve(flow("calls", steady(1e6), dscp=46), rate_bps=100e6)
    result = analysed(pa.concat_tables([slow, fast]))
    assert forward_path(result)["scheduler"] == "classes"
    assert result.admit(aggregate="name=calls", rate_bps=3e6, burst_bytes=1250, delay_ns=S).decision == "unknown"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("scheduler", ["fifo", "priority"])
def test_hidden_traffic_is_found_and_left_room_for(scheduler, seed):
    def cross(day):
        return flow("cross", poisson(4e6, size=500, seed=day), 500, dscp=46)

    result = analysed(
        hiding(
            serve(flow("test", bursts(200, 400, seed=seed, gap_ns=400_000)) + cross(seed), scheduler=scheduler), "cross"
        )
    )
    assert forward_path(result)["link_rate_bps"] == pytest.approx(10e6, rel=0.001)
    assert forward_path(result)["hidden_rate_bps"] == pytest.approx(4e6, rel=0.06)
    rate_bps = largest(result, "name=test", 40, alone=True)
    assert rate_bps >= 4.5e6
    assert failing_share(serve(cross(seed + 10) + greedy(rate_bps, 5000), scheduler=scheduler), 40 * MS) <= 0.001


def test_a_flood_that_pushes_hidden_traffic_out_does_not_hide_it():
    table = serve(flow("test", poisson(16e6, 5)) + flow("cross", poisson(4e6, 5, seed=1)), buffer_bytes=50_000)
    assert 4.5e6 <= largest(analysed(hiding(table, "cross")), None, 100, alone=True) <= 6e6


def test_a_real_shaper_shows_its_bucket_and_its_buffer():
    shaper, tcp = forward_path(analyzed("shaper")), forward_path(analyzed("tcp"))
    assert (shaper["link_rate_bps"], shaper["bucket_bytes"]) == pytest.approx((20e6, 30_000), rel=0.03)
    assert (tcp["drop_policy"], tcp["buffer_bytes"]) == ("tail", pytest.approx(75_000, rel=0.03))


@pytest.mark.parametrize("peak_bps", [30e6, 50e6, None])
def test_a_shapers_peak_is_not_taken_for_its_rate(peak_bps):
    """Most bursts end before the bucket does."""
    run = simulate(OnOff(80e6, on_to_off=0.04, off_to_on=0.003), Shaper(20e6, 60_000, peak_bps))
    assert forward_path(pcapmp.analyze_table(run.table))["link_rate_bps"] == pytest.approx(20e6, rel=0.001)


def test_a_full_buffer_limits_the_burst():
    result = analysed(serve(flow("test", bursts(100, 200)), buffer_bytes=50_000))
    assert (forward_path(result)["drop_policy"], forward_path(result)["buffer_bytes"]) == (
        "tail",
        pytest.approx(50_000, rel=0.03),
    )
    answers = [
        result.admit(rate_bps=1e6, burst_bytes=burst_bytes, delay_ns=S, alone=True).code
        for burst_bytes in (48_000, 53_000)
    ]
    assert answers == ["fits", "buffer"]


def test_the_buffer_of_a_low_class_is_not_its_wait_at_the_full_rate():
    packets = flow("test", bursts(100, 400)) + flow("first", poisson(5e6), dscp=46)
    path = forward_path(analysed(serve(packets, scheduler="priority", buffer_bytes=50_000)))
    assert (path["drop_policy"], path["buffer_bytes"]) == ("tail", pytest.approx(50_000, rel=0.05))


def test_hidden_traffic_that_the_low_class_shows_counts_against_the_high_one():
    packets = (
        flow("test", bursts(100, 400)) + flow("calls", steady(1e5), dscp=46) + flow("cross", poisson(5e6), dscp=46)
    )
    assert largest(analysed(hiding(serve(packets, scheduler="priority"), "cross")), "name=calls", 200) <= 5e6


def test_a_stray_packet_of_another_class_changes_nothing():
    packets = flow("web", bursts(40, 200))
    clean, stray = (
        pcapmp.analyze_table(serve(each)) for each in (packets, packets + flow("ssh", [150 * MS], 100, dscp=4))
    )
    assert largest(stray, None, 60) == pytest.approx(largest(clean, None, 60), rel=0.02) != 0


def test_early_drops_are_aqm_and_random_loss_is_not():
    random, packets = np.random.default_rng(0), flow("test", bursts(150, 200))
    early = analysed(serve(packets, drop=lambda wait_ns: wait_ns > 20 * MS and random.random() < 0.02))
    assert forward_path(early)["drop_policy"] == "aqm"
    assert largest(early, None, 1000, 50_000, alone=True) < 9e6 < largest(early, None, 1000, 5000, alone=True)
    assert largest(early, None, 1000) == 0  # the measured traffic still sets the drops off

    lossy = analysed(serve(packets, drop=lambda wait_ns: random.random() < 0.02))
    flow_ = {"rate_bps": 1e6, "burst_bytes": 5000, "delay_ns": S, "alone": True}
    assert (forward_path(lossy)["drop_policy"], lossy.admit(**flow_).code) == (None, "loss")
    assert lossy.admit(**flow_, epsilon=0.1)


def test_a_slow_spell_lasts_through_the_idle_time_between_light_bursts():
    def on_a_varying_link(packets):
        """Every 2 s it runs through rates from 10 Mbit/s down to 5."""
        table, free_ns, departures_ns = serve(packets), 0, []
        for arrival_ns, size in zip(table["arrival_ns"].to_pylist(), table["size"].to_pylist(), strict=True):
            free_ns = max(free_ns, arrival_ns)
            free_ns += round(size * 8e9 / (10e6 - 5e6 * (free_ns % (2 * S)) / (2 * S)))
            departures_ns.append(free_ns + MS)
        return table.drop_columns("departure_ns").append_column("departure_ns", pa.array(departures_ns))

    result = analysed(on_a_varying_link(flow("test", np.sort(np.r_[bursts(8, 30, 20), bursts(60, 700, 20, 1)]))))
    assert forward_path(result)["link_varies"]
    rate_bps = largest(result, None, 60, alone=True)
    assert rate_bps > 5.5e6
    steady_flow = flow("new", np.arange(0, 10 * S, 1250 * 8e9 / rate_bps))
    assert failing_share(on_a_varying_link(steady_flow), 60 * MS) == 0


def test_a_cost_per_packet_is_measured_where_two_sizes_queued():
    packets = flow("large", bursts(40, 200)) + flow("small", bursts(100, 200, seed=1) + 100 * MS, 250)
    result = pcapmp.analyze_table(serve(packets, cost_ns=lambda: 300_000))
    assert forward_path(result)["link_rate_bps"] == pytest.approx(10e6, rel=0.001)
    assert largest(result, None, 100, alone=True, packet_bytes=125) == pytest.approx(125 * 8e9 / 400_000, rel=0.01)


def test_on_a_link_that_jitters_a_small_packet_is_charged_airtime():
    random = np.random.default_rng(0)
    table = serve(flow("test", bursts(200, 300, gap_ns=1_100_000)), cost_ns=lambda: random.uniform(0, 500_000))
    result = analysed(table)
    large_bps, small_bps = (largest(result, None, 500, alone=True, packet_bytes=size) for size in (1250, 125))
    assert 0.9 <= large_bps / (1250 * 8e9 / 1_250_000) <= 1
    assert 0.6 <= small_bps / (125 * 8e9 / 350_000) <= 1


@pytest.mark.parametrize("shared_air", [True, False])
def test_small_packets_fit_the_air_whether_or_not_replies_share_it(shared_air):
    random, tests = (
        np.random.default_rng(0),
        flow("test", bursts(200, 300, gap_ns=1_200_000 if shared_air else 1_120_000)),
    )
    replies = flow("reply", np.array([each[0] for each in tests[::3]]) + 1, 50)

    def on_air(packets):
        return serve(packets, cost_ns=lambda: random.uniform(100_000, 300_000))

    apart = flow("reply", poisson(2e5, size=50), 50)
    table = on_air(tests + replies) if shared_air else pa.concat_tables([on_air(tests), on_air(apart)])
    direction = np.where(table["size"].to_numpy() == 50, "reverse", "forward")
    result = analysed(table.append_column("direction", pa.array(direction)))
    rate_bps, true_bps = largest(result, None, 500, alone=True, packet_bytes=125), 125 * 8e9 / 300_000
    assert 0.2 * true_bps <= rate_bps <= true_bps


@pytest.mark.parametrize("spacing_ms", [0.01, 300])
@pytest.mark.parametrize("start_ms", [10, 1150])
def test_a_blocked_flow_says_nothing_of_the_queue(spacing_ms, start_ms):
    table = serve(flow("web", bursts(40, 200)))
    blocked = serve(flow("snmp", (start_ms + np.arange(20) * spacing_ms) * MS, 100, proto=1), drop=lambda wait_ns: True)
    clean, walled = pcapmp.analyze_table(table), pcapmp.analyze_table(pa.concat_tables([table, blocked]))
    row = walled.aggregates.to_pylist()[0]
    assert (row["lost"], row["buffer_bytes"], row["policer_bytes"], row["outage_ns"]) == (20, None, None, None)
    if spacing_ms > 100:  # a single burst of losses may as well be an accident
        assert (row["lost_blocked"], [warning.code for warning in walled.warnings]) == (20, ["blocked"])
        assert largest(walled, None, 100) == largest(clean, None, 100) > 0
    assert largest(walled, None, 100) <= largest(clean, None, 100)


def test_a_few_packets_are_guaranteed_no_more_than_the_link_has():
    assert analysed(serve(flow("few", np.arange(22) * 1000))).aggregates["rate_bps"][0].as_py() <= 10e6


def test_no_flow_is_guaranteed_more_than_the_link_has():
    result = analyzed("mixed", by="flow")
    rates_bps = [row["rate_bps"] for row in result.aggregates.to_pylist() if row["direction"] == "forward"]
    assert 0 < max(filter(None, rates_bps)) <= forward_path(result)["link_rate_bps"]


def test_a_stated_rate_stands_in_for_one_that_does_not_show():
    table, flow_ = simulate(Steady(1e6), Link(10e6)).table, {"burst_bytes": 5000, "delay_ns": 10 * MS}
    assert pcapmp.analyze_table(table).admit(rate_bps=5e6, **flow_).code == "unsaturated"
    stated = pcapmp.analyze_table(table, link_rate_bps="10Mbps")
    decision = stated.admit(rate_bps=5e6, **flow_)
    assert (decision.decision, decision.basis) == ("admit", "model")
    assert "stated_rate" in [warning.code for warning in decision.warnings]
    assert "stated link rate of 10 Mbit/s" in decision.reason
    assert 8.6e6 <= decision.max_rate_bps <= 10e6 * 1250 / (1250 + 24) - 1e6  # the line also carries the framing


def test_a_rate_that_shows_outranks_a_stated_one():
    path = forward_path(analysed(serve(mixed(0)), link_rate_bps="1Gbps"))
    assert (path["link_rate_bps"], path["link_rate_stated"]) == (pytest.approx(10e6), False)


def test_jitter_is_no_queue():
    arrival_ns = np.arange(5000) * 2 * MS
    delay_ns = np.random.default_rng(0).integers(0, 60 * MS, 5000)
    for departure_ns in (
        arrival_ns + delay_ns,
        np.maximum.accumulate(arrival_ns + delay_ns),
        arrival_ns + (arrival_ns > S) * 30 * MS,
    ):
        table = pa.table({"arrival_ns": arrival_ns, "departure_ns": departure_ns, "size": np.full(5000, 1250)})
        assert forward_path(pcapmp.analyze_table(table))["link_rate_bps"] is None


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "path",
    [
        [Fifo(25e6, Poisson(10e6)), Fifo(20e6, Poisson(8e6))],
        [Fifo(20e6, Poisson(8e6)), Fifo(25e6, Poisson(10e6))],
        [Fifo(20e6, Poisson(4e6)), Fifo(100e6, Poisson(88e6, size_bytes=500))],
        [Fifo(30e6, Poisson(18e6, size_bytes=500)), Link(20e6)],
    ],
)
def test_two_bottlenecks_in_a_row_come_out_safe(path, seed):
    """Each path leaves 12 Mbit/s, and gives these bursts 14 Mbit/s or more."""
    result = pcapmp.analyze_table(simulate(OnOff(30e6, on_to_off=0.01, off_to_on=0.003), path, seed=seed).table)
    assert largest(result, None, 30, alone=True) <= 12e6
    assert 0 < result.aggregates["rate_bps"][0].as_py() <= 12.4e6


def test_a_long_trace_is_modelled_from_its_worst_stretches(monkeypatch):
    table = serve(flow("web", bursts(40, 200, 60)) + flow("backup", 31 * S + np.arange(150) * 100_000))
    whole_bps = largest(pcapmp.analyze_table(table), None, 300)
    monkeypatch.setattr("pcapmp.inference.packets.STRETCH_PACKETS", 512)
    result = pcapmp.analyze_table(table)
    assert forward_path(result)["link_rate_bps"] == pytest.approx(10e6)
    assert largest(result, None, 120) == 0
    assert 0.5 * whole_bps <= largest(result, None, 300) <= 1.1 * whole_bps


def test_a_small_aggregate_is_no_short_trace_where_its_queue_carried_much():
    decision = analyzed("mixed", by="dscp").admit(aggregate="dscp=46", preset="g711", delay_ns="150ms")
    assert decision and "short_trace" not in [warning.code for warning in decision.warnings]
