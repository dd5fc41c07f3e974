"""The table `hops`: what each hop did to each aggregate, and which of them is the tight one."""

import math
from collections.abc import Collection, Sequence

import pyarrow as pa

from pcapmp.decisions.tandem.hop import Hop
from pcapmp.results.schema import AGGREGATES, ROW_COLUMNS
from pcapmp.results.tables import Row

_SUMS = ("packets", "bytes", "lost", "lost_blocked")
_PERCENTILES = tuple(name for name in AGGREGATES.names if name.startswith("delay_p"))
_OF_THE_QUEUE = ("link_rate_bps", "free_rate_bps", "drop_policy")
HOPS = pa.schema(
    [
        *(AGGREGATES.field(name) for name in ROW_COLUMNS),
        ("hop", pa.string()),
        *(AGGREGATES.field(name) for name in ("verdict", "rate_bps", "latency_ns")),
        *((name, pa.int64()) for name in ("position", *_SUMS, "delay_min_ns", *_PERCENTILES, "delay_max_ns")),
        ("latency_relative", pa.bool_()),
        *zip(_OF_THE_QUEUE, (pa.float64(), pa.float64(), pa.string()), strict=True),
    ]
)


def hop_row(hop: Hop, aggregate: str) -> Row:
    """Return an aggregate's row of `hops`. Of a hop with windows, the worst one gives each figure."""
    rows, queue = hop.rows[aggregate], hop.queue_of(aggregate) or {}

    def known(name: str) -> list[int]:
        return [row[name] for row in rows if row.get(name) is not None]

    slowest = min(rows, key=lambda row: row["rate_bps"] or math.inf)
    return {
        **{"aggregate": aggregate, "direction": hop.direction, "hop": hop.name, "position": hop.position},
        **{name: slowest[name] for name in ("verdict", "rate_bps", "latency_ns")},
        **{name: sum(known(name)) for name in _SUMS},
        **{name: max(known(name), default=None) for name in (*_PERCENTILES, "delay_max_ns")},
        **{name: queue.get(name) for name in _OF_THE_QUEUE},
        **({"drop_policy": "policer"} if known("policer_bytes") else {}),
        "delay_min_ns": min(known("delay_min_ns"), default=None),
        "latency_relative": any(known("latency_relative")),
    }


def tight_hop(hops: Sequence[Hop], aggregate: str, idle: Collection[Hop]) -> Hop | None:
    """Return the hop that leaves the aggregate the least rate to grow by, or None if no hop showed a limit."""
    spare_bps = {}
    for hop in hops:
        if aggregate not in hop.rows or hop in idle:
            continue
        if queue := hop.queue_of(aggregate):
            spare_bps[hop] = queue["free_rate_bps"]
        elif limited := [row for row in hop.rows[aggregate] if _shows_a_limit(row)]:
            spare_bps[hop] = min(row["rate_bps"] - (row["mean_rate_bps"] or 0) for row in limited)
    return min(spare_bps, key=spare_bps.__getitem__, default=None)


def _shows_a_limit(row: Row) -> bool:
    return row["verdict"] in ("linear", "nonlinear") or bool(row["rate_bps"] and row["policer_bytes"])
