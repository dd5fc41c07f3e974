"""The real step of a capture's clock, which may be far coarser than the unit in which the file writes its times."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcapmp.capture.frames import SECOND_NS
from pcapmp.errors import Notice
from pcapmp.units import format_duration

# Software timestamps jitter by some microseconds anyway, so a finer tick than this is not worth a word.
COARSE_TICK_NS = 10_000

_FEWEST_PACKETS = 10  # fewer may well be whole microseconds, or share one time, by chance
_FEWEST_STEPS = 8  # a step is the gap between two times; fewer may be multiples of the shortest by chance
_TIED_SHARE = 0.05  # this share of packets must repeat the time before; an exact clock gives next to none
# A timer interrupt comes a little early or late, so steps are multiples of the tick only within this share of it.
# That error adds up over a long step, so only steps of a few ticks are tested.
_TICK_JITTER, _LONGEST_TESTED_TICKS = 0.05, 4
_ODD_SHARE = 0.05  # of the steps, which may miss the grid: the clock is adjusted now and then, or a tick is held up

# The clock is frozen if two packets this many rows apart have one time, and it then stands still for a millisecond.
# The largest batch that drivers stamp together is 64 packets. A fast link can fill a microsecond with more.
_FROZEN_ROWS, _FROZEN_NS = 128, 1_000_000


class Ticks:
    """Judges the packets' times, batch by batch."""

    def __init__(self) -> None:
        self._packets = 0
        self._whole_microseconds = True
        self._tick_ns = 1
        self._frozen_packets = 0  # the most that share one time

    @property
    def resolution_ns(self) -> int:
        whole = self._whole_microseconds and self._packets >= _FEWEST_PACKETS
        return max(self._tick_ns, 1000 if whole else 1)

    def add(self, packets: NDArray[Any], declared_ns: int) -> None:
        """Takes every batch. `declared_ns` is the unit that the file or the stamp's format gives."""
        time_ns = packets["time_ns"]
        self._packets += len(time_ns)
        self._tick_ns = max(self._tick_ns, declared_ns)
        if self._whole_microseconds and self._tick_ns < 1000:
            self._whole_microseconds = not (time_ns % 1000).any()
        spaced_ns = time_ns[::_FROZEN_ROWS]
        suspect = (spaced_ns[1:] == spaced_ns[:-1]).any()
        if suspect or (len(time_ns) == self._packets >= _FEWEST_PACKETS and time_ns[0] == time_ns[-1]):
            self._frozen_packets = max(self._frozen_packets, _frozen_packets(time_ns))

    def sample(self, packets: NDArray[Any]) -> None:
        """Looks for a coarse tick: different packets share a time, and the times move by multiples of one step."""
        steps_ns = np.diff(packets["time_ns"])
        ties = np.flatnonzero(steps_ns == 0)  # two packets in a row with the same time
        # Copies of one packet share its time under any clock, as when a bridge and its port both record it.
        digest, ip_id = packets["digest"], packets["ip_id"]
        different = (digest[ties] != digest[ties + 1]) | (ip_id[ties] != ip_id[ties + 1])
        # A simulated host answers at the very instant at which a packet reaches it, and a busy link spaces packets
        # evenly, which together look like a coarse clock. But such a packet and its answer differ in both flow and
        # size. So ties count only if enough of them agree in one of those.
        alike = (packets["flow"][ties] == packets["flow"][ties + 1]) | (
            packets["size"][ties] == packets["size"][ties + 1]
        )
        tied = np.count_nonzero(different) if np.count_nonzero(different & alike) >= _TIED_SHARE * len(ties) else 0
        if tied < max(_TIED_SHARE * len(steps_ns), _FEWEST_STEPS) or not len(steps_ns := steps_ns[steps_ns > 0]):
            return
        self._tick_ns = max(self._tick_ns, _common_step_ns(steps_ns))

    def warnings(self, name: str) -> Iterator[Notice]:
        if self._tick_ns >= COARSE_TICK_NS and self._packets >= _FEWEST_PACKETS:
            yield Notice(
                "timestamps",
                f"{name}: its timestamps are coarse. They move in ticks of {format_duration(self._tick_ns)}, "
                "so each delay may be wrong by that much.",
            )
        if self._frozen_packets:
            yield Notice(
                "timestamps_unusable",
                f"{name}: its timestamps are frozen, or too coarse: {self._frozen_packets:,} packets in a row have "
                "the same time, so their delays are unknown. Capture with another source of time (tcpdump -j).",
            )


def _common_step_ns(steps_ns: NDArray[np.int64]) -> int:
    """Return the coarse tick of which nearly all these steps are multiples, or 0."""
    if not (steps_ns % SECOND_NS).any():  # a short capture has too few steps of a second for the test below
        return SECOND_NS
    ordered_ns = np.sort(steps_ns)
    short_ns = ordered_ns[int(_ODD_SHARE * len(ordered_ns))]
    if short_ns < COARSE_TICK_NS:
        return 0
    tick_ns = int(np.median(steps_ns[steps_ns < 1.5 * short_ns]))  # of the steps that are nearer one tick than two
    ticks = steps_ns[steps_ns < (_LONGEST_TESTED_TICKS + 0.5) * tick_ns] / tick_ns
    odd = np.abs(ticks - np.rint(ticks).clip(min=1)) > _TICK_JITTER
    return tick_ns if len(ticks) >= _FEWEST_STEPS and odd.mean() <= _ODD_SHARE else 0


def _frozen_packets(time_ns: NDArray[np.int64]) -> int:
    """Return the length of the longest run of one time that shows a frozen clock, or 0."""
    starts = np.flatnonzero(np.diff(time_ns, prepend=time_ns[0] - 1))
    if len(starts) == 1:
        return len(time_ns)
    lengths, steps_ns = np.diff(starts, append=len(time_ns)), np.abs(np.diff(time_ns[starts]))
    if (steps_ns[lengths[:-1] > _FROZEN_ROWS] < _FROZEN_NS).any():  # a fast link: the clock moved on at once
        return 0
    return int(lengths[lengths > _FROZEN_ROWS].max(initial=0))
