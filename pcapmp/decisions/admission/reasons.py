"""A decision in plain words."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcapmp.decisions.admission.decision import Answer, Outcome
from pcapmp.decisions.admission.load import Flows
from pcapmp.decisions.admission.request import Request
from pcapmp.decisions.admission.rows import ROWS_EPSILONS, Fit, Room
from pcapmp.decisions.admission.vetoes import Limits, Veto
from pcapmp.decisions.service import Service, Window
from pcapmp.errors import Notice
from pcapmp.minplus.pieces import Pieces
from pcapmp.results.path import UNTRUSTED, queue_rows
from pcapmp.results.tables import ResultTables, Row
from pcapmp.units import BPS_PER_BYTE_PER_NS, format_duration, format_rate, format_size

_DEEPEST_BUCKET_BYTES = 1_000_000  # of those in common use
_NOTABLE_COST = 1.05  # a smaller charge for small packets is not worth a warning
_NOTABLE_SHARE = 0.5  # nor is a buffer in packets that leaves a burst more than this share of the buffer in bytes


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


def by_model(worst: Fit, delay_ns: float, request: Request, epsilon: float, relative: bool) -> str:
    """Return the model's reason. `delay_ns` is the flow's true bound."""
    room, queue, load_bps = worst.room, worst.room.queue, worst.load.rate_bps[-1]
    where = "the queue" if queue["queue"] == "all" else f"the queue of {queue['queue']}"
    if worst.code == "fits":
        share = f" for all but {_percent(epsilon)} of the packets" if epsilon else ""
        delay, target = format_duration(delay_ns), format_duration(request.delay_ns)
        return f"The delay is at most {delay}{share}, within the target of {target}."
    if worst.code == "delay":
        return _too_late(delay_ns, request, relative)
    if worst.code == "buffer":
        most = format_size(worst.burst_max_bytes)
        return f"At this rate {where} takes a burst of {most} before it drops packets, and the load's is larger."
    if not len(room.rate_bps):
        until = ", until it drops packets" if queue["drop_policy"] else ""
        return f"The traffic that is there already fills {where}{until}."
    return (
        f"The flow would take {format_rate(load_bps)} of the link, with any admitted before it, and {where} has room "
        f"for {format_rate(room.rate_bps.max())}."
    )


def grounds(worst: Fit, alone: bool) -> Iterator[str]:
    """Yield a sentence for each thing that the model's reason rests on."""
    room, queue, load_bps = worst.room, worst.room.queue, worst.load.rate_bps[-1]
    yielded_bps = min(load_bps - queue["free_rate_bps"], queue.get("yielding_rate_bps") or 0)
    if worst.code == "fits" and yielded_bps > 0 and not alone:
        yield f"TCP transfers give up {format_rate(yielded_bps)} of their {format_rate(queue['yielding_rate_bps'])}."
    if queue["link_rate_stated"]:
        rate = format_rate(queue["link_rate_bps"])
        yield f"It rests on the stated link rate of {rate}, which the trace does not show."
    if worst.code == "rate" and queue.get("idle_hop"):
        yield f"That is all that the hop {queue['idle_hop']} was shown to carry."
    elif worst.code == "rate" and room.buffer_unseen and load_bps <= room.scanned_bps:
        flag = "--buffer" if queue["direction"] == "forward" else "--reverse-buffer"
        yield (
            "The link has room for the flow, but the buffer never overflowed, so it may not hold the longer queue that "
            f"would build up. If it is large enough, stating it with 'pcapmp analyze {flag}' lifts this limit."
        )


def lossy_beside_tcp(outcome: Outcome, epsilon: float) -> Outcome:
    """Return the outcome of a flow that TCP would make room for, at the price of a share `epsilon` of its packets."""
    more = f"TCP transfers would give way, and the flow fits if {_percent(epsilon)} of its packets may be late or lost."
    return outcome._replace(reason=f"{outcome.reason} {more}", epsilon_needed=epsilon)


def past_the_model(worst: Fit) -> str:
    """Return how an admitted load goes past what the model was fitted to, or nothing if it does not."""
    room, queue, beyond = worst.room, worst.room.queue, []
    wait_ns, spare_bps = worst.delay_ns - queue["transit_ns"], room.rate_bps.max() - worst.load.rate_bps[-1]
    backlog_bytes = max(wait_ns * queue["link_rate_bps"] / BPS_PER_BYTE_PER_NS, worst.load.bytes[0])
    if backlog_bytes * BPS_PER_BYTE_PER_NS > spare_bps * queue["evidence_ns"]:
        beyond.append(f"keep the path busy for longer than the {format_duration(queue['evidence_ns'])} seen")
    if room.buffer_unseen and wait_ns > queue["wait_max_ns"]:
        beyond.append(f"need a longer queue than the {format_duration(queue['wait_max_ns'])} seen")
    return _extrapolation(beyond)


def cautions(room: Room, flows: Flows) -> Iterator[Notice]:
    """Yield what the decision took for granted because the trace did not show it, and the flag that would state it."""
    if room.queue["link_rate_stated"]:
        message = "the link rate was stated, and all traffic on the link is taken to be in the captures"
        yield Notice("stated_rate", message)
    if room.queue.get("packet_overhead_bytes", 0) is None:
        yield from cost_caution(flows.cost)
    cut = room.largest_bursts_bytes(flows.packet_bytes) < _NOTABLE_SHARE * room.burst_max_bytes
    if room.queue.get("buffer_packets") is None and room.queue["buffer_bytes"] and cut.any():
        yield Notice(
            "packet_buffer",
            "the trace does not show whether the buffer counts bytes or packets, so small packets must fit both ways; "
            "analyse with --buffer to state it",
        )


def cost_caution(cost: float) -> tuple[Notice, ...]:
    """Return the warning for packets that count for so much more than their size, with no measurement behind it."""
    message = (
        f"the trace does not show what packets this small cost, so they count {cost:.2f} times, as on a tunnel or a "
        "DSL line; analyse with --packet-overhead to state it"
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


def unprotected(outcome: Outcome, label: str, target_ns: int, delay_ns: float) -> Outcome:
    """Return the outcome of a flow that fits, but would delay a protected aggregate too much."""
    then = f"take {format_duration(delay_ns)}" if delay_ns < math.inf else "lose packets"
    reason = f"The flow fits, but {label} could then {then}, and is to keep {format_duration(target_ns)}."
    return outcome._replace(code="protected", reason=reason)


def unprotectable(outcome: Outcome, label: str, target_ns: int) -> Outcome:
    """Return the outcome where nothing can be said of a protected aggregate, so that no flow is admitted."""
    if outcome.code == "fits":
        target = format_duration(target_ns)
        reason = f"The flow fits, but the trace does not show what it would do to {label}, which is to keep {target}."
        outcome = outcome._replace(code="protected", reason=reason, shown=False, unshown_code="protected")
    return outcome.at_most(0, 0)


def vetoed(veto: Veto, outcome: Outcome, service: Service, request: Request, epsilon: float) -> tuple[Answer, Outcome]:
    """Return the answer and the outcome that a veto leaves. A limit that did not show leaves the figures alone."""
    bare = Outcome(veto.code, "", outcome.basis, epsilon=outcome.epsilon)
    match veto.code:
        case "oversize":
            return _oversize(bare, veto.detail, request)
        case "unsaturated":
            but = " But the traffic never built a queue there, so the path may do far more."
        case "unexplained":
            but = " But no one queue explains the path, so it may do more."
        case "one_flow":
            but = f" But no single flow was seen to get more than {format_rate(veto.detail)}."
        case "policer" | "protected":
            but = ""
        case _:
            reason = _doubt(veto, outcome, service, epsilon)
            return "unknown", bare._replace(reason=reason, epsilon_needed=_epsilon_needed(veto, service))
    return "unknown", outcome._replace(code=veto.code, reason=outcome.reason + but, extrapolated=False)


def _oversize(bare: Outcome, limits: Limits, request: Request) -> tuple[Answer, Outcome]:
    """Return the answer for packets above the largest that passed. Only a size that was lost is rejected."""
    reason = (
        f"The path loses packets of {limits.lost_min_bytes:,} bytes, and passed none above "
        f"{limits.passed_max_bytes:,}. This flow's {'are' if request.packet_bytes else 'may be'} larger."
    )
    answer: Answer = "reject" if (request.packet_bytes or 0) >= limits.lost_min_bytes else "unknown"
    return answer, bare._replace(reason=reason, burst_max_bytes=limits.passed_max_bytes)


def _epsilon_needed(veto: Veto, service: Service) -> float | None:
    """Return the epsilon that lifts a veto, or None if none does."""
    if veto.code == "loss":
        return next((each for each in ROWS_EPSILONS if each >= veto.detail), None)
    return service.epsilon if veto.code == "epsilon" else None


def _doubt(veto: Veto, outcome: Outcome, service: Service, epsilon: float) -> str:
    """Return the reason for a veto that leaves no figures."""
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
    more, target = " or more" if relative else "", format_duration(request.delay_ns)
    return f"The delay could reach {format_duration(delay_ns)}{more}, above the target of {target}."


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


def past_the_guarantee(worst: Worst, admitted: bool) -> str:
    """Return how the load goes past what the guarantee was found from, or nothing if it does not."""
    row, beyond = worst.window.row, []
    if worst.load.at(np.array(row["evidence_ns"])) > worst.window.evidence_bytes:
        beyond.append(f"keep the path busy for longer than the {format_duration(row['evidence_ns'])} seen")
    if admitted and worst.backlog_bytes > row["backlog_max_bytes"]:
        beyond.append(f"need more buffer than the {format_size(row['backlog_max_bytes'])} seen in use")
    return _extrapolation(beyond)


def _extrapolation(beyond: list[str]) -> str:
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


def warnings(service: Service, request: Request, alone: bool, carried_bytes: int) -> Iterator[Notice]:
    """Yield what else to know before acting on a decision, which rests on that many measured bytes."""
    yield from service.warnings
    first_bytes = request.one(service.packet_bytes).first_bytes
    if not request.burst_bytes:
        yield Notice("burst", f"the burst is taken as one packet of {format_size(first_bytes)}")
    if 0 < 2 * service.largest_bytes < first_bytes:
        yield Notice(
            "small_packets",
            f"no measured packet was above {format_size(service.largest_bytes)}; larger ones take longer at each hop "
            "that stores and forwards, and the bound allows for only one",
        )
    if service.windows and carried_bytes < _DEEPEST_BUCKET_BYTES:
        yield Notice(
            "short_trace",
            f"only {format_size(carried_bytes)} was measured, which a token bucket could have let through "
            "faster than the path can keep up; capture for longer",
        )
    if not alone and service.rows[0].get("probes"):
        yield Notice("probe_traffic", "the probes count as traffic that stays; --alone leaves them out")


def _percent(share: float) -> str:
    return f"{100 * share:.3g} %"
