"""The JSON file in which a controller keeps its options and the flows that it holds.

People edit and copy this file, and a misread one gives away room. So whatever is not exactly right is refused.
"""

import dataclasses
import json
from collections import Counter
from dataclasses import dataclass
from types import NoneType
from typing import Any

from pcapmp.decisions.admission.request import Request, parse_request
from pcapmp.errors import InputError
from pcapmp.io.files import StrPath, atomic_file, output_file, read_bounded
from pcapmp.io.locks import turn_at

_VERSION = 1
_LARGEST_BYTES = 256 << 20  # about a million flows

_TEXT, _SWITCH, _NUMBER = (str, NoneType), (bool,), (int, float, NoneType)
_AMOUNT = (*_NUMBER, str)  # with a unit, if a person wrote it
_WHOLE = {"version": (int, float), "options": (dict,), "overhead_bytes": (int, float), "flows": (list,)}
_PLACE = {"aggregate": _TEXT, "direction": _TEXT}
_OPTIONS: dict[str, tuple[type, ...]] = {**_PLACE, "alone": _SWITCH, "isolated": _SWITCH, "epsilon": _NUMBER}
_OPTIONS |= {"base_delay_ns": _AMOUNT, "protect": (list, dict)}
_FLOW = _PLACE | {"name": (str,), "count": (int, float), "preset": _TEXT}
_FLOW |= dict.fromkeys(("rate_bps", "burst_bytes", "delay_ns", "peak_bps", "packet_bytes"), _AMOUNT)
_WANTED = {bool: "true or false, without quotes", str: "text", int: "a number", dict: "an object", list: "a list"}


@dataclass(frozen=True)
class SavedState:
    """What a controller holds, apart from the result on which it decides."""

    options: dict[str, Any]  # the arguments of `Controller`
    overhead_bytes: int  # with which the flows' sizes were counted
    flows: dict[str, Request]  # by name, in the order of their admission


def write_state(state: SavedState, path: StrPath) -> None:
    """Write the file whole or not at all. The caller must have its turn at it (`io.locks.turn_at`)."""
    flows = [dataclasses.asdict(request) for request in state.flows.values()]
    whole = {"version": _VERSION, "options": state.options, "overhead_bytes": state.overhead_bytes, "flows": flows}
    with atomic_file(path) as staged:
        staged.write_text(json.dumps(whole, indent=1) + "\n", encoding="utf-8")


def read_state(path: StrPath) -> SavedState:
    """Read the file in any encoding of Unicode, or raise an `InputError` that names it and the fault."""
    content = read_bounded(path, _LARGEST_BYTES)
    try:
        return _parsed(json.loads(content, object_pairs_hook=_without_repeats))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else error
        raise InputError(f"{path}: is not the saved state of a controller ({cause})") from None


def release_saved(names: list[str], path: StrPath) -> SavedState:
    """Take all these flows out of the file, or none if one is not there, and return what remains."""
    if not (target := output_file(path)).exists():
        raise InputError(f"{path}: no such file of reservations")
    with turn_at(target):
        state = read_state(path)
        for name in names:
            if state.flows.pop(name, None) is None:
                raise InputError(f"{path}: no flow named {name!r} is held")
        write_state(state, path)
    return state


def _parsed(whole: Any) -> SavedState:
    if not isinstance(whole, dict):
        raise ValueError("it is no JSON object")
    if isinstance(whole.get("version"), int | float) and whole["version"] > _VERSION:
        raise InputError("was saved by a later release; upgrade pcapmp")
    if missing := [key for key in _WHOLE if key not in whole]:
        raise ValueError(f"it has no {missing[0]!r}")
    _check(whole, _WHOLE, "the state")
    _check(whole["options"], _OPTIONS, "the options")
    flows: dict[str, Request] = {}
    for number, flow in enumerate(whole["flows"], 1):
        if not isinstance(flow, dict) or "name" not in flow:
            raise InputError(f"flow {number} has no name")
        _check(flow, _FLOW, f"flow {number}")
        if flow["name"] in flows:
            raise InputError(f"two flows are named {flow['name']!r}")
        try:
            flows[flow["name"]] = parse_request(whole["overhead_bytes"], **flow)
        except InputError as error:
            raise InputError(f"flow {flow['name']!r}: {error}") from None
    return SavedState(whole["options"], whole["overhead_bytes"], flows)


def _check(entries: dict[str, Any], types: dict[str, Any], place: str) -> None:
    for key, value in entries.items():
        if key not in types:
            raise InputError(f"{key!r} in {place} is not understood: wanted only {', '.join(types)}")
        if type(value) not in types[key]:
            raise InputError(f"{key!r} in {place} is {json.dumps(value)[:40]}: wanted {_WANTED[types[key][0]]}")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Make an object's dictionary, and refuse a repeated key, of which JSON's parser would keep only the last."""
    if len(entries := dict(pairs)) < len(pairs):
        raise InputError(f"the key {Counter(key for key, _ in pairs).most_common(1)[0][0]!r} is given twice")
    return entries
