import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pcapmp.errors import InputError
from pcapmp.estimation.series import cumulative, deconvolution, lags
from pcapmp.runtime.workspace import Workspace
from pcapmp.simulation import Delay, Link, OnOff, Shaper, simulate
from tests.support.traces import (
    MS,
    Estimated,
    any_trace,
    arrived_before,
    departed_by,
    grouped,
    random_trace,
    simulated,
    slow_estimate,
    trace,
)


@given(st.lists(any_trace(), min_size=1, max_size=3))
def test_the_estimate_equals_brute_force(traces):
    found = Estimated(*traces)
    for row, packets in enumerate(traces):
        lags_ns, values, _ = found.segments("estimate", row)
        assert values.tolist() == slow_estimate(packets, lags_ns)


@pytest.mark.parametrize("seed", range(16))
def test_pruning_and_threads_lose_nothing_on_a_long_trace(seed, monkeypatch):
    monkeypatch.setattr(deconvolution, "BATCH_PACKETS", 10_000)
    packets = random_trace(seed, 12_000)
    lags_ns, values, _ = Estimated(packets).segments("estimate")
    assert values[::7].tolist() == slow_estimate(packets, lags_ns[::7])


def test_default_lags_run_from_the_smallest_delay_to_the_length_of_the_trace():
    packets = simulated(OnOff(60e6), [Link(20e6), Delay(MS)], duration_ns=2000 * MS)
    found = Estimated(packets)
    lags_ns, values, _ = found.segments("estimate")
    assert 240 <= len(lags_ns) <= 256
    assert (lags_ns[0], lags_ns[-1]) == (found.row["delay_min_ns"], packets.departure_ns[-1] - packets.arrival_ns[0])
    assert values[-1] == packets.size.sum()
    assert Estimated(packets, horizon_ns=30 * MS).segments("estimate")[0][-1] == 30 * MS


def test_among_many_rows_only_those_with_many_packets_get_many_lags(monkeypatch):
    monkeypatch.setattr(lags, "_DEFAULT_LAGS_IN_ALL", 3 * 20)
    traces = [random_trace(seed, count) for seed, count in enumerate((300, 3000, 12_000))]
    found = Estimated(*traces)
    for row, (packets, most) in enumerate(zip(traces, (20, 80, 256), strict=True)):
        lags_ns, values, _ = found.segments("estimate", row)
        assert 0.8 * most <= len(lags_ns) <= most and values[-1] == packets.size.sum()
        assert values[::5].tolist() == slow_estimate(packets, lags_ns[::5])


def test_given_lags_are_kept_however_long_and_leave_the_guarantee_alone():
    packets = simulated(OnOff(60e6), Shaper(20e6, 20_000), duration_ns=2000 * MS)
    found = Estimated(packets, lags_ns=(0, 5 * MS, 2**62))
    lags_ns, values, _ = found.segments("estimate")
    assert lags_ns.tolist() == [0, 5 * MS, 2**62]
    assert values.tolist() == slow_estimate(packets, lags_ns)
    assert found.row == Estimated(packets).row


def test_lags_that_are_all_beyond_the_horizon_are_refused():
    with pytest.raises(InputError, match="beyond --horizon"):
        Estimated(random_trace(0, 30), lags_ns=(5 * MS,), horizon_ns=MS)


@pytest.mark.parametrize("path", [[Link(20e6), Delay(3 * MS)], [Shaper(20e6, 30_000, 50e6)]])
@pytest.mark.parametrize("seed", range(3))
def test_the_estimate_never_exceeds_a_linear_servers_curve(path, seed):
    settings = {"duration_ns": 2000 * MS, "seed": seed}
    lags_ns, values, _ = Estimated(simulated(OnOff(80e6), path, **settings)).segments("estimate")
    assert np.all(values <= simulate(OnOff(80e6), path, **settings).fluid_curve(lags_ns + 1) + 1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_arrivals_convolved_with_the_estimate_are_the_departures_of_a_linear_server(seed):
    """A ⊗ (D ⊘ A) = D. Packets take one tick each, so every lag can be asked for."""
    arrival_ns = np.sort(np.random.default_rng(seed).integers(0, 150, 100))
    served_ns = np.maximum.accumulate(arrival_ns - np.arange(100)) + np.arange(1, 101)
    packets = trace(arrival_ns, served_ns + 7)
    curve = Estimated(packets, lags_ns=tuple(range(300))).curve("estimate")
    for t_ns in range(300):
        through = np.min(arrived_before(packets) + curve(t_ns - arrival_ns))
        assert min(through, packets.size.sum()) == departed_by(packets, t_ns)


@given(st.lists(any_trace(1), min_size=1, max_size=3))
def test_cumulative_functions_at_each_packet(traces):
    arrived, departed = cumulative.cumulative_at_packets(grouped(*traces), Workspace())
    wanted = [[each.size[each.arrival_ns <= t].sum() for t in each.arrival_ns] for each in traces]
    assert arrived.tolist() == np.concatenate(wanted).tolist()
    assert departed.tolist() == np.concatenate([departed_by(each, each.departure_ns) for each in traces]).tolist()


def test_heavy_reordering_is_sorted_piece_by_piece(monkeypatch):
    monkeypatch.setattr(cumulative, "_SORTED_AT_ONCE", 700)
    random = np.random.default_rng(1)
    packets = trace(np.arange(5000), np.arange(5000) + random.integers(0, 3000, 5000), random.integers(1, 99, 5000))
    _, departed = cumulative.cumulative_at_packets(grouped(packets), Workspace())
    assert departed.tolist() == departed_by(packets, packets.departure_ns).tolist()
