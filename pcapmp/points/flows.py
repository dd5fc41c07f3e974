"""The rows of hop_flows.parquet: the flows that fared worst at any hop, at every hop that they cross."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.matching.traces import Matched
from pcapmp.results.flows import flow_rows, worst_flow_numbers


def flows_by_hop(hops: Sequence[Matched], names: Sequence[str], identities: Sequence[NDArray[np.int64]]) -> pa.Table:
    """Return the table. `identities` has a number for each flow of each hop, which is the same all along the path."""
    chosen = np.concatenate([own[worst_flow_numbers(hop)] for hop, own in zip(hops, identities, strict=True)])
    parts = []
    for position, (hop, name, own) in enumerate(zip(hops, names, identities, strict=True), start=1):
        rows = flow_rows(hop, np.flatnonzero(np.isin(own, chosen) & (hop.flows.group >= 0)))
        assert rows is not None  # only a table of packets has no flows
        parts.append(at_hop(rows, name, position))
    return pa.concat_tables(parts, promote_options="permissive")


def at_hop(table: pa.Table, name: str, position: int) -> pa.Table:
    """Return the table with the columns `hop` and `position` at its end."""
    return table.append_column("hop", pa.repeat(name, len(table))).append_column(
        "position", pa.repeat(position, len(table))
    )
