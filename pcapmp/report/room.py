"""The room left on the path: the delay that an added flow would see, read from the result's model."""

from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from pcapmp.decisions.admission import offers
from pcapmp.labels import aggregate_label
from pcapmp.report.findings import DIRECTIONS, detail
from pcapmp.results import path
from pcapmp.results.tables import ResultTables, Row

PROBING = ("scan", "chirp")
_UNKNOWN = "the captures do not show how much room there is"
_UNTRUSTED = (
    "no room is shown, because the path had an outage, the delays are only relative, or a warning above puts the "
    "captures in doubt"
)
_ALL_TAKEN_AWAY = "*"  # in the column `without` of headroom.parquet
_MOST_TAKEN_AWAY = 2  # aggregates that get a line each; with more, the lines are hard to tell apart


class Room(NamedTuple):
    """The room in one queue."""

    where: str  # its direction, and its name if the direction has several
    lines: dict[str, pl.DataFrame]  # by the traffic that stays: `rate_bps` added, and the `delay_ns` at that rate
    full: bool  # there is no room beside all the measured traffic, and so no line for that


def rooms(tables: ResultTables, found: pl.DataFrame) -> list[Room]:
    """Each queue that has a model and any room, be it only without some of the measured traffic."""
    every = []
    for direction in DIRECTIONS:
        queues = path.queue_rows(tables, direction) if _is_trusted(tables, direction) else []
        for queue in queues:
            if queue["free_rate_bps"] is None:
                continue
            lines = {
                name: pl.DataFrame(offers.delay_against_rate(tables, queue, without))
                for name, without in _cases(tables, found, queue)
            }
            full = next(iter(lines.values())).is_empty()
            where = f"{direction}, {queue['queue']}" if len(queues) > 1 else direction
            every.append(Room(where, {name: line for name, line in lines.items() if len(line)}, full))
    return [room for room in every if room.lines]


def room_sentences(tables: ResultTables) -> list[str]:
    """The room beside the measured traffic in words, or why it is not known. Empty if the result has no model."""
    said = []
    for direction in (paths := path.path_sentences(tables)):
        clauses = list(offers.room_sentences(tables, direction)) if _is_trusted(tables, direction) else [_UNTRUSTED]
        if not clauses and tables.provenance.command in PROBING and len(detail(tables, "headroom", direction)):
            clauses = ["the probes do not stay on the path, so plan with the line that leaves the measured traffic out"]
        said += [directed(each, direction, len(paths)) for each in clauses or [_UNKNOWN]]
    return said


def directed(clause: str, direction: str, directions: int, subject: str = "") -> str:
    """The clause as a sentence. It names its direction or, if that is the only one and forward, the `subject`."""
    sentence = subject + clause if directions == 1 and direction == "forward" else f"{direction}: {clause}"
    return f"{sentence[0].upper()}{sentence[1:]}."


def _cases(tables: ResultTables, found: pl.DataFrame, queue: Row) -> Iterator[tuple[str, str | None]]:
    """What to take away from the measured traffic: nothing, each of the busiest aggregates, and all of it."""
    yield "Beside the measured traffic", None
    scanned = set(detail(tables, "headroom", queue["direction"]).filter(queue=queue["queue"])["without"])
    labels = found.filter(direction=queue["direction"])["aggregate"]
    for label in [each for each in labels if each in scanned and each != "all"][:_MOST_TAKEN_AWAY]:
        yield f"Without {aggregate_label(label)}", label
    if _ALL_TAKEN_AWAY in scanned:
        yield "Without this queue's measured traffic", _ALL_TAKEN_AWAY


def _is_trusted(tables: ResultTables, direction: str) -> bool:
    """A report must not show room that `admit` would refuse to promise."""
    headroom = detail(tables, "headroom", direction)
    return headroom.is_empty() or bool(headroom["trusted"].all())
