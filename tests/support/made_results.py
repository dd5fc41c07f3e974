"""Results written by hand, so that the right decision can be worked out on paper."""

import pyarrow as pa

from pcapmp import Result
from pcapmp.minplus import rate_latency, token_bucket
from pcapmp.results.provenance import Provenance
from pcapmp.results.schema import AGGREGATES, CURVES, ROW_COLUMNS
from pcapmp.results.segments import segments_of
from pcapmp.results.tables import ResultTables

MS = 1_000_000


def row(**changes):
    """8 Mbit/s (a kB each millisecond) after 2 ms, carrying 2 Mbit/s in bursts of 10 kB."""
    guarantee = changes.get("guarantee", rate_latency("8Mbps", "2ms"))
    return {
        "aggregate": "all",
        "direction": "forward",
        "window_start_ns": None,
        "packets": 1000,
        "bytes": 1_000_000,
        "lost": 0,
        "delay_min_ns": 0,
        "delay_p99_ns": 0,
        "delay_max_ns": 0,
        "backlog_max_bytes": 10_000,
        "verdict": "linear",
        "rate_bps": guarantee.rate_bps[-1],
        "latency_ns": int(guarantee.t_ns[0]),
        "evidence_ns": 15 * MS,
        "latency_relative": False,
        "packet_max_bytes": 1000,
        "buffer_bytes": None,
        "guarantee": guarantee,
        "envelope": token_bucket("2Mbps", "10kB"),
    } | changes


def thin_row(**changes):
    nothing = dict.fromkeys(("guarantee", "envelope", "rate_bps", "latency_ns"))
    return row(verdict="insufficient", packets=3, bytes=3000, backlog_max_bytes=1000) | nothing | changes


def made_result(*rows, inputs=(), warnings=(), command="analyze", **options):
    rows = rows or [row()]
    segments = [
        {name: each[name] for name in ROW_COLUMNS} | {"kind": kind} | segment
        for each in rows
        for kind in ("estimate", "guarantee", "envelope")
        if each.get(kind)
        for segment in segments_of(each[kind], round_up=kind == "envelope").to_pylist()
    ]
    provenance = Provenance(command, tuple(inputs), {"overhead_bytes": 14} | options, warnings=tuple(warnings))
    aggregates, curves = pa.Table.from_pylist(rows, AGGREGATES), pa.Table.from_pylist(segments, CURVES)
    return Result(ResultTables(aggregates, curves, {}, None, provenance))
