"""The interfaces of a capture, numbered once for all its files and sections."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from pcapmp.capture.containers.streams import DamageError

MOST_INTERFACES = 16_384  # four times as many as there are VLANs, and within the 16 bits of a packet's `interface`
_FIRST_SESSION = 1 << 31  # indexes from here on stand for mirror sessions; an ifindex is a positive 32-bit number

SOURCE = np.dtype(
    [("source", np.int64), ("number", np.int64)]
)  # a frame's `source`, and its interface's place in `seen`


@dataclass(frozen=True)
class Interface:
    """Where packets were captured."""

    name: str  # as the file gives it, else the number
    link_type: int
    index: int | None = None  # the ifindex or port that each packet's link header names
    description: str = ""
    position: int = 0  # among the interfaces of its pcapng section
    fcs_bytes: int = 0  # the frame check sequence that ends each frame, if the file declares one

    def answers_to(self, text: str) -> bool:
        """Say whether a user who types this text means this interface."""
        number = self.position if self.index is None else self.index
        return bool(text) and text in (self.name, self.description, str(number))


class Interfaces:
    """The interfaces are numbered in the order of their first packets, and listed in `seen`.

    A file declares its interfaces. If each frame also names an ifindex or a port, as in SLL2, every one of those is an
    interface of its own.
    """

    def __init__(self) -> None:
        self.seen: list[Interface] = []
        self.sources = np.empty(0, SOURCE)  # in order of `source`
        self.declared: list[Interface] = []  # a frame's is at FRAME["source"] >> 32
        self._known: dict[Interface, int] = {}
        self._sessions: dict[str, int] = {}

    def declare(self, interface: Interface) -> int:
        """Return FRAME["source"] for an interface's packets. Each file of a rotated set declares the same again."""
        if interface not in self._known:
            self._known[interface] = len(self.declared) << 32
            self.declared.append(interface)
            check_count(len(self.declared))
        return self._known[interface]

    def index_of_session(self, name: str) -> int:
        """Return the index under which a mirror session counts as an interface."""
        return self._sessions.setdefault(name, _FIRST_SESSION + len(self._sessions))

    def add(self, source: int) -> None:
        """Number the interface of a frame whose source is not yet in `sources`."""
        interface, index = self.declared[source >> 32], (source & 0xFFFFFFFF) - 1
        if index >= _FIRST_SESSION:
            name = list(self._sessions)[index - _FIRST_SESSION]
            interface = dataclasses.replace(interface, name=name, description=name.partition("@")[0])
        elif index >= 0:
            # A file merged from two hosts declares an interface for each, and both hosts may use the same index for
            # different interfaces. To keep the names apart, put the declared interface's name before the index, except
            # for the first interface of the section.
            name = str(index) if interface.position == 0 else f"{interface.name}:{index}"
            interface = dataclasses.replace(interface, name=name, index=index)
        check_count(len(self.seen) + 1)
        self.sources = np.insert(self.sources, self.sources["source"].searchsorted(source), (source, len(self.seen)))
        self.seen.append(interface)


def check_count(count: int) -> None:
    """Refuse more interfaces than the limit."""
    if count > MOST_INTERFACES:
        raise DamageError(f"more than {MOST_INTERFACES:,} interfaces, which is the limit")
