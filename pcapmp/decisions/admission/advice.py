"""The one next step after a refusal, as a command. A word in capitals stands for something that only the user knows."""

import math
import shlex
from typing import Any

from pcapmp.decisions.admission.decision import AdmissionOptions, Outcome
from pcapmp.decisions.admission.request import Request
from pcapmp.decisions.admission.vetoes import ROWS_EPSILONS
from pcapmp.decisions.service import Service
from pcapmp.results.path import queue_rows
from pcapmp.results.tables import ResultTables

# The options of an analysis as its result records them: the flag, the unit of the value, and the default
_ANALYSIS: dict[str, tuple[str, str, Any]] = {
    "by": ("--by", "", []),
    "where": ("--where", "", None),
    "filter": ("--filter", "", None),
    "start": ("--start", "", None),
    "end": ("--end", "", None),
    "overhead_bytes": ("--overhead", "", 14),
    "clock": ("--clock", "", "auto"),
    "timestamps": ("--timestamps", "", "capture"),
    "outer": ("--outer", "", False),
    "ingress_interface": ("--ingress-interface", "", None),
    "egress_interface": ("--egress-interface", "", None),
    "window_ns": ("--window", "ns", None),
    "epsilon": ("--epsilon", "", 0),
    "link_rate_bps": ("--link-rate", "bps", None),
    "buffer_bytes": ("--buffer", "", None),
    "buffer_packets": ("--buffer", "p", None),
    "reverse_link_rate_bps": ("--reverse-link-rate", "bps", None),
    "reverse_buffer_bytes": ("--reverse-buffer", "", None),
    "reverse_buffer_packets": ("--reverse-buffer", "p", None),
    "packet_overhead_bytes": ("--packet-overhead", "", None),
}
_PROBE = "pcapmp probe --help"


def next_step(
    tables: ResultTables, service: Service, options: AdmissionOptions, request: Request, outcome: Outcome
) -> str:
    """Return a command whose answer differs from this outcome, or that shows what stands in the way."""
    code, way = outcome.code, service.rows[0]["direction"]

    def asking(**changes: Any) -> str:
        return _admit(tables, service, options, request, changes)

    if code in ("unmatched", "timestamps_unusable"):
        return (
            _command("info", *tables.provenance.inputs[:1])
            if tables.provenance.inputs
            else _command("show", _name(tables))
        )
    if code == "unsaturated":
        return _stating_the_rate(tables, service, way)
    if code == "relative":
        return asking(base_delay="TIME")
    if code == "epsilon":
        return asking(epsilon=service.epsilon)
    if code == "loss" and (enough := [each for each in ROWS_EPSILONS if each >= outcome.lost_share]):
        return asking(epsilon=enough[0])
    if code == "oversize" and outcome.burst_max_bytes >= 1:
        return asking(packet_size=min(int(outcome.burst_max_bytes), request.burst_bytes or 2**31))
    if code in ("outage", "too_few_packets"):
        return _another_cut(tables, service, options, code) or asking(window_start=_soundest_window(service))
    if outcome.max_count >= 1:
        return asking(count=int(outcome.max_count))
    if outcome.max_rate_bps >= 1:
        return asking(rate=f"{rounded_down(outcome.max_rate_bps)}bps")
    if code == "delay" and outcome.delay_bound_ns < math.inf:
        return asking(delay=f"{math.ceil(outcome.delay_bound_ns / 1000)}us")
    if code == "buffer" and outcome.burst_max_bytes >= (request.packet_bytes or 1):
        return asking(burst=int(outcome.burst_max_bytes))
    queues = queue_rows(tables, way)
    if (
        outcome.basis == "model"
        and way == "forward"
        and "demand" in tables.details
        and queues[0]["scheduler"] != "classes"
    ):
        return _command(
            "predict",
            _name(tables),
            "--link-rate",
            f"{rounded_down(2 * queues[0]['link_rate_bps'])}bps",
            "-o",
            "faster",
        )
    return asking(alone=True) if not options.alone and code in ("rate", "buffer", "policer") else _PROBE


def rounded_down(rate_bps: float) -> int:
    """Return the rate to the four digits that are printed, so that asking for the printed rate succeeds."""
    step = 10 ** max(len(str(int(rate_bps))) - 4, 0)
    return int(rate_bps // step * step)


def _stating_the_rate(tables: ResultTables, service: Service, way: str) -> str:
    if tables.provenance.command in ("chain", "pool") or "hops" in tables.details:
        from pcapmp.decisions.tandem.advice import hop_advice

        if said := hop_advice(tables, service.rows[0]["aggregate"], way):
            return said
    name = "link_rate_bps" if way == "forward" else "reverse_link_rate_bps"
    stated_already = tables.provenance.options.get(name) is not None
    return _PROBE if stated_already or tables.provenance.command != "analyze" else _analyze(tables, {name: "RATE"})


def _another_cut(tables: ResultTables, service: Service, options: AdmissionOptions, code: str) -> str | None:
    """Return an analysis that cuts the trace differently, or None if another of its windows will do."""
    if options.window_start_ns is None and len(service.rows) > 1 and _soundest_window(service) is not None:
        return None
    if tables.provenance.command != "analyze":
        return _PROBE
    if code == "outage":
        return _analyze(tables, {"start": "TIME", "end": "TIME", "window_ns": None})
    coarser = {name: _ANALYSIS[name][2] for name in ("by", "window_ns", "where", "filter")}
    return _analyze(tables, coarser) if any(map(tables.provenance.options.get, coarser)) else _PROBE


def _soundest_window(service: Service) -> int | None:
    sound = [each.row for each in service.windows if each.row["outage_ns"] is None and each.row["policer_bytes"] != 0]
    return min(sound, key=lambda row: row["lost"] or 0)["window_start_ns"] if sound else None


def _admit(
    tables: ResultTables, service: Service, options: AdmissionOptions, request: Request, changes: dict[str, Any]
) -> str:
    row = service.rows[0]
    flags = {
        "path": tables.provenance.options.get("path"),
        "rate": f"{request.rate_bps:.12g}bps",
        "burst": request.burst_bytes,
        "delay": f"{request.delay_ns}ns" if request.delay_ns % 1000 else f"{request.delay_ns / 1e6:.12g}ms",
        "peak": request.peak_bps and f"{request.peak_bps:.12g}bps",
        "packet_size": request.packet_bytes,
        "count": request.count if request.count > 1 else None,
        "aggregate": None if row["aggregate"] == "all" else row["aggregate"],
        "direction": None if row["direction"] == "forward" else row["direction"],
        "alone": options.alone or None,
        "epsilon": options.epsilon,
        "base_delay": None if options.base_delay_ns is None else f"{options.base_delay_ns}ns",
        "window_start": options.window_start_ns,
    } | changes
    words = [
        word
        for name, value in flags.items()
        if value is not None
        for word in _flag(f"--{name.replace('_', '-')}", value)
    ]
    words += [word for label, target_ns in options.protect for word in ("--protect", f"{label}:{target_ns}ns")]
    return _command("admit", _name(tables), *words)


def _analyze(tables: ResultTables, changes: dict[str, Any]) -> str:
    words = []
    for name, (flag, unit, default) in _ANALYSIS.items():
        if (value := (tables.provenance.options | changes).get(name, default)) != default:
            value = ",".join(value) if isinstance(value, list) else value
            words += _flag(flag, f"{value:.15g}{unit}" if unit and name not in changes else value)
    return _command("analyze", *(tables.provenance.inputs or ("INGRESS", "EGRESS")), *words, "-o", _name(tables))


def _flag(flag: str, value: Any) -> list[str]:
    return [flag] if value is True else [flag, str(value)]


def _name(tables: ResultTables) -> str:
    return tables.location or "RESULT"


def _command(*words: str) -> str:
    return shlex.join(("pcapmp", *words))
