"""Packets that are already matched, as simulators and hardware testers give them."""

import dataclasses
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pcapmp.errors import InputError
from pcapmp.grouping.aggregates import aggregate, plain
from pcapmp.grouping.flows import TableNames
from pcapmp.grouping.groups import group
from pcapmp.grouping.plugins import custom_keys
from pcapmp.matching.match import Packets
from pcapmp.matching.ordering import Rows
from pcapmp.matching.traces import LOST, NO_SIGN, Clock, Flows, Matched
from pcapmp.options import MatchOptions
from pcapmp.runtime.workspace import Workspace

_REQUIRED = ("arrival_ns", "departure_ns", "size")
_FLOW = ("src", "dst", "proto", "src_port", "dst_port")
_LARGEST_SIZE = 2**31 - 1  # sizes are stored in 32 bits
_LONGEST_SPAN_NS = 2**61  # sums of a few times must not overflow
_EXACT_FLOAT = 2**53  # up to here a float64 holds every whole number; a float32 does up to 2**24
_FIELD_VALUES = 256  # DSCP and the protocol's number each fit in a byte


def match_table(table: Any, options: MatchOptions, workspace: Workspace) -> Matched:
    """Check and group an Arrow, Polars or pandas table of `arrival_ns`, `departure_ns` and `size`.

    A null departure is a loss. Sizes count as they are. A `direction` column, if any, holds forward or reverse.
    """
    _refuse_capture_options(options)
    table = _as_arrow(table)
    arrival_ns, never_arrived = _integers(table, "arrival_ns")
    departure_ns, lost = _integers(table, "departure_ns")
    size, no_size = _integers(table, "size")
    _refuse(never_arrived, "arrival_ns is missing")
    _refuse(no_size | (size < 1) | (size > _LARGEST_SIZE), f"size is not a number of bytes from 1 to {_LARGEST_SIZE}")
    _refuse(~lost & (departure_ns < arrival_ns), "departure_ns is before arrival_ns")
    if lost.all():
        raise InputError("the table has no departure_ns: every packet in it was lost")
    first_ns, last_ns = int(arrival_ns.min()), max(int(arrival_ns.max()), int(departure_ns[~lost].max()))
    if last_ns - first_ns > _LONGEST_SPAN_NS or max(-first_ns, last_ns) > 3 * _LONGEST_SPAN_NS:
        raise InputError(f"the table's times run from {first_ns} to {last_ns} ns: mark a lost packet with a null")

    by = [key for name in options.by for key in (_FLOW if name == "flow" not in table.column_names else [name])]
    aggregates = aggregate(len(table), lambda names: _columns(table, names, options), by, options.where)
    # So far each row is a flow of its own. Rows that agree in aggregate, direction, DSCP and protocol become one flow,
    # unless the table has addresses or ports that tell them apart.
    reverse, dscp, proto = _reverse(table), _header_field(table, "dscp"), _header_field(table, "proto")
    codes = ((aggregates.of_flow * 2 + reverse) * _FIELD_VALUES + dscp) * _FIELD_VALUES + proto
    for name in [each for each in _FLOW if each != "proto" and each in table.column_names]:
        values = pc.dictionary_encode(plain(table[name]), null_encoding="encode")
        codes = np.unique(codes, return_inverse=True)[1] * len(values.dictionary) + values.indices.to_numpy()
    _, example, flow = np.unique(codes, return_index=True, return_inverse=True)
    aggregates = dataclasses.replace(aggregates, of_flow=aggregates.of_flow[example])

    columns = (arrival_ns, departure_ns, size, flow)
    pairs, strays = _rows(columns, ~lost, workspace, strays=False), _rows(columns, lost, workspace, strays=True)
    strays.status["fate"], strays.status["entered"], strays.status["sign"] = LOST, True, NO_SIGN
    packets = Packets(pairs, strays, reverse[example], _resolution_ns(pairs))
    span_ns = first_ns, last_ns
    groups, traces, unmatched, group_of_flow, totals, skipped = group(packets, aggregates, options, span_ns, workspace)
    flows = Flows(group_of_flow, dscp[example], proto[example], TableNames(group_of_flow, groups["aggregate"]), totals)
    return Matched(groups, traces, unmatched, flows, Clock(), skipped, ())


def _refuse_capture_options(options: MatchOptions) -> None:
    if options.filter is not None:
        raise InputError("filter applies to captures only: choose a table's rows with where")
    given = {
        "overhead_bytes": options.overhead_bytes not in (0, MatchOptions.overhead_bytes),
        "timestamps": options.timestamps != MatchOptions.timestamps,
        "clock": options.clock not in ("auto", "sync"),
        "outer": options.outer,
        "ingress_interface": options.ingress_interface is not None,
        "egress_interface": options.egress_interface is not None,
    }
    for name, is_given in given.items():
        if is_given:
            raise InputError(f"{name} applies to captures only: a table's times and sizes count as they are")


def _as_arrow(table: Any) -> pa.Table:
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    if polars and isinstance(table, polars.LazyFrame):
        table = table.collect()
    try:
        if pandas and isinstance(table, pandas.DataFrame):
            table = pa.Table.from_pandas(table)
        elif isinstance(table, dict) or hasattr(table, "__arrow_c_stream__"):
            table = pa.table(table)
        else:
            raise TypeError(f"it is a {type(table).__name__}")
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"wanted an Arrow, Polars or pandas table, but {error}") from None
    for name in (*_REQUIRED, *table.column_names):
        if (count := table.column_names.count(name)) != 1:
            raise InputError(
                f"the table has {count or 'no'} columns named {name!r}; it has {', '.join(table.column_names)}"
            )
    if not len(table):
        raise InputError("the table has no rows")
    return table


def _integers(table: pa.Table, name: str) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Return a column's values, and where they are missing."""
    column = plain(table[name])
    kind = column.type
    missing = column.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
    if pa.types.is_floating(kind):
        # pandas turns integers into floats as soon as one is missing.
        values = np.where(missing, 0, column.to_numpy(zero_copy_only=False))
        exact = _EXACT_FLOAT if kind == pa.float64() else 2**24
        _refuse(np.abs(values) > exact, f"{name} is too large for a float to hold exactly (in pandas, use Int64)")
        _refuse(values != np.rint(values), f"{name} is not a whole number (the units are nanoseconds and bytes)")
        return values.astype(np.int64), missing
    try:
        if name != "size" and pa.types.is_timestamp(kind):
            column = column.cast(pa.timestamp("ns", kind.tz))
        elif name != "size" and pa.types.is_duration(kind):
            column = column.cast(pa.duration("ns"))
        elif not pa.types.is_integer(kind) and not pa.types.is_null(kind):
            raise InputError(f"the table's {name} holds {kind} values: wanted integers")
        return column.cast(pa.int64()).fill_null(0).to_numpy(), missing
    except pa.ArrowInvalid as error:
        raise InputError(f"the table's {name} does not fit 64 bits: {error}") from None


def _refuse(bad: NDArray[np.bool_], what: str) -> None:
    if bad.any():
        raise InputError(f"in {bad.sum():,} of the table's rows, first in row {bad.argmax()}, {what}")


def _reverse(table: pa.Table) -> NDArray[np.bool_]:
    if "direction" not in table.column_names:
        return np.zeros(len(table), np.bool_)
    encoded = plain(table["direction"]).dictionary_encode(null_encoding="encode")
    words, which = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    _refuse(
        np.array([word not in ("forward", "reverse") for word in words])[which], "direction is not forward or reverse"
    )
    reverse: NDArray[np.bool_] = np.array([word == "reverse" for word in words])[which]
    return reverse


def _header_field(table: pa.Table, name: str) -> NDArray[np.int32]:
    """Return the table's `dscp` or `proto`: 0 where the column is absent, or holds no number that fits the field."""
    if name not in table.column_names or not pa.types.is_integer((column := plain(table[name])).type):
        return np.zeros(len(table), np.int32)
    values = column.fill_null(0).to_numpy().astype(np.int64)
    return np.where((values >= 0) & (values < _FIELD_VALUES), values, 0).astype(np.int32)


def _columns(table: pa.Table, names: Sequence[str], options: MatchOptions) -> dict[str, pa.Array]:
    own = [name for name in names if name not in table.column_names or name in options.keys]
    custom = custom_keys(own, options.keys, lambda: table, table.column_names)
    return {name: custom[name] if name in custom else plain(table[name]) for name in names}


def _rows(columns: Sequence[NDArray[np.int64]], chosen: NDArray[np.bool_], workspace: Workspace, strays: bool) -> Rows:
    rows = Rows.empty(int(chosen.sum()), workspace, strays=strays)
    rows.assign(columns if chosen.all() else [column[chosen] for column in columns])
    return rows


def _resolution_ns(pairs: Rows) -> int:
    """Return the step of the table's timestamps: 1 µs if all are whole microseconds, and else 1 ns.

    No coarser step is inferred, because such times are more likely a simulation's round numbers than a coarse clock.
    """
    return 1 if (pairs.time_ns % 1000).any() or (pairs.other_ns % 1000).any() else 1000
