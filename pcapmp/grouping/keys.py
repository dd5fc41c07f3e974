"""The keys of captured flows, built in or plugged in."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from pcapmp.capture.keys import KEY_NAMES, expand_keys, is_key, key_columns
from pcapmp.capture.records import FLOW
from pcapmp.errors import InputError
from pcapmp.grouping.aggregates import LEFT_OUT, Aggregates, aggregate
from pcapmp.grouping.filters import parse_filter
from pcapmp.grouping.plugins import custom_keys, key_function
from pcapmp.grouping.where import refuse_usual_mistakes, where_keys
from pcapmp.matching.identity import Records
from pcapmp.options import MatchOptions


def aggregate_flows(flows: Records, options: MatchOptions) -> Aggregates:
    """Applies --by, --where and --filter to rows of records.FLOW."""

    def columns(names: Sequence[str]) -> dict[str, pa.Array]:
        own = [name for name in names if not is_key(name)]
        found = custom_keys(own, options.keys, lambda: pa.table(key_columns(flows, KEY_NAMES)), KEY_NAMES)
        found |= key_columns(flows, [name for name in names if name not in found])
        return {name: found[name] for name in names}

    aggregates = aggregate(len(flows), columns, expand_keys(options.by), options.where)
    if options.filter is not None:
        aggregates.of_flow[~parse_filter(options.filter, outer=options.outer)(flows)] = LEFT_OUT
    return aggregates


def check_keys(options: MatchOptions) -> None:
    """Refuse a wrong --by, --where or --filter before the captures are read. No key function is called."""
    if options.filter is not None:
        parse_filter(options.filter, outer=options.outer)
    for name in options.keys:
        if name == "flow" or is_key(name):
            raise InputError(f"the key {name!r} is built in; give the function another name")

    def columns(names: Sequence[str]) -> dict[str, pa.Array]:
        found = key_columns(np.zeros(1, FLOW), [name for name in names if is_key(name)])
        for name in names:
            if name not in found:
                key_function(name, options.keys, KEY_NAMES)
        return {name: found.get(name, pa.nulls(1)) for name in names}

    columns(expand_keys(options.by))
    if options.where is None:
        return
    refuse_usual_mistakes(options.where)
    names = where_keys(options.where)
    # Try the condition on one empty flow, to find its errors early. A condition that names a key of the user's own
    # cannot be tried yet, because that key's type is unknown until its function is called.
    if len(columns(names)) and all(map(is_key, names)):
        aggregate(1, columns, (), options.where)
