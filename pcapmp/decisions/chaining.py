"""The path through several measured hops: the convolution of their guarantees, and their models in series."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from pcapmp.decisions.service import Service, Window, service_of
from pcapmp.decisions.tandem.hop import DIRECTIONS, crossed, losses_of_directions
from pcapmp.decisions.tandem.listing import HOPS, hop_row, tight_hop
from pcapmp.decisions.tandem.model import tandem, without_a_model
from pcapmp.errors import InputError, Notice
from pcapmp.minplus import Curve, convolve, minimum
from pcapmp.minplus.concave import in_turn
from pcapmp.minplus.curve import pieces_of
from pcapmp.results.provenance import Provenance
from pcapmp.results.schema import AGGREGATES, CURVES, ROW_COLUMNS
from pcapmp.results.segments import segments_of
from pcapmp.results.tables import ResultTables, Row
from pcapmp.units import BPS_PER_BYTE_PER_NS

_MOST_STEPS = 512  # of a chained estimate; each convolution could otherwise multiply them
# Convolving two staircases takes time for each pair of their steps. All aggregates share this many pairs for each hop,
# which take about a second, but no estimate is cut to fewer steps than show its shape.
_PAIRS_OF_STEPS, _FEWEST_STEPS = 1 << 23, 24
_SAME_COUNT = 0.01  # two results that share a capture differ by the packets in flight at its ends
_NO_JUMP_BYTES = 1e-6  # the error of floats where two segments meet
_NAMED = 3
_ADDED = [("lost_blocked", pa.int64()), ("path_queue", pa.string()), ("tight_hop", pa.string())]


class _Hop(NamedTuple):
    """One aggregate in one of the results."""

    name: str
    tables: ResultTables
    service: Service

    @property
    def slowest(self) -> Window:
        return min(self.service.windows, key=lambda window: window.guarantee.rate_bps[-1])

    @property
    def verdict(self) -> str:
        return str(self.slowest.row["verdict"]) if self.service.promises else "insufficient"

    def total(self, name: str) -> int:
        return sum(row.get(name) or 0 for row in self.service.rows)


def chain_tables(tables: Sequence[ResultTables], names: Sequence[str]) -> ResultTables:
    """Return a row for each aggregate and direction that every hop has. Of a hop with windows, the worst counts."""
    if len(tables) < 2:
        raise InputError("a chain needs two results or more, in the order of the path")
    common, warnings = _common_labels(tables, names)
    routes = {way: crossed(list(tables), list(names), way) for way in DIRECTIONS if way in {way for _, way in common}}
    models = {way: model for way, route in routes.items() if (model := tandem(route))}
    keys = _key_columns(tables[0])
    steps = max(math.isqrt(_PAIRS_OF_STEPS // len(common)), _FEWEST_STEPS)
    rows, curves, hop_rows, mixed = [], [], [], []
    for aggregate, direction in common:
        labels = {"aggregate": aggregate, "direction": direction, "window_start_ns": None}
        route, model = routes[direction], models.get(direction)
        hops = [_Hop(hop.name, hop.tables, service_of(hop.tables, aggregate, direction)) for hop in route]
        hop_rows += [
            hop_row(crossing, aggregate) | _hop_figures(hop) for crossing, hop in zip(route, hops, strict=True)
        ]
        tight = tight_hop(route, aggregate, model.idle if model else ())
        row = {name: hops[0].service.rows[0][name] for name in keys.names} | labels | _counts(hops)
        row["tight_hop"] = tight and tight.name
        if model and not any(hop.service.outage for hop in hops):
            row["path_queue"] = model.classifier.rows[aggregate][0].get("path_queue")
        if all(hop.service.promises for hop in hops):
            stretches = _stretches(hops)
            mixed += [aggregate] * (len(stretches) > 1)
            segments = _segments(hops, stretches, steps)
            row |= _figures(hops, segments, hops[route.index(tight)] if model and tight else None)
            curves += [(labels | {"kind": kind}, part) for kind, part in segments.items()]
        rows.append(row)
    fields = [*AGGREGATES, *(pa.field(*each) for each in _ADDED if each[0] not in AGGREGATES.names)]
    fields[len(ROW_COLUMNS) : len(ROW_COLUMNS)] = keys
    details = {"hops": pa.Table.from_pylist(hop_rows, HOPS)}
    parts = [models[way].tables if way in models else without_a_model(route) for way, route in routes.items()]
    parts += [{"losses": losses} for each in tables if (losses := losses_of_directions(each)) is not None]
    for name in dict.fromkeys(name for part in parts for name in part):
        details[name] = pa.concat_tables([part[name] for part in parts if name in part], promote_options="permissive")
    warnings += [*_mismatches(tables, names, mixed), *_inherited(tables, names)]
    return ResultTables(
        aggregates=pa.Table.from_pylist(rows, pa.schema(fields)),
        curves=_curve_table(curves),
        details=details,
        packets=None,
        provenance=Provenance("chain", tuple(names), _options(tables), warnings=tuple(warnings)),
    )


def _common_labels(tables: Sequence[ResultTables], names: Sequence[str]) -> tuple[list[tuple[str, str]], list[Notice]]:
    labels = [each.labels() for each in tables]
    everywhere = set(labels[0]).intersection(*labels[1:])
    if not everywhere:
        held = "; ".join(f"{name} has {_listing(each)}" for name, each in zip(names, labels, strict=True))
        raise InputError(f"the results have no aggregate in common ({held}): analyse every hop with the same --by")
    partial = list(dict.fromkeys(label for each in labels for label in each if label not in everywhere))
    warnings = [Notice("partial", f"left out, since not every hop has them: {_listing(partial)}")] if partial else []
    return [label for label in labels[0] if label in everywhere], warnings


def _listing(labels: list[tuple[str, str]]) -> str:
    more = f" and {len(labels) - _NAMED:,} more" if len(labels) > _NAMED else ""
    return ", ".join(f"{aggregate!r} {direction}" for aggregate, direction in labels[:_NAMED]) + more


def _key_columns(tables: ResultTables) -> pa.Schema:
    schema = tables.aggregates.schema
    return pa.schema(list(schema)[len(ROW_COLUMNS) : schema.get_field_index("packets")])


def _hop_figures(hop: _Hop) -> Row:
    """Return the hop's columns of `hops` that describe the guarantee which all its windows give."""
    figures: Row = {"verdict": hop.verdict, "rate_bps": None, "latency_ns": None}
    if hop.service.promises:
        guarantee = hop.service.guarantee()
        figures |= {"rate_bps": guarantee.rate_bps[-1], "latency_ns": math.ceil(_latency_ns(guarantee))}
    return figures


def _counts(hops: list[_Hop]) -> Row:
    """Return the counts. No packet was followed from end to end, so the delay percentiles stay null."""
    return {
        "packets": min(hop.total("packets") for hop in hops),
        "bytes": min(hop.total("bytes") for hop in hops),
        **{name: sum(hop.total(name) for hop in hops) for name in ("lost", "lost_blocked")},
        "verdict": "insufficient",
        "latency_relative": any(hop.service.relative for hop in hops),
    }


def _figures(hops: list[_Hop], segments: dict[str, pa.Table], modelled: _Hop | None) -> Row:
    """Return the figures of the convolution. The verdict is that of the tight hop if it is `modelled`."""
    guarantee = Curve(*(column.to_numpy() for column in segments["guarantee"].columns))
    rate_bps = guarantee.rate_bps[-1]
    # Without a model the slowest guarantee decides, and of equally slow ones that of a hop which showed its limit.
    tight = modelled or min(hops, key=lambda hop: (hop.slowest.guarantee.rate_bps[-1], hop.verdict == "unsaturated"))
    windows = [window for hop in hops for window in hop.service.windows]
    varies = tight.verdict == "linear" and any(window.row["verdict"] == "nonlinear" for window in windows)
    # An idle hop is guaranteed only what it carried. If that is the least, the guarantee says nothing of the limit.
    idle = all(hop.verdict == "unsaturated" for hop in hops if hop.slowest.guarantee.rate_bps[-1] <= rate_bps)
    transit_ns = sum(hop.slowest.transit_ns for hop in hops)
    in_transit_bytes = int(rate_bps * transit_ns / BPS_PER_BYTE_PER_NS)
    # A whole burst may gather in the queue of any one hop. So the chain's limit is the smallest of the hops' limits,
    # and not their sum.
    queue_limit_bytes = min(window.queue_limit_bytes for window in windows)
    policers_bytes = [window.row["policer_bytes"] for window in windows if window.row["policer_bytes"] is not None]
    return {
        "verdict": "unsaturated" if idle else "nonlinear" if varies else tight.verdict,
        "rate_bps": rate_bps,
        "latency_ns": int(_latency_ns(guarantee)),
        "evidence_ns": tight.slowest.row["evidence_ns"],
        "delay_min_ns": transit_ns,
        "backlog_max_bytes": tight.slowest.row["backlog_max_bytes"],
        "mean_rate_bps": segments["envelope"]["rate_bps"][-1].as_py(),
        "packet_max_bytes": max(window.row["packet_max_bytes"] or 0 for window in windows),
        "buffer_bytes": None if queue_limit_bytes == math.inf else int(queue_limit_bytes) + in_transit_bytes,
        "policer_bytes": min(policers_bytes, default=None),
    }


def _latency_ns(guarantee: Curve) -> float:
    return float(pieces_of(guarantee).time_of(np.zeros(1), "right")[0])


def _segments(hops: list[_Hop], stretches: list[_Hop], steps: int) -> dict[str, pa.Table]:
    """Return the three curves. Each hop's estimate is cut to so many `steps` first."""
    segments = {}
    estimates = [[hop.tables.curve(window.row, "estimate") for window in hop.service.windows] for hop in hops]
    if all(all(each) for each in estimates):
        first, *later = (_thinned(_lowest(list(filter(None, each))), steps) for each in estimates)
        for estimate in later:
            first = _thinned(convolve(first, estimate), min(steps, _MOST_STEPS))
        segments["estimate"] = segments_of(first)
    segments["guarantee"] = segments_of(_convolved([hop.service.guarantee() for hop in hops]))
    # A hop may have traffic of its own, and a flow may wait behind the burst of each such hop in turn. So their bursts
    # add up. But the flow is at only one hop at a time, so their long-run rates do not add up: the highest one applies.
    envelopes = [hop.service.envelope() for hop in stretches]
    segments["envelope"] = segments_of(in_turn(envelopes) if len(envelopes) > 1 else envelopes[0], round_up=True)
    return segments


def _lowest(curves: list[Curve]) -> Curve:
    return minimum(*curves) if len(curves) > 1 else curves[0]


def _convolved(curves: list[Curve]) -> Curve:
    """Return the convolution of guarantees, most of which are a latency followed by a concave curve.

    Latencies add up, and concave curves convolve to their minimum. That takes a fifth of the time of the general way.
    """
    if not all(map(_is_concave_after_its_latency, curves)):
        return convolve(*curves)
    total_ns = sum(curve.t_ns[0] for curve in curves)
    return minimum(*(Curve(each.t_ns + (total_ns - each.t_ns[0]), each.bytes, each.rate_bps) for each in curves))


def _is_concave_after_its_latency(curve: Curve) -> bool:
    jumps_bytes = np.diff(curve.bytes) - np.diff(curve.t_ns) * curve.rate_bps[:-1] / BPS_PER_BYTE_PER_NS
    return bool((np.diff(curve.rate_bps) <= 0).all() and (jumps_bytes < _NO_JUMP_BYTES).all())


def _thinned(curve: Curve, steps: int) -> Curve:
    """Return a staircase under the curve, if that has too many segments."""
    if len(curve.t_ns) <= steps:
        return curve
    kept = np.linspace(0, len(curve.t_ns) - 1, steps).round().astype(int)
    return Curve(curve.t_ns[kept], curve.bytes[kept], np.append(np.zeros(steps - 1), curve.rate_bps[-1]))


def _stretches(hops: list[_Hop]) -> list[_Hop]:
    """Return the first hop, and each one whose traffic is not just what the hop before it put out."""
    return [hop for before, hop in zip([None, *hops], hops, strict=False) if not (before and _feeds(before, hop))]


def _feeds(before: _Hop, hop: _Hop) -> bool:
    one, other = before.tables.provenance, hop.tables.provenance
    if (one.inputs, one.first_ns) == (other.inputs, other.first_ns):
        return False  # the same measurement was given for both hops, so the second is not the output of the first
    left, entered = before.total("packets"), hop.total("packets") + hop.total("lost")
    if set(one.inputs) & set(other.inputs):
        return abs(entered - left) <= _SAME_COUNT * left
    return entered == left and (hop.total("lost") > 0 or hop.total("bytes") == before.total("bytes"))


def _curve_table(curves: list[tuple[Row, pa.Table]]) -> pa.Table:
    """Return the table `curves`, given the labels and the segments of each curve."""
    if not curves:
        return CURVES.empty_table()
    labels, parts = zip(*curves, strict=True)
    segments = pa.concat_tables(parts).combine_chunks()
    schema = pa.schema(field for field in CURVES if field.name not in segments.column_names)
    repeated = pa.Table.from_pylist(list(labels), schema).take(np.repeat(np.arange(len(parts)), list(map(len, parts))))
    return pa.table([*repeated.columns, *segments.columns], CURVES)


def _options(tables: Sequence[ResultTables]) -> dict[str, Any]:
    """Return what `validate` needs to read the two ends' captures. Any hop may make a packet late, so epsilons add."""
    stored = [each.provenance.options for each in tables]
    options = {name: value for name, value in stored[0].items() if name in ("by", "where", "outer", "keys")}
    if overheads := [each["overhead_bytes"] for each in stored if "overhead_bytes" in each]:
        options["overhead_bytes"] = max(overheads)
    options["epsilon"] = sum(each.get("epsilon") or 0.0 for each in stored)
    if options["epsilon"] >= 1:
        raise InputError("the hops' values of --epsilon add up to 1 or more, so their chain promises nothing")
    return options


def _mismatches(tables: Sequence[ResultTables], names: Sequence[str], mixed: list[str]) -> Iterator[Notice]:
    for option, consequence in (
        ("overhead_bytes", "count a new flow's packets with the largest"),
        ("where", "the chain holds only for traffic that each of them selects"),
    ):
        values = [each.provenance.options.get(option) for each in tables]
        if len(set(values)) > 1:
            listed = ", ".join(
                f"{'none' if value is None else value} in {name}" for value, name in zip(values, names, strict=True)
            )
            yield Notice("hop_options", f"the hops differ in --{option.split('_')[0]} ({listed}): {consequence}")
    if mixed:
        yield Notice(
            "hop_traffic",
            f"the hops did not measure the same packets of {mixed[0]!r}, so the envelope allows for the bursts of each",
        )


def _inherited(tables: Sequence[ResultTables], names: Sequence[str]) -> Iterator[Notice]:
    for each, name in zip(tables, names, strict=True):
        yield from (Notice(warning.code, f"{name}: {warning.message}") for warning in each.provenance.warnings)
