"""Each cause of loss on a path that has it, and on paths that only look as if they did."""

import re
from collections import Counter, deque

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pcapmp.grouping.tabular import match_table
from pcapmp.losses import queueing
from pcapmp.losses.causes import Cause, explain_losses
from pcapmp.losses.surroundings import NONE, Surroundings
from pcapmp.options import MatchOptions
from pcapmp.runtime.workspace import Workspace
from tests.support.paths import flow as named
from tests.support.paths import hiding, serve

MS, S = 10**6, 10**9


def bursts(seed, rate_bps=4e6, seconds=20, most=60, size=1250, flows=8):
    """Arrival, size and flow of bursts that come at 100 Mbit/s."""
    random = np.random.default_rng(seed)
    counts = random.integers(2, most, int(rate_bps * seconds / (8 * size * (most + 1) / 2)))
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    arrival_ns = np.repeat(random.integers(seconds * S, size=len(counts)), counts) + within * size * 80
    flow = np.repeat(random.integers(flows, size=len(counts)) if flows else np.arange(len(counts)), counts)
    return together((arrival_ns, np.full(len(flow), size), flow))


def steady(gap_ns, size, flow, seconds=20):
    arrival_ns = np.arange(12_345, seconds * S, gap_ns)
    return arrival_ns, np.full(len(arrival_ns), size), np.full(len(arrival_ns), flow)


def together(*traffics):
    columns = [np.concatenate(column) for column in zip(*traffics, strict=True)]
    return [column[np.argsort(columns[0], kind="stable")] for column in columns]


def through(traffic, dropped=None, buffer_bytes=10**9, rate_bps=10e6, hidden=(), by="kind"):
    """The causes, and each packet's own, of a FIFO link behind something that drops the `dropped`."""
    arrival_ns, size, flow = traffic
    lost = np.zeros(len(size), bool) if dropped is None else dropped.copy()
    departure_ns, free_ns = np.zeros(len(size), np.int64), 0
    for j, (now_ns, length) in enumerate(zip(arrival_ns.tolist(), size.tolist(), strict=True)):
        lost[j] |= (free_ns - now_ns) * rate_bps / 8e9 > buffer_bytes
        if not lost[j]:
            free_ns = max(free_ns, now_ns) + int(length * 8e9 / rate_bps)
            departure_ns[j] = free_ns + 2 * MS + j * j % 977
    seen = ~np.isin(flow, hidden)
    return explained(arrival_ns[seen], departure_ns[seen], lost[seen], size[seen], flow[seen], by)


def matched_of(arrival_ns, departure_ns, lost, size, flow, by="kind"):
    columns = {"arrival_ns": arrival_ns, "departure_ns": pa.array(departure_ns, mask=lost), "size": size}
    table = pa.table(columns | {"kind": flow, "dscp": flow % 2})
    return match_table(table, MatchOptions(by=(by,) if by else ()), Workspace())


def explained(*columns):
    rows = explain_losses(matched_of(*columns)).table.to_pylist()
    return {row["cause"]: row for row in rows if row["aggregate"] is None}


def chance(traffic, share, seed=0):
    return np.random.default_rng(seed + 1000).random(len(traffic[0])) < share


def policer(traffic, rate, bucket, cost, applies=True):
    tokens, last_ns, dropped = bucket, 0, np.zeros(len(cost), bool)
    for j in np.flatnonzero(np.broadcast_to(applies, len(cost))).tolist():
        tokens, last_ns = min(bucket, tokens + rate * (traffic[0][j] - last_ns) / S), traffic[0][j]
        dropped[j] = tokens < cost[j]
        tokens -= cost[j] * (not dropped[j])
    return dropped


def test_nothing_lost_gives_an_empty_table():
    assert through(bursts(0)) == {}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("share", [0.002, 0.02, 0.3])
def test_random_loss_is_no_other_cause(seed, share):
    found = through(traffic := bursts(seed), dropped := chance(traffic, share, seed))
    assert found["random"]["lost"] >= 0.9 * dropped.sum()
    assert found.keys() <= {"random", "queue"}
    assert "nothing to set them apart" in found["random"]["sentence"]


@pytest.mark.parametrize(("size", "subject"), [(1250, "of DSCP 1|kind=9"), (1514, "of 1,514 bytes or more")])
def test_the_share_of_uneven_loss_is_that_of_the_kind_that_suffers(size, subject):
    traffic = together(bursts(0, flows=1), steady(20 * MS, size, 9 * (size == 1250)))
    suffers = (traffic[2] == 9) | (traffic[1] > 1250)
    found = through(traffic, chance(traffic, 0.1) & suffers, rate_bps=1e9)
    assert found["random"]["share"] == pytest.approx(0.1, rel=0.25)
    assert re.search(subject, found["random"]["sentence"])


@pytest.mark.parametrize("flows", [8, 0])
@pytest.mark.parametrize("seed", range(3))
def test_a_full_queue_is_no_firewall_and_no_outage(seed, flows):
    assert through(bursts(seed, 9e6, 10, flows=flows), buffer_bytes=40_000).keys() == {"queue"}


def test_a_queue_that_unseen_traffic_fills():
    found = through(together(bursts(0, 8e6, flows=1), steady(2 * MS, 200, 9)), buffer_bytes=60_000, hidden=[0])
    assert found["queue"]["lost"] >= 0.95 * sum(row["lost"] for row in found.values())


def test_random_loss_shows_beside_a_full_queue():
    found = through(traffic := bursts(0, 7e6), chance(traffic, 0.01), buffer_bytes=60_000)
    assert found.keys() == {"queue", "random"}
    assert 0.007 < found["random"]["share"] < 0.013


def test_an_outage_among_short_flows_is_no_firewall():
    traffic = bursts(0, flows=0)
    found = through(traffic, (traffic[0] > 5 * S) & (traffic[0] < 8 * S))
    assert found.keys() == {"outage"}
    assert 2.5 * S < found["outage"]["outage_ns"] <= 3 * S


def test_an_outage_of_one_flow():
    traffic = together(bursts(0), steady(20 * MS, 214, 9))
    found = through(traffic, (traffic[2] == 9) & (traffic[0] > 5 * S) & (traffic[0] < 8 * S))
    assert found.keys() == {"outage"}
    assert "of some flows" in found["outage"]["sentence"]


def test_a_blocked_flow_beside_a_full_queue():
    traffic = together(bursts(0, 6e6), steady(S, 100, 9))
    found = through(traffic, traffic[2] == 9, buffer_bytes=100_000)
    assert (found.keys(), found["blocked"]["lost"], found["blocked"]["lost_min_bytes"]) == (
        {"blocked", "queue"},
        20,
        None,
    )


def test_a_blocked_flow_of_large_packets_may_be_a_black_hole():
    traffic = together(bursts(0), steady(S // 10, 1514, 9))
    found = through(traffic, traffic[1] > 1400)
    assert (found["blocked"]["lost_min_bytes"], found["blocked"]["passed_max_bytes"]) == (1514, 1250)


@pytest.mark.parametrize("others", [1250, 1514])
def test_a_black_hole_of_all_flows_or_of_some(others):
    traffic = together(bursts(0, size=others), steady(S // 2, 1514, 9), steady(S // 3, 300, 9))
    found = through(traffic, (traffic[1] > 1400) & (traffic[2] == 9))
    assert (found.keys(), found["size"]["lost"], found["size"]["lost_min_bytes"]) == ({"size"}, 40, 1514)


@pytest.mark.parametrize("by", ["kind", None])
def test_a_policer_of_one_class(by):
    traffic = bursts(0, 8e6)
    found = through(
        traffic, dropped := policer(traffic, 500e3, 30_000, traffic[1], traffic[2] % 2 == 1), rate_bps=1e9, by=by
    )
    assert found["policer"]["lost"] >= 0.95 * dropped.sum()
    assert found["policer"]["policer_bps"] == pytest.approx(4e6, rel=0.1)
    assert "of DSCP 1" in found["policer"]["sentence"]


def test_a_policer_in_front_of_a_queue():
    traffic = bursts(1)
    found = through(traffic, dropped := policer(traffic, 625e3, 30_000, traffic[1]))
    assert found["policer"]["lost"] >= 0.95 * dropped.sum()


def test_a_policer_of_packets():
    traffic = together(bursts(0), bursts(1, 0.5e6, size=150))
    found = through(traffic, policer(traffic, 1000, 25, np.ones(len(traffic[0]))), rate_bps=1e9)
    assert found["policer"]["policer_pps"] == pytest.approx(1000, rel=0.1)


def test_a_limit_on_the_packets_in_flight():
    arrival_ns, size, flow = bursts(0, 60e6, 3, most=10)
    held, lost = deque(), np.zeros(len(size), bool)
    for j, now_ns in enumerate(arrival_ns.tolist()):
        while held and held[0] <= now_ns:
            held.popleft()
        lost[j] = len(held) >= 1000
        held += [] if lost[j] else [now_ns + 200 * MS]
    found = explained(arrival_ns, arrival_ns + 200 * MS + arrival_ns % 977, lost, size, flow)
    assert (found.keys(), found["in_flight"]["in_flight_max_packets"]) == ({"in_flight"}, 1000)


def test_packets_that_took_their_turn_on_the_link_cast_doubt_on_the_capture():
    arrival_ns, size, flow = traffic = bursts(0)
    done_ns = np.cumsum(size * 800)
    departure_ns = done_ns + np.maximum.accumulate(arrival_ns - done_ns + size * 800)
    for run, codes in (1, []), (5, ["capture_doubt"]):
        lost = np.repeat(chance(traffic, 0.02), run)[: len(size)]
        causes = explain_losses(matched_of(arrival_ns, departure_ns, lost, size, flow, None))
        assert [warning.code for warning in causes.warnings] == codes


def test_red_that_drops_everything_while_its_average_is_high_has_no_outage():
    arrival_ns, size, flow = bursts(0, 6e6, 30, most=70)
    free_ns, average, departure_ns = 0, 0, []
    for now_ns, luck in zip(arrival_ns.tolist(), np.random.default_rng(0).random(len(size)), strict=True):
        average += (max(free_ns - now_ns, 0) / 800 - average) / 32
        passes = average < 90_000 and luck >= 0.02 * (average - 30_000) / 60_000
        free_ns = max(free_ns, now_ns) + MS if passes else free_ns
        departure_ns.append(free_ns * passes)
    found = explained(arrival_ns, np.array(departure_ns), np.array(departure_ns) == 0, size, flow)
    assert found["queue"]["lost"] >= 0.95 * departure_ns.count(0)
    assert "outage" not in found


packets = st.lists(
    st.tuples(st.integers(0, 60), st.integers(0, 40), st.booleans(), st.integers(1, 5), st.integers(0, 3))
)


@given(packets, st.sampled_from(["kind", None]))
def test_the_surroundings_equal_their_twin(described, by):
    columns = zip(*described, (30, 3, True, 1, 0), (20, 3, False, 1, 1), strict=True)
    arrival_ns, delay_ns, lost, size, flow = map(np.array, columns)
    matched = matched_of(arrival_ns, arrival_ns + delay_ns, lost, size, flow, by)
    found, traces = Surroundings(matched, 0), matched.traces
    waits_ns = traces.departure_ns - traces.arrival_ns - min(delay_ns[~lost])
    assert (found.base_ns, found.largest_bytes) == (min(delay_ns[~lost]), max(size[~lost]))
    order = np.argsort(traces.arrival_ns, kind="stable").tolist()
    for k, (time_ns, own) in enumerate(zip(found.time_ns, found.flow, strict=True)):
        before, after = ([j for j in order if (traces.arrival_ns[j] <= time_ns) == side] for side in (True, False))
        assert (found.place[k], found.previous[k], found.next[k]) == (
            len(before),
            [NONE, *before][-1],
            [*after, NONE][0],
        )
        before, after = ([j for j in side if traces.flow[j] == own] for side in (before, after))
        assert (found.flow_previous[k], found.flow_next[k]) == ([NONE, *before][-1], [*after, NONE][0])
        assert found.flow_largest_bytes[k] == traces.size[before + after].max(initial=0)

    counts = np.zeros(8, np.int64)
    queueing._count_waits(found.spans, (traces.arrival_ns, traces.departure_ns), found.base_ns, 2.0, 2.0, counts)
    assert +Counter(dict(enumerate(counts))) == Counter(
        min(int((2 * each) ** 0.5), 7) * (each > 2) for each in waits_ns
    )
    causes = explain_losses(matched)
    assert (causes.cause != Cause.NOT_LOST).all()
    assert causes.in_a_row.max() == max(Counter(zip(found.flow, found.flow_previous, strict=True)).values())


def test_a_policer_for_each_flow_is_not_the_queue_behind_them():
    traffic = bursts(2, 3.5e6, most=40, flows=12)
    dropped = np.any([policer(traffic, 375e3, 40_000, traffic[1], traffic[2] == each) for each in range(12)], axis=0)
    found = through(traffic, dropped)["policer"]
    assert found["lost"] >= 0.95 * dropped.sum()
    assert (found["policer_bps"], found["policer_bytes"]) == pytest.approx((3e6, 40_000), rel=0.25)
    assert "of single flows or hosts" in found["sentence"]


def test_the_full_buffer_of_a_starved_class_is_no_limit_on_the_packets_in_flight():
    """It holds so many packets whatever their wait, which depends on a higher class that is not captured."""
    surges_ns = np.concatenate([start * S + np.arange(0, 0.8 * S, 1.3 * MS) for start in range(0, 20, 2)])
    packets = named("test", bursts(0)[0]) + named("first", surges_ns, dscp=46)
    table = hiding(serve(packets, scheduler="priority", buffer_bytes=150_000), "first")
    causes = explain_losses(match_table(table, MatchOptions(), Workspace())).table["cause"]
    assert set(causes.to_pylist()) == {"queue"}


@pytest.mark.parametrize("jitter_ms", [0, 3])
def test_the_few_losses_of_a_queue_that_is_always_nearly_full_are_its_own(jitter_ms):
    """As with TCP, 80 packets fill the queue, and then one comes for each that leaves."""
    clocked_ns = 8 * MS + np.arange(1, 3000) * MS + np.random.default_rng(0).integers(0, jitter_ms * MS + 1, 2999)
    arrival_ns, after = np.sort(np.r_[np.arange(80) * 100_000, clocked_ns]), np.linspace(300, 2900, 6).astype(int)
    number = np.arange(len(arrival_ns) + len(after))
    times_ns = np.r_[arrival_ns, arrival_ns[after] + 1], (number + 2) * MS
    assert explained(*times_ns, number >= len(arrival_ns), np.full(len(number), 1250), 0 * number).keys() == {"queue"}
