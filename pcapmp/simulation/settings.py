"""The checking of a source's or an element's settings, by the unit in their names."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

from pcapmp.errors import InputError
from pcapmp.units import parse_duration, parse_rate, parse_size

_PARSERS: dict[str, Callable[[Any], float]] = {"bps": parse_rate, "bytes": parse_size, "ns": parse_duration}
_MAY_BE_ZERO = ("delay_ns", "gap_ns", "start_ns")


def without_unit(name: str) -> str:
    """`rate` for `rate_bps`."""
    stem, _, unit = name.rpartition("_")
    return stem if unit in _PARSERS else name


@dataclasses.dataclass(frozen=True)
class Settings:
    """Numeric fields are checked to be above zero, and may be given as text with a unit."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.type in (int, float) or (field.type in (int | None, float | None) and value is not None):
                try:
                    object.__setattr__(self, field.name, _number(field, value))
                except InputError as error:
                    raise InputError(f"{type(self).__name__}, {without_unit(field.name)}: {error}") from None
        self._check()

    def _check(self) -> None:
        """Refuses settings that are wrong together."""

    def _require(self, holds: bool, wanted: str) -> None:
        if not holds:
            raise InputError(f"{type(self).__name__}: {wanted}")

    def _describe(self) -> dict[str, Any]:
        """The kind and the settings, as JSON values."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        plain = {name: value._describe() if isinstance(value, Settings) else value for name, value in values.items()}
        return {"kind": type(self).__name__} | plain


def _number(field: dataclasses.Field[Any], value: Any) -> float:
    parse = _PARSERS.get(field.name.rpartition("_")[2])
    number = parse(value) if parse else _plain_number(value, whole=field.type is int)
    if number <= 0 and field.name not in _MAY_BE_ZERO:
        raise InputError(f"{value!r} is not above zero")
    return number


def _plain_number(value: Any, whole: bool) -> float:
    try:
        number = float(value) if isinstance(value, str | numbers.Real) else math.nan
    except (ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number) or (whole and not number.is_integer()):
        raise InputError(f"{value!r} is not a {'whole ' if whole else ''}number")
    return int(number) if whole else number
