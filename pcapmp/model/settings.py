"""The checking of a source's or a hop's settings, by the unit in their names."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

from pcapmp.errors import InputError
from pcapmp.units import parse_duration, parse_rate, parse_size

_PARSERS: dict[str, Callable[[Any], float]] = {"bps": parse_rate, "bytes": parse_size, "ns": parse_duration}
_MAY_BE_ZERO = ("delay_ns", "gap_ns", "start_ns", "share")  # as may every setting whose default is zero


def without_unit(name: str) -> str:
    """Return a setting's name as the notation spells it: `rate` for `rate_bps`."""
    stem, _, unit = name.rpartition("_")
    return stem if unit in _PARSERS else name


@dataclasses.dataclass(frozen=True)
class Settings:
    """Numeric fields are checked to be above zero, and may be given as text with a unit.

    A field of any other type may name the function that checks it, as `metadata={"parse": function}`.
    """

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is field.default:
                continue
            try:
                object.__setattr__(self, field.name, _checked(field, value))
            except InputError as error:
                raise InputError(f"{type(self).__name__}, {without_unit(field.name)}: {error}") from None
        self._check()

    def _check(self) -> None:
        """Refuse settings that are wrong together."""

    def _require(self, holds: bool, wanted: str) -> None:
        if not holds:
            raise InputError(f"{type(self).__name__}: {wanted}")

    def _describe(self) -> dict[str, Any]:
        """Return the kind and the settings, as JSON values."""
        values = {field.name: _as_json(getattr(self, field.name)) for field in dataclasses.fields(self)}
        return {"kind": type(self).__name__} | values


def _as_json(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_as_json(each) for each in value]
    return value._describe() if isinstance(value, Settings) else value


def _checked(field: dataclasses.Field[Any], value: Any) -> Any:
    if "parse" in field.metadata:
        return field.metadata["parse"](value)
    if field.type is bool:
        if str(value).lower() not in ("true", "false"):
            raise InputError(f"{value!r} is neither true nor false")
        return str(value).lower() == "true"
    if field.type in (int, float) or (field.type in (int | None, float | None) and value is not None):
        return _number(field, value)
    return value


def _number(field: dataclasses.Field[Any], value: Any) -> float:
    parse = _PARSERS.get(field.name.rpartition("_")[2])
    number = parse(value) if parse else plain_number(value, whole=field.type in (int, int | None))
    if number < 0 or (number == 0 and field.name not in _MAY_BE_ZERO and field.default != 0):
        raise InputError(f"{value!r} is not above zero")
    return number


def plain_number(value: Any, whole: bool) -> float:
    """Return the finite number that a value without a unit stands for."""
    try:
        number = float(value) if isinstance(value, str | numbers.Real) else math.nan
    except (ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number) or (whole and not number.is_integer()):
        raise InputError(f"{value!r} is not a {'whole ' if whole else ''}number")
    return int(number) if whole else number
