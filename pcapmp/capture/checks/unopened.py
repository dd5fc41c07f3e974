"""Tunnels and EtherTypes that the decoder could not look into.

They are no fault in themselves: if both captures have them, their packets match as they are. But where packets go
unmatched, one capture may hold them in a wrapping that the other does not, and a message should name it.
"""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcapmp.runtime.words import Bytes

_SAMPLE_FRAMES = 64  # of a batch: enough to meet whatever makes up a few per cent of it
_SEARCHED_BYTES = 160  # of a frame: Ethernet, IPv6, UDP, a tunnel header of 80 bytes, and Ethernet again
_LEAST_SHARE = 0.02  # of the sampled packets; a payload can look like an IP header by chance, but not that often
_LISTED = 5

_ICMP, _TCP, _UDP, _GRE, _ESP, _ICMPV6 = 1, 6, 17, 47, 50, 58
_ENCRYPTED_PORTS = {1194: "OpenVPN", 4500: "IPsec", 51820: "WireGuard"}
_ETHERTYPES = {
    0x8892: "PROFINET",
    0x88A4: "EtherCAT",
    0x88B8: "GOOSE",
    0x88BA: "sampled values",
    0x88E5: "MACsec",
    0x88F7: "PTP",
    0x894F: "NSH",
}


class Unopened:
    """Counts the unopened tunnels and EtherTypes among a sample of the packets."""

    def __init__(self) -> None:
        self._sampled = 0
        self._counts: Counter[str] = Counter()

    @property
    def shares(self) -> dict[str, float]:
        """Return the commonest kinds of unopened tunnel, each with its share of the sampled packets."""
        commonest = self._counts.most_common(_LISTED)
        return {what: count / self._sampled for what, count in commonest if count >= _LEAST_SHARE * self._sampled}

    def sample(
        self, data: Bytes, frames: NDArray[Any], packets: NDArray[Any], flows: NDArray[Any], rows: NDArray[np.intp]
    ) -> None:
        """Count the unopened tunnels in a batch. `rows` are the frames that gave a packet."""
        rows = rows[:: len(rows) // _SAMPLE_FRAMES + 1]
        self._sampled += len(rows)
        flows = flows[packets["flow"][rows]]
        holds_ip = _holds_ip(data, frames[rows], packets["size"][rows])
        keys = flows[["ethertype", "proto", "src_port", "dst_port"]][~flows["local"]].tolist()
        for (key, inside), count in Counter(zip(keys, holds_ip[~flows["local"]].tolist(), strict=True)).items():
            if what := _describe(*key, holds_ip=inside):
                self._counts[what] += count


def _describe(ethertype: int, proto: int, src_port: int, dst_port: int, *, holds_ip: bool) -> str | None:
    inside = "a tunnel with IP packets inside"
    if proto < 0:
        known = _ETHERTYPES.get(ethertype, inside if holds_ip else "not IP")
        return f"EtherType {ethertype:#06x} ({known})"
    if proto == _ESP:
        return "IP protocol 50 (IPsec, an encrypted tunnel)"
    if proto == _UDP:
        for port in {src_port, dst_port} & _ENCRYPTED_PORTS.keys():
            return f"UDP port {port} ({_ENCRYPTED_PORTS[port]}, an encrypted tunnel)"
        return f"UDP port {dst_port} ({inside})" if holds_ip else None
    if proto == _GRE:
        return "IP protocol 47 (a GRE tunnel)"
    # An ICMP error quotes a packet, and TCP may carry anything.
    return f"IP protocol {proto} ({inside})" if holds_ip and proto not in (_ICMP, _ICMPV6, _TCP) else None


def _holds_ip(data: Bytes, frames: NDArray[Any], size: NDArray[np.uint32]) -> NDArray[np.bool_]:
    """Say whether each packet seems to hold an inner IP packet.

    The sign is an IP header that states a length shorter than the packet's own `size`, and that length ends exactly at
    the end of the frame, or four bytes earlier to leave room for an FCS.
    """
    at = frames["start"][:, None].astype(np.int64) + np.arange(_SEARCHED_BYTES + 5)
    window = data.take(at, mode="clip").astype(np.int32)
    at, first, words = at[:, :_SEARCHED_BYTES], window[:, :_SEARCHED_BYTES], window[:, :-1] << 8 | window[:, 1:]
    length = np.where(first == 0x45, words[:, 2:-2], np.where(first >> 4 == 6, 40 + words[:, 4:], 0))
    spare = frames["wire_end"][:, None] - at - length
    fits = ((spare == 0) | (spare == 4)) & (at + 6 <= frames["end"][:, None])
    return np.asarray((fits & (length >= 20) & (length < size[:, None])).any(axis=1))
