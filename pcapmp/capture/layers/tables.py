"""The state of the decoding kernels."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# The decoder's place in a frame, and what it has learnt on the way there
CURSOR = np.dtype(
    [
        (name, np.int64)
        for name in (
            "at",  # the next header
            "end",  # of what was captured of the present packet. Nothing at or past it may be read
            "wire_end",  # of the present packet, had it not been cut
            "depth",  # tunnels entered
            "fragment",  # records.FRAGMENT and records.MORE_FRAGMENTS
            "offset",  # of a fragment, in bytes
            "datagram",  # a hash of what the fragments of one datagram share
            "outer_datagram",  # the same for a fragmented tunnel packet, else 0
            "mirrored_tag",  # the VLAN and priority that a mirror gives for the next frame: see `tunnels`
            "saw_ip",  # the frame has an IP header at some depth
            "kept",  # payload bytes captured, if the snap length cut what a digest covers; else DIGEST_BYTES
        )
    ]
)

STATE = np.dtype(
    [
        (name, np.int64)
        for name in (
            "digest_bytes",
            "most_tunnels",  # how many nested tunnels the decoder may enter
            "flows",  # how many rows of the flow table are in use
            "payload_limit",  # the least payload kept of a packet that was cut
            "first_ns",
            "last_ns",
            "earlier_frames",  # how many frames the capture has before the present batch
            "placed",  # how many frames of that batch `decode_plain` has placed
            # Counts of packets
            "ip_packets",
            "cut_headers",  # cut within the transport header
            "cut_tunnels",  # cut within a tunnel's headers, and so taken as the outer packet
        )
    ]
)


class Tables(NamedTuple):
    """What the decoder keeps from one batch to the next."""

    state: NDArray[Any]  # one STATE
    cursor: NDArray[Any]  # one CURSOR
    flows: NDArray[Any]
    slots: NDArray[np.int64]
    datagrams: NDArray[Any]
    sources: NDArray[Any]  # as in `Interfaces`
