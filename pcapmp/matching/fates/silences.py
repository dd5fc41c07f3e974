"""Packets that entered while the other capture recorded nothing at all.

A capture file does not say when it ran, so a path that was down looks like a capture that was not running.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pcapmp.errors import Notice
from pcapmp.matching.identity import Mask
from pcapmp.units import format_duration

_FEWEST_PACKETS = 3  # one or two may have been in flight for longer than any packet that was matched
# Two captures that are started by hand differ by a moment. So a silence gets a warning only if the packets that entered
# during it number at least this share of the pairs, or if it lasts at least _NOTABLE_NS.
_NOTABLE_SHARE = 0.01
_NOTABLE_NS = 1_000_000_000
_ENDS = (
    ("before", "first", "started late", "was not yet forwarding"),
    ("after", "last", "was stopped early", "stopped forwarding"),
)


class Silences:
    """Counts the packets that lie beyond the ends of the other capture.

    Each array is indexed by the end (before its first record, after its last), then by the side that saw the packets.
    """

    def __init__(self) -> None:
        self._entered, self._left, self._longest_ns = np.zeros((3, 2, 2), np.int64)

    def add(self, end: int, side: NDArray[np.integer], entered: Mask, beyond_ns: NDArray[np.int64]) -> None:
        """Count the packets that lie past one end of the other capture. Those have a positive `beyond_ns`."""
        for each in (0, 1):
            own = (side == each) & (beyond_ns > 0)
            self._entered[end, each] += np.count_nonzero(own & entered)
            self._left[end, each] += np.count_nonzero(own & ~entered)
            self._longest_ns[end, each] = beyond_ns[own].max(initial=self._longest_ns[end, each])

    def notices(self, pairs: int) -> Iterator[Notice]:
        notable = (self._entered >= _NOTABLE_SHARE * pairs) | (self._longest_ns >= _NOTABLE_NS)
        # If packets still came out of the path in that time, the path was up, and only the capture had stopped.
        doubtful = notable & (self._entered >= _FEWEST_PACKETS) & (self._left < _FEWEST_PACKETS)
        for end, side in np.argwhere(doubtful).tolist():
            when, record, capture, path = _ENDS[end]
            count, longest = self._entered[end, side], format_duration(int(self._longest_ns[end, side]))
            yield Notice(
                "silence",
                f"{count:,} packets entered up to {longest} {when} the {('egress', 'ingress')[side]} capture's "
                f"{record} record, and count as outside: either that capture {capture}, or the path {path} and "
                "they were lost",
            )
