"""The unit in which a capture's packets are handed on."""

from typing import NamedTuple

from pcapmp.matching.identity import Records


class Batch(NamedTuple):
    """Some packets, and what was known of their capture by the last of them.

    A reader runs ahead of those who use its packets, so by then the capture itself would tell of a later moment.
    """

    packets: Records
    flows: Records
    resolution_ns: int
    share: float | None = None  # of the capture that has been read, where that is known
