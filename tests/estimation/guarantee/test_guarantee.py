import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pcapmp.estimation.guarantee.lateness import latency_at_rate, lateness_ns
from pcapmp.minplus import delay_bound
from pcapmp.simulation import (
    DeficitRoundRobin,
    Delay,
    Fifo,
    Link,
    OnOff,
    Pareto,
    Poisson,
    Replay,
    Scan,
    Shaper,
    Steady,
    simulate,
)
from tests.support.traces import (
    MS,
    Estimated,
    any_trace,
    arrived_before,
    broken_promises,
    simulated,
    slow_estimate,
    trace,
)

BURSTY = OnOff(80e6, on_to_off=0.05, off_to_on=0.008)


def bursts(count, packets, period_ns, gap_ns):
    return (np.arange(count)[:, None] * period_ns + np.arange(packets) * gap_ns).ravel()


def through_link(arrival_ns, sending_ns):
    done_ns = np.cumsum(np.broadcast_to(sending_ns, arrival_ns.shape))
    return trace(arrival_ns, np.maximum.accumulate(arrival_ns - done_ns + sending_ns) + done_ns)


@settings(max_examples=150)
@given(any_trace())
def test_the_guarantee_holds_on_any_trace(packets):
    found = Estimated(packets)
    guarantee = found.curve("guarantee")
    assert not broken_promises(packets, guarantee).any()
    assert lateness_ns(*packets, guarantee).max() <= 0
    assert (guarantee.t_ns[0], guarantee.rate_bps[-1]) == (found.row["latency_ns"], found.row["rate_bps"])


@given(any_trace(), st.sampled_from([0.01, 0.1, 0.5]))
def test_all_but_epsilon_of_the_packets_meet_it(packets, epsilon):
    found = Estimated(packets, epsilon=epsilon)
    assert (lateness_ns(*packets, found.curve("guarantee")) > 0).sum() <= epsilon * len(packets.size)


@given(any_trace())
def test_the_envelope_bounds_the_arrivals_and_so_the_delays(packets):
    found = Estimated(packets)
    envelope, before = found.curve("envelope"), arrived_before(packets)
    for j, now_ns in enumerate(packets.arrival_ns):
        assert np.all(
            before[j] + packets.size[j] - before[: j + 1] <= envelope(now_ns - packets.arrival_ns[: j + 1]) + 1e-3
        )
    assert np.all(np.diff(envelope.rate_bps) < 0)
    assert envelope.rate_bps[-1] == found.row["mean_rate_bps"]
    assert delay_bound(envelope, found.curve("guarantee")) >= found.row["delay_max_ns"] - 1


@pytest.mark.parametrize("speed", [0.05, 1, 5000])
def test_a_link_is_judged_alike_at_any_speed(speed):
    packets = simulated(BURSTY, [Link(20e6), Delay(2 * MS)], duration_ns=3000 * MS)
    row = Estimated(trace(packets.arrival_ns / speed, packets.departure_ns / speed)).row
    assert row["verdict"] == "linear"
    assert 0.99 * 20e6 <= row["rate_bps"] / speed <= 20e6
    assert row["latency_ns"] * speed == pytest.approx(2.5 * MS, rel=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_a_shaper_keeps_its_burst_and_its_peak(seed):
    shaper = Shaper(20e6, 60_000, 50e6)
    found = Estimated(simulated(BURSTY, shaper, duration_ns=5000 * MS, seed=seed))
    t_ns = np.geomspace(2 * MS, 10_000 * MS, 50)
    shares = found.curve("guarantee")(t_ns) / simulate(BURSTY, shaper).service_curve(t_ns)
    assert found.row["verdict"] == "linear"
    assert 0.97 <= shares.min() <= shares.max() <= 1.001


def test_packets_of_many_sizes_through_several_links():
    random = np.random.default_rng(0)
    source = Replay(bursts(30, 300, 200 * MS, 40_000), random.choice([64, 594, 1514], 9000))
    row = Estimated(simulated(source, [Link(100e6), Link(20e6), Link(30e6)])).row
    assert row["verdict"] == "linear"
    assert 0.98 * 20e6 <= row["rate_bps"] <= 20e6


def test_traffic_that_never_queues_shows_the_rate_that_it_had():
    row = Estimated(simulated(Steady(5e6), Link(25e6), duration_ns=1000 * MS)).row
    assert (row["verdict"], row["latency_ns"], row["evidence_ns"]) == ("unsaturated", 400_000, 0)
    assert row["rate_bps"] == pytest.approx(5e6)


def test_its_peak_lasts_no_longer_than_was_seen():
    packets = simulated(OnOff(8e6, 25, 0.19), Shaper(25e6, 93_750, 100e6), duration_ns=1000 * MS, seed=1)
    found = Estimated(packets)
    t_ns, corner_bytes, _ = found.segments("guarantee")
    assert found.row["verdict"] == "unsaturated"
    assert 0 < corner_bytes[1] <= slow_estimate(packets, t_ns)[1]


def test_short_queues_at_a_shapers_peak_are_not_taken_for_its_rate():
    row = Estimated(simulated(Poisson(12e6), Shaper(20e6, 50_000, 45e6))).row
    assert (row["verdict"], row["rate_bps"]) == ("unsaturated", pytest.approx(12e6, rel=0.03))


def test_nor_is_the_burst_of_a_sender_that_stalled():
    arrival_ns = np.arange(2500) * 2 * MS
    arrival_ns[1000:1060] = arrival_ns[1060]
    row = Estimated(simulated(Replay(arrival_ns), Shaper(25e6, 90_000, 100e6))).row
    assert (row["verdict"], row["rate_bps"]) == ("unsaturated", pytest.approx(5e6, rel=0.01))


@pytest.mark.parametrize("arrival_ns", [np.arange(3000) * MS, bursts(30, 100, 300 * MS, MS // 10)])
def test_jitter_is_latency(arrival_ns):
    jitter_ns = np.random.default_rng(0).uniform(0, 5 * MS, 3000)
    row = Estimated(trace(arrival_ns, arrival_ns + 10 * MS + jitter_ns)).row
    assert row["latency_ns"] > 13 * MS


@pytest.mark.parametrize("in_order", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_jitter_of_many_packet_gaps_is_not_the_limit_of_the_path(in_order, seed):
    arrival_ns = np.arange(5000) * 2 * MS
    departure_ns = arrival_ns + np.random.default_rng(seed).uniform(0, 60 * MS, 5000)
    row = Estimated(trace(arrival_ns, np.maximum.accumulate(departure_ns) if in_order else departure_ns)).row
    assert (row["verdict"], row["latency_ns"]) == ("unsaturated", row["delay_max_ns"])


def test_a_slight_overload_is():
    row = Estimated(simulated(Steady(10.3e6), Link(10e6))).row
    assert (row["verdict"], row["rate_bps"]) == ("linear", pytest.approx(10e6, rel=0.002))


@pytest.mark.parametrize(("link_bps", "cross_bps"), [(50e6, 25e6), (40e6, 20e6), (50e6, 30e6)])
def test_a_cross_packet_in_every_gap_is_not_taken_for_a_slower_link(link_bps, cross_bps):
    row = Estimated(simulated(Scan(), Fifo(link_bps, Steady(cross_bps, size_bytes=800)))).row
    assert 0.85 <= row["rate_bps"] / (link_bps - cross_bps) <= 1


@pytest.mark.parametrize(("cross", "lowest"), [(Steady, 0.9), (Poisson, 0.8), (Pareto, 0.65)])
@pytest.mark.parametrize("seed", range(3))
def test_hidden_cross_traffic_does_not_fool_it(cross, lowest, seed):
    found = Estimated(simulated(BURSTY, Fifo(50e6, cross(25e6)), seed=seed))
    assert found.row["verdict"] == "nonlinear"
    assert lowest * 25e6 <= found.row["rate_bps"] <= 25e6
    assert found.curve("estimate")(50 * MS) > 1.3 * 25e6 / 8 * 0.05


def test_nor_when_every_burst_finds_the_queue_empty():
    """T(R) has its knee at 25 Mbit/s here, the speed of a burst. Only back-to-back packets show the truth."""
    row = Estimated(simulated(Replay(bursts(30, 150, 300 * MS, 166_667)), Fifo(30e6, Steady(12e6)))).row
    assert row["verdict"] == "nonlinear"
    assert 0.9 * 18e6 <= row["rate_bps"] <= 18e6


def test_round_robin_gives_its_share():
    row = Estimated(simulated(BURSTY, DeficitRoundRobin(40e6, Steady(30e6)))).row
    assert 0.95 * 20e6 <= row["rate_bps"] <= 20e6


@pytest.mark.parametrize("stalled", [0, 40, 150, 290, 3010])
def test_a_stall_costs_latency_and_not_rate(stalled):
    sending_ns = np.full(6000, MS // 2)
    sending_ns[stalled] += 60 * MS
    packets = through_link(bursts(20, 300, 400 * MS, MS // 8), sending_ns)
    row = Estimated(packets).row
    assert 0.99 * 20e6 <= row["rate_bps"] <= 20e6
    assert row["latency_ns"] == pytest.approx(60.5 * MS, rel=0.01)
    assert Estimated(packets, epsilon=0.06).row["latency_ns"] < MS


def test_the_margin_on_the_rate_does_not_hide_a_late_stall():
    sending_ns = np.full(100_000, MS // 2)
    sending_ns[99_000] += 30 * MS
    assert Estimated(through_link(np.arange(100_000) * (MS // 4), sending_ns)).row["latency_ns"] >= 30 * MS


def test_bursts_in_step_with_a_gate_do_not_hide_the_time_that_it_is_closed():
    """Each burst begins as the gate opens, for ten packets in each millisecond."""
    place = np.arange(200)
    departure_ns = np.arange(20)[:, None] * 100 * MS + place // 10 * MS + (place % 10 + 1) * 10_000
    row = Estimated(trace(bursts(20, 200, 100 * MS, 10_000), departure_ns.ravel())).row
    assert 0.9 * MS <= row["latency_ns"] <= 1.5 * MS  # the model adds its margin for a flow at the full rate


def test_a_gate_that_closes_again_and_again_costs_rate():
    sending_ns = np.where(np.arange(6000) % 20 == 0, 10.5 * MS, 0.5 * MS)
    row = Estimated(through_link(bursts(20, 300, 800 * MS, MS // 8), sending_ns)).row
    assert 0.95 * 10e6 <= row["rate_bps"] <= 1.01 * 10e6


@pytest.mark.parametrize("slow_bursts", [1, 10])
def test_a_path_that_slows_down_gets_the_slower_rate(slow_bursts):
    sending_ns = np.where(np.arange(6000) < 6000 - 300 * slow_bursts, MS // 2, MS)
    row = Estimated(through_link(bursts(20, 300, 400 * MS, MS // 8), sending_ns)).row
    assert row["verdict"] == "nonlinear"
    assert 0.75 * 10e6 <= row["rate_bps"] <= 1.02 * 10e6


def test_microsecond_timestamps_on_a_fast_link_are_not_cross_traffic():
    packets = through_link(bursts(40, 500, 3 * MS, 1000), 2400)
    row = Estimated(trace(*(times // 1000 * 1000 for times in packets[:2])), resolution_ns=1000).row
    assert row["verdict"] == "linear"
    assert 0.97 <= row["rate_bps"] / (1250 * 8e9 / 2400) <= 1


def test_the_latencies_table_is_t_of_r():
    packets = simulated(BURSTY, Link(20e6), duration_ns=2000 * MS)
    lines = Estimated(packets).tables.details["latencies"].to_pylist()
    assert len(lines) == 16
    for line in lines:
        assert line["latency_ns"] == pytest.approx(latency_at_rate(*packets, line["rate_bps"]), abs=1)
