"""The causes of loss, and the record of what has been found in one direction."""

import enum
from collections import defaultdict

import numpy as np

from pcapmp.losses.odds import Flags
from pcapmp.losses.surroundings import Surroundings


class Cause(enum.IntEnum):
    """Why a packet was lost. The table `losses` has the names in lower case."""

    NOT_LOST = 0
    RANDOM = 1  # nothing sets it apart from the delivered packets
    QUEUE = 2  # its queue was long: tail drop or active queue management
    POLICER = 3  # a token bucket, of bytes or of packets, was empty
    IN_FLIGHT = 4  # the path held as many packets as it ever does, though none queued, as with netem's limit
    BLOCKED = 5  # its flow never got through
    SIZE = 6  # no packet as large got through: an MTU black hole
    OUTAGE = 7  # nothing got through for a while
    CAPTURE = 8  # it was delivered, and the capture missed it
    ACK_FILTER = 9  # a TCP acknowledgement that a newer one replaced in the queue


class Findings:
    """Each lost packet's cause so far, in the order of `Surroundings`. All start as RANDOM."""

    def __init__(self, losses: Surroundings) -> None:
        self.losses = losses
        self.cause = np.full(len(losses.rows), Cause.RANDOM, np.uint8)
        self.figures: defaultdict[Cause, dict[str, float]] = defaultdict(dict)  # by column of the table `losses`
        self.subjects: dict[Cause, str] = {}  # which traffic a cause hit, if not all
        self.calm_packets = losses.delivered  # the delivered packets that met no queue long enough to drop

    @property
    def open(self) -> Flags:
        """The losses that no cause explains yet."""
        return np.asarray(self.cause == Cause.RANDOM)
