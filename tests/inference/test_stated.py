"""What the user states of a link fills in what the trace leaves open, and never outranks the trace."""

import functools

import numpy as np
import pyarrow as pa
import pytest

import pcapmp
from pcapmp.simulation import Link, OnOff, Queue, Steady, simulate
from tests.support.paths import forward_path

BURSTY = OnOff(30e6, on_to_off=0.05, off_to_on=0.005)


@functools.cache
def stating(link=Link(10e6), **options):  # noqa: B008
    return pcapmp.analyze_table(simulate(BURSTY, link).table, **options)


def ask(result, burst_bytes=5000, packet_bytes=1250, **more):
    flow = {"rate_bps": 1e5, "burst_bytes": burst_bytes, "packet_bytes": packet_bytes, "delay_ns": "10s"}
    return result.admit(alone=True, **flow | more)


def codes(said):
    return [warning.code for warning in said.warnings]


def test_a_stated_buffer_limits_a_burst():
    assert ask(stating(), 2_000_000).buffer_needed_bytes > 1_900_000
    result = stating(buffer="1MB")
    assert [ask(result, each).code for each in (950_000, 1_050_000)] == ["fits", "buffer"]
    assert (codes(result), ask(result).buffer_needed_bytes) == ([], None)


def test_a_buffer_in_packets_holds_fewer_bytes_of_small_ones():
    result = stating(buffer="800p", packet_overhead_bytes=0)
    assert [ask(result, count * 200, 200).code for count in (780, 820)] == ["fits", "buffer"]
    assert "packet_buffer" not in codes(ask(result, 200, 200))


def test_a_buffer_stated_in_bytes_lifts_the_limit_in_packets():
    link = Link(10e6, buffer_bytes=50_000)
    cautious = ask(stating(link, packet_overhead_bytes=0), 30_000, 200)
    assert (cautious.code, "packet_buffer" in codes(cautious)) == ("buffer", True)
    assert ask(stating(link, buffer="50kB", packet_overhead_bytes=0), 30_000, 200)


@pytest.mark.parametrize("overhead_bytes", [0, 40, 200])
def test_a_stated_overhead_sets_the_cost_of_small_packets(overhead_bytes):
    decision = ask(stating(Queue(10e6, overhead_bytes=overhead_bytes), packet_overhead_bytes=overhead_bytes), 100, 100)
    assert 0.98 <= decision.max_rate_bps / (10e6 * 100 / (100 + overhead_bytes)) <= 1
    assert "packet_cost" not in codes(decision)


def test_each_direction_has_a_rate_of_its_own():
    tables = [simulate(Steady(2e5), Link(rate_bps)).table for rate_bps in (50e6, 5e6)]
    direction = np.repeat(["forward", "reverse"], len(tables[0]))
    table = pa.concat_tables(tables).append_column("direction", pa.array(direction))
    one_way, both = (
        pcapmp.analyze_table(table, link_rate_bps="50Mbps", reverse_link_rate_bps=each) for each in (None, 5e6)
    )
    assert ask(one_way, direction="reverse", rate_bps=3e6).code == "unsaturated"
    assert [ask(both, direction="reverse", rate_bps=each).code for each in (3e6, 6e6)] == ["fits", "rate"]
    assert ask(both, rate_bps=45e6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"link_rate_bps": "30Mbps"}, "--link-rate is 30 Mbit/s"),
        ({"link_rate_bps": "5Mbps"}, "--link-rate is 5 Mbit/s"),
        ({"buffer": "500kB"}, "dropped packets at"),
        ({"buffer": "10p"}, "held"),
        ({"link_rate_bps": "10.2Mbps", "buffer": "50kB"}, None),
    ],
)
def test_a_figure_that_the_trace_denies_is_said_and_admits_no_more(options, words):
    result = stating(Link(10e6, buffer_bytes=50_000), **options)
    assert codes(result) == ["contradicted"] * bool(words)
    assert not words or words in result.warnings[0].message
    assert forward_path(result)["link_rate_bps"] == pytest.approx(10e6)
    assert (ask(result, 55_000).code, ask(result, rate_bps=10.1e6).code) == ("buffer", "rate")
