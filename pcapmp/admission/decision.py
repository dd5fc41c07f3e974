"""Admit, reject or unknown."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from pcapmp.admission import reasons
from pcapmp.admission.bounds import Bounds, bounds_of
from pcapmp.admission.request import Request, parse_request, quantity
from pcapmp.errors import Notice
from pcapmp.minplus import Curve
from pcapmp.results.service import Service, Window, service_of
from pcapmp.results.tables import ResultTables
from pcapmp.units import Quantity, parse_duration

Answer = Literal["admit", "reject", "unknown"]

SEVERITY: dict[Answer, int] = {"admit": 0, "unknown": 1, "reject": 2}


@dataclass(frozen=True, kw_only=True)
class Decision:
    """The answer to one request. In a condition it is true only if the flow is admitted."""

    decision: Answer
    reason: str
    delay_bound_ns: float = math.inf  # infinite where the trace gives no bound
    backlog_bound_bytes: float = math.inf
    max_rate_bps: float = 0.0  # the most that would be admitted with the same burst, peak and target
    extrapolated: bool = False  # the load goes past what the trace showed
    epsilon: float = 0.0  # the share of packets that may miss the bound
    name: str | None = None
    aggregate: str
    direction: str
    window_start_ns: int | None = None  # of the window that decided
    warnings: tuple[Notice, ...] = ()

    def __bool__(self) -> bool:
        return self.decision == "admit"


@dataclass(frozen=True)
class AdmissionOptions:
    """What holds for every request."""

    alone: bool = False
    base_delay_ns: int | None = None
    window_start_ns: int | None = None

    @classmethod
    def parse(cls, alone: bool, base_delay_ns: Quantity | None, window_start_ns: int | None) -> "AdmissionOptions":
        """From the arguments as users give them."""
        base_ns = None if base_delay_ns is None else quantity("base delay", base_delay_ns, parse_duration)
        return cls(bool(alone), base_ns, window_start_ns)


def admit(
    tables: ResultTables,
    *,
    alone: bool = False,
    base_delay_ns: Quantity | None = None,
    window_start_ns: int | None = None,
    rate_bps: Quantity,
    burst_bytes: Quantity,
    delay_ns: Quantity,
    peak_bps: Quantity | None = None,
    aggregate: str | None = None,
    direction: str | None = None,
) -> Decision:
    """Decides one request."""
    request = parse_request(rate_bps=rate_bps, burst_bytes=burst_bytes, delay_ns=delay_ns, peak_bps=peak_bps)
    options = AdmissionOptions.parse(alone, base_delay_ns, window_start_ns)
    return decide(service_of(tables, aggregate, direction, window_start_ns), request, options)


def decide(service: Service, request: Request, options: AdmissionOptions, admitted: Curve | None = None) -> Decision:
    """The flow must meet its target in every window, beside the flows already `admitted`."""
    labels = {name: service.rows[0][name] for name in ("aggregate", "direction")}
    warnings = reasons.warnings(service, request, options.alone)
    common: dict[str, Any] = labels | {"name": request.name, "epsilon": service.epsilon, "warnings": warnings}
    if not service.windows:
        return Decision(decision="unknown", reason=reasons.no_curves(service), **common)

    offset_ns = _offset_ns(service, options.base_delay_ns)
    everywhere = [
        bounds_of(
            window,
            _others(window, options.alone, admitted),
            request,
            service.packet_bytes,
            offset_ns + service.stall_ns + window.overtaking_ns,
        )
        for window in service.windows
    ]
    answers = [_answer(bounds, request.delay_ns - offset_ns, options.alone) for bounds in everywhere]
    answer, worst = max(zip(answers, everywhere, strict=True), key=_badness)
    reason = reasons.explain(worst, service, request, shown=answer != "unknown")
    doubt = _doubt(service, options, worst)
    if doubt and answer == "admit":
        answer, reason = "unknown", doubt
    extrapolation = reasons.extrapolation(worst) if answer != "unknown" else ""
    return Decision(
        decision=answer,
        reason=" ".join(filter(None, (reason, extrapolation, reasons.scope(service, worst)))),
        delay_bound_ns=math.inf if doubt else max(each.delay_ns for each in everywhere),
        backlog_bound_bytes=max(each.backlog_bytes for each in everywhere),
        max_rate_bps=0.0 if doubt else min(each.max_rate_bps for each in everywhere),
        extrapolated=bool(extrapolation),
        window_start_ns=worst.window.row["window_start_ns"],
        **common,
    )


def _offset_ns(service: Service, base_delay_ns: int | None) -> int:
    """What turns a stored delay into a true one. Where that is unknown it is the least that it can be."""
    offset_ns = (base_delay_ns or 0) - service.smallest_delay_ns
    return offset_ns if service.relative else max(offset_ns, 0)


def _others(window: Window, alone: bool, admitted: Curve | None) -> Curve | None:
    if alone:
        return admitted
    return window.envelope if admitted is None else window.envelope + admitted


def _answer(bounds: Bounds, stored_target_ns: int, alone: bool) -> Answer:
    """A flow that does not fit is rejected only where the trace showed the limit that it runs into."""
    if bounds.obstacle is None:
        return "admit"
    row = bounds.window.row
    if bounds.obstacle == "policer":
        return "unknown"
    if bounds.obstacle == "buffer" or row["verdict"] != "unsaturated":
        return "reject"
    seen_ns = row["delay_min_ns"] if alone else row["delay_p99_ns"] or row["delay_min_ns"]
    return "reject" if seen_ns > stored_target_ns else "unknown"


def _badness(outcome: tuple[Answer, Bounds]) -> tuple[int, float, float]:
    answer, bounds = outcome
    return SEVERITY[answer], bounds.delay_ns, -bounds.max_rate_bps


def _doubt(service: Service, options: AdmissionOptions, worst: Bounds) -> str | None:
    """Why no flow at all can be admitted, whatever the curves say."""
    if service.outage is not None:
        return reasons.outage(service.outage)
    if service.relative and options.base_delay_ns is None:
        return reasons.relative(worst)
    return None
