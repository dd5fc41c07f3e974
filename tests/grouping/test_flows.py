"""Each packet's flow and frame numbers, through grouping and sorting."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pcapmp.grouping.captures import match
from pcapmp.grouping.groups import add_up
from pcapmp.grouping.tabular import match_table
from pcapmp.labels import FLOW_KEYS, flow_label
from pcapmp.matching.ordering import NO_FLOW, Rows
from pcapmp.matching.traces import FLOW_TOTALS, LOST, OUTSIDE
from pcapmp.options import MatchOptions
from pcapmp.runtime.workspace import Workspace
from tests.matching.scenes import MS, merged, numbered, records
from tests.support.captures import EPOCH_NS, pcap, udp

CALL = {"src": "10.0.0.1", "dst": "10.0.1.1", "src_port": 1, "dst_port": 2, "dscp": 46}
ANSWER = {"src": "10.0.1.1", "dst": "10.0.0.1", "src_port": 2, "dst_port": 1}
OTHER = {"src": "10.0.0.1", "dst": "10.0.1.1", "src_port": 1, "dst_port": 3}


def seen(flow, size, start_ms, ttl, without=None):
    numbers = [n for n in range(20) if n != without]
    return records([(10 * n + start_ms) * MS for n in numbers], [numbered(n, size, ttl=ttl, **flow) for n in numbers])


# Each flow has its own packet size. The call and its answer each lose a packet.
BEFORE = merged(seen(CALL, 100, 0, 64), seen(OTHER, 300, 2, 64), seen(ANSWER, 200, 5, 63, without=9))
AFTER = merged(seen(CALL, 100, 1, 63, without=5), seen(OTHER, 300, 3, 63), seen(ANSWER, 200, 4, 64))
LABELS = {100: "udp 10.0.0.1:1 → 10.0.1.1:2", 200: "udp 10.0.1.1:2 → 10.0.0.1:1", 300: "udp 10.0.0.1:1 → 10.0.1.1:3"}


@pytest.mark.parametrize("by", [(), ("dst_port",)])
def test_a_flow_has_one_number_whichever_capture_saw_the_packet(once, by):
    matched = once(BEFORE, AFTER, by=by).matched
    flows, number = matched.flows, {}
    assert sorted(matched.unmatched.size) == [100, 200]
    for packets in matched.traces, matched.unmatched:
        assert packets.frames is None
        assert (flows.group[packets.flow] == np.repeat(range(len(matched.groups)), np.diff(packets.bounds))).all()
        for size, flow in zip(packets.size.tolist(), packets.flow.tolist(), strict=True):
            assert number.setdefault(size, flow) == flow
    assert {size: flows.label(flow) for size, flow in number.items()} == LABELS
    assert np.count_nonzero(flows.group >= 0) == 3
    assert (flows.dscp[number[100]], flows.dscp[number[200]], flows.proto[number[300]]) == (46, 0, 17)
    assert flows.connection[number[100]] == flows.connection[number[200]] != flows.connection[number[300]]


def test_frame_numbers_count_skipped_frames(tmp_path):
    captures = {"ingress": merged(BEFORE, [(EPOCH_NS + 33 * MS, b"runt")]), "egress": AFTER}
    for name, capture in captures.items():
        (tmp_path / name).write_bytes(pcap(capture))
    matched = match(tmp_path / "ingress", tmp_path / "egress", MatchOptions(), Workspace(), frames=True)
    traces, unmatched = matched.traces, matched.unmatched
    times_ns = {name: np.array([0, *(time_ns for time_ns, _ in capture)]) for name, capture in captures.items()}
    both_ns = np.sort([times_ns[name][traces.frames[name]] for name in captures], axis=0)
    assert (both_ns == [traces.arrival_ns, traces.departure_ns]).all()
    assert (sum(times_ns[name][unmatched.frames[name]] for name in captures) == unmatched.time_ns).all()


def test_the_flows_of_a_table():
    table = {"arrival_ns": [0, 1, 2, 3], "departure_ns": [5, 6, None, 8], "size": [1, 2, 3, 4]}
    table |= {"user": list("abbb"), "dscp": [0, 46, 46, 10]}
    matched = match_table(table, MatchOptions(by=("user",)), Workspace())
    flows, flow = matched.flows, matched.traces.flow
    assert flows.dscp[flow].tolist() == [0, 46, 10]
    assert flows.group[flow].tolist() == [0, 1, 1]
    assert not flows.proto.any()
    assert matched.unmatched.flow.tolist() == [flow[1]]
    assert flows.label(flow[2]) == "user=b"


@pytest.mark.parametrize(
    ("keys", "label"),
    [
        (("2001:db8::1", "2001:db8::2", 6, 1, 443), "tcp [2001:db8::1]:1 → [2001:db8::2]:443"),
        (("10.0.0.1", "10.0.0.2", 253, None, None), "proto 253 10.0.0.1 → 10.0.0.2"),
        (("02:00:00:00:00:01", None, None, None, None), "non-IP 02:00:00:00:00:01 → ?"),
    ],
)
def test_flows_as_people_write_them(keys, label):
    assert flow_label(dict(zip(FLOW_KEYS, keys, strict=True))) == label


@given(
    st.lists(
        st.tuples(st.integers(0, 9), st.integers(0, 9), st.integers(NO_FLOW, 2), st.sampled_from([None, LOST, OUTSIDE]))
    )
)
def test_adding_up_each_flow(packets):
    """A packet is its arrival, its delay (and size), its flow, and its fate if it has no partner."""
    pairs, strays = ([each for each in packets if (each[3] is None) == paired] for paired in (True, False))
    rows = Rows.empty(len(pairs), Workspace()), Rows.empty(len(strays), Workspace(), strays=True)
    for own, given_rows in zip(rows, (pairs, strays), strict=True):
        own.assign(list(zip(*((t, t + delay, delay, flow) for t, delay, flow, _ in given_rows), strict=True)))
    rows[1].status["fate"] = [fate for *_, fate in strays]
    totals = np.zeros(3, FLOW_TOTALS)
    add_up(*rows, totals)
    for flow in range(3):
        through = [each for each in pairs if each[2] == flow]
        lost_ns = [each[0] for each in strays if each[2:] == (flow, LOST)]
        at_ns, delay_ns, *_ = max(through, key=lambda each: each[1], default=(0, 0))
        total = sum(each[1] for each in through)
        others = sum(each[2] == flow for each in strays)
        assert totals[flow].item() == (
            len(through),
            total,
            total,
            delay_ns,
            at_ns,
            others,
            len(lost_ns),
            min(lost_ns, default=0),
        )


def test_flows_are_numbered_without_gaps_and_those_of_the_egress_alone_come_last(see):
    def capture(ports, delay_ns):
        packets = [udp(bytes([port, number]), src_port=port) for number in range(10) for port in ports]
        return records([int(port + 100 * number) * MS + delay_ns for number in range(10) for port in ports], packets)

    matched = see(capture([1, 2, 3], 0), capture([0, 2, 3], MS)).matched
    flows = matched.flows
    assert flows.names.keys(np.arange(len(flows.group)))["src_port"].to_pylist() == [1, 2, 3, 0]
    assert flows.totals[["packets", "strays"]].tolist() == [(0, 10), (10, 0), (10, 0), (0, 10)]
