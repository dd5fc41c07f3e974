"""Quantities as people type and read them."""

import math
import numbers
import re
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import TypeVar

from pcapmp.errors import InputError

BPS_PER_BYTE_PER_NS = 8e9
"""One byte in each nanosecond, in bit/s: `rate_bps = size_bytes * BPS_PER_BYTE_PER_NS / duration_ns`."""

Quantity = str | float
"""Text with a unit, or a number of bit/s, bytes or nanoseconds."""

_Number = TypeVar("_Number", int, float)

# Far past any network, and small enough that sums of a few stay within int64.
_LARGEST = 10**18

_TEXT = re.compile(r"\+?(?P<number>(?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*(?P<unit>[^\d\s.,][^\d]*)?")
# Spaces and apostrophes between groups of digits mean one thing everywhere, and so do two or more commas.
_GROUPED = re.compile(r"\d{1,3}(?:(?:[\s'’]\d{3})+|(?:,\d{3}){2,})(?!\d)")
_DATA_UNIT = re.compile(r"(?P<prefix>(?i:[kmgt]i?)?)(?P<base>(?i:bits?|bytes?|b)?)")
_PER_SECOND = re.compile(r"(?i:ps|/s|/sec)$")
_NANOSECONDS = {
    **dict.fromkeys(("ns", "nsec"), 1),
    **dict.fromkeys(("us", "µs", "μs", "usec", "µsec", "μsec"), 10**3),
    **dict.fromkeys(("ms", "msec"), 10**6),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 10**9),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60 * 10**9),
    **dict.fromkeys(("h", "hour", "hours"), 3600 * 10**9),
    **dict.fromkeys(("d", "day", "days"), 86400 * 10**9),
}


def parse_rate(value: Quantity) -> float:
    """Return bits per second, from `25Mbps`, `25mbit`, `25 Mbit/s` or `3MB/s`."""
    return float(_parse(value, _bits_per_second, "a rate, such as 25Mbps or 25 Mbit/s"))


def parse_size(value: Quantity) -> int:
    """Return bytes, rounded up, from `1500`, `15kB`, `64KiB` or `750kbit`."""
    return math.ceil(_parse(value, _bytes, "a size, such as 1500, 15kB, 64KiB or 750kbit"))


def parse_duration(value: Quantity) -> int:
    """Return nanoseconds, from `200us`, `200µs`, `1.5ms` or `2min`."""
    return round(_parse(value, lambda unit: _NANOSECONDS.get(unit.lower()), "a time, such as 200us, 1.5ms or 2s"))


def parse_count(text: str) -> int:
    """Return the whole number in text as spreadsheets write it: `2`, `2.00`, `1 000` or `1E+03`."""
    if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", text.strip()):
        raise InputError(f"{text!r} is ambiguous: write no thousands separator, and not three decimals")
    count = _parse(text, {"": 1}.get, "a whole number")
    if count.denominator != 1:
        raise InputError(f"{text!r} is not a whole number")
    return int(count)


def quantity(name: str, value: Quantity, parse: Callable[[Quantity], _Number]) -> _Number:
    """Return the parsed value, or raise an `InputError` that says which quantity it was."""
    try:
        return parse(value)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def format_rate(rate_bps: float | None) -> str:
    """Write a rate to four digits, such as `25 Mbit/s`."""
    return _format(rate_bps, ((1e12, "Tbit/s"), (1e9, "Gbit/s"), (1e6, "Mbit/s"), (1e3, "kbit/s"), (1, "bit/s")))


def format_size(size_bytes: float | None) -> str:
    """Write a size to four digits, such as `93.75 kB`."""
    return _format(size_bytes, ((1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB"), (1, "B")))


def format_duration(duration_ns: float | None) -> str:
    """Write a time to four digits, such as `1.5 ms`."""
    return _format(duration_ns, ((1e9, "s"), (1e6, "ms"), (1e3, "µs"), (1, "ns")))


def _parse(value: Quantity, factor_of: Callable[[str], Fraction | int | None], wanted: str) -> Fraction:
    if isinstance(value, str):
        amount = _parse_text(value.strip(), factor_of, wanted)
    elif isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value):
        amount = Fraction(int(value)) if isinstance(value, numbers.Integral) else Fraction(float(value))
    else:
        raise InputError(f"{value!r} is not {wanted}")
    if not 0 <= amount <= _LARGEST:
        raise InputError(f"{value!r} is {'negative' if amount < 0 else 'too large'}: wanted {wanted}")
    return amount


def _parse_text(text: str, factor_of: Callable[[str], Fraction | int | None], wanted: str) -> Fraction:
    if grouped := _GROUPED.match(text):
        text = re.sub(r"\D", "", grouped[0]) + text[grouped.end() :]
    found = _TEXT.fullmatch(text) if len(text) < 100 else None
    if not found:
        raise InputError(f"{text!r} is not {wanted}")
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", found["number"]):
        raise InputError(f"{text!r} is ambiguous: write a decimal point, and no thousands separator")
    number = Fraction(found["number"].replace(",", "."))
    unit = "".join((found["unit"] or "").split())
    factor = factor_of(unit)
    if factor is None and (unit or number):
        # Only zero needs no unit. A bare "5" read as 5 bit/s would admit a flow meant to be a million times faster.
        raise InputError(f"{text!r} {'has an unknown unit' if unit else 'has no unit'}: wanted {wanted}")
    return number * (factor or 0)


def _bits_per_second(unit: str) -> int | None:
    found = _DATA_UNIT.fullmatch(_PER_SECOND.sub("", unit))
    if not found or not found[0] or (not found["base"] and found[0] != unit):
        return None
    # A capital B means bytes, as in "MBps" and "MB/s". Text that is all in capitals has no case to go by. "MBPS" is
    # how people write Mbps there, but "MB/S" is as likely to be either, and the two differ eightfold.
    if found["base"] == "B" and "/" in unit and unit.isupper():
        raise InputError(f"the unit {unit!r} is ambiguous in capitals: write {found['prefix']}bit/s or {found[0]}yte/s")
    in_bytes = (found["base"] == "B" and not unit.endswith("BPS")) or found["base"].lower().startswith("byte")
    if in_bytes and found[0] == unit:
        return None  # "15kB" is a size
    return _multiple(found["prefix"]) * (8 if in_bytes else 1)


def _bytes(unit: str) -> Fraction | None:
    found = _DATA_UNIT.fullmatch(unit)
    if not found:
        return None
    # "15kb" is bytes, as in tc.
    return Fraction(_multiple(found["prefix"]), 8 if found["base"].lower().startswith("bit") else 1)


def _multiple(prefix: str) -> int:
    base = 1024 if prefix[1:] else 1000
    return int(base ** " kmgt".index(prefix[:1].lower() or " "))


def _format(value: float | None, units: Sequence[tuple[float, str]]) -> str:
    if value is None:
        return "-"
    if math.isinf(value):
        return "unbounded"
    rounded = float(f"{value:.4g}")
    scale, unit = next((each for each in units if abs(rounded) >= each[0]), units[-1])
    return f"{rounded / scale:.10g} {unit}"
