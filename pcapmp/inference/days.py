"""The one margin of admission: other days, drawn from the parts of the trace.

A *day* is a stretch of time as long as the trace. The trace is cut into parts, and each other day is made of as many,
drawn from them at random (a bootstrap). A figure is then raised by a multiple of how much it varies between those days.
Periodic traffic gets no margin, and a lone episode the most. In a longer trace each part holds more episodes and the
parts agree better, so the margin shrinks. Where neighbouring parts are alike, as on a moving radio, they are drawn in
runs, so the days differ more and the margin is wider.
"""

import numpy as np
from numpy.typing import NDArray

from pcapmp.model.traffic import Floats, Integers

PARTS = 32  # enough that the worst one is rare, and few enough that each spans many busy periods of a short test
READINGS = 512  # of a figure in each part, so that 16 of a day's lie above the level that 0.1 % exceed
# In standard deviations between days. In ns-3 a wider margin refuses more flows, and hardly fewer of those that are
# admitted have late packets (benchmarks/ns3).
CONFIDENCE = 1.6
# A link that varies is judged by its slowest moment in each part. A moment holds many packets, and is shorter than a
# fade. If those differ by more than this (the deviation of their logarithms) the link wanders, and only this share
# of its room is offered. Both are set by recorded cellular links, on which about one admission in ten still misses.
MOMENT_NS, _WANDERING, _TRUSTED_SHARE = 250e6, 0.2, 0.22
_DAYS = 48
_LONGEST_RUN = 8  # parts; with fewer than four runs in a day, its spread could not be told
# A part's distribution is kept as its readings at these ranks from the top. Each stands for those down to the next.
_RANKS = np.array([0, 1, 2, 3, 4, 6, 8, 11, 16, 23, 32, 45, 64, 90, 128, 181, 256, 362])


def scattered(count: int) -> Floats:
    """Return numbers from 0 to 1 that look random and are always the same, as the same captures must decide alike."""
    mixed = np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)  # SplitMix64
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return (mixed >> np.uint64(11)) / 2.0**53


def trusted_share(rates: Floats) -> float:
    """Return the share of today's room that a varying link is trusted with, from its rates in each part's moments.

    Draws from the parts cannot make a day that is worse than the worst part, and a radio that moves often has one. A
    link that varies between fixed limits reaches the lower one in every part, and so does not wander.
    """
    return _TRUSTED_SHARE if np.log(np.maximum(rates.min(axis=1), 0.1)).std() > _WANDERING else 1.0


class Days:
    """Other days, for a trace whose parts have these loads."""

    def __init__(self, loads: Floats) -> None:
        apart = loads - loads.mean()
        alike = float(np.clip(apart[1:] @ apart[:-1] / max(apart @ apart, 1e-12), 0, 0.9))
        run = min(round((1 + alike) / (1 - alike)), _LONGEST_RUN)
        place = np.arange(PARTS)
        starts = (scattered(_DAYS * PARTS).reshape(_DAYS, PARTS) * PARTS).astype(np.int64)
        drawn = (starts[:, place // run] + place % run) % PARTS
        # How often each day has each part. The first day is the measured one.
        self._counts: Integers = np.vstack([np.ones(PARTS, np.int64), (drawn[:, :, None] == place).sum(axis=1)])
        self.load = float(loads.mean())
        self.load_margin = CONFIDENCE * float((self._counts[1:] @ loads / PARTS).std())

    def levels(self, readings: NDArray[np.float32], peaks: Floats, shares: Floats) -> Floats:
        """Return, for each share and each series, a level that only that share of another day's readings exceeds.

        `readings` has a row for each moment, in order, and a column for each series. `peaks` has each part's highest.
        """
        if not peaks.any():
            return np.zeros((len(shares), readings.shape[1]))
        by_part = np.sort(readings.T.reshape(-1, PARTS, READINGS), axis=2)[:, :, READINGS - 1 - _RANKS]
        values = by_part.reshape(len(by_part), -1)
        order = np.argsort(-values, axis=1)
        weights = (self._counts[:, :, None] * np.diff(_RANKS, append=READINGS)).reshape(len(self._counts), -1)
        above = np.cumsum(weights.astype(np.int16)[:, order], axis=2, dtype=np.int16)  # day, series, place
        ranked, series = np.take_along_axis(values, order, axis=1), np.arange(len(values))
        highest = np.where(self._counts[:, :, None] > 0, np.maximum(peaks, by_part[:, :, 0].T), 0).max(axis=1)
        days = [ranked[series, (above > int(share * PARTS * READINGS)).argmax(axis=2)] for share in shares]
        every = np.where(shares[:, None, None] * PARTS * READINGS < 1, highest, days)
        found: Floats = every[:, 0] + CONFIDENCE * every[:, 1:].std(axis=1)
        return found
