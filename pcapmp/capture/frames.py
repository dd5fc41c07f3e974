"""A frame is one record of a capture file: where its bytes lie, and what header they start with."""

import numpy as np

FRAME = np.dtype(
    [
        ("time_ns", np.int64),
        ("source", np.int64),  # the declared interface << 32, plus 1 + the port or ifindex that a link header names
        ("src_mac", np.int64),  # from a link header other than Ethernet
        ("dst_mac", np.int64),
        ("start", np.int32),  # offsets into the buffer
        ("end", np.int32),
        ("wire_end", np.int32),  # where the frame would end had it not been cut, without a declared FCS
        ("layer", np.int32),
        ("link_type", np.uint16),
        ("flags", np.uint8),  # records.OUTGOING and records.INCOMING
        ("time_fault", np.int8),  # 0, NO_TIME or BAD_TIME
        ("big_endian", np.bool_),  # the byte order of the host that wrote the file
    ],
    align=True,
)

BATCH_FRAMES = 32_768
LARGEST_RECORD_BYTES = 16 << 20
LONGEST_FRAME_BYTES = 1 << 30  # a claim beyond this is capped, so that offsets stay within 32 bits
LATEST_NS = (1 << 62) - 1  # the year 2116: differences of times must fit in 64 bits
ETHERNET_LINK = 1

# A layer is an EtherType, or one of these small numbers, or the reason for which decoding stopped.
LINK, ANY_IP, LLC, PPP, EXTENSION, TRANSPORT, OPAQUE = range(1, 8)
IPV4, ARP, ETHERNET, IPV6, MPLS, PPP_CONTROL = 0x0800, 0x0806, 0x6558, 0x86DD, 0x8847, 0x880B
SMALLEST_ETHERTYPE = 0x0600

CUT, MALFORMED, TOO_DEEP, UNKNOWN_LINK, NO_DATA, ENCRYPTED, AGGREGATED, TUNNEL_REST, NO_TIME, BAD_TIME = range(
    -1, -11, -1
)
PENDING = 1  # the outcome of a frame that is yet to be decoded; that of a packet is 0
REASONS = {
    CUT: "cut before the end of the network header",
    MALFORMED: "malformed header",
    TOO_DEEP: "headers nested too deeply",
    UNKNOWN_LINK: "unsupported link type",
    NO_DATA: "link frame without a packet",
    ENCRYPTED: "encrypted 802.11 frame",
    AGGREGATED: "aggregated or fragmented link frame",
    TUNNEL_REST: "later fragment of a tunnel packet",
    NO_TIME: "no timestamp",
    BAD_TIME: "impossible timestamp",
}

# Why a kernel that finds frames returned
NEEDS_BYTES, BATCH_FULL, NEEDS_ATTENTION = range(3)
