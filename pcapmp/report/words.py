"""The answer in words. Everything here is plain text; whoever puts it in a page escapes it."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import polars as pl

from pcapmp.minplus import Curve
from pcapmp.report.findings import is_batch
from pcapmp.results.tables import ResultTables, Row
from pcapmp.results.verdicts import MEANINGS
from pcapmp.units import format_duration, format_rate, format_size

FIGURE_COLUMNS = ("Guaranteed rate", "Latency", "Worst delay", "Packets", "Lost")
_SENTENCES, _SPELT_SEGMENTS = 4, 3
_WARNINGS_OF_A_KIND = 5  # a batch repeats them for each pair
_YEAR_NS = 365 * 86400 * 10**9
_RELATIVE = (
    "The two clocks disagree by an unknown amount, so every latency and delay here is relative: "
    "add the path's smallest delay to get the true value."
)


def answer(tables: ResultTables, found: pl.DataFrame) -> list[str]:
    """A sentence for each of a few findings; for many, their range."""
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
    if len(curved):
        rates, latencies = curved["rate_bps"].sort(), curved["latency_ns"].sort()
        said.append(
            f"Guaranteed rates run from {format_rate(rates[0])} to {format_rate(rates[-1])}, "
            f"and latencies from {format_duration(latencies[0])} to {format_duration(latencies[-1])}."
        )
    return said


def sentence(finding: Row) -> str:
    """What one aggregate can count on in one direction."""
    subject = title(finding)
    if finding["rate_bps"] is None:
        return f"{subject}: no guarantee, because there were too few packets{_loss(finding, ' and ')}."
    at_least = "at least " if finding["queued_rate_bps"] is None else ""
    relative = "relative " if finding["latency_relative"] else ""
    said = (
        f"{subject}: {at_least}{format_rate(finding['rate_bps'])} guaranteed, "
        f"after a {relative}latency of {format_duration(finding['latency_ns'])}"
    )
    if finding["windows"] > 1:
        said += f" (the lowest rate and highest latency of {counted(finding['windows'], 'window')})"
    if len(finding["verdicts"]) > 1:
        said += f". Windows: {_tally(Counter(dict(zip(finding['verdicts'], finding['verdict_counts'], strict=True))))}."
    else:
        said += f". Verdict: {finding['verdicts'][0]}."
    if finding["queued_rate_bps"] not in (None, finding["rate_bps"]):
        said += f" The windows that built a queue got at least {format_rate(finding['queued_rate_bps'])}."
    if finding.get("rate_limit_bps") is not None:
        said += f" The probes found the path's limit at {format_rate(finding['rate_limit_bps'])}."
    if finding.get("tight_hop") is not None:
        said += f" The tight hop is {finding['tight_hop']}."
    return said + (f"{_loss(finding, ' ')}." if finding["lost"] else "")


def shape(guarantee: Curve, row: Row) -> str:
    """A guarantee's segments, and how far the trace bears it out."""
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
    """`dscp=46, forward`."""
    label = "All traffic" if finding["aggregate"] == "all" else finding["aggregate"]
    return (f"{finding['name']}: " if "name" in finding else "") + f"{label}, {finding['direction']}"


def cautions(tables: ResultTables, found: pl.DataFrame) -> list[tuple[str, str]]:
    """What to know before trusting the figures, each with a heading of a word or two."""
    by_code: dict[str, list[str]] = {}
    for warning in tables.provenance.warnings:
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
    """The verdicts that occur, and what each means."""
    present = {verdict for each in found["verdicts"].to_list() for verdict in each}
    return [(verdict, meaning) for verdict, meaning in MEANINGS.items() if verdict in present]


def table(found: pl.DataFrame) -> tuple[list[str], list[list[str]]]:
    """The header and the cells of one line for each finding."""
    labels = {"name": "Pair", "aggregate": "Aggregate", "direction": "Direction"}
    labels = {key: heading for key, heading in labels.items() if key in found.columns}
    header = [*labels.values(), "Verdict", *FIGURE_COLUMNS]
    return header, [
        [
            *(row[key] for key in labels),
            ", ".join(row["verdicts"]),
            format_rate(row["rate_bps"]),
            format_duration(row["latency_ns"]),
            format_duration(row["delay_max_ns"]),
            *("-" if row[name] is None else f"{row[name]:,}" for name in ("packets", "lost")),
        ]
        for row in found.iter_rows(named=True)
    ]


def origin(tables: ResultTables) -> list[tuple[str, str]]:
    """What was run, and on what."""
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
    """What tells this report from others in a row of browser tabs."""
    return f"pcapmp {tables.provenance.command}: {_listed(tables.provenance.inputs[:2])}".removesuffix(": ")


def instant(time_ns: int) -> str:
    """`2024-05-01 12:00:00.250 UTC`, or seconds for a simulator's clock that began at 0."""
    if time_ns < _YEAR_NS:
        return f"t = {time_ns / 1e9:.7g} s"
    return f"{np.datetime64(time_ns // 10**6, 'ms')} UTC".replace("T", " ", 1)


def counted(number: int, noun: str) -> str:
    """`1 window`, `1,200 windows`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _tally(verdicts: Counter[str]) -> str:
    return ", ".join(f"{number:,} {verdict}" for verdict, number in verdicts.most_common())


def _option(name: str, value: object) -> str:
    if name.endswith("_ns") and isinstance(value, int | list | tuple):
        name, value = name.removesuffix("_ns"), [format_duration(each) for each in np.ravel(value)]
    return f"{name}: {_listed(value)}"


def _listed(value: object) -> str:
    if isinstance(value, str) or not isinstance(value, Iterable):
        return str(value)
    items = [str(item) for item in value]
    return ", ".join(items[:10]) + (f" and {len(items) - 10:,} more" if len(items) > 10 else "")


def _loss(finding: Row, lead: str) -> str:
    lost = finding["lost"]
    if not lost:
        return ""
    share = 100 * lost / (lost + (finding["packets"] or 0))
    return f"{lead}{counted(lost, 'packet')} ({share:.3g} %) {'was' if lost == 1 else 'were'} lost"
