"""The table `losses`, and the warnings, from what was found in each direction."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from pcapmp.errors import Notice
from pcapmp.labels import format_share
from pcapmp.losses.doubts import doubts
from pcapmp.losses.findings import Cause, Findings
from pcapmp.units import format_duration, format_rate, format_size

LOSSES = pa.schema(
    [
        ("aggregate", pa.string()),  # null for the whole direction; only such a row has the columns after `share`
        ("direction", pa.string()),
        ("cause", pa.string()),
        ("lost", pa.int64()),
        ("share", pa.float64()),
        ("sentence", pa.string()),
        ("lost_min_bytes", pa.int64()),
        ("passed_max_bytes", pa.int64()),
        ("outage_ns", pa.int64()),
        ("policer_bps", pa.float64()),
        ("policer_pps", pa.float64()),
        ("policer_bytes", pa.int64()),
        ("in_flight_max_packets", pa.int64()),
    ]
)
_DIRECTIONS = ("forward", "reverse")
_NAMES = [cause.name.lower() for cause in Cause]
# The causes that change how the other figures should be read, and the codes of their warnings
_WARNED = {Cause.BLOCKED: "blocked", Cause.SIZE: "mtu", Cause.CAPTURE: "capture_loss", Cause.ACK_FILTER: "ack_filter"}
_NAMED_FLOWS = 3
_ACCIDENTS = 2  # losses that say nothing of a share among the few packets that met no queue


def loss_table(findings: list[Findings]) -> pa.Table:
    """Return a row for each direction and cause, the largest first, and then one for each aggregate and cause."""
    rows = [
        {
            "direction": _DIRECTIONS[found.losses.direction],
            "cause": _NAMES[cause],
            "lost": count,
            "share": _share(found, cause, count),
            "sentence": _sentence(found, cause, count),
        }
        | found.figures[cause]
        for found in findings
        for cause, count in _counts(found)
    ]
    if not rows:
        return pa.Table.from_batches([], LOSSES)
    return pa.concat_tables([pa.Table.from_pylist(rows, LOSSES), *map(_by_aggregate, findings)])


def loss_warnings(found: Findings) -> Iterator[Notice]:
    """Yield a warning for each cause that is not the path's ordinary loss, and any doubt about the capture."""
    for cause, count in _counts(found):
        if cause in _WARNED:
            yield Notice(_WARNED[cause], "in reverse, " * found.losses.direction + _sentence(found, cause, count))
    yield from doubts(found)


def _counts(found: Findings) -> list[tuple[Cause, int]]:
    counts = np.bincount(found.cause).tolist()
    return sorted(((Cause(cause), count) for cause, count in enumerate(counts) if count), key=lambda each: -each[1])


def _share(found: Findings, cause: Cause, count: int) -> float:
    """Return the share of the packets that the cause took. Random loss shows only where no queue was dropping."""
    if cause == Cause.RANDOM and count > _ACCIDENTS:
        return count / (found.calm_packets + count)
    return count / (found.losses.delivered + len(found.cause))


def _by_aggregate(found: Findings) -> pa.Table:
    matched = found.losses.matched
    group = np.searchsorted(matched.unmatched.bounds, found.losses.rows, "right") - 1
    entered = np.diff(matched.traces.bounds) + np.bincount(group, minlength=len(matched.groups))
    keys, counts = np.unique(group * len(Cause) + found.cause, return_counts=True)
    group, cause = np.divmod(keys, len(Cause))
    columns = [*matched.groups.select(["aggregate", "direction"]).take(group).columns, pa.array(_NAMES).take(cause)]
    columns += [pa.array(counts), pa.array(counts / entered[group])]
    columns += [pa.nulls(len(keys), field.type) for field in list(LOSSES)[len(columns) :]]
    return pa.table(columns, names=LOSSES.names).cast(LOSSES)


def _sentence(found: Findings, cause: Cause, count: int) -> str:
    figures, own = found.figures[cause], found.cause == cause
    subject = f" {found.subjects[cause]}" if cause in found.subjects else ""
    were = f"{count:,} packet{'s' * (count != 1)}{subject} {'was' if count == 1 else 'were'}"
    match cause:
        case Cause.QUEUE:
            wait = format_duration(float(np.median(found.losses.longest_wait_ns[own])))
            return f"{were} lost when the queue was long, at a wait of about {wait}"
        case Cause.POLICER if "policer_pps" in figures:
            return f"{were} lost beyond {figures['policer_pps']:,.0f} packets a second, as to a policer"
        case Cause.POLICER:
            bucket = f"{format_rate(figures['policer_bps'])} and a burst of {format_size(figures['policer_bytes'])}"
            return f"{were} lost beyond {bucket}, as to a policer"
        case Cause.IN_FLIGHT:
            limit = f"{figures['in_flight_max_packets']:,} others were in flight"
            return f"{were} lost when {limit}, as at the limit of an emulator such as netem"
        case Cause.BLOCKED:
            return _of_blocked_flows(found)
        case Cause.SIZE:
            return (
                f"{were} lost for their size, as in an MTU black hole: none of {figures['lost_min_bytes']:,} bytes or "
                f"more got through, and the largest that did had {figures['passed_max_bytes']:,}"
            )
        case Cause.OUTAGE:
            return f"{were} lost in outages, of which the longest lasted {format_duration(figures['outage_ns'])}"
        case Cause.CAPTURE:
            return (
                f"{were} missed by the capture, and not lost by the path: the receiver acknowledged data that the "
                "capture lacks. They count as lost, but not against the path; capture with a larger buffer (tcpdump -B)"
            )
        case Cause.ACK_FILTER:
            return (
                f"{count:,} TCP ACKs were dropped when a newer one was waiting too, as by an ACK filter; they count as "
                "lost, but not against the path's queue"
            )
    share = format_share(figures.get("share", _share(found, cause, count)))
    if subject:
        return f"{count:,} packets were lost at random, but most often those{subject}, which lost {share}"
    return f"{were} lost with nothing to set {'it' if count == 1 else 'them'} apart, as by random loss of {share}"


def _of_blocked_flows(found: Findings) -> str:
    """Return a sentence that names the blocked flows which sent the most packets."""
    flows, counts = np.unique(found.losses.flow[found.cause == Cause.BLOCKED], return_counts=True)
    named = np.argsort(-counts, kind="stable")[:_NAMED_FLOWS]
    labels = found.losses.matched.flows.names.labels(flows[named].astype(np.intp))
    listed = ", ".join(
        f"{label} ({count:,} packet{'s' * (count != 1)})"
        for label, count in zip(labels, counts[named].tolist(), strict=True)
    )
    more = f" and {len(flows) - len(named):,} more flows" if len(flows) > len(named) else ""
    sentence = (
        f"no packet got through of {listed}{more}, as when a firewall blocks a flow; they count as lost, but not "
        "against the path's queue"
    )
    if figures := found.figures[Cause.BLOCKED]:
        sentence += (
            f". All are larger than the {figures['passed_max_bytes']:,} bytes of any packet that got through, so an "
            "MTU black hole would look the same"
        )
    return sentence
