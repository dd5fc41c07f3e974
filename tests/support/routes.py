"""Captures at every point of a path whose hops are known."""

from typing import NamedTuple

import numpy as np

from tests.support import captures

MS, S = 10**6, 10**9


class Packet(NamedTuple):
    time_ns: int
    number: int
    size: int  # of the frame
    port: int
    src: str = "192.0.2.2"
    dst: str = "198.51.100.2"


def bursts(rate_bps, seconds=6, port=9000, seed=0, **addresses):
    """Bursts of 2 to 30 packets at 100 Mbit/s."""
    random = np.random.default_rng(seed)
    starts_ns = random.uniform(0, seconds * S, int(rate_bps * seconds / 8 / 1250 / 16))
    times_ns = sorted(int(start + 100_000 * k) for start in starts_ns for k in range(random.integers(2, 31)))
    return [Packet(time_ns, number, 1250, port, **addresses) for number, time_ns in enumerate(times_ns)]


def steady(rate_bps, seconds=6, port=5004, size=214, **addresses):
    times_ns = np.arange(port, seconds * S, size * 8e9 / rate_bps)
    return [Packet(int(time_ns), number, size, port, **addresses) for number, time_ns in enumerate(times_ns)]


def queue(rate_bps, transit_ns=2 * MS, buffer_bytes=np.inf):
    def hop(packets):
        free_ns, left = 0, []
        for packet in packets:
            if (free_ns - packet.time_ns) * rate_bps / 8e9 <= buffer_bytes:
                free_ns = max(free_ns, packet.time_ns) + packet.size * 8e9 / rate_bps
                left.append(packet._replace(time_ns=int(free_ns + transit_ns)))
        return left

    return hop


def firewall(blocked_port=None, **rewritten):
    return lambda packets: [
        packet._replace(time_ns=packet.time_ns + 50_000, **rewritten)
        for packet in packets
        if packet.port != blocked_port
    ]


def along(packets, *hops, joining=None, leaving=None):
    """The packets at each point. `joining` has those first seen at a point, and `leaving` a port last seen there."""
    points = [sorted(packets)]
    for number, hop in enumerate(hops):
        staying = [packet for packet in points[-1] if packet.port != (leaving or {}).get(number)]
        points.append(sorted(hop(staying) + (joining or {}).get(number + 1, [])))
    return points


def write(folder, points, ahead_ns=None):
    """One capture for each point: a.pcap, b.pcap and so on. Replies have a TTL that falls the other way."""
    folder.mkdir(exist_ok=True, parents=True)
    files = [folder / f"{chr(ord('a') + number)}.pcap" for number in range(len(points))]
    for number, (file, packets) in enumerate(zip(files, points, strict=True)):
        start_ns = captures.EPOCH_NS + (ahead_ns[number] if ahead_ns else 0)
        records = [(start_ns + packet.time_ns, _frame(packet, number)) for packet in packets]
        file.write_bytes(captures.pcap(records, snap=96))
    return files


def _frame(packet, point):
    ttl = 40 + point if packet.dst == "192.0.2.2" else 64 - point
    payload = packet.number.to_bytes(8).ljust(packet.size - 42, b"\0")
    header = {"src": packet.src, "dst": packet.dst, "ip_id": packet.number, "ttl": ttl}
    return captures.ethernet(captures.udp(payload, 4000, packet.port, **header))
