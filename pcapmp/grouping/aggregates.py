"""`--where` and `--by`: which flows count, and under what label."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.errors import InputError
from pcapmp.grouping.where import Columns, satisfied

LEFT_OUT = -1  # in place of an aggregate's number


@dataclass(frozen=True)
class Aggregates:
    """The aggregate of each flow. Aggregates are numbered in order of their keys."""

    of_flow: NDArray[np.int64]  # LEFT_OUT if --where or --filter does not keep the flow
    keys: dict[str, pa.Array]  # one value per flow
    examples: NDArray[np.int64]  # one flow of each aggregate

    def table(self, numbers: NDArray[np.int64]) -> pa.Table:
        """Return the label and the keys of each of these aggregates."""
        keys = {name: column.take(self.examples[numbers]) for name, column in self.keys.items()}
        parts = [[f"{name}={_text(value)}" for value in column.to_pylist()] for name, column in keys.items()]
        labels = [",".join(row) for row in zip(*parts, strict=True)] if parts else ["all"] * len(numbers)
        return pa.table({"aggregate": pa.array(labels, pa.string())} | keys)


def aggregate(flow_count: int, columns: Columns, by: Sequence[str], where: str | None) -> Aggregates:
    """Group the flows by the keys in `by`, and leave out those that fail `where`."""
    keys = columns(by) if by else {}
    of_flow, examples = number_rows(flow_count, keys)
    if where is not None:
        of_flow[~satisfied(where, flow_count, columns)] = LEFT_OUT
    return Aggregates(of_flow, keys, examples)


def number_rows(count: int, columns: dict[str, pa.Array]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return a number for each row, which equal rows share and which ascends with them, and a row for each number."""
    numbers, examples = np.zeros(count, np.int64), np.zeros(min(count, 1), np.int64)
    for name, column in columns.items():
        import pyarrow.compute as pc

        if pa.types.is_null(column.type):
            continue
        try:
            ranks = pc.rank(column, tiebreaker="dense").to_numpy().astype(np.int64)
        except pa.ArrowException:
            raise InputError(f"the key {name!r} holds {column.type} values: wanted numbers or text") from None
        # The earlier columns decide the order, and this one breaks their ties. Ranks run from 1 to `count`.
        _, examples, numbers = np.unique(numbers * (count + 1) + ranks, return_index=True, return_inverse=True)
    return numbers, examples


def plain(column: Any) -> pa.Array:
    """Return the column as one Arrow array, in a type that all of Arrow's compute functions support."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        return plain(column.dictionary).take(column.indices)
    if pa.types.is_string_view(column.type) or pa.types.is_large_string(column.type):
        return column.cast(pa.string())
    return column


def _text(value: object) -> str:
    """Return a key's value in a label. Text that could be taken for another label is quoted."""
    if value is None:
        return "none"
    if isinstance(value, str) and (value == "none" or any(mark in value for mark in ',"')):
        return '"' + value.replace('"', '""') + '"'
    return str(value)
