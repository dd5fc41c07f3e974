"""Was the service level kept? Holds each chosen row of a result, or of an archive, to each limit that applies to it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from pcapmp.decisions.limits import FIGURES, Limit
from pcapmp.errors import InputError, Notice
from pcapmp.labels import aggregate_label, clock_time
from pcapmp.results.tables import ResultTables, Row, plain

Outcome = Literal["kept", "broken", "unknown"]

_ORDER = ("broken", "unknown", "kept")
_LISTED_AGGREGATES = 20  # in an error
_SHARES = ("loss", "reordering")
_OF_LOSS = ("loss", "lost", "loss_run_max", "outage")
_CAPTURE_IN_DOUBT = "the capture may have lost packets itself"
# The warnings after which a result may overstate its loss
_LOSS_DOUBTS = {
    "dropped": _CAPTURE_IN_DOUBT,
    "capture_doubt": _CAPTURE_IN_DOUBT,
    "gap": "a file of the capture may be missing",
    "rewritten": "packets that the path rewrote may count as lost",
}
_SMALLEST_SHARE = {"delay_p95": 0.05, "delay_p99": 0.01, "delay_p999": 0.001, "ipdv_p99": 0.01}  # that lies above it


@dataclass(frozen=True)
class Check:
    """How a result fared against limits. In a condition it is true only if every limit was kept."""

    outcome: Outcome  # broken if any row is, else unknown if any is
    reason: str
    # One for each row and limit, the broken ones first: `name` (of the pair, in an archive), `aggregate`, `direction`,
    # `window_start_ns`, `figure`, `limit`, `value`, `outcome`, and `why` if that is unknown.
    rows: tuple[dict[str, Any], ...]
    warnings: tuple[Notice, ...]

    def __bool__(self) -> bool:
        return self.outcome == "kept"


def check_tables(
    tables: ResultTables,
    limits: Sequence[Limit],
    aggregate: str | Iterable[str] | None = None,
    direction: str | None = None,
) -> Check:
    """Return whether each row kept each of its limits. `aggregate` and `direction` choose the rows; by default, all.

    A limit that no row could be held to is unknown, and so is a pair of an archive whose analysis failed.
    """
    if direction not in (None, "forward", "reverse"):
        raise InputError(f"the direction is {direction!r}: wanted forward or reverse")
    wanted = {aggregate} if isinstance(aggregate, str) else set(aggregate or ())
    rows = _chosen_rows(tables, wanted, direction)
    by_aggregate: defaultdict[str | None, list[Row]] = defaultdict(list, {None: rows})
    for row in rows:
        by_aggregate[row["aggregate"]].append(row)

    found, thin = [], 0
    for limit in limits:
        if (wanted and limit.aggregate not in (None, *wanted)) or (
            direction and limit.direction not in (None, direction)
        ):
            continue
        own = [row for row in by_aggregate[limit.aggregate] if limit.direction in (None, row["direction"])]
        judged = [each for row in own if (each := _judged(row, limit))]
        found += judged or [_nothing_to_judge(limit)]
        smallest = limit.most if limit.figure in _SHARES else _SMALLEST_SHARE.get(limit.figure, 0)
        thin += sum(0 < smallest * (row["packets"] or 0) < 1 for row in own)
    if not found:
        raise InputError("none of the limits applies to the rows that --aggregate and --direction choose")
    found += _failed_pairs(tables)
    found.sort(key=lambda each: (_ORDER.index(each["outcome"]), -(each["value"] or 0) / (each["limit"] or 1)))
    warnings = tables.provenance.warnings
    if thin:
        why = "have too few packets to show a share as small as their limit's, so a single packet decides"
        warnings += (Notice("few_packets", f"{thin:,} of the checks {why}"),)
    return Check(found[0]["outcome"], _reason(found), tuple(found), warnings)


def cells(row: dict[str, Any]) -> dict[str, str]:
    """Return one of a check's rows as people read it, by heading. A dash stands for what the row does not have."""
    figure, window_ns = FIGURES.get(row["figure"]), row["window_start_ns"]
    written = {
        name: "-" if figure is None or row[name] is None else figure.write(row[name]) for name in ("limit", "value")
    }
    return {
        "pair": row["name"] or "-",
        "aggregate": aggregate_label(row["aggregate"] or "-"),
        "direction": row["direction"] or "-",
        "window": "-" if window_ns is None else clock_time(window_ns, digits=3),
        "figure": row["figure"] or "-",
        "limit": written["limit"],
        "measured": written["value"],
        "outcome": row["outcome"],
    }


def _chosen_rows(tables: ResultTables, aggregates: set[str], direction: str | None) -> list[Row]:
    """Return the rows into which packets entered, each with its pair's `name` and the `codes` of its warnings."""
    rows, archive = plain(tables.aggregates).to_pylist(), tables.provenance.command == "batch"
    labels = dict.fromkeys(row["aggregate"] for row in rows)
    if missing := sorted(aggregates - labels.keys()):
        listed = ", ".join(map(repr, list(labels)[:_LISTED_AGGREGATES])) + " and more" * (
            len(labels) > _LISTED_AGGREGATES
        )
        raise InputError(f"there is no aggregate {missing[0]!r}; the result has {listed or 'none'}")
    codes = [warning.code for warning in tables.provenance.warnings]
    return [
        row
        | {"name": row["name"] if archive else None, "codes": (row["warnings"] or "").split(",") if archive else codes}
        for row in rows
        if (not aggregates or row["aggregate"] in aggregates) and direction in (None, row["direction"])
        if row["packets"] != 0 or row["lost"] != 0
    ]


def _judged(row: Row, limit: Limit) -> dict[str, Any] | None:
    """Return the outcome of one limit in one row, or None if the row has nothing that the limit speaks of."""
    value = _value(row, limit.figure)
    measured_by_this_release = row.get("loss_run_max") is not None
    if value is None and limit.figure == "ipdv_p99" and measured_by_this_release and row["packets"]:
        return None  # no flow has two packets in a row
    broken = value is not None and value > limit.most
    if value is not None:
        why = _doubt(row, limit.figure, broken)
    elif row["packets"] == 0:
        why = "no packet got through"
    else:
        why = "the result does not have this figure; analyse its captures again"
    place = {name: row[name] for name in ("name", "aggregate", "direction", "window_start_ns")}
    outcome = "unknown" if why else "broken" if broken else "kept"
    return place | {"figure": limit.figure, "limit": limit.most, "value": value, "outcome": outcome, "why": why}


def _value(row: Row, figure: str) -> float | None:
    """Return a row's figure. Packets that only the capture missed count as delivered."""
    value: float | None = row.get(FIGURES[figure].column)
    if figure == "outage" and row["lost"] is not None:
        # A row with too few packets for curves was not searched for outages.
        return value or (None if row["verdict"] == "insufficient" and row["lost"] > 1 else 0)
    if value is None:
        return None
    if figure in ("loss", "lost"):
        value -= row.get("lost_capture") or 0
    if figure in _SHARES:
        return float(value / max(row["packets"] + row["lost"] * (figure == "loss"), 1))
    return value


def _doubt(row: Row, figure: str, broken: bool) -> str | None:
    """Return why the measured figure does not settle the limit, if it does not."""
    if "unmatched" in row["codes"] and (figure in _OF_LOSS or not broken):
        return "much of the traffic could not be matched"
    if figure in _OF_LOSS:
        return next((why for code, why in _LOSS_DOUBTS.items() if broken and code in row["codes"]), None)
    if "timestamps_unusable" in row["codes"]:
        return "the captures' timestamps cannot be relied on"
    if figure.startswith("delay") and row["latency_relative"] and not broken:
        return "the clocks disagree by an unknown amount, so the delays leave out a constant part"
    return None


def _unknown(why: str, **known: Any) -> dict[str, Any]:
    empty = dict.fromkeys(("name", "aggregate", "direction", "window_start_ns", "figure", "limit", "value"))
    return empty | known | {"outcome": "unknown", "why": why}


def _nothing_to_judge(limit: Limit) -> dict[str, Any]:
    why = "the result has no such traffic ('pcapmp show' lists its aggregates)"
    return _unknown(why, aggregate=limit.aggregate, direction=limit.direction, figure=limit.figure, limit=limit.most)


def _failed_pairs(tables: ResultTables) -> Iterator[dict[str, Any]]:
    if tables.provenance.command == "batch":
        for pair in plain(tables.details["pairs"]).to_pylist():
            if pair["result"] is None:
                yield _unknown(f"its analysis failed: {pair['error']}", name=pair["name"])


def _reason(rows: list[dict[str, Any]]) -> str:
    """Return the answer in a sentence, with the worst of the rows, which comes first."""
    first, text = rows[0], cells(rows[0])
    if first["outcome"] == "kept":
        return "The limit was kept." if len(rows) == 1 else f"All {len(rows):,} checks were kept."
    count = sum(row["outcome"] == first["outcome"] for row in rows)
    place = ", ".join(text[name] for name in ("pair", "aggregate", "direction", "window") if text[name] != "-")
    tally = f"{count:,} of {len(rows):,} checks" if len(rows) > 1 else "The check"
    if first["outcome"] == "unknown":
        return f"{tally} cannot be decided. In {place or 'every row'}, {first['why']}."
    return f"{tally} failed. In {place}, {first['figure']} was {text['measured']}, above the limit of {text['limit']}."
