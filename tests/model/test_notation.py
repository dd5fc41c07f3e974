import pytest

from pcapmp.errors import InputError
from pcapmp.model.hops import Delay, Parallel, Queue
from pcapmp.model.notation import format_path, parse_path
from pcapmp.model.sources import Poisson, Replay
from tests.model.paths import DROPPERS, LINES, SCHEDULERS, any_queue


@pytest.mark.parametrize(
    "text",
    [
        "queue(20Mbps, buffer=100kB, cross=poisson(3Mbps)) + delay(2ms)",
        "queue(1.5Gbps, scheduler=priority, first=46, buffer_packets=128) + loss(1e-05)",
        "parallel(queue(5Mbps), link(15Mbps) + delay(0ns, jitter=1.5us), first=[46, 40]) + observer(tick=1us)",
        "policer(rate=1Mbps, burst=15kB, ecn=true) + drr(2Mbps, cross=onoff(9Mbps, sources=2, dscp=3))",
    ],
)
def test_text_comes_back_as_it_was(text):
    assert format_path(parse_path(text)) == text


def test_hops_come_back_equal():
    queues = [any_queue(seed, one, other) for seed in range(len(LINES)) for one in SCHEDULERS for other in DROPPERS]
    path = (*queues, Parallel(queues[:2], Delay(1)), Queue(1e7 / 3, cross=Poisson(0.1 + 0.2)))
    assert parse_path(format_path(path)) == path


@pytest.mark.parametrize("text", ["", "delay(1ms) +", "delay(1ms))", "queue([1Mbps])", "parallel(" * 99, "loss([[)"])
def test_broken_text_is_refused(text):
    with pytest.raises(InputError):
        parse_path(text)


def test_replayed_packets_have_no_text():
    with pytest.raises(InputError, match="cannot be written"):
        format_path([Queue("1Mbps", cross=Replay([0]))])
