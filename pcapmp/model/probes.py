"""The paper's probe traffic. `pcapmp probe` sends these very schedules."""

import abc
import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from pcapmp.model.traffic import Floats, Packets, Random, Source, bounded, uniform_packets
from pcapmp.units import BPS_PER_BYTE_PER_NS

_ROUNDING = 1e-9  # so that a stop rate that is a whole number of steps away is reached


@dataclass(frozen=True)
class Probe(Source):
    """Trains of packets, with a silence of `gap_ns` after each for the queues to drain."""

    start_bps: float
    stop_bps: float
    _: KW_ONLY
    gap_ns: int = 500_000_000
    repeats: int = 1
    size_bytes: int = 1472

    def _check(self) -> None:
        self._require(self.stop_bps >= self.start_bps, "the stop rate is below the start rate")

    @abc.abstractmethod
    def _rates_bps(self) -> Floats:
        """Return, for each train of one repeat, the rate from each packet to the next."""

    def _packets(self, duration_ns: int, random: Random) -> Packets:
        return uniform_packets(trains_ns(self).ravel(), self.size_bytes)


def trains_ns(probe: Probe) -> Floats:
    """Return when each packet is due, with a row for each train."""
    rates_bps = probe._rates_bps()
    bounded(probe.repeats * (rates_bps.size + len(rates_bps)))
    spacing_ns = np.tile(probe.size_bytes * BPS_PER_BYTE_PER_NS / rates_bps, (probe.repeats, 1))
    within_ns = np.cumsum(np.pad(spacing_ns, ((0, 0), (1, 0))), axis=1)
    lengths_ns = within_ns[:, -1] + probe.gap_ns
    due_ns: Floats = within_ns + np.append(0, np.cumsum(lengths_ns[:-1]))[:, np.newaxis]
    return due_ns


@dataclass(frozen=True)
class Scan(Probe):
    """A rate scan: one constant-rate train of `packets` for each rate from `start_bps` to `stop_bps`."""

    start_bps: float = 4e6
    stop_bps: float = 60e6
    step_bps: float = 4e6
    packets: int = 400

    def _check(self) -> None:
        super()._check()
        self._require(self.packets >= 2, "a train needs at least 2 packets to have a rate")

    def _rates_bps(self) -> Floats:
        trains = math.floor((self.stop_bps - self.start_bps) / self.step_bps + _ROUNDING) + 1
        bounded(trains * self.packets)
        rates_bps = self.start_bps + self.step_bps * np.arange(trains, dtype=float)
        return np.repeat(rates_bps[:, np.newaxis], self.packets - 1, axis=1)


@dataclass(frozen=True)
class Chirp(Probe):
    """A rate chirp: one train whose rate grows by the factor `spread` with each packet, up to `stop_bps`."""

    start_bps: float = 4e6
    stop_bps: float = 100e6
    spread: float = 1.05

    def _check(self) -> None:
        super()._check()
        self._require(self.spread > 1, f"with a spread of {self.spread:g} the rate never grows; wanted one above 1")

    def _rates_bps(self) -> Floats:
        gaps = bounded(math.floor(math.log(self.stop_bps / self.start_bps, self.spread) + _ROUNDING) + 1)
        return self.start_bps * self.spread ** np.arange(gaps, dtype=float)[np.newaxis]
