"""The model as the tables `path`, `queues`, `headroom` and `backlogs`. docs/output.md says what each column means."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from pcapmp.inference.findings import changed_parts
from pcapmp.inference.headroom import EPSILONS, Rows
from pcapmp.inference.hops import hops_of
from pcapmp.inference.layouts import fastest_flow_bps
from pcapmp.inference.path import DirectionModel
from pcapmp.inference.queues import EVERY_GROUP, QueueModel
from pcapmp.inference.scan import RATES, Scan, Steps, reading_times_ns
from pcapmp.model.traffic import Floats
from pcapmp.units import BPS_PER_BYTE_PER_NS

_FIGURES = [
    ("link_rate_bps", pa.float64()),
    ("scheduler", pa.string()),
    ("drop_policy", pa.string()),
    ("buffer_bytes", pa.int64()),
    ("hidden_rate_bps", pa.float64()),
    ("fit", pa.float64()),
    ("free_rate_bps", pa.float64()),
    ("bucket_bytes", pa.int64()),
    ("link_varies", pa.bool_()),
    ("link_rate_stated", pa.bool_()),
    ("buffer_packets", pa.int64()),
    ("packet_overhead_bytes", pa.int64()),
]
PATH = pa.schema([("direction", pa.string()), *_FIGURES, ("hops", pa.string())])
_QUEUE = [("direction", pa.string()), ("queue", pa.string())]
QUEUES = pa.schema(
    [
        *_QUEUE,
        *_FIGURES,
        ("transit_ns", pa.int64()),
        ("wait_max_ns", pa.int64()),
        ("evidence_ns", pa.int64()),
        ("stray_loss", pa.float64()),
        ("flow_max_bps", pa.float64()),
        ("yielding_rate_bps", pa.float64()),
    ]
)
HEADROOM = pa.schema(
    [
        *_QUEUE,
        ("without", pa.string()),
        *((name, pa.float64()) for name in (*Rows._fields, "packet_bytes", "packet_fixed_share")),
    ]
)
BACKLOGS = pa.schema([*_QUEUE, *((name, pa.float64()) for name in ("epsilon", "drain_bps", "backlog_bytes"))])
_OF_ONE_LINK = [name for name, _ in _FIGURES if name not in ("scheduler", "drop_policy", "buffer_bytes", "fit")]
_FLOW_PACKETS = 256  # a flow's rate is taken over this many packets, which is more than most buckets let through


def path_tables(directions: Sequence[DirectionModel], aggregates: pa.ChunkedArray) -> dict[str, pa.Table]:
    """Return the four tables. `aggregates` are the groups' labels. A policed direction gets no headroom."""
    paths, queues, headroom, backlogs = [], [], [HEADROOM.empty_table()], [BACKLOGS.empty_table()]
    for found in directions:
        rows = [_queue_row(found, each) for each in found.queues]
        if found.policed:
            rows = [row | {"drop_policy": "policer", "free_rate_bps": None} for row in rows]
        if found.unproven or any(row.get("free_rate_bps") is None for row in rows):
            rows = [row | {"flow_max_bps": fastest_flow_bps(found.sample, _FLOW_PACKETS)} for row in rows]
        if not found.policed:
            most_bps = rows[0]["flow_max_bps"] if found.unproven else np.inf
            headroom += [part for each in found.queues for part in _headroom(found.name, each, aggregates, most_bps)]
        queues += rows
        paths.append(_path_row(found, rows) | {"hops": None if found.policed else hops_of(found)})
        backlogs += _backlogs(found)
    return {
        "path": pa.Table.from_pylist(paths, PATH),
        "queues": pa.Table.from_pylist(queues, QUEUES),
        "headroom": pa.concat_tables(headroom).combine_chunks(),
        "backlogs": pa.concat_tables(backlogs).combine_chunks(),
    }


def _queue_row(found: DirectionModel, queue: QueueModel) -> dict[str, Any]:
    row: dict[str, Any] = {"direction": found.name, "queue": queue.lane.label, "scheduler": found.layout.scheduler}
    row |= {"fit": None if found.layout.explained else 0.0, "stray_loss": queue.stray_share}
    if queue.setting is None:
        return row
    link, cost, dropper = queue.setting.link, queue.setting.cost, queue.setting.dropper
    rate_bps, changed = link.queue.rate_bps, any(changed_parts(each).any() for each in found.surveys)
    if link.varies:  # the link of the sample is only the measure of the whole trace's
        rate_bps *= 1 - min(queue.hidden_load, 0.99)
    return row | {
        "fit": queue.fit,
        "link_rate_bps": rate_bps,
        "drop_policy": dropper.policy,
        "buffer_bytes": round(dropper.level_ns * cost.bytes_per_ns) if dropper.policy == "tail" else None,
        "buffer_packets": round(dropper.most_packets) if dropper.counts_packets else None,
        "packet_overhead_bytes": None if cost.unseen else link.queue.overhead_bytes,
        "hidden_rate_bps": None if link.stated or changed else max(queue.hidden_load, 0) * rate_bps * (not link.varies),
        "free_rate_bps": queue.rooms[None].free_bps,
        "bucket_bytes": link.queue.burst_bytes,
        "link_varies": link.varies,
        "link_rate_stated": link.stated,
        "transit_ns": round(max(link.transits_ns[1], 0)),
        "wait_max_ns": round(queue.setting.tried_ns),
        "evidence_ns": round(queue.evidence_ns),
        "yielding_rate_bps": queue.rooms[None].yielding_bps,
    }


def _path_row(found: DirectionModel, queues: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Return the direction's row of the table `path`.

    The most overtaken queue shows the link. Classes that each have a rate of their own have no one link.
    """
    dropping = next((row for row in queues if row.get("drop_policy")), queues[0])
    row = queues[0] | {name: dropping.get(name) for name in ("drop_policy", "buffer_bytes", "buffer_packets")}
    row["fit"] = min((each["fit"] for each in queues if each["fit"] is not None), default=None)
    return row | dict.fromkeys(_OF_ONE_LINK) if found.layout.scheduler == "classes" else row


def _labels(count: int, *labels: str | None) -> list[pa.Array]:
    return [pa.repeat(pa.scalar(label, pa.string()), count) for label in labels]


def _headroom(direction: str, queue: QueueModel, aggregates: pa.ChunkedArray, most_bps: float) -> Iterator[pa.Table]:
    for group, room in queue.rooms.items():
        assert queue.setting is not None
        without = None if group is None else "*" if group == EVERY_GROUP else aggregates[group].as_py()
        count, cost = len(room.rows.rate_bps), queue.setting.cost
        sizes = [np.full(count, float(cost.packet_bytes)), np.full(count, cost.fixed_share)]
        rows = room.rows._replace(rate_bps=np.minimum(room.rows.rate_bps, most_bps))
        yield pa.table([*_labels(count, direction, queue.lane.label, without), *rows, *sizes], HEADROOM)


def _backlogs(found: DirectionModel) -> Iterator[pa.Table]:
    """Yield each queue's rows of the table `backlogs`.

    A new flow of rate r leaves the traffic the drain C − r, so a scan holds for a link of any rate.
    """

    def table(label: str, drains_bps: Floats, backlogs_bytes: Floats) -> pa.Table:
        columns = np.broadcast_arrays(EPSILONS[:, None], drains_bps[::-3], np.ceil(backlogs_bytes[:, ::-3]))
        return pa.table([*_labels(columns[0].size, found.name, label), *(each.ravel() for each in columns)], BACKLOGS)

    for queue in found.queues:
        if queue.setting is not None:
            room, link_bps = queue.rooms[None], queue.setting.cost.bytes_per_ns * BPS_PER_BYTE_PER_NS
            yield table(queue.lane.label, link_bps - room.rates_bps, room.backlogs_bytes)
    if not any(queue.rooms for queue in found.queues):
        yield table("all", *_backlogs_without_a_link(found))


def _backlogs_without_a_link(found: DirectionModel) -> tuple[Floats, Floats]:
    """Scan the arrivals on a made-up link, which leaves them from 1.02 to 1,000 times their mean rate."""
    packets, most = found.packets, 1000.0
    ns_per_byte = packets.duration_ns / (most * packets.bytes)
    scan = Scan(
        reading_times_ns(packets.duration_ns), packets.duration_ns, 1 - (1 + np.geomspace(most - 1, 0.02, RATES)) / most
    )
    for _, _, piece in packets.pieces():
        scan.feed(Steps(piece.arrival_ns, piece.size * np.float64(ns_per_byte)))
    backlogs = scan.finish(EPSILONS, None)
    return (1 - backlogs.loads) * BPS_PER_BYTE_PER_NS / ns_per_byte, backlogs.backlogs_ns / ns_per_byte
