"""The script that one would write first: read both captures with dpkt and match them. It derives no curve."""

import sys
from collections.abc import Iterator
from pathlib import Path

import dpkt


def packets(path: str) -> Iterator[tuple[tuple[bytes, bytes, int, bytes], float]]:
    with Path(path).open("rb") as file:
        for time, frame in dpkt.pcap.Reader(file):
            ip = dpkt.ethernet.Ethernet(frame).data
            yield (ip.src, ip.dst, ip.id, ip.data.data), time


if __name__ == "__main__":
    entered = dict(packets(sys.argv[1]))
    print(max(time - entered.pop(identity) for identity, time in packets(sys.argv[2])))
