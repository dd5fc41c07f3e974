"""Guesses the delay of a stream of identical packets from its timing alone.

Without a queue, the departures repeat the *rhythm* of the arrivals, shifted by the delay. To test a delay, take it off
each departure and measure how far that lands from the nearest arrival. That distance is the *miss*. The other way to
guess is to pair the packets *in turn*: the first departure with the first arrival, and so on.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcapmp.matching.conversations import NEVER
from pcapmp.matching.directions import LONGEST_BASE_DELAY_NS

Times = NDArray[np.int64]

_SAMPLE = 64  # this many departures are tried against as many arrivals; the work is the square of it
_FEWEST_FOR_A_RHYTHM = 8  # fewer packets fit some delay by chance
_SHORT_STREAM = 16  # with no more packets than this, equal counts are better evidence than any rhythm
_PAUSE = 4  # a gap of this many times the departures' median spacing is a pause; a queue leaves shorter gaps
# At a wrong delay, a departure less that delay misses the nearest arrival by about a quarter of the arrivals' spacing.
# A delay fits if the median miss is under this share of the spacing, which is five times closer than that.
_FIT_SHARE = 1 / 20

# What a guess rests on, the best first
_EQUAL_COUNTS, _RHYTHM, _ORDER, _NOTHING = range(4)


class Guess(NamedTuple):
    doubt: tuple[int, ...]  # of two guesses, the one that sorts first is better
    lowest_ns: int
    highest_ns: int  # NEVER if unknown


def guess_delay(arrival_ns: Times, departure_ns: Times, possible_ns: int, resolution_ns: int) -> Guess:
    """Return the delays that best fit the sorted times. No delay can be lower than `possible_ns`."""
    count = min(len(arrival_ns), len(departure_ns))
    possible_ns -= resolution_ns - 1
    in_turn_ns = int((departure_ns[:count] - arrival_ns[:count]).min())
    # Pairing in turn is accepted if its lowest delay is one that an idle path could have. Where the clocks differ,
    # `possible_ns` may lie up to LONGEST_BASE_DELAY_NS below the true zero of the delays, and the path's own delay may
    # add as much again. So anything up to twice that above `possible_ns` is accepted.
    in_turn = possible_ns <= in_turn_ns < possible_ns + 2 * LONGEST_BASE_DELAY_NS
    if in_turn and len(arrival_ns) == len(departure_ns) <= _SHORT_STREAM:
        return Guess((_EQUAL_COUNTS,), in_turn_ns, NEVER)

    def by_rhythm(miss_ns: int, delays_ns: Times, agrees_in_turn: bool) -> Guess:
        """Choose among the delays that evenly spaced packets fit: that of pairing in turn, or else the lowest."""
        delay_ns = in_turn_ns if agrees_in_turn else int(delays_ns.min())
        # The miss is rounded to a power of two, so that between two guesses a slightly smaller one seldom decides.
        return Guess((_RHYTHM, miss_ns.bit_length(), not agrees_in_turn, delay_ns - possible_ns), delay_ns, NEVER)

    # If one delay fits most packets, there is little queueing. So it is the guess for the lowest delay, and the highest
    # is put at only twice as much. The doubling counts from `possible_ns`, the lowest delay that the clocks allow.
    if found := _fit(arrival_ns, departure_ns, possible_ns, resolution_ns):
        after_first_ns = departure_ns[departure_ns >= arrival_ns[0] + possible_ns][0] - arrival_ns[0]
        guess = by_rhythm(*found, in_turn and after_first_ns in found[1])
        return guess._replace(highest_ns=2 * guess.lowest_ns - possible_ns)
    # Behind a queue, most departures lose the rhythm of the arrivals. The first packet after a pause meets an empty
    # queue and keeps it, so compare only those.
    pause_ns = _PAUSE * np.median(np.diff(departure_ns)) if len(departure_ns) > 1 else 0
    arrivals_ns, departures_ns = (time_ns[1:][np.diff(time_ns) > pause_ns] for time_ns in (arrival_ns, departure_ns))
    if found := _fit(arrivals_ns, departures_ns, possible_ns, resolution_ns):
        return by_rhythm(*found, in_turn and np.abs(found[1] - in_turn_ns).min() <= pause_ns)
    return Guess((_ORDER,), in_turn_ns, NEVER) if in_turn else Guess((_NOTHING,), possible_ns, NEVER)


def _fit(arrival_ns: Times, departure_ns: Times, possible_ns: int, resolution_ns: int) -> tuple[int, Times] | None:
    """Return by how little most departures miss an arrival at the best delay, and the delays that fit about as well."""
    if len(arrival_ns) < _FEWEST_FOR_A_RHYTHM:
        return None
    sample_ns = departure_ns[np.searchsorted(departure_ns, arrival_ns[0] + possible_ns) :][:_SAMPLE]
    if len(sample_ns) < _FEWEST_FOR_A_RHYTHM:
        return None
    # The candidate delays pair the sample's first departure with the very first arrival, or with one of the last
    # _SAMPLE arrivals that are early enough to be its own.
    newest = int(np.searchsorted(arrival_ns, sample_ns[0] - possible_ns, side="right"))
    candidates_ns = sample_ns[0] - arrival_ns[np.union1d([0], np.arange(max(newest - _SAMPLE, 0), newest))]
    sent_ns = sample_ns - candidates_ns[:, None]
    place = np.searchsorted(arrival_ns, sent_ns).clip(1, len(arrival_ns) - 1)
    misses_ns = np.minimum(np.abs(sent_ns - arrival_ns[place]), np.abs(sent_ns - arrival_ns[place - 1]))
    miss_ns = np.median(misses_ns, axis=1)
    spacing_ns = np.median(np.diff(arrival_ns[max(newest - 1, 0) :][:_SAMPLE], prepend=arrival_ns[0]))
    if miss_ns.min() >= _FIT_SHARE * spacing_ns:
        return None
    return int(miss_ns.min()), candidates_ns[miss_ns <= 2 * miss_ns.min() + resolution_ns]
