"""The overview of each direction against its definition, and the episodes that are found in it."""

import itertools

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pcapmp
from pcapmp.estimation.series import episodes
from pcapmp.simulation import Link, Replay, Steady, simulate
from tests.support.traces import MS, random_trace

S = 1000 * MS


def burst(start_ns, packets, gap_ns=100_000):
    return Replay(start_ns + gap_ns * np.arange(packets))


def episodes_of(table, **arguments):
    return pl.DataFrame(pcapmp.analyze_table(table, by="dst_port", **arguments).details["episodes"])


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(1, 300), st.booleans())
def test_the_overview_equals_its_definition_however_the_packets_are_grouped(seed, count, windowed):
    random, (arrival_ns, departure_ns, size) = np.random.default_rng(seed), random_trace(seed, count)
    lost, direction = random.random(count) < 0.1, random.choice(["forward", "reverse"], count)
    lost[0] = False
    columns = {"arrival_ns": arrival_ns, "departure_ns": pa.array(departure_ns, mask=lost), "size": size}
    table = pa.table(columns | {"direction": direction, "key": random.integers(5, size=count)})
    window_ns = int(np.ptp(arrival_ns)) // 3 + 1 if windowed else None
    details = pcapmp.analyze_table(table, by="key", window_ns=window_ns).details
    lines = details["overview"].to_pylist()
    assert sum(line["packets"] + line["lost"] for line in lines) == count
    assert sum(line["departed_bytes"] for line in lines) == size[~lost].sum()
    for line in lines:
        arrived, departed = (
            (direction == line["direction"])
            & (times_ns // line["duration_ns"] == line["time_ns"] // line["duration_ns"])
            for times_ns in (arrival_ns, departure_ns)
        )
        delays_ns = (departure_ns - arrival_ns)[arrived & ~lost].tolist()
        assert line == line | {
            "packets": len(delays_ns),
            "bytes": size[arrived & ~lost].sum(),
            "departed_bytes": size[departed & ~lost].sum(),
            "lost": np.sum(arrived & lost),
            "lost_bytes": size[arrived & lost].sum(),
            "delay_min_ns": min(delays_ns, default=None),
            "delay_max_ns": max(delays_ns, default=None),
        }
    spans = {(e["direction"], e["start_ns"], e["start_ns"] + e["duration_ns"]) for e in details["episodes"].to_pylist()}
    assert all(one[0] != other[0] or one[2] <= other[1] for one, other in itertools.pairwise(sorted(spans)))
    for line in details["episodes"].to_pylist():
        during = (arrival_ns >= line["start_ns"]) & (arrival_ns < line["start_ns"] + line["duration_ns"])
        assert 0 < line["sent_bytes"] <= size[during & (direction == line["direction"])].sum()


def test_a_short_burst_is_blamed_and_not_the_steady_flow_that_sent_more_in_its_step():
    sources = [Steady("1Mbps"), burst(100_300 * MS, 60), burst(40_300 * MS, 40), burst(70 * S, 10)]
    table = simulate(sources, Link("10Mbps"), duration_ns="200s").table
    found = episodes_of(table).group_by("episode", maintain_order=True).first()
    assert found["flow"].to_list() == ["dst_port=9001", "dst_port=9002"]
    assert found["share"].min() > 0.85
    assert found["start_ns"].to_list() == pytest.approx([100_300 * MS, 40_300 * MS], abs=60 * MS)
    assert found["duration_ns"].max() < 150 * MS
    assert (
        found["delay_max_ns"][0]
        == (pl.DataFrame(table).select(pl.col("departure_ns") - pl.col("arrival_ns"))).max().item()
    )


@pytest.mark.parametrize("sampled", [20_000, 1000], ids=["read whole", "sampled"])
def test_a_flood_is_one_episode_with_all_its_loss(sampled, monkeypatch):
    monkeypatch.setattr(episodes, "_SAMPLED_PACKETS", sampled)
    sources = [Steady("4Mbps"), burst(5 * S, 2400, 833_333)]
    table = simulate(sources, Link("10Mbps", buffer_bytes=50_000), duration_ns="12s").table
    found = episodes_of(table, window_ns="1s")
    assert found["episode"].to_list() == [1, 1] and found["flow"].to_list() == ["dst_port=9001", "dst_port=9000"]
    assert found["share"].to_list() == pytest.approx([0.75, 0.25], abs=0.04)
    assert found["lost"][0] == table["departure_ns"].null_count
    assert (found["start_ns"][0], found["duration_ns"][0]) == pytest.approx((5 * S, 2 * S), abs=0.1 * S)


def test_a_stall_with_sparse_traffic_is_one_episode():
    arrival_ns = np.arange(0, 4 * S, 10 * MS)
    stalled = (arrival_ns >= 2 * S) & (arrival_ns < 2500 * MS)
    departure_ns = np.where(stalled, 2500 * MS, arrival_ns) + MS
    columns = {"arrival_ns": arrival_ns, "departure_ns": departure_ns, "size": [100] * 400, "dst_port": [1] * 400}
    found = episodes_of(pa.table(columns))
    assert found.select("episode", "start_ns", "duration_ns").rows() == [(1, 2 * S, S // 2)]


def light_traffic(lost):
    arrival_ns = np.arange(len(lost)) * MS
    departure_ns = pa.array(arrival_ns + MS + np.random.default_rng(0).integers(50_000, size=len(lost)), mask=lost)
    return pa.table(
        {"arrival_ns": arrival_ns, "departure_ns": departure_ns, "size": [100] * len(lost), "dst_port": lost}
    )


@pytest.mark.parametrize("count", [5000, 30_000])
def test_jitter_and_steady_loss_are_no_episode(count):
    assert episodes_of(light_traffic(np.arange(count) % 7 == 0)).is_empty()


def test_an_outage_is_one_even_though_nothing_queued():
    found = episodes_of(light_traffic(np.arange(5000) // 500 == 4))
    assert found.filter(pl.col("lost") > 0)["lost"].unique().to_list() == [500]
    assert (found["start_ns"][0], found["duration_ns"][0]) == pytest.approx((2 * S, S / 2), abs=2 * MS)


@given(st.lists(st.lists(st.integers(0, 9)), min_size=1, max_size=5), st.integers(-1, 10), st.sampled_from([1, 30]))
def test_many_groups_are_searched_like_few(groups, instant_ns, repeats):
    groups = [sorted(each) for each in [*groups, [5]]] * repeats
    bounds = np.cumsum([0, *map(len, groups)])
    time_ns = np.array([time for each in groups for time in each])
    wanted = [start + sum(time < instant_ns for time in each) for start, each in zip(bounds, groups, strict=False)]
    assert episodes._first_from(time_ns, bounds[:-1], bounds[1:], instant_ns).tolist() == wanted
