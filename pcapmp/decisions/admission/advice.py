"""The one next step after a refusal, as a command. A word in capitals stands for something that only the user knows."""

import math
import shlex
from typing import Any

from pcapmp.decisions.admission.decision import AdmissionOptions, Outcome
from pcapmp.decisions.admission.request import Request
from pcapmp.decisions.service import Service
from pcapmp.results.path import UNTRUSTED
from pcapmp.results.tables import ResultTables, Row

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
    tables: ResultTables,
    service: Service,
    options: AdmissionOptions,
    request: Request,
    outcome: Outcome,
    queue: Row | None,
) -> str:
    """Return a command whose answer differs from this outcome, or that shows what stands in the way.

    `queue` is the flow's row of `queues` if the model decided.
    """
    code, inputs = outcome.code, tables.provenance.inputs
    if code in UNTRUSTED:
        return _command("info", inputs[0]) if inputs else _command("show", _name(tables))
    if code == "unsaturated":
        return _stating_the_rate(tables, service)
    if code in ("outage", "too_few_packets"):
        if options.window_start_ns is None and (start_ns := _soundest_window(service)) is not None:
            return _admit(tables, service, options, request, {"window_start": start_ns})
        return _another_cut(tables, code)
    if changes := _milder(request, outcome):
        return _admit(tables, service, options, request, changes)
    if code == "loss":
        return _command("show", _name(tables))
    if queue is not None and (prediction := _on_a_faster_link(tables, queue)):
        return prediction
    if code in ("rate", "buffer", "policer") and not options.alone:
        return _admit(tables, service, options, request, {"alone": True})
    return _PROBE


def _milder(request: Request, outcome: Outcome) -> dict[str, Any]:
    """Return the one flag of `admit` to change so that the refusal is lifted, or none if no one flag does that."""
    largest_bytes = outcome.burst_max_bytes
    if outcome.code == "relative":
        return {"base_delay": "TIME"}
    if outcome.epsilon_needed:
        return {"epsilon": outcome.epsilon_needed}
    if outcome.code == "oversize" and largest_bytes >= 1:
        return {"packet_size": int(min(largest_bytes, request.burst_bytes or largest_bytes))}
    if outcome.max_count >= 1:
        return {"count": int(outcome.max_count)}
    if outcome.max_rate_bps >= 1:
        return {"rate": f"{rounded_down(outcome.max_rate_bps)}bps"}
    if outcome.code == "delay" and outcome.delay_bound_ns < math.inf:
        return {"delay": f"{math.ceil(outcome.delay_bound_ns / 1000)}us"}
    if outcome.code == "buffer" and largest_bytes >= (request.packet_bytes or 1):
        return {"burst": int(largest_bytes)}
    return {}


def _on_a_faster_link(tables: ResultTables, queue: Row) -> str | None:
    """Return the prediction for a link of twice the rate, or None if the result allows none or has no one link."""
    if queue["direction"] != "forward" or "demand" not in tables.details or queue["scheduler"] == "classes":
        return None
    rate = f"{rounded_down(2 * queue['link_rate_bps'])}bps"
    return _command("predict", _name(tables), "--link-rate", rate, "-o", "faster")


def rounded_down(rate_bps: float) -> int:
    """Return the rate to the four digits that are printed, so that asking for the printed rate succeeds."""
    step = 10 ** max(len(str(int(rate_bps))) - 4, 0)
    return int(rate_bps // step * step)


def _stating_the_rate(tables: ResultTables, service: Service) -> str:
    """Return the step that gives a rate to a link which the trace does not show."""
    way = service.rows[0]["direction"]
    if tables.provenance.command in ("chain", "pool") or "hops" in tables.details:
        from pcapmp.decisions.tandem.advice import hop_advice

        if said := hop_advice(tables, service.rows[0]["aggregate"], way):
            return said
    name = "link_rate_bps" if way == "forward" else "reverse_link_rate_bps"
    stated_already = tables.provenance.options.get(name) is not None
    return _PROBE if stated_already or tables.provenance.command != "analyze" else _analyze(tables, {name: "RATE"})


def _another_cut(tables: ResultTables, code: str) -> str:
    """Return an analysis that leaves out an outage, or that has more packets in each row."""
    if tables.provenance.command != "analyze":
        return _PROBE
    if code == "outage":
        return _analyze(tables, {"start": "TIME", "end": "TIME", "window_ns": None})
    coarser = {name: _ANALYSIS[name][2] for name in ("by", "window_ns", "where", "filter")}
    return _analyze(tables, coarser) if any(map(tables.provenance.options.get, coarser)) else _PROBE


def _soundest_window(service: Service) -> int | None:
    """Return the start of the window with the fewest losses and no outage, or None if there is no such window."""
    sound = [each.row for each in service.windows if each.row["outage_ns"] is None and each.row["policer_bytes"] != 0]
    return min(sound, key=lambda row: row["lost"] or 0)["window_start_ns"] if sound else None


def _admit(
    tables: ResultTables, service: Service, options: AdmissionOptions, request: Request, changes: dict[str, Any]
) -> str:
    """Return the command that asks for the same flow again, with some flags changed."""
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
    words = [word for name, value in flags.items() for word in _flag(f"--{name.replace('_', '-')}", value)]
    words += [word for label, target_ns in options.protect for word in ("--protect", f"{label}:{target_ns}ns")]
    return _command("admit", _name(tables), *words)


def _analyze(tables: ResultTables, changes: dict[str, Any]) -> str:
    """Return the command that made the result, with some options changed."""
    words, options = [], tables.provenance.options | changes
    for name, (flag, unit, default) in _ANALYSIS.items():
        if (value := options.get(name, default)) != default:
            value = ",".join(value) if isinstance(value, list) else value
            words += _flag(flag, f"{value:.15g}{unit}" if unit and name not in changes else value)
    return _command("analyze", *(tables.provenance.inputs or ("INGRESS", "EGRESS")), *words, "-o", _name(tables))


def _flag(flag: str, value: Any) -> list[str]:
    return [] if value is None else [flag] if value is True else [flag, str(value)]


def _name(tables: ResultTables) -> str:
    return tables.location or "RESULT"


def _command(*words: str) -> str:
    return shlex.join(("pcapmp", *words))
