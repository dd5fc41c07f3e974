"""Writes what the probes showed into the tables of a passive estimate."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from pcapmp.estimation.estimates import KINDS
from pcapmp.estimation.guarantee.curves import CHARTED_SHARES
from pcapmp.estimation.guarantee.lateness import latency_at_rate
from pcapmp.estimation.probes.combination import Combination
from pcapmp.estimation.probes.runs import Finding
from pcapmp.matching.traces import Traces
from pcapmp.minplus import Curve

_FIGURES = pa.schema(
    [
        ("probes", pa.int64()),
        ("rate_limit_bps", pa.float64()),
        ("rate_limit_min_bps", pa.float64()),
        ("rate_limit_max_bps", pa.float64()),
    ]
)
_SPREAD = pa.schema([(name, pa.int64()) for name in ("row", "t_ns", "min_bytes", "mean_bytes", "max_bytes")])

# The verdict `linear` tells the user that the path can do little more than the guarantee. It is withheld if the
# guarantee is below this share of a rate that the path was seen to give. The spacing of the scanned rates and the
# safety margins alone seldom cost more than a fifth.
_LINEAR_SHARE = 0.8


@dataclass(frozen=True)
class ProbedRow:
    """What replaces the passive answer in one row."""

    number: int
    packets: slice  # of the traces
    findings: dict[int, Finding]  # by the probe's number in its group
    combination: Combination
    latency_ns: int


def with_figures(table: pa.Table, rows: list[ProbedRow]) -> pa.Table:
    """Return the passive rows, with the probes' verdict, rate and latency, and the columns that only probes have."""
    columns = {name: table[name].to_pylist() for name in ("verdict", "rate_bps", "latency_ns", "policer_bytes")}
    columns |= {name: [None] * len(table) for name in _FIGURES.names}
    for row in rows:
        found = row.combination
        figures = {
            "verdict": _verdict(found, columns["verdict"][row.number], columns["rate_bps"][row.number]),
            "rate_bps": found.sustained_rate_bps,
            "latency_ns": row.latency_ns,
            "probes": len(found.findings),
            "rate_limit_bps": found.rate_limit_bps,
            "rate_limit_min_bps": min(found.limits_bps, default=None),
            "rate_limit_max_bps": max(found.limits_bps, default=None),
        }
        # A `policer_bytes` of 0 says that the path is too lossy to promise anything. If the slowest run lost nothing,
        # the loss came from probing too fast, and evenly spaced packets do get through.
        slowest = found.findings[0].runs[0]
        if columns["policer_bytes"][row.number] == 0 and not slowest.lost.any():
            figures["policer_bytes"] = slowest.size
        for name, value in figures.items():
            columns[name][row.number] = value
    types = {field.name: field.type for field in (*table.schema, *_FIGURES)}
    replaced = {name: pa.array(values, types[name]) for name, values in columns.items()}
    return pa.table({name: table[name] for name in table.column_names} | replaced)


def _verdict(found: Combination, passive_verdict: str, passive_rate_bps: float) -> str:
    if found.rate_limit_bps is None:
        return "unsaturated"
    best_bps = max(passive_rate_bps, *(each.overloaded_rate_bps for each in found.findings))
    close = found.sustained_rate_bps >= _LINEAR_SHARE * best_bps
    return "linear" if passive_verdict == "linear" and close else "nonlinear"


def with_curves(segments: pa.Table, rows: list[ProbedRow], lags_ns: tuple[int, ...] | None) -> pa.Table:
    """Return the passive segments, with the estimate and guarantee of the probed rows replaced. Envelopes stay."""
    probed = np.isin(segments["row"].to_numpy(), [row.number for row in rows])
    parts = [segments.filter(~probed | (segments["kind"].to_numpy() == KINDS.index("envelope")))]
    for row in rows:
        estimate = row.combination.estimate()
        if lags_ns is not None:
            estimate = Curve(lags_ns, np.floor(estimate(lags_ns)), np.zeros(len(lags_ns)))
        guarantee = row.combination.guarantee(row.latency_ns)
        for kind, curve in ("estimate", estimate), ("guarantee", guarantee):
            labels = {"row": row.number, "kind": KINDS.index(kind)}
            columns = {name: np.full(len(curve.t_ns), value) for name, value in labels.items()}
            columns |= {"t_ns": curve.t_ns, "bytes": curve.bytes, "rate_bps": curve.rate_bps}
            parts.append(pa.table(columns).select(segments.column_names).cast(segments.schema, safe=False))
    return pa.concat_tables(parts).sort_by([(name, "ascending") for name in ("row", "kind", "t_ns")])


def probe_details(rows: list[ProbedRow], name: str, table: str, schema: pa.Schema) -> dict[str, pa.Table]:
    """Return the table of trains or chirps, whose column `name` numbers the probes, and `spread` if any repeat."""
    lines = [
        {"row": row.number, name: count} | line
        for row in rows
        for count, finding in row.findings.items()
        for line in finding.details
    ]
    details = {table: pa.Table.from_pylist(lines, schema.insert(0, pa.field("row", pa.int64())))}
    spreads = [_spread(row) for row in rows if len(row.combination.findings) > 1]
    return details | ({"spread": pa.concat_tables(spreads)} if spreads else {})


def with_latencies(passive_table: pa.Table, traces: Traces, rows: list[ProbedRow]) -> dict[str, pa.Table]:
    """Return the table of latency against rate, with each probed row's rates centred on its new guarantee."""
    parts = [passive_table.filter(~np.isin(passive_table["row"].to_numpy(), [row.number for row in rows]))]
    for row in rows if len(passive_table) else ():
        packets = traces.arrival_ns[row.packets], traces.departure_ns[row.packets], traces.size[row.packets]
        rates_bps = row.combination.sustained_rate_bps * CHARTED_SHARES
        latencies_ns = [latency_at_rate(*packets, rate_bps) for rate_bps in rates_bps.tolist()]
        parts.append(pa.table([[row.number] * len(rates_bps), rates_bps, latencies_ns], schema=passive_table.schema))
    return {"latencies": pa.concat_tables(parts).sort_by("row")}


def _spread(row: ProbedRow) -> pa.Table:
    """Return the range of the single estimates, up to twice the time of their last corner."""
    t_ns = row.combination.corners_ns()
    t_ns = np.unique(np.r_[t_ns, 2 * t_ns[-1]])
    values = row.combination.estimates_at(t_ns)
    columns = [np.full(len(t_ns), row.number), t_ns, values.min(axis=0), values.mean(axis=0), values.max(axis=0)]
    return pa.table([column.astype(np.int64) for column in columns], schema=_SPREAD)
