"""Two results, or two pairs of a batch, side by side."""

import posixpath

from pcapmp.api.result import Result, tables_of
from pcapmp.decisions.comparison import Comparison, compare_tables
from pcapmp.errors import InputError
from pcapmp.io.files import StrPath
from pcapmp.io.urls import shown
from pcapmp.results import store
from pcapmp.results.tables import ResultTables, plain

_LISTED_PAIRS = 10  # in an error, which should fit in a few lines


def compare(
    before: Result | StrPath, after: Result | StrPath, *, batch: StrPath | None = None, report: StrPath | None = None
) -> Comparison:
    """Return whether each aggregate's figures, and the path's, became worse, better, or stayed the same.

    Each is a result or its folder; with `batch`, the name of a pair in that batch. `report` is an .html page to write.
    """
    given = {"the earlier result": before, "the later result": after}
    old, new = (fallback if isinstance(each, Result) else shown(str(each)) for fallback, each in given.items())
    if batch is None:
        tables = [tables_of(each) if isinstance(each, Result) else store.load(each) for each in (before, after)]
    else:
        summary = store.load(batch)
        tables = [_pair(summary, str(batch), str(name)) for name in (before, after)]
    comparison = compare_tables(tables[0], tables[1], (old, new))
    if report is not None:
        from pcapmp.report.comparison import write_comparison

        write_comparison(comparison, (old, new), report)
    return comparison


def _pair(summary: ResultTables, batch: str, name: str) -> ResultTables:
    if summary.provenance.command != "batch":
        raise InputError(f"{shown(batch)}: is a single result, and not the output of 'pcapmp batch'")
    pairs = {pair["name"]: pair for pair in plain(summary.details["pairs"]).to_pylist()}
    if name not in pairs:
        more = f" and {len(pairs) - _LISTED_PAIRS:,} more" if len(pairs) > _LISTED_PAIRS else ""
        listed = ", ".join(map(repr, list(pairs)[:_LISTED_PAIRS]))
        raise InputError(f"{shown(batch)}: has no pair named {name!r}; it has {listed}{more}")
    if pairs[name]["result"] is None:
        raise InputError(f"{shown(batch)}: the pair {name!r} has no result, as it failed: {pairs[name]['error']}")
    return store.load(posixpath.join(batch.removesuffix("aggregates.parquet"), pairs[name]["result"]))
