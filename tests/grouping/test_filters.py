"""--filter, against tcpdump itself."""

import contextlib
import itertools
import random
import re
import shutil
import subprocess

import numpy as np
import pytest

import pcapmp
from pcapmp.capture.reader import Capture
from pcapmp.errors import InputError
from pcapmp.grouping.filters import parse_filter
from tests.grouping.test_aggregates import AFTER, BEFORE
from tests.support.captures import EPOCH_NS, V6, ethernet, ip, pcap, tcp, udp, udp_datagram, vxlan

HOSTS = [["10.0.0.1", "10.0.1.200", "192.168.7.9", "224.1.2.3"], ["2001:db8::1", "2001:db8:1::8000:2", "ff05::7"]]
NETS = ["10", "10.0", "10.0.1", "10.0.1.128/25", "0.0.0.0/0", "192.168.0.0 mask 255.255.0.0", "10.0/16", "10.0.0.1"]
NETS += ["2001:db8::/32", "2001:db8:1::8000:0/97", "::/0"]
PORTS = [53, 80, 5004]
ALONE = "ip,ip6,tcp,udp,sctp,icmp,icmp6,igmp,esp,arp,ip multicast,ip6 multicast,ether proto 0x86dd,ether proto \\ip"
ALONE += ",proto 17,ip proto \\tcp,ip6 proto 58,ip proto 50,proto 1"


@pytest.fixture(scope="module")
def capture(tmp_path_factory):
    """The file, and the flow of each of its packets. Packet n is n seconds late."""
    packets = []
    for src, dst in (ends for hosts in HOSTS for ends in itertools.permutations(hosts, 2)):
        packets += [ip(proto, bytes(24), src, dst) for proto in (1, 2, 50, 58)]
        for ports in itertools.product(PORTS, repeat=2):
            named = {"src_port": ports[0], "dst_port": ports[1], "src": src, "dst": dst}
            packets += [udp(**named), tcp(**named), ip(132, udp_datagram(bytes(8), *ports), src, dst)]
    path = tmp_path_factory.mktemp("filters") / "all.pcap"
    path.write_bytes(pcap([(EPOCH_NS + n * 10**9, ethernet(packet)) for n, packet in enumerate(packets)]))
    with Capture(path) as opened:
        numbers = np.concatenate([batch["flow"] for batch in opened.batches(0)])
        assert len(numbers) == len(packets)
        return path, opened.flows[numbers]


def expression(dice, depth=0):
    def primitive():
        kind, layers, values = dice.choice(
            [
                ("host", ["ip", "ip6"], [*HOSTS[0], *HOSTS[1], "10.0"]),
                ("net", ["ip", "ip6"], NETS),
                ("port", ["tcp", "udp", "sctp"], [*PORTS, "0x50", "065"]),
                ("portrange", ["tcp", "udp"], ["53-80", "81-6000", "80-53", "80"]),
            ]
        )
        ends = dice.choice(["", "", "src", "dst", "src or dst", "dst and src"])
        one, other = dice.choice(values), dice.choice(values)
        value = dice.choice([one] * 5 + [f"{one} or {other}", f"{one} and not {other}", f"({one} or {other})"])
        kind = "" if kind == "host" and ends and dice.random() < 0.5 else kind
        return f"{dice.choice([''] * 6 + layers)} {ends} {kind} {value}"

    def term():
        if depth < 2 and dice.random() < 0.2:
            return f"({expression(dice, depth + 1)})"
        return dice.choice(ALONE.split(",")) if dice.random() < 0.3 else primitive()

    terms = [dice.choice(["", "", "", "not ", "! "]) + term() for _ in range(dice.randint(1, 3))]
    return terms[0] + "".join(f" {dice.choice(['and', 'or', 'or', '&&', '||'])} {each}" for each in terms[1:])


def by_tcpdump(path, words):
    """The packets that it keeps, or None if it refuses the expression."""
    done = subprocess.run(["tcpdump", "-O", "-nqttr", path, words], capture_output=True, text=True)
    if done.returncode:
        return None
    return [int(seconds) - EPOCH_NS // 10**9 for seconds in re.findall(r"^(\d+)\.\d{6} ", done.stdout, re.MULTILINE)]


@pytest.mark.skipif(not shutil.which("tcpdump"), reason="needs tcpdump")
def test_generated_expressions_keep_what_tcpdump_keeps(capture):
    path, flows = capture
    dice, answered = random.Random(1), 0
    for words in [expression(dice) for _ in range(150)] + [
        "port domain",
        "udp and (port 53 or 80) or 5004",
        "host not 10.0.0.1",
    ]:
        try:
            ours = np.flatnonzero(parse_filter(words)(flows)).tolist()
        except InputError:
            ours = None
        assert ours == by_tcpdump(path, words), words
        answered += bool(ours)
    assert answered > 100


@pytest.mark.skipif(not shutil.which("tcpdump"), reason="needs tcpdump")
@pytest.mark.parametrize("outer", [False, True])
def test_a_header_that_the_decoder_passes_is_matched_as_by_tcpdump_or_refused(outer, tmp_path):
    inner, datagram = udp(bytes(40), src="10.9.9.1"), udp_datagram(bytes(20))
    wrapped = {4: inner, 41: udp(bytes(40), **V6), 47: b"\0\0\x08\0" + inner, 51: b"\x11\1" + bytes(10) + datagram}
    wrapped |= {97: b"\x30\0" + ethernet(inner), 137: b"\0\1\1\x40" + inner, 143: ethernet(inner)}
    extensions = (0, 43, 44, 60)
    packets = [ip(proto, payload) for proto, payload in wrapped.items()] + [vxlan(inner), tcp()]
    packets += [ip(proto, b"\x11" + bytes(7) + datagram, **ends) for proto in extensions for ends in ({}, V6)]
    tags = {0x8100: b"\0\x64\x08\0", 0x88A8: b"\0\x64\x81\0\0\xc8\x08\0", 0x8847: b"\0\1\1\x40"}
    tags |= {0x8864: b"\x11\0\0\1\0\x46\0\x21", 0x88F7: b""}
    frames = [*map(ethernet, packets), *(ethernet(tag + inner, ethertype=kind) for kind, tag in tags.items())]
    path = tmp_path / "wrapped.pcap"
    path.write_bytes(pcap([(EPOCH_NS + n * 10**9, frame) for n, frame in enumerate(frames)]))
    with Capture(path, outer=outer) as opened:
        numbers = np.concatenate([batch["flow"] for batch in opened.batches(0)])
        flows = opened.flows[numbers]
    tried = [f"{layer} proto {proto}" for layer in ("", "ip") for proto in (*wrapped, *extensions)]
    tried += [f"ether proto {kind}" for kind in tags] + ["ah", "udp port 4789", "vlan 100 and vlan 200", "vlan 100"]
    tried += ["vlan 100 or tcp", "not vlan and tcp", "tcp or vlan and ip", "tcp or (vlan and (tcp or port 1))"]
    answered = set()
    for words in tried:
        with contextlib.suppress(InputError):
            assert np.flatnonzero(parse_filter(words, outer=outer)(flows)).tolist() == by_tcpdump(path, words), words
            answered.add(words)
    assert {"vlan 100", "ip proto 43", tried[-1]} <= answered
    assert ({" proto 47", " proto 41", "udp port 4789"} <= answered) == outer


def test_and_is_no_stronger_than_or(capture):
    _, flows = capture
    assert (parse_filter("tcp or udp and port 53")(flows) == parse_filter("(tcp or udp) and port 53")(flows)).all()


def test_vlan(capture):
    flows = capture[1][:3].copy()
    flows["vlan"] = [-1, 0, 7]
    assert [parse_filter(words)(flows).tolist() for words in ("vlan", "vlan 7")] == [[0, 1, 1], [0, 0, 1]]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("tcp[tcpflags] & tcp-syn != 0", r"'tcp\[…\]' is not supported"),
        ("udp and greater 100", "'greater' is not supported"),
        ("len > 100", "'len' is not supported"),
        ("ether host 02:00:00:00:00:01", "'ether host' is not supported"),
        ("mpls and udp", "'mpls' is not supported"),
        ("host example.org", "host names are not supported"),
        ("proto 47", "add --outer"),
        ("ah", "behind extension headers"),
        ("ether proto 0x8100", "write 'vlan'"),
        ("vlan 100 or vlan 200", "second 'vlan'"),
        ("(vlan 7 and udp) or tcp", "put 'vlan' last"),
        ("dst_port = 80", "use --where"),
        ("net 10.0.0.1/24", "write 'net 10.0.0.0/24'"),
        ("net 0.0.0.0 mask 0.0.0.255", "mask 0.0.0.255 is not supported"),
        ("host 10.0.0.0/24", "write 'net 10.0.0.0/24'"),
        ("port 70000", "not a port from 0 to 65535"),
        ("port 1-5", "write 'portrange 1-5'"),
        ("port nosuchservice", "write its number"),
        ("tcp host 10.0.0.1", "write 'tcp and host 10.0.0.1'"),
        ("10.0.0.1", "needs a word such as host"),
        ("udp port", "missing after 'port'"),
        ("(udp", r"'\)' is missing"),
        ("udp tcp", "wanted 'and' or 'or' before 'tcp'"),
        ("(" * 5000, "nested"),
    ],
    ids=lambda value: value[:30],
)
def test_what_it_cannot_do_is_refused_by_name_before_any_file_is_read(words, cause):
    with pytest.raises(InputError, match=cause):
        pcapmp.analyze("no such file", filter=words)


def test_with_where(once):
    seen = once(BEFORE, AFTER, filter="udp dst port 9000", where="dscp = 0")
    assert (seen.counts(), seen.matched.skipped) == ({"packets": 10}, {"left out by --where with --filter": 30})
    with pytest.raises(InputError, match="--filter keeps none of the 40 packets"):
        once(BEFORE, AFTER, filter="tcp")
