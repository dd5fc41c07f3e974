"""Finds scans and chirps from the times at which packets were sent.

Probes are separated by pauses, but no fixed length tells a pause from a gap within a probe: a sender that works from a
timer leaves long gaps, and a busy host stalls it. So many ways of cutting the packets into pieces are tried, from the
longest pauses to the shortest. The way that explains the most packets as probes wins.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from pcapmp.estimation.probes.runs import FEWEST_PACKETS, Run, count_packets, usual
from pcapmp.estimation.probes.scan_grouping import FEWEST_RATES, SAME_RATE, group_into_scans
from pcapmp.estimation.probes.schedules import is_chirp, is_train

_FEWEST_DELIVERED = 6  # `overload` compares the delays of two groups of at least three delivered packets
_LEAST_EXPLAINED = 0.5  # the share of the packets that must be probes: a few pieces of any traffic look so by chance
_PAUSE_STEP = 1.5  # from one tried length of pause to the next. Pauses this much longer than any gap are always found

# A run is a fragment of a probe if both its packet count and its duration are below this share of the usual run's. The
# share must be above a half, so that both halves of a train that broke in the middle are left out.
_FRAGMENT_SHARE = 0.75

# A long capture of ordinary bursts has too many pieces to test them all, so samples from its start, middle and end are
# tested first. These values only save time.
_SAMPLES = 3
_SAMPLED_PIECES = 128  # several whole scans of the usual 15 trains
_LEAST_EXPLAINED_IN_SAMPLE = _LEAST_EXPLAINED / 2  # lower, because a sample may cut a scan in two

# For senders that do not pause, the rate is compared over this many packets before and after each point. The narrow
# width finds short trains. The wide one sees through the bursts of a sender that works from a timer.
_STEP_WIDTHS = (16, 64)
_STEP_OVER_NOISE = 5  # times the median change of rate. For Gaussian noise that is over three standard deviations

Cuts = NDArray[np.intp]  # the first packet of every piece but the first
Pieces = NDArray[np.intp]  # a line for each piece: its first packet, and the one after its last
Probes = list[list[Run]]


def find_scans(packets: Run) -> Probes:
    """Return each scan's trains, slowest first."""
    cuts = itertools.chain(_cuts_at_pauses(packets.sent_ns), _cuts_at_rate_steps(packets.sent_ns))
    return _best_probes(packets, cuts, is_train, group_into_scans)


def find_chirps(packets: Run) -> Probes:
    """Return each chirp, as a list of one run."""
    return _best_probes(packets, _cuts_at_pauses(packets.sent_ns), is_chirp, lambda runs: [[run] for run in runs])


def _best_probes(
    packets: Run, all_cuts: Iterable[Cuts], fits: Callable[[Run], bool], arrange: Callable[[list[Run]], Probes]
) -> Probes:
    """Return the probes of the cuts that explain most packets. `arrange` makes probes of the pieces that `fits`."""

    def probes_in(pieces: Pieces) -> Probes:
        runs = (packets[start:stop] for start, stop in pieces)
        fitting = [run for run in runs if (run.delay_ns >= 0).sum() >= _FEWEST_DELIVERED and fits(run)]
        return arrange(_without_fragments(fitting))

    def worth_testing(pieces: Pieces) -> bool:
        if len(pieces) <= _SAMPLES * _SAMPLED_PIECES:
            return True
        starts = np.linspace(0, len(pieces) - _SAMPLED_PIECES, _SAMPLES).astype(int)
        samples = (pieces[start : start + _SAMPLED_PIECES] for start in starts)
        return any(
            count_packets(probes_in(each)) >= _LEAST_EXPLAINED_IN_SAMPLE * np.diff(each).sum() for each in samples
        )

    best: Probes = []
    to_beat = _LEAST_EXPLAINED * len(packets)
    for cuts in all_cuts:
        bounds = np.r_[0, cuts, len(packets)]
        pieces = np.column_stack([bounds[:-1], bounds[1:]])[np.diff(bounds) >= FEWEST_PACKETS]
        if np.diff(pieces).sum() > to_beat and worth_testing(pieces):
            found = probes_in(pieces)
            if count_packets(found) > to_beat:
                best, to_beat = found, count_packets(found)
    return best


def _cuts_at_pauses(sent_ns: NDArray[np.int64]) -> Iterator[Cuts]:
    """Yield first no cut at all, then cuts at ever shorter gaps, down to the median gap."""
    gaps_ns = np.diff(sent_ns)
    shortest_ns = max(float(np.median(gaps_ns)), 1)
    pause_ns, count = float(gaps_ns.max()), -1
    while pause_ns >= shortest_ns:
        cuts = np.flatnonzero(gaps_ns > pause_ns) + 1
        if len(cuts) > count:
            yield cuts
        pause_ns, count = pause_ns / _PAUSE_STEP, len(cuts)


def _cuts_at_rate_steps(sent_ns: NDArray[np.int64]) -> Iterator[Cuts]:
    """Yield cuts where the rate jumps, for senders that do not pause between trains."""
    for width in _STEP_WIDTHS:
        if len(sent_ns) < 2 * FEWEST_RATES * width:  # each train must hold one width after a step and one before
            return
        log_span = np.log(np.maximum(sent_ns[width:] - sent_ns[:-width], 1))
        change = np.abs(log_span[width:] - log_span[:-width])
        steep = np.flatnonzero(change > max(np.log(SAME_RATE), _STEP_OVER_NOISE * np.median(change)))
        if 0 < len(steep) < len(change) / 2:
            # One step makes all the points within a width of it steep. Cut at the steepest point of each such cluster.
            cluster = np.r_[0, np.cumsum(np.diff(steep) > width)]
            steepest_first = steep[np.lexsort((-change[steep], cluster))]
            yield steepest_first[np.flatnonzero(np.diff(cluster, prepend=-1))] + width + 1


def _without_fragments(runs: list[Run]) -> list[Run]:
    """Return the runs without what remains of a probe that a stalled sender or the capture's end cut short."""
    if not runs:
        return runs
    counts = np.array([len(run) for run in runs])
    durations_ns = np.array([np.ptp(run.sent_ns) for run in runs])
    enough_packets = counts >= _FRAGMENT_SHARE * usual(counts, counts)
    long_enough = durations_ns >= _FRAGMENT_SHARE * usual(durations_ns, counts)
    return list(itertools.compress(runs, enough_packets | long_enough))
