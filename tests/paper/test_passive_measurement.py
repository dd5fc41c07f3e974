"""What Liebeherr, Fidler and Valaee claim for the deconvolution of a trace (their Examples 1 and 2)."""

import functools

import numpy as np
import pytest

import pcapmp
from pcapmp.simulation import DeficitRoundRobin, Delay, Fifo, OnOff, Shaper, Steady, Video, simulate
from tests.support.probes import MS

LAGS_NS = np.arange(40, 201, 20) * MS
HIGH_LOAD, LOW_LOAD = 0.09, 0.19


def shares_of_the_truth(run):
    estimate = pcapmp.analyze_table(run.table, lags_ns=LAGS_NS.tolist()).curve("estimate")
    return estimate(LAGS_NS) / run.fluid_curve(LAGS_NS)


@functools.cache
def example_1(sources, on_to_off, duration):
    source, path = OnOff(200e6 / sources, sources, on_to_off), [Shaper(25e6, 93_750, 100e6), Delay(10 * MS)]
    return np.array([shares_of_the_truth(simulate(source, path, duration_ns=duration, seed=s)) for s in range(6)])


def example_2(link, capacity_bps):
    path = [Delay(10 * MS), link(capacity_bps, Steady(capacity_bps / 2, size_bytes=800)), Delay(10 * MS)]
    return simulate(Video(17.1e6, 154e6), path, duration_ns="2s", seed=1)


def test_burstier_traffic_gives_a_better_estimate():
    high, medium, low = (example_1(sources, LOW_LOAD, "1s").mean() for sources in (1, 5, 25))
    assert high > medium > low


@pytest.mark.parametrize("sources", [1, 5, 25])
def test_a_higher_load_gives_a_better_estimate(sources):
    assert example_1(sources, HIGH_LOAD, "1s").mean() > example_1(sources, LOW_LOAD, "1s").mean()


@pytest.mark.parametrize("sources", [1, 5, 25])
def test_a_longer_trace_gives_a_better_estimate_that_never_passes_the_truth(sources):
    short, long = example_1(sources, LOW_LOAD, "1s"), example_1(sources, LOW_LOAD, "10s")
    assert (short <= long).all()
    assert short.mean() < long.mean()
    assert long.max() <= 1


@pytest.mark.parametrize("capacity_bps", [70e6, 50e6, 30e6])
def test_the_estimate_overstates_a_fifo_link_but_not_a_fair_queue(capacity_bps):
    assert shares_of_the_truth(example_2(Fifo, capacity_bps)).max() > 1.2
    assert shares_of_the_truth(example_2(DeficitRoundRobin, capacity_bps)).max() <= 1.04  # a turn is a whole packet


def test_a_trace_that_uses_more_of_the_link_shows_more_of_it():
    runs = [example_2(DeficitRoundRobin, capacity_bps) for capacity_bps in (70e6, 50e6, 30e6)]
    estimates = [pcapmp.analyze_table(run.table, lags_ns=[500 * MS]).curve("estimate") for run in runs]
    light, medium, heavy = (s(500 * MS) / run.fluid_curve(500 * MS) for s, run in zip(estimates, runs, strict=True))
    assert light < 0.9
    assert light < medium <= heavy


def test_a_busy_fair_queue_is_estimated_accurately():
    assert shares_of_the_truth(example_2(DeficitRoundRobin, 30e6)).min() >= 0.97


@pytest.mark.parametrize("capacity_bps", [70e6, 50e6, 30e6])
def test_the_guarantee_does_not_overstate_the_fifo_link(capacity_bps):
    guarantee = pcapmp.analyze_table(example_2(Fifo, capacity_bps).table).curve()
    assert guarantee.rate_bps[-1] <= 1.02 * capacity_bps / 2
