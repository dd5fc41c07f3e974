"""A few flows through a path, with a random choice of what hosts and middleboxes do to each, and the true answer."""

import numpy as np

from tests.matching.scenes import MS, US
from tests.support.captures import EPOCH_NS, V6, fragments, pcap, tcp, udp, udp_datagram
from tests.support.encapsulations import WRAPPINGS

MISHAPS = ("copies", "nat", "rebinding", "both_ends", "nat64", "new_ids", "new_numbers", "gso", "gro", "fragments")
PACKETS, PAYLOAD_BYTES, FRAME_PACKETS = 60, 200, 4


class Story:
    """Each flow draws its own mishaps, unless they are given. Copies are made of a whole capture.

    `wrappings` names the link or tunnel in which each of the two captures sees the packets.
    """

    def __init__(self, seed, mishaps=None, wrappings=("ethernet", "ethernet")):
        self._wrappings = wrappings
        self._rng = rng = np.random.default_rng(seed)
        self._told, self._sides, self._passed, self._lost = [seed], ([], []), [], 0

        def draw():
            return {each for each in MISHAPS if rng.random() < 0.25} if mishaps is None else set(mishaps)

        self._copies = rng.integers(1, 7, 2).tolist() if "copies" in draw() else [1, 1]
        for number in range(rng.integers(1, 4)):
            self._add_flow(number, draw() - {"copies"})

    def __repr__(self):
        return f"{self._told}, copies {self._copies}, in {self._wrappings}"

    def captures(self):
        for side, count, name in zip(self._sides, self._copies, self._wrappings, strict=True):
            link_type, wrap = WRAPPINGS[name]
            timed = [(EPOCH_NS + int(time_ns) + k * US, wrap(packet)) for time_ns, packet in side for k in range(count)]
            headers_bytes = len(wrap(udp(bytes(100)))) - len(udp(bytes(100)))
            yield pcap(sorted(timed, key=lambda record: record[0]), link_type, snap=146 + headers_bytes)

    def counts(self):
        duplicates = sum(len(side) * (count - 1) for side, count in zip(self._sides, self._copies, strict=True))
        counts = {"packets": len(self._passed), "lost": self._lost, "duplicates": duplicates}
        return {name: count for name, count in counts.items() if count}

    def delays_and_sizes(self):
        return sorted(self._passed)

    def _add_flow(self, number, mishaps):
        rng = self._rng
        is_tcp = "new_numbers" in mishaps or rng.random() < 0.4
        if "fragments" in mishaps and len(mishaps) > 1:  # fragments are tied to their datagram by the identification
            mishaps -= {"nat64", "new_ids", "gso", "gro", "new_numbers"}
        is_tcp &= "fragments" not in mishaps
        mishaps -= {"gro"} if "gso" in mishaps else set()
        ipv6 = "nat64" in mishaps or (rng.random() < 0.3 and not mishaps & {"fragments", "new_ids", "nat", "both_ends"})
        self._told.append(("tcp" if is_tcp else "udp", "v6" if ipv6 else "v4", *sorted(mishaps)))
        payloads = [rng.bytes(PAYLOAD_BYTES) for _ in range(PACKETS)]
        first, first_id, shift = rng.integers(2**32, size=3).tolist()
        new_ids = rng.integers(1, 2**16, PACKETS).tolist()

        def packets(n, count, outside):
            header = {"src_port": 4000 + number, "ttl": 64 - outside, "ip_id": first_id % 60_000 + n + 1}
            header |= V6 if ipv6 and not (outside and "nat64" in mishaps) else {}
            if outside:
                header |= {"src": "203.0.113.1", "src_port": 7000 + number} if mishaps & {"nat", "both_ends"} else {}
                header |= {"dst": "10.0.0.9", "dst_port": 80} if "both_ends" in mishaps else {}
                header |= {"src_port": 8000 + number} if "rebinding" in mishaps and n >= PACKETS // 3 else {}
                header |= {"ip_id": new_ids[n]} if mishaps & {"new_ids", "nat64"} else {}
            payload, moved = b"".join(payloads[n : n + count]), shift * (outside and "new_numbers" in mishaps)
            if is_tcp:
                return [tcp(payload, first + n * PAYLOAD_BYTES + moved, (1 + 3 * moved) % 2**32, **header)]
            if outside and "fragments" in mishaps:
                ports = header.pop("src_port"), header.pop("dst_port", 9000)
                return fragments(17, udp_datagram(payload, *ports), 120, **header)
            return [udp(payload, **header)]

        arrival_ns = np.cumsum(rng.integers(2 * MS, 3 * MS, PACKETS))
        departure_ns = arrival_ns + rng.integers(MS, 2 * MS, PACKETS)
        # GRO merges only packets that follow each other. The last packets pass, so that no loss counts as outside.
        lost = [] if "gro" in mishaps else rng.choice(np.arange(10, PACKETS - 10, 7), rng.integers(3), replace=False)
        if "gso" in mishaps:
            arrival_ns = arrival_ns[::FRAME_PACKETS].repeat(FRAME_PACKETS)
        if "gro" in mishaps:
            departure_ns = departure_ns[FRAME_PACKETS - 1 :: FRAME_PACKETS].repeat(FRAME_PACKETS)
        for outside, (times_ns, offload) in enumerate([(arrival_ns, "gso"), (departure_ns, "gro")]):
            count = FRAME_PACKETS if offload in mishaps else 1
            for n in range(0, PACKETS, count):
                if not (outside and n in lost):
                    self._sides[outside].extend((times_ns[n], each) for each in packets(n, count, outside))
        size = 14 + len(packets(0, 1, 0)[0])
        self._passed += [(int(delay_ns), size) for delay_ns in np.delete(departure_ns - arrival_ns, lost)]
        self._lost += len(lost)
