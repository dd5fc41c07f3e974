"""Puts trains together into scans, and refuses ordinary traffic that merely consists of constant-rate bursts.

The hard case is video. Each frame is sent as a burst at an even rate, and frames differ in size, so a video is also a
sequence of trains at different rates. Most of the rules here tell the two apart.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from pcapmp.estimation.probes.runs import Run, usual
from pcapmp.estimation.probes.schedules import train_rate_bps

FEWEST_RATES = 3  # the stopping criteria look for a bend in backlog against rate, and two points cannot bend
SAME_RATE = 1.02  # rates within this factor count as one: a sender's timing errors move a train's rate by less
_LEAST_RATE_RANGE = 1.1  # a scan's fastest rate over its slowest. Less may be one steady flow whose rate wanders

# "Nearly all" of the trains. The rest is an allowance for trains that a stalled sender, or the start or end of the
# capture, has spoilt. A lower share would let the random order and sizes of video frames through.
_NEARLY_ALL = 0.8
_TRAINS_PER_FALL = 5  # the same allowance within one scan: one step in five may go down in rate

# The trains of a scan have one length, in packets or in time. If their rates rise in order, that is further evidence of
# a scan, and it is enough that most packets are in trains of roughly that length. If the rates come in no order, nearly
# all trains must have almost the same packet count.
_ROUGHLY_EQUAL, _MOST_OF_THE_PACKETS = 0.08, 0.7
_ALMOST_EQUAL = 0.02

_LONGEST_VIDEO_BURST_NS = 90_000_000  # two frames at 24 a second (83 ms), which may run together as one train
_RATES_UNLIKE_VIDEO = 6  # three frames in a row often grow by chance, and six seldom do


def group_into_scans(trains: list[Run]) -> list[list[Run]]:
    """Return the scans among trains that are in the order sent. The trains of each scan come slowest first.

    Usually the rate rises through a scan, and falls back where the next scan begins. If the trains show no such
    order, the sender may have shuffled its rates, and they are all taken for one scan.
    """
    rates_bps = [train_rate_bps(train) for train in trains]

    def as_scans(candidates: list[list[int]]) -> list[list[Run]]:
        scans = ([trains[number] for number in sorted(each, key=rates_bps.__getitem__)] for each in candidates)
        return [scan for scan in scans if _is_scan(scan)]

    rising = as_scans([each for each in _split_at_falls(rates_bps) if _rises([rates_bps[number] for number in each])])
    if sum(map(len, rising)) >= _NEARLY_ALL * len(trains):
        return rising
    counts = np.array([len(train) for train in trains])
    one_count = np.mean(np.abs(counts / np.median(counts) - 1) <= _ALMOST_EQUAL) >= _NEARLY_ALL
    return as_scans([list(range(len(trains)))]) if one_count else []


def _split_at_falls(rates_bps: list[float]) -> list[list[int]]:
    """Return the trains' numbers, split where the rate falls into the lower half of its range since the last split.

    A smaller fall is more likely one train that was sent too slowly than the start of a new scan.
    """
    parts: list[list[int]] = []
    first_bps = highest_bps = 0.0
    for number, rate_bps in enumerate(rates_bps):
        if not parts or rate_bps * SAME_RATE < (first_bps + highest_bps) / 2:
            parts.append([])
            first_bps = highest_bps = rate_bps
        parts[-1].append(number)
        highest_bps = max(highest_bps, rate_bps)
    return parts


def _rises(rates_bps: list[float]) -> bool:
    """Return whether the rate seldom falls from one train to the next. Each rate may be off by `SAME_RATE`."""
    falls = sum(later * SAME_RATE**2 < earlier for earlier, later in itertools.pairwise(rates_bps))
    return falls <= len(rates_bps) / _TRAINS_PER_FALL


def _is_scan(trains: list[Run]) -> bool:
    """Return whether trains, slowest first, have enough different rates and either one packet count or one duration."""
    rates_bps = [train_rate_bps(train) for train in trains]
    distinct = rates_bps[:1]
    for rate_bps in rates_bps:
        if rate_bps > SAME_RATE * distinct[-1]:
            distinct.append(rate_bps)
    if len(distinct) < FEWEST_RATES or distinct[-1] < _LEAST_RATE_RANGE * distinct[0]:
        return False
    counts = np.array([len(train) for train in trains])
    durations_ns = np.array([np.ptp(train.sent_ns) for train in trains])
    # The frames of a video all have one duration too. So equal durations count only if the trains are too long to be
    # frames, or too many to have risen by chance.
    unlike_video = np.median(durations_ns) > _LONGEST_VIDEO_BURST_NS or len(distinct) >= _RATES_UNLIKE_VIDEO
    return _mostly_alike(counts, counts) or bool(unlike_video and _mostly_alike(durations_ns, counts))


def _mostly_alike(lengths: NDArray[np.int64], counts: NDArray[np.int64]) -> bool:
    """Return whether most packets are in trains of roughly the usual length. `counts` are the packets of each train."""
    alike = np.abs(lengths / usual(lengths, counts) - 1) <= _ROUGHLY_EQUAL
    return bool(np.average(alike, weights=counts) >= _MOST_OF_THE_PACKETS)
