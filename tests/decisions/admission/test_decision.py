"""Decisions that can be worked out on paper: the default row serves a kB each millisecond, after 2 ms."""

import math

import pytest

from pcapmp import InputError, Notice
from pcapmp.minplus import rate_latency
from tests.support.made_results import MS, made_result, row, thin_row


def ask(result, rate="1Mbps", burst="5kB", delay="20ms", **more):
    return result.admit(rate_bps=rate, burst_bytes=burst, delay_ns=delay, **more)


def codes(decision):
    return [warning.code for warning in decision.warnings]


def test_the_measured_traffic_counts_unless_the_flow_is_alone():
    beside, alone = ask(made_result()), ask(made_result(), alone=True)
    assert (beside.delay_bound_ns, beside.backlog_bound_bytes, beside.max_rate_bps) == (17 * MS, 15_750, 6e6)
    assert (alone.delay_bound_ns, alone.backlog_bound_bytes, alone.max_rate_bps) == (7 * MS, 5250, 8e6)


@pytest.mark.parametrize(
    ("verdict", "request_", "answer", "words"),
    [
        ("linear", {"delay": 17 * MS}, "admit", "at most 17 ms"),
        ("linear", {"delay": 17 * MS - 1}, "reject", "above the target"),
        ("linear", {"rate": 6e6}, "admit", "within the target"),
        ("nonlinear", {"rate": 6e6 + 1}, "reject", "more than the guaranteed 8 Mbit/s"),
        ("unsaturated", {}, "admit", "within the target"),
        ("unsaturated", {"rate": "7Mbps"}, "unknown", "may do far more"),
        ("unsaturated", {"delay": "10ms"}, "unknown", "never built a queue"),
    ],
)
def test_rejects_only_where_the_trace_showed_the_limit(verdict, request_, answer, words):
    decision = ask(made_result(row(verdict=verdict)), **request_)
    assert decision.decision == answer
    assert bool(decision) == (answer == "admit")
    assert words in decision.reason


def test_a_target_below_the_smallest_delay_is_rejected_on_any_path():
    result = made_result(row(verdict="unsaturated", delay_min_ns=2 * MS, delay_p99_ns=2 * MS))
    assert ask(result, delay="1ms", alone=True).decision == "reject"


def test_too_few_packets_say_nothing():
    decision = ask(made_result(thin_row()), delay="1h")
    assert (decision.decision, decision.delay_bound_ns, decision.max_rate_bps) == ("unknown", math.inf, 0)


def test_a_peak_rate_spreads_the_burst_but_not_a_packet():
    assert ask(made_result(), burst="100kB", peak_bps="8Mbps", alone=True).delay_bound_ns == 3_514_000
    assert ask(made_result(), burst="100kB", peak_bps="4Mbps", alone=True).max_rate_bps == 4e6


def test_no_burst_is_one_packet():
    decision = ask(made_result(), burst=0, alone=True)
    assert (decision.delay_bound_ns, codes(decision)) == (3_514_000, ["burst"])


def test_says_when_it_extrapolates():
    within, beyond = ask(made_result(), alone=True), ask(made_result(), burst="18kB", alone=True)
    assert (within.extrapolated, beyond.extrapolated) == (False, True)
    assert "extrapolation" not in within.reason
    assert all(words in beyond.reason for words in ("extrapolation", "15 ms seen", "10 kB seen"))


def test_says_its_epsilon_and_passes_on_warnings():
    decision = ask(made_result(row(lost=2), epsilon=0.001, warnings=[Notice("clock", "corrected")]))
    assert (decision.epsilon, codes(decision)) == (0.001, ["clock", "loss"])
    assert "all but 0.1 %" in decision.reason


@pytest.mark.parametrize(
    ("changes", "code"),
    [({"packet_max_bytes": 100}, "small_packets"), ({"bytes": 50_000}, "short_trace")],
)
def test_warns_of_what_the_trace_did_not_try(changes, code):
    assert codes(ask(made_result(row(**changes)))) == [code]


def test_the_bound_is_never_below_a_measured_delay():
    assert ask(made_result(row(delay_max_ns=30 * MS)), delay="1s").delay_bound_ns == 35 * MS
    assert ask(made_result(row(delay_max_ns=30 * MS), epsilon=0.01)).delay_bound_ns == 17 * MS


class TestRelativeLatency:
    result = made_result(row(latency_relative=True, delay_min_ns=MS))

    def test_is_never_admitted_without_the_base_delay(self):
        decision = ask(self.result, delay="1h")
        assert (decision.decision, decision.delay_bound_ns, decision.max_rate_bps) == ("unknown", math.inf, 0)
        assert "--base-delay" in decision.reason

    def test_is_rejected_if_no_base_delay_could_help(self):
        assert ask(self.result, delay="15ms").decision == "reject"

    def test_the_base_delay_takes_the_place_of_the_smallest(self):
        assert ask(self.result, base_delay_ns="4ms").delay_bound_ns == 20 * MS
        assert ask(self.result, base_delay_ns="5ms").decision == "reject"
        assert ask(self.result, base_delay_ns=0).decision == "admit"

    def test_the_smallest_is_that_of_any_aggregate(self):
        slow = row(aggregate="slow", latency_relative=True, delay_min_ns=2 * MS)
        result = made_result(row(latency_relative=True), slow)
        assert ask(result, aggregate="slow", base_delay_ns="3ms").delay_bound_ns == 20 * MS

    def test_a_base_delay_never_lowers_an_absolute_bound(self):
        result = made_result(row(delay_min_ns=MS))
        assert [ask(result, base_delay_ns=base).delay_bound_ns for base in (0, 3 * MS)] == [17 * MS, 19 * MS]


class TestLoss:
    def test_the_backlog_must_fit_the_buffer(self):
        result = made_result(row(buffer_bytes=10_000, lost=5))
        assert ask(result, burst=9750, alone=True).max_rate_bps == 1e6
        assert "buffer" in ask(result, burst=9751, alone=True).reason
        assert ask(result, burst=9751, alone=True).decision == ask(result).decision == "reject"

    def test_bytes_in_transit_are_no_room_for_a_burst(self):
        far = row(guarantee=rate_latency("8Mbps", "50ms"), delay_min_ns=50 * MS, buffer_bytes=60_000)
        answers = [ask(made_result(far), "10kbps", burst, "1s", alone=True).decision for burst in (10_000, 10_001)]
        assert answers == ["admit", "reject"]

    def test_a_policer_is_trusted_only_with_what_it_passed(self):
        result = made_result(row(lost=100, verdict="unsaturated"))
        assert ask(result, delay="1s", alone=True)
        decision = ask(result, burst="50kB", delay="1s", alone=True)
        assert decision.decision == "unknown"
        assert "policer" in decision.reason


class TestWindows:
    good = row(window_start_ns=0)
    slow = row(window_start_ns=10**9, guarantee=rate_latency("4Mbps", "2ms"))

    def test_the_worst_decides_unless_one_is_named(self):
        result = made_result(self.good, self.slow)
        worst = ask(result)
        assert (worst.decision, worst.window_start_ns, worst.delay_bound_ns) == ("reject", 10**9, 52 * MS)
        assert ask(result, delay="1s").max_rate_bps == 2e6
        assert ask(result, window_start_ns=0)

    def test_a_burst_may_straddle_an_edge(self):
        result = made_result(self.good, row(window_start_ns=10**9))
        assert ask(result).delay_bound_ns == 27 * MS
        assert ask(result, window_start_ns=10**9).delay_bound_ns == 17 * MS

    def test_windows_shorter_than_the_queueing_are_said(self):
        result = made_result(self.good, row(window_start_ns=MS, delay_max_ns=5 * MS), window_ns=MS)
        assert codes(ask(result)) == ["short_windows"]

    def test_a_limit_that_was_shown_outranks_one_that_was_not(self):
        light = row(window_start_ns=5, verdict="unsaturated", guarantee=rate_latency("2Mbps", "2ms"))
        assert ask(made_result(self.good, light)).decision == "unknown"
        assert ask(made_result(self.good, light, self.slow)).decision == "reject"

    def test_a_thin_window_is_passed_over_and_said(self):
        decision = ask(made_result(self.good, thin_row(window_start_ns=5, delay_max_ns=3 * MS)))
        assert (decision.decision, decision.delay_bound_ns, codes(decision)) == ("admit", 17 * MS, ["thin_windows"])

    def test_a_stall_in_a_thin_window_counts(self):
        decision = ask(made_result(self.good, thin_row(window_start_ns=5, delay_max_ns=103 * MS)))
        assert (decision.decision, decision.delay_bound_ns) == ("reject", 117 * MS)

    def test_an_outage_leaves_no_promise(self):
        result = made_result(self.good, thin_row(window_start_ns=5, packets=0, lost=900, delay_max_ns=None))
        assert (ask(result).decision, ask(result).max_rate_bps) == ("unknown", 0)
        assert ask(result, window_start_ns=0)

    def test_a_buffer_that_overflowed_in_a_thin_window_counts(self):
        result = made_result(self.good, thin_row(window_start_ns=5, packets=15, lost=1, buffer_bytes=10_000))
        assert ask(result, burst="15kB", alone=True).decision == "reject"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"rate": "fast"}, "rate: 'fast'"),
        ({"rate": "5"}, "has no unit"),
        ({"rate": math.nan}, "rate: nan"),
        ({"burst": -1}, "burst: -1 is negative"),
        ({"delay": "20Mbps"}, "delay: "),
        ({"peak_bps": "1kbps"}, "below the rate"),
        ({"base_delay_ns": "soon"}, "base delay: "),
        ({"aggregate": "voice"}, "the result has 'all'"),
        ({"direction": "reverse"}, "no reverse traffic"),
        ({"window_start_ns": 4}, "has no windows"),
    ],
)
def test_refuses_nonsense(arguments, cause):
    with pytest.raises(InputError, match=cause):
        ask(made_result(), **arguments)


def test_refuses_a_result_that_lacks_its_curve():
    with pytest.raises(InputError, match="damaged"):
        ask(made_result(row(envelope=None)))
