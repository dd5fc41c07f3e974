"""The causes of loss that only the packets' headers show, and what the path rewrote in those headers."""

import pytest

from pcapmp.losses.causes import explain_losses
from tests.support.captures import EPOCH_NS, ethernet, tcp, udp
from tests.support.matching import once, see, small_rounds  # noqa: F401

MS = 10**6
BACK = {"src": "198.51.100.2", "dst": "192.0.2.2", "src_port": 9000, "dst_port": 4000}


def causes(seen):
    rows = explain_losses(seen.matched).table.to_pylist()
    return {row["cause"]: row["lost"] for row in rows if row["aggregate"] is None}


def transfer(sent, first, answered=True):
    """Both captures of segments, each its number and its fate. The receiver acknowledges what it has in order."""
    ingress, egress, received, expected = [], [], set(), 0
    for n, (number, fate) in enumerate(sent):
        time_ns = EPOCH_NS + n * 10 * MS
        data = {"payload": bytes(100), "sequence": first + 100 * number, "ack": 1, "ip_id": n + 1}
        ingress.append((time_ns, ethernet(tcp(**data))))
        egress += [(time_ns + MS, ethernet(tcp(**data, ttl=63)))] * (fate == "seen")
        received |= {number} if fate != "lost" else set()
        while expected in received:
            expected += 1
        ack = {"sequence": 1, "ack": (first + 100 * expected) % 2**32, "ip_id": n + 1} | BACK
        egress += [(time_ns + 2 * MS, ethernet(tcp(**ack)))] * answered
        ingress.append((time_ns + 3 * MS, ethernet(tcp(**ack, ttl=63))))
    return ingress, egress


@pytest.mark.parametrize("first", [1000, 2**32 - 15_050])
def test_only_an_acknowledged_segment_that_was_not_sent_again_is_the_captures_loss(see, first):  # noqa: F811
    sent = [(n, "missed" if n in (40, 41, 42, 150) else "lost" if n in (80, 200, 299) else "seen") for n in range(300)]
    sent[204:204] = [(200, "missed")]  # the capture missed the retransmission
    sent[120:120] = [(110, "lost")]  # a needless retransmission
    sent[84:84] = [(80, "seen")]
    sent += [(300 + n, "seen") for n in range(5)]  # the receiver never gets 299
    assert causes(see(*transfer(sent, first))) == {"capture": 5, "random": 4}


def test_acknowledgements_that_did_not_cross_the_path_prove_nothing(once):  # noqa: F811
    sent = [(n, "missed" if n in (40, 150) else "seen") for n in range(300)]
    assert causes(once(*transfer(sent, 1000, answered=False))) == {"random": 2}


def test_a_firewall_that_blocks_many_flows_of_one_packet(once):  # noqa: F811
    passed = [(EPOCH_NS + n * MS, {"payload": n.to_bytes(4), "ip_id": n}) for n in range(2000)]
    queries = [(EPOCH_NS + (9 * n + 50) * MS + 7, {"src_port": 20_000 + n, "dst_port": 53}) for n in range(200)]
    ingress = [
        (time_ns, ethernet(udp(**fields))) for time_ns, fields in sorted(passed + queries, key=lambda each: each[0])
    ]
    egress = [(time_ns + 3 * MS, ethernet(udp(**fields, ttl=63))) for time_ns, fields in passed]
    assert causes(once(ingress, egress)) == {"blocked": 200}


@pytest.mark.parametrize("filtered", [True, False])
def test_an_ack_filter_is_told_from_a_full_queue(once, filtered):  # noqa: F811
    """Every 100 ms, the link pauses for 30. The filter then keeps the newest ACK, and the queue the oldest ten."""
    ingress, egress = [], []
    for n in range(1500):
        fields, phase = {"sequence": 1, "ack": 1 + 2896 * n, "ip_id": n}, n % 100
        ingress.append((EPOCH_NS + n * MS, ethernet(tcp(**fields))))
        kept = phase == 79 if filtered else phase < 60
        if not 50 <= phase < 80 or kept:
            wait_ns = (80 - phase) * MS + phase * 100 if 50 <= phase < 80 else 10_000
            egress.append((EPOCH_NS + n * MS + wait_ns, ethernet(tcp(**fields, ttl=63))))
        if phase == 50:
            ingress.append((EPOCH_NS + n * MS + 5, ethernet(udp(n.to_bytes(4)))))
            egress.append((EPOCH_NS + (n + 30) * MS - 5, ethernet(udp(n.to_bytes(4), ttl=63))))
    assert ("ack_filter" in causes(once(ingress, sorted(egress)))) == filtered


def with_ecn(packet, ecn):
    return packet[:1] + bytes([packet[1] | (ecn << 4 if packet[0] >> 4 == 6 else ecn)]) + packet[2:]


def rewrites(seen):
    return {tuple(row.values()) for row in seen.matched.rewrites.to_pylist()}


@pytest.mark.parametrize("hosts", [("192.0.2.2", "198.51.100.2"), ("2001:db8::1", "2001:db8::2")])
def test_rewrites_are_counted_in_the_direction_of_travel(see, hosts):  # noqa: F811
    ingress, egress = [], []
    for n in range(300):
        time_ns, there = EPOCH_NS + n * 10 * MS, {"payload": n.to_bytes(4), "src": hosts[0], "dst": hosts[1]}
        back = there | {"src": hosts[1], "dst": hosts[0]}
        ingress.append((time_ns, ethernet(with_ecn(udp(**there, dscp=46), 2))))
        egress.append(
            (time_ns + MS, ethernet(with_ecn(udp(**there, ttl=63, dscp=46 * (n % 3 == 0)), 2 + (n % 50 == 7))))
        )
        egress.append((time_ns + 2 * MS, ethernet(with_ecn(udp(**back, dscp=10), 1 + 2 * (n == 5)), vlan=7)))
        ingress.append((time_ns + 3 * MS, ethernet(with_ecn(udp(**back, ttl=63, dscp=10), 3 * (n == 9)))))
    seen = see(ingress, egress)
    assert rewrites(seen) == {
        ("forward", "dscp", "46", "0", 200),
        ("forward", "ecn", "2", "3", 6),
        ("reverse", "ecn", "1", "0", 298),
        ("reverse", "ecn", "3", "0", 1),
        ("reverse", "ecn", "1", "3", 1),
        ("reverse", "vlan", "7", "none", 300),
    }
    marks, flows = seen.matched.marks, seen.matched.flows
    assert (marks.arrival_ns - EPOCH_NS).tolist() == sorted([92 * MS, *(n * 10 * MS for n in range(7, 300, 50))])
    assert (flows.dscp[marks.flow[0]], flows.egress_dscp[marks.flow[0]]) == (46, 0)


def test_nat_of_many_flows_gives_a_short_table_of_those_that_are_kept(once):  # noqa: F811
    def capture(delay_ns, first_port, **header):
        fields = [{"src_port": first_port + n % 100, "dst_port": 9000 + n % 100 // 80, "ip_id": n} for n in range(1000)]
        return [
            (EPOCH_NS + n * MS + delay_ns, ethernet(udp(n.to_bytes(4), **each, **header)))
            for n, each in enumerate(fields)
        ]

    found = rewrites(once(capture(0, 4000), capture(MS, 6000, src="203.0.113.1", ttl=63), where="dst_port = 9000"))
    assert {("forward", "src", "192.0.2.2", "203.0.113.1", 800), ("forward", "src_port", None, None, 160)} < found
    assert len(found) == 66
    assert rewrites(once(capture(0, 4000), capture(MS, 4000, ttl=63))) == set()
