"""Sources and elements as the command line writes them: `fifo(50Mbps, cross=poisson(25Mbps, size=800))`."""

import inspect
import re
from collections.abc import Mapping
from typing import Any, TypeVar

from pcapmp.errors import InputError
from pcapmp.simulation.elements import DeficitRoundRobin, Delay, Element, Fifo, Link, Shaper
from pcapmp.simulation.probes import Chirp, Scan
from pcapmp.simulation.settings import without_unit
from pcapmp.simulation.sources import Greedy, OnOff, Pareto, Poisson, Steady, Video
from pcapmp.simulation.traffic import Source

Made = TypeVar("Made")

_SOURCES: dict[str, type[Source]] = {
    kind.__name__.lower(): kind for kind in (Steady, Poisson, Pareto, OnOff, Video, Greedy, Scan, Chirp)
}
_ELEMENTS: dict[str, type[Element]] = {
    "link": Link,
    "shaper": Shaper,
    "delay": Delay,
    "fifo": Fifo,
    "drr": DeficitRoundRobin,
}
_CALL = re.compile(r"\s*(?P<name>[\w-]+)\s*(?:\((?P<arguments>(?:[^()]|\([^()]*\))*)\))?\s*")
_ARGUMENT = re.compile(r"(?:[^,()]|\([^()]*\))+")
_NAMED = re.compile(r"\s*(?P<name>[\w-]+)\s*=(?P<value>.*)", re.DOTALL)


def parse_source(text: str) -> Source:
    """From `poisson(25Mbps)`."""
    return _parse(text, _SOURCES)


def parse_element(text: str) -> Element:
    """From `shaper(25Mbps, burst=15kB)`."""
    return _parse(text, _ELEMENTS)


def _parse(text: str, kinds: Mapping[str, type[Made]]) -> Made:
    call = _CALL.fullmatch(text)
    name = re.sub("[-_]", "", call["name"].lower()) if call else ""
    if call is None or name not in kinds:
        raise InputError(f"{text!r} is not NAME(SETTING, …) with a name from {', '.join(kinds)}")
    signature = inspect.signature(kinds[name])
    unnamed, named = _arguments(call["arguments"] or "")
    fields = {spelling: field for field in signature.parameters for spelling in (field, without_unit(field))}
    try:
        if len({fields.get(key, key) for key, _ in named}) < len(named):
            raise TypeError("a setting is given twice")
        settings: dict[str, Any] = signature.bind(
            *unnamed, **{fields.get(key, key): value for key, value in named}
        ).arguments
    except TypeError as error:
        wanted = (
            without_unit(key) + ("" if each.default is each.empty else "?")
            for key, each in signature.parameters.items()
        )
        raise InputError(f"{text!r}: {error}; wanted {name}({', '.join(wanted)}), where ? is optional") from None
    if "cross" in settings:
        settings["cross"] = parse_source(settings["cross"])
    return kinds[name](**settings)


def _arguments(text: str) -> tuple[list[str], list[tuple[str, str]]]:
    if re.search(r"\d,\d", text):  # link(2,5Mbps) must not become two settings
        raise InputError(f"{text!r}: write a decimal point in numbers, and a space after the comma between two")
    unnamed, named = [], []
    for argument in filter(str.strip, _ARGUMENT.findall(text)):
        if found := _NAMED.fullmatch(argument):
            named.append((found["name"].replace("-", "_"), found["value"].strip()))
        elif named:
            raise InputError(f"{text!r}: {argument.strip()!r} follows a named setting, so it needs a name too")
        else:
            unnamed.append(argument.strip())
    return unnamed, named
