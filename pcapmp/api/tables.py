"""From matched packets to all the tables of a result."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa

from pcapmp.estimation.estimates import Estimates
from pcapmp.estimation.passive import estimate
from pcapmp.estimation.series.cumulative import cumulative_at_packets
from pcapmp.matching.traces import Matched
from pcapmp.options import EstimationOptions
from pcapmp.prediction.demand import demand_table
from pcapmp.results.assembly import assemble
from pcapmp.results.flows import worst_flows
from pcapmp.results.packets import packet_batches
from pcapmp.results.parts import parts
from pcapmp.results.provenance import Provenance
from pcapmp.results.tables import ResultTables
from pcapmp.runtime.workspace import Workspace

Estimator = Callable[[Matched, EstimationOptions, Workspace], Estimates]


def result_tables(
    matched: Matched,
    options: EstimationOptions,
    provenance: Provenance,
    workspace: Workspace,
    packets: bool = False,
    estimator: Estimator = estimate,
) -> ResultTables:
    """Return all the tables of a result, with that of the `packets` if asked."""
    with ThreadPoolExecutor(1) as helper:
        counted = helper.submit(_counted_tables, matched)
        tables = assemble(matched, estimator(matched, options, workspace), provenance)
    tables = dataclasses.replace(tables, details=tables.details | counted.result())
    if packets:
        batches = functools.partial(packet_batches, matched, *cumulative_at_packets(matched.traces, workspace))
        tables = dataclasses.replace(tables, packets=batches)
    return tables


def _counted_tables(matched: Matched) -> dict[str, pa.Table]:
    """Return the tables that need no estimate, and so can be made beside the estimation."""
    tables = {"flows": worst_flows(matched), "parts": parts(matched), "demand": demand_table(matched)}
    return {name: table for name, table in tables.items() if table is not None}
