"""What the decoder says about a packet and about its flow. Both describe the innermost network packet."""

import numpy as np

PACKET = np.dtype(
    [
        ("time_ns", np.int64),
        # A hash of what even NAT leaves alone: protocol, payload_bytes, fragment offset, TCP's sequence and
        # acknowledgement numbers and flags, ICMP's type and sequence, and the first `digest_bytes` of the payload.
        # Of TCP's payload it takes TCP_ALLOWANCE bytes fewer.
        # It leaves out addresses, ports, ICMP's identifier, ip_id, checksums, and IP and TCP options.
        # Three fields are not hashed but added, each times a weight: see LENGTH_WEIGHT.
        ("digest", np.uint64),
        ("size", np.uint32),  # network-layer length, without overhead
        ("flow", np.uint32),  # row of the reader's flow table
        ("sequence", np.uint32),  # TCP: the sequence number. A fragment: its offset in bytes
        ("acknowledgement", np.uint32),  # TCP: the acknowledgement number, else 0
        ("payload_bytes", np.uint32),  # after the transport header. A fragment: after the IP headers
        ("ip_id", np.uint16),  # IPv4's identification, or the low half of that of IPv6's fragment header, else 0
        ("ip_id_high", np.uint8),  # the two bytes of the high half, folded into one so that a record keeps to 48 bytes
        ("ecn", np.uint8),  # 0 without IP
        ("frame", np.uint32),  # Wireshark's frame number: from 1, with skipped frames counted, and on through a set
        ("interface", np.uint16),  # position in the reader's list of interfaces
        ("ttl", np.uint8),  # 0 without IP
        ("flags", np.uint8),
    ],
    align=True,
)

# Bits of PACKET["flags"]
FRAGMENT = 1  # the first fragment too
MORE_FRAGMENTS = 2
TCP_SEGMENT = 4  # `sequence` and `payload_bytes` give a range of the byte stream
SHORT_DIGEST = 8  # the capture cut this packet before all that `digest` should cover
OUTGOING = 16  # the capture says that its host sent the packet
INCOMING = 32  # the capture says that its host received the packet
TUNNELLED = 64
RETRIED = 128  # the link says that it has tried to send this frame before, as 802.11 does

FLOW = np.dtype(
    [
        # An IP address as a 128-bit number (IPv4 in the low 32 bits); without IP, the MAC address.
        ("src_high", np.uint64),
        ("src_low", np.uint64),
        ("dst_high", np.uint64),
        ("dst_low", np.uint64),
        ("src_port", np.int32),  # -1 stands for "none" in this and the fields below
        ("dst_port", np.int32),
        ("ethertype", np.int32),  # 0x0800 and 0x86DD mark IP, whatever the link type
        ("vlan", np.int16),
        ("proto", np.int16),
        ("dscp", np.int8),
        ("pcp", np.int8),
        ("local", np.bool_),  # stays on its link: ARP, neighbour discovery, STP, LLDP, link-local multicast
    ],
    align=True,
)

# Offload changes a packet's length, and some firewalls change TCP's numbers. A digest holds these as a weighted sum,
# so that matching can subtract them again without reading the packet twice. The weights are arbitrary odd numbers.
LENGTH_WEIGHT, SEQUENCE_WEIGHT, ACKNOWLEDGEMENT_WEIGHT = 0x2D358DCCAA6C78A5, 0x4B33A62ED433D4A3, 0x589965CC75374CC3

DIGEST_BYTES = 64  # the most payload that a digest covers
# A digest covers this many bytes less of a TCP payload than of any other. TCP's header may be this much longer than
# UDP's, so one snap length keeps less of TCP's payload. All packets are hashed up to one common limit, `digest_bytes`,
# and without the allowance TCP would lower that limit for UDP too. TCP can spare the bytes, because its sequence and
# acknowledgement numbers identify a segment well enough.
TCP_ALLOWANCE = 52
HEADERS_CUT = -1  # as `digest_bytes`: of the transport header, cover only TCP's sequence number
