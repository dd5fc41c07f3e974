"""The event loop's twin is the engine: given the packets that TCP chose to send, it must find the same departures."""

import numpy as np
import pytest

from pcapmp.model.engine import LOST, after_each_hop
from pcapmp.model.hops import Delay, Loss, Observer, Parallel, Policer, Queue
from pcapmp.model.network import run_with_transfers
from pcapmp.model.sources import Replay
from tests.model.paths import DROPPERS, NOTHING, RATE_BPS, SCHEDULERS, any_queue, any_traffic, transfers


def outcome(hops, *arguments, **settings):
    traffic, departure_ns = run_with_transfers(hops, NOTHING, transfers(*arguments, **settings))
    delivered = departure_ns[:, 0] != LOST
    return traffic.take(delivered), departure_ns[delivered, 0], 1 - delivered.mean()


@pytest.mark.parametrize("dropper", DROPPERS)
@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_the_event_loop_equals_the_engine(scheduler, dropper):
    seed = list(SCHEDULERS).index(scheduler) + list(DROPPERS).index(dropper)
    shared = Queue(2 * RATE_BPS, cross=Replay(np.arange(77, 3e8, 3_000_001)))
    path = [any_queue(seed, scheduler, dropper), Parallel(Delay(1001), [shared, Delay(3)], first=[46, 10])]
    path += [Policer(RATE_BPS / 2, 30_000), Observer(tick_ns=1000)]
    tcp = transfers(3, stop_ns=4e8, start_ns=[7, 10**7, 13], dscp=[0, 10, 46], flow=[5, 6, 7], return_ns=1_000_003)
    traffic, departure_ns = run_with_transfers(path, any_traffic(seed), tcp, every_hop=True)
    assert np.sum(traffic.flow > 4) > 50
    assert departure_ns.T.tolist() == [each.tolist() for each in after_each_hop(path, traffic)]


def test_slow_start_doubles_each_round_trip():
    traffic, _, _ = outcome([Delay("30ms")], bytes=150 * 1500)
    assert np.bincount(traffic.arrival_ns // 50_000_000).tolist() == [10, 20, 40, 80]


@pytest.mark.parametrize("hop", [Loss(0.2), Queue("1Mbps", buffer_packets=2), Policer("1Mbps", 3000)])
def test_what_is_lost_is_sent_again(hop):
    traffic, _, lost = outcome([hop, Delay("1ms", "1ms")], 2, bytes=300_000, stop_ns=600e9)
    assert lost > 0.02
    assert np.bincount(traffic.flow, traffic.size).tolist() == [300_000, 300_000]


def test_a_window_limits_the_rate():
    traffic, _, _ = outcome([Delay("30ms")], most_window=20)
    assert len(traffic.size) == pytest.approx(20 * 20 / 0.05, rel=0.03)


@pytest.mark.parametrize(("pure", "loss", "segments_per_round"), [(0, 0.01, 12), (1, 0.0001, 187)])
def test_random_loss_gives_the_windows_of_rfc_9438(pure, loss, segments_per_round):
    """Its table 1 is for periodic loss at a round trip of 100 ms. Random loss leaves a little more."""
    traffic, _, _ = outcome([Loss(loss), Delay("80ms")], pure=pure, stop_ns=300e9, first_window=11)
    assert 0.8 < len(traffic.size) / 3000 / segments_per_round < 1.6


@pytest.mark.parametrize(
    ("settings", "wait_ms", "loses"),
    [
        ({}, (100, 200), True),
        ({"dropper": "codel"}, (1, 12), True),
        ({"dropper": "codel", "ecn": True}, (1, 12), False),
    ],
)
def test_downloads_share_the_link_and_fill_what_the_queue_allows(settings, wait_ms, loses):
    traffic, departure_ns, lost = outcome([Queue("10Mbps", buffer_bytes=250_000, **settings)], 2)
    assert np.bincount(traffic.flow, traffic.size) * 8 / 20 == pytest.approx([5e6, 5e6], rel=0.35)
    assert traffic.size.sum() * 8 / 20 > 9.3e6
    assert wait_ms[0] < np.median(departure_ns - traffic.arrival_ns) / 1e6 < wait_ms[1]
    assert (lost > 0) == loses
