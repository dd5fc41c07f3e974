"""Signs that a file is missing from the middle of a rotated set."""

import itertools
import re
import statistics
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pcapmp.units import format_duration

# A pause between two files is suspect if it is longer than this share of the time that a file usually covers.
# Where the files are numbered and a number is missing, a short pause will do. It need only be longer than the gap
# between two packets. Where they are named by time, it must be about as long as the file that may be missing.
_PAUSE_IF_NUMBERED, _PAUSE_OTHERWISE = 0.02, 0.5


class Span(NamedTuple):
    """When one file's packets passed."""

    name: str
    first_ns: int
    last_ns: int


def holes(spans: Sequence[Span], empty: Sequence[str]) -> Iterator[str]:
    """Describes each long pause between two files whose numbers are not consecutive.

    `empty` names the files without packets, which fill a gap in the numbers as well as any other.
    """
    if len(spans) < 2:
        return
    usual_ns = statistics.median(span.last_ns - span.first_ns for span in spans)
    neighbours = list(itertools.pairwise(spans))
    numbers = [_numbers(one.name, other.name) for one, other in neighbours]
    # The files have running numbers if about half of them follow on from the one before.
    numbered = 2 * sum(second - first == 1 for first, second in numbers) >= len(numbers) - 1
    for (one, other), (first, second) in zip(neighbours, numbers, strict=True):
        pause_ns = other.first_ns - one.last_ns
        if pause_ns <= usual_ns * (_PAUSE_IF_NUMBERED if numbered else _PAUSE_OTHERWISE) or second - first == 1:
            continue
        between = {number for name in empty if first < (number := _numbers(one.name, name)[1]) < second}
        wrapped = numbered and second < first and second <= 1  # a ring buffer starts again
        if not wrapped and len(between) != second - first - 1:
            yield f"nothing was recorded for {format_duration(pause_ns)} between {one.name} and {other.name}"


def _numbers(one: str, other: str) -> tuple[int, int]:
    """Return the first numbers in which two names differ. `tcpdump -C` gives its first file none."""
    digits = (re.findall(r"[0-9]+", re.sub(r"\.(bz2|lz4)$", "", name)) for name in (one, other))
    pairs = ((int(first), int(second)) for first, second in itertools.zip_longest(*digits, fillvalue="0"))
    return next(((first, second) for first, second in pairs if first != second), (0, 0))
