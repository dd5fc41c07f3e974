"""Timestamps that are too coarse for the delays that they should measure."""

import numpy as np
from numpy.typing import NDArray

from pcapmp.errors import Notice
from pcapmp.matching.clocks.floors import signs
from pcapmp.matching.ordering import Rows
from pcapmp.units import format_duration

_SAMPLE_ROWS = 4096
_FEWEST_TIMES = 20  # fewer different times may be multiples of one tick by chance
# Finer ticks are lost in the jitter of software timestamps. Simulators also round their times to such units.
_FINEST_TICK_NS = 100_000
_INSTANT_SHARE = 0.1  # this share of delays of exactly 0 shows a coarse tick; a fine clock gives none
# A rate is measured over the time in which a queue drains, so its error is about one tick divided by the longest
# delay. With this many ticks in that delay, the error is 1 %.
_FEWEST_TICKS_PER_DELAY = 100
_ORDINARY_RESOLUTION_NS = 1000  # most captures have this; the estimators allow for it, so it gets no warning


def hidden_tick_ns(pairs: Rows, sign_of_flow: NDArray[np.int8]) -> int:
    """Return a coarse tick that only the two captures together show, or 0.

    A capture reveals its own tick where packets share a time. In sparse traffic they do not, and times on a grid could
    be those of a sender that keeps to a schedule. But a path does not put packets onto a grid of its own, nor does it
    take no time at all.
    """
    sample = pairs.part(0, _SAMPLE_ROWS)
    sign, found_ns = signs(sign_of_flow, sample.flow), 0
    for own in (1, -1):
        arrival_ns, departure_ns = (sample.time_ns[sign == own], sample.other_ns[sign == own])[::own]
        tick_ns = int(np.gcd.reduce(departure_ns))
        if tick_ns >= _FINEST_TICK_NS and len(np.unique(departure_ns)) >= _FEWEST_TIMES:
            off_the_grid = np.mean(arrival_ns % tick_ns != 0) > 0.5
            if off_the_grid or np.mean(arrival_ns == departure_ns) >= _INSTANT_SHARE:
                found_ns = max(found_ns, tick_ns)
    return found_ns


def too_coarse(pairs: Rows, sign_of_flow: NDArray[np.int8], resolution_ns: int) -> Notice | None:
    """Return the warning that forbids any decision, if the tick is too coarse for the corrected delays."""
    if resolution_ns <= _ORDINARY_RESOLUTION_NS:
        return None
    # The longest delay is taken from a sample. That can only be too low, so it may add a warning but never hide one.
    some = slice(None, None, len(pairs.time_ns) // (16 * _SAMPLE_ROWS) + 1)
    longest_ns = int((signs(sign_of_flow, pairs.flow[some]) * (pairs.other_ns[some] - pairs.time_ns[some])).max())
    if longest_ns >= _FEWEST_TICKS_PER_DELAY * resolution_ns:
        return None
    return Notice(
        "timestamps_unusable",
        f"the timestamps move in ticks of {format_duration(resolution_ns)}, which is too coarse beside delays of up to "
        f"{format_duration(max(longest_ns, 0))}: the counts hold, but delays and rates do not. "
        "Capture with a finer source of time (tcpdump -j)",
    )
