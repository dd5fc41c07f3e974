"""Reads a result's model of the path, and puts it in words."""

from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc

from pcapmp.errors import Notice
from pcapmp.results.schema import NOT_THE_QUEUES
from pcapmp.results.tables import ResultTables, Row, plain
from pcapmp.units import format_rate, format_size

DEFAULT_EPSILON = 0.001  # the share of a new flow's packets that may be late or lost
# The warnings of matching after which a trace may not be the path's, and what a decision says of each.
UNTRUSTED = {
    "unmatched": "Much of the traffic could not be matched, and may have shared the queue",
    "timestamps_unusable": "The captures' timestamps cannot support a decision",
}
_NEGLIGIBLE_SHARE = 0.01  # of the link; less hidden traffic than this may be jitter
_DROPS = {"tail": "tail drop", "aqm": "early drops (active queue management)", "policer": "a policer drops packets"}
_SCHEDULERS = {"fifo": "one FIFO queue", "fair": "a fair queue for each flow", "priority": "strict priority"}


def with_trust(headroom: pa.Table, aggregates: pa.Table, warnings: Iterable[Notice]) -> pa.Table:
    """Return the rows with the column `trusted`, so that a script which reads only them is no bolder than `admit`."""
    outage = pc.or_(pc.is_valid(aggregates["outage_ns"]), pc.equal(aggregates["policer_bytes"], 0).fill_null(False))
    doubtful = pc.or_(aggregates["latency_relative"], pc.or_(outage, _is_dark(aggregates)))
    if "lost_oversize" in aggregates.column_names:  # a filter on the rows cannot know which sizes are lost
        doubtful = pc.or_(doubtful, pc.greater(aggregates["lost_oversize"].fill_null(0), 0))
    trusted = pc.invert(pc.is_in(headroom["direction"], aggregates["direction"].filter(doubtful).combine_chunks()))
    return headroom.append_column("trusted", pc.and_(trusted, all(each.code not in UNTRUSTED for each in warnings)))


def _is_dark(aggregates: pa.Table) -> pa.ChunkedArray:
    """Return the rows that lost most of their few packets, unless a buffer overflowed in the same direction and window.

    A short flow that meets a full buffer can lose nearly everything, and that is no outage of the path.
    """
    lost, delivered = aggregates["lost"], aggregates["packets"]
    for name in set(NOT_THE_QUEUES) & set(aggregates.column_names):
        lost = pc.subtract(lost, aggregates[name].fill_null(0))
    dark = pc.and_(pc.equal(aggregates["verdict"], "insufficient"), pc.greater(lost, pc.max_element_wise(delivered, 2)))
    if not pc.any(dark).as_py():
        return dark
    window = aggregates["window_start_ns"].cast(pa.string()).fill_null("")
    place = pc.binary_join_element_wise(aggregates["direction"].cast(pa.string()), window, " ")
    overflowed = place.filter(pc.is_valid(aggregates["buffer_bytes"])).combine_chunks()
    return pc.and_not(dark, pc.is_in(place, overflowed))


def queue_rows(tables: ResultTables, direction: str) -> list[Row]:
    """Return a direction's queues, the most overtaken first. A result without a model has none."""
    if "queues" not in tables.details or tables.provenance.command == "batch":
        return []
    return [row for row in plain(tables.details["queues"]).to_pylist() if row["direction"] == direction]


def headroom_rows(tables: ResultTables, queue: Row, without: str | None, epsilon: float) -> pa.Table:
    """Return the rows for a share `epsilon`. An aggregate too small for rows `without` it gets those beside it."""
    rows = tables.details["headroom"]
    own = rows.filter(pc.and_(pc.equal(rows["direction"], queue["direction"]), pc.equal(rows["queue"], queue["queue"])))
    own = own.filter(pc.less_equal(own["epsilon"], epsilon))
    named = own.filter(pc.equal(own["without"], pa.scalar(without, pa.string())))
    own = named if len(named) else own.filter(pc.is_null(own["without"]))
    # Of the rows within `epsilon`, keep only those for the largest share. Rows for a smaller share never give a lower
    # delay, and would only slow a decision down.
    return own.filter(pc.equal(own["epsilon"], pc.max(own["epsilon"])))


def path_sentences(tables: ResultTables) -> dict[str, str]:
    """Return for each direction the path in one sentence, without its full stop."""
    if "path" not in tables.details or tables.provenance.command == "batch":
        return {}
    paths = plain(tables.details["path"]).to_pylist()
    return {row["direction"]: _sentence(row, queue_rows(tables, row["direction"])) for row in paths}


def _sentence(path: Row, queues: list[Row]) -> str:
    if path["scheduler"] == "classes":
        rates = [
            f"{queue['queue']} at {_rate(queue) if queue['link_rate_bps'] else 'a rate not shown'}" for queue in queues
        ]
        return f"a queue for each class, {' and '.join(rates)}"
    if path["link_rate_bps"] is None:
        if path["drop_policy"] == "policer":
            return "a policer, which drops packets without queueing them"
        if path["fit"] is None:
            return "its rate does not show, because no queue built up"
        return "no one queue explains the delays, so decisions rest on the guarantee alone"
    first = _SCHEDULERS[path["scheduler"]]
    if path["scheduler"] == "priority":
        first += f" ({' before '.join(queue['queue'] for queue in reversed(queues))})"
    parts = [f"{first} at {_rate(path)}"]
    if path["bucket_bytes"]:
        parts.append(f"shaped with a bucket of {format_size(path['bucket_bytes'])}")
    if path.get("buffer_packets"):
        parts.append(f"{path['buffer_packets']:,} packets deep")
    elif path["buffer_bytes"]:
        parts.append(f"{format_size(path['buffer_bytes'])} deep")
    parts.append(_DROPS.get(path["drop_policy"], "no drops from a full queue"))
    if path["hidden_rate_bps"] is not None and not path["link_varies"]:
        some = path["hidden_rate_bps"] > _NEGLIGIBLE_SHARE * path["link_rate_bps"]
        parts.append(f"{format_rate(path['hidden_rate_bps']) + ' of' if some else 'no'} hidden traffic")
    return ", ".join(parts)


def _rate(row: Row) -> str:
    how = " on average" if row["link_varies"] else " as stated" if row["link_rate_stated"] else ""
    return format_rate(row["link_rate_bps"]) + how
