"""Paths that drop instead of queueing: the figures, and the decisions that rest on them."""

import itertools

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pcapmp
from pcapmp.estimation.series import loss
from pcapmp.estimation.series.cumulative import cumulate
from pcapmp.estimation.series.figures import row_figures
from pcapmp.estimation.series.rate_clock import Served
from pcapmp.estimation.series.rows import split_rows
from pcapmp.losses.causes import Cause
from pcapmp.matching.traces import Unmatched
from pcapmp.runtime.workspace import Workspace
from pcapmp.simulation import Delay, Greedy, Link, OnOff, Shaper, Steady, simulate
from tests.support.traces import MS, any_trace, grouped

POLICER = Shaper(10e6, 30_000, buffer_bytes=1300)


def losing(source, is_lost):
    """A link that also loses the packets that `is_lost` picks by their seconds since the first."""
    table = simulate(source, [Link(25e6), Delay("5ms")]).table
    seconds = (table["arrival_ns"].to_numpy() - table["arrival_ns"][0].as_py()) / 1e9
    departure_ns = pa.array(table["departure_ns"].to_numpy(), mask=is_lost(seconds))
    return table.set_column(table.column_names.index("departure_ns"), "departure_ns", departure_ns)


def at_random(share):
    return lambda seconds: np.random.default_rng(0).random(len(seconds)) < share


def ask(result, burst_bytes=1250, **more):
    return result.admit(rate_bps=1e5, burst_bytes=burst_bytes, delay_ns="10s", alone=True, **more)


def first_row(result):
    return result.aggregates.to_pylist()[0]


@pytest.mark.parametrize("source", [Steady(5e6), OnOff(100e6)])
@pytest.mark.parametrize("from_s", [0, 4, 8])
def test_a_path_that_went_dark_promises_nothing(source, from_s):
    result = pcapmp.analyze_table(losing(source, lambda seconds: (seconds >= from_s) & (seconds < from_s + 2)))
    decision = ask(result)
    assert 1000 * MS < first_row(result)["outage_ns"] <= 2000 * MS
    assert (decision.decision, decision.max_rate_bps) == ("unknown", 0)
    assert "lost every packet" in decision.reason
    assert first_row(pcapmp.chain(result, result))["verdict"] == "insufficient"


def test_other_windows_can_still_be_relied_on():
    result = pcapmp.analyze_table(losing(Steady(5e6), lambda seconds: abs(seconds - 5) < 0.05), window_ns="2s")
    assert ask(result).decision == "unknown"
    assert ask(result, window_start_ns=first_row(result)["window_start_ns"])


@pytest.mark.parametrize("seed", range(20))
def test_the_outage_is_the_longest_run_of_losses(seed):
    random = np.random.default_rng(seed)
    lost = np.repeat(random.random(50) < 0.3, random.integers(1, 30, 50))
    runs = "".join("x" if each else " " for each in lost).split()
    arrival_ns = np.arange(len(lost)) * MS
    table = pa.table(
        {"arrival_ns": arrival_ns, "departure_ns": pa.array(arrival_ns + 1000, mask=lost), "size": [1250] * len(lost)}
    )
    assert first_row(pcapmp.analyze_table(table))["outage_ns"] == (max(map(len, runs)) - 1) * MS


@pytest.mark.parametrize(("share", "code"), [(0.005, "fits"), (0.03, "fits"), (0.2, "outage"), (0.6, "outage")])
def test_random_loss_must_be_allowed_for_and_cannot_be_if_it_is_heavy(share, code):
    result = pcapmp.analyze_table(losing(Steady(5e6), at_random(share)))
    assert ask(result, epsilon=0.9).code == code
    assert ask(result).code == ("loss" if code == "fits" else code)


def test_a_full_queue_is_neither_an_outage_nor_a_policer():
    row = first_row(pcapmp.analyze_table(simulate(OnOff(500e6), Link(10e6, buffer_bytes=50_000)).table))
    assert (row["buffer_bytes"], row["policer_bytes"], row["outage_ns"]) == (50_000, None, None)


@pytest.mark.parametrize("source", [Steady(16e6), OnOff(40e6), OnOff(200e6)])
@pytest.mark.parametrize("path", [[POLICER], [POLICER, Link(50e6)]])
def test_a_policer_drops_nothing_of_an_admitted_flow(source, path):
    result = pcapmp.analyze_table(simulate(source, path).table)
    assert 20_000 <= first_row(result)["policer_bytes"] <= 30_000
    assert ask(result, 40_000).decision == "unknown"
    for measured in result, pcapmp.chain(result, result):
        burst_bytes = max(size for size in range(1250, 40_000, 1250) if ask(measured, size))
        greedy = Greedy(ask(measured, burst_bytes).max_rate_bps, burst_bytes)
        assert simulate(greedy, path).table["departure_ns"].null_count == 0


@given(any_trace(most=200), st.integers(0, 2**32))
def test_a_policers_rate_and_the_outages_equal_their_twin(packets, seed):
    random = np.random.default_rng(seed)
    lost_ns = np.repeat(random.choice(packets.arrival_ns, 8), random.integers(1, 15, 8))
    lost_ns = np.sort(lost_ns + random.integers(0, 1 + np.ptp(packets.arrival_ns) // 100, len(lost_ns)))
    cause = random.choice([Cause.POLICER, Cause.OUTAGE, Cause.QUEUE], len(lost_ns)).astype(np.uint8)
    traces = grouped(packets)
    curves = cumulate(traces, Workspace())
    rows = split_rows(traces, Unmatched(np.array([0, len(cause)]), lost_ns, *[None] * 4), curves, None)
    figures, found = row_figures(traces, curves, rows, 0, None), np.zeros(1, loss._STUDY)
    loss._measure(
        Served(curves, traces.departure_ns), (lost_ns, cause), rows, figures, found, np.empty((4, 2), np.int64)
    )

    def losses(of):
        return [(int(np.searchsorted(packets.arrival_ns, t, side="right")), t) for t in lost_ns[cause == of].tolist()]

    largest, arrived, rates, outages = int(max(packets.size)), curves.arrived.tolist(), [0], [0]
    for span in 2, 16, 128, 1024:
        anchor = None
        for count, time_ns in losses(Cause.POLICER):
            anchor = anchor or (count, time_ns)
            if (passed := arrived[count] - arrived[anchor[0]]) >= span * largest:
                rates += [(passed - largest) / (time_ns - anchor[1])] if time_ns > anchor[1] else []
                anchor = count, time_ns
    for count, run in itertools.groupby(losses(Cause.OUTAGE), lambda each: each[0]):
        times = [time for _, time in run]
        outages += [1, times[-1] - max(times[0], curves.departure_ns[count - 1] - rows["base_delay_ns"][0])]
    assert (found["least_bytes_per_ns"][0], found["outage_ns"][0]) == (pytest.approx(max(rates)), max(outages))
