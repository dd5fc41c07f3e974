import numpy as np
import pyarrow as pa
import pytest

import pcapmp
from pcapmp.simulation import DeficitRoundRobin, Fifo, Link, Pareto, Poisson, Replay, Scan, Shaper, Steady, simulate
from tests.support.probes import (
    MS,
    assert_guarantee_holds,
    codes,
    dumbbell,
    only_row,
    replayed,
    send_times_ns,
    with_departures,
)

SCAN = Scan(gap_ns=300 * MS)
PATHS = {
    "link": lambda rate: Link(rate),
    "steady cross traffic": lambda rate: dumbbell(Steady, rate),
    "fair queue": lambda rate: DeficitRoundRobin(2 * rate, Poisson(1.5 * rate)),
    "shaper": lambda rate: Shaper(rate, 93_750, 4 * rate),
    "shaper before a shared link": lambda rate: [Shaper(rate, 93_750), Fifo(3 * rate, Poisson(1.5 * rate))],
    "policer": lambda rate: Shaper(rate, 30_000, buffer_bytes=3000),
    "short buffer": lambda rate: Link(rate, buffer_bytes=15_000),
}


def scanned(path, source=SCAN, seed=0, **options):
    return pcapmp.scan(simulate(source, path, seed=seed).table, **options)


@pytest.mark.parametrize("rate_bps", [13e6, 27.5e6, 42e6])
@pytest.mark.parametrize("path", PATHS)
def test_the_guaranteed_rate_is_within_a_step_below_the_true_one(path, rate_bps):
    table = simulate(SCAN, PATHS[path](rate_bps)).table
    result = pcapmp.scan(table)
    assert rate_bps - 4e6 <= only_row(result)["rate_bps"] <= rate_bps
    assert_guarantee_holds(table, result.curve())


@pytest.mark.parametrize("path", ["link", "steady cross traffic", "shaper"])
def test_a_steady_path_is_promised_more_than_the_last_train_that_kept_up(path):
    row = only_row(scanned(PATHS[path](27e6)))
    assert 24e6 < row["rate_bps"] <= 0.995 * 27e6


def test_a_burst_of_cross_traffic_in_a_slow_train_does_not_set_the_rate():
    shares = [only_row(scanned(dumbbell(Pareto, 20e6), seed=seed))["rate_bps"] / 20e6 for seed in range(20)]
    assert 0.55 <= min(shares) <= max(shares) <= 1


def test_several_random_links_keep_their_margin():
    shares = [only_row(scanned(dumbbell(Poisson, hops=3), seed=seed))["rate_bps"] / 25e6 for seed in range(10)]
    assert np.median(shares) <= 0.91


def test_the_latencies_lie_around_the_guaranteed_rate():
    result = scanned(Link(1e9))
    rates_bps = result.details["latencies"]["rate_bps"].to_pylist()
    assert (rates_bps[0], rates_bps[-1]) == pytest.approx(only_row(result)["rate_bps"] * np.array([0.5, 2]))


def test_loss_from_probing_too_fast_leaves_a_promise():
    result = scanned(Link(25e6, buffer_bytes=3000))
    assert result.admit(rate_bps=5e6, burst_bytes=1472, delay_ns="1s", alone=True)


@pytest.mark.parametrize(("cross", "least"), [(Poisson, 0.8), (Pareto, 0.6)])
def test_random_cross_traffic_makes_the_rate_err_low(cross, least):
    shares = [only_row(scanned(dumbbell(cross, 27e6), seed=seed))["rate_bps"] / 27e6 for seed in range(10)]
    assert max(shares) <= 1
    assert np.median(shares) >= least


@pytest.mark.parametrize(("path", "verdict"), [(Link(25e6), "linear"), (dumbbell(Poisson, hops=3), "nonlinear")])
def test_the_verdict_tells_a_link_from_a_shared_queue(path, verdict):
    assert only_row(scanned(path))["verdict"] == verdict


def test_the_limit_is_where_the_backlog_left_its_hull_not_where_the_test_fired():
    result = scanned(dumbbell())
    trains = result.details["trains"].to_pylist()
    assert [round(train["rate_bps"] / 1e6) for train in trains if train["fired"]] == [56]
    assert [round(train["rate_bps"] / 1e6) for train in trains if train["linear"]] == [4, 8, 12, 16, 20, 24]
    assert only_row(result)["rate_limit_bps"] == pytest.approx(24e6, rel=1e-4)
    assert only_row(result)["verdict"] == "nonlinear"


@pytest.mark.parametrize("options", [{"criterion": "nonlinearity"}, {"threshold_ns": "1ms"}])
def test_a_keener_test_fires_sooner_with_the_same_limit(options):
    result = scanned(dumbbell(), **options)
    (fired,) = (train for train in result.details["trains"].to_pylist() if train["fired"])
    assert 25e6 < fired["rate_bps"] < 50e6
    assert only_row(result)["rate_limit_bps"] == pytest.approx(24e6, rel=1e-4)


def test_no_criterion_raises_the_estimate_but_not_the_guarantee():
    result = scanned(dumbbell(), criterion="none")
    assert result.curve("estimate").rate_bps[-1] == pytest.approx(60e6, rel=1e-4)
    assert only_row(result)["rate_bps"] <= 25e6


@pytest.mark.parametrize("burst_bytes", [200_000, 300_000, 350_000, 600_000])
def test_a_deep_token_bucket_does_not_raise_the_guaranteed_rate(burst_bytes):
    assert only_row(scanned(Shaper(25e6, burst_bytes)))["rate_bps"] <= 25e6


def test_a_scan_that_finds_no_limit_promises_its_top_rate_for_one_train_only():
    table = simulate(SCAN, Link(1e9)).table
    result = pcapmp.scan(table)
    row = only_row(result)
    assert (row["verdict"], row["rate_limit_bps"], codes(result)) == ("unsaturated", None, {"no_limit"})
    assert result.curve().rate_bps == pytest.approx([60e6, 400 * 1472 * 8 / 0.384], rel=0.01)
    assert result.admit(rate_bps=30e6, burst_bytes=2000, delay_ns="1s", alone=True).decision == "unknown"
    assert_guarantee_holds(table, result.curve())


def test_a_scan_that_starts_too_fast_infers_the_rate_and_says_so():
    result = scanned(dumbbell(), Scan(32e6))
    assert "scan_too_fast" in codes(result)
    assert 24e6 <= only_row(result)["rate_bps"] <= 25.01e6


def test_a_sender_that_stalls_does_not_lower_the_limit():
    sent_ns = send_times_ns(SCAN).copy()
    for train in 3, 4:
        stalled = slice(400 * train + 100, 400 * train + 125)
        sent_ns[stalled] = sent_ns[stalled.stop]
    assert only_row(pcapmp.scan(replayed(sent_ns, Link(23e6))))["rate_limit_bps"] == pytest.approx(20e6, rel=0.01)


def test_a_router_that_stalls_costs_latency_not_rate():
    table = simulate(SCAN, Link(22e6)).table
    departure_ns = table["departure_ns"].to_numpy().copy()
    departure_ns[9 * 400 + 350 : 10 * 400] += 150 * MS
    row = only_row(pcapmp.scan(with_departures(table, departure_ns)))
    assert 20e6 <= row["rate_bps"] <= 22e6
    assert row["latency_ns"] > 100 * MS


def test_cross_traffic_that_pauses_late_in_the_scan_does_not_raise_the_rate():
    busy, idle = (simulate(SCAN, path).table for path in (dumbbell()[0], Link(100e6)))
    table = pa.concat_tables([busy[: 9 * 400], idle[9 * 400 :]])
    assert 20e6 <= only_row(pcapmp.scan(table))["rate_bps"] <= 25e6


def test_nor_does_it_ruin_the_rate_by_returning_for_the_last_train():
    paths = dumbbell(Steady, 22e6)[0], Link(100e6), Link(57e6)
    busy, idle, back = (simulate(SCAN, path).table for path in paths)
    table = pa.concat_tables([busy[: 8 * 400], idle[8 * 400 : 14 * 400], back[14 * 400 :]])
    assert 18e6 <= only_row(pcapmp.scan(table))["rate_bps"] <= 22e6


def test_random_loss_is_not_overload():
    table = simulate(SCAN, Link(26e6)).table
    lost = np.random.default_rng(0).random(len(table)) < 0.01
    row = only_row(pcapmp.scan(with_departures(table, table["departure_ns"].to_numpy(), lost)))
    assert 23e6 <= row["rate_bps"] <= 26e6


def test_the_worst_of_repeated_scans_sets_the_guarantee():
    later = Replay(send_times_ns(SCAN) + 20_000 * MS, 1472)
    result = pcapmp.scan(pa.concat_tables([simulate(SCAN, Link(34e6)).table, simulate(later, Link(18e6)).table]))
    row = only_row(result)
    assert row["probes"] == 2
    figures = [row[name] for name in ("rate_bps", "rate_limit_min_bps", "rate_limit_max_bps")]
    assert figures == pytest.approx([0.99 * 18e6, 16e6, 32e6], rel=0.002)
    last = result.details["spread"].to_pylist()[-1]
    assert last["min_bytes"] < last["mean_bytes"] < last["max_bytes"]


def test_each_window_has_the_scans_that_it_holds():
    later = Replay(send_times_ns(SCAN) + 20_000 * MS, 1472)
    table = pa.concat_tables([simulate(SCAN, Link(34e6)).table, simulate(later, Link(18e6)).table])
    rates_bps = pcapmp.scan(table, window_ns="20s").aggregates["rate_bps"].to_pylist()
    assert 30e6 < rates_bps[0] <= 34e6  # within a step: the model of the whole capture lowers the faster window
    assert rates_bps[1] == pytest.approx(0.99 * 18e6, rel=0.002)


def test_aggregates_without_probes_keep_their_passive_curves():
    table = simulate([SCAN, Poisson(2e6)], Link(27e6)).table
    probed, other = pcapmp.scan(table, by="dst_port").aggregates.to_pylist()
    passive = pcapmp.analyze_table(table, by="dst_port").aggregates.to_pylist()[1]
    assert (probed["probes"], other["probes"]) == (1, None)
    assert {name: other[name] for name in passive} == passive


def test_the_guarantee_holds_on_other_traffic_in_the_aggregate():
    table = simulate([SCAN, Poisson(2e6)], Link(27e6)).table
    result = pcapmp.scan(table)
    assert 20e6 <= only_row(result)["rate_bps"] <= 25e6
    assert_guarantee_holds(table, result.curve())


def test_chosen_lags_sample_the_estimate():
    whole, sampled = (scanned(dumbbell(), **options).curve("estimate") for options in ({}, {"lags_ns": ["20ms", "1s"]}))
    assert sampled.t_ns.tolist() == [20 * MS, 1000 * MS]
    assert sampled.bytes == pytest.approx(whole(sampled.t_ns), abs=1)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"criterion": "delay"}, "--criterion"),
        ({"median_window": 2}, "--median-window"),
        ({"median_window": 3.0}, "--median-window"),
        ({"threshold_ns": "soon"}, "--threshold"),
    ],
)
def test_a_bad_option_is_named(options, named):
    with pytest.raises(pcapmp.InputError, match=named):
        scanned(Link(1e7), **options)
