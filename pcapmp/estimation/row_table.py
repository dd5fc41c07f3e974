"""The figures of each row, as the columns of aggregates.parquet."""

import numpy as np
import pyarrow as pa

from pcapmp.estimation.guarantee.curves import INSUFFICIENT, VERDICTS, Guarantees
from pcapmp.estimation.search import Flags, Integers
from pcapmp.estimation.series.figures import Figures
from pcapmp.estimation.series.loss import Losses
from pcapmp.estimation.series.rows import Rows
from pcapmp.matching.traces import FATES


def row_table(
    rows: Rows,
    figures: Figures,
    backlog_bytes: Integers,
    enough: Flags,
    found: Guarantees,
    losses: Losses,
    window_ns: int | None,
) -> pa.Table:
    """Return the rows' columns. `found` and `losses` have an entry only for the rows with `enough` packets."""

    def column(name: str, known: Flags | None = None) -> pa.Array:
        return pa.array(figures[name].copy(), mask=None if known is None else ~known)

    some = figures["packets"] > 0
    verdict = np.full(len(rows), INSUFFICIENT)
    verdict[enough] = found.verdict
    place = pa.array(np.cumsum(enough) - 1, mask=~enough)
    whole = np.full(len(rows), window_ns is None)
    return pa.table(
        {
            "group": rows["group"].copy(),
            "window_start_ns": pa.array(rows["window_start_ns"].copy(), mask=whole),
            **{name: column(name) for name in ("packets", "bytes", *FATES, "reordered")},
            **{
                f"delay_{name}_ns": column(f"delay_{name}_ns", some)
                for name in ("min", "p50", "p95", "p99", "p999", "max")
            },
            "backlog_max_bytes": pa.array(backlog_bytes, mask=~some),
            "mean_rate_bps": column("mean_rate_bps", figures["span_ns"] > 0),
            "verdict": pa.array(VERDICTS).take(verdict),
            "rate_bps": pa.array(found.rate_bps).take(place),
            "latency_ns": pa.array(found.latency_ns).take(place),
            "evidence_ns": column("evidence_ns", enough),
            "packet_max_bytes": column("packet_max_bytes", some),
            "buffer_bytes": pa.array(backlog_bytes, mask=~some | (figures["overflows"] == 0)),
            "policer_bytes": pa.array(losses.policer_bytes, mask=losses.policer_bytes < 0).take(place),
            "outage_ns": pa.array(losses.outage_ns, mask=losses.outage_ns == 0).take(place),
            **{
                name: column(name)
                for name in ("lost_blocked", "lost_capture", "lost_filtered", "lost_oversize", "loss_run_max")
            },
        }
    )
