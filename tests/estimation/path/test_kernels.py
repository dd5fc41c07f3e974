"""The compiled kernels of the path's model against slow twins, and the sample that they choose."""

import numpy as np
import pyarrow as pa
import pytest

from pcapmp.estimation.path import sample
from pcapmp.estimation.path.days import levels
from pcapmp.estimation.path.model import direction_sample
from pcapmp.estimation.path.replay import RATES, fair_service_ns, scan_backlogs_ns
from pcapmp.grouping.tabular import match_table
from pcapmp.options import MatchOptions
from pcapmp.runtime.workspace import Workspace


@pytest.mark.parametrize("seed", range(10))
def test_the_scan_is_lindleys_recursion_at_each_load(seed):
    random = np.random.default_rng(seed)
    elapsed, flowing, arriving = random.exponential(10, 60), random.normal(2, 3, 60), random.exponential(5, 60)
    read, loads = random.random(60) < 0.5, random.random(RATES)
    for load, found in zip(loads, scan_backlogs_ns(elapsed, flowing, arriving, read, loads), strict=True):
        backlogs = [0]
        for step in range(60):
            backlogs.append(max(backlogs[-1] + (load - 1) * elapsed[step] + flowing[step], 0) + arriving[step])
        assert found == pytest.approx(np.array(backlogs[1:])[read])


@pytest.mark.parametrize("greedy_flows", [0, 1, 3])
@pytest.mark.parametrize("seed", range(4))
def test_fair_sharing_serves_every_waiting_flow_alike(seed, greedy_flows):
    random = np.random.default_rng(seed)
    time, work, flow = np.cumsum(random.integers(0, 6, 30)), random.uniform(0, 4, 30), random.integers(0, 4, 30)
    left, now, service, step = np.zeros(4), time[0], 0.0, 1 / 128
    wanted = []
    for j in range(30):
        while now < time[j]:
            share = step / max(np.count_nonzero(left) + greedy_flows, 1)
            left, now, service = np.maximum(left - share, 0), now + step, service + share
        left[flow[j]] += work[j]
        wanted.append((service, service + left[flow[j]]))
    found = fair_service_ns(time.astype(float), work, flow, greedy_flows)
    assert np.transpose(found) == pytest.approx(np.array(wanted), abs=0.1)


@pytest.mark.parametrize("seed", range(10))
def test_bins_and_edges_are_those_of_numpy(seed):
    random = np.random.default_rng(seed)
    arrival = np.concatenate([np.sort(random.integers(100, 400, 50)) for _ in range(3)])
    delay, size = random.integers(0, 99, 150), random.integers(1, 99, 150).astype(np.int32)
    starts, stops = np.array([0, 100]), np.array([50, 150])
    own = np.r_[0:50, 100:150]
    bins, number = np.zeros(19, sample._BIN), (arrival[own] - 100) // 16
    sample._fill_bins(arrival, arrival + delay, size, starts, stops, 100, 4, bins)
    assert bins.tolist() == [
        ((number == each).sum(), size[own][number == each].sum(), delay[own][number == each].max(initial=0))
        for each in range(19)
    ]
    edges, found = np.sort(random.integers(90, 410, 4)).reshape(2, 2), np.empty((2, 2, 2), np.int64)
    sample._find_edges(arrival, starts, stops, edges, found)
    for span, start in enumerate(starts):
        assert (found[:, span] == start + np.searchsorted(arrival[start : start + 50], edges.T)).all()


@pytest.mark.parametrize("silence_ns", [0, 10**14])
def test_the_sample_of_a_long_trace_holds_its_worst_moments(monkeypatch, silence_ns):
    monkeypatch.setattr(sample, "MOST_PACKETS", 4096)
    gaps_ns, delay_ns, lost = np.full(100_000, 1000), np.full(100_000, 500), np.zeros(100_000, bool)
    gaps_ns[1], gaps_ns[30_000:30_500], delay_ns[60_000], lost[80_000:80_010] = 1000 + silence_ns, 100, 9999, True
    arrival_ns = np.cumsum(gaps_ns)
    departure_ns = pa.array(arrival_ns + delay_ns, mask=lost)
    table = pa.table({"arrival_ns": arrival_ns, "departure_ns": departure_ns, "size": np.full(100_000, 100)})
    matched = match_table(table, MatchOptions(), Workspace())
    _, found = direction_sample(matched, np.zeros(10, bool), "forward")
    packets = found.delivered
    assert len(packets.size) <= 2 * 4096
    assert (packets.departure_ns - packets.arrival_ns).max() == 9999
    assert np.count_nonzero(np.diff(packets.arrival_ns) == 100) == 500
    assert len(found.lost.size) == 10
    assert found.loss_weight * 10 / (10 + len(packets.size)) == pytest.approx(1e-4)


def test_alike_episodes_get_no_margin_and_a_lone_one_gets_most():
    periodic, lone = np.tile(np.r_[np.zeros(90), np.arange(10.0)], 64), np.zeros(6400)
    lone[3000:3010] = np.arange(10.0)
    seen, margin = levels(np.array([periodic, lone]), np.array([0.0]))
    assert (seen == 9).all()
    assert margin[0, 0] == 0 < margin[0, 1]
