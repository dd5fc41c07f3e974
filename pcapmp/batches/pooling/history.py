"""One direction of one path over time."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pcapmp.batches.summary import positions
from pcapmp.errors import Notice
from pcapmp.results.path import UNTRUSTED
from pcapmp.results.tables import Row, plain


@dataclass(frozen=True)
class Measurement:
    """What one pair says of one direction."""

    totals: Row
    path: Row  # empty if the pair has no such table
    queues: dict[str, Row]
    trusted: bool

    @property
    def name(self) -> str:
        return str(self.totals["name"])

    @functools.cached_property
    def links(self) -> dict[str, Row]:
        """The queues whose link the trace shows."""
        return {label: row for label, row in self.queues.items() if self.trusted and row["free_rate_bps"] is not None}


class History:
    """The pairs that have traffic in this direction, in order of time."""

    def __init__(self, tables: dict[str, pa.Table], direction: str, warnings: Mapping[str, Sequence[Notice]]) -> None:
        """`tables` are the path's rows of the summary, and `warnings` those of each pair."""
        self.direction = direction
        self.tables = {name: table.filter(pc.equal(table["direction"], direction)) for name, table in tables.items()}
        paths = {row["name"]: row for row in self._rows("path")}
        queues: dict[str, dict[str, Row]] = {}
        for row in self._rows("queues"):
            queues.setdefault(row["name"], {})[row["queue"]] = row
        self.pairs = [
            Measurement(
                row,
                paths.get(row["name"], {}),
                queues.get(row["name"], {}),
                all(each.code not in UNTRUSTED for each in warnings.get(row["name"], ())),
            )
            for row in sorted(self._rows("totals"), key=lambda row: row["first_ns"] or 0)
        ]
        self._names = pa.array([pair.name for pair in self.pairs], pa.string())

    def numbers(self, table: pa.Table) -> NDArray[np.int32]:
        """Return the place in `pairs` of each row's pair."""
        return positions(table["name"], self._names)

    def _rows(self, name: str) -> list[Row]:
        return list(plain(self.tables[name]).to_pylist()) if name in self.tables else []
