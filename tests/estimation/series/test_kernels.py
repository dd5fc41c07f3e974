"""The kernels of rows, figures, the timeline and the rate clock, each against a slow twin on several groups."""

import dataclasses
import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pcapmp.estimation.search import DIGITS, LARGEST, ranked_difference
from pcapmp.estimation.series.cumulative import cumulate
from pcapmp.estimation.series.figures import LONG_PERIOD, count_losses, row_figures
from pcapmp.estimation.series.flow_order import flow_order
from pcapmp.estimation.series.overview import grid_of
from pcapmp.estimation.series.rate_clock import (
    RATES,
    Served,
    backlogs_ns,
    is_stall,
    latencies_ns,
    leads_and_backlogs_ns,
)
from pcapmp.estimation.series.rows import ROW, split_rows
from pcapmp.estimation.series.timeline import timeline
from pcapmp.losses.causes import Cause, Causes
from pcapmp.matching.traces import FATES, LOST, Unmatched
from pcapmp.runtime.workspace import Workspace
from tests.support.traces import departed_by, grouped, random_trace


class Case:
    """Up to three groups with unmatched packets of every fate, whole or in windows."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        drawn = [random_trace(seed + k, random.integers(1, 120)) for k in range(random.integers(1, 4))]
        self.groups = [
            each._replace(
                arrival_ns=each.arrival_ns - each.arrival_ns[0], departure_ns=each.departure_ns - each.arrival_ns[0]
            )
            for each in drawn
        ]
        others = [np.sort(random.integers(0, each.departure_ns.max() + 2, random.integers(20))) for each in self.groups]
        time_ns = np.concatenate(others)
        fate = random.integers(len(FATES), size=len(time_ns)).astype(np.uint8)
        bounds = np.cumsum([0, *map(len, others)])
        self.unmatched = Unmatched(
            bounds, time_ns, np.full(len(fate), 100, np.int32), fate, fate == LOST, np.zeros(len(fate), np.int32)
        )
        self.traces = grouped(*self.groups)
        self.curves = cumulate(self.traces, Workspace())
        self.window_ns = int(self.traces.arrival_ns.max()) // 4 + 1 if random.random() < 0.6 else None
        self.rows = split_rows(self.traces, self.unmatched, self.curves, self.window_ns)

    def packets(self, row):
        """Each packet's arrival, own departure and size, and the departure of the same rank."""
        group = self.groups[row["group"]]
        own = slice(row["start"] - row["group_start"], row["stop"] - row["group_start"])
        return list(zip(*(part[own].tolist() for part in (*group, np.sort(group.departure_ns))), strict=True))

    def others(self, row):
        own = slice(row["unmatched_start"], row["unmatched_stop"])
        return list(zip(self.unmatched.time_ns[own].tolist(), self.unmatched.fate[own].tolist(), strict=True))


cases = st.builds(Case, st.integers(0, 2**32))


@given(cases)
def test_rows_hold_the_packets_of_their_group_and_window(case):
    window_ns, wanted = case.window_ns or LARGEST, {}
    for kind, (bounds, times_ns) in enumerate(
        [(case.traces.bounds, case.traces.arrival_ns), (case.unmatched.bounds, case.unmatched.time_ns)]
    ):
        for group, (start, stop) in enumerate(itertools.pairwise(bounds)):
            for j in range(start, stop):
                wanted.setdefault((group, times_ns[j] // window_ns * window_ns), ([], []))[kind].append(j)
    found = [
        (
            (row["group"], row["window_start_ns"]),
            (list(range(row["start"], row["stop"])), list(range(row["unmatched_start"], row["unmatched_stop"]))),
        )
        for row in case.rows
    ]
    assert found == sorted(wanted.items())
    for row in case.rows:
        group = case.groups[row["group"]]
        assert row["base_delay_ns"] == min(group.departure_ns - group.arrival_ns)
        assert row["latest_ns"] == max(group.departure_ns[: row["start"] - row["group_start"]], default=-LARGEST)


@given(cases)
def test_delays_and_backlogged_periods_equal_their_twin(case):
    figures = row_figures(case.traces, case.curves, case.rows, 0, case.window_ns)
    for row, found in zip(case.rows, figures, strict=True):
        if not (packets := case.packets(row)):
            continue
        arrival_ns, own_ns, size, ranked_ns = zip(*packets, strict=True)
        served_ns = [each - row["base_delay_ns"] for each in ranked_ns]
        starts = [j for j in range(len(packets)) if j == 0 or arrival_ns[j] >= served_ns[j - 1]]
        periods = list(itertools.pairwise([*starts, len(packets)]))
        lengths_ns = [served_ns[stop - 1] - max(arrival_ns[start], row["origin_ns"]) for start, stop in periods]
        delays_ns = np.subtract(own_ns, arrival_ns)
        wanted = {
            "evidence_ns": max(0, *lengths_ns),
            "backlogged": len(packets) - len(periods),
            "long_periods": sum(stop - start >= LONG_PERIOD for start, stop in periods),
            "reordered": sum(each < max([row["latest_ns"], *own_ns[:j]]) for j, each in enumerate(own_ns)),
            "packet_max_bytes": max(size),
            "delay_min_ns": delays_ns.min(),
            **{
                f"delay_p{name}_ns": np.sort(delays_ns)[-(-len(packets) * thousandths // 1000) - 1]
                for name, thousandths in ((50, 500), (95, 950), (99, 990), (999, 999))
            },
            "delay_max_ns": delays_ns.max(),
        }
        assert {name: found[name] for name in wanted} == wanted
        if wanted["evidence_ns"]:
            start, stop = periods[np.argmax(lengths_ns)]
            assert found["evidence_start"] == row["start"] + start
            assert found["evidence_stop"] == row["start"] + served_ns.index(served_ns[stop - 1], start) + 1


def test_percentiles_hold_where_one_outlier_puts_all_other_delays_in_one_bin():
    count = 600_000
    arrival_ns = np.arange(count) * 1000
    delay_ns = np.append(np.random.default_rng(0).integers(900, size=count - 1), 10**12)
    traces = grouped(random_trace(0, 1)._make([arrival_ns, arrival_ns + delay_ns, np.full(count, 100, np.int32)]))
    rows = np.zeros(1, ROW)
    rows["stop"] = rows["group_stop"] = count
    found = row_figures(traces, cumulate(traces, Workspace()), rows, 0, None)[0]
    wanted = np.quantile(delay_ns, [0.5, 0.95, 0.99, 0.999], method="inverted_cdf")
    assert [found[f"delay_p{name}_ns"] for name in (50, 95, 99, 999)] == wanted.tolist()


@given(cases)
def test_fates_and_overflows_equal_their_twin(case):
    figures = row_figures(case.traces, case.curves, case.rows, 0, case.window_ns)
    fate, time_ns = case.unmatched.fate, case.unmatched.time_ns
    cause = np.where(fate == LOST, np.where(time_ns % 3, Cause.QUEUE, Cause.BLOCKED), Cause.NOT_LOST).astype(np.uint8)
    causes = Causes(cause, None, (), (time_ns % 7).astype(np.int32), None)
    count_losses(case.unmatched, causes, case.curves, case.rows, figures)
    for row, found in zip(case.rows, figures, strict=True):
        group, others = case.groups[row["group"]], case.others(row)
        served_ns = group.departure_ns - row["base_delay_ns"]
        waiting = [sum(group.arrival_ns <= t) - sum(served_ns <= t) for t, fate in others if fate == LOST and t % 3]
        assert found["overflows"] == sum(count >= 2 for count in waiting)
        assert found["lost_blocked"] == found["lost"] - len(waiting)
        assert found["loss_run_max"] == max((t % 7 for t, _ in others), default=0)
        assert [found[name] for name in FATES] == [
            sum(each == fate for _, each in others) for fate in range(len(FATES))
        ]


@given(cases, st.integers(1, 12))
def test_the_timeline_equals_its_twin(case, most_bins):
    overview = grid_of(case.traces, case.unmatched, case.curves), case.traces.directions()
    table, backlog_bytes, _ = timeline(case.traces, case.unmatched, case.curves, case.rows, most_bins, overview)
    lines = table.to_pylist()
    for number, row in enumerate(case.rows):
        group, bins = case.groups[row["group"]], [line for line in lines if line["row"] == number]
        assert 1 <= len(bins) <= most_bins
        assert all(one["time_ns"] + one["duration_ns"] == other["time_ns"] for one, other in itertools.pairwise(bins))
        assert sum(line["lost"] for line in bins) == sum(fate == LOST for _, fate in case.others(row))
        assert backlog_bytes[number] == max(line["backlog_max_bytes"] for line in bins)
        for line in bins:
            start_ns, end_ns = line["time_ns"], line["time_ns"] + line["duration_ns"]
            own = [(arrival, own_ns) for arrival, own_ns, *_ in case.packets(row) if start_ns <= arrival < end_ns]
            delays_ns = [own_ns - arrival for arrival, own_ns in own]
            before = group.size[: row["stop"] - row["group_start"]]
            arrival_ns = group.arrival_ns[: len(before)]
            instants_ns = [start_ns, *(arrival for arrival, _ in own)]
            assert line == line | {
                "delay_min_ns": min(delays_ns, default=None),
                "delay_max_ns": max(delays_ns, default=None),
                "arrived_bytes": before[arrival_ns < end_ns].sum(),
                "departed_bytes": departed_by(group, end_ns - 1),
                "backlog_max_bytes": max(
                    0, *(before[arrival_ns <= t].sum() - departed_by(group, t) for t in instants_ns)
                ),
                "lost": sum(fate == LOST and start_ns <= t < end_ns for t, fate in case.others(row)),
            }


def close(values_ns):
    return pytest.approx(values_ns, rel=1e-9, abs=0.01)


@given(cases, st.booleans())
def test_the_rate_clocks_equal_their_recursion(case, with_stalls):
    rows = case.rows[case.rows["stop"] > case.rows["start"]]
    gap_ns = int(np.median(np.abs(np.diff(case.curves.departure_ns, prepend=0)))) + 1
    rates_bps = np.tile(1e13 / gap_ns * np.geomspace(0.01, 100, RATES), (len(rows), 1))
    stall_ns = np.full(len(rows), gap_ns) if with_stalls else None
    served = Served(case.curves, case.traces.departure_ns)
    latest_ns, longest_ns = latencies_ns(served, rows, rates_bps, stall_ns), backlogs_ns(case.curves, rows, rates_bps)
    leads_ns, few_longest_ns = leads_and_backlogs_ns(served, rows, rates_bps[:, ::5])
    for number, row in enumerate(rows):
        finish_ns, late_ns, waits_ns, before = np.zeros(RATES), [], [], None
        for arrival_ns, own_ns, size, ranked_ns in case.packets(row):
            start_ns = now_ns = max(arrival_ns, row["origin_ns"])
            waiting = before is not None and before[1] - row["base_delay_ns"] > now_ns
            if with_stalls and waiting and is_stall(ranked_ns - before[1], now_ns - before[0], gap_ns):
                start_ns = own_ns - row["base_delay_ns"]
            finish_ns = np.maximum(finish_ns, start_ns) + size * 8e9 / rates_bps[number]
            late_ns.append(own_ns - finish_ns)
            waits_ns.append(finish_ns - now_ns)
            before = now_ns, ranked_ns
        assert latest_ns[number] == close(np.max(late_ns, axis=0))
        if not with_stalls:
            assert longest_ns[number] == close(np.max(waits_ns, axis=0))
            assert few_longest_ns[number] == close(np.max(waits_ns, axis=0)[::5])
            assert leads_ns[number] == close(-np.min(late_ns, axis=0)[::5])


def test_a_long_gap_is_no_stall_where_hidden_traffic_explains_it():
    assert is_stall(1000, 1000, 500)
    assert not is_stall(1000, 2000, 500)
    assert not is_stall(500, 10, 500)


@given(st.lists(st.integers(0, 2**62), min_size=1, max_size=30), st.data())
def test_radix_selection_equals_sorting(values, data):
    rank, later = data.draw(st.integers(0, len(values) - 1)), np.array(values)
    found = ranked_difference(later, np.zeros_like(later), rank, (min(values), max(values)), np.empty(DIGITS, np.int64))
    assert found == sorted(values)[rank]


@given(cases, st.integers(1, 4), st.integers(0, 2**32))
def test_jitter_and_late_packets_equal_their_twin(case, flows, seed):
    random, traces = np.random.default_rng(seed), case.traces
    flow = traces.flow * flows + random.integers(flows, size=len(traces.flow), dtype=np.int32)
    before_loss = np.flatnonzero(random.random(len(flow)) < 0.1)
    matched = SimpleNamespace(
        traces=dataclasses.replace(traces, flow=flow), flows=SimpleNamespace(group=range(3 * flows))
    )
    found = flow_order(matched, case.rows, Causes(None, None, (), None, before_loss))
    delay_ns = traces.departure_ns - traces.arrival_ns
    for number, row in enumerate(case.rows):
        later = {j: j + 1 + np.flatnonzero(flow[j + 1 :] == flow[j]) for j in range(row["start"], row["stop"])}
        changes = sorted(abs(delay_ns[k[0]] - delay_ns[j]) for j, k in later.items() if len(k) and j not in before_loss)
        late = sum((traces.departure_ns[k] < traces.departure_ns[j]).any() for j, k in later.items())
        assert found["ipdv_p99_ns"][number].as_py() == (changes[-(-99 * len(changes) // 100) - 1] if changes else None)
        assert found["reordered_late"][number].as_py() == late
