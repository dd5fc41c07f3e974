"""What Liebeherr, Fidler and Valaee claim for rate scans, chirps and FIFO links."""

import itertools

import numpy as np
import pytest

import pcapmp
from pcapmp.simulation import Chirp, Delay, Pareto, Poisson, Scan, Steady, simulate
from tests.support.probes import MS, dumbbell, with_departures

PACKET_BYTES = 1200


def quadratic_bytes(t_ns):
    """0.4 t², in kilobits against milliseconds. Its slope is 80 Mbit/s at 100 ms."""
    return 0.4 * (t_ns / MS) ** 2 * 125


def through_quadratic(source):
    table = simulate(source, Delay(0)).table
    arrival_ns = table["arrival_ns"].to_numpy()
    needs_ns = MS * np.sqrt(np.cumsum(table["size"]) / quadratic_bytes(MS))
    departure_ns = [(arrival_ns[: j + 1] + needs_ns[j::-1]).max() for j in range(len(table))]
    return with_departures(table, np.ceil(departure_ns).astype(np.int64))


def ideal_scan(stop_bps, step_bps):
    source = Scan(step_bps, stop_bps, step_bps, 1000, size_bytes=PACKET_BYTES)
    return pcapmp.scan(through_quadratic(source), criterion="none")


def ideal_chirp(spread):
    return pcapmp.chirp(through_quadratic(Chirp(10e6, 200e6, spread, size_bytes=PACKET_BYTES)), criterion="none")


def shortfall_bytes(result, from_ms=0, until_ms=100):
    t_ns = np.linspace(from_ms, until_ms, 401) * MS
    return quadratic_bytes(t_ns) - result.curve("estimate")(t_ns)


def final_slopes_bps(cross, hops=1):
    runs = (simulate(Scan(gap_ns=200 * MS), dumbbell(cross, hops=hops), seed=seed) for seed in range(12))
    return np.array([pcapmp.scan(run.table).curve("estimate").rate_bps[-1] for run in runs])


def test_the_largest_backlog_is_the_legendre_transform_of_the_service_curve():
    trains = ideal_scan(80e6, 10e6).details["trains"]
    wanted_bytes = (trains["rate_bps"].to_numpy() / 1e6) ** 2 / 1.6 * 125
    assert trains["backlog_max_bytes"].to_numpy() == pytest.approx(wanted_bytes, abs=2 * PACKET_BYTES)


def test_an_ideal_scan_recovers_a_convex_curve_from_below():
    coarse, fine = (shortfall_bytes(ideal_scan(80e6, step_bps)) for step_bps in (20e6, 5e6))
    assert min(coarse.min(), fine.min()) >= 0
    assert fine.max() <= 3 * PACKET_BYTES < coarse.max()


def test_a_scan_follows_the_curve_until_the_slope_reaches_its_top_rate():
    result = ideal_scan(40e6, 5e6)
    assert shortfall_bytes(result, 0, 50).max() <= 3 * PACKET_BYTES
    assert result.curve("estimate").rate_bps[-1] == pytest.approx(40e6)


def test_an_ideal_chirp_recovers_a_convex_curve_and_a_smaller_spread_recovers_more():
    results = [ideal_chirp(spread) for spread in (1.05, 1.01, 1.002)]
    shortfalls = [shortfall_bytes(result) for result in results]
    assert min(each.min() for each in shortfalls) >= 0
    assert all(coarse.max() > fine.max() for coarse, fine in itertools.pairwise(shortfalls))
    assert shortfall_bytes(results[-1], 15, 80).max() <= 3 * PACKET_BYTES


def test_fifo_departures_and_backlogs_follow_the_formulas():
    """D(t) = r·C·t / (r + c) above the unused capacity, and a train of L bits builds L·(1 − C / (r + c))."""
    table = simulate(Scan(25e6, 100e6, 25e6, 2000, gap_ns=2000 * MS), dumbbell()[0]).table
    trains = pcapmp.scan(table).details["trains"]
    share = 50e6 / (np.array([25e6, 50e6, 75e6, 100e6]) + 25e6)
    assert trains["departure_rate_bps"].to_numpy() == pytest.approx(trains["rate_bps"].to_numpy() * share, rel=0.002)
    assert trains["backlog_max_bytes"].to_numpy() == pytest.approx(2000 * 1472 * (1 - share), abs=3 * 1472)


def test_a_scan_is_more_reliable_than_a_chirp():
    runs = (simulate(Chirp(), dumbbell(), seed=seed) for seed in range(12))
    chirps_bps = np.array([pcapmp.chirp(run.table).curve("estimate").rate_bps[-1] for run in runs])
    assert final_slopes_bps(Steady).std() < chirps_bps.std()
    assert final_slopes_bps(Steady).max() <= 25e6 < chirps_bps.mean()


def test_more_variable_cross_traffic_gives_lower_estimates():
    steady, exponential, pareto = (final_slopes_bps(cross).mean() for cross in (Steady, Poisson, Pareto))
    assert 25e6 > steady >= exponential > pareto


def test_more_bottlenecks_give_lower_estimates():
    assert final_slopes_bps(Poisson, hops=4).mean() < final_slopes_bps(Poisson).mean()
