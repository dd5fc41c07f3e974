"""The compiled hops against slow twins, and against what each kind is known to do."""

import math

import numpy as np
import pytest

from pcapmp.errors import InputError
from pcapmp.model.engine import LOST, Traffic, run
from pcapmp.model.hops import Delay, Loss, Observer, Parallel, Policer, Queue
from pcapmp.model.sources import Steady, Tcp
from tests.model.paths import DROPPERS, LINES, SCHEDULERS, any_queue, any_traffic
from tests.model.twin import slow_departures


def flows_at(*rates_bps, dscp=(0, 0, 0), seconds=4):
    times = [np.arange(n, seconds * 1e9, 1000 * 8e9 / rate_bps) for n, rate_bps in enumerate(rates_bps)]
    order = np.argsort(np.concatenate(times), kind="stable")
    flow = np.repeat(np.arange(len(times)), list(map(len, times)))[order]
    return Traffic(np.concatenate(times)[order].astype(int), np.full(len(flow), 1000), flow, np.array(dscp)[flow])


def carried_mbps(hops, traffic, seconds=4):
    departure_ns = run(hops, traffic)
    counted = (departure_ns != LOST) & (departure_ns < seconds * 1e9)
    return np.bincount(traffic.flow, traffic.size * counted) * 8e-6 / seconds


@pytest.mark.parametrize("dropper", DROPPERS)
@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_a_queue_equals_its_twin(scheduler, dropper):
    early_drops = 0
    for seed in range(len(LINES)):
        queue, traffic = any_queue(seed, scheduler, dropper), any_traffic(seed, 900 if dropper == "pie" else 400)
        if (scheduler, dropper) == ("classes", "codel"):  # the twin does not check the deficit again after a drop
            traffic.size[:] = 800
        departure_ns = run([queue], traffic)
        assert departure_ns.tolist() == slow_departures(queue, traffic), queue
        early_drops += np.any(departure_ns != run([any_queue(seed, scheduler, "tail")], traffic))
    assert early_drops or dropper == "tail"


@pytest.mark.parametrize(
    "policer", [Policer(8e9 / 512, 4000), Policer(packets_per_second=1e9 / 2**19, burst_packets=3)]
)
def test_a_policer_equals_its_twin(policer):
    traffic, expected, counted_ns = any_traffic(1), [], 0
    tokens = depth = policer.burst_bytes or policer.burst_packets
    per_ns = policer.rate_bps / 8e9 if policer.rate_bps else policer.packets_per_second / 1e9
    for now_ns, size in zip(traffic.arrival_ns, traffic.size, strict=True):
        tokens, counted_ns = min(depth, tokens + (now_ns - counted_ns) * per_ns), now_ns
        cost = size if policer.rate_bps else 1
        expected.append(now_ns if tokens >= cost else LOST)
        tokens -= cost * (tokens >= cost)
    assert run([policer], traffic).tolist() == expected
    assert LOST in expected


@pytest.mark.parametrize("most", [None, 3])
def test_batched_stamps_equal_their_twin(most):
    traffic, expected = any_traffic(2), []
    while waiting := traffic.arrival_ns[len(expected) :].tolist():
        batch = [each for each in waiting if each <= waiting[0] + 10**6][:most]
        expected += [batch[-1] if len(batch) == most else waiting[0] + 10**6] * len(batch)
    assert run([Observer(batch_ns="1ms", batch_packets=most)], traffic).tolist() == expected


@pytest.mark.parametrize(
    ("hop", "shares_mbps"),
    [
        (Queue("10Mbps"), [10 / 11, 40 / 11, 60 / 11]),
        (Queue("10Mbps", scheduler="priority", first=[[46], [10]]), [2, 8, 0]),
        (Queue("10Mbps", scheduler="classes", first=[[46], [10]], weights=[4, 1, 3]), [2, 2, 6]),
        (Queue("10Mbps", scheduler="fair", dropper="codel"), [2, 4, 4]),
        (Queue("10Mbps", scheduler="fair", cross=Steady("9Mbps")), [2, 8 / 3, 8 / 3]),
        (Queue("10Mbps", scheduler="priority", first=[46, 1], cross=Steady("8Mbps", dscp=1)), [2, 0, 0]),
        (Parallel(Queue("7Mbps"), Queue("5Mbps")), [1, 5, 6]),
        (Parallel(Queue("5Mbps"), [Queue("5Mbps"), Delay(1)], first=46), [2, 2, 3]),
        (Loss(0.25), [1.5, 6, 9]),
    ],
)
def test_an_overloaded_hop_is_shared_as_it_should_be(hop, shares_mbps):
    assert carried_mbps([hop], flows_at(2e6, 8e6, 12e6, dscp=(46, 10, 0))) == pytest.approx(shares_mbps, abs=0.15)


@pytest.mark.parametrize(("dropper", "wait_ms"), [("codel", (2, 15)), ("pie", (10, 20)), ("red", (20, 70))])
def test_aqm_holds_a_steady_overload_near_its_target_unless_it_only_marks(dropper, wait_ms):
    traffic = flows_at(10.2e6, seconds=20)
    waits_ns = [
        run([Queue("10Mbps", buffer_bytes=150_000, dropper=dropper, ecn=ecn)], traffic) - traffic.arrival_ns
        for ecn in (False, True)
    ]
    assert wait_ms[0] < np.median(waits_ns[0][-5000:]) / 1e6 < wait_ms[1]
    assert np.median(waits_ns[1][-5000:]) / 1e6 == pytest.approx(120, rel=0.02)


def test_a_later_hop_meets_packets_in_the_order_in_which_they_reach_it():
    traffic = Traffic(np.array([0, 1]), np.array([1000, 1000]), np.array([0, 1]), np.array([0, 0]))
    assert run([Parallel(Delay("1ms"), Delay(0)), Queue("4Mbps")], traffic).tolist() == [4_000_001, 2_000_001]


def test_jitter_and_ticks_keep_the_order():
    traffic = any_traffic(3)
    departure_ns = run([Delay("1ms", "2ms"), Observer(tick_ns="10us", jitter_ns="5us")], traffic, seed=5)
    delay_ns = departure_ns - traffic.arrival_ns
    assert np.all(np.diff(departure_ns) >= 0) and not np.any(departure_ns % 10_000)
    assert 990_000 <= delay_ns.min() < 1_200_000 and 2_900_000 < delay_ns.max() <= 3_005_000


def test_no_packets_and_no_hops_are_no_error():
    assert len(run([Queue("1Mbps", cross=Steady("1kbps")), Loss(1)], any_traffic(0).take(np.arange(0)))) == 0
    assert run([], any_traffic(0)).tolist() == any_traffic(0).arrival_ns.tolist()
    assert set(run([Loss(1), Queue("1Mbps")], any_traffic(0))) == {-math.inf}


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Queue("1Mbps", scheduler="best"), "not one of fifo"),
        (lambda: Queue("1Mbps", scheduler="priority"), "need first=DSCP"),
        (lambda: Queue("1Mbps", scheduler="priority", first=[64]), "from 0 to 63"),
        (lambda: Queue("1Mbps", scheduler="classes", first=46, weights=[1]), "a weight for each"),
        (lambda: Queue("1Mbps", dropper="red"), "RED needs a buffer"),
        (lambda: Queue("1Mbps", changes=[("1s", 0)]), "a last rate above zero"),
        (lambda: Queue("1Mbps", cross=Tcp()), "cannot be TCP"),
        (lambda: Queue("1Mbps", ecn="maybe"), "neither true nor false"),
        (lambda: Policer("1Mbps"), "a rate and a burst"),
        (lambda: Parallel(Delay(1)), "two or more routes"),
        (lambda: Loss(2), "above 1"),
        (lambda: run([Delay(1)], any_traffic(0)._replace(flow=np.full(600, -1))), "negative"),
        (lambda: run([Delay(1)], any_traffic(0)._replace(dscp=np.zeros(3))), "differ in length"),
    ],
)
def test_what_cannot_be_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
