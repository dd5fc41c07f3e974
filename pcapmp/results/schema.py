"""The columns of format version 1. docs/output.md says what each means."""

import pyarrow as pa

FORMAT_VERSION = 1

_LABELS = [("aggregate", pa.string()), ("direction", pa.string())]
_ROW = [*_LABELS, ("window_start_ns", pa.int64())]
ROW_COLUMNS = tuple(name for name, _ in _ROW)

AGGREGATES = pa.schema(
    [
        *_ROW,
        ("packets", pa.int64()),
        ("bytes", pa.int64()),
        ("lost", pa.int64()),
        ("outside", pa.int64()),
        ("unexpected", pa.int64()),
        ("duplicates", pa.int64()),
        ("reordered", pa.int64()),
        ("delay_min_ns", pa.int64()),
        ("delay_p50_ns", pa.int64()),
        ("delay_p99_ns", pa.int64()),
        ("delay_max_ns", pa.int64()),
        ("backlog_max_bytes", pa.int64()),
        ("mean_rate_bps", pa.float64()),
        ("verdict", pa.string()),
        ("rate_bps", pa.float64()),
        ("latency_ns", pa.int64()),
        ("evidence_ns", pa.int64()),
        ("latency_relative", pa.bool_()),
        ("packet_max_bytes", pa.int64()),
        ("buffer_bytes", pa.int64()),
        ("policer_bytes", pa.int64()),
        ("outage_ns", pa.int64()),
    ]
)

# The parts of `lost` that say nothing of the path's queue, or of what it would do to a packet of another kind
NOT_THE_QUEUES = ("lost_blocked", "lost_oversize", "lost_filtered", "lost_capture")
# Columns that the results of earlier releases lack
_LATER_COLUMNS = ("delay_p95_ns", "delay_p999_ns", "ipdv_p99_ns", "loss_run_max", "reordered_late", *NOT_THE_QUEUES)

SEGMENTS = pa.schema([("t_ns", pa.int64()), ("bytes", pa.int64()), ("rate_bps", pa.float64())])
CURVES = pa.schema([*_ROW, ("kind", pa.string()), *SEGMENTS])

PACKETS = pa.schema(
    [
        *_LABELS,
        ("arrival_ns", pa.int64()),
        ("departure_ns", pa.int64()),
        ("size", pa.int64()),
        ("arrived_bytes", pa.int64()),
        ("departed_bytes", pa.int64()),
        ("fate", pa.string()),
        ("ingress_frame", pa.int64()),
        ("egress_frame", pa.int64()),
    ]
)
REQUIRED_PACKETS = pa.schema(list(PACKETS)[: PACKETS.get_field_index("fate")])  # release 1.0 wrote only these


def conform(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Return the table with the schema's columns first, cast and null where missing, then its other columns."""
    columns = {
        field.name: table[field.name].cast(field.type)
        if field.name in table.column_names
        else pa.nulls(len(table), field.type)
        for field in schema
    }
    return pa.table(columns | {name: table[name] for name in table.column_names if name not in columns})


def with_later_columns(aggregates: pa.Table) -> pa.Table:
    """Return the table with a null column for each figure that the release which made it did not know."""
    for name in _LATER_COLUMNS:
        if name not in aggregates.column_names:
            aggregates = aggregates.append_column(name, pa.nulls(len(aggregates), pa.int64()))
    return aggregates
