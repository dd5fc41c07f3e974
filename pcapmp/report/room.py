"""The room left on the path: the delay that an added flow would see, as `admit` itself would decide it."""

from typing import NamedTuple

import polars as pl

from pcapmp.decisions.admission import offers
from pcapmp.labels import aggregate_label
from pcapmp.report import words
from pcapmp.report.findings import DIRECTIONS, LABELS, frame_of
from pcapmp.results import path
from pcapmp.results.tables import ResultTables, Row

_NO_MODEL = "no model of a queue shows the room, so 'pcapmp admit' has only the guarantee to go by"
_BESIDE = "Beside the measured traffic"
_MOST_TAKEN_AWAY = 2  # aggregates that get a line each; with more, the lines are hard to tell apart


class Room(NamedTuple):
    """The room in one queue."""

    where: str  # its direction, and its name if the direction has several
    lines: dict[str, pl.DataFrame]  # by the traffic that stays: `rate_bps` added, and the `delay_ns` at that rate
    full: bool  # no flow is admitted beside all the measured traffic, and so no line for that


def rooms(tables: ResultTables, found: pl.DataFrame) -> list[Room]:
    """Return each queue that has any room, be it only without one of the findings' traffic."""
    every = []
    for direction in DIRECTIONS:
        for queue in (queues := path.queue_rows(tables, direction)):
            beside = pl.DataFrame(offers.delay_against_rate(tables, queue))
            lines = {_BESIDE: beside} if len(beside) else {}
            for label in _busiest_in(queue, queues, tables, found):
                line = pl.DataFrame(offers.delay_against_rate(tables, queue, label))
                if len(line) and not line.equals(beside):
                    lines[f"Without {words.sender(aggregate_label(label))}"] = line
            where = f"{direction}, {queue['queue']}" if len(queues) > 1 else direction
            every += [Room(where, lines, beside.is_empty())] if lines else []
    return every


def room_sentences(tables: ResultTables) -> list[str]:
    """Return the room beside the measured traffic in words, or nothing if the result does not describe a path."""
    directions = path.path_sentences(tables)
    return [
        directed(clause, direction, len(directions))
        for direction in directions
        for clause in list(offers.room_sentences(tables, direction)) or [_NO_MODEL]
    ]


def directed(clause: str, direction: str, directions: int, subject: str = "") -> str:
    """Return the clause as a sentence that names its direction, or the `subject` if there is only the forward one."""
    sentence = subject + clause if directions == 1 and direction == "forward" else f"{direction}: {clause}"
    return f"{sentence[0].upper()}{sentence[1:]}."


def _busiest_in(queue: Row, queues: list[Row], tables: ResultTables, found: pl.DataFrame) -> list[str]:
    """Return the busiest findings whose flows join the queue. One that spans queues counts for the most overtaken."""
    if "path_queue" not in tables.aggregates.column_names:
        return []
    rows = frame_of(tables.aggregates.select([*LABELS, "path_queue"])).filter(direction=queue["direction"])
    members = rows.filter(pl.col("path_queue").is_in([queue["queue"], *(["*"] if queue is queues[0] else [])]))
    own = found.join(members, on=LABELS, how="semi", maintain_order="left")
    return own["aggregate"].head(_MOST_TAKEN_AWAY).to_list()
