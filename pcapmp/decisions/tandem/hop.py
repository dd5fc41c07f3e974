"""What the result of one hop says of one direction."""

import functools
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from pcapmp.results.tables import ResultTables, Row, plain

DIRECTIONS = ("forward", "reverse")


@dataclass(frozen=True, eq=False)
class Hop:
    """One direction of one hop. `position` counts from 1, in the order in which the hops were given."""

    name: str
    position: int
    tables: ResultTables
    direction: str

    def table(self, name: str) -> pa.Table:
        """Return this direction's rows of a table, which has no columns if the result lacks it."""
        table = self.tables.aggregates if name == "aggregates" else self.tables.details.get(name)
        return pa.table({}) if table is None else plain(table.filter(pc.equal(table["direction"], self.direction)))

    @functools.cached_property
    def rows(self) -> dict[str, list[Row]]:
        """Each aggregate's rows, one for each window."""
        rows: dict[str, list[Row]] = {}
        for row in self.table("aggregates").to_pylist():
            rows.setdefault(row["aggregate"], []).append(row)
        return rows

    @functools.cached_property
    def queues(self) -> dict[str, Row]:
        """The rows of `queues`, by their label."""
        return {row["queue"]: row for row in self.table("queues").to_pylist()}

    @functools.cached_property
    def modelled(self) -> bool:
        """Whether the trace shows the link of any queue."""
        return any(queue["free_rate_bps"] is not None for queue in self.queues.values())

    def queue_of(self, aggregate: str) -> Row | None:
        """Return the modelled queue with the least free rate of those that the aggregate uses, if there is one."""
        label = self.rows[aggregate][0].get("path_queue")
        used = [row for name, row in self.queues.items() if label in (name, "*") and row["free_rate_bps"] is not None]
        return min(used, key=lambda row: row["free_rate_bps"], default=None)

    def values(self, column: str) -> list[int]:
        """Return the known values of a column of `aggregates`, over all aggregates and windows."""
        return [row[column] for rows in self.rows.values() for row in rows if row.get(column) is not None]

    @functools.cached_property
    def transit_ns(self) -> int:
        """The smallest delay."""
        return min(self.values("delay_min_ns"), default=0)

    @functools.cached_property
    def spread_ns(self) -> int:
        """How far above the smallest delay all but a hundredth of each aggregate's packets stayed."""
        return max(self.values("delay_p99_ns") or self.values("delay_max_ns"), default=0) - self.transit_ns


def losses_of_directions(tables: ResultTables) -> pa.Table | None:
    """Return the rows of `losses` that describe a whole direction, such as an outage or a limit on the packets' size.

    A result that is made of others must keep these, since they forbid flows that its headroom has room for.
    """
    losses = tables.details.get("losses")
    return None if losses is None else plain(losses.filter(pc.is_null(losses["aggregate"])))


def crossed(tables: list[ResultTables], names: list[str], direction: str) -> list[Hop]:
    """Return the hops in the order in which that direction crosses them."""
    hops = [Hop(name, number + 1, tables[number], direction) for number, name in enumerate(names)]
    return hops if direction == "forward" else hops[::-1]
