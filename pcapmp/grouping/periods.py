"""`--start` and `--end`: from what a user types to instants on the ingress capture's clock.

Some forms need the capture: `+90s` counts from its first packet, and `10:03` takes its date. So the text is checked
before any file is read, and resolved once the capture's span is known.
"""

import datetime
import numbers
import re

from pcapmp.errors import InputError
from pcapmp.labels import clock_time
from pcapmp.options import Moment
from pcapmp.units import parse_duration

_SECOND_NS = 10**9
_LATEST_NS = 2**63 - 1  # the year 2262, where 64 bits of nanoseconds end
_EARLIEST_NUMBER_NS = 10**12  # a smaller number is seconds, given by mistake: as nanoseconds it is the dawn of 1970

# Python's own parser stops at microseconds, so the fraction of a second is taken out before it sees the text.
_FRACTION = re.compile(r"(?:(?<=\d\d:\d\d:\d\d)|(?<=T\d{6}))[.,](\d{1,9})")
_TIME_OF_DAY = re.compile(r"\d\d:\d\d(:\d\d([.,]\d{1,9})?)?(Z|[-+]\d\d(:?\d\d)?)?")
_DATE_AND_TIME = re.compile(r"\d{4}-?\d\d-?\d\d([T ]\d\d(:?\d\d(:?\d\d([.,]\d{1,9})?)?)?(Z|[-+]\d\d(:?\d\d)?)?)?")
_FORMS = "a date and time (2023-11-15T10:03:00Z), a time of day (10:03), or a time since the first packet (+90s)"


def checked_period(start: Moment | None, end: Moment | None) -> tuple[str | None, str | None]:
    """Return --start and --end as a result stores them. A date gets its zone, to mean the same everywhere."""
    first = None if start is None else _checked("--start", start)
    last = None if end is None else _checked("--end", end)
    if (
        first
        and last
        and first.startswith("+") == last.startswith("+")
        and not any(map(_is_time_of_day, (first, last)))
    ):
        period_ns(first, last, (0, 0))  # their order does not depend on the capture
    return first, last


def period_ns(start: str | None, end: str | None, span_ns: tuple[int, int]) -> tuple[int, int]:
    """Return the first instant that counts, and the first that does not, in a capture that runs over `span_ns`."""
    first_ns, last_ns = span_ns
    start_ns = -_LATEST_NS if start is None else _instant_ns(start, first_ns, span_ns)
    end_ns = _LATEST_NS if end is None else _instant_ns(end, first_ns, (max(first_ns, start_ns), last_ns))
    if end_ns <= start_ns:
        raise InputError(f"--end {end} is not after --start {start}")
    return start_ns, end_ns


def nothing_in(start: str | None, end: str | None, span_ns: tuple[int, int]) -> InputError:
    """Return the error for a period without packets. The usual cause is another time zone, so it names the zone."""
    asked = " and ".join(words for words in (start and f"from --start {start}", end and f"before --end {end}") if words)
    first, last = (clock_time(time_ns, zone=True) for time_ns in span_ns)
    return InputError(f"no packet arrived {asked}: the packets run from {first} to {last}")


def _checked(option: str, moment: Moment) -> str:
    try:
        if isinstance(moment, numbers.Integral) and int(moment) >= _EARLIEST_NUMBER_NS:
            return _iso(int(moment))
        text = moment.isoformat() if isinstance(moment, datetime.date | datetime.time) else str(moment)
        # People put a space before the zone, write UTC for Z, and leave out the hour's leading zero.
        text = re.sub(r"(?<=\d) ?(UTC|z|Z)$", "Z", re.sub(r"(?<=\d) (?=[-+]\d)", "", text.strip()))
        text = re.sub(r"(^|[T ])(\d:)", r"\g<1>0\2", text)
        if text.startswith("+"):
            parse_duration(text)
            return text
        if _is_time_of_day(text):
            _dated_ns(f"2000-01-01T{text}")
            return text
        if _DATE_AND_TIME.fullmatch(text):
            return _iso(_dated_ns(text))
        cause = ""
    except (ValueError, OverflowError, OSError) as error:
        cause = "" if isinstance(error, InputError) else f" ({error})"
    raise InputError(f"{option} {moment!r} is not a time{cause}: wanted {_FORMS}")


def _is_time_of_day(text: str) -> bool:
    return _TIME_OF_DAY.fullmatch(text) is not None


def _iso(time_ns: int) -> str:
    if not 0 <= time_ns < _LATEST_NS:
        raise ValueError("the years run from 1970 to 2262")
    whole = datetime.datetime.fromtimestamp(time_ns // _SECOND_NS, datetime.UTC)
    return f"{whole:%Y-%m-%dT%H:%M:%S}{f'.{time_ns % _SECOND_NS:09}'.rstrip('0').rstrip('.')}Z"


def _dated_ns(text: str) -> int:
    """Return the instant of an ISO 8601 date and time. Without a zone it is local time, as tcpdump prints it."""
    fraction = _FRACTION.search(text)
    whole = datetime.datetime.fromisoformat(_FRACTION.sub("", text))
    return round(whole.timestamp()) * _SECOND_NS + (int(fraction[1].ljust(9, "0")) if fraction else 0)


def _instant_ns(text: str, origin_ns: int, span_ns: tuple[int, int]) -> int:
    if text.startswith("+"):
        return min(origin_ns + parse_duration(text), _LATEST_NS)
    if not _is_time_of_day(text):
        return _dated_ns(text)
    # A time of day comes round every day. Take its first turn within the span, or else the turn nearest to the span.
    # Zones differ from UTC by less than a day, so that turn is within two days of the span's first date in UTC.
    first_ns, last_ns = span_ns
    day = datetime.datetime.fromtimestamp(first_ns // _SECOND_NS, datetime.UTC).date()
    turns_ns = [_dated_ns(f"{day + datetime.timedelta(days)}T{text}") for days in range(-2, 3)]
    return min(turns_ns, key=lambda turn_ns: max(first_ns - turn_ns, turn_ns - last_ns, 0))
