import numpy as np
import pytest

from pcapmp.errors import InputError
from pcapmp.simulation import Chirp, Delay, Greedy, OnOff, Pareto, Poisson, Replay, Scan, Steady, Video, simulate

RANDOM = [Poisson("10Mbps"), Pareto("10Mbps", 2.5), OnOff("20Mbps", sources=5), Video("10Mbps", "60Mbps")]


def arrivals_ns(source, duration="10s", seed=0):
    return simulate(source, Delay(0), duration_ns=duration, seed=seed).table["arrival_ns"].to_numpy()


@pytest.mark.parametrize("source", [Steady("10Mbps"), Greedy("10Mbps", "15kB"), *RANDOM], ids=repr)
def test_a_source_sends_its_mean_rate_for_the_duration(source):
    times_ns = arrivals_ns(source, "100s")
    assert len(times_ns) * 1250 * 8 / 100 == pytest.approx(10e6, rel=0.05)
    assert times_ns[0] >= 0 and times_ns[-1] <= 100e9 and np.all(np.diff(times_ns) >= 0)


@pytest.mark.parametrize("source", RANDOM, ids=repr)
def test_a_seed_repeats_and_another_differs(source):
    assert np.array_equal(arrivals_ns(source, seed=1), arrivals_ns(source, seed=1))
    assert not np.array_equal(arrivals_ns(source, seed=1), arrivals_ns(source, seed=2))


@pytest.mark.parametrize("source", RANDOM[:3], ids=repr)
def test_a_longer_run_begins_as_a_shorter_one(source):
    short_ns = arrivals_ns(source, "3s")
    assert np.array_equal(short_ns, arrivals_ns(source, "20s")[: len(short_ns)])


def test_poisson_gaps_vary_as_much_as_their_mean_and_pareto_gaps_have_a_heavy_tail():
    gaps_ns = np.diff(arrivals_ns(Poisson("10Mbps")))
    assert gaps_ns.std() == pytest.approx(1e6, rel=0.05)
    gaps_ns = np.diff(arrivals_ns(Pareto("10Mbps"), "100s"))
    assert gaps_ns.min() == pytest.approx(1e6 / 3, rel=0.01)
    assert np.mean(gaps_ns > 10 * gaps_ns.min()) == pytest.approx(10**-1.5, rel=0.1)


def test_an_on_off_source_sends_at_its_peak_for_the_mean_on_time():
    gaps_ns = np.diff(arrivals_ns(OnOff("100Mbps"), "100s"))
    assert np.median(gaps_ns) == gaps_ns.min() == 100_000
    assert len(gaps_ns) / np.sum(gaps_ns > 200_000) == pytest.approx(10 / 0.09, rel=0.1)


def test_the_largest_video_frame_is_sent_at_the_peak():
    assert 1250 * 8e9 / np.diff(arrivals_ns(Video())).min() == pytest.approx(154e6, rel=0.001)


def test_a_greedy_source_spends_its_burst_at_the_peak():
    times_ns = arrivals_ns(Greedy("8Mbps", 2500, "32Mbps", start_ns="1ms", size_bytes=1000), "4ms")
    assert times_ns.tolist() == [1_000_000, 1_250_000, 1_500_000, 2_500_000, 3_500_000]


def test_a_scan_has_one_train_for_each_rate_and_repeat():
    trains_ns = arrivals_ns(Scan("8Mbps", "16Mbps", "8Mbps", 3, gap_ns="10ms", repeats=2, size_bytes=1000))
    assert (trains_ns / 1e6).tolist() == [0, 1, 2, 12, 12.5, 13, 23, 24, 25, 35, 35.5, 36]


def test_a_chirp_speeds_up_by_its_spread():
    assert np.diff(arrivals_ns(Chirp("8Mbps", "64Mbps", 2, size_bytes=1000))).tolist() == [1e6, 5e5, 2.5e5, 1.25e5]


def test_a_replay_is_sorted_with_its_sizes():
    table = simulate(Replay([5, 1, 3], [100, 200, 300]), Delay(0)).table
    assert table.select(["arrival_ns", "size"]).to_pydict() == {"arrival_ns": [1, 3, 5], "size": [200, 300, 100]}


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Pareto("1Mbps", 1), "no mean rate"),
        (lambda: OnOff("1Mbps", on_to_off=2), "probabilities"),
        (lambda: OnOff("1Mbps", sources=1.5), "not a whole number"),
        (lambda: Greedy("1Mbps", 100), "holds no packet"),
        (lambda: Scan("10Mbps", "5Mbps"), "below the start"),
        (lambda: Chirp(spread=1), "never grows"),
        (lambda: Replay([1_700_000_000 * 10**9]), "subtract the first"),
        (lambda: Replay([1, 2], [100]), "as many sizes"),
        (lambda: arrivals_ns(Poisson("100Gbps"), "1h"), "the limit is 20,000,000"),
        (lambda: arrivals_ns(Scan(step_bps=1)), "the limit is 20,000,000"),
        (lambda: arrivals_ns(Poisson(1), "1ms"), "no packet was sent"),
        (lambda: arrivals_ns(Steady("1Mbps"), 0), "wanted above 0"),
        (lambda: arrivals_ns(Steady("1Mbps"), seed=-1), "the seed is -1"),
        (lambda: arrivals_ns("steady"), "sources from pcapmp.simulation"),
    ],
)
def test_impossible_traffic_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
