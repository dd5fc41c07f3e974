"""Builders of packets and capture files. Checksums are left at zero, as checksum offload leaves them."""

import struct
from ipaddress import ip_address

EPOCH_NS = 1_700_000_000 * 10**9
SRC_MAC, DST_MAC = bytes.fromhex("020000000001"), bytes.fromhex("020000000002")
V6 = {"src": "2001:db8::1", "dst": "2001:db8:1::2"}


def ip(proto, payload, src="192.0.2.2", dst="198.51.100.2", ip_id=0, ttl=64, dscp=0, options=b"", fragment=None):
    """IPv4 or IPv6, as the addresses are. `fragment` is (offset in bytes, whether more follow)."""
    addresses = ip_address(src).packed + ip_address(dst).packed
    offset, more = fragment or (0, False)
    if ip_address(src).version == 6:
        if fragment:
            proto, payload = 44, struct.pack("!BxHI", proto, offset | more, ip_id) + payload
        return struct.pack("!IHBB", 6 << 28 | dscp << 22, len(payload), proto, ttl) + addresses + payload
    length = 20 + len(options)
    fields = 0x40 | length // 4, dscp << 2, length + len(payload), ip_id & 0xFFFF, more << 13 | offset // 8, ttl, proto
    return struct.pack("!BBHHHBB2x", *fields) + addresses + options + payload


def udp_datagram(payload=b"", src_port=4000, dst_port=9000):
    return struct.pack("!HHH2x", src_port, dst_port, 8 + len(payload)) + payload


def udp(payload=b"", src_port=4000, dst_port=9000, **header):
    return ip(17, udp_datagram(payload, src_port, dst_port), **header)


def tcp(payload=b"", sequence=0, ack=0, flags=0x10, src_port=4000, dst_port=9000, tcp_options=b"", **header):
    fields = src_port, dst_port, sequence % 2**32, ack, (5 + len(tcp_options) // 4) << 4, flags, 65535
    return ip(6, struct.pack("!HHIIBBH4x", *fields) + tcp_options + payload, **header)


def fragments(proto, datagram, step, **header):
    """The IP packets that carry a transport header and its payload, `step` bytes in each."""
    starts = range(0, len(datagram), step)
    return [ip(proto, datagram[at : at + step], fragment=(at, at + step < len(datagram)), **header) for at in starts]


def ethertype_of(packet):
    return 0x86DD if packet[0] >> 4 == 6 else 0x0800


def ethernet(packet, vlan=None, pcp=0, ethertype=None, src_mac=SRC_MAC, dst_mac=DST_MAC):
    tag = b"" if vlan is None else struct.pack("!HH", 0x8100, pcp << 13 | vlan)
    return dst_mac + src_mac + tag + struct.pack("!H", ethertype or ethertype_of(packet)) + packet


def sll2(packet, ifindex=2, outgoing=False):
    """For link type 276."""
    return struct.pack("!H2xIHBB8s", ethertype_of(packet), ifindex, 1, 4 * outgoing, 6, SRC_MAC) + packet


def vxlan(packet, port=4789, **header):
    return udp(b"\x08\0\0\0\0\0\x2a\0" + ethernet(packet), 50000, port, src="10.0.0.1", dst="10.0.0.2", **header)


def pcap(records, link_type=1, snap=None, order="<", tick_ns=1, modified=False):
    """A file of (time_ns, frame) records."""
    magic = 0xA1B2CD34 if modified else 0xA1B23C4D if tick_ns == 1 else 0xA1B2C3D4
    pieces = [struct.pack(order + "IHH8xII", magic, 2, 4, snap or 262144, link_type)]
    for time_ns, frame in records:
        kept, (seconds, rest_ns) = frame[:snap], divmod(time_ns, 10**9)
        header = struct.pack(order + "IIII", seconds, rest_ns // tick_ns, len(kept), len(frame))
        pieces += [header, bytes(8 * modified), kept]
    return b"".join(pieces)


def block(kind, body, options=None, order="<"):
    """A pcapng block. `options` maps codes to bytes."""
    body += bytes(-len(body) % 4)
    for code, value in (options or {}).items():
        body += struct.pack(order + "HH", code, len(value)) + value + bytes(-len(value) % 4)
    body += bytes(4 if options else 0)
    length = struct.pack(order + "I", len(body) + 12)
    return struct.pack(order + "I", kind) + length + body + length


def section_block(order="<"):
    return block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1), order=order)


def interface_block(link_type=1, options=None, order="<"):
    return block(1, struct.pack(order + "H2xI", link_type, 0), options, order)


def packet_block(ticks, frame, interface=0, snap=None, options=None, order="<"):
    header = struct.pack(order + "5I", interface, ticks >> 32, ticks & 0xFFFFFFFF, len(frame[:snap]), len(frame))
    return block(6, header + frame[:snap], options, order)


def pcapng(records, link_type=1, snap=None, order="<", names=("eth0",)):
    """A file of (time_ns, frame) or (time_ns, frame, position in `names`) records."""
    interfaces = [interface_block(link_type, {2: name.encode(), 9: b"\x09"}, order) for name in names]
    packets = [packet_block(*record, snap=snap, order=order) for record in records]
    return b"".join([section_block(order), *interfaces, *packets])
