"""A decision in plain words."""

import math
from typing import NamedTuple

import numpy as np

from pcapmp.decisions.admission.by_model import Fit, Flows
from pcapmp.decisions.admission.decision import Answer, Outcome
from pcapmp.decisions.admission.protection import Running
from pcapmp.decisions.admission.request import Request
from pcapmp.decisions.admission.vetoes import Veto
from pcapmp.decisions.service import Service, Window
from pcapmp.errors import Notice
from pcapmp.minplus.pieces import Pieces
from pcapmp.results.path import UNTRUSTED, queue_rows
from pcapmp.results.tables import ResultTables, Row
from pcapmp.units import BPS_PER_BYTE_PER_NS, format_duration, format_rate, format_size

_DEEPEST_BUCKET_BYTES = 1_000_000  # of those in common use
_NOTABLE_COST = 1.05  # a smaller charge for small packets is not worth a warning


class Worst(NamedTuple):
    """The window that decided, with the whole load and its bounds there."""

    window: Window
    load: Pieces
    delay_ns: float
    backlog_bytes: float
    overflows: bool


def by_guarantee(worst: Worst, service: Service, request: Request) -> tuple[str, str]:
    """Return the guarantee's code and reason."""
    window, delay, target = worst.window, format_duration(worst.delay_ns), format_duration(request.delay_ns)
    if worst.delay_ns <= request.delay_ns:
        if worst.overflows:
            return "policer" if window.policed else "buffer", _overflow(worst)
        return "fits", f"The delay is at most {delay}, within the target of {target}."
    if worst.backlog_bytes < math.inf:
        return "delay", _too_late(worst.delay_ns, request, service.relative)
    load, guaranteed = format_rate(worst.load.rate_bps[-1]), format_rate(window.guarantee.rate_bps[-1])
    return "rate", f"The load would be {load} in all, more than the guaranteed {guaranteed}."


def by_model(
    worst: Fit,
    delay_ns: float,
    request: Request,
    epsilon: float,
    relative: bool,
    alone: bool,
    beyond: str,
    pair: str | None,
) -> str:
    """Return the model's reason, and what it rests on."""
    room, queue, load_bps = worst.room, worst.room.queue, worst.load.rate_bps[-1]
    where = "the queue" if queue["queue"] == "all" else f"the queue of {queue['queue']}"
    share = f" for all but {_percent(epsilon)} of the packets" if epsilon else ""
    if worst.code == "fits":
        said = [
            f"The delay is at most {format_duration(delay_ns)}{share}, within the target of {format_duration(request.delay_ns)}."
        ]
    elif worst.code == "delay":
        said = [_too_late(delay_ns, request, relative)]
    elif worst.code == "buffer":
        most = format_size(max(worst.burst_max_bytes, 0))
        said = [f"At this rate {where} takes a burst of {most} before it drops packets, and the load's is larger."]
    elif not len(room.rate_bps):
        said = [
            f"The traffic that is there already fills {where}{', until it drops packets' * bool(queue['drop_policy'])}."
        ]
    else:
        said = [
            f"The flow would take {format_rate(load_bps)} of the link, with any admitted before it, and {where} has "
            f"room for {format_rate(room.rate_bps.max())}."
        ]
    yielded_bps = min(load_bps - queue["free_rate_bps"], queue.get("yielding_rate_bps") or 0)
    if worst.code == "fits" and yielded_bps > 0 and not alone:
        said.append(
            f"TCP transfers give up {format_rate(yielded_bps)} of their {format_rate(queue['yielding_rate_bps'])}."
        )
    if queue["link_rate_stated"]:
        said.append(
            f"It rests on the stated link rate of {format_rate(queue['link_rate_bps'])}, which the trace does not show."
        )
    if worst.code == "rate" and queue.get("idle_hop"):
        said.append(f"That is all that the hop {queue['idle_hop']} was shown to carry.")
    return " ".join(filter(None, [*said, beyond, pair and f"The pair {pair} limits it."]))


def past_the_model(worst: Fit) -> str:
    """Return how an admitted load goes past what the model was fitted to, or nothing if it does not."""
    room, queue, beyond = worst.room, worst.room.queue, []
    wait_ns = worst.delay_ns - queue["transit_ns"]
    spare_bps = room.rate_bps.max() - worst.load.rate_bps[-1]
    if (
        max(wait_ns * queue["link_rate_bps"], worst.load.bytes[0] * BPS_PER_BYTE_PER_NS)
        > spare_bps * queue["evidence_ns"]
    ):
        beyond.append(f"keep the path busy for longer than the {format_duration(queue['evidence_ns'])} seen")
    if room.burst_max_bytes.min() == math.inf and wait_ns > queue["wait_max_ns"]:
        beyond.append(f"need a longer queue than the {format_duration(queue['wait_max_ns'])} seen")
    return f"This rests on extrapolation: the load can {', and '.join(beyond)}." if beyond else ""


def cautions(worst: Fit, flows: Flows, cost: float) -> tuple[Notice, ...]:
    """Return what the decision took for granted because the trace did not show it, and the flag that would state it."""
    room, queue, said = worst.room, worst.room.queue, []
    if queue["link_rate_stated"]:
        said.append(
            Notice(
                "stated_rate", "the link rate was stated, and all traffic on the link is taken to be in the captures"
            )
        )
    if queue.get("packet_overhead_bytes", 0) is None:
        said += cost_caution(cost)
    if (
        queue.get("buffer_packets") is None
        and (room.largest_bursts_bytes(flows.packet_bytes) < 0.5 * room.burst_max_bytes).any()
    ):
        said.append(
            Notice(
                "packet_buffer",
                "the trace does not show whether the buffer counts bytes or packets, so small packets must fit both "
                "ways; analyse with --buffer to state it",
            )
        )
    return tuple(said)


def cost_caution(cost: float) -> tuple[Notice, ...]:
    """Return the warning for packets that count for so much more than their size, with no measurement behind it."""
    message = (
        f"the trace does not show what packets this small cost, so they count {cost:.2f} times, as on a tunnel or a DSL "
        "line; analyse with --packet-overhead to state it"
    )
    return (Notice("packet_cost", message),) if cost > _NOTABLE_COST else ()


def no_model(tables: ResultTables, service: Service) -> str:
    """Return why the guarantee decided."""
    if tables.provenance.command in ("scan", "chirp"):
        return "The guarantee that the probes showed decided."
    queues, why = queue_rows(tables, service.rows[0]["direction"]), "this result has no model of that queue"
    if any(queue["drop_policy"] == "policer" for queue in queues):
        why = "a policer is no queue that could be modelled"
    elif any(queue["fit"] is not None and queue["link_rate_bps"] is None for queue in queues):
        why = "no model of the path gave back the measured delays"
    elif any(queue["link_rate_bps"] is None for queue in queues):
        why = "the trace does not show the link"
    return f"The guarantee decided, since {why}."


def unprotected(outcome: Outcome, protected: Running, delay_ns: float) -> Outcome:
    """Return the outcome of a flow that fits, but would delay a protected aggregate too much, or might."""
    target = format_duration(protected.target_ns)
    if delay_ns == math.inf and not protected.rooms:
        reason = (
            f"The flow fits, but the trace does not show the queue of {protected.aggregate}, which is to keep {target}."
        )
        return outcome._replace(code="protected", reason=reason, shown=False, unshown_code="protected")
    then = f"could then take {format_duration(delay_ns)}" if delay_ns < math.inf else "could then lose packets"
    return outcome._replace(
        code="protected", reason=f"The flow fits, but {protected.aggregate} {then}, and is to keep {target}."
    )


def vetoed(veto: Veto, outcome: Outcome, service: Service, request: Request, epsilon: float) -> tuple[Answer, Outcome]:
    """Return the answer and the outcome that a veto leaves. A limit that did not show leaves the figures as they are."""
    code, detail, bare = veto.code, veto.detail, Outcome(veto.code, "", outcome.basis, epsilon=outcome.epsilon)
    if code == "oversize":
        lost = (request.packet_bytes or 0) >= detail.lost_min_bytes
        reason = (
            f"The path loses packets of {detail.lost_min_bytes:,} bytes, and passed none above {detail.passed_max_bytes:,}. "
            f"This flow's {'are' if request.packet_bytes else 'may be'} larger."
        )
        return "reject" if lost else "unknown", bare._replace(reason=reason, burst_max_bytes=detail.passed_max_bytes)
    more = {
        "unsaturated": "But the traffic never built a queue there, so the path may do far more.",
        "unexplained": "But no one queue explains the path, so it may do more.",
        "one_flow": f"But no single flow was seen to get more than {format_rate(detail if code == 'one_flow' else 0)}.",
    }
    if code in (*more, "policer", "protected"):
        reason = f"{outcome.reason} {more.get(code, '')}".rstrip()
        return "unknown", outcome._replace(code=code, reason=reason, extrapolated=False)
    reason = _doubt(veto, outcome, service, epsilon)
    return "unknown", bare._replace(reason=reason, lost_share=detail if code == "loss" else 0)


def _doubt(veto: Veto, outcome: Outcome, service: Service, epsilon: float) -> str:
    match veto.code:
        case "outage":
            return _outage(veto.detail)
        case "too_few_packets" if len(service.rows) > 1:
            return "No window has enough packets to say anything."
        case "too_few_packets":
            return f"Too few packets were measured ({service.rows[0]['packets'] or 0:,}) to say anything."
        case "epsilon":
            return f"The guarantee holds only for all but {_percent(service.epsilon)} of the packets (--epsilon)."
        case "loss":
            return (
                f"{_percent(veto.detail)} of the packets were lost with no full queue to explain it, too many if only "
                f"{_percent(epsilon)} may be late or lost. If the flow can bear that, raise --epsilon."
            )
        case "relative":
            return (
                f"The delay is at most {format_duration(outcome.delay_bound_ns)} above the path's smallest one-way "
                "delay, which the captures' clocks do not show. Give it with --base-delay."
            )
    return f"{UNTRUSTED[veto.code]}: see the warning '{veto.code}'."


def _too_late(delay_ns: float, request: Request, relative: bool) -> str:
    more = " or more" if relative else ""
    return f"The delay could reach {format_duration(delay_ns)}{more}, above the target of {format_duration(request.delay_ns)}."


def _overflow(worst: Worst) -> str:
    if worst.window.policed:
        return (
            "The path dropped packets without queueing them, as a policer does, and this load is burstier than the "
            "traffic that got through."
        )
    return (
        f"The path dropped packets with at most {format_size(worst.window.queue_limit_bytes)} waiting, and this load "
        f"could overflow that buffer: its backlog can reach {format_size(worst.backlog_bytes)}."
    )


def extrapolation(worst: Worst, admitted: bool) -> str:
    """Return how the load goes past the evidence, or nothing if it does not."""
    row, beyond = worst.window.row, []
    if worst.load.at(np.array(row["evidence_ns"])) > worst.window.evidence_bytes:
        beyond.append(f"keep the path busy for longer than the {format_duration(row['evidence_ns'])} seen")
    if admitted and worst.backlog_bytes > row["backlog_max_bytes"]:
        beyond.append(f"need more buffer than the {format_size(row['backlog_max_bytes'])} seen in use")
    return f"This rests on extrapolation: the load can {', and '.join(beyond)}." if beyond else ""


def scope(service: Service, worst: Worst) -> str:
    """Return which window decided, and for what share of the packets."""
    said = []
    if len(service.rows) > 1:
        after_ns = worst.window.row["window_start_ns"] - service.rows[0]["window_start_ns"]
        which = f"the one {format_duration(after_ns)} after the first" if after_ns else "the first"
        said.append(f"The worst of {len(service.windows):,} windows decided: {which}.")
    if service.epsilon:
        said.append(f"The bounds hold for all but {_percent(service.epsilon)} of the packets (--epsilon).")
    return " ".join(said)


def _outage(row: Row) -> str:
    """Return the reason for a row in which the path all but stopped."""
    lost = f"lost {row['lost']:,} packets and delivered {row.get('packets') or 0:,}"
    if row["outage_ns"] is not None:
        lost = f"lost every packet for {format_duration(row['outage_ns'])}"
    if row["window_start_ns"] is None:
        return f"The path {lost}, so it promises nothing. Part of the trace may still do."
    return (
        f"In the window at {row['window_start_ns']} the path {lost}, so it promises nothing then. To rely on another "
        "window, name it with --window-start."
    )


def warnings(service: Service, request: Request, alone: bool) -> tuple[Notice, ...]:
    """Return what else to know before acting on a decision."""
    said = list(service.warnings)
    if not request.burst_bytes:
        said.append(
            Notice(
                "burst",
                f"the burst is taken as one packet of {format_size(request.packet_bytes or service.packet_bytes)}",
            )
        )
    largest_bytes = service.largest_bytes
    if 0 < 2 * largest_bytes < request.one(service.packet_bytes).first_bytes:
        said.append(
            Notice(
                "small_packets",
                f"no measured packet was above {format_size(largest_bytes)}; larger ones take longer at each hop that "
                "stores and forwards, and the bound allows for only one",
            )
        )
    carried_bytes = service.carried_bytes
    if service.windows and carried_bytes < _DEEPEST_BUCKET_BYTES:
        said.append(
            Notice(
                "short_trace",
                f"only {format_size(carried_bytes)} was measured, which a token bucket could have let through faster "
                "than the path can keep up; capture for longer",
            )
        )
    if not alone and service.rows[0].get("probes"):
        said.append(Notice("probe_traffic", "the probes count as traffic that stays; --alone leaves them out"))
    return tuple(said)


def _percent(share: float) -> str:
    return f"{100 * share:.3g} %"
