"""Ways to recognise a packet that the path has rewritten.

A *mark* is a hash of some of a packet's fields, without its addresses and ports. Each mark leaves out what one kind of
middlebox changes. A looser mark survives more rewriting, and is more often equal by chance, so marks only suggest: the
survey takes the clocks' offset from many of them, and pairing takes them as votes on how a conversation is rewritten.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcapmp.capture.records import ACKNOWLEDGEMENT_WEIGHT, LENGTH_WEIGHT, SEQUENCE_WEIGHT
from pcapmp.matching.identity import Keys, Mask, Records, is_fragment, is_segment, is_tcp, mix


class Mark(NamedTuple):
    keys: Callable[[Records], Keys]
    applies: Callable[[Records], Mask]  # to which packets


def length_term(packets: Records) -> Keys:
    """Return what each packet's length adds to its digest."""
    return np.asarray(packets["payload_bytes"] * np.uint64(LENGTH_WEIGHT))


def numbers_term(packets: Records) -> Keys:
    """Return what TCP's sequence and acknowledgement numbers add to each digest."""
    sequence = packets["sequence"] * np.uint64(SEQUENCE_WEIGHT)
    return np.asarray((sequence + packets["acknowledgement"] * np.uint64(ACKNOWLEDGEMENT_WEIGHT)) * is_tcp(packets))


def payload_digests(packets: Records) -> Keys:
    """Return a hash of the protocol, TCP's flags, and as much of the payload's start as the captures keep."""
    return np.asarray(packets["digest"] - length_term(packets) - numbers_term(packets))


def _any(packets: Records) -> Mask:
    return np.ones(len(packets), np.bool_)


def _has_ip_id(packets: Records) -> Mask:
    return np.asarray(packets["ip_id"] != 0)


def _may_be_a_first_piece(packets: Records) -> Mask:
    return np.asarray(_has_ip_id(packets) & (is_segment(packets) | (is_fragment(packets) & (packets["sequence"] == 0))))


# Survives NAT.
EXACT = Mark(lambda packets: mix(packets["digest"], packets["ip_id"]), _any)
# Survives new TCP sequence numbers, and being the first piece of a frame that offload cuts or merges.
PAYLOAD_AND_ID = Mark(lambda packets: mix(payload_digests(packets), packets["ip_id"]), _has_ip_id)
# Survives a new IP identification. TCP data goes by its sequence number alone, which survives offload as well.
CONTENT = Mark(lambda packets: np.where(is_segment(packets), mix(packets["sequence"]), packets["digest"]), _any)
# Survives both a new IP identification and new TCP sequence numbers. It includes the length and TCP's flags, so a SYN
# or an odd length stands out even where a short snap length leaves nothing of the payload.
PAYLOAD_AND_LENGTH = Mark(lambda packets: packets["digest"] - numbers_term(packets), is_tcp)
# Survives a new IP identification, new TCP sequence numbers, and offload.
PAYLOAD = Mark(payload_digests, _any)
# Survives new sequence numbers together with offload, which moves TCP's flags to the last piece; and fragmentation.
ID_ALONE = Mark(lambda packets: mix(packets["ip_id"]), _may_be_a_first_piece)

MARKS = (EXACT, PAYLOAD_AND_ID, CONTENT, PAYLOAD_AND_LENGTH, PAYLOAD, ID_ALONE)  # the most trustworthy first
