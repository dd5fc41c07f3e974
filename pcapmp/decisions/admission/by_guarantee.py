"""The outcome where there is no model: from the aggregate's own curves. It bounds every packet, in every window."""

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from pcapmp.decisions.admission import reasons
from pcapmp.decisions.admission.bounds import Bounds, Windows, bounds_of, most_that_fits, other_traffic, windows_of
from pcapmp.decisions.admission.decision import AdmissionOptions, Outcome, whole
from pcapmp.decisions.admission.load import Flows, Held
from pcapmp.decisions.admission.request import Request
from pcapmp.decisions.service import Service
from pcapmp.minplus.pieces import Pieces
from pcapmp.options import UNSEEN_OVERHEAD_BYTES
from pcapmp.results.tables import ResultTables

_FITS, _UNSHOWN, _SHOWN = range(3)


class ByGuarantee:
    """Gives the outcomes for one aggregate from its guarantee and its envelope."""

    def __init__(self, tables: ResultTables, service: Service, options: AdmissionOptions) -> None:
        self._service, self._options, self._why = service, options, reasons.no_model(tables, service)
        self._shift_ns = service.offset_ns(options.base_delay_ns)
        self._overhead_bytes = _unseen_overhead_bytes(tables, service)
        for label, _ in options.protect:
            tables.select(label, service.rows[0]["direction"])  # refuses a label that the result lacks

    def cost(self, packet_bytes: float) -> float:
        """Return how many bytes each byte of such packets counts for, on a path shown only with the measured ones."""
        measured_bytes, overhead_bytes = self._service.mean_packet_bytes, self._overhead_bytes
        if packet_bytes >= measured_bytes:
            return 1.0
        if overhead_bytes == math.inf:
            return measured_bytes / packet_bytes
        return (1 + overhead_bytes / packet_bytes) / (1 + overhead_bytes / measured_bytes)

    def outcome(self, request: Request, flows: Flows, held: Held | None) -> Outcome:
        """Return the outcome in the worst window, beside the flows already `held`."""
        outcome = self._in_the_worst_window(request, flows, held)
        for label, target_ns in self._options.protect:
            if label != self._service.rows[0]["aggregate"]:  # a guarantee says nothing of other aggregates
                outcome = reasons.unprotectable(outcome, label, target_ns)
                continue
            # The aggregate's packets wait with the flow's, so both have the same bound.
            theirs = self._in_the_worst_window(dataclasses.replace(request, delay_ns=target_ns), flows, held)
            if outcome.code == "fits" and theirs.code != "fits":
                outcome = reasons.unprotected(outcome, label, target_ns, theirs.delay_bound_ns)
                outcome = outcome._replace(shown=theirs.shown, missed_anyway=theirs.missed_anyway)
            outcome = outcome.at_most(theirs.max_rate_bps, theirs.max_count)
        return outcome._replace(reason=f"{outcome.reason} {self._why}")

    def _in_the_worst_window(self, request: Request, flows: Flows, held: Held | None) -> Outcome:
        service, alone, windows = self._service, self._options.alone, windows_of(self._service)
        target_ns, others = request.delay_ns - self._shift_ns, other_traffic(windows, alone, held and held.costed)
        bounds = bounds_of(windows, others, flows.together)
        missed_anyway = (windows.delay_min_ns if alone else windows.delay_p99_ns) > target_ns
        severity = _severity(windows, bounds, target_ns, missed_anyway)
        place = int(np.lexsort((bounds.delay_ns, severity))[-1])
        worst, shown = self._window(bounds, place), bool(severity[place] != _UNSHOWN)
        code, reason = reasons.by_guarantee(worst, service, request)
        beyond = reasons.past_the_guarantee(worst, code == "fits") if shown else ""
        most_bps, most_count = most_that_fits(windows, others, flows.one, flows.number, target_ns)
        delay_ns, backlog_bytes = whole(bounds.delay_ns.max() + self._shift_ns), whole(bounds.backlog_bytes.max())
        needed = backlog_bytes < math.inf and windows.queue_limit_bytes.min() == math.inf
        return Outcome(
            code=code,
            reason=" ".join(filter(None, (reason, beyond, reasons.scope(service, worst)))),
            delay_bound_ns=delay_ns,
            backlog_bound_bytes=backlog_bytes,
            max_rate_bps=flows.each_bps(most_bps),
            max_count=most_count,
            extrapolated=bool(beyond),
            epsilon=service.epsilon,
            window_start_ns=worst.window.row["window_start_ns"],
            running_delay_ns=None if alone or delay_ns == math.inf else delay_ns,
            buffer_needed_bytes=int(backlog_bytes) if needed else None,
            buffer_needed_packets=flows.packets_in(backlog_bytes, service.mean_packet_bytes) if needed else None,
            warnings=reasons.cost_caution(flows.cost),
            shown=shown,
            unshown_code="policer" if code == "policer" else "unsaturated",
            missed_anyway=bool(missed_anyway[place]),
        )

    def _window(self, bounds: Bounds, place: int) -> reasons.Worst:
        return reasons.Worst(
            window=self._service.windows[place],
            load=Pieces(*(part[place] for part in bounds.load)),
            delay_ns=bounds.delay_ns[place] + self._shift_ns,
            backlog_bytes=bounds.backlog_bytes[place],
            overflows=bounds.overflows[place],
        )


def _unseen_overhead_bytes(tables: ResultTables, service: Service) -> float:
    """Return what the path may add to each packet. It is infinite at a policer, which may count only packets.

    A result of an earlier release has no `backlogs`, and decides as it always did.
    """
    if "backlogs" not in tables.details:
        return 0
    if (stated_bytes := tables.provenance.options.get("packet_overhead_bytes")) is not None:
        return float(stated_bytes)
    return math.inf if any(window.policed for window in service.windows) else UNSEEN_OVERHEAD_BYTES


def _severity(windows: Windows, bounds: Bounds, target_ns: int, missed_anyway: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Return for each window whether the flow fits and, if not, whether the trace showed the limit that it meets."""
    late = bounds.delay_ns > target_ns
    shown = (late & (windows.saturated | missed_anyway)) | (bounds.overflows & ~late & ~windows.policed)
    return np.where(shown, _SHOWN, np.where(late | bounds.overflows, _UNSHOWN, _FITS))
