"""Whether a train was more than the path could carry."""

import math
from typing import NamedTuple

import numpy as np

from pcapmp.estimation.probes.runs import Run

# A burst of cross traffic can overload one or two slow trains, and a lull in it can let one or two fast trains pass
# without overload. So it takes this many trains in a row, all overloaded or all carried, to show a lasting state of the
# path.
IN_A_ROW = 3

_MOST_RANDOM_LOSS = 0.05  # a working link loses less by chance. More is taken for overload, even at the lowest rates

# A train counts as overloaded if it lost this many standard deviations more than random loss would take, and
# `_SPARE_LOSSES` packets besides. Fewer than one train in a thousand loses so many by chance. The extra packets matter
# where next to no random loss is expected, since the deviation is then near zero too.
_LOSS_DEVIATIONS = 4
_SPARE_LOSSES = 2

_NOISE_QUANTILE = 0.75  # not the median, which is zero wherever half of the packets meet an empty queue
_GROWTH_OVER_NOISE = 2  # two delays are compared, and each may be off by the noise

# Delays are compared between the middle and the end of a train, each as the median of a part of its packets. A larger
# part would reach back to before the queue grew. Three packets are the fewest whose median ignores one outlier.
_COMPARED_SHARE, _FEWEST_COMPARED = 1 / 8, 3

# The final rate is read from the end of a train, when a token bucket has most likely run dry. A shorter end is noisier.
_FINAL_SHARE = 1 / 4
_FEWEST_FOR_A_RATE = 5  # packets; with fewer, the timing of a single one decides the rate
_QUEUE_BEGUN = 1 / 8  # the share of its final growth that the delay must keep above, for the queue to count as standing


class Load(NamedTuple):
    """How the path coped with one train."""

    rate_bps: float  # at which it was sent
    departure_rate_bps: float  # at which it left; for an overloaded train, from when the queue had built up
    final_rate_bps: float  # at which its last quarter left
    overloaded: bool
    drained: bool  # whatever queue it met or built was gone by its end


def random_loss(slowest: list[Run]) -> float:
    """Return the share of packets that the path loses at any rate, judged from the slowest that were sent."""
    return min(sum(int(run.lost.sum()) for run in slowest) / sum(map(len, slowest)), _MOST_RANDOM_LOSS)


def is_lossy(run: Run, usual_loss: float) -> bool:
    """Return whether more was lost than chance explains, on a path that loses the share `usual_loss` at random."""
    expected = usual_loss * len(run)
    return bool(run.lost.sum() > expected + _LOSS_DEVIATIONS * math.sqrt(expected) + _SPARE_LOSSES)


def delay_noise_ns(run: Run) -> float:
    """Return the usual scatter of the delay from one delivered packet to the next, whatever its trend."""
    steps_ns = np.diff(run.delay_ns)
    return float(np.quantile(np.abs(steps_ns - np.median(steps_ns)), _NOISE_QUANTILE))


def load_of(train: Run, rate_bps: float, usual_loss: float) -> Load:
    """Return how a train loaded the path. It overloads it if it loses packets, or its delay still grows at its end.

    Departure rates that may be used as the path's capacity are scaled up for random loss, which is no lack of it.
    """
    delivered = train.delivered()
    delay_ns, count = delivered.delay_ns, len(delivered)
    end = delivered[-max(int(_FINAL_SHARE * count), _FEWEST_FOR_A_RATE) :]
    # A shaper's timer may release the first of these packets late and the last on time, so that they seem to leave
    # faster than they did. Count one packet fewer.
    final_bps = end.departure_rate_bps() * (1 - 1 / len(end)) / (1 - usual_loss)
    if is_lossy(train, usual_loss):
        # Until a buffer is full or a bucket empty, the train gets more than the path sustains. So skip the packets
        # before the first loss, and the first half in any case, since that loss may have been a random one.
        first = max(int(train.lost.argmax()), count // 2)
    else:
        part = max(int(_COMPARED_SHARE * count), _FEWEST_COMPARED)
        late_ns, middle_ns = np.median(delay_ns[-part:]), np.median(delay_ns[count // 2 - part // 2 :][:part])
        one_packet_ns = train.size * 8e9 / rate_bps
        noise_ns = one_packet_ns + _GROWTH_OVER_NOISE * delay_noise_ns(delivered)
        if late_ns - middle_ns <= noise_ns:
            drained = bool(delay_ns[-part:].min() - delay_ns.min() <= noise_ns)
            return Load(rate_bps, delivered.departure_rate_bps(), final_bps, overloaded=False, drained=drained)
        first = int(np.flatnonzero(delay_ns <= delay_ns.min() + _QUEUE_BEGUN * (late_ns - delay_ns.min()))[-1])
    departure_bps = delivered[min(first, count - _FEWEST_FOR_A_RATE) :].departure_rate_bps() / (1 - usual_loss)
    return Load(rate_bps, departure_bps, final_bps, overloaded=True, drained=False)


def carried_trains(loads: list[Load]) -> int:
    """Return how many trains, slowest first, come before the overload begins.

    Random cross traffic overloads a slow train now and then, and spares a fast one. So take the split into "carried"
    and "overloaded" that the fewest trains contradict. Trains after `IN_A_ROW` overloaded ones have no say: if they
    were carried, the cross traffic had paused.
    """
    overloaded = [load.overloaded for load in loads]
    ends = (end for end in range(IN_A_ROW, len(loads)) if all(overloaded[end - IN_A_ROW : end]))
    votes = np.where(overloaded[: next(ends, None)], 1, -1)
    return int(np.argmin(np.r_[0, np.cumsum(votes)]))
