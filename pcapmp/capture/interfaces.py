"""The interfaces of a capture, numbered once for all its files and sections."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcapmp.capture.streams import DamageError

MOST_INTERFACES = 65_535


@dataclass(frozen=True)
class Interface:
    """Where packets were captured."""

    name: str  # as the file gives it, else the number
    link_type: int
    index: int | None = None  # the ifindex or port that each packet's link header names
    description: str = ""
    position: int = 0  # among the interfaces of its pcapng section

    def answers_to(self, text: str) -> bool:
        """Whether a user who types this means this interface."""
        number = self.position if self.index is None else self.index
        return bool(text) and text in (self.name, self.description, str(number))


class Interfaces:
    """Files declare interfaces, and link headers such as SLL2 subdivide them. `seen` lists those with packets."""

    def __init__(self) -> None:
        self.seen: list[Interface] = []
        self._declared: list[Interface] = []
        self._sources: dict[Interface, int] = {}
        self._numbers: dict[int, int] = {}

    def declare(self, interface: Interface) -> int:
        """The value of FRAME["source"] for its packets. Each file of a rotated set declares the same ones again."""
        if interface not in self._sources:
            self._sources[interface] = len(self._declared) << 32
            self._declared.append(interface)
            check_count(len(self._declared))
        return self._sources[interface]

    def numbers(self, frames: NDArray[Any]) -> int | NDArray[np.uint16]:
        """Each frame's position in `seen`."""
        sources = frames["source"]
        if (sources == sources[0]).all():
            return self._number(int(sources[0]))
        distinct = np.unique(sources)
        return np.array([self._number(source) for source in distinct.tolist()], np.uint16)[
            distinct.searchsorted(sources)
        ]

    def _number(self, source: int) -> int:
        if source not in self._numbers:
            interface, index = self._declared[source >> 32], (source & 0xFFFFFFFF) - 1
            if index >= 0:
                # The same index on two declared interfaces (two hosts' files, merged) is two interfaces.
                name = str(index) if interface.position == 0 else f"{interface.name}:{index}"
                interface = dataclasses.replace(interface, name=name, index=index)
            self._numbers[source] = len(self.seen)
            self.seen.append(interface)
            check_count(len(self.seen))
        return self._numbers[source]


def check_count(count: int) -> None:
    """Refuses more interfaces than a packet's record can tell apart."""
    if count > MOST_INTERFACES:
        raise DamageError(f"more than {MOST_INTERFACES:,} interfaces, which is the limit")
