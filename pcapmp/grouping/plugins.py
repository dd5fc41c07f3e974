"""Keys that are not built in: functions passed from Python, and entry points of the group `pcapmp.keys`."""

from collections.abc import Callable, Mapping, Sequence

import pyarrow as pa

from pcapmp.errors import InputError
from pcapmp.grouping.aggregates import plain
from pcapmp.options import KeyFunction

ENTRY_POINT_GROUP = "pcapmp.keys"


def custom_keys(
    names: Sequence[str], given: Mapping[str, KeyFunction], flows: Callable[[], pa.Table], built_in: Sequence[str]
) -> dict[str, pa.Array]:
    """Call the function of each of these keys on the table of flows."""
    if not names:
        return {}
    functions = {name: key_function(name, given, built_in) for name in names}
    table = flows()
    return {name: _call(name, function, table) for name, function in functions.items()}


def key_function(name: str, given: Mapping[str, KeyFunction], built_in: Sequence[str]) -> KeyFunction:
    """Find a key's function. Only the plugin that is asked for is imported, so a broken one harms no other run."""
    if name in given:
        return given[name]
    from importlib.metadata import entry_points

    installed = entry_points(group=ENTRY_POINT_GROUP)
    offers = {offer.value: offer for offer in installed if offer.name == name}
    if not offers:
        known = dict.fromkeys([*built_in, *given, *sorted(installed.names)])
        raise InputError(f"there is no key {name!r}; the keys are {', '.join(known)}")
    if len(offers) > 1:
        raise InputError(f"several installed packages offer the key {name!r}: {', '.join(sorted(offers))}")
    (offer,) = offers.values()
    try:
        function: KeyFunction = offer.load()
    except Exception as error:
        raise InputError(f"the key {name!r} cannot be loaded from {offer.value}: {error!r}") from error
    return function


def _call(name: str, function: KeyFunction, flows: pa.Table) -> pa.Array:
    import polars as pl

    frame = pl.DataFrame(flows)
    try:
        values = function(frame)
        if isinstance(values, pl.Expr):
            values = frame.with_columns(values.alias(name))[name]
        if isinstance(values, str | bytes | Mapping | set) or values is None:
            raise TypeError(f"it gave a {type(values).__name__}, not one value per row")
        if isinstance(values, pl.Series):
            values = values.to_arrow()
        column = plain(values if isinstance(values, pa.Array | pa.ChunkedArray) else pa.array(values))
    except Exception as error:
        raise InputError(f"the key {name!r} failed: {error!r}") from error
    if len(column) != len(flows):
        raise InputError(f"the key {name!r} gave {len(column):,} values for {len(flows):,} rows")
    return column
