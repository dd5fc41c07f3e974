"""Sampling, the finding of transfers, growth, and the changing of a path."""

from dataclasses import replace

import numpy as np
import pytest

from pcapmp.model.engine import LOST, run
from pcapmp.model.hops import Delay, Queue
from pcapmp.model.network import run_with_transfers
from pcapmp.model.notation import format_path, parse_path
from pcapmp.model.state import ENDLESS
from pcapmp.prediction.changes import Change, changed_path
from pcapmp.prediction.growth import grown_packets, grown_transfers
from pcapmp.prediction.packets import FLOW, Fates, merged
from pcapmp.prediction.rehearsal import with_the_ring_seen
from pcapmp.prediction.sampling import joined, rows_within, stretches
from pcapmp.prediction.transfers import find_transfers
from tests.model.paths import NOTHING, RATE_BPS, any_traffic, transfers

PATH = Queue("10Mbps", buffer_bytes=60_000), Delay("5ms")
TCP_FLOWS = np.array([(0, False, 0, 6)] * 4, FLOW)


def seen(rows):
    traffic, departure_ns = run_with_transfers(PATH, NOTHING, rows)
    return Fates(traffic.arrival_ns, departure_ns[:, 0] - traffic.arrival_ns, traffic.size, traffic.flow)


@pytest.mark.parametrize("seed", range(20))
def test_the_rows_within_stretches_equal_their_twin(seed):
    random = np.random.default_rng(seed)
    groups = [np.sort(random.integers(0, 300, count)) for count in random.integers(0, 60, 5)]
    time_ns, edges_ns = np.concatenate(groups), np.sort(random.integers(0, 300, 12))
    inside = [row for row, t in enumerate(time_ns) if any(a <= t < b for a, b in edges_ns.reshape(-1, 2))]
    most = int(random.integers(20, 200))
    assert rows_within(time_ns, np.cumsum([0, *map(len, groups)]), edges_ns, most).tolist() == inside[:most]


def test_a_sample_has_its_share_of_a_short_busy_spell_and_no_gaps():
    time_ns = np.sort(np.append(np.arange(0, 10**12, 10**8), 5 * 10**11 + np.arange(30_000) * 1000)) + 1_700 * 10**15
    edges_ns = stretches(time_ns, 0.1)
    kept_ns = time_ns[rows_within(time_ns, np.array([0, len(time_ns)]), edges_ns, 10**6)]
    assert len(kept_ns) == pytest.approx(4000, rel=0.02)
    assert np.mean(np.diff(kept_ns) <= 1000) == pytest.approx(0.75, abs=0.04)
    assert np.diff(joined(kept_ns, edges_ns)).max() <= 2 * 10**8


def test_transfers_are_found_again_in_their_packets():
    starts_ns, sizes = [0, 10**9, 2 * 10**9, 4 * 10**9], [90_000, 300_000, 600_000, ENDLESS]
    fates = seen(transfers(4, start_ns=starts_ns, bytes=sizes, flow=[0, 0, 1, 2], stop_ns=12e9, return_ns=5e6))
    replayed, found = find_transfers(fates, TCP_FLOWS, 10e6)
    assert np.any(fates.delay_ns == LOST) and not len(replayed.size)
    assert (found["start_ns"].tolist(), found["bytes"].tolist()) == (starts_ns, sizes)
    assert found["stop_ns"][-1] == pytest.approx(12e9, rel=0.01)
    assert found["peak_bps"] == pytest.approx(1e9, rel=0.01)


def test_a_handshake_shows_the_round_trip():
    handshake = Fates(np.array([0]), np.array([5e6]), np.array([74]), np.array([0]))
    fates = merged([handshake, seen(transfers(start_ns=45e6, bytes=90_000, return_ns=40e6))])
    replayed, found = find_transfers(fates, TCP_FLOWS, 10e6)
    assert (replayed.size.tolist(), found["return_ns"].tolist()) == ([74], [40e6])


def test_tcp_that_the_path_did_not_hold_back_is_replayed():
    paced = Fates(np.arange(5000) * 4_000_000, np.full(5000, 6.2e6), np.full(5000, 1500), np.zeros(5000, int))
    replayed, found = find_transfers(paced, TCP_FLOWS, 10e6)
    assert (len(replayed.size), len(found)) == (5000, 0)


def test_a_download_that_filled_its_window_keeps_that_window():
    _, found = find_transfers(seen(transfers(most_window=30, return_ns=6e6)), TCP_FLOWS, 10e6)
    assert found["most_window"] == pytest.approx([30], abs=2)


@pytest.mark.parametrize("factor", [0.5, 1.3, 4])
def test_growth_multiplies_packets_and_bytes_but_no_timed_transfer(factor):
    random = np.random.default_rng(0)
    fates = Fates(np.arange(3000) * 1000, np.zeros(3000), np.full(3000, 100), random.integers(0, 1500, 3000))
    assert len(grown_packets(fates, factor, random).size) == pytest.approx(3000 * factor, rel=0.03)
    rows = transfers(500, bytes=[ENDLESS, *random.integers(1000, 10**6, 499)], flow=0, start_ns=range(500))
    grown, flows = grown_transfers(rows, TCP_FLOWS, factor, random)
    assert np.sum(grown["bytes"] == ENDLESS) == 1 and grown["flow"].max() < len(flows)
    assert grown["bytes"].sum() - ENDLESS == pytest.approx(factor * rows["bytes"][1:].sum(), rel=0.01)


@pytest.mark.parametrize(
    ("path", "change", "changed"),
    [
        ("link(9Mbps) + queue(5Mbps)", Change(20e6), "link(9Mbps) + queue(20Mbps)"),
        ("delay(1ms) + link(9Mbps) + link(5Mbps)", Change(7e6, hop=1), "delay(1ms) + queue(7Mbps) + link(5Mbps)"),
        ("delay(1ms)", Change(5e6, buffer_packets=9), "queue(5Mbps, buffer_packets=9) + delay(1ms)"),
        ("queue(5Mbps, burst=9kB, peak=8Mbps)", Change(10e6), "queue(10Mbps, burst=9kB, peak=16Mbps)"),
        ("queue(4Mbps, changes=[[1s, 2Mbps]])", Change(8e6), "queue(8Mbps, changes=[[1s, 4Mbps]])"),
        ("queue(5Mbps, scheduler=fair, dropper=codel)", Change(queue="fifo"), "queue(5Mbps)"),
        ("policer(5Mbps, 9kB)", Change(6e6), "policer(rate=6Mbps, burst=9kB)"),
        ("policer(5Mbps, 9kB)", Change(queue="codel"), "queue(5Mbps, burst=9kB, dropper=codel)"),
        ("parallel(link(1Mbps), link(3Mbps))", Change(8e6), "parallel(queue(2Mbps), queue(6Mbps))"),
        ("parallel(link(1Mbps), link(3Mbps), first=46)", Change(queue="fifo"), "queue(4Mbps)"),
    ],
)
def test_a_change_lands_on_the_right_hop(path, change, changed):
    assert format_path(changed_path(parse_path(path), change)) == changed


@pytest.mark.parametrize("ring", [False, True])
def test_a_transmit_ring_is_told_from_the_delays(ring):
    traffic, queue = any_traffic(0), Queue(RATE_BPS, scheduler="priority", first=46)
    delay_ns = run([replace(queue, ring=ring)], traffic) - traffic.arrival_ns
    flows = np.array([(0, False, dscp, 17) for dscp in (0, 0, 10, 12, 46)], FLOW)
    assert with_the_ring_seen((queue,), Fates(traffic.arrival_ns, delay_ns, *traffic[1:3]), flows)[0].ring == ring
