import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pcapmp.estimation.guarantee.lateness import NEVER_DUE_NS, latency_at_rate, lateness_ns
from pcapmp.estimation.series.cumulative import cumulate
from pcapmp.estimation.series.rate_clock import RATES, Served, backlogs_ns, latencies_ns
from pcapmp.estimation.series.rows import ROW
from pcapmp.minplus import Curve, burst_delay, rate_latency, token_bucket
from pcapmp.runtime.workspace import Workspace
from tests.support.traces import any_trace, arrived_before, grouped, trace


def staggered_curve(random):
    """Jumps, flats and slopes in any order, with whole values at whole times."""
    t_ns = np.cumsum(random.integers(1, 30, random.integers(1, 6)))
    slopes = np.append(random.choice([0, 1, 2, 8], len(t_ns) - 1), random.choice([1, 4]))
    rises = np.append(0, slopes[:-1] * np.diff(t_ns)) + random.choice([0, 0, 25], len(t_ns))
    return Curve(t_ns, np.cumsum(rises), slopes * 8e9)


@given(st.integers(0, 2**32))
def test_lateness_equals_brute_force_for_any_curve(seed):
    random = np.random.default_rng(seed)
    arrival_ns = np.sort(random.integers(0, 300, 60))
    packets = trace(arrival_ns, arrival_ns + random.integers(0, 200, 60), random.integers(1, 20, 60))
    curve, before = staggered_curve(random), arrived_before(packets)
    values = curve(np.arange(2000) - 1e-9)
    for j, late_ns in enumerate(lateness_ns(*packets, curve)):
        allowed_ns = np.searchsorted(values, before[j] - before[: j + 1], side="right") - 1
        assert late_ns == packets.departure_ns[j] - (arrival_ns[: j + 1] + allowed_ns).max()


@pytest.mark.parametrize(
    ("curve", "wanted"),
    [
        (rate_latency(8e9, 10), [90, 90, 90]),
        (token_bucket(8e9, 150), [100, 200, 250]),
        (burst_delay(250), [-150, -50, 50]),
        (Curve([5], [150], [0]), [95, 195, NEVER_DUE_NS]),
        (Curve([], [], []), [NEVER_DUE_NS] * 3),
        (Curve([0, 150], [0, math.inf], [8e9, 0]), [100, 100, 150]),
    ],
)
def test_known_cases(curve, wanted):
    assert lateness_ns(*trace([0, 0, 0], [100, 200, 300], 100), curve).tolist() == wanted


def test_no_packets():
    assert lateness_ns(*trace([], []), rate_latency(1e6, 0)).tolist() == []


def test_a_link_needs_the_time_of_its_largest_packet():
    assert latency_at_rate(*trace([0, 0, 900], [100, 600, 950], [100, 500, 50]), 8e9) == 500


@given(any_trace(most=60))
def test_the_guaranteed_rate_clock_equals_its_recursion(packets):
    rows = np.zeros(1, ROW)
    rows["stop"], rows["origin_ns"] = len(packets.size), packets.arrival_ns[0]
    rates_bps = np.geomspace(1e3, 1e12, RATES)
    served = Served(cumulate(grouped(packets), Workspace()), packets.departure_ns)
    readings = latencies_ns(served, rows, rates_bps[None]), backlogs_ns(served.curves, rows, rates_bps[None])
    arrival_ns, departure_ns = (times - packets.arrival_ns[0] for times in packets[:2])
    clock_ns, clocks_ns = np.zeros(RATES), []
    for now_ns, size in zip(arrival_ns, packets.size, strict=True):
        clock_ns = np.maximum(clock_ns, now_ns) + size * 8e9 / rates_bps
        clocks_ns.append(clock_ns)
    lags_ns = departure_ns[:, None] - np.array(clocks_ns)
    wanted = lags_ns.max(axis=0), (np.array(clocks_ns) - arrival_ns[:, None]).max(axis=0)
    assert np.allclose(np.array(readings)[:, 0], wanted, rtol=1e-9, atol=1e-3)
