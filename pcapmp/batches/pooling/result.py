"""An ordinary result for a whole path, which holds at the time of each of its pairs."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pcapmp.batches.pooling.changes import find_changes
from pcapmp.batches.pooling.headroom import PooledQueue
from pcapmp.batches.pooling.history import History, Measurement
from pcapmp.batches.summary import OWN_COLUMNS, positions
from pcapmp.errors import Notice
from pcapmp.results.path import with_trust
from pcapmp.results.provenance import Provenance
from pcapmp.results.tables import ResultTables, Row, plain

_OF_THE_DROPPER = ("drop_policy", "buffer_bytes", "buffer_packets")
# Without a model each pair is a window, and the worst window decides. Of more pairs than this, only those that are
# among the worst by one of these columns are kept, each with whether its high values are the bad ones.
_MOST_WINDOWS = 40
_WORST_BY = {"rate_bps": False, "buffer_bytes": False, "policer_bytes": False} | dict.fromkeys(
    ("latency_ns", "delay_max_ns", "mean_rate_bps", "backlog_max_bytes", "outage_ns"), True
)


class Pooled:
    """One direction of a path as it is now."""

    def __init__(self, history: History) -> None:
        self.history, pairs = history, history.pairs
        self.changes = find_changes(pairs)
        self.since = self.changes[-1].number if self.changes else 0
        self.busiest = max(pairs, key=lambda pair: pair.totals["load_bps"] or 0)
        self._now = pairs[self.since :]
        showing = [number for number in range(self.since, len(pairs)) if pairs[number].links]
        # The pair that shows most classes stands for the path, and of several the latest whose clocks agree.
        reference = max(showing, key=lambda n: (len(pairs[n].links), not _is_relative(pairs[n]), n), default=None)
        self._reference = self._now[-1] if reference is None else pairs[reference]
        self.queues = [self._queue_row(label) for label in self._reference.queues]
        self.path = self._path_row() if self.queues else {}
        self.headroom: list[pa.Table] = []
        self.only_the_load: set[str] = set()
        for queue in self.queues:
            if reference is not None and queue["free_rate_bps"] is not None:
                pooled = PooledQueue(history, self.since, queue, reference)
                self.headroom += pooled.headroom()
                self.only_the_load |= pooled.only_the_load

    def _queue_row(self, label: str) -> Row:
        """Return the reference pair's row of a queue, with each figure at the worst that any pair showed."""
        lossiest = max(self._now, key=_stray_loss)
        row: Row = self._reference.queues[label] | {"stray_loss": _stray_loss(lossiest), "name": self.busiest.name}
        showing = [pair for pair in self._now if label in pair.links]
        if label not in self._reference.links:
            return row | {"free_rate_bps": None}
        rows = [pair.links[label] for pair in showing]
        timed = [pair.links[label] for pair in showing if _is_relative(pair) == _is_relative(self._reference)]
        row |= {name: max(each[name] or 0 for each in rows) for name in ("wait_max_ns", "evidence_ns")}
        row |= {name: min(each[name] for each in rows) for name in ("link_rate_bps", "free_rate_bps")}
        row["transit_ns"] = max(each["transit_ns"] for each in timed)
        if len(self._reference.queues) == 1 and row["scheduler"] == "fifo":
            left_bps = row["link_rate_bps"] - (self.busiest.totals["load_bps"] or 0)
            row["free_rate_bps"] = max(min(row["free_rate_bps"], left_bps), 0)
        # A buffer shows only when it overflows. One from before a change is the best guess until it shows again.
        dropping = [pair.links[label] for pair in self.history.pairs if pair.links.get(label, {}).get("drop_policy")]
        return row | {name: each.get(name) for each in dropping[-1:] for name in _OF_THE_DROPPER}

    def _path_row(self) -> Row:
        """Return the reference pair's row of `path`, with the pooled figures in the place of those that it shows."""
        own = self._reference.path
        dropping = next((row for row in self.queues if row["drop_policy"]), {})
        pooled = {name: value for name, value in self.queues[0].items() if own.get(name) is not None}
        return own | pooled | {name: dropping.get(name) for name in _OF_THE_DROPPER}

    def losses(self) -> pa.Table:
        """Return the worst row of each cause of loss since the last change, with its sentence under its pair's name."""
        rows = self.history.tables["losses"]
        rows = plain(rows.filter(self.history.numbers(rows) >= self.since))
        ranked = sorted(rows.to_pylist(), key=lambda row: (-(row["passed_max_bytes"] or 0), row["share"] or 0))
        worst = {row["cause"]: row | {"sentence": f"{row['name']}: {row['sentence']}"} for row in ranked}
        return pa.Table.from_pylist(list(worst.values()), rows.schema).drop_columns(["name"])

    def aggregates(self) -> pa.Table:
        """Return the rows that stand for each aggregate. They still have the `name` of their pair."""
        rows = self.history.tables["aggregates"]
        numbers = self.history.numbers(rows)
        if not self._reference.links:
            starts_ns = pc.coalesce(rows["window_start_ns"], rows["first_ns"])
            return rows.append_column("start_ns", starts_ns).filter(np.isin(numbers, _worst_windows(rows, numbers)))
        # The model decides, so one row is enough: one that forbids a decision if there is any, and else the busiest.
        now = numbers >= self.since
        stopped = pc.or_(pc.is_valid(rows["outage_ns"]), pc.equal(rows["policer_bytes"], 0).fill_null(False))
        timed = rows["latency_relative"].to_numpy() == _is_relative(self._reference)
        showing = np.array([bool(pair.links) for pair in self.history.pairs])[numbers]
        order = np.lexsort((rows["bytes"].fill_null(0).to_numpy(), showing, now, timed, now & stopped.to_numpy()))[::-1]
        labels = rows["aggregate"].combine_chunks().dictionary_encode().indices.to_numpy()
        chosen = rows.take(order[np.unique(labels[order], return_index=True)[1]])
        known = {row["queue"] for row in self.queues}
        unknown = next(iter(known)) if len(known) == 1 else "*"
        queues = pa.array([each if each in known else unknown for each in chosen["path_queue"].to_pylist()])
        chosen = chosen.set_column(chosen.schema.get_field_index("path_queue"), "path_queue", queues)
        return chosen.append_column("start_ns", pa.nulls(len(chosen), pa.int64()))


def pooled_result(
    directions: Sequence[Pooled], curves: pa.Table, warnings: Mapping[str, Sequence[Notice]], provenance: Provenance
) -> ResultTables:
    """Return the result of a path. `curves` are those of the summary, and `warnings` those of each of its pairs."""
    aggregates = pa.concat_tables([each.aggregates() for each in directions])
    curves = plain(curves.filter(positions(curves["name"], aggregates["name"].unique()) >= 0))
    curves = _of_rows(curves, aggregates)
    aggregates = _restarted(aggregates, aggregates["start_ns"]).drop_columns([*OWN_COLUMNS, "start_ns"])
    notices = (*_inherited(warnings), *_without_backlogs(directions))
    details = {}
    tables = directions[0].history.tables
    if "headroom" in tables:
        empty = {name: plain(tables[name].slice(0, 0)) for name in ("path", "queues", "headroom")}
        headroom = pa.concat_tables([empty["headroom"], *(rows for each in directions for rows in each.headroom)])
        details = {
            "path": pa.Table.from_pylist([each.path for each in directions if each.path], empty["path"].schema),
            "queues": pa.Table.from_pylist([row for each in directions for row in each.queues], empty["queues"].schema),
            "headroom": with_trust(headroom.drop_columns(["trusted"]).combine_chunks(), aggregates, notices),
        }
        details["path"] = details["path"].drop_columns(["name"])
    if "losses" in tables:
        details["losses"] = pa.concat_tables([each.losses() for each in directions])
    first_ns = min(pair.totals["first_ns"] or 0 for each in directions for pair in each.history.pairs)
    provenance = dataclasses.replace(provenance, warnings=notices, first_ns=first_ns)
    return ResultTables(aggregates, curves, details, None, provenance)


def _of_rows(curves: pa.Table, aggregates: pa.Table) -> pa.Table:
    """Return the segments of these rows, each under its row's new window."""

    def keys(table: pa.Table) -> pa.Array:
        parts = (
            table[name].cast(pa.string()).fill_null("")
            for name in ("name", "aggregate", "direction", "window_start_ns")
        )
        return pc.binary_join_element_wise(*parts, "\0").combine_chunks()

    row = pc.index_in(keys(curves), keys(aggregates))
    own = curves.filter(row.is_valid()).drop_columns(["name"])
    return _restarted(own, aggregates["start_ns"].take(row.drop_null()))


def _restarted(table: pa.Table, starts_ns: pa.ChunkedArray) -> pa.Table:
    return table.set_column(table.schema.get_field_index("window_start_ns"), "window_start_ns", starts_ns)


def _worst_windows(rows: pa.Table, numbers: NDArray[np.int32]) -> NDArray[np.int32]:
    if len(np.unique(numbers)) <= _MOST_WINDOWS:
        return numbers
    count = _MOST_WINDOWS // len(_WORST_BY)
    orders = (
        pc.sort_indices(rows, [(name, "descending" if high else "ascending")]) for name, high in _WORST_BY.items()
    )
    worst: NDArray[np.int32] = numbers[np.concatenate([order[:count].to_numpy() for order in orders])]
    return worst


def _inherited(warnings: Mapping[str, Sequence[Notice]]) -> Iterator[Notice]:
    """Yield one warning of each kind, under the name of the last pair that has it."""
    by_code: dict[str, dict[str, str]] = {}
    for name, own in warnings.items():
        for warning in own:
            by_code.setdefault(warning.code, {})[name] = warning.message
    for code, messages in by_code.items():
        name, message = messages.popitem()
        yield Notice(code, f"{name}{f' and {len(messages):,} more' if messages else ''}: {message}")


def _without_backlogs(directions: Sequence[Pooled]) -> Iterator[Notice]:
    if names := sorted({name for each in directions for name in each.only_the_load}):
        more = f" and {len(names) - 1:,} more" if len(names) > 1 else ""
        yield Notice(
            "no_backlogs", f"{names[0]}{more}: has no table of backlogs, so its mean load counts and its bursts do not"
        )


def _is_relative(pair: Measurement) -> bool:
    return bool(pair.totals["latency_relative"])


def _stray_loss(pair: Measurement) -> float:
    return max((row["stray_loss"] or 0.0 for row in pair.queues.values()), default=0.0)
