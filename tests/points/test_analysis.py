import json

import pyarrow as pa
import pytest

import pcapmp
from pcapmp import InputError
from pcapmp.cli.main import run
from pcapmp.options import MatchOptions
from pcapmp.points.journeys import match_along
from pcapmp.runtime.workspace import Workspace
from tests.support.routes import MS, S, along, bursts, firewall, queue, steady, write

TRAFFIC = bursts(3e6) + steady(85e3) + [each for each in steady(8e3, 5, 161, 100) if each.time_ns > S]
SHAPER = "b.pcap → c.pcap"


def office(buffer_bytes=float("inf"), **rewritten):
    return firewall(161, **rewritten), queue(10e6, buffer_bytes=buffer_bytes), queue(100e6, 12 * MS)


def hops(result, column, aggregate="all"):
    return [row[column] for row in result.details["hops"].to_pylist() if row["aggregate"] == aggregate]


def ask(result, rate_bps, delay="500ms", **more):
    return result.admit(rate_bps=rate_bps, burst_bytes=2500, packet_bytes=1250, delay_ns=delay, **more)


def codes(result):
    return {warning.code for warning in result.warnings}


@pytest.fixture(scope="module")
def lossy(tmp_path_factory):
    points = along(TRAFFIC, *office(40_000))
    return points, write(tmp_path_factory.mktemp("lossy"), points)


@pytest.fixture(scope="module")
def deep(tmp_path_factory):
    return write(tmp_path_factory.mktemp("deep"), along(TRAFFIC, *office()))


def test_each_hop_answers_for_its_own_loss(lossy, tmp_path, capsys):
    points, files = lossy
    lost = [len(points[k]) - len(points[k + 1]) for k in range(3)]
    assert run(["analyze", *map(str, files), "-o", str(tmp_path / "path")]) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert f"the tight hop is {SHAPER}" in said
    assert f"Packets lost: {lost[1]:,} at {SHAPER}" in said
    assert run(["show", str(tmp_path / "path"), "--json"]) == 0
    said = json.loads(capsys.readouterr().out)
    assert [hop["lost"] for hop in said["hops"]] == lost
    assert (said["aggregates"][0]["lost"], said["aggregates"][0]["tight_hop"]) == (sum(lost), SHAPER)
    assert [(row["position"], row["lost"]) for row in said["hop_flows"] if row["dst_port"] == 161] == [(1, lost[0])]


def test_one_decision_for_the_path_and_the_same_for_its_chain(deep):
    chain = pcapmp.chain(*(pcapmp.analyze(deep[k], deep[k + 1]) for k in range(3)))
    assert chain.aggregates["tight_hop"].to_pylist() == ["hop 2"]
    for result in (pcapmp.analyze(*deep), chain):
        answers = [ask(result, *request).decision for request in [(2e6,), (2e6, "14ms"), (7.5e6,)]]
        assert answers == ["admit", "reject", "reject"]


def test_a_chain_keeps_the_limit_on_size_of_a_hop_that_is_not_the_tight_one(tmp_path):
    packets = [each._replace(size=1500 if each.number % 4 else 1250) for each in bursts(1e6)]
    packets += bursts(3e6, port=9001, seed=1)
    files = write(
        tmp_path, along(packets, lambda some: firewall()(each for each in some if each.size < 1400), queue(10e6))
    )
    chain = pcapmp.chain(pcapmp.analyze(*files[:2]), pcapmp.analyze(*files[1:]))
    assert chain.admit(rate_bps=1e6, burst_bytes=3000, packet_bytes=1500, delay_ns="1s").code == "oversize"


def test_following_the_advice_for_a_chain_changes_its_answer(tmp_path):
    files = write(tmp_path, along(steady(1e6, size=1250), queue(10e6), queue(100e6)))

    def chained(*rates_bps):
        return pcapmp.chain(*(pcapmp.analyze(*files[k : k + 2], link_rate_bps=rates_bps[k]) for k in range(2)))

    before = ask(chained(None, None), 4e6)
    assert before.decision == "unknown"
    assert "(hop 1, hop 2): analyse each with --link-rate" in before.advice
    half = ask(chained(10e6, None), 4e6)
    assert half.decision == "unknown"
    assert "of hop 2: analyse it with --link-rate" in half.advice
    assert ask(chained(10e6, 100e6), 4e6)


def test_a_path_of_idle_hops_blames_none(tmp_path):
    result = pcapmp.analyze(*write(tmp_path, along(steady(85e3), *office())))
    assert result.aggregates["tight_hop"].to_pylist() == [None]
    assert ask(result, 2e6).decision == "unknown"


def test_an_inner_clock_that_is_off_changes_no_decision(deep, tmp_path):
    result = pcapmp.analyze(*write(tmp_path, along(TRAFFIC, *office()), [0, 7 * S, -3 * S, 0]), start="+1s")
    true = pcapmp.analyze(*deep, start="+1s")
    assert ask(result, 2e6).delay_bound_ns == pytest.approx(ask(true, 2e6).delay_bound_ns, rel=0.05)
    assert hops(result, "packets") == pytest.approx(hops(true, "packets"), rel=0.01)
    assert hops(result, "latency_relative") == [True] * 3


def test_an_outer_clock_that_is_off_leaves_the_base_delay_open(tmp_path):
    result = pcapmp.analyze(*write(tmp_path, along(TRAFFIC, *office()), [0, 0, 0, 9 * S]))
    assert [ask(result, 2e6, **more).decision for more in ({}, {"base_delay_ns": "15ms"})] == ["unknown", "admit"]
    assert ask(result, 2e6, base_delay_ns="499ms").decision == "reject"


def test_a_flow_keeps_its_name_across_nat(tmp_path):
    files = write(tmp_path, along(TRAFFIC, *office(40_000, src="203.0.113.9")))
    result = pcapmp.analyze(*files, by="src", where="src = '192.0.2.2'")
    assert [bool(lost) for lost in hops(result, "lost", "src=192.0.2.2")] == [True, True, False]
    assert set(result.details["hop_flows"]["src"].to_pylist()) == {"192.0.2.2"}
    assert [(row["position"], row["field"]) for row in result.details["hop_rewrites"].to_pylist()] == [(1, "src")]


def test_side_traffic_loads_only_the_hops_that_it_crosses(tmp_path):
    calls, side = steady(200e3), bursts(5e6, port=7000, src="192.0.2.77")
    points = along(calls, *office(), joining={1: side}, leaving={2: 7000})
    result = pcapmp.analyze(*write(tmp_path, points))
    assert hops(result, "packets") == [len(calls), len(calls) + len(side), len(calls)]
    assert (hops(result, "lost"), result.aggregates["lost"].to_pylist()) == ([0, 0, 0], [0])
    assert result.aggregates["tight_hop"].to_pylist() == [SHAPER]
    assert codes(result) == {"side_traffic"}
    # The other hops were never shown to carry more than the calls, and may be far slower than the tight one.
    assert not ask(result, 1e6)
    assert result.details["queues"]["idle_hop"].to_pylist() != [None]


def test_alone_does_not_take_side_traffic_away(tmp_path):
    side = steady(4e6, port=7000, size=1250, src="192.0.2.77")
    result = pcapmp.analyze(*write(tmp_path, along(bursts(2e6), *office(), joining={1: side}, leaving={2: 7000})))
    assert [bool(ask(result, rate_bps, alone=True)) for rate_bps in (1e6, 6.5e6)] == [True, False]


def test_an_admitted_flow_keeps_its_bound_through_two_queues(tmp_path):
    path, side = (queue(10e6), queue(12e6), firewall()), {1: bursts(4e6, port=7000, seed=1, src="192.0.2.77")}
    decision = ask(pcapmp.analyze(*write(tmp_path, along(bursts(3e6), *path, joining=side))), 1e6)
    new = steady(1e6, port=1, size=1250)
    arrived = [each for each in along(bursts(3e6) + new, *path, joining=side)[-1] if each.port == 1]
    worst_ns = max(there.time_ns - here.time_ns for here, there in zip(new, arrived, strict=True))
    assert decision
    assert worst_ns <= decision.delay_bound_ns <= 5 * worst_ns


def test_packets_that_an_inner_capture_missed_are_not_lost(tmp_path):
    points = along(bursts(3e6), *office())
    points[2] = points[2][:500] + points[2][510:]
    result = pcapmp.analyze(*write(tmp_path, points))
    assert (hops(result, "lost"), result.aggregates["lost"].to_pylist()) == ([0, 0, 0], [0])
    assert any(each.code == "missed" and "c.pcap lacks 10 " in each.message for each in result.warnings)


def test_a_stated_rate_applies_to_one_hop(tmp_path):
    result = pcapmp.analyze(*write(tmp_path, along(steady(1e6, size=1250), *office())), link_rate_bps="10Mbps")
    assert [ask(result, rate_bps).decision for rate_bps in (4e6, 9.5e6)] == ["admit", "reject"]


@pytest.mark.parametrize("order", [(0, 2, 1, 3), (1, 0, 2, 3), (3, 0, 2, 1)])
def test_the_wrong_order_is_put_right(deep, order):
    with pytest.raises(InputError, match=r"right order is: \S*a.pcap \S*b.pcap \S*c.pcap \S*d.pcap"):
        pcapmp.analyze(*(deep[number] for number in order))


def test_points_from_last_to_first_give_the_reverse_direction(deep):
    result = pcapmp.analyze(*deep[::-1])
    assert hops(result, "position") == [3, 2, 1]
    assert ask(result, 2e6, direction="reverse")
    assert result.warnings[0].message.endswith(" ".join(map(str, deep)))


def test_points_that_cannot_be_used_are_named(deep, tmp_path):
    (stranger,) = write(tmp_path, [steady(1e5, port=53, size=80, src="10.0.0.1", dst="10.0.0.2")])
    for points, cause in [
        ((*deep[:2], stranger), f"b.pcap and {stranger} have no packet in common"),
        ((*deep, deep[0]), "given twice"),
        ((deep[0], "-", deep[2]), "cannot be a pipe"),
        ([f"{number}.pcap" for number in range(17)], "up to 16 points"),
    ]:
        with pytest.raises(InputError, match=cause):
            pcapmp.analyze(*points)


def test_each_packet_says_where_it_waited_or_was_lost(lossy):
    points, files = lossy
    _, journeys = match_along(files, MatchOptions(), Workspace())
    numbers = pa.array(range(1, len(points[0]) + 1)).to_numpy()
    comments = journeys.extend(pa.repeat("x", len(numbers)), numbers).to_pylist()
    times_ns = [{(each.port, each.number): each.time_ns for each in point} for point in points]
    for packet, comment in zip(points[0], comments, strict=True):
        seen_ns = [point[key] for point in times_ns if (key := (packet.port, packet.number)) in point]
        if len(seen_ns) < 4:
            assert comment == f"x; dropped at hop {len(seen_ns)}"
        else:
            delays_ms = [float(each) for each in comment.split("by hop ")[1].split(" ms")[0].split(" + ")]
            assert delays_ms == pytest.approx([(seen_ns[k + 1] - seen_ns[k]) / MS for k in range(3)], abs=1e-3)
            assert comment.endswith("hop 2") or delays_ms[1] < 3
