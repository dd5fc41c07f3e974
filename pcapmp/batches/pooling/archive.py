"""Pools each path of an archive, and adds the tables by path to its summary."""

import bisect
import dataclasses
import itertools
import re
import statistics
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from pcapmp.batches.pairs import Pair, folder_name
from pcapmp.batches.pooling.changes import CHANGES
from pcapmp.batches.pooling.history import History
from pcapmp.batches.pooling.result import Pooled, pooled_result
from pcapmp.batches.summary import manifest_columns, positions
from pcapmp.batches.totals import TOTALS
from pcapmp.errors import InputError, Notice
from pcapmp.results.provenance import Provenance
from pcapmp.results.tables import ResultTables, Row, plain

_POOLED_FROM = ("totals", "path", "queues", "headroom", "backlogs", "losses")
_PATHS = pa.schema(
    [
        *((name, pa.string()) for name in ("path", "direction")),
        ("pairs", pa.int64()),
        *((name, pa.string()) for name in ("since", "busiest", "result")),
        ("link_rate_bps", pa.float64()),
        *((name, pa.string()) for name in ("scheduler", "drop_policy")),
        ("buffer_bytes", pa.int64()),
        ("free_rate_bps", pa.float64()),
    ]
)
_COURSE = pa.schema(
    [("path", pa.string()), ("name", pa.string()), *TOTALS, ("link_rate_bps", pa.float64()), ("room_bps", pa.float64())]
)


def path_column(name: str, pairs: Sequence[Pair]) -> str:
    """Return the further column that --same-path names, spelt as the pairs have it."""
    column = re.sub(r"[\s-]+", "_", name.strip().strip("{}").lower())
    known = list(dict.fromkeys(each for pair in pairs for each in pair.further))
    if column not in known:
        there = (
            f"there are {', '.join(known)}"
            if known
            else "add one to the manifest, or a field such as {site} to the patterns"
        )
        raise InputError(f"--same-path {name}: the pairs have no such further column; {there}")
    return column


def with_paths(
    summary: ResultTables, pairs: Sequence[Pair], column: str, save: Callable[[ResultTables, str], None]
) -> ResultTables:
    """Return the summary with its tables by path. Each path's own result goes to `save`, with its folder."""
    members: dict[str, list[str]] = {}
    for pair in pairs:
        if pair.further.get(column) and not pair.fault:
            members.setdefault(pair.further[column], []).append(pair.name)
    warnings: dict[str, list[Notice]] = {}
    for row in summary.details["warnings"].to_pylist():
        warnings.setdefault(row["name"], []).append(Notice(row["code"], row["message"]))
    sources = {name: summary.details[name] for name in _POOLED_FROM if name in summary.details}
    sources = {
        name: table.drop_columns(manifest_columns(summary))
        for name, table in (sources | {"aggregates": summary.aggregates}).items()
    }
    parts = {name: _by_path(table, members) for name, table in (sources | {"curves": summary.curves}).items()}

    paths, course, changes, headroom = [], [], [], []
    for path, names in members.items():
        tables = {name: next(each) for name, each in parts.items()}
        curves, own = tables.pop("curves"), {name: tuple(warnings[name]) for name in names if name in warnings}
        histories = (History(tables, direction, own) for direction in ("forward", "reverse"))
        if not (directions := [Pooled(history) for history in histories if history.pairs]):
            continue
        options = summary.provenance.options | {"path": path}
        result = pooled_result(directions, curves, own, Provenance("pool", (), options))
        folder = f"pooled/{folder_name(path)}"
        save(result, folder)
        for pooled in directions:
            paths.append(_path_row(pooled) | {"path": path, "result": folder})
            course += [row | {"path": path} for row in _course(pooled)]
            changes += [change.row(pooled.history.pairs) | {"path": path} for change in pooled.changes]
        if "headroom" in result.details:
            rows = plain(result.details["headroom"])
            headroom.append(rows.add_column(0, "path", pa.repeat(path, len(rows))))
    details = {"paths": pa.Table.from_pylist(paths, _PATHS), "course": pa.Table.from_pylist(course, _COURSE)}
    details["changes"] = pa.Table.from_pylist(changes, CHANGES)
    if headroom:
        details["pooled_headroom"] = pa.concat_tables(headroom, promote_options="permissive")
    return dataclasses.replace(summary, details=summary.details | details)


def _by_path(table: pa.Table, members: dict[str, list[str]]) -> Iterator[pa.Table]:
    """Yield the table's rows for each path in turn."""
    names = pa.array(itertools.chain.from_iterable(members.values()), pa.string())
    path_of_pair = np.repeat(np.arange(len(members) + 1), [*map(len, members.values()), 1])  # the last is for none
    path = path_of_pair[positions(table["name"], names)]
    order = np.argsort(path, kind="stable")
    for start, stop in itertools.pairwise(np.searchsorted(path[order], np.arange(len(members) + 1))):
        yield table if stop - start == len(table) else table.take(order[start:stop])


def _path_row(pooled: Pooled) -> Row:
    pairs = pooled.history.pairs
    since = pairs[pooled.since].name if pooled.changes else None
    return pooled.path | {
        "direction": pooled.history.direction,
        "pairs": len(pairs),
        "since": since,
        "busiest": pooled.busiest.name,
    }


def _course(pooled: Pooled) -> Iterator[Row]:
    """Yield each pair's totals, with the link's rate in its era and what the pair left free of that."""
    pairs, starts = pooled.history.pairs, [change.number for change in pooled.changes]
    seen_bps: dict[int, list[float]] = {}
    for number, pair in enumerate(pairs):
        if pair.links and pair.path["link_rate_bps"]:
            seen_bps.setdefault(bisect.bisect(starts, number), []).append(pair.path["link_rate_bps"])
    rates_bps = {era: statistics.median(values) for era, values in seen_bps.items()}
    for number, pair in enumerate(pairs):
        link_bps = rates_bps.get(bisect.bisect(starts, number))
        used_bps = (pair.totals["load_bps"] or 0) + (pair.path.get("hidden_rate_bps") or 0)
        yield pair.totals | {"link_rate_bps": link_bps, "room_bps": link_bps and max(link_bps - used_bps, 0)}
