"""How much of each conversation went unmatched while both captures ran."""

import numpy as np
from numpy.typing import NDArray

from pcapmp.matching.identity import Mask


class Census:
    """`packets` and `bytes` have a row for each conversation, and a column for each side."""

    def __init__(self, conversations: int) -> None:
        self.packets, self.bytes = np.zeros((2, conversations, 2), np.int64)
        # Of those bytes, the ones lost between pairs of their own conversation. That is what a queue's drops look like.
        self.dropped_bytes = np.zeros(conversations, np.int64)

    def add(
        self, conversation: NDArray[np.int32], side: NDArray[np.integer], size: NDArray[np.int32], dropped: Mask
    ) -> None:
        """Add strays to their conversations' counts. Each array has one entry for each stray."""
        lane = 2 * conversation.astype(np.intp) + side
        self.packets += np.bincount(lane, minlength=self.packets.size).reshape(-1, 2)
        self.bytes += np.bincount(lane, size, self.bytes.size).astype(np.int64).reshape(-1, 2)
        self.dropped_bytes += np.bincount(conversation, size * dropped, len(self.dropped_bytes)).astype(np.int64)
