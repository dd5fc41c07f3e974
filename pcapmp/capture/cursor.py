"""The decoder's place in a frame, and what it has learnt on the way there."""

import numpy as np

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
            "saw_ip",
            "kept",  # payload bytes captured, where the digest might want more; else DIGEST_BYTES
        )
    ]
)
