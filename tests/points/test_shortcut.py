"""Piecing the ends together gives what matching them does."""

import pytest

import pcapmp
from pcapmp.points.route import Route
from tests.support.routes import MS, S, along, bursts, firewall, queue, steady, write


def both_ways(seed):
    """Every hop loses packets in each direction, and the captures stop with packets in flight."""
    hops = queue(12e6, buffer_bytes=25_000), queue(10e6, 20 * MS, 8000), firewall(161)
    blocked = [each for each in steady(8e3, 2, 161, 100) if each.time_ns > S]
    there = along(bursts(3e6, 3, seed=seed) + steady(85e3, 3) + blocked, *hops)
    replies = {"src": "198.51.100.2", "dst": "192.0.2.2"}
    back = along(bursts(3e6, 3, seed=seed + 9, **replies) + steady(85e3, 3, **replies), *hops)[::-1]
    return [
        sorted(each for each in one + other if each.time_ns < 3 * S) for one, other in zip(there, back, strict=True)
    ]


@pytest.mark.parametrize("seed", range(2))
def test_the_ends_are_those_of_the_pair(tmp_path, monkeypatch, seed):
    files = write(tmp_path, both_ways(seed))
    pair = pcapmp.analyze(files[0], files[-1], by="dst_port", packets=True)
    matched, match = [], Route.match
    monkeypatch.setattr(Route, "match", lambda *words: matched.append(words[1:3]) or match(*words))
    whole = pcapmp.analyze(*files, by="dst_port", packets=True)
    assert matched == [(0, 1), (1, 2), (2, 3)]
    # Near the captures' end, the hops can tell a lost packet from one in flight better than the ends can.
    assert whole.packets.drop_columns("fate") == pair.packets.drop_columns("fate")
    early = whole.packets["arrival_ns"].to_numpy() < pair.metadata["first_ns"] + 2.8 * S
    assert whole.packets.filter(early) == pair.packets.filter(early)
    assert set(whole.packets["fate"].to_pylist()) == {"matched", "lost", "outside"}
    assert whole.aggregates["delay_p99_ns"] == pair.aggregates["delay_p99_ns"]
