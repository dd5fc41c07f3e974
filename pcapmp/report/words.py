"""The answer in words. Everything here is plain text; whoever puts it in a page escapes it."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import polars as pl

from pcapmp.errors import Notice
from pcapmp.labels import aggregate_label, clock_time, clock_times
from pcapmp.minplus import Curve
from pcapmp.report.findings import is_batch
from pcapmp.results.tables import ResultTables, Row
from pcapmp.results.verdicts import MEANINGS
from pcapmp.units import format_duration, format_rate, format_size

_SENTENCES = 4  # more findings than this are summed up, and left to the table
_SPELT_SEGMENTS = 3  # more segments than this make too long a sentence
_NEGLIGIBLE = 0.05  # of what the main flow of an episode sent; a flow with less did not fill the queue
_WARNINGS_OF_A_KIND = 5  # a batch repeats them for each pair
_YEAR_NS = 365 * 86400 * 10**9
_RELATIVE = (
    "The two clocks disagree by an unknown amount, so every latency and delay here is relative: "
    "add the path's smallest delay to get the true value."
)


def answer(tables: ResultTables, found: pl.DataFrame) -> list[str]:
    """Return a sentence for each of a few findings, or the range of many."""
    if found.is_empty():
        return ["The result holds no traffic."]
    if len(found) <= _SENTENCES:
        return [sentence(row) for row in found.iter_rows(named=True)]
    count, labels = len(found), found["aggregate"].n_unique()
    subject = counted(labels, "aggregate")
    if is_batch(tables):
        subject += f" in {counted(found['name'].n_unique(), 'pair')} of captures"
    if found["direction"].n_unique() > 1:
        subject += ", in both directions"
    verdicts = Counter(verdict for each in found["verdicts"].to_list() for verdict in each)
    said = [
        f"{subject}: {_tally(verdicts)}"
        + (" (counted under each verdict of their windows)." if verdicts.total() > count else ".")
    ]
    curved = found.drop_nulls("rate_bps")
    queued = curved.filter(pl.col("queued_rows") > 0)
    among = " of those that built a queue" if 0 < len(queued) < len(curved) else ""
    if len(curved := queued if len(queued) else curved):
        rates, latencies = curved["rate_bps"].sort(), curved["latency_ns"].sort()
        said.append(
            f"The guaranteed rates{among} run from {format_rate(rates[0])} to {format_rate(rates[-1])}, "
            f"and the latencies from {format_duration(latencies[0])} to {format_duration(latencies[-1])}."
        )
    return said


def sentence(finding: Row) -> str:
    """Say what one aggregate can count on in one direction."""
    subject = title(finding)
    if finding["rate_bps"] is None:
        none_through = finding["lost"] and not finding["packets"]
        cause = "every packet was lost" if none_through else "there were too few packets"
        return f"{subject}: no guarantee, because {cause}."
    relative = "relative " if finding["latency_relative"] else ""
    rate, latency = format_rate(finding["rate_bps"]), f"{relative}latency of {format_duration(finding['latency_ns'])}"
    if finding["windows"] > 1:
        said = f"{subject}: {_over_windows(finding, latency)}"
    else:
        at_least = "" if finding["queued_rows"] else "at least "
        said = f"{subject}: {at_least}{rate} guaranteed, after a {latency}. Verdict: {finding['verdicts'][0]}."
    if finding.get("rate_limit_bps") is not None:
        said += f" The probes found the path's limit at {format_rate(finding['rate_limit_bps'])}."
    return said


def _over_windows(finding: Row, latency: str) -> str:
    """Sum up the windows. Only those that built a queue show what the path can do, so only they set the figures."""
    windows, queued = finding["windows"], finding["queued_rows"]
    rates = " to ".join(dict.fromkeys(format_rate(finding[name]) for name in ("rate_bps", "highest_rate_bps")))
    if not queued:
        said = f"none of the {windows:,} windows built a queue, so the path's limit did not show. They were carried at "
        said += f"{rates}, after a {latency} at most."
    else:
        which = (
            f"the {queued:,} of {windows:,} windows that built a queue"
            if queued < windows
            else f"its {windows:,} windows"
        )
        said = f"{rates} guaranteed in {which}, after a {latency} at most."
    return f"{said} Windows: {_tally(Counter(dict(zip(finding['verdicts'], finding['verdict_counts'], strict=True))))}."


def shape(guarantee: Curve, row: Row) -> str:
    """Describe a guarantee's segments, and how far the trace bears it out."""
    first = int(np.argmax((guarantee.bytes > 0) | (guarantee.rate_bps > 0)))
    t_ns, start_bytes, rate_bps = guarantee.t_ns[first:], guarantee.bytes[first:], guarantee.rate_bps[first:]
    steps = [f"nothing for {format_duration(t_ns[0])}"] if t_ns[0] else []
    if start_bytes[0]:
        steps.append(f"{format_size(start_bytes[0])} at once")
    if len(t_ns) > _SPELT_SEGMENTS:
        steps.append(f"{format_size(start_bytes[-1])} by {format_duration(t_ns[-1])}")
    else:
        ends = zip(rate_bps, start_bytes[1:], strict=False)
        steps += [f"{format_rate(rate)} up to {format_size(end_bytes)}" for rate, end_bytes in ends]
    said = f"The guarantee: {', then '.join([*steps, format_rate(rate_bps[-1])])}."
    if row["evidence_ns"] and row["verdict"] != "unsaturated":
        said += f" The longest queue lasted {format_duration(row['evidence_ns'])}; past that it is extrapolated."
    return said


def title(finding: Row) -> str:
    """Return a finding's name, such as `dscp=46, forward`."""
    label = "All traffic" if finding["aggregate"] == "all" else aggregate_label(finding["aggregate"])
    return (f"{finding['name']}: " if "name" in finding else "") + f"{label}, {finding['direction']}"


def cautions(tables: ResultTables, found: pl.DataFrame, warnings: Iterable[Notice]) -> list[tuple[str, str]]:
    """Return what to know before trusting the figures, each with a heading of a word or two."""
    by_code: dict[str, list[str]] = {}
    for warning in warnings:
        by_code.setdefault(warning.code, []).append(warning.message)
    said = []
    for code, messages in by_code.items():
        said += [(code, message) for message in messages[:_WARNINGS_OF_A_KIND]]
        if len(messages) > _WARNINGS_OF_A_KIND:
            said.append((code, f"And {len(messages) - _WARNINGS_OF_A_KIND:,} more of this kind."))
    if found["latency_relative"].any():
        said.append(("relative latency", _RELATIVE))
    if epsilon := tables.provenance.options.get("epsilon"):
        said.append(("epsilon", f"Up to {epsilon * 100:.6g} % of the packets left later than the guarantee allows."))
    return said


def meanings(found: pl.DataFrame) -> list[tuple[str, str]]:
    """Return the verdicts that occur, and what each means."""
    present = {verdict for each in found["verdicts"].to_list() for verdict in each}
    return [(verdict, meaning) for verdict, meaning in MEANINGS.items() if verdict in present]


def origin(tables: ResultTables) -> list[tuple[str, str]]:
    """Say what was run, and on what."""
    provenance = tables.provenance
    options = {name: value for name, value in provenance.options.items() if value not in (None, False, [], (), {})}
    lines = {
        "Made by": f"pcapmp {provenance.command}, version {provenance.version}",
        "Inputs": _listed(provenance.inputs),
        "Options": "; ".join(_option(name, value) for name, value in options.items()),
        "Packets not analysed": "; ".join(f"{count:,} {reason}" for reason, count in provenance.skipped.items()),
    }
    return [(heading, text) for heading, text in lines.items() if text]


def page_title(tables: ResultTables) -> str:
    """Return a title that tells this report from others in a row of browser tabs."""
    return f"pcapmp {tables.provenance.command}: {_listed(tables.provenance.inputs[:2])}".removesuffix(": ")


def has_clock(time_ns: int) -> bool:
    """Return whether a time has a date. A simulator's has none, since its clock begins at 0."""
    return time_ns >= _YEAR_NS


def instant(time_ns: int, step_ns: int = 10**6) -> str:
    """Write a local time as `2024-05-01 12:00:00.250 +0200`. Only steps of under a second get the fraction."""
    if not has_clock(time_ns):
        return f"t = {time_ns / 1e9:.7g} s"
    return clock_time(time_ns, digits=3 if step_ns < 10**9 and time_ns % 10**9 else 0, zone=True)


def times(times_ns: Sequence[int | None], step_ns: int) -> list[str]:
    """Write times of day for one column, fine enough to tell apart those that differ by `step_ns`."""
    known = [time_ns for time_ns in times_ns if time_ns is not None]
    spelt = iter(clock_times(known, step_ns) if all(map(has_clock, known)) else map(instant, known))
    return ["-" if time_ns is None else next(spelt) for time_ns in times_ns]


def lasting(duration_ns: int) -> str:
    """Write a long time as `7 min 50 s`, and one of under two minutes like any other duration."""
    if duration_ns < 120 * 10**9:
        return format_duration(duration_ns)
    minutes, seconds = divmod(round(duration_ns / 1e9), 60)
    parts = ((minutes // 60, "h"), (minutes % 60, "min"), (seconds if minutes < 60 else 0, "s"))
    return " ".join(f"{count:,} {unit}" for count, unit in parts if count)


def percent(share: float | None) -> str:
    """Write a share as `3.5 %`. Only all is 100 %, and only nothing is 0 %."""
    if share is None:
        return "-"
    if 0.995 <= share < 1:
        return f"{min(100 * share, 99.9):.1f} %"
    return f"{np.format_float_positional(100 * share, precision=2, fractional=False, trim='-')} %"


def number(count: int | None) -> str:
    """Write a count as `1,200`, or a dash if there is none."""
    return "-" if count is None else f"{count:,}"


def sender(label: str) -> str:
    """Name the flow that sent something. In a table of packets that was not grouped, all are one flow."""
    return "the measured traffic" if label == "all" else label


def main_senders(flows: Sequence[str], shares: Sequence[float]) -> list[tuple[str, float]]:
    """Return the first flow of an episode, and the others unless they are negligible beside it."""
    return [(flow, share) for flow, share in zip(flows, shares, strict=True) if share >= _NEGLIGIBLE * shares[0]]


def counted(count: int, noun: str) -> str:
    """Write a count with its noun: `1 window`, `1,200 windows`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _tally(verdicts: Counter[str]) -> str:
    return ", ".join(f"{count:,} {verdict}" for verdict, count in verdicts.most_common())


def _option(name: str, value: object) -> str:
    if name.endswith("_ns") and isinstance(value, int | list | tuple):
        name, value = name.removesuffix("_ns"), [format_duration(each) for each in np.ravel(value)]
    if isinstance(value, Mapping):
        return f"{name}: {', '.join(f'{key} {_listed(each)}' for key, each in value.items() if each)}"
    return f"{name}: {_listed(value)}"


def _listed(value: object) -> str:
    if isinstance(value, str) or not isinstance(value, Iterable):
        return str(value)
    items = [str(item) for item in value]
    return ", ".join(items[:10]) + (f" and {len(items) - 10:,} more" if len(items) > 10 else "")
