"""The kernels that set the guaranteed rate and latency, against slow twins."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pcapmp.estimation.guarantee import curves as shapes
from pcapmp.estimation.guarantee.queueing import observe_queues
from pcapmp.estimation.series.cumulative import cumulate
from pcapmp.estimation.series.figures import row_figures
from pcapmp.estimation.series.rate_clock import Served, is_stall
from pcapmp.estimation.series.rows import split_rows
from pcapmp.matching.traces import Unmatched
from pcapmp.runtime.workspace import Workspace
from tests.support.traces import any_trace, grouped


def prepared(packets):
    traces = grouped(packets)
    columns = (np.empty(0, kind) for kind in (np.int64, np.int32, np.uint8, bool, np.int32))
    unmatched = Unmatched(np.array([0, 0]), *columns)
    curves = cumulate(traces, Workspace())
    rows = split_rows(traces, unmatched, curves, None)
    return Served(curves, traces.departure_ns), unmatched, rows, row_figures(traces, curves, rows, 0, None)


@given(any_trace())
def test_the_queue_is_observed_period_by_period(packets):
    served, _, rows, figures = prepared(packets)
    found, base = observe_queues(served.curves, rows, figures, 1)[0], int(rows["base_delay_ns"][0])
    a, d, _, departed = (column.tolist() for column in served.curves)
    waited = [j for j in range(1, len(a)) if a[j] < d[j - 1] - base]
    starts = [j for j in range(len(a)) if j not in waited]
    periods = [range(*ends) for ends in itertools.pairwise([*starts, len(a)])]
    out, into = ({j: times[j] - times[j - 1] for j in waited} for times in (d, a))

    gaps = sorted([out[j] for j in waited if is_stall(out[j], into[j], 0)] + [0] * 31, reverse=True)
    stall = max(2 * gaps[found["stalls_allowed"]], int(8 * found["packet_ns"]))
    assert found["stall_ns"] == stall
    assert found["held_ns"] == max([0, *(out[j] - max(into[j] - int(found["packet_ns"]), 0) for j in waited)])

    paces = [0]
    for period in periods:
        peak = max(period[1:], key=lambda j: (d[j] - a[j], j), default=period[0])
        if peak - period[0] >= 6 and d[period[-1]] - base - a[period[0]] >= figures["evidence_ns"][0] // 4:
            paces.append(
                min((d[k] - d[k - 2]) / (departed[k + 1] - departed[k - 1]) for k in (peak, peak - 2, peak - 4))
            )
    assert found["slow_ns_per_byte"] == pytest.approx(max(paces))

    counted = []
    for period in periods:
        for stalled, run in itertools.groupby(period[1:], lambda j: is_stall(out[j], into[j], stall)):
            slow = 0.9 * found["slow_ns_per_byte"]
            settled = list(itertools.dropwhile(lambda j: out[j] < slow * (departed[j + 1] - departed[j]), run))[1:]  # noqa: B023
            counted += [j for j in settled if not stalled and d[j - 1] - base - a[j] > found["depth_ns"]]
    assert (found["packets"], found["departure_gaps_ns"]) == (len(counted), sum(out[j] for j in counted))
    assert found["bytes"] == sum(departed[j + 1] - departed[j] for j in counted)

    first, last = figures["evidence_start"][0], figures["evidence_stop"][0]
    stalls = [out[j] for j in waited if first < j < last and is_stall(out[j], into[j], stall)]
    assert found["stalled_ns"] == sum(stalls) + (wait if (wait := d[first] - base - a[first]) > stall else 0)


@given(any_trace(most=100), st.floats(0.01, 0.5))
def test_the_peak_is_the_fastest_that_a_burst_left(packets, share):
    served, _, rows, _ = prepared(packets)
    a, d, arrived, departed = (column.tolist() for column in served.curves)
    wanted, found = max(int(share * arrived[-2]), 1), np.empty(1)
    shapes._fastest(served, rows, np.array([wanted]), 1, found)
    times = [d[j] - a[i] for i in range(len(a)) for j in range(len(a)) if departed[j] - arrived[i] >= wanted]
    assert found[0] == pytest.approx((max(min(times, default=2**63) - rows["base_delay_ns"][0], 0) + 1) / wanted)


@given(any_trace(most=100), st.floats(0.5, 2), st.integers(0, 5))
def test_the_latency_is_the_least_that_puts_every_packet_in_time(packets, speed, allowed_late):
    served, _, rows, figures = prepared(packets)
    a, d, size = (
        np.array(column, float)
        for column in (
            packets.arrival_ns - packets.arrival_ns[0],
            packets.departure_ns - packets.arrival_ns[0],
            packets.size,
        )
    )
    pace = max(a[-1], 1) / size.sum() / speed
    shape = np.zeros(1, shapes._SHAPE)
    shape["ns_per_byte"], shape["peak_ns_per_byte"], shape["corner_bytes"] = pace, pace / 3, 3000
    shape["corner_ns"], shape["saturated"], shape["allowed_late"] = int(1000 * pace), 1, allowed_late
    shape["largest_bytes"] = largest = figures["packet_max_bytes"][0]
    shapes._check(served, rows, shape, Workspace())

    def done(j, ns_per_byte):
        return max(a[i] + (size[i : j + 1].sum() - largest) * ns_per_byte for i in range(j + 1))

    needed = sorted(
        d[j] - max(done(j, pace / 3), done(j, pace) - 3000 * pace + int(1000 * pace)) for j in range(len(a))
    )
    assert shape["latency_ns"][0] == pytest.approx(max(needed[-1 - allowed_late], 0), abs=1.01)
