"""A result in memory, and the look-up of its rows and curves."""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from pcapmp.errors import InputError
from pcapmp.minplus import Curve
from pcapmp.results.provenance import Provenance
from pcapmp.results.schema import ROW_COLUMNS, SEGMENTS

Row = dict[str, Any]
PacketBatches = Callable[[], Iterator[pa.RecordBatch]]

LABEL_COLUMNS = ("name", "aggregate", "direction", "kind", "fate")
_LISTED_AGGREGATES = 20
_CONVERTED_ROWS = 128  # into dictionaries, at once: few enough for one look-up, and enough for a walk through all


@dataclass(frozen=True, eq=False, repr=False)
class ResultTables:
    """The tables of one result folder. Labels repeat for millions of segments, so there they are dictionary-encoded."""

    aggregates: pa.Table
    curves: pa.Table
    details: dict[str, pa.Table]  # by file name
    packets: PacketBatches | None  # too many to hold
    provenance: Provenance
    location: str | None = None  # the folder that it was loaded from, for the commands that advice names

    def __post_init__(self) -> None:
        object.__setattr__(self, "curves", _encoded(self.curves))
        object.__setattr__(self, "details", {name: _encoded(table) for name, table in self.details.items()})

    def select(self, aggregate: str | None = None, direction: str | None = None) -> list[Row]:
        """Return an aggregate's rows, one per window. The default is the forward direction of the only aggregate."""
        self._check_one_pair()
        direction = direction or "forward"
        if direction not in ("forward", "reverse"):
            raise InputError(f"the direction is {direction!r}: wanted forward or reverse")
        if aggregate is None:
            aggregate = self._only_aggregate(direction)
        if (aggregate, direction) in self._positions:
            return [self._row(position) for position in self._positions[aggregate, direction]]
        other = "reverse" if direction == "forward" else "forward"
        if (aggregate, other) in self._positions:
            raise InputError(f"aggregate {aggregate!r} has no {direction} traffic; try --direction {other}")
        raise self.unknown_aggregate(aggregate)

    def labels(self) -> list[tuple[str, str]]:
        """Return each aggregate and direction, once."""
        self._check_one_pair()
        return list(self._positions)

    def unknown_aggregate(self, label: str) -> InputError:
        """Return the error for a label that the result lacks, which lists those that it has."""
        return InputError(f"there is no aggregate {label!r}; the result has {self._listing()}")

    def curve(self, row: Mapping[str, Any], kind: str) -> Curve | None:
        """Return a row's `estimate`, `guarantee` or `envelope`, if it has one."""
        key = (*(row[name] for name in self._row_columns), kind)
        if key not in self._built and key in self._spans:
            segments = self.curves.slice(*self._spans[key])
            try:
                self._built[key] = Curve(*(segments[name].to_numpy() for name in SEGMENTS.names))
            except ValueError as error:
                raise InputError(f"curves.parquet: the {kind} of {row['aggregate']!r} is damaged: {error}") from error
        return self._built.get(key)

    def _check_one_pair(self) -> None:
        if self.provenance.command == "batch" and "paths" in self.details:
            listed = ", ".join(
                map(repr, plain(self.details["paths"])["path"].unique().to_pylist()[:_LISTED_AGGREGATES])
            )
            raise InputError(f"this is an archive: choose one of its paths with --path ({listed})")
        if self.provenance.command == "batch":
            raise InputError("this is the summary of a batch: name one pair's result, which its column 'result' gives")

    def _only_aggregate(self, direction: str) -> str:
        labels = {label for label, way in self._positions if way == direction} or {
            label for label, _ in self._positions
        }
        if len(labels) != 1:
            raise InputError(f"choose an aggregate with --aggregate; the result has {self._listing()}")
        return labels.pop()

    def _listing(self) -> str:
        labels = list(dict.fromkeys(label for label, _ in self._positions))
        more = len(labels) - _LISTED_AGGREGATES
        listed = ", ".join(map(repr, labels[:_LISTED_AGGREGATES])) or "none"
        return listed + (f" and {more} more (see aggregates.parquet)" if more > 0 else "")

    def _row(self, position: int) -> Row:
        block, place = divmod(position, _CONVERTED_ROWS)
        if block not in self._blocks:
            self._blocks[block] = self.aggregates.slice(position - place, _CONVERTED_ROWS).to_pylist()
        return dict(self._blocks[block][place])

    @functools.cached_property
    def _blocks(self) -> dict[int, list[Row]]:
        return {}

    @functools.cached_property
    def _positions(self) -> dict[tuple[str, str], list[int]]:
        """Each aggregate and direction has these rows of `aggregates`."""
        positions: dict[tuple[str, str], list[int]] = {}
        labels = zip(self.aggregates["aggregate"].to_pylist(), self.aggregates["direction"].to_pylist(), strict=True)
        for position, label in enumerate(labels):
            positions.setdefault(label, []).append(position)
        return positions

    @functools.cached_property
    def _row_columns(self) -> tuple[str, ...]:
        return ("name", *ROW_COLUMNS) if "name" in self.curves.column_names else ROW_COLUMNS

    @functools.cached_property
    def _built(self) -> dict[tuple[Any, ...], Curve]:
        return {}

    @functools.cached_property
    def _spans(self) -> dict[tuple[Any, ...], tuple[int, int]]:
        """Each curve has this first row and this count of rows."""
        if not len(self.curves):
            return {}
        keys = self.curves.select([*self._row_columns, "kind"]).unify_dictionaries().combine_chunks()
        starts_curve = np.zeros(len(keys), bool)
        starts_curve[0] = True
        for column in keys.columns:
            array = column.chunk(0)
            codes = (array.indices if pa.types.is_dictionary(array.type) else array).fill_null(-1).to_numpy()
            starts_curve[1:] |= codes[1:] != codes[:-1]
        starts = np.flatnonzero(starts_curve)
        labels = zip(*(column.to_pylist() for column in plain(keys.take(starts)).columns), strict=True)
        extents = zip(starts.tolist(), np.diff(starts, append=len(keys)).tolist(), strict=True)
        spans = dict(zip(labels, extents, strict=True))
        if len(spans) < len(starts):
            raise InputError("curves.parquet: is damaged: the segments of a curve are not together")
        return spans


def plain(table: pa.Table) -> pa.Table:
    """Return the table with ordinary strings in place of dictionary-encoded ones."""
    fields = [f.with_type(f.type.value_type) if pa.types.is_dictionary(f.type) else f for f in table.schema]
    return table.cast(pa.schema(fields))


def _encoded(table: pa.Table) -> pa.Table:
    for position, field in enumerate(table.schema):
        if field.name in LABEL_COLUMNS and not pa.types.is_dictionary(field.type):
            table = table.set_column(position, field.name, table[position].cast(pa.string()).dictionary_encode())
    return table
