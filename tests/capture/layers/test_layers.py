import shutil
import struct
import subprocess

import dpkt
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pcapmp.capture import records
from tests.support.captures import (
    EPOCH_NS,
    V6,
    ethernet,
    fragments,
    ip,
    pcap,
    sll2,
    tcp,
    udp,
    udp_datagram,
    vxlan,
)
from tests.support.encapsulations import (
    ENDS,
    FCS,
    TUNNELS,
    WRAPPINGS,
    erf,
    erspan,
    erspan_3,
    gre,
    labels,
    nflog,
    on_port,
    radiotap,
    read,
    snap,
    switch_tag,
    wlan,
)

PAYLOAD = bytes(range(1, 201))
INNER = [udp(b"hi", ip_id=5, dscp=46), tcp(PAYLOAD, 77), udp(PAYLOAD, **V6), tcp(sequence=9, **V6)]


def decoded(frames, link_type=1, snap=None, **options):
    return read(pcap([(EPOCH_NS + number, frame) for number, frame in enumerate(frames)], link_type, snap), **options)


def raw(*packets, **options):
    return decoded(packets, 101, **options)


def identity(found):
    fields = ["digest", "size", "sequence", "payload_bytes", "ip_id", "ttl"]
    return found.packets[fields].tolist(), found.src, found.dst, found.proto, found.src_port, found.dst_port, found.dscp


@pytest.mark.parametrize("name", WRAPPINGS)
def test_a_packet_is_the_same_however_it_is_wrapped(name):
    link_type, wrap = WRAPPINGS[name]
    found = decoded(map(wrap, INNER), link_type)
    assert identity(found) == identity(raw(*INNER))
    assert found.packets["size"].tolist() == [len(packet) for packet in INNER]
    assert (found.packets["flags"] & records.TUNNELLED).all() == (name in TUNNELS)
    assert found.codes == []


@st.composite
def ip_frames(draw):
    addresses = st.ip_addresses(v=draw(st.sampled_from([4, 6]))).filter(lambda each: not str(each).startswith("::ffff"))
    ports = st.integers(9000, 65535)
    header = {"src": addresses, "dst": addresses, "ttl": st.integers(0, 255), "dscp": st.integers(0, 63)}
    header |= {"ip_id": ports, "src_port": ports, "dst_port": ports, "options": st.sampled_from([b"", b"\1" * 8])}
    build = draw(st.sampled_from([udp, tcp]))
    if build is tcp:
        header |= {"sequence": st.integers(0, 2**32 - 1), "tcp_options": st.sampled_from([b"", b"\1" * 12])}
    packet = build(draw(st.binary(max_size=80)), **draw(st.fixed_dictionaries(header)))
    return ethernet(packet, draw(st.none() | st.integers(0, 4095)), draw(st.integers(0, 7))).ljust(60, b"\0")


@given(st.lists(ip_frames(), min_size=1, max_size=5))
def test_the_decoder_agrees_with_dpkt(frames):
    found = decoded(frames)
    for row, link in enumerate(map(dpkt.ethernet.Ethernet, frames)):
        network, transport, packet = link.data, link.data.data, found.packets[row]
        if isinstance(network, dpkt.ip.IP):
            wanted = network.len, network.ttl, network.id, network.tos >> 2
        else:
            wanted = network.plen + 40, network.hlim, 0, network.fc >> 2
        assert (packet["size"], packet["ttl"], packet["ip_id"], found.dscp[row]) == wanted
        assert (ip(0, b"", found.src[row], found.dst[row])).endswith(network.src + network.dst)
        assert (found.proto[row], found.src_port[row]) == (network.p, transport.sport)
        assert (found.dst_port[row], packet["payload_bytes"]) == (transport.dport, len(transport.data))
        assert packet["sequence"] == getattr(transport, "seq", 0)
        assert packet["acknowledgement"] == getattr(transport, "ack", 0)
        tags = [(tag.id, tag.pri) for tag in getattr(link, "vlan_tags", [])] or [(None, None)]
        assert [(found.vlan[row], found.pcp[row])] == tags


def test_the_digest_ignores_what_a_path_rewrites():
    changes = {"src": "203.0.113.9", "ttl": 3, "dscp": 10, "ip_id": 99, "options": bytes(4)}
    pairs = [
        (udp(PAYLOAD), udp(PAYLOAD, src_port=1, **changes)),
        (tcp(PAYLOAD, 5), tcp(PAYLOAD, 5, flags=0xD0, tcp_options=bytes(12), src_port=1, **changes)),
        (ip(1, b"\x08\0\1\1\2\2\0\7" + PAYLOAD), ip(1, b"\x08\0\3\3\4\4\0\7" + PAYLOAD, **changes)),
        (ip(1, b"\x08\0\1\1\2\2\0\7" + PAYLOAD), ip(58, b"\x80\0\3\3\4\4\0\7" + PAYLOAD, **V6)),
        (ip(1, b"\3\3" + bytes(6) + udp()), ip(1, b"\3\3" + bytes(6) + udp(src="10.1.1.1"))),
        (udp(PAYLOAD, dst_port=319), udp(PAYLOAD[:8] + bytes(12) + PAYLOAD[20:], dst_port=319)),
    ]
    for pair in pairs:
        assert len(set(raw(*pair).packets["digest"])) == 1


def test_the_digest_tells_look_alikes_apart():
    packets = [udp(bytes(at) + bytes([value]) + bytes(63 - at)) for at in range(64) for value in range(1, 256)]
    packets += [udp(bytes(length)) for length in range(100)]
    packets += [tcp(bytes(length), sequence, ack) for length in range(9) for sequence in range(20) for ack in range(20)]
    packets += [tcp(b"a"), tcp(b"b"), tcp(flags=2), ip(1, b"\x08" + bytes(7)), ip(1, b"\x08" + bytes(6) + b"\1")]
    assert len(set(raw(*packets).packets["digest"])) == len(packets)


@pytest.mark.parametrize("snap_bytes", [62, 64, 68, 96, 128])
@pytest.mark.parametrize("packets", [INNER[:2], INNER[2:3], [tcp(PAYLOAD, 1, **V6), tcp(PAYLOAD, 2, **V6)]])
def test_digests_agree_across_snap_lengths(snap_bytes, packets):
    frames = [ethernet(packet) for packet in packets]
    cut = decoded(frames, snap=snap_bytes)
    whole = decoded(frames, digest_bytes=cut.capture.payload_limit)
    assert cut.packets[["digest", "size"]].tolist() == whole.packets[["digest", "size"]].tolist()
    assert not (cut.packets["flags"] & records.SHORT_DIGEST).any()


def test_a_capture_of_headers_alone():
    frames = [ethernet(packet) for packet in INNER[:2]]
    assert identity(decoded(frames, snap=54)) == identity(decoded(frames, digest_bytes=12))


def test_cut_tcp_does_not_blur_udp():
    frames = [ethernet(tcp(PAYLOAD, tcp_options=bytes(12))), ethernet(udp(PAYLOAD))]
    assert decoded(frames, snap=64).capture.payload_limit == 22


def test_a_packet_cut_before_the_digest_ends_says_so():
    found = decoded([ethernet(udp(PAYLOAD))], snap=50, digest_bytes=9)
    assert found.packets["flags"].tolist() == [records.SHORT_DIGEST]
    assert found.capture.payload_limit == 8


def test_extension_headers_are_passed():
    chain = b"\x2b\0" + bytes(6) + b"\x3c\1" + bytes(14) + b"\x33\0" + bytes(6) + b"\x11\4" + bytes(22)
    found, plain = raw(ip(0, chain + udp_datagram(PAYLOAD), **V6)), raw(udp(PAYLOAD, **V6))
    assert (found.proto, found.dst_port) == ([17], [9000])
    assert found.packets["digest"] == plain.packets["digest"]


def test_a_length_of_zero_is_taken_from_the_wire_or_the_jumbo_option():
    segment = tcp()[20:] + bytes(80_000)
    big4 = ip(6, b"")[:2] + bytes(2) + ip(6, b"")[4:] + segment
    jumbogram = ip(0, b"", **V6) + struct.pack("!BBBBI", 6, 0, 0xC2, 4, 8 + len(segment)) + segment
    found = decoded([ethernet(big4), ethernet(ip(6, b"", **V6) + segment), ethernet(jumbogram) + FCS], snap=128)
    assert found.packets["size"].tolist() == [80_040, 80_060, 80_068]
    assert found.packets["payload_bytes"].tolist() == [80_000] * 3


@pytest.mark.parametrize("header", [{}, V6])
@pytest.mark.parametrize("step", [1, -1])
def test_fragments_stay_with_their_flow(header, step):
    one = fragments(17, udp_datagram(PAYLOAD, dst_port=1), 80, ip_id=1, **header)
    other = fragments(17, udp_datagram(PAYLOAD, dst_port=2), 80, ip_id=2, **header)
    found = raw(*[packet for pair in zip(one, other, strict=True) for packet in pair][::step])
    assert found.dst_port[::step] == [1, 2] * 3
    more = records.FRAGMENT | records.MORE_FRAGMENTS
    wanted = [(0, 80, more), (80, 80, more), (160, 48, records.FRAGMENT)]
    assert found.packets[["sequence", "payload_bytes", "flags"]][::step][::2].tolist() == wanted
    assert raw(one[1]).dst_port == [None]


def test_the_first_fragment_of_a_tunnel_packet_stands_for_the_inner_packet():
    found = raw(*fragments(17, vxlan(INNER[1])[20:], 160, **ENDS))
    assert identity(found) == identity(raw(INNER[1]))
    assert (found.capture.skipped, found.codes) == ({"later fragment of a tunnel packet": 1}, [])


def test_outer_leaves_tunnels_closed():
    found = raw(vxlan(INNER[0]), outer=True)
    assert (found.src, found.dst_port, found.packets["size"][0]) == (["10.0.0.1"], [4789], len(INNER[0]) + 50)


@pytest.mark.parametrize("port", [2152, 4754, 4789, 4790, 6081, 6635, 8472, 37008])
def test_other_traffic_on_a_tunnels_port_is_left_alone(port):
    found = raw(udp(bytes(300), dst_port=port), udp(PAYLOAD, dst_port=port), udp(b"x", dst_port=port))
    assert (found.dst_port, found.codes) == ([port] * 3, [])


def test_an_encrypted_pptp_packet_is_taken_as_it_is():
    found = decoded([gre(0x3001, 0x880B, bytes(8) + b"\xfd" + PAYLOAD)])
    assert (found.proto, found.local, found.codes) == ([47], [False], [])


def test_a_tunnel_cut_by_the_snap_length_falls_back_with_a_warning():
    found = decoded([ethernet(vxlan(INNER[1]))], snap=68)
    assert (found.dst_port, found.codes) == ([4789], ["snap_length"])


def test_real_time_traffic_without_ip():
    sync = b"\0\2\0\x2c" + PAYLOAD[:40]
    corrected = sync[:8] + bytes(8) + sync[16:]
    cyclic = b"\x80\0" + PAYLOAD[:30]
    found = decoded(
        [
            ethernet(sync, 5, 7, 0x88F7),
            ethernet(corrected + b"\xaa\xaa" + FCS, ethertype=0x88F7),
            ethernet(cyclic, 0, 6, 0x8892),
            ethernet(cyclic, ethertype=0x8892).ljust(60, b"\0") + FCS,
            ethernet(cyclic[:-1] + b"\0", ethertype=0x8892),
        ]
    )
    first, second, third, fourth, fifth = found.packets["digest"]
    assert first == second != third == fourth != fifth
    assert found.packets["size"][:3].tolist() == [44, 44, 32]
    assert (found.vlan[:3], found.pcp[:3], found.ethertype[:3]) == (
        [5, None, 0],
        [7, None, 6],
        [0x88F7, 0x88F7, 0x8892],
    )
    assert (found.src[0], found.proto[0], any(found.local)) == ("02:00:00:00:00:01", None, False)


def test_traffic_that_stays_on_its_link():
    frames = [
        ethernet(b"\0\1\x08\0\6\4" + bytes(22), ethertype=0x0806),
        ethernet(bytes(46), ethertype=0x88CC),
        ethernet(b"\x42\x42\3" + bytes(35), ethertype=38),
        ethernet(bytes(46), ethertype=0x88F7, dst_mac=bytes.fromhex("0180c200000e")),
        ethernet(ip(58, b"\x88" + bytes(23), **V6)),
        ethernet(udp(dst="224.0.0.251")),
        ethernet(udp(src="fe80::1", dst="ff02::fb")),
        ethernet(ip(58, b"\x80" + bytes(23), **V6)),
        ethernet(udp(dst="239.1.1.1")),
    ]
    assert decoded(frames).local == [True] * 7 + [False] * 2


@pytest.mark.parametrize(
    ("link_type", "frame", "reason"),
    [
        (1, ethernet(udp())[:30], "cut before the end of the network header"),
        (1, ethernet(b"\x43" + udp()[1:]), "malformed header"),
        (1, ethernet(b"\0\1\x81\0" * 70 + udp(), ethertype=0x8100), "headers nested too deeply"),
        (197, erf(27, bytes(16)), "link frame without a packet"),
        (197, erf(48, bytes(16)), "link frame without a packet"),
        (147, udp(), "unsupported link type"),
        (105, wlan(bytes(30), kind=0x80), "link frame without a packet"),
        (105, wlan(bytes(30), flags=0x41), "encrypted 802.11 frame"),
        (105, wlan(snap(udp()), flags=0x05), "aggregated or fragmented link frame"),
        (127, radiotap(wlan(snap(udp())), 0x40), "malformed header"),
    ],
)
def test_a_frame_without_a_packet_is_counted_with_its_reason(link_type, frame, reason):
    found = decoded([frame], link_type)
    assert (len(found.packets), found.capture.skipped) == (0, {reason: 1})


def test_cooked_headers_give_interface_and_direction():
    found = decoded([sll2(udp(), 9), sll2(udp(), 4, outgoing=True), sll2(udp(), 9)], 276)
    assert [found.capture.interfaces[number].name for number in found.packets["interface"]] == ["9", "4", "9"]
    assert found.packets["flags"].tolist() == [records.INCOMING, records.OUTGOING, records.INCOMING]
    assert found.capture.interfaces[0].answers_to("9")
    assert not found.capture.interfaces[0].answers_to("0")


def test_nflog_follows_the_byte_order_of_its_file():
    found = read(pcap([(EPOCH_NS, nflog(udp(), ">"))], 239, order=">"))
    assert (found.dst_port, found.capture.interfaces[0].index) == ([9000], 7)


def test_erf_has_its_own_time_port_and_loss_counter():
    found = decoded([erf(22, udp(), port=1, lost=3, ticks=5 << 32 | 1 << 30)], 197)
    assert found.packets["time_ns"].tolist() == [5_250_000_000]
    assert (found.capture.interfaces[0].index, found.capture.tally.dropped) == (1, 3)


def test_flows_keep_their_numbers_while_the_table_grows():
    ports = [(1 + number // 300, 10_000 + number % 300) for number in range(70_000)] * 2
    header = udp()[:20]
    found = raw(*(header + udp_datagram(b"", *pair) for pair in ports))
    assert found.packets["flow"].tolist() == list(range(70_000)) * 2
    assert list(zip(found.src_port, found.dst_port, strict=True)) == ports


# tshark knows no switch tag without an EtherType, and none of Marvell's link types. tcpdump reads those.
@pytest.mark.parametrize(
    ("tool", "names"),
    [
        ("tshark", ["tzsp", "tzsp_with_tags", "gtp_with_ethernet", "bare_pseudowire_in_udp", "erspan_3", "metamako"]),
        ("tshark", ["mesh", "mesh_with_one_address"]),
        ("tcpdump", ["marvell_dsa"]),
        ("tcpdump", ["marvell_edsa"]),
        ("tcpdump", ["broadcom"]),
        ("tcpdump", ["broadcom_prepended"]),
    ],
)
def test_other_tools_find_the_same_packet_in_these_wrappings(tool, names):
    if not shutil.which(tool):
        pytest.skip(f"needs {tool}")
    content = pcap([(EPOCH_NS, WRAPPINGS[name][1](INNER[1])) for name in names], WRAPPINGS[names[0]][0])
    lines = subprocess.run([tool, "-nr", "-"], input=content, capture_output=True, check=True).stdout.splitlines()
    assert [b"192.0.2.2" in line and b"9000" in line for line in lines] == [True] * len(names)


@pytest.mark.parametrize("source", ["8.0.69.0", "134.221.96.1", "129.0.0.1"])
def test_an_ip_packet_whose_address_looks_like_an_ethertype_is_no_frame(source):
    packet = udp(PAYLOAD, src=source, dst="0.20.0.20")
    frames = [ethernet(labels(100) + packet, ethertype=0x8847), TUNNELS["gtp"](packet)]
    assert decoded(frames).src == [source] * 2


def test_a_5g_ethernet_session_may_carry_frames_without_ip():
    frame = ethernet(PAYLOAD[:46], 3, 6, 0x8892)
    found = decoded([on_port(2152, struct.pack("!BBHI", 0x30, 255, len(frame), 1) + frame)])
    assert (found.ethertype, found.vlan, found.pcp) == ([0x8892], [3], [6])


def test_erspan_gives_the_vlan_and_class_that_the_switch_took_off():
    bare, tagged, stated = ethernet(udp()), ethernet(udp(), vlan=7, pcp=1), {"vlan": 100, "cos": 6}
    cases = [
        (erspan(bare, encapsulation=2, **stated), (100, 6)),
        (erspan(bare), (None, None)),
        (erspan(bare, **stated), (100, 6)),
        (erspan(tagged, encapsulation=2, **stated), (100, 6)),
        (erspan(tagged, encapsulation=3, **stated), (7, 1)),
        (erspan(bare, encapsulation=3, **stated), (None, None)),
        (erspan_3(bare, **stated), (100, 6)),
        (erspan_3(tagged, **stated), (7, 1)),
        (erspan_3(udp(), frame_type=2, **stated), (100, 6)),
        (erspan(bare[:10], **stated), (None, None)),
    ]
    found = decoded(frame for frame, _ in cases)
    assert list(zip(found.vlan, found.pcp, strict=True)) == [tag for _, tag in cases]


def test_erspan_of_an_unknown_frame_type_stays_closed():
    assert decoded([erspan_3(bytes(8) + ethernet(udp()), frame_type=7)]).proto == [47]


@pytest.mark.parametrize(
    ("link_type", "received", "sent"), [(284, b"\xc0\x18\0\0", b"\x40\x08\0\0"), (281, b"\0\0\x20\3", b"\x20\0\0\2")]
)
def test_a_switch_tag_gives_port_and_direction(link_type, received, sent):
    found = decoded([switch_tag(received)(udp()), switch_tag(sent)(udp())], link_type)
    assert [interface.name for interface in found.capture.interfaces] == ["3", "1"]
    assert found.packets["flags"].tolist() == [records.INCOMING, records.OUTGOING]


def test_marvells_tag_holds_the_vlan():
    found = decoded([switch_tag(b"\xda\xda\0\0" + tag)(udp()) for tag in (b"\xe0\0\xa0\x07", b"\xc0\0\0\1")])
    assert (found.vlan, found.pcp) == ([7, None], [5, None])


def test_the_full_decoder_goes_on_where_the_small_one_stopped():
    first, second = fragments(17, udp_datagram(PAYLOAD, dst_port=1), 160)
    found = raw(second, udp(), vxlan(udp(dst_port=2)), first)
    assert (found.dst_port, found.capture.tally.ip_packets) == ([1, 9000, 2, 1], 4)
