"""Every reason to answer `unknown`: what the trace cannot tell, whatever the rows and the curves say.

`standing` gives the vetoes that hold for every flow of an aggregate, and `on_request` those that depend on the flow or
on its outcome. `reasons.vetoed` words each, and `advice` names the step that lifts it.
"""

import math
from typing import Any, NamedTuple

import pyarrow.compute as pc

from pcapmp.decisions.admission.decision import AdmissionOptions, Outcome
from pcapmp.decisions.admission.request import Request
from pcapmp.decisions.admission.rows import ROWS_EPSILONS, Room
from pcapmp.decisions.service import Service, lost_to_the_path
from pcapmp.results.path import DEFAULT_EPSILON, UNTRUSTED, queue_rows
from pcapmp.results.tables import ResultTables, Row, plain

_ACCIDENTAL_LOSSES = 2  # such as packets that were in flight when a capture was stopped


class Veto(NamedTuple):
    """A stable code, and the figure or row that it rests on."""

    code: str
    detail: Any = None


class Limits(NamedTuple):
    """How far the trace tried the path, for the vetoes that depend on the flow."""

    passed_max_bytes: float  # larger packets were lost, or may be
    lost_min_bytes: float
    flow_max_bps: float  # without a model: the fastest that one flow was seen to get
    unexplained: bool  # the path is no one queue, so all new flows together may meet that limit
    shows_a_limit: bool  # a link or a dropper showed, so that a flow can be rejected
    lacks_base_delay: bool  # the clocks do not show it, and it was not stated


def standing(
    tables: ResultTables, service: Service, rooms: list[Room], options: AdmissionOptions, epsilon: float
) -> Veto | None:
    """Return why no flow at all can be admitted to an aggregate, or None."""
    if untrusted := [warning.code for warning in service.warnings if warning.code in UNTRUSTED]:
        return Veto(untrusted[0])
    if (outage := service.outage or _outage_of_others(tables, service, options)) is not None:
        return Veto("outage", outage)
    if not service.windows and (not rooms or options.window_start_ns is not None):
        return Veto("too_few_packets")
    if service.epsilon > epsilon and not rooms:
        return Veto("epsilon")
    lost_share = max((room.queue["stray_loss"] for room in rooms), default=_stray_share(tables, service))
    allowed = max((each for each in ROWS_EPSILONS if each <= epsilon), default=0) if rooms else epsilon
    return Veto("loss", lost_share) if lost_share > max(allowed, DEFAULT_EPSILON) else None


def limits_of(tables: ResultTables, service: Service, options: AdmissionOptions, modelled: bool) -> Limits:
    """Return the limits in the aggregate's direction."""
    direction = service.rows[0]["direction"]
    sized = [row for row in _losses(tables, direction) if row["lost_min_bytes"] is not None]
    queues = [] if modelled or tables.provenance.command in ("scan", "chirp") else queue_rows(tables, direction)
    seen = [queue for queue in queues if queue.get("flow_max_bps") is not None]
    return Limits(
        passed_max_bytes=min((row["passed_max_bytes"] or 0 for row in sized), default=math.inf),
        lost_min_bytes=min((row["lost_min_bytes"] for row in sized), default=math.inf),
        flow_max_bps=min((queue["flow_max_bps"] for queue in seen), default=math.inf),
        unexplained=any(queue["fit"] == 0 for queue in seen),
        shows_a_limit=not seen or any(queue["link_rate_bps"] or queue["drop_policy"] for queue in seen),
        lacks_base_delay=service.relative and options.base_delay_ns is None,
    )


def on_request(limits: Limits, service: Service, request: Request, outcome: Outcome, held_bps: float) -> Veto | None:
    """Return why this outcome cannot be given to this flow, beside held flows of that rate, or None."""
    packet_bytes = request.packet_bytes or min(service.packet_bytes, request.burst_bytes or math.inf)
    if packet_bytes > limits.passed_max_bytes:
        return Veto("oversize", limits)
    admitted = outcome.code == "fits"
    if not outcome.shown or (not admitted and not limits.shows_a_limit and not outcome.missed_anyway):
        return Veto("unexplained" if limits.unexplained else outcome.unshown_code)
    if admitted and request.rate_bps > _fastest_bps(limits, request.count, held_bps):
        return Veto("one_flow", limits.flow_max_bps)
    # Without the base delay no flow can be admitted. One that is too late even if that is zero keeps its answer.
    return Veto("relative") if admitted and limits.lacks_base_delay else None


def within(limits: Limits, request: Request, outcome: Outcome, held_bps: float) -> Outcome:
    """Return the outcome with a largest rate and count that no veto would stop."""
    if limits.lacks_base_delay:
        return outcome.at_most(0, 0)
    count = _fastest_bps(limits, 1, held_bps) / request.rate_bps if request.rate_bps else math.inf
    return outcome.at_most(
        _fastest_bps(limits, request.count, held_bps), count if limits.unexplained or count < 1 else math.inf
    )


def _fastest_bps(limits: Limits, count: int, held_bps: float) -> float:
    """Return the rate that each of so many flows may have. On an unexplained path, all may meet the same limit."""
    return max(limits.flow_max_bps - held_bps, 0) / count if limits.unexplained else limits.flow_max_bps


def _losses(tables: ResultTables, direction: str) -> list[Row]:
    """Return the causes of loss in a whole direction. Results of earlier releases have none."""
    if "losses" not in tables.details:
        return []
    rows = plain(tables.details["losses"])
    return [row for row in rows.filter(pc.is_null(rows["aggregate"])).to_pylist() if row["direction"] == direction]


def _outage_of_others(tables: ResultTables, service: Service, options: AdmissionOptions) -> Row | None:
    """Return an outage of the whole direction. The aggregate may have been silent then, and a new flow would not."""
    rows = [] if options.window_start_ns is not None else _losses(tables, service.rows[0]["direction"])
    return next((row | {"window_start_ns": None} for row in rows if row["cause"] == "outage"), None)


def _stray_share(tables: ResultTables, service: Service) -> float:
    """Return the share that an aggregate without a model lost, if neither a buffer nor a policer explains it.

    Probes lose packets on purpose, and their guarantee stops below the rate at which they did.
    """
    if tables.provenance.command in ("scan", "chirp"):
        return 0.0
    if "headroom" not in tables.details or any(row["buffer_bytes"] or row["policer_bytes"] for row in service.rows):
        return 0.0
    lost = sum(map(lost_to_the_path, service.rows))
    share: float = max(lost - _ACCIDENTAL_LOSSES, 0) / max(lost + sum(row["packets"] or 0 for row in service.rows), 1)
    return share
