"""Seeded fuzzing. Whatever is done to two captures, each packet is accounted for, or the pair is refused."""

import os

import numpy as np
import pytest

from pcapmp.errors import InputError
from tests.matching.mishaps import MISHAPS, Story
from tests.matching.scenes import MS, S, records
from tests.support.captures import EPOCH_NS, ethernet, fragments, tcp, udp, udp_datagram
from tests.support.encapsulations import WRAPPINGS

SEEDS = range(int(os.environ.get("PCAPMP_MATCHING_SEEDS", "40")))


def odd_captures(rng, cut):
    """Few distinct values, so that look-alikes, translations, copies and overlaps abound."""
    count, variety = rng.choice([1, 2, 5, 40, 500]), rng.choice([1, 3, 1000])
    spread_ns, offset_ns = rng.choice([1, MS, 200 * S]), rng.choice([0, 0, -3 * MS, 5000 * S])
    times_ns, contents = rng.integers(0, spread_ns, count), rng.integers(0, variety, (count, 3)).tolist()
    captures = []
    for side in (0, 1):
        shown, nat, hops = [], side * (rng.random() < 0.3), side * int(rng.integers(-1, 2))
        delays_ns = side * (offset_ns + rng.integers(0, rng.choice([1, MS, 3 * S]), count))
        for time_ns, (number, flow, kind) in zip(times_ns + delays_ns, contents, strict=True):
            header = {"src": f"10.0.{int(nat)}.{flow % 4}", "ttl": 64 - hops, "ip_id": number % 7}
            if cut and kind % 3 == 0:
                packets = [tcp(bytes(int(rng.integers(0, 50))), number * 20, **header)]
            elif cut and kind % 3 == 1:
                packets = fragments(17, udp_datagram(bytes(60)), int(rng.choice([16, 24, 80])), **header)
            else:
                packets = [udp(number.to_bytes(2, "big"), **header)]
            shown += [(time_ns, packet) for packet in packets for _ in range(rng.choice([0, 1, 1, 1, 1, 2]))]
        capture = records([each[0] for each in shown], [each[1] for each in shown])
        captures.append([capture[k] for k in rng.permutation(len(capture))] if rng.random() < 0.2 else capture)
    return captures


@pytest.mark.parametrize("cut", [False, True])
def test_every_record_is_counted(see, cut):
    answers = 0
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        captures = odd_captures(rng, cut)
        try:
            seen = see(
                *captures, clock=str(rng.choice(["auto", "auto", "sync", "offset", "skew"])), by=("src",), frames=True
            )
        except InputError:
            continue
        answers += 1
        matched = seen.matched
        if any("was set" in warning.message for warning in matched.warnings):
            continue  # a pair that is set aside at a clock's step counts once
        if cut:  # packets may have become pieces or parts of a whole, but none may vanish from the ingress's frames
            assert frames_in(matched, "ingress") + sum(matched.skipped.values()) >= len(captures[0]), seed
        else:
            counted = 2 * len(matched.traces.size) + len(matched.unmatched.size) + sum(matched.skipped.values())
            assert counted == sum(map(len, captures)), seed
    assert answers > len(SEEDS) // 4


def frames_in(matched, side):
    return len(set(matched.traces.frames[side]).union(matched.unmatched.frames[side]) - {0})


def check(see, story):
    """Every packet that was sent has its true fate, its true delay and its true size."""
    seen = see(*story.captures())
    matched = seen.matched
    assert seen.counts() == story.counts(), story
    assert sorted(zip(seen.delays_ns(), seen.sizes(), strict=True)) == story.delays_and_sizes(), story
    assert not matched.skipped and not matched.clock.corrected, story
    assert seen.codes <= {"duplicates", "offload"}, story


@pytest.mark.parametrize("mishap", MISHAPS)
def test_each_mishap_alone(see, mishap):
    for seed in SEEDS[: len(SEEDS) // 40]:
        check(see, Story(seed, {mishap}))


def test_an_offloaded_frame_that_lost_its_first_datagram_at_the_start_of_a_round(see):
    check(see, Story(3, {"gso"}))


def test_mishaps_combined(see):
    for seed in [*SEEDS[: len(SEEDS) // 2], 44, 116, 147]:  # the last three each found a fault
        check(see, Story(seed))


def test_mishaps_inside_every_link_and_tunnel(see):
    """Each wrapping is at one end of some story, and another that is drawn at random is at its other end."""
    timeless = sorted(set(WRAPPINGS) - {"nflog", "nflog_with_time"})  # these bring their own times, or a warning
    for seed in SEEDS[: len(SEEDS) // 40]:
        names = np.random.default_rng(seed).permutation(timeless).tolist()
        for number, wrappings in enumerate(zip(names[::2], [*names[1::2], "ethernet"], strict=False)):
            check(see, Story(1000 * seed + number, wrappings=wrappings))


def test_real_time_traffic_without_ip(see):
    def frames(vlan, pcp, delay_ns):
        payloads = [b"\x80\x00" + bytes(40) + n.to_bytes(2, "big") + bytes(4) for n in range(300)]
        return [
            (EPOCH_NS + n * MS + delay_ns, ethernet(payload, vlan, pcp, ethertype=0x8892))
            for n, payload in enumerate(payloads)
        ]

    after = frames(None, 0, 4420)
    seen = see(frames(10, 6, 0), after[:100] + after[101:], by=("vlan", "pcp", "ethertype"))
    assert seen.counts("vlan=10,pcp=6,ethertype=34962") == {"packets": 299, "lost": 1}
    assert set(seen.delays_ns("vlan=10,pcp=6,ethertype=34962")) == {4420}
