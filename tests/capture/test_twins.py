"""The kernels that find frames, number them and open them, against slow and obvious versions.

The others are pinned in layers/ (`unwrap` and `decode` by every wrapping of a packet, and by dpkt) and in test_fuzz.py
(`decode_plain` and the small `decode` by the full one).
"""

import itertools
import struct

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pcapmp.capture.containers.interfaces import Interfaces
from pcapmp.capture.containers.sources import Part
from pcapmp.capture.frames import FRAME
from pcapmp.capture.layers.flows import _ROW_MASK, FlowTable, _index
from pcapmp.capture.records import FLOW
from tests.support.captures import EPOCH_NS, block, interface_block, packet_block, pcap, section_block, sll2, udp
from tests.support.encapsulations import read

RECORDS = st.lists(st.tuples(st.integers(EPOCH_NS, 2 * EPOCH_NS), st.binary(min_size=1, max_size=90)), max_size=20)
SHAPES = st.sampled_from("<>"), st.none() | st.integers(1, 60), st.integers(300, 900)


def found_frames(path, content, window_bytes):
    """Each frame's time, bytes and length on the wire, found three at a time through a small window."""
    path.write_bytes(content)
    with Part(str(path)).opened(Interfaces(), window_bytes) as container:
        return [
            (
                frame["time_ns"],
                container.window.data[frame["start"] : frame["end"]].tobytes(),
                frame["wire_end"] - frame["start"],
            )
            for frames in container.frames(np.empty(3, FRAME))
            for frame in frames
        ]


def slow_pcap(content, order):
    at = 24
    while at < len(content):
        seconds, nanoseconds, captured, original = struct.unpack_from(order + "4I", content, at)
        yield seconds * 10**9 + nanoseconds, content[at + 16 : at + 16 + captured], original
        at += 16 + captured


def slow_pcapng(content, order):
    at = 0
    while at < len(content):
        kind, length = struct.unpack_from(order + "II", content, at)
        if kind == 6:
            _, high, low, captured, original = struct.unpack_from(order + "5I", content, at + 8)
            yield high << 32 | low, content[at + 28 : at + 28 + captured], original
        at += length


@given(RECORDS, *SHAPES)
def test_the_frames_of_a_pcap(tmp_path, records, order, snap, window_bytes):
    content = pcap(records, snap=snap, order=order)
    assert found_frames(tmp_path / "file", content, window_bytes) == list(slow_pcap(content, order))


@given(RECORDS, *SHAPES)
def test_the_frames_of_a_pcapng(tmp_path, records, order, snap, window_bytes):
    content = section_block(order) + interface_block(1, {9: b"\x09"}, order)
    for time_ns, frame in records:
        content += packet_block(time_ns, frame, snap=snap, options={1: frame} if time_ns % 2 else None, order=order)
        content += block(0xBAD, frame, order=order) * (time_ns % 3)
    assert found_frames(tmp_path / "file", content, window_bytes) == list(slow_pcapng(content, order))


@given(st.lists(st.tuples(st.integers(1, 10**6), st.integers(0, 9), st.booleans()), min_size=1, max_size=40))
def test_interfaces_frame_numbers_and_the_span_of_time(records):
    found = read(pcap([(t, sll2(udp() if whole else b"\x45", index)) for t, index, whole in records], 276))
    names = [interface.name for interface in found.capture.interfaces]
    assert names == list(dict.fromkeys(str(index) for _, index, _ in records))
    assert [(frame, names[interface]) for frame, interface in found.packets[["frame", "interface"]].tolist()] == [
        (number, str(index)) for number, (_, index, whole) in enumerate(records, 1) if whole
    ]
    assert (found.capture.tally.first_ns, found.capture.tally.last_ns) == (min(records)[0], max(records)[0])


@given(st.lists(st.tuples(*[st.integers(0, 1)] * len(FLOW.names)), min_size=1, max_size=60))
def test_the_index_holds_the_first_row_of_each_distinct_flow(flows):
    rows, slots = np.array(flows, FLOW), np.zeros(64, FlowTable().slots.dtype)
    _index(rows, len(rows), slots)
    assert sorted((slots[slots != 0] & _ROW_MASK) - 1) == sorted({flows.index(flow) for flow in flows})


def test_flows_that_differ_only_at_the_edges_of_their_fields_have_slots_of_their_own():
    edges = {"src_port": 65_535, "dst_port": 65_535, "vlan": 4095, "pcp": 7, "dscp": 63, "proto": 255}
    halves = {"src_low": (1 << 31, 1 << 63), "dst_low": (1 << 31, 1 << 63), "src_high": (0, 1 << 63)}
    values = {name: (-1, 0, most) for name, most in edges.items()} | halves
    combinations = list(itertools.product(*values.values()))
    rows, slots = np.zeros(len(combinations), FLOW), FlowTable().slots
    for name, column in zip(values, zip(*combinations, strict=True), strict=True):
        rows[name] = np.array(column, FLOW[name])
    _index(rows, len(rows), slots)
    assert np.count_nonzero(slots) == len(rows)
