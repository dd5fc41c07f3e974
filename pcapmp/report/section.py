"""The unit of a report: a heading and what stands under it."""

from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from pcapmp.report.courses import Course
from pcapmp.report.listings import Listing
from pcapmp.report.room import Room


class History(NamedTuple):
    """One direction of one path of an archive."""

    title: str
    pairs: pl.DataFrame  # its lines of the table `course`, in order of time
    changes: pl.DataFrame  # its lines of the table `changes`, each with the `number` under which it is listed


class Section(NamedTuple):
    """A heading and what stands under it. Its charts, if any, are made from `courses`, `rooms` and `histories`."""

    title: str
    paragraphs: Sequence[str] = ()
    listing: Listing | None = None
    courses: Sequence[Course] = ()
    rooms: Sequence[Room] = ()
    histories: Sequence[History] = ()
    folded: bool = False  # one of many: a page shows it on a click, and a picture leaves it out
