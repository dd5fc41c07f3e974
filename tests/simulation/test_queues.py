"""The compiled queues against slow twins that count tokens and keep real queues."""

import math
from collections import deque

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pcapmp.simulation.queues import LOST, Bucket, RoundRobin, serve_in_order, serve_in_turn

NO_BUCKET = Bucket(0.0, 0.0)
LARGEST = 20

# Powers of two keep the floats exact, so that both twins break ties alike.
ns_per_byte = st.sampled_from([0.25, 0.5, 1.0, 2.0])
buffers = st.one_of(st.just(2**62), st.integers(1, 80))
buckets = st.builds(Bucket, ns_per_byte, st.integers(LARGEST, 100).map(float))
packets = st.lists(st.tuples(st.integers(0, 25), st.integers(1, LARGEST), st.integers(0, 1)), min_size=1, max_size=60)


def columns(rows):
    gaps, size, queue = (np.array(column, np.int64) for column in zip(*rows, strict=True))
    return np.cumsum(gaps), size, queue


def in_order(arrival_ns, size, pair, buffer_bytes):
    departure_ns = np.empty(len(size))
    serve_in_order(arrival_ns, size, pair, buffer_bytes, departure_ns)
    return departure_ns.tolist()


def held_bytes(departures, size, now):
    return sum(each for leaves, each in zip(departures, size, strict=False) if leaves > now)


def slow_link(arrival_ns, size, per_byte, buffer_bytes):
    departures = []
    for now, each in zip(arrival_ns, size, strict=True):
        fits = held_bytes(departures, size, now) + each <= buffer_bytes
        departures.append(max([now, *departures]) + each * per_byte if fits else LOST)
    return departures


def slow_shaper(arrival_ns, size, used, buffer_bytes):
    departures, tokens, counted = [], [bucket.depth_bytes for bucket in used], 0

    def tokens_at(time):
        return [min(b.depth_bytes, t + (time - counted) / b.ns_per_byte) for b, t in zip(used, tokens, strict=True)]

    for now, each in zip(arrival_ns, size, strict=True):
        if held_bytes(departures, size, now) + each > buffer_bytes:
            departures.append(LOST)
            continue
        leaves = max(now, counted)
        leaves += max(max(0, each - t) * b.ns_per_byte for b, t in zip(used, tokens_at(leaves), strict=True))
        tokens, counted = [t - each for t in tokens_at(leaves)], leaves
        departures.append(leaves)
    return departures


def slow_round_robin(arrival_ns, size, queue, link):
    departures = [LOST] * len(size)
    coming, waiting = deque(range(len(size))), [deque(), deque()]

    def arrive():
        packet = coming.popleft()
        if sum(size[each] for each in [*waiting[queue[packet]], packet]) <= link.buffer_bytes:
            waiting[queue[packet]].append(packet)

    now = -math.inf
    while coming:
        now, turn, deficit = max(now, arrival_ns[coming[0]]), queue[coming[0]], [0, 0]
        arrive()
        while any(waiting):
            deficit[turn] += link.quantum_bytes
            while waiting[turn] and size[waiting[turn][0]] <= deficit[turn]:
                packet = waiting[turn][0]
                now += size[packet] * link.ns_per_byte
                while coming and arrival_ns[coming[0]] < now:
                    arrive()
                departures[waiting[turn].popleft()] = now
                deficit[turn] -= size[packet]
            if not waiting[turn]:
                deficit[turn] = 0
            turn = 1 - turn
    return departures


@given(packets, ns_per_byte, buffers)
def test_a_link_equals_its_twin(rows, per_byte, buffer_bytes):
    arrival_ns, size, _ = columns(rows)
    fast = in_order(arrival_ns, size, (Bucket(per_byte, 0.0), NO_BUCKET), buffer_bytes)
    assert fast == slow_link(arrival_ns, size, per_byte, buffer_bytes)


@given(packets, st.lists(buckets, min_size=1, max_size=2), buffers)
def test_a_shaper_equals_its_twin(rows, used, buffer_bytes):
    arrival_ns, size, _ = columns(rows)
    fast = in_order(arrival_ns, size, (*used, NO_BUCKET)[:2], buffer_bytes)
    assert fast == slow_shaper(arrival_ns, size, used, buffer_bytes)


@given(packets, st.builds(RoundRobin, ns_per_byte, st.integers(1, 50), buffers))
def test_round_robin_equals_its_twin(rows, link):
    arrival_ns, size, queue = columns(rows)
    departure_ns = np.empty(len(size))
    serve_in_turn(arrival_ns, size, queue, link, departure_ns)
    assert departure_ns.tolist() == slow_round_robin(arrival_ns, size, queue, link)
