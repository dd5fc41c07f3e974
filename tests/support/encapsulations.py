"""Every way in which the decoder can find an IP packet wrapped, built from the formats' definitions."""

import struct
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from pcapmp.capture.keys import KEY_NAMES, key_columns
from pcapmp.capture.reader import Capture
from pcapmp.capture.records import PACKET
from tests.support.captures import DST_MAC, EPOCH_NS, SRC_MAC, V6, ethernet, ethertype_of, ip, sll2, udp, vxlan

FCS = b"\x12\x34\x56\x78"
ENDS = {"src": "10.0.0.1", "dst": "10.0.0.2"}


def read(content, digest_bytes=None, **options):
    """All that a Capture says about a file's bytes, or about a path."""
    with tempfile.TemporaryDirectory() as folder:
        source = content
        if isinstance(content, bytes):
            source = Path(folder, "capture")
            source.write_bytes(content)
        with Capture(source, **options) as capture:
            batches = capture.batches(capture.payload_limit if digest_bytes is None else digest_bytes)
            packets = np.concatenate([np.empty(0, PACKET), *batches])
            keys = key_columns(capture.flows[packets["flow"]], KEY_NAMES)
            return SimpleNamespace(
                packets=packets,
                capture=capture,
                local=capture.flows["local"][packets["flow"]].tolist(),
                codes=[warning.code for warning in capture.warnings],
                **{name: column.to_pylist() for name, column in keys.items()},
            )


def typed(packet):
    return struct.pack("!H", ethertype_of(packet)) + packet


def snap(packet):
    return b"\xaa\xaa\x03\0\0\0" + typed(packet)


def ppp(packet):
    return (b"\0\x57" if packet[0] >> 4 == 6 else b"\0\x21") + packet


def pppoe(packet):
    return struct.pack("!BBHH", 0x11, 0, 7, len(packet) + 2) + ppp(packet)


def labels(*numbers):
    return b"".join(struct.pack("!I", number << 12 | (number == numbers[-1]) << 8 | 64) for number in numbers)


def tagged(ethertype, tag):
    return lambda packet: ethernet(tag + typed(packet), ethertype=ethertype)


def gre(flags, protocol, rest):
    return ethernet(ip(47, struct.pack("!HH", flags, protocol) + rest, **ENDS))


def on_port(port, payload):
    return ethernet(udp(payload, 50000, port, **ENDS))


def wlan(body, kind=0x08, flags=1, after=b""):
    return bytes([kind, flags, 0, 0]) + bytes(6) + SRC_MAC + DST_MAC + bytes(2) + after + body


def radiotap(frame, flags=0):
    """Two words of presence bits, so that the timer needs padding before it."""
    return struct.pack("<BxHII4xQB", 0, 25, 0x80000003, 0, 12345, flags) + frame


def erf(kind, body, extensions=b"", port=0, lost=0, ticks=0):
    wire_bytes = len(body) - 2 * (kind == 2)
    padding = bytes(-len(body) % 8)
    header = kind | 0x80 * bool(extensions), 4 | port, 16 + len(extensions + body + padding), lost, wire_bytes
    return struct.pack("<Q", ticks) + struct.pack("!BBHHH", *header) + extensions + body + padding


def nflog(packet, order="<", time_ns=None):
    stamp = [] if time_ns is None else [(3, struct.pack("!QQ", *divmod(time_ns // 1000, 10**6)))]
    attributes = [(10, b"in\0"), (4, struct.pack("!I", 7)), *stamp, (9, packet)]
    encoded = (
        struct.pack(order + "HH", 4 + len(data), kind) + data + bytes(-len(data) % 4) for kind, data in attributes
    )
    return b"\2\0\0\0" + b"".join(encoded)


def addressed(packet, mac):
    """A frame whose first byte could start an IP packet, or a control word."""
    return ethernet(packet, dst_mac=bytes.fromhex(mac))


def switch_tag(tag):
    return lambda packet: DST_MAC + SRC_MAC + tag + typed(packet)


def mesh(packet, addresses=0):
    control = bytes([addresses, 31]) + bytes(4) + (DST_MAC + SRC_MAC)[12 - 6 * addresses :]
    return wlan(control + snap(packet), 0x88, 3, SRC_MAC + b"\0\1")


def tzsp(frame, tags=b""):
    return on_port(37008, b"\1\0\0\1" + tags + b"\1" + frame)


def erspan(frame, sequence=0, session=1, vlan=0, cos=0, encapsulation=0):
    fields = sequence % 2**32, 0x1000 | vlan, cos << 13 | encapsulation << 11 | session, 0
    return gre(0x1000, 0x88BE, struct.pack("!IHHI", *fields) + frame)


def erspan_3(frame, ticks=0, granularity=0, seconds=None, frame_type=0, session=1, egress=False, vlan=0, cos=0):
    subheader = b"" if seconds is None else struct.pack("!II", 5 << 26, seconds)
    flags = frame_type << 10 | egress << 3 | granularity << 1 | bool(subheader)
    fields = 0x2000 | vlan, cos << 13 | session, ticks % 2**32, 0, flags
    return gre(0x1000, 0x22EB, bytes(4) + struct.pack("!HHIHH", *fields) + subheader + frame)


def arista(frame, time_ns, bits=64):
    seconds, nanoseconds = divmod(time_ns, 10**9)
    stamp = struct.pack("!II", seconds, nanoseconds)[8 - bits // 8 :]
    return frame[:12] + struct.pack("!HHH", 0xD28B, 1, 0x10 if bits == 64 else 0x20) + stamp + frame[12:]


def metamako(frame, time_ns, extensions=b"", port=2):
    flags = 3 if extensions else 1
    return frame.ljust(60, b"\0") + FCS + extensions + struct.pack("!IIBHB", *divmod(time_ns, 10**9), flags, 1, port)


# name: (link type, the frame for an IP packet)
LINKS = {
    "ethernet": (1, ethernet),
    "padding_and_fcs": (1, lambda p: ethernet(p).ljust(60, b"\xaa") + FCS),
    "vlan": (1, lambda p: ethernet(p, vlan=7)),
    "qinq": (1, tagged(0x88A8, b"\0\5\x81\0\0\6")),
    "snap": (1, lambda p: ethernet(snap(p), ethertype=len(p) + 8)),
    "mpls": (1, lambda p: ethernet(labels(100, 200) + p, ethertype=0x8847)),
    "pseudowire": (1, lambda p: ethernet(labels(100) + bytes(4) + ethernet(p), ethertype=0x8847)),
    "bare_pseudowire": (1, lambda p: ethernet(labels(100) + ethernet(p), ethertype=0x8847)),
    "pseudowire_to_mac_0": (1, lambda p: ethernet(labels(100) + addressed(p, "001b21000001"), ethertype=0x8847)),
    "pseudowire_to_mac_4": (1, lambda p: ethernet(labels(100) + addressed(p, "483839000001"), ethertype=0x8847)),
    "pseudowire_to_mac_6": (1, lambda p: ethernet(labels(100) + addressed(p, "6cb311000001"), ethertype=0x8847)),
    "marvell_edsa_as_ethernet": (1, switch_tag(b"\xda\xda\0\0\xc0\x08\0\0")),
    "marvell_dsa_as_ethernet": (1, switch_tag(b"\xc0\x08\0\0")),
    "broadcom_as_ethernet": (1, switch_tag(b"\0\0\x20\1")),
    "mediatek_as_ethernet": (1, switch_tag(b"\0\2\0\0")),
    "qualcomm_as_ethernet": (1, switch_tag(b"\x80\x82")),
    "realtek_as_ethernet": (1, switch_tag(b"\x88\x99\4\0\0\x20\0\1")),
    "broadcom": (281, switch_tag(b"\0\0\x20\1")),
    "broadcom_prepended": (282, lambda p: b"\x20\0\0\4" + ethernet(p)),
    "marvell_dsa": (284, switch_tag(b"\xc0\x08\0\0")),
    "marvell_edsa": (285, switch_tag(b"\xda\xda\0\0\x60\x08\0\7")),
    "metamako": (1, lambda p: metamako(ethernet(p), EPOCH_NS)),
    "pppoe": (1, lambda p: ethernet(pppoe(p), ethertype=0x8864)),
    "backbone": (1, lambda p: ethernet(bytes(4) + ethernet(p), ethertype=0x88E7)),
    "arista_64": (1, tagged(0xD28B, b"\0\1\0\x10" + b"\7" * 8)),
    "arista_48": (1, tagged(0xD28B, b"\0\1\1\x20" + b"\7" * 6)),
    "cisco_ttag": (1, tagged(0x8905, b"\7" * 6)),
    "vn_tag": (1, tagged(0x8926, bytes(4))),
    "e_tag": (1, tagged(0x893F, bytes(6))),
    "r_tag": (1, tagged(0xF1C1, b"\0\0\0\7")),
    "hsr": (1, tagged(0x892F, b"\0\x40\0\7")),
    "null": (0, lambda p: struct.pack("<I", 30 if p[0] >> 4 == 6 else 2) + p),
    "null_with_ethertype": (0, lambda p: bytes(2) + typed(p)),
    "loop": (108, lambda p: struct.pack("!I", 24 if p[0] >> 4 == 6 else 2) + p),
    "ppp_of_ns3": (9, ppp),
    "ppp_compressed": (9, lambda p: ppp(p)[1:]),
    "ppp_in_hdlc": (50, lambda p: b"\xff\3" + ppp(p)),
    "ppp_with_direction": (204, lambda p: b"\1\xff\3" + ppp(p)),
    "pppoe_link": (51, pppoe),
    "raw": (101, lambda p: p),
    "cisco_hdlc": (104, lambda p: b"\x0f\0" + typed(p)),
    "sll": (113, lambda p: struct.pack("!HHH8s", 0, 1, 6, SRC_MAC) + typed(p)),
    "sll2": (276, sll2),
    "pflog": (117, lambda p: b"\x3d\2".ljust(64, b"\0") + p),
    "nflog": (239, nflog),
    "nflog_with_time": (239, lambda p: nflog(p, time_ns=EPOCH_NS)),
    "pktap": (258, lambda p: struct.pack("<III96x", 108, 1, 1) + ethernet(p)),
    "ppi": (192, lambda p: struct.pack("<xxHI", 8, 105) + wlan(snap(p))),
    "erf_ethernet": (197, lambda p: erf(2, bytes(2) + ethernet(p) + FCS, b"\x85" + bytes(15))),
    "erf_hdlc": (197, lambda p: erf(1, b"\x0f\0" + typed(p))),
    "erf_ip": (197, lambda p: erf(22, p)),
    "netanalyzer": (240, lambda p: b"\0\4\0\0" + ethernet(p) + FCS),
    "mpacket": (274, lambda p: b"\x55" * 7 + b"\xd5" + ethernet(p) + FCS),
    "wlan": (105, lambda p: wlan(snap(p))),
    "wlan_four_addresses_qos_ht": (105, lambda p: wlan(snap(p), 0x88, 0x83, SRC_MAC + bytes(6))),
    "wlan_amsdu": (105, lambda p: wlan(ethernet(snap(p), ethertype=len(p) + 8), 0x88, 1, b"\x80\0")),
    "mesh": (105, mesh),
    "mesh_with_one_address": (105, lambda p: mesh(p, 1)),
    "mesh_with_two_addresses": (127, lambda p: radiotap(mesh(p, 2))),
    "radiotap_padded": (127, lambda p: radiotap(wlan(snap(p), 0x88, 1, bytes(4)) + FCS, 0x30)),
    "prism": (119, lambda p: struct.pack("<II136x", 0x44, 144) + wlan(snap(p))),
    "avs": (163, lambda p: struct.pack("!II56x", 0x80211001, 64) + wlan(snap(p))),
}

# name: the Ethernet frame for an IP packet
TUNNELS = {
    "ip_in_ip": lambda p: ethernet(ip(41 if p[0] >> 4 == 6 else 4, p, **ENDS)),
    "ip_in_ipv6": lambda p: ethernet(ip(41 if p[0] >> 4 == 6 else 4, p, **V6)),
    "srv6": lambda p: ethernet(ip(43, b"\x8f\2\4".ljust(24, b"\0") + ethernet(p), **V6)),
    "etherip": lambda p: ethernet(ip(97, b"\x30\0" + ethernet(p), **ENDS)),
    "gre": lambda p: gre(0, ethertype_of(p), p),
    "gre_with_every_field": lambda p: gre(0xB000, 0x6558, bytes(12) + ethernet(p)),
    "pptp": lambda p: gre(0x3081, 0x880B, bytes(12) + ppp(p)),
    "erspan_1": lambda p: gre(0, 0x88BE, ethernet(p)),
    "erspan_2": lambda p: gre(0x1000, 0x88BE, bytes(4) + b"\x10" + bytes(7) + ethernet(p)),
    "erspan_3": lambda p: gre(0x1000, 0x22EB, bytes(4) + b"\x20" + bytes(10) + b"\1" + bytes(8) + ethernet(p)),
    "vxlan": lambda p: ethernet(vxlan(p)),
    "vxlan_of_linux": lambda p: ethernet(vxlan(p, 8472)),
    "vxlan_gpe": lambda p: on_port(4790, bytes([0x0C, 0, 0, 2 if p[0] >> 4 == 6 else 1, 0, 0, 1, 0]) + p),
    "geneve": lambda p: on_port(6081, b"\2\0\x65\x58\0\0\1\0" + bytes(8) + ethernet(p)),
    "gtp": lambda p: on_port(2152, struct.pack("!BBHI", 0x30, 255, len(p), 1) + p),
    "gtp_of_5g": lambda p: on_port(2152, struct.pack("!BBHI3xB", 0x34, 255, len(p) + 8, 1, 0x85) + b"\1\0\x09\0" + p),
    "gre_in_udp": lambda p: on_port(4754, bytes(2) + typed(p)),
    "mpls_in_udp": lambda p: on_port(6635, labels(100, 200) + p),
    "mpls_in_ip": lambda p: ethernet(ip(137, labels(100) + p, **ENDS)),
    "vxlan_on_the_port_of_gpe": lambda p: ethernet(vxlan(p, 4790)),
    "gtp_with_ethernet": lambda p: on_port(
        2152, struct.pack("!BBHI", 0x30, 255, len(p) + 14, 1) + addressed(p, "443839000001")
    ),
    "pseudowire_in_udp": lambda p: on_port(6635, labels(100) + bytes(4) + ethernet(p)),
    "bare_pseudowire_in_udp": lambda p: on_port(6635, labels(100, 200) + ethernet(p, vlan=7)),
    "erspan_3_with_ip": lambda p: erspan_3(p, 5, 2, 7, frame_type=2),
    "tzsp": lambda p: tzsp(ethernet(p)),
    "tzsp_with_tags": lambda p: tzsp(ethernet(p), b"\0\x28\4\0\0\0\1\x29\2\1\1"),
    "vxlan_in_gre": lambda p: gre(0, 0x0800, vxlan(p)),
}

WRAPPINGS = LINKS | {name: (1, wrap) for name, wrap in TUNNELS.items()}
