"""A flow that is admitted with --protect leaves the running traffic its delay when it is sent."""

import numpy as np
import pytest

import pcapmp
from pcapmp.cli.main import run
from tests.support.made_results import made_result, row
from tests.support.paths import MS, S, analysed, bursts, failing_share, flow, greedy, serve, shared_link, web_and_calls

BURST = {"rate_bps": 1e6, "burst_bytes": 100_000, "packet_bytes": 1250, "delay_ns": S}  # 80 ms of the link
SMOOTH = BURST | {"burst_bytes": 2500}


def test_a_burst_that_fits_is_refused_for_the_calls_in_its_queue():
    result = shared_link("fifo")
    free = result.admit(aggregate="name=web", **BURST)
    assert (free.decision, free.running_delay_ns > 100 * MS) == ("admit", True)
    refused = result.admit(aggregate="name=web", protect="name=calls:80ms", **BURST)
    assert (refused.decision, refused.code, refused.max_count) == ("reject", "protected", 0)
    assert "name=calls could then take" in refused.reason
    assert result.admit(aggregate="name=web", protect={"name=calls": free.running_delay_ns}, **BURST)


@pytest.mark.parametrize(
    ("scheduler", "aggregate", "protected", "target_ms"),
    [("fifo", "web", "calls", 60), ("priority", "calls", "web", 100), ("priority", "web", "calls", 5)],
)
def test_the_fastest_admitted_flow_leaves_the_running_traffic_its_delay(scheduler, aggregate, protected, target_ms):
    asked = SMOOTH | {"aggregate": f"name={aggregate}", "protect": {f"name={protected}": target_ms * MS}}
    result = shared_link(scheduler)
    most_bps = result.admit(**asked).max_rate_bps
    assert most_bps > 1e6
    assert [bool(result.admit(**asked | {"rate_bps": most_bps + more})) for more in (0, 3)] == [True, False]
    table = serve(web_and_calls(1) + greedy(most_bps, 2500, dscp=46 * (aggregate == "calls")), scheduler=scheduler)
    assert failing_share(table, target_ms * MS, protected) == 0


@pytest.mark.parametrize("scheduler", ["priority", "fair"])
def test_a_scheduler_shields_the_calls_from_a_burst(scheduler):
    result = shared_link(scheduler)
    assert result.admit(aggregate="name=web", protect="name=calls:25ms", **BURST)
    assert result.admit(aggregate="name=web", protect="name=calls:1ms", **BURST).code == "protected"


def test_a_burst_in_the_higher_class_delays_the_lower():
    decision = shared_link("priority").admit(aggregate="name=calls", protect="name=web:100ms", **BURST)
    assert (decision.decision, decision.code) == ("reject", "protected")


def test_under_a_fair_scheduler_many_flows_take_many_shares():
    running = flow("web", bursts(40, 400)) + flow("mail", bursts(40, 400, gap_ns=250_000) + 1)
    result, target_ns = analysed(serve(running, scheduler="fair")), 170 * MS
    asked = {"aggregate": "name=web", "rate_bps": 2e5, "burst_bytes": 1250, "packet_bytes": 1250, "delay_ns": 10 * S}
    unprotected, most = (result.admit(**asked, protect=each).max_count for each in (None, {"name=web": target_ns}))
    assert 2 < most < unprotected
    answers = [bool(result.admit(**asked, count=each, protect={"name=web": target_ns})) for each in (most, most + 1)]
    assert answers == [True, False]

    def late_beside(count):
        new = [flow(f"new{n}", np.arange(n * MS, 10 * S, 50 * MS)) for n in range(count)]
        return failing_share(
            serve([each for one in (running, *new) for each in one], scheduler="fair"), target_ns, "web"
        )

    assert late_beside(most) == 0 < late_beside(unprotected)


@pytest.mark.parametrize(
    ("scheduler", "aggregate", "protected"),
    [("fifo", "web", "calls:80ms"), ("priority", "calls", "web:100ms"), ("fair", "calls", "web:250ms")],
)
def test_held_flows_count_against_the_protected_traffic(scheduler, aggregate, protected):
    result, options = shared_link(scheduler), {"aggregate": f"name={aggregate}", "protect": f"name={protected}"}
    flow_ = {"rate_bps": 1e5, "burst_bytes": 10_000, "packet_bytes": 1250, "delay_ns": 10 * S}
    most = result.admit(**flow_, **options).max_count
    wanted = ["fits"] * most + ["protected"]
    assert most > 0
    assert [each.code for each in result.admit_all([flow_] * (most + 1), **options)] == wanted
    controller = pcapmp.Controller(result, **options)
    assert [controller.reserve(str(number), **flow_).code for number in range(most + 1)] == wanted
    controller.release("0")
    assert controller.reserve("again", **flow_)


class TestByTheGuarantee:
    result = made_result(row(aggregate="a"), row(aggregate="b"), row(aggregate="light", verdict="unsaturated"))

    def ask(self, *protect, aggregate="a"):
        return self.result.admit(aggregate=aggregate, rate_bps=1e6, burst_bytes=5000, delay_ns=S, protect=protect)

    def test_the_aggregates_own_traffic_has_the_flows_bound(self):
        assert self.ask("a:17ms")
        assert (self.ask("a:16ms").decision, self.ask("a:16ms").code) == ("reject", "protected")

    def test_the_tightest_limit_counts(self):
        assert self.ask("a:17ms", "a:1s").max_count == 1 < self.ask("a:1s").max_count

    def test_nothing_is_known_of_another_aggregate(self):
        decision = self.ask("b:1s", "a:1s")
        assert (decision.decision, decision.code, decision.max_rate_bps) == ("unknown", "protected", 0)

    def test_a_limit_that_did_not_show_rejects_nothing(self):
        assert self.ask("light:16ms", aggregate="light").decision == "unknown"


@pytest.mark.parametrize(
    ("protect", "cause"),
    [("name=calls", "AGGREGATE:DELAY"), ("name=calls:soon", "'soon'"), ("name=video:1s", "no aggregate 'name=video'")],
)
def test_refuses_nonsense(protect, cause, tmp_path, capsys):
    shared_link("fifo").save(tmp_path / "result")
    flow_ = ["--aggregate", "name=web", "--preset", "g711", "--delay", "1s"]
    assert run(["admit", str(tmp_path / "result"), *flow_, "--protect", protect]) == 2
    assert cause in capsys.readouterr().err
