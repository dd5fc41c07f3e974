"""Patterns of loss that a capture makes more readily than a path. They are only doubted, and stay the path's."""

from collections.abc import Iterator

import numpy as np

from pcapmp.errors import Notice
from pcapmp.losses.findings import Cause, Findings
from pcapmp.losses.odds import Flags
from pcapmp.losses.surroundings import NONE
from pcapmp.matching.traces import UNEXPECTED

_FEWEST_RUNS = 5  # fewer can fall into any pattern by chance
_MOST = 0.75  # of the runs must show the pattern
_SLACK = 0.1  # how far the pace of departures may vary and still be that of one busy link
_ADVICE = "check the capture's count of dropped packets, and any mirror port or sampling"


def doubts(found: Findings) -> Iterator[Notice]:
    """Yield a warning if the losses that neither a limit nor a kind of packet explains look like the capture's."""
    own = np.isin(found.cause, (Cause.RANDOM, Cause.OUTAGE, Cause.QUEUE))
    patterns = (
        (_took_their_turn, "the link was busy for just as long as they would have taken to send"),
        (_blind_both_ways, "the same capture also lacks packets of the other direction then, which did cross the path"),
    )
    for shows, why in patterns:
        if own.any() and shows(found, own):
            lost = f"{np.count_nonzero(own):,} {'reverse ' * found.losses.direction}packets"
            yield Notice(
                "capture_doubt", f"the capture may have missed the {lost} that count as lost: {why}; {_ADVICE}"
            )
            return


def _took_their_turn(found: Findings, own: Flags) -> bool:
    """Return whether the lost packets left a gap of their own length among the departures of a busy link.

    A queue that drops a packet sends the next one in its place. So these were lost after the queue, if at all. A noisy
    line loses single packets there, and a capture whose buffer is full loses runs.
    """
    losses, traces = found.losses, found.losses.matched.traces
    first = np.flatnonzero(np.diff(losses.place, prepend=-1))
    lost_bytes = np.add.reduceat(losses.size.astype(np.int64), first)
    before, after = losses.previous[first], losses.next[first]
    usable = own[first] & (before > 0) & (after != NONE)
    before, after, lost_bytes = before[usable], after[usable], lost_bytes[usable]
    # The pace is that of the packet before the run, which left right after another.
    left_ns = traces.departure_ns
    pace = (left_ns[before] - left_ns[before - 1]) / traces.size[before]
    busy = (pace > 0) & (traces.arrival_ns[after] + losses.base_ns < left_ns[before - 1])
    spare_ns = left_ns[after] - left_ns[before] - pace * (traces.size[after] + lost_bytes)
    kept = busy & (np.abs(spare_ns) <= _SLACK * pace * lost_bytes)
    kept &= np.count_nonzero(own) >= 2 * np.count_nonzero(own[first])
    return bool(np.count_nonzero(kept) >= max(_FEWEST_RUNS, _MOST * np.count_nonzero(busy)))


def _blind_both_ways(found: Findings, own: Flags) -> bool:
    """Return whether, around most runs, packets of the other direction came out that were not seen to enter."""
    losses, matched = found.losses, found.losses.matched
    opposite = np.repeat(matched.traces.directions() != losses.direction, np.diff(matched.unmatched.bounds))
    unexpected_ns = np.sort(matched.unmatched.time_ns[opposite & (matched.unmatched.fate == UNEXPECTED)])
    rows = np.flatnonzero(own & (losses.previous != NONE) & (losses.next != NONE))
    if len(unexpected_ns) < _FEWEST_RUNS or not len(rows):
        return False
    # The capture was blind between two departures. What entered there came out about one delay later.
    left_ns = matched.traces.departure_ns
    from_ns, until_ns = left_ns[losses.previous[rows]], left_ns[losses.next[rows]] + 2 * losses.base_ns
    return bool(np.mean(np.searchsorted(unexpected_ns, from_ns) < np.searchsorted(unexpected_ns, until_ns)) >= _MOST)
