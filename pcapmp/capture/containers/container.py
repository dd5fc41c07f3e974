"""What the readers of pcap and pcapng share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray

from pcapmp.capture.containers.interfaces import Interfaces
from pcapmp.capture.containers.streams import DamageError
from pcapmp.capture.containers.window import Window
from pcapmp.capture.frames import BATCH_FULL, LARGEST_RECORD_BYTES, NEEDS_ATTENTION


class Container(ABC):
    """Finds the frames of one file. A compiled loop takes the packet records, and leaves all others to `_attend`."""

    name: str

    def __init__(self, window: Window, interfaces: Interfaces) -> None:
        self.window = window
        self._interfaces = interfaces
        self.truncation: str | None = None  # how the file ends, if not after a whole record
        self.link_types: set[int] = set()
        self.resolution_ns = 1
        self.dropped = 0  # by the capturing host, as far as the file says
        self.other_frames = 0  # records before the latest batch that hold no packet, but have a number in Wireshark
        self.absurd_times_ns: tuple[int, ...] = ()  # the least and the greatest of the times beyond LATEST_NS

    def frames(self, target: NDArray[Any]) -> Iterator[NDArray[Any]]:
        """Slices of `target`, some of them empty. Each describes `window.data` until the next is asked for."""
        while self.truncation is None:
            count, stop = self._find(target)
            yield target[:count]
            if stop == NEEDS_ATTENTION:
                self._attend()
            elif stop != BATCH_FULL and not self.window.need(self.window.available + 1):
                if self.window.available or self.window.cut:
                    self._cut_short()
                return

    @abstractmethod
    def _find(self, target: NDArray[Any]) -> tuple[int, int]:
        """Describes the buffered records in `target` and moves past them. Gives their number, and why it stopped."""

    @abstractmethod
    def _attend(self) -> None:
        """Deals with the record at which `_find` stopped with NEEDS_ATTENTION."""

    def _cut_short(self) -> None:
        self.truncation = "is cut short"

    def _zero_tail(self, after: int, fault: str) -> None:
        """Raises `fault`, unless the file is all zeros from `after` bytes further on.

        A host that crashes leaves zeros where it had allocated space for the capture and not yet written to it.
        """
        position = self.window.position
        self.window.skip(after)
        if not self.window.only_zeros_remain():
            raise damage(position, fault)
        self.truncation = "ends in zeros"


def damage(position: int, fault: str) -> DamageError:
    """Return the error for a record that cannot be right."""
    return DamageError(f"damaged at byte {position:,}: {fault}")


def oversized(length: int) -> str:
    """Return the fault of a record beyond the limit."""
    return f"a record claims {length:,} bytes, and the limit is {LARGEST_RECORD_BYTES:,}"
