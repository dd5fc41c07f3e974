"""Sources and paths as text: `queue(20Mbps, buffer=100kB, cross=poisson(3Mbps)) + delay(2ms)`."""

import dataclasses
import inspect
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any, TypeVar

from pcapmp.errors import InputError
from pcapmp.model.hops import Delay, Element, Loss, Observer, Parallel, Path, Policer, Queue
from pcapmp.model.probes import Chirp, Scan
from pcapmp.model.settings import Settings, without_unit
from pcapmp.model.shorthands import DeficitRoundRobin, Fifo, Link, Shaper
from pcapmp.model.sources import Greedy, OnOff, Pareto, Poisson, Steady, Tcp, Video
from pcapmp.model.traffic import Source

Made = TypeVar("Made")

_SOURCES: dict[str, type[Source]] = {
    kind.__name__.lower(): kind for kind in (Steady, Poisson, Pareto, OnOff, Video, Greedy, Tcp, Scan, Chirp)
}
_HOPS: dict[str, type[Element]] = {
    "link": Link,
    "shaper": Shaper,
    "delay": Delay,
    "fifo": Fifo,
    "drr": DeficitRoundRobin,
    **{kind.__name__.lower(): kind for kind in (Queue, Policer, Loss, Parallel, Observer)},
}
_NAMES: dict[type, str] = {kind: name for kinds in (_SOURCES, _HOPS) for name, kind in kinds.items()}
_UNITS = {
    "bps": ((10**9, "Gbps"), (10**6, "Mbps"), (10**3, "kbps"), (1, "bps")),
    "bytes": ((10**6, "MB"), (10**3, "kB"), (1, "B")),
    "ns": ((10**9, "s"), (10**6, "ms"), (10**3, "us"), (1, "ns")),
}
_CALL = re.compile(r"\s*(?P<name>[\w-]+)\s*(?:\((?P<arguments>.*)\))?\s*", re.DOTALL)
_NAMED = re.compile(r"\s*(?P<name>[\w-]+)\s*=(?P<value>.*)", re.DOTALL)
_DEEPEST = 16  # brackets within brackets: more than any path needs, and far less than Python's stack holds


def parse_source(text: str) -> Source:
    """Return the source that text such as `poisson(25Mbps)` stands for."""
    return _parse(text, _SOURCES)


def parse_path(text: str) -> Path:
    """Return the hops that text such as `shaper(25Mbps, burst=15kB) + delay(2ms)` stands for."""
    return tuple(_parse(part, _HOPS) for part in _split(text, "+"))


def format_path(hops: Sequence[Element]) -> str:
    """Return text from which `parse_path` makes equal hops. Numbers keep all their digits, so round them first."""
    return " + ".join(map(_format, hops))


def _parse(text: str, kinds: Mapping[str, type[Made]]) -> Made:
    call = _CALL.fullmatch(text)
    name = re.sub("[-_]", "", call["name"].lower()) if call else ""
    if call is None or name not in kinds:
        raise InputError(f"{text.strip()!r} is not NAME(SETTING, …) with a name from {', '.join(kinds)}")
    signature = inspect.signature(kinds[name])
    unnamed, named = _arguments(call["arguments"] or "")
    fields = {spelling: field for field in signature.parameters for spelling in (field, without_unit(field))}
    values = [parse_path(each) if name == "parallel" else _value(each) for each in unnamed]
    try:
        if len({fields.get(key, key) for key, _ in named}) < len(named):
            raise TypeError("a setting is given twice")
        bound = signature.bind(*values, **{fields.get(key, key): _value(value) for key, value in named})
    except TypeError as error:
        wanted = (
            without_unit(key) + ("" if each.default is each.empty else "?")
            for key, each in signature.parameters.items()
        )
        raise InputError(f"{text!r}: {error}; wanted {name}({', '.join(wanted)}), where ? is optional") from None
    if isinstance(bound.arguments.get("cross"), str):
        bound.arguments["cross"] = parse_source(bound.arguments["cross"])
    return kinds[name](*bound.args, **bound.kwargs)


def _arguments(text: str) -> tuple[list[str], list[tuple[str, str]]]:
    if re.search(r"\d,\d", text):  # link(2,5Mbps) must not become two settings
        raise InputError(f"{text!r}: write a decimal point in numbers, and a space after the comma between two")
    unnamed, named = [], []
    for argument in filter(str.strip, _split(text, ",")):
        if found := _NAMED.fullmatch(argument):
            named.append((found["name"].replace("-", "_"), found["value"]))
        elif named:
            raise InputError(f"{text!r}: {argument.strip()!r} follows a named setting, so it needs a name too")
        else:
            unnamed.append(argument)
    return unnamed, named


def _value(text: str) -> Any:
    """Return a setting as text, or as a list if it stands in square brackets."""
    text = text.strip()
    if text.startswith("[") and text.endswith("]"):
        return [_value(item) for item in _split(text[1:-1], ",") if item.strip()]
    return text


def _split(text: str, separator: str) -> list[str]:
    """Split the text at each separator that is outside all brackets."""
    parts, start, depth = [], 0, 0
    for found in re.finditer(r"[][(),+]", text):
        depth += (found[0] in "([") - (found[0] in ")]")
        if depth > _DEEPEST:
            raise InputError(f"{text[:80]!r}… has brackets more than {_DEEPEST} deep")
        if depth == 0 and found[0] == separator:
            parts.append(text[start : found.start()])
            start = found.end()
    return [*parts, text[start:]]


def _format(made: Settings) -> str:
    if type(made) not in _NAMES:
        raise InputError(f"a {type(made).__name__} cannot be written as text")
    words: list[str] = []
    for field in sorted(dataclasses.fields(made), key=lambda each: each.kw_only is True):
        value = getattr(made, field.name)
        if field.name == "routes":
            words += map(format_path, value)
        elif field.default is dataclasses.MISSING and not words:
            words.append(_format_value(field.name, value))
        elif value != field.default:
            words.append(f"{without_unit(field.name)}={_format_value(field.name, value)}")
    return f"{_NAMES[type(made)]}({', '.join(words)})"


def _format_value(name: str, value: Any) -> str:
    if isinstance(value, Settings):
        return _format(value)
    if name == "changes":
        pairs = (f"[{_quantity(at_ns, 'ns')}, {_quantity(rate_bps, 'bps')}]" for at_ns, rate_bps in value)
        return f"[{', '.join(pairs)}]"
    if name == "first" and len(value) == 1:
        return str(value[0][0] if len(value[0]) == 1 else list(value[0]))
    if isinstance(value, tuple):
        return str([list(each) if isinstance(each, tuple) else each for each in value])
    unit = name.rpartition("_")[2]
    return _quantity(value, unit) if unit in _UNITS else str(value).lower()


def _quantity(value: float, unit: str) -> str:
    scale, name = next((each for each in _UNITS[unit] if value >= each[0]), _UNITS[unit][-1])
    return f"{(Decimal(repr(value)) / scale).normalize():f}{name}"
