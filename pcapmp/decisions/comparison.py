"""Did a change hurt? Compares what two results measured, aggregate by aggregate, and then the path itself.

No two traces agree exactly, even on a path that did not change. The parts of a single trace show how far a figure
moves by itself, so a difference within that spread counts as none. The spread is taken from the trace with the better
figure. The other one may hold the very episode that is new, which would widen its spread enough to hide it.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pyarrow as pa

from pcapmp.decisions.path_comparison import compare_paths
from pcapmp.errors import InputError, Notice
from pcapmp.results.schema import ROW_COLUMNS
from pcapmp.results.tables import ResultTables, Row, plain

Change = Literal["worse", "better", "same"]
_CHANGES = ("worse", "better", "same")
Labels = tuple[str, str]  # aggregate and direction

# The worst delay is that of a single packet, so it is not judged.
DELAYS = ("delay_min", "delay_p50", "delay_p95", "delay_p99", "delay_p999", "ipdv_p99")

# The parts of a very steady trace agree to the nanosecond. Yet two runs on one host differ by tens of microseconds, as
# its timestamps wait for interrupts, and a change of a fiftieth of the delay is of no consequence.
_LEAST_CHANGE_NS, _LEAST_CHANGE_SHARE = 50_000, 0.02
# Packets of one size queue for whole multiples of one packet's time, so most parts can share one median by chance.
# The next draw then lands on the neighbouring value. This share of the time spent queueing covers that.
_LEAST_QUEUEING_SHARE = 0.2
# Losses are counts. By chance alone, two counts differ by three standard deviations about once in 400 comparisons.
_LOSS_DEVIATIONS = 3
# A part with fewer packets has no median to speak of. With fewer parts, none is left once two are set aside.
_FEWEST_PACKETS, _FEWEST_PARTS = 10, 4
# With fewer packets, under ten lie above the percentile, and a single burst can be all of them.
_FEWEST_FOR_TAIL = {"delay_p95": 200, "delay_p99": 1000, "ipdv_p99": 1000, "delay_p999": 10_000}
_HICCUP_NS = 500_000  # a host that forwards or captures in software holds one packet in a thousand for about this long
# The longest of many runs of loss varies widely. It has changed if it has tripled, and grown by more than this.
_RUN_FACTOR, _LEAST_RUN_CHANGE = 3, 3

# Options that change which packets a row holds or how it is measured, though not what it is called
_SELECTING_OPTIONS = ("where", "filter", "outer", "overhead_bytes")


@dataclass(frozen=True)
class Comparison:
    """How a later result differs from an earlier one. docs/troubleshooting.md lists the keys of the rows."""

    change: Change  # worse if any aggregate or direction of the path is, else better if any is
    aggregates: tuple[dict[str, Any], ...]  # those in both results, the worse ones first
    only_before: tuple[dict[str, str], ...]  # each an `aggregate` and a `direction`
    only_after: tuple[dict[str, str], ...]
    path: tuple[dict[str, Any], ...]  # for each direction of which either result has a model
    warnings: tuple[Notice, ...]


@dataclass(frozen=True)
class _Measured:
    """An aggregate in one result."""

    figures: dict[str, Any]  # by the name of the column in aggregates.parquet
    parts: list[Row]

    @property
    def entered(self) -> int:
        return int(self.figures["packets"] + self.figures["lost"])

    @property
    def loss(self) -> float:
        """The share that the path lost. Packets that only the capture missed count as delivered."""
        return float((self.figures["lost"] - (self.figures["lost_capture"] or 0)) / self.entered)


def compare_tables(before: ResultTables, after: ResultTables, names: tuple[str, str]) -> Comparison:
    """Return how `after` differs from `before`, or raise `InputError`. `names` are the two as the user knows them."""
    _refuse_mismatch(before, after, names)
    old, new = _measured(before), _measured(after)
    shared = [labels for labels in old if labels in new]
    if not shared:
        raise InputError(f"{names[0]} and {names[1]} have no aggregate in common; analyse both with a coarser --by")
    relative = any(True in tables.aggregates["latency_relative"].to_pylist() for tables in (before, after))
    rows: list[Row] = [_labelled(labels) | _compared(old[labels], new[labels], relative) for labels in shared]
    rows.sort(key=lambda row: (_CHANGES.index(row["change"]), -row["packets_before"]))
    paths = compare_paths(before, after)
    return Comparison(
        change=min((row["change"] for row in (rows[0], *paths)), key=_CHANGES.index),
        aggregates=tuple(rows),
        only_before=tuple(_labelled(labels) for labels in old if labels not in new),
        only_after=tuple(_labelled(labels) for labels in new if labels not in old),
        path=paths,
        warnings=tuple(_warnings(before, after, names, relative)),
    )


def _labelled(labels: Labels) -> dict[str, str]:
    return {"aggregate": labels[0], "direction": labels[1]}


def _refuse_mismatch(before: ResultTables, after: ResultTables, names: tuple[str, str]) -> None:
    for tables, name in zip((before, after), names, strict=True):
        if tables.provenance.command == "batch":
            raise InputError(f"{name} is a whole batch: name two of its pairs, and the batch with --batch")
        if tables.provenance.command == "chain":
            raise InputError(f"{name} is a chain, which has no measured delays to compare")
    keys = [_keys(tables.aggregates.column_names) for tables in (before, after)]
    if keys[0] != keys[1]:
        old, new = (f"--by {','.join(each)}" if each else "no --by" for each in keys)
        raise InputError(f"{names[0]} has {old}, and {names[1]} has {new}; analyse both with the same keys")
    if before.provenance.options.get("window_ns") != after.provenance.options.get("window_ns"):
        raise InputError(f"{names[0]} and {names[1]} differ in --window; analyse both without it")


def _keys(columns: list[str]) -> list[str]:
    """Return the keys of --by, with `flow` spelt out. Their columns stand between a row's labels and its figures."""
    return columns[len(ROW_COLUMNS) : columns.index("packets")]


def _by_labels(table: pa.Table | None) -> dict[Labels, list[Row]]:
    rows: dict[Labels, list[Row]] = {}
    for row in [] if table is None else plain(table).to_pylist():
        rows.setdefault((row["aggregate"], row["direction"]), []).append(row)
    return rows


def _measured(tables: ResultTables) -> dict[Labels, _Measured]:
    """Return the aggregates of which any packet is known to have got through or not."""
    parts = _by_labels(tables.details.get("parts"))
    found = {
        labels: _Measured(_whole(rows), parts.get(labels, [])) for labels, rows in _by_labels(tables.aggregates).items()
    }
    return {labels: measured for labels, measured in found.items() if measured.entered}


def _whole(windows: list[Row]) -> dict[str, Any]:
    """Return an aggregate's figures. Percentiles do not add up, so of several windows the middle one's count."""

    def known(name: str) -> list[Row]:
        return [row for row in windows if row.get(name) is not None]

    figures: dict[str, Any] = {name: sum(row[name] for row in windows) for name in ("packets", "lost")}
    for name in ("lost_capture", "reordered_late"):
        figures[name] = sum(row[name] for row in known(name)) if known(name) else None
    for name, extreme in (("delay_min_ns", min), ("delay_max_ns", max), ("loss_run_max", max)):
        figures[name] = extreme((row[name] for row in known(name)), default=None)
    for name in (f"{figure}_ns" for figure in DELAYS[1:]):
        figures[name], passed, packets = None, 0, sum(row["packets"] for row in known(name))
        for row in sorted(known(name), key=lambda row: row[name]):
            if 2 * passed < packets:
                figures[name], passed = row[name], passed + row["packets"]
    return figures


def _compared(old: _Measured, new: _Measured, relative: bool) -> dict[str, Any]:
    """Return one aggregate's row. It is worse if any figure is, though others may be better."""
    row: dict[str, Any] = {"packets_before": old.figures["packets"], "packets_after": new.figures["packets"]}
    row |= {"lost_before": old.figures["lost"], "lost_after": new.figures["lost"]}
    row |= {"loss_before": old.loss, "loss_after": new.loss, "loss_change": new.loss - old.loss}
    row["loss_tolerance"] = _loss_tolerance(old, new)
    beyond = {"loss": row["loss_change"]} if abs(row["loss_change"]) > row["loss_tolerance"] else {}
    for figure in (*DELAYS, "delay_max"):
        before_ns, after_ns = (_delay_ns(each, figure, relative) for each in (old, new))
        change_ns = None if before_ns is None or after_ns is None else after_ns - before_ns
        row |= {f"{figure}_before_ns": before_ns, f"{figure}_after_ns": after_ns, f"{figure}_change_ns": change_ns}
        if figure in DELAYS:
            tolerance_ns = None if change_ns is None else _delay_tolerance_ns(old if change_ns > 0 else new, figure)
            row[f"{figure}_tolerance_ns"] = tolerance_ns
            if change_ns is not None and tolerance_ns is not None and abs(change_ns) > tolerance_ns:
                beyond[figure] = change_ns
    for figure, (before, after, tolerance) in (
        ("loss_run", _loss_runs(old, new)),
        ("reordering", _reordering(old, new)),
    ):
        change = None if before is None or after is None else after - before
        row |= {
            f"{figure}_before": before,
            f"{figure}_after": after,
            f"{figure}_change": change,
            f"{figure}_tolerance": tolerance,
        }
        if change is not None and tolerance is not None and abs(change) > tolerance:
            beyond[figure] = change
    worse, better = [name for name in beyond if beyond[name] > 0], [name for name in beyond if beyond[name] < 0]
    return {"change": "worse" if worse else "better" if better else "same", "worse": worse, "better": better} | row


def _delay_ns(measured: _Measured, figure: str, relative: bool) -> int | None:
    """Return a figure of delay. Where delays lack an unknown constant, only the part above the lowest is compared."""
    if measured.figures[f"{figure}_ns"] is None or (relative and figure == "delay_min"):
        return None
    return int(
        measured.figures[f"{figure}_ns"] - measured.figures["delay_min_ns"] * (relative and figure != "ipdv_p99")
    )


def _delay_tolerance_ns(better: _Measured, figure: str) -> int:
    """Return how far this figure moves within the trace that has the lower one."""
    figures, name = better.figures, f"{figure}_ns"
    if figure == "delay_p999":
        # A part is too short to have one. It moves at least as the 99th percentile does, and may be any of the delays
        # above that one, or of all delays in a short trace.
        lowest_ns = figures["delay_p99_ns" if figures["packets"] >= _FEWEST_FOR_TAIL[figure] else "delay_min_ns"]
        return int(max(_delay_tolerance_ns(better, "delay_p99"), figures["delay_max_ns"] - lowest_ns, _HICCUP_NS))
    parts_ns = sorted(
        part[name] for part in better.parts if part["packets"] >= _FEWEST_PACKETS and part.get(name) is not None
    )
    if figure == "ipdv_p99":
        # In a trace too short to cut, any two of its delays could follow each other in another like it.
        enough = len(parts_ns) >= _FEWEST_PARTS and figures["packets"] >= _FEWEST_FOR_TAIL[figure]
        highest_ns = parts_ns[-1] if enough else figures["delay_max_ns"] - figures["delay_min_ns"]
        return int(max(highest_ns - figures[name], figures[name], _LEAST_CHANGE_NS))
    if len(parts_ns) < _FEWEST_PARTS or figures["packets"] < _FEWEST_FOR_TAIL.get(figure, 0):
        # A trace too short to cut is a few busy periods at most. In another like it, a percentile could fall
        # anywhere among this one's delays, and the lowest delay anywhere in their lower half.
        spread_ns = figures["delay_p50_ns" if figure == "delay_min" else "delay_max_ns"] - figures["delay_min_ns"]
    elif figure in _FEWEST_FOR_TAIL:
        spread_ns = parts_ns[-1] - parts_ns[0]
    else:
        # One unusual part hardly moves the whole trace's median, so the highest and the lowest are set aside.
        # The lowest delay may be that of one rare, small packet, so the whole trace's own figure always counts.
        spread_ns = max(parts_ns[-2], figures[name]) - min(parts_ns[1], figures[name])
    queueing_ns = figures[name] - figures["delay_min_ns"]
    return int(
        max(spread_ns, _LEAST_CHANGE_NS, _LEAST_CHANGE_SHARE * figures[name], _LEAST_QUEUEING_SHARE * queueing_ns)
    )


def _loss_tolerance(old: _Measured, new: _Measured) -> float:
    """Return the spread of the share lost within the trace that lost less, or what chance explains if more."""
    better = old if old.loss <= new.loss else new
    counts = [(part["lost"], part["lost"] + part["packets"]) for part in better.parts]
    shares = [lost / entered for lost, entered in counts if entered >= _FEWEST_PACKETS]
    pooled = (old.figures["lost"] + new.figures["lost"]) / (old.entered + new.entered)
    deviation = math.sqrt(pooled * (1 - pooled) * (1 / old.entered + 1 / new.entered))
    # A trace put together from these parts, in any mix, cannot lose a larger share than the worst part does. So the
    # tolerance reaches up to that part's share.
    return float(max(max(shares, default=0) - better.loss, _LOSS_DEVIATIONS * deviation))


def _loss_runs(old: _Measured, new: _Measured) -> tuple[float | None, float | None, float | None]:
    """Return the longest run of loss before and after, and the change that is tolerated."""
    before, after = old.figures["loss_run_max"], new.figures["loss_run_max"]
    if before is None or after is None:
        return before, after, None
    return before, after, max((_RUN_FACTOR - 1) * min(before, after), _LEAST_RUN_CHANGE)


def _reordering(old: _Measured, new: _Measured) -> tuple[float | None, float | None, float | None]:
    """Return the share of packets that were reordered before and after, and the change that is tolerated."""
    late, packets = ([each.figures[name] for each in (old, new)] for name in ("reordered_late", "packets"))
    before, after = (None if count is None or not of else count / of for count, of in zip(late, packets, strict=True))
    if before is None or after is None:
        return before, after, None
    # Packets are reordered in bunches, so the share must also have doubled.
    deviation = math.sqrt(sum(late) / sum(packets) * (1 / packets[0] + 1 / packets[1]))
    return before, after, max(_LOSS_DEVIATIONS * deviation, min(before, after))


def _warnings(before: ResultTables, after: ResultTables, names: Sequence[str], relative: bool) -> Iterable[Notice]:
    for tables, name in zip((before, after), names, strict=True):
        yield from (Notice(warning.code, f"{name}: {warning.message}") for warning in tables.provenance.warnings)
        if "parts" not in tables.details:
            advice = "so only a large change shows; analyse its captures again"
            yield Notice("no_parts", f"{name} was stored without the spread of its parts, {advice}")
    old, new = before.provenance.options, after.provenance.options
    if differing := [name.removesuffix("_bytes") for name in _SELECTING_OPTIONS if old.get(name) != new.get(name)]:
        listed = " and ".join(f"--{name}" for name in differing)
        yield Notice("options", f"the results differ in {listed}, so a row may not mean the same in both")
    if relative:
        yield Notice("relative", "latency is relative, so only the delay above each aggregate's lowest is compared")
    if old.get("window_ns"):
        yield Notice("windows", "the percentiles are those of each aggregate's middle window")
