"""The rows of totals.parquet: one pair's figures for each direction, over all its aggregates and windows."""

import pyarrow as pa
import pyarrow.compute as pc

from pcapmp.results.tables import ResultTables
from pcapmp.units import BPS_PER_BYTE_PER_NS

_HOW = {"packets": "sum", "bytes": "sum", "lost": "sum", "delay_min_ns": "min", "delay_p99_ns": "max"}
_HOW |= {"delay_max_ns": "max", "latency_relative": "any"}
TOTALS = pa.schema(
    [
        ("direction", pa.string()),
        ("first_ns", pa.int64()),
        *((name, pa.bool_() if function == "any" else pa.int64()) for name, function in _HOW.items()),
        ("load_bps", pa.float64()),
    ]
)


def totals(result: ResultTables) -> pa.Table:
    """Return the table. The percentile is that of the worst aggregate, and the load is the mean rate delivered."""
    grouped = result.aggregates.group_by("direction", use_threads=False).aggregate(list(_HOW.items()))
    rows = grouped.rename_columns({f"{name}_{function}": name for name, function in _HOW.items()}).to_pylist()
    for row in rows:
        row["first_ns"] = result.provenance.first_ns
        if (steps := result.details.get("overview")) is not None:
            duration_ns = pc.sum(steps["duration_ns"].filter(pc.equal(steps["direction"], row["direction"]))).as_py()
            row["load_bps"] = row["bytes"] * BPS_PER_BYTE_PER_NS / duration_ns if duration_ns else None
    return pa.Table.from_pylist(rows, TOTALS)
