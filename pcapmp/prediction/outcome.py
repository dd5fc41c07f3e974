"""One prediction from a result's tables: the checks, the runs and their outcome."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.errors import InputError
from pcapmp.matching.traces import Clock, Matched
from pcapmp.model.notation import format_path, parse_path
from pcapmp.model.state import LOST
from pcapmp.model.traffic import Floats, Seed
from pcapmp.prediction import doubts
from pcapmp.prediction.changes import Change, changed_path
from pcapmp.prediction.forecast import Demand, Forecast, Paths
from pcapmp.prediction.packets import Fates, read_demand
from pcapmp.prediction.ranges import figures_of, most_typical, range_table
from pcapmp.prediction.rehearsal import (
    Rehearsal,
    rehearse,
    with_other_rings,
    with_the_ring_seen,
)
from pcapmp.prediction.traces import as_matched
from pcapmp.results.schema import ROW_COLUMNS
from pcapmp.results.tables import ResultTables, plain
from pcapmp.runtime.workspace import Workspace

DIRECTIONS = ("forward", "reverse")
# The most typical run is the prediction, and all make its range. Long runs differ less, so fewer of them will do.
_RUNS, _LONG_RUNS, _LONG_PACKETS = 5, 3, 100_000
_MOST_PACKETS = 200_000  # in one run, so that all of them together take under a second
_FEWEST_PACKETS = 100  # a smaller sample says nothing


class Outcome(NamedTuple):
    """The predicted packets, the paths that they took, and the table `prediction`."""

    matched: Matched
    hops: dict[str, str]  # in the notation, for each direction that has a model
    ranges: pa.Table
    is_sample: bool


def predict_outcome(tables: ResultTables, change: Change, workspace: Workspace) -> Outcome:
    """Return what becomes of a result's demand after the change. Raises `InputError` if that cannot be said."""
    measured, is_reverse = _measured_paths(tables, change.direction), change.direction == "reverse"
    keys = _aggregate_keys(tables.aggregates)
    labels = keys["aggregate"].to_pylist()
    fates, flows, first_ns = read_demand(tables.details["demand"], labels)
    _check_classes(change, flows["dscp"][flows["reverse"] == is_reverse])
    wanted = _wanted_flows(tables, change, labels, flows)
    own = fates.take((flows["reverse"] == is_reverse)[fates.flow])
    measured = {**measured, is_reverse: with_the_ring_seen(measured[is_reverse], own, flows)}
    paths = {**measured, is_reverse: changed_path(measured[is_reverse], change)}
    # The other direction is run only if its traffic changes. Otherwise what was measured there is the best prediction.
    running = measured if change.grow != 1 or change.without else {is_reverse: measured[is_reverse]}

    before = _figures_before(tables, Forecast(fates, flows), labels)
    fates, demand = _affordable(fates, flows, running, paths, change.grow)
    rehearsal = rehearse(demand, measured, fates, len(labels))
    forecast, after, runs = _runs(rehearsal, wanted, paths, change.grow, len(labels))

    entered = sum(int(tables.aggregates[name].fill_null(0).to_numpy().sum()) for name in ("packets", "lost"))
    share = len(fates.size) / max(entered, len(fates.size), 1)
    seen, now = (each.take((its["reverse"] == is_reverse)[each.flow]) for each, its in ((fates, flows), forecast))
    warnings = (
        *doubts.of_any_prediction(change, share),
        *doubts.of_the_model(rehearsal.figures, before, Forecast(fates, flows)),
        *doubts.of_the_buffer(seen, now, measured[is_reverse], paths[is_reverse]),
        *doubts.of_the_measurement(tables.provenance.warnings),
    )
    matched = as_matched(forecast, keys, first_ns, tables.provenance.clock or Clock(), warnings, workspace)
    ranges = range_table(labels, before, rehearsal.figures, after, runs)
    return Outcome(matched, {DIRECTIONS[way]: format_path(hops) for way, hops in paths.items()}, ranges, share < 1)


def _affordable(
    fates: Fates, flows: NDArray[np.void], measured: Paths, changed: Paths, grow: float
) -> tuple[Fates, Demand]:
    """Return the packets and their demand, or a sample of both if a run would have too many packets."""
    demand = Demand.of(fates, flows, measured)
    count = max(demand.packets_on(changed, grow), demand.packets_on(measured, 1))
    if count <= _MOST_PACKETS:
        return fates, demand
    fates = fates.sample(_MOST_PACKETS / count)
    if len(fates.size) < _FEWEST_PACKETS:
        raise InputError(
            f"that would take {count:.3g} packets, hidden traffic included, and too little of the trace fits in the "
            f"{_MOST_PACKETS:,} that can be run: ask about a smaller change"
        )
    return fates, Demand.of(fates, flows, measured)


def _runs(
    rehearsal: Rehearsal, wanted: NDArray[np.bool_], paths: Paths, grow: float, aggregate_count: int
) -> tuple[Forecast, Floats, Floats]:
    """Return the most typical run of the `wanted` flows, its figures, and the figures of all runs.

    One last run takes the other side of what the trace left open: the kind of TCP sender, and a transmit ring.
    """
    demand = rehearsal.demand.only(wanted)
    count = _LONG_RUNS if demand.packets_on(paths, grow) > _LONG_PACKETS else _RUNS
    with ThreadPoolExecutor(count) as pool:
        runs = list(pool.map(lambda number: demand.run(paths, grow, Seed(number)), range(count)))
    figures = [figures_of(run, aggregate_count) for run in runs]
    typical = most_typical(figures)
    if not np.any(runs[typical].fates.delay_ns != LOST):
        raise InputError("after that change, not one of the measured packets would be delivered")
    if (ringed := {way: with_other_rings(hops) for way, hops in paths.items()}) != paths or rehearsal.other:
        other = (rehearsal.other or rehearsal.demand).only(wanted)
        figures.append(figures_of(other.run(ringed, grow, Seed(_RUNS)), aggregate_count))
    return runs[typical], figures[typical], np.array(figures)


def _measured_paths(tables: ResultTables, direction: str) -> Paths:
    """Return the model of each direction that has one, which `direction` must."""
    command = tables.provenance.command
    if command not in ("analyze", "predict"):
        what = "name one pair's result" if command == "batch" else "run 'pcapmp analyze' on the captures"
        raise InputError(f"a result of '{command}' has no traffic to run through a changed path: {what}")
    rows = plain(tables.details["path"]).to_pylist() if "path" in tables.details else []
    if "demand" not in tables.details or not rows or "hops" not in rows[0]:
        raise InputError("an earlier release stored this result, without its traffic: run 'pcapmp analyze' again")
    paths = {row["direction"] == "reverse": parse_path(row["hops"]) for row in rows if row["hops"]}
    if (direction == "reverse") not in paths or not len(tables.details["demand"]):
        other = f", or try --direction {DIRECTIONS[direction == 'forward']}" if paths else ""
        raise InputError(
            f"the result has no model of the {direction} path, so it cannot be run ('pcapmp show' says why). Capture "
            f"while a queue builds up, or give 'pcapmp analyze' the --link-rate{other}"
        )
    return paths


def _aggregate_keys(aggregates: pa.Table) -> pa.Table:
    """Return a row for each aggregate, with its label and then the keys that it is grouped by."""
    names = aggregates.column_names
    first = np.unique(aggregates["aggregate"].combine_chunks().dictionary_encode().indices, return_index=True)[1]
    return aggregates.select(["aggregate", *names[len(ROW_COLUMNS) : names.index("packets")]]).take(first)


def _check_classes(change: Change, present: NDArray[np.int64]) -> None:
    for dscp in change.discipline().get("first", ()):
        if dscp not in present:
            listed = ", ".join(map(str, np.unique(present)))
            raise InputError(f"--queue: no {change.direction} packet has DSCP {dscp}; the trace has {listed}")


def _wanted_flows(
    tables: ResultTables, change: Change, labels: list[str], flows: NDArray[np.void]
) -> NDArray[np.bool_]:
    for label in change.without:
        if label not in labels:
            raise tables.unknown_aggregate(label)
    if set(change.without) == set(labels):
        raise InputError("--without leaves no traffic: run 'pcapmp analyze' with --by, and name some of its aggregates")
    return ~np.isin(flows["aggregate"], [labels.index(label) for label in change.without])


def _figures_before(tables: ResultTables, demand: Forecast, labels: list[str]) -> Floats:
    """Return the measured figures. A result in windows has none for the whole trace, so there the demand's serve."""
    figures, rows = figures_of(demand, len(labels)), tables.aggregates
    if rows["window_start_ns"].null_count == len(rows):
        label, direction = rows["aggregate"].combine_chunks().dictionary_encode(), rows["direction"].to_numpy()
        group = 2 * label.indices.to_numpy() + (direction == "reverse")
        delays_ns = [rows[name].to_numpy() for name in ("delay_p50_ns", "delay_p99_ns")]
        packets, lost = (rows[name].to_numpy() for name in ("packets", "lost"))
        figures[group] = np.column_stack([*delays_ns, lost / np.maximum(packets + lost, 1)])
    return figures
