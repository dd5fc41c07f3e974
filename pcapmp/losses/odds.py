"""Whether losses gather among some packets more than chance allows."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

# Chance alone is this surprising about once in 400 tries (e⁶), which leaves room for the several causes that are tried.
CONVINCING = 6.0
# In a long trace, the slightest difference is convincing. A cause must also multiply the share lost by this much.
LEAST_CONTRAST = 4


class Split(NamedTuple):
    """A level of some measure, from which on packets are lost more often."""

    level: int
    surprise: float


def best_split(lost: NDArray[Any], packets: NDArray[Any], contrast: float = LEAST_CONTRAST) -> Split:
    """Return the level that best parts the lost packets from the others. Its surprise is 0 if none does.

    Both arrays count by level of a measure, such as the wait, and `packets` includes the lost ones. The surprise is the
    log-likelihood ratio of one share lost below the level and another from there on, against one share for all.
    """
    lost_above, above = np.cumsum(lost[::-1])[::-1], np.cumsum(packets[::-1])[::-1]
    lost_below, below = lost_above[0] - lost_above, above[0] - above
    surprise = _likelihood(lost_above, above) + _likelihood(lost_below, below) - _likelihood(lost_above[:1], above[:1])
    surprise[lost_above * below <= contrast * lost_below * above] = 0
    level = int(surprise.argmax())
    return Split(level, float(surprise[level]))


def _likelihood(lost: Floats, packets: Floats) -> Floats:
    """Return the log-likelihood of that many losses among that many packets, at the share that fits them best."""
    total = np.zeros(len(lost))
    for part in (lost, packets - lost):
        some = part > 0
        total[some] += part[some] * np.log(part[some] / packets[some])
    return total


def surprise_of_each(place: Integers, others: Integers, delivered: int) -> Floats:
    """Return how surprising each loss is, were it of the same cause as the `others`.

    A place counts the packets that were delivered before a loss, and `others` ascend. If the nearest other loss is
    d delivered packets away, the path then lost about one packet in d + 1.
    """
    if not len(others):
        return np.full(len(place), np.log1p(delivered))
    return np.asarray(np.log1p(np.minimum(distance_to(others, place), delivered / len(others))))


def distance_to(others: Integers, place: Integers) -> Integers:
    """Return how far each place is from the nearest of the `others`, which ascend."""
    after = np.searchsorted(others, place)
    return np.asarray(np.minimum(*(np.abs(others.take(each, mode="clip") - place) for each in (after - 1, after))))
