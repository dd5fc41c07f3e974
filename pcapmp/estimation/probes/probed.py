"""The estimator for probe traffic. It runs passive estimation, then replaces the curves of rows that hold probes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.errors import InputError, Notice
from pcapmp.estimation import passive
from pcapmp.estimation.estimates import Estimates
from pcapmp.estimation.guarantee.lateness import lateness_ns
from pcapmp.estimation.probes.combination import Combination, combine
from pcapmp.estimation.probes.runs import Finding, Run, find_in_group
from pcapmp.estimation.probes.tables import ProbedRow, probe_details, with_curves, with_figures, with_latencies
from pcapmp.matching.traces import Matched, Traces, Unmatched
from pcapmp.options import EstimationOptions
from pcapmp.runtime.workspace import Workspace


@dataclass(frozen=True)
class Method:
    """One way of probing."""

    name: str  # of one probe, and of the column that numbers them
    table: str  # the name of the details
    schema: pa.Schema  # of the details
    find: Callable[[Run], list[list[Run]]]  # the probes among packets of one size
    examine: Callable[[list[Run]], Finding]
    outliers: float  # the share of probes whose rate may be below the guaranteed one
    caveats: Callable[[Combination], Iterator[Notice]]
    looked_for: str  # what such a probe looks like, for the error when none is found


def estimate_probed(method: Method, matched: Matched, options: EstimationOptions, workspace: Workspace) -> Estimates:
    """Return the estimates from probes, or raise `InputError` if there are none. Other rows keep passive curves."""
    traces = matched.traces
    findings = _findings(method, traces, matched.unmatched, workspace)
    estimates = passive.estimate(matched, options, workspace)
    groups, starts_ns = estimates.rows["group"].to_numpy(), estimates.rows["window_start_ns"].to_pylist()
    rows = []
    for number in np.flatnonzero(np.isin(groups, list(findings))).tolist():
        start_ns = starts_ns[number]
        window = (-(2**63), 2**63 - 1) if start_ns is None else (start_ns, start_ns + (options.window_ns or 0))
        within = {count: each for count, each in enumerate(findings[groups[number]], 1) if _overlaps(each, window)}
        if within and (own := estimates.rows.slice(number, 1).to_pylist()[0])["verdict"] != "insufficient":
            alone = combine(list(within.values()), method.outliers)
            combination = alone if own["verdict"] == "unsaturated" else alone.confirmed_by(own["rate_bps"])
            packets = _packets_in(traces, groups[number], window)
            latency_ns = _latency_ns(traces, groups[number], window, combination, options.epsilon)
            if combination is not alone:
                # The rate was raised close to the path's limit, where random cross traffic makes a lasting flow wait
                # longer than any probe did. The passive latency allows for that wait.
                latency_ns = max(latency_ns, own["latency_ns"])
            rows.append(ProbedRow(number, packets, within, combination, latency_ns))
    if not rows:
        raise InputError(f"too few packets to judge a {method.name}: send longer probes, or use a longer --window")
    return replace(
        estimates,
        rows=with_figures(estimates.rows, rows),
        segments=with_curves(estimates.segments, rows, options.lags_ns),
        details=estimates.details
        | probe_details(rows, method.name, method.table, method.schema)
        | with_latencies(estimates.details["latencies"], traces, rows),
        warnings=estimates.warnings + _warnings(method, rows),
    )


def _findings(method: Method, traces: Traces, unmatched: Unmatched, workspace: Workspace) -> dict[int, list[Finding]]:
    findings = {}
    groups = len(traces.bounds) - 1
    for group in range(groups):
        workspace.progress(f"Finding {method.table}", group, groups)
        if probes := find_in_group(traces, unmatched, group, method.find):
            findings[group] = [method.examine(runs) for runs in probes]
    if not findings:
        raise InputError(
            f"found no {method.name} among {len(traces.size):,} matched packets. Looked for {method.looked_for}. "
            f"If other traffic has the probes' size, select them with --where. 'pcapmp probe {method.name}' sends "
            "such traffic, and 'pcapmp analyze' reads any other"
        )
    return findings


def _overlaps(finding: Finding, window: tuple[int, int]) -> bool:
    return any(run.sent_ns[0] < window[1] and run.sent_ns[-1] >= window[0] for run in finding.runs)


def _packets_in(traces: Traces, group: int, window: tuple[int, int]) -> slice:
    start, stop = traces.bounds[group : group + 2]
    return slice(*(start + np.searchsorted(traces.arrival_ns[start:stop], window)))


def _latency_ns(traces: Traces, group: int, window: tuple[int, int], combination: Combination, epsilon: float) -> int:
    """Return the least latency at which the guarantee holds on the window's packets, and on the probes by themselves.

    The guarantee gives a packet more time the more bytes arrived just before it. Where the aggregate holds other
    traffic too, that could excuse a probe that was late. So the probes are also checked without it.
    """
    shape = combination.guarantee(0)
    packets = _packets_in(traces, group, window)
    so_far = slice(traces.bounds[group], packets.stop)
    late_ns = lateness_ns(traces.arrival_ns[so_far], traces.departure_ns[so_far], traces.size[so_far], shape)
    runs = [run.delivered() for run in combination.runs()]
    sent_ns, left_ns = np.concatenate([run.sent_ns for run in runs]), np.concatenate([run.departure_ns for run in runs])
    probes_late_ns = lateness_ns(sent_ns, left_ns, np.full(len(sent_ns), runs[0].size, np.int32), shape)
    return max(
        _all_but(late_ns[packets.start - so_far.start :], epsilon),
        _all_but(probes_late_ns[slice(*np.searchsorted(sent_ns, window))], epsilon),
    )


def _all_but(late_ns: NDArray[Any], epsilon: float) -> int:
    """Return the lateness that no more than the share `epsilon` of the packets exceed."""
    rank = len(late_ns) - 1 - int(epsilon * len(late_ns))
    return max(math.ceil(np.partition(late_ns, rank)[rank]), 0) if len(late_ns) else 0


def _warnings(method: Method, rows: list[ProbedRow]) -> tuple[Notice, ...]:
    """Return the first warning of each code, however many probes gave one."""
    first: dict[str, Notice] = {}
    for row in rows:
        own = (notice for each in row.combination.findings for notice in each.warnings)
        for notice in (*own, *method.caveats(row.combination)):
            first.setdefault(notice.code, notice)
    return tuple(first.values())
