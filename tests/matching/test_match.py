"""Every packet is accounted for, in both directions, however the captures were started and saved."""

import os
import threading

import numpy as np
import pytest

from pcapmp.errors import InputError
from pcapmp.grouping.captures import match
from pcapmp.matching.pairing import stream
from pcapmp.options import MatchOptions
from pcapmp.runtime.workspace import Workspace
from tests.matching.scenes import MS, US, S, Scene, Seen, merged, numbered, records, retimed
from tests.support.captures import EPOCH_NS, ethernet, pcap, tcp, udp

SCENE = Scene()
BACK = {"src": "198.51.100.2", "dst": "192.0.2.2", "src_port": 9000, "dst_port": 4000}


def test_clean_pair(see):
    seen = see(SCENE.before, SCENE.after)
    assert seen.delays_ns() == SCENE.delays_ns
    assert seen.sizes() == SCENE.size.tolist()
    assert seen.counts() == {"packets": 1500}
    assert not seen.codes and not seen.matched.clock.corrected


def test_overhead(once):
    assert once(SCENE.before, SCENE.after, overhead_bytes=38).sizes() == (SCENE.size + 24).tolist()


@pytest.mark.parametrize("hops", [0, 1])
def test_both_directions(see, hops):
    there, back = Scene(hops=hops), Scene(700, seed=1, hops=hops, **BACK)
    del there.after[500], back.after[300:303]
    seen = see(merged(there.before, back.after), merged(there.after, back.before))
    assert seen.counts() == {"packets": 1499, "lost": 1}
    assert seen.counts(direction="reverse") == {"packets": 697, "lost": 3}
    assert seen.delays_ns(direction="reverse") == back.delays_ns[:300] + back.delays_ns[303:]


@pytest.mark.parametrize("hops", [0, 1])
def test_swapped_files(see, hops):
    scene = Scene(hops=hops)
    seen = see(scene.after, scene.before)
    assert seen.delays_ns(direction="reverse") == scene.delays_ns
    assert seen.codes == {"swapped"}


@pytest.mark.parametrize("offset_ns", [0, -3600 * S, 37 * S])
@pytest.mark.parametrize(
    ("before", "after"),
    [
        ((0, 1500), (0, 900)),
        ((0, 1500), (800, 1500)),
        ((900, 1500), (0, 1500)),
        ((0, 700), (0, 1500)),
        ((0, 1100), (700, 1500)),
    ],
)
def test_captures_start_and_stop_at_different_times(see, before, after, offset_ns):
    seen = see(SCENE.before[slice(*before)], retimed(SCENE.after[slice(*after)], lambda t: t + offset_ns))
    shared = min(before[1], after[1]) - max(before[0], after[0])
    assert seen.counts() == {"packets": shared, "outside": before[1] - before[0] + after[1] - after[0] - 2 * shared}


@pytest.mark.parametrize(("kept", "words"), [(slice(0, 1400), "stopped forwarding"), (slice(200, None), "not yet")])
def test_a_path_that_may_have_been_down_is_reported(see, kept, words):
    (warning,) = see(SCENE.before, SCENE.after[kept]).matched.warnings
    assert warning.code == "silence" and words in warning.message


def test_packets_that_still_leave_show_that_the_capture_stopped(see):
    back = Scene(seed=1, **BACK)
    assert not see(merged(SCENE.before, back.after), merged(SCENE.after, back.before)[:2400]).codes


def test_a_snap_length_that_prevents_matching_is_named(once):
    before = records(np.arange(50) * MS, [tcp(bytes(100), 1000 + 100 * n, ip_id=n) for n in range(50)])
    with pytest.raises(InputError, match="the snap length cuts into the transport headers"):
        once(before, pcap(retimed(before, lambda t: t + MS), snap=38))


def test_loss_just_before_the_end_is_loss(see):
    assert see(SCENE.before, SCENE.after[:-2] + SCENE.after[-1:]).counts() == {"packets": 1499, "lost": 1}


def test_missed_by_the_ingress_capture(see):
    seen = see(SCENE.before[:700] + SCENE.before[730:], SCENE.after)
    assert seen.counts() == {"packets": 1470, "unexpected": 30}
    assert seen.codes == {"unexpected"}


def test_reordering_and_records_out_of_order(see):
    rng = np.random.default_rng(0)
    arrival_ns, delay_ns = np.arange(1504) * 100 * US, rng.integers(MS, 30 * MS, 1504)
    before, after = (
        records(times_ns, [numbered(n, ttl=ttl) for n in range(1504)])
        for times_ns, ttl in ((arrival_ns, 64), (arrival_ns + delay_ns, 63))
    )
    seen = see([before[n ^ 7] for n in range(1504)], [after[n ^ 13] for n in range(1504)])
    assert seen.delays_ns() == delay_ns.tolist()


def test_random_identifications(see):
    after = [(t, f[:18] + (n * 7919 % 65536).to_bytes(2, "big") + f[20:]) for n, (t, f) in enumerate(SCENE.after)]
    assert see(SCENE.before, after).delays_ns() == SCENE.delays_ns


def test_local_traffic_is_not_loss(see):
    arp = [(EPOCH_NS + n * 100 * MS, ethernet(bytes([0, 1, 8, 0, 6, 4]) + bytes(22), ethertype=0x0806)) for n in (1, 2)]
    login = [
        tcp(b"?", 5, dst="192.0.2.1", dst_port=22),
        tcp(b"!", 9, src="192.0.2.1", dst="192.0.2.2", src_port=22, dst_port=4000),
    ]
    seen = see(merged(SCENE.before, arp, records([200 * MS, 201 * MS], login)), SCENE.after)
    assert seen.counts() == {"packets": 1500}
    assert seen.matched.skipped == {"local to one side": 4}


def test_blocked_flows_are_lost_in_their_own_direction(see):
    out, back = (
        records(np.arange(1, 41) * 10 * MS, [numbered(n, **h) for n in range(40)]) for h in ({"dst_port": 1}, BACK)
    )
    seen = see(merged(SCENE.before, out), merged(SCENE.after, back))
    assert seen.counts() == {"packets": 1500, "lost": 40}
    assert seen.counts(direction="reverse") == {"lost": 40}
    assert seen.codes == {"one_sided"}


def test_deeper_headers_in_mid_capture(once):
    """Past the head, a tunnel leaves less of the payload within the snap length."""
    from tests.support.captures import vxlan

    packets = [udp(n.to_bytes(4, "big") + bytes(100), ip_id=n) for n in range(66_000)]
    before = [(EPOCH_NS + n * US, ethernet(packet)) for n, packet in enumerate(packets)]
    after = [(t + MS, ethernet(vxlan(f[14:])) if n >= 65_900 else f) for n, (t, f) in enumerate(before)]
    assert once(before, after).counts() == {"packets": 66_000}


def test_the_same_file_twice(see):
    with pytest.raises(InputError, match="given twice"):
        see(SCENE.before, SCENE.before)


def test_nothing_in_common(see):
    with pytest.raises(InputError, match=r"ingress\.pcap and .*egress\.pcap have no packet in common"):
        see(SCENE.before, Scene(first=5000).after)


def test_no_packets(once):
    with pytest.raises(InputError, match=r"egress\.pcap holds no packets"):
        once(SCENE.before, [])


def test_waiting_packets_stay_few(once, small_rounds, monkeypatch):
    sizes, original = [], stream.Round
    monkeypatch.setattr(stream, "Round", lambda packets, *rest: sizes.append(len(packets)) or original(packets, *rest))
    scene = Scene(6000)
    assert once(scene.before, retimed(scene.after, lambda t: t + 99 * S)).counts() == {"packets": 6000}
    assert max(sizes) < 1000


def test_too_many_in_flight(once, small_rounds, monkeypatch):
    monkeypatch.setattr(stream, "MOST_IN_FLIGHT", 500)
    with pytest.raises(InputError, match="in flight at once"):
        once(SCENE.before, retimed(SCENE.after, lambda t: 3 * t))


def test_heavy_loss_is_given_up_early(once, small_rounds, monkeypatch):
    monkeypatch.setattr(stream, "MOST_MISSING", 100)
    assert once(SCENE.before, [SCENE.after[0], *SCENE.after[1::2]]).counts() == {"packets": 751, "lost": 749}


def test_pipes_and_spilled_arrays(tmp_path):
    paths = [tmp_path / "before", tmp_path / "after"]
    for path, capture in zip(paths, (SCENE.before, SCENE.after), strict=True):
        os.mkfifo(path)
        threading.Thread(target=path.write_bytes, args=(pcap(capture),), daemon=True).start()
    reports = []
    workspace = Workspace(tmp_path, lambda *report: reports.append(report), memory_bytes=0)
    assert Seen(match(*paths, MatchOptions(), workspace)).delays_ns() == SCENE.delays_ns
    assert reports[-1] == ("Matching", 0, None)
    assert sorted(tmp_path.iterdir()) == sorted(paths)
