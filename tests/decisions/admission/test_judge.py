"""Decisions on measured results, by the model and by the guarantee."""

import dataclasses
import functools
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pcapmp
from pcapmp import InputError, Notice, Result
from pcapmp.api.result import tables_of
from pcapmp.decisions.admission.offers import room_sentences
from pcapmp.simulation import Delay, Link, OnOff, Queue, Shaper, Steady, Tcp, simulate
from tests.support.made_results import made_result, row
from tests.support.paths import MS, S, analysed, bursts, flow, poisson, serve, shared_link, steady
from tests.support.samples import analyzed


@functools.cache
def office(**options):
    return analysed(serve(flow("web", bursts(40, 200)) + flow("calls", steady(1e6, size=250), 250)), **options)


@functools.cache
def idle():
    return analysed(serve(flow("calls", steady(1e6, size=250), 250)))


def call(result, **changes):
    return result.admit(**{"aggregate": "name=calls", "preset": "g711", "delay_ns": "100ms"} | changes)


def test_the_model_admits_what_the_guarantee_does_not_cover():
    decision = call(office(), count=20)
    assert (decision.decision, decision.code, decision.basis, decision.epsilon) == ("admit", "fits", "model", 0.001)
    assert "all but 0.1 %" in decision.reason
    assert (call(office(), count=120).decision, call(office(), count=120).code) == ("reject", "rate")
    assert call(office(), count=20, delay_ns="20ms").code == "delay"


def test_epsilon_0_decides_for_the_worst_moment():
    strict, usual = call(office(), count=20, epsilon=0), call(office(), count=20)
    assert (strict.decision, strict.basis, strict.epsilon) == ("admit", "model", 0)
    assert "all but" not in strict.reason
    assert strict.delay_bound_ns > usual.delay_bound_ns


@pytest.mark.parametrize("sample", ["shaper", "tcp", "fifo"])
@pytest.mark.parametrize("alone", [False, True])
def test_the_bound_does_not_depend_on_the_target(sample, alone):
    flow_ = {"rate_bps": "500kbps", "burst_bytes": "5kB", "alone": alone}
    bounds_ns = {analyzed(sample).admit(delay_ns=each, **flow_).delay_bound_ns for each in ("1us", "10ms", "1s", "1h")}
    assert len(bounds_ns) == 1
    if (bound_ns := bounds_ns.pop()) < np.inf:
        assert analyzed(sample).admit(delay_ns=bound_ns, **flow_)
        assert analyzed(sample).admit(delay_ns=bound_ns - 2, **flow_).code == "delay"


def test_a_larger_epsilon_admits_more():
    rates_bps = [call(office(), delay_ns="45ms", epsilon=epsilon).max_rate_bps for epsilon in (0.001, 0.01, 0.1)]
    assert rates_bps[0] < rates_bps[1] < rates_bps[2]


def test_a_count_is_so_many_flows():
    together = call(office(), preset=None, rate_bps=20 * 85_600, burst_bytes=20 * 214, packet_bytes=214)
    assert call(office(), count=20).delay_bound_ns == together.delay_bound_ns
    assert call(office(), count=20).max_rate_bps == pytest.approx(together.max_rate_bps / 20, abs=1)


@pytest.mark.parametrize("seed", range(30))
def test_the_largest_rate_is_the_last_that_is_admitted(seed):
    random = np.random.default_rng(seed)
    result, aggregate = [(office(), "name=web"), (analyzed("shaper"), None), (analyzed("tcp"), None)][seed % 3]
    flow_ = {"burst_bytes": int(random.integers(500, 90_000)), "delay_ns": int(random.integers(5, 200)) * MS}
    flow_ |= {"peak_bps": random.choice([None, int(random.uniform(5e6, 50e6))]), "count": int(random.integers(1, 3))}
    flow_ |= {"alone": random.random() < 0.6, "aggregate": aggregate}
    most_bps = result.admit(rate_bps=1, **flow_).max_rate_bps
    assert not most_bps or result.admit(rate_bps=most_bps, **flow_)
    assert most_bps + 3 > (flow_["peak_bps"] or np.inf) or not result.admit(rate_bps=most_bps + 3, **flow_)


def test_the_model_decides_across_windows_and_within_one():
    result = office(window_ns="2s")
    assert call(result, count=20).delay_bound_ns == call(office(), count=20).delay_bound_ns
    named = call(result, window_start_ns=result.aggregates["window_start_ns"][0].as_py())
    assert (named.decision, named.basis) == ("admit", "model")
    assert named.window_start_ns == result.aggregates["window_start_ns"][0].as_py()


def test_says_why_the_guarantee_decided():
    decision = call(idle(), aggregate=None)
    assert (decision.basis, decision.epsilon) == ("guarantee", 0)
    assert "The guarantee decided, since the trace does not show the link." in decision.reason


@pytest.mark.parametrize("code", ["unmatched", "timestamps_unusable"])
@pytest.mark.parametrize("count", [1, 500])
def test_nothing_is_decided_on_traces_that_may_not_be_the_paths(code, count):
    tables = tables_of(office())
    provenance = dataclasses.replace(tables.provenance, warnings=(Notice(code, "found"),))
    decision = call(Result(dataclasses.replace(tables, provenance=provenance)), count=count)
    assert (decision.decision, decision.code, decision.max_rate_bps) == ("unknown", code, 0)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"preset": "mp3"}, "no preset 'mp3'"),
        ({"rate_bps": "1Mbps"}, "give neither"),
        ({"preset": None}, "rate and burst or a preset"),
        ({"count": 0}, "count is 0"),
        ({"count": 1.5}, "whole number"),
        ({"epsilon": 1}, "--epsilon is 1"),
        ({"preset": None, "rate_bps": 1, "burst_bytes": 100, "packet_bytes": 200}, "no larger than the burst"),
    ],
)
def test_refuses_nonsense(changes, cause):
    with pytest.raises(InputError, match=cause):
        call(office(), **changes)


@pytest.mark.parametrize("kind", [pl.DataFrame, pd.DataFrame, pa.Table.from_pylist, "csv"])
def test_requests_may_be_a_table(kind, tmp_path):
    empty = dict.fromkeys(("preset", "count", "rate_bps", "burst_bytes", "packet_bytes"))
    flows = [
        empty | {"name": "calls", "delay_ns": "100ms", "preset": "G.711", "count": 40},
        empty | {"name": "video", "delay_ns": "1s", "rate_bps": 5e6, "burst_bytes": 5000, "packet_bytes": 1000},
    ]
    (tmp_path / "flows.csv").write_text(
        "name,delay,preset,count,rate,burst,packet size\ncalls,100ms,G.711,40,,,\nvideo,1s,,,5Mbps,5000,1000\n"
    )
    decisions = office().admit_all(tmp_path / "flows.csv" if kind == "csv" else kind(flows), aggregate="name=web")
    given = [{name: value for name, value in each.items() if value is not None} for each in flows]
    assert decisions == office().admit_all(given, aggregate="name=web")
    assert [each.decision for each in decisions] == ["admit", "reject"]


def test_a_table_with_a_column_that_means_nothing_is_refused():
    with pytest.raises(InputError, match="column 'peak'"):
        office().admit_all(pl.DataFrame({"preset": ["opus"], "delay_ns": ["1s"], "peak": ["1Mbps"]}))


@pytest.mark.parametrize("seed", range(60))
def test_the_largest_count_is_the_last_that_is_admitted(seed):
    """Beside held flows, in one queue, under priority and under a fair scheduler, and by the guarantee."""
    random = np.random.default_rng(seed)
    result, labels = [
        (office(), ["name=web"]),
        (analyzed("tcp"), ["all"]),
        (shared_link("priority"), ["name=web", "name=calls"]),
        (shared_link("fair"), ["name=web", "name=calls"]),
        (made_result(), ["all"]),
        (made_result(row(buffer_bytes=60_000, lost=1)), ["all"]),
    ][seed % 6]

    def drawn():
        rate_bps = int(random.uniform(2e4, 3e5))
        return {
            "aggregate": str(random.choice(labels)),
            "rate_bps": rate_bps,
            "burst_bytes": int(random.integers(1000, 2500)),
            "packet_bytes": int(random.choice([100, 1000])),
            "peak_bps": random.choice([None, rate_bps * 3]),
            "delay_ns": int(random.integers(100, 300)) * MS,
        }

    held, flow_ = [drawn() for _ in range(random.integers(3))], drawn()

    def ask(count):
        return result.admit_all([*held, flow_ | {"count": count}], alone=labels == ["all"])[-1]

    most = ask(1).max_count
    assert most > 0
    assert (bool(ask(most)), bool(ask(most + 1))) == (True, False)
    assert ask(most + 1).max_count == ask(10 * most).max_count == most


def test_a_flow_of_no_rate_may_join_others_under_a_fair_scheduler():
    flow_ = {"aggregate": "name=web", "rate_bps": 0, "burst_bytes": 1000, "delay_ns": S}
    assert all(shared_link("fair").admit_all([flow_] * 2))


@pytest.mark.parametrize("link", [Link(20e6), Shaper(20e6, 30_000, 50e6)])
def test_says_what_a_burst_needs_of_a_buffer_that_never_overflowed(link):
    result = pcapmp.analyze_table(simulate(OnOff(80e6, on_to_off=0.04, off_to_on=0.003), link).table)
    decision = result.admit(rate_bps=1e5, burst_bytes="2MB", packet_bytes=1250, delay_ns="10s", alone=True)
    assert decision.buffer_needed_bytes == pytest.approx(2e6, rel=0.03)
    assert decision.buffer_needed_packets == pytest.approx(1600, rel=0.03)
    assert "need a longer queue" in decision.reason


def test_says_when_only_the_untried_buffer_limits_the_rate():
    table = serve(flow("web", bursts(40, 200)) + flow("bulk", poisson(5e6)))
    result, flow_ = pcapmp.analyze_table(table), {"burst_bytes": 1250, "delay_ns": S}
    rate_bps = 1.01 * result.admit(rate_bps=1, **flow_).max_rate_bps
    refused = result.admit(rate_bps=rate_bps, **flow_)
    assert (refused.code, "never overflowed" in refused.reason, "analyze --buffer" in refused.reason) == ("rate", 1, 1)
    assert pcapmp.analyze_table(table, buffer="5MB").admit(rate_bps=rate_bps, **flow_)
    assert "--buffer" not in result.admit(rate_bps=5e6, **flow_).reason


class TestBesideADownload:
    path = (Queue(10e6, buffer_bytes=60_000), Delay("10ms"))
    calls = Steady(5 * 85_600, size_bytes=214)

    @pytest.fixture(scope="class")
    @classmethod
    def result(cls):
        table = simulate(Tcp(), cls.path, duration_ns="20s").table
        return pcapmp.analyze_table(table.append_column("proto", pa.array(np.full(len(table), 6))))

    def test_calls_are_admitted_and_keep_their_bound(self, result):
        decision = result.admit(preset="g711", count=5, delay_ns="150ms", epsilon=0.01)
        assert (decision.decision, "TCP transfers give up" in decision.reason) == ("admit", True)
        table = simulate([Tcp(), self.calls], self.path, duration_ns="20s").table
        calls = table.filter(table["size"].to_numpy() == 214)
        delay_ns = calls["departure_ns"].to_numpy() - calls["arrival_ns"].to_numpy()
        assert np.mean(~(delay_ns <= decision.delay_bound_ns)) <= 0.01

    def test_they_wait_behind_the_full_buffer(self, result):
        assert result.admit(preset="g711", count=5, delay_ns="40ms", epsilon=0.01).code == "delay"

    def test_the_next_step_is_the_epsilon_that_allows_for_its_losses(self, result):
        decision = result.admit(preset="g711", count=5, delay_ns="150ms", epsilon=0)
        assert (decision.decision, "would give way" in decision.reason) == ("reject", True)
        epsilon = float(decision.advice.partition("--epsilon ")[2])
        assert result.admit(preset="g711", count=5, delay_ns="150ms", epsilon=epsilon)


@pytest.mark.parametrize("sample", ["shaper", "tcp", "fifo", "classes", "mixed"])
def test_the_room_that_the_summary_offers_is_admitted(sample):
    result = analyzed(sample, by="dscp") if sample in ("classes", "mixed") else analyzed(sample)
    rows = [each for each in result.aggregates.to_pylist() if each["direction"] == "forward"]
    sentences = list(room_sentences(tables_of(result), "forward"))
    assert sentences
    for sentence in sentences:
        offer = re.fullmatch(
            r"room(?: in (\S+))? for a smooth flow of (.+) within (.+), and for (.+) at most", sentence
        )
        if offer is None:
            assert sentence.startswith("no room")
            continue
        queue, rate, delay, most = offer.groups()
        busiest = max((each for each in rows if queue in (None, each["path_queue"])), key=lambda each: each["bytes"])
        assert result.admit(aggregate=busiest["aggregate"], rate_bps=rate, burst_bytes=0, delay_ns=delay)
        assert result.admit(aggregate=busiest["aggregate"], rate_bps=most, burst_bytes=0, delay_ns="1h")
