"""Each kernel against a slow, obvious twin."""

import itertools
from collections import defaultdict
from unittest import mock

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pcapmp.capture.records import FLOW, FRAGMENT, PACKET, TCP_SEGMENT
from pcapmp.matching.clocks.floors import Floor, floors, heights_ns, slope_under
from pcapmp.matching.conversations import Conversations
from pcapmp.matching.fates.assignment import _orient
from pcapmp.matching.identity import ALONE, REPEATED, join
from pcapmp.matching.kinds import Kinds, gather, number_kinds
from pcapmp.matching.marks import numbers_term
from pcapmp.matching.ordering import NO_FLOW, Rows, arrange, sort_by_time
from pcapmp.matching.pairing import stream
from pcapmp.matching.pairing.alignment import KIND, Queue, align
from pcapmp.matching.pairing.block import Block
from pcapmp.matching.pairing.ledger import Ledger
from pcapmp.matching.pairing.rounds import _STRIDE, _is_clean, _recent_gaps
from pcapmp.matching.reading.feed import _hand_over
from pcapmp.runtime.workspace import Workspace

small = st.integers(0, 12)


def rows_of(tuples):
    return Rows(*(np.array([row[k] for row in tuples], dtype) for k, dtype in enumerate("qqii")))


@given(st.lists(st.tuples(st.integers(0, 1), small)))
def test_join(described):
    packets = np.zeros(len(described), PACKET)
    packets["flow"] = [side for side, _ in described]
    rows_by_key = defaultdict(list)
    for row, (_, key) in enumerate(described):
        rows_by_key[key].append(row)
    wanted = [REPEATED] * len(described)
    for rows in rows_by_key.values():
        if len(rows) == 1:
            wanted[rows[0]] = ALONE
        elif sorted(described[row][0] for row in rows) == [0, 1]:
            wanted[rows[0]], wanted[rows[1]] = rows[::-1]
    assert join(packets, np.array([key for _, key in described], np.uint64)).tolist() == wanted


@given(st.lists(st.tuples(small, small)), st.booleans())
def test_kinds(described, in_order):
    described = sorted(described, key=lambda each: each[1] * in_order)
    keys, time_ns = (np.array([each[k] for each in described], dtype) for k, dtype in enumerate("Lq"))
    kind = number_kinds(keys)
    assert kind.tolist() == [list(dict.fromkeys(keys)).index(key) for key in keys]
    assert gather(kind, time_ns).tolist() == sorted(range(len(keys)), key=lambda row: (kind[row], time_ns[row]))


@given(st.lists(st.lists(st.integers(0, 60))))
def test_kinds_keep_their_numbers_from_call_to_call(batches):
    kinds, numbers = Kinds(), {}
    for keys in batches:
        wanted = [numbers.setdefault(key, len(numbers)) for key in keys]
        assert (kinds.number(np.array(keys, np.uint64)).tolist(), kinds.count) == (wanted, len(numbers))


@given(
    st.lists(st.tuples(small, small, small, st.integers(0, 3))),
    st.lists(st.integers(-1, 4), min_size=4, max_size=4),
    st.sampled_from([2, 4, 256]),
    st.integers(1, 4),
)
def test_arrange(tuples, group_of_flow, at_once, threads):
    groups = [sorted((row for row in tuples if group_of_flow[row[3]] == g), key=lambda row: row[0]) for g in range(5)]
    counts = np.array([len(group) for group in groups])
    workspace = Workspace()
    workspace.threads = threads
    with mock.patch.multiple("pcapmp.matching.ordering", MOST_GROUPS_AT_ONCE=at_once, _FEWEST_ROWS_PER_THREAD=1):
        bounds, rows = arrange(rows_of(tuples), np.array(group_of_flow, np.int32), counts, workspace)
    assert np.diff(bounds).tolist() == counts.tolist()
    assert list(zip(*rows[:4], strict=True)) == [row for group in groups for row in group]


def test_sorting_more_disorder_than_the_first_spare_rows_hold():
    time_ns = np.random.default_rng(0).integers(0, 50_000, 100_000)
    rows = Rows(time_ns.copy(), np.arange(100_000), np.zeros(100_000, np.int32), np.zeros(100_000, np.int32))
    sort_by_time(rows, np.array([0, 100_000]), Workspace())
    assert (rows.other_ns == np.argsort(time_ns, kind="stable")).all()


def matchings(arrivals, departures, floor):
    """Every pairing that keeps the order and gives each of these departures an arrival."""
    for chosen in itertools.combinations(range(len(arrivals)), len(departures)):
        if all(arrivals[k] + floor <= time for k, time in zip(chosen, departures, strict=True)):
            yield [time - arrivals[k] for k, time in zip(chosen, departures, strict=True)]


@given(
    st.lists(st.integers(0, 40), min_size=1, max_size=7), st.lists(st.integers(0, 60), max_size=6), st.integers(0, 5)
)
def test_alignment(arrivals, departures, floor):
    arrivals, departures = sorted(arrivals), sorted(departures)
    count = len(arrivals) + len(departures)
    queue = Queue(np.array(arrivals + departures), np.ones(count, bool), np.full(count, -1), np.zeros(count, bool))
    align(np.array([(0, len(arrivals), count, floor, floor, 10, 0)], KIND), queue, np.zeros(count, bool))
    pairs = [(int(k), time) for k, time in zip(queue.arrival[len(arrivals) :], departures, strict=True) if k >= 0]

    most = max(
        size
        for size in range(len(departures) + 1)
        for some in itertools.combinations(departures, size)
        if list(matchings(arrivals, some, floor))
    )
    assert len(pairs) == most == queue.ready.sum()
    assert all(one[0] < other[0] for one, other in itertools.pairwise(pairs))
    delays = [time - arrivals[k] for k, time in pairs]
    assert all(delay >= floor for delay in delays)
    if pairs and arrivals[-1] + floor <= departures[-1]:  # the queue has drained
        assert max(delays) == min(map(max, matchings(arrivals, [time for _, time in pairs], floor)))


@given(st.lists(st.tuples(small, small, small, st.integers(0, 2)), min_size=1))
def test_floors(tuples):
    signs, tuples = (1, -1, 0), sorted(tuples)
    found = {floor.sign: floor.delay_ns.tolist() for floor in floors(rows_of(tuples), np.array(signs, np.int8))}
    for sign in (1, -1):
        stretches = [tuples[start : start + 2] for start in range(0, len(tuples), 2)]
        delays = [[sign * (row[1] - row[0]) for row in rows if signs[row[3]] == sign] for rows in stretches]
        assert found.get(sign, []) == [min(each) for each in delays if each]


@given(st.dictionaries(st.integers(0, 50), st.integers(0, 50), min_size=2))
def test_line_under(points):
    x, y = (np.array(column) for column in zip(*sorted(points.items()), strict=True))
    floor = Floor(1, x, x, y, x)
    height = heights_ns(floor, slope_under(floor))
    slopes = [(y[j] - y[i]) / (x[j] - x[i]) for i, j in itertools.combinations(range(len(x)), 2)]
    assert height.min() > -1e-9
    assert height.sum() <= min((y - s * x - (y - s * x).min()).sum() for s in slopes) + 1e-6


def packets_of(described, *fields):
    packets = np.zeros(len(described), PACKET)
    for column, field in enumerate(fields):
        packets[field] = [each[column] for each in described]
    return packets


def with_three_flows(conversations):
    """Flow numbers 0 to 5: three conversations, each in both captures."""
    flows = np.zeros(3, FLOW)
    flows["src_port"] = range(3)
    conversations.add(0, flows)
    conversations.add(1, flows)
    return conversations


flow_numbers, wrapping = st.integers(0, 5), st.sampled_from([0, 1, 2**32 - 1])


@given(
    st.lists(st.tuples(flow_numbers, st.booleans(), st.integers(0, 1), wrapping, wrapping), min_size=10),
    st.tuples(wrapping, wrapping),
    st.booleans(),
)
def test_keys(described, shifts, renumbered):
    """Conversation 0 is shifted, perhaps renumbered, and has absorbed conversation 1."""
    conversations = with_three_flows(Conversations())
    conversations.merge(np.array([1]), np.array([0]))
    conversations.shift(np.array([0]), *(np.array([shift], np.uint32) for shift in shifts))
    conversations.ignore_ip_id(np.array([0] * renumbered, int))
    packets = packets_of(described, "flow", "flags", "ip_id", "sequence", "acknowledgement")
    packets["flags"] *= TCP_SEGMENT
    packets["digest"] = numbers_term(packets)

    wanted = []
    for flow, is_tcp, ip_id, sequence, acknowledgement in described:
        if flow == 0:
            sequence, acknowledgement = sequence + shifts[0], acknowledgement and acknowledgement + shifts[1]
        root = 2 if flow >= 4 else 0
        wanted.append(
            (root, 0 if renumbered and not root else ip_id, sequence % 2**32 * is_tcp, acknowledgement % 2**32 * is_tcp)
        )
    conversation, keys, side, _ = conversations.identify(packets)
    assert conversation.tolist() == [each[0] for each in wanted] and (side == packets["flow"] & 1).all()
    assert number_kinds(keys).tolist() == [list(dict.fromkeys(wanted)).index(each) for each in wanted]
    unshifted = with_three_flows(Conversations())
    unshifted.merge(np.array([1]), np.array([0]))
    unshifted.ignore_ip_id(np.array([0] * renumbered, int))
    assert (unshifted.identify(conversations.as_at_egress(packets))[1] == keys).all()

    untouched, others = with_three_flows(Conversations()).identify(packets), packets["flow"] >= 4
    assert (untouched[0] == packets["flow"] >> 1).all() and (untouched[1] == keys)[others].all()


@given(st.lists(st.tuples(st.integers(0, 2), small, small, st.integers(0, 2), st.booleans(), st.booleans())))
def test_adding_pairs(described):
    """Each pair is a conversation, two times, the egress TTL, and whether either half is ready."""
    ledger, count = Ledger(14, Workspace()), len(described)
    with_three_flows(ledger.conversations)
    halves = [(2 * each[0], each[1], 1, 100) for each in described] + [
        (2 * each[0] + 1, *each[2:4], 7) for each in described
    ]
    packets = packets_of(halves, "flow", "time_ns", "ttl", "size")
    ready, done = np.array([each[k] for k in (4, 5) for each in described], bool), np.zeros(2 * count, bool)
    block = Block(packets, ledger.conversations.identify(packets)[0], ready, ready)
    ledger.add_pairs(block, np.roll(np.arange(2 * count, dtype=np.int32), count), ready, done)

    final = [each for each in described if each[4] and each[5]]
    assert done.tolist() == [each in final for each in described] * 2
    assert list(zip(*ledger.pairs.rows[:4], strict=True)) == [(*each[1:3], 114, 2 * each[0]) for each in final]
    for number, totals in enumerate(ledger.conversations.table):
        if own := [each for each in final if each[0] == number]:
            times, gaps = [each[1] for each in own], [each[2] - each[1] for each in own]
            fields = ["pairs", "ttl_votes", "gap_min_ns", "gap_max_ns", "gap_sum_ns", "first_ns", "last_ns"]
            votes = sum(1 - each[3] for each in own)
            assert totals[fields].tolist() == (len(own), votes, min(gaps), max(gaps), sum(gaps), min(times), max(times))
        assert ledger.conversations.twin_of_flow[2 * number + 1] == (2 * number if own else -1)


@given(
    st.lists(st.tuples(flow_numbers, small, st.booleans())), st.lists(st.tuples(*[small] * 4), min_size=2, max_size=2)
)
def test_the_states_of_waiting_packets(described, limits):
    packets, limits = packets_of(described, "flow", "time_ns"), np.array(limits, stream._LIMITS)
    side, time_ns, done = (
        packets["flow"] & 1,
        packets["time_ns"].copy(),
        np.array([each[2] for each in described], bool),
    )
    own, (settled, due) = limits[side], np.empty((2, len(packets)), bool)
    stream._classify(side.astype(np.uint8), time_ns, limits, settled, due)
    stale = time_ns > own["stale_ns"]
    assert (settled == (stale | (time_ns <= own["settled_ns"]))).all() and (due == (time_ns <= own["due_ns"])).all()

    kept, overdue, waiting = packets[~done], settled.copy(), np.ones((2, 3), np.int64)
    assert packets[: stream._keep_waiting(packets, done, overdue, limits, waiting)].tolist() == kept.tolist()
    assert (overdue[: len(kept)] == settled[~done]).all()
    states = [~done, ~done & settled, ~done & ~stale & (time_ns > own["ahead_ns"])]
    assert waiting.tolist() == [[(state & (side == each)).sum() for state in states] for each in (0, 1)]


@given(st.integers(0, 1 << 32), st.integers(0, 120), st.integers(1, 6))
def test_the_gaps_of_the_latest_pairs(seed, length, count):
    random = np.random.default_rng(seed)
    partner = np.where(random.random(length) < random.random(), random.permutation(length), ALONE).astype(np.int32)
    overdue = random.random(random.integers(length + 1)) < random.random()
    side, time_ns = random.integers(0, 2, length, np.uint8), random.integers(0, 1000, length)
    for tail, stride in (4 * count, 1), (length, _STRIDE), (length, 1):
        start = max(length - tail, len(overdue))
        paired = [row for row in range(start, length, stride) if partner[row] >= 0]
        timely = [row for row in paired if partner[row] not in np.flatnonzero(overdue)]
        if len(timely) >= count:
            break
    rows = paired if len(paired) - len(timely) > (length - start) // (4 * stride) else timely
    wanted = [(time_ns[partner[row]] - time_ns[row]) * (-1 if side[row] else 1) for row in rows[::-1][:count]]
    gaps_ns = np.empty(count, np.int64)
    assert gaps_ns[: _recent_gaps(partner, overdue, side, time_ns, gaps_ns)].tolist() == wanted


@given(st.lists(st.tuples(st.sampled_from([0, 7, ALONE, REPEATED]), st.booleans()), max_size=4))
def test_a_clean_round_has_no_repeated_key_and_no_settled_packet_alone(described):
    partner, settled = (np.array([each[k] for each in described], dtype) for k, dtype in enumerate("i?"))
    assert _is_clean(partner, settled) == (REPEATED not in partner and (ALONE, True) not in described)


@given(st.lists(st.tuples(small, small, st.sampled_from([0, FRAGMENT]), st.integers(0, 1))), st.integers(0, 1), small)
def test_handing_over(described, side, previous_ns):
    packets = packets_of(described, "time_ns", "flow", "flags", "sequence")
    copy = np.zeros_like(packets)
    earliest_ns, latest_ns, first, later = _hand_over(packets, copy, side, previous_ns)
    packets["flow"] = 2 * packets["flow"] + side
    assert copy.tolist() == packets.tolist()
    steps = [(0, 0), *itertools.pairwise([previous_ns, *packets["time_ns"]])]
    assert (latest_ns, earliest_ns) == max(steps, key=lambda step: step[0] - step[1])
    assert [first, later] == [sum(each[2:] == (FRAGMENT, offset) for each in described) for offset in (0, 1)]


@given(st.lists(st.tuples(small, small, small, st.sampled_from([0, 2, NO_FLOW]))))
def test_orienting(tuples):
    """Flow 0 runs forward, and flow 2 in reverse."""
    rows, longest_ns = rows_of(tuples), np.zeros(2, np.int64)
    _orient(rows, np.array([1, 0, -1], np.int8), longest_ns)
    wanted = [{0: (a, max(a, b)), 2: (min(a, b), a), NO_FLOW: (a, b)}[flow] for a, b, _, flow in tuples]
    assert list(zip(rows.time_ns, rows.other_ns, strict=True)) == wanted
    delays = [[0] + [b - a for (a, b), row in zip(wanted, tuples, strict=True) if row[3] == flow] for flow in (0, 2)]
    assert rows.flow.tolist() == [{0: 0, 2: 1, NO_FLOW: NO_FLOW}[row[3]] for row in tuples]
    assert longest_ns.tolist() == list(map(max, delays))


@given(st.lists(st.tuples(*[st.integers(0, 1)] * 4, st.sampled_from([0x0800, 0x86DD, 0x0806]), st.integers(0, 1))))
def test_conversations_are_flows_with_the_same_ends(described):
    flows = np.zeros(len(described), FLOW)
    for column, name in enumerate(("src_low", "dst_low", "src_port", "dst_port", "ethertype", "dscp")):
        flows[name] = [each[column] for each in described]
    conversations, sides = Conversations(), (described[::2], described[1::2])
    for side in (0, 1):
        conversations.add(side, flows[side::2][:2].copy())
        conversations.add(side, flows[side::2].copy())
    ends = list(dict.fromkeys(each[:5] for side in sides for each in side))
    table = conversations.table
    for side, own in enumerate(sides):
        assert conversations.of_flows(2 * np.arange(len(own)) + side).tolist() == [ends.index(each[:5]) for each in own]
    for row, (src, dst, src_port, dst_port, kind) in enumerate(ends):
        seen = [[number for number, each in enumerate(side) if each[:5] == ends[row]] for side in sides]
        assert table[row]["sides"] == bool(seen[0]) + 2 * bool(seen[1])
        assert table[row]["flow"] == (2 * seen[0][-1] if seen[0] else -1)
        assert (table[row]["ipv6"], table[row]["routable"]) == (kind == 0x86DD, kind != 0x0806)
        answers = [each == (dst, src, dst_port, src_port, kind) for each in ends]
        assert (table["name"] == table[row]["reply"]).tolist() == answers
