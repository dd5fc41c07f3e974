"""The outcome where there is no model: from the aggregate's own curves. It bounds every packet, in every window."""

import math

import numpy as np
from numpy.typing import NDArray

from pcapmp.decisions.admission import reasons
from pcapmp.decisions.admission.bounds import Bounds, Windows, bounds_of, most_that_fits, other_traffic, windows_of
from pcapmp.decisions.admission.by_model import Flows
from pcapmp.decisions.admission.decision import AdmissionOptions, Outcome
from pcapmp.decisions.admission.request import Request
from pcapmp.decisions.service import Service
from pcapmp.minplus.pieces import Pieces
from pcapmp.options import UNSEEN_OVERHEAD_BYTES
from pcapmp.results.tables import ResultTables

_FITS, _UNSHOWN, _SHOWN = range(3)


def by_guarantee(
    service: Service, request: Request, flows: Flows, cost: float, options: AdmissionOptions, held: Pieces | None
) -> Outcome:
    """Return the outcome in the worst window, beside the flows already `held`."""
    windows, shift_ns = windows_of(service), offset_ns(service, options.base_delay_ns)
    target_ns, others = request.delay_ns - shift_ns, other_traffic(windows, options.alone, held)
    bounds = bounds_of(windows, others, flows.one.times(flows.number))
    missed_anyway = (windows.delay_min_ns if options.alone else windows.delay_p99_ns) > target_ns
    severity = _severity(windows, bounds, target_ns, missed_anyway)
    place = int(np.lexsort((bounds.delay_ns, severity))[-1])
    worst = reasons.Worst(
        window=service.windows[place],
        load=Pieces(*(part[place] for part in bounds.load)),
        delay_ns=bounds.delay_ns[place] + shift_ns,
        backlog_bytes=bounds.backlog_bytes[place],
        overflows=bounds.overflows[place],
    )
    code, reason = reasons.by_guarantee(worst, service, request)
    extrapolation = reasons.extrapolation(worst, code == "fits") if severity[place] != _UNSHOWN else ""
    most_bps, most_count = most_that_fits(windows, others, flows.one, flows.number, target_ns)
    delay_ns, backlog_bytes = (_whole(each) for each in (bounds.delay_ns.max() + shift_ns, bounds.backlog_bytes.max()))
    needed = backlog_bytes < math.inf and windows.queue_limit_bytes.min() == math.inf
    return Outcome(
        code=code,
        reason=" ".join(filter(None, (reason, extrapolation, reasons.scope(service, worst)))),
        delay_bound_ns=delay_ns,
        backlog_bound_bytes=backlog_bytes,
        max_rate_bps=most_bps / cost / request.count,
        max_count=most_count,
        extrapolated=bool(extrapolation),
        epsilon=service.epsilon,
        window_start_ns=worst.window.row["window_start_ns"],
        running_delay_ns=None if options.alone or delay_ns == math.inf else delay_ns,
        buffer_needed_bytes=int(backlog_bytes) if needed else None,
        buffer_needed_packets=math.ceil(backlog_bytes / min(flows.packet_bytes, service.mean_packet_bytes))
        if needed
        else None,
        warnings=reasons.cost_caution(cost),
        shown=severity[place] != _UNSHOWN,
        unshown_code="policer" if code == "policer" else "unsaturated",
        missed_anyway=bool(missed_anyway[place]),
    )


def unseen_cost(tables: ResultTables, service: Service, packet_bytes: float) -> float:
    """Return what each byte of such packets counts for, on a path that was shown only with the measured ones.

    A policer may count packets. A result of an earlier release has no `backlogs`, and decides as it always did.
    """
    measured_bytes = service.mean_packet_bytes
    if "backlogs" not in tables.details or packet_bytes >= measured_bytes:
        return 1.0
    overhead_bytes = tables.provenance.options.get("packet_overhead_bytes")
    if overhead_bytes is None and any(window.policed for window in service.windows):
        return measured_bytes / packet_bytes
    overhead_bytes = UNSEEN_OVERHEAD_BYTES if overhead_bytes is None else overhead_bytes
    return float((1 + overhead_bytes / packet_bytes) / (1 + overhead_bytes / measured_bytes))


def offset_ns(service: Service, base_delay_ns: int | None) -> int:
    """Return what turns a stored delay into a true one. Where that is unknown, it is the least that it can be."""
    shift_ns = (base_delay_ns or 0) - service.smallest_delay_ns
    return shift_ns if service.relative else max(shift_ns, 0)


def _whole(bound: float) -> float:
    return math.inf if bound == math.inf else int(bound)


def _severity(windows: Windows, bounds: Bounds, target_ns: int, missed_anyway: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Return for each window whether the flow fits and, if not, whether the trace showed the limit that it runs into."""
    late = bounds.delay_ns > target_ns
    shown = (late & (windows.saturated | missed_anyway)) | (bounds.overflows & ~late & ~windows.policed)
    return np.where(shown, _SHOWN, np.where(late | bounds.overflows, _UNSHOWN, _FITS))
