"""The report's tables, as text for reading and numbers for sorting."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import polars as pl

from pcapmp.labels import aggregate_label
from pcapmp.report import words
from pcapmp.report.courses import Course
from pcapmp.report.findings import detail
from pcapmp.results.tables import ResultTables
from pcapmp.units import format_duration, format_rate, format_size

LOST_SHARE = (pl.col("lost") / (pl.col("lost") + pl.col("packets"))).fill_nan(None)

Cell = str | tuple[str, ...]  # one text, or several that stand one below the other


class Column(NamedTuple):
    """A heading and its cells. A column that has `figures` behind its cells stands to the right, and sorts by them."""

    heading: str
    cells: Sequence[Cell]
    figures: list[float | None] | None = None


class Listing(NamedTuple):
    """A table. Its lines stand in the order that matters most, which `order` names."""

    name: str
    columns: list[Column]
    order: str = ""  # such as "busiest"; a listing without one is short, and is not sorted or searched

    @property
    def length(self) -> int:
        return len(self.columns[0].cells)

    def lines(self, most: int | None = None) -> list[tuple[Cell, ...]]:
        """Return the cells of the first lines."""
        return list(zip(*(column.cells[:most] for column in self.columns), strict=True))


def parts_of(cell: Cell) -> tuple[str, ...]:
    """Return the texts of a cell, from top to bottom."""
    return (cell,) if isinstance(cell, str) else cell


def guarantee_listing(found: pl.DataFrame) -> Listing:
    """Return the table of guarantees, with a line for each finding."""
    columns = [
        *name_columns(found),
        Column("Verdict", [", ".join(each) for each in found["verdicts"].to_list()]),
        figure_column("Guaranteed rate", found["rate_bps"], format_rate),
        figure_column("Latency", found["latency_ns"], format_duration),
        figure_column("Worst delay", found["delay_max_ns"], format_duration),
        figure_column("Packets", found["packets"], words.number),
        figure_column("Lost", found["lost"], words.number),
    ]
    return Listing("findings", columns, "busiest")


def worst_flows(tables: ResultTables, over_time: Sequence[Course]) -> Listing | None:
    """Return the stored flows, in order of the share lost, or None if there is only one and it lost nothing."""
    flows = detail(tables, "flows")
    if flows.is_empty() or (len(flows) == 1 and not flows["lost"][0]):
        return None
    columns = [
        Column("Flow", flows["flow"].to_list()),
        *direction_column(flows),
        share_lost_column(flows),
        figure_column("Lost", flows["lost"], words.number),
        *([_times("First loss", flows["first_loss_ns"], over_time)] if flows["lost"].sum() else []),
        figure_column("Worst delay", flows["delay_max_ns"], format_duration),
        _times("at", flows["delay_max_at_ns"], over_time),
        figure_column("Mean delay", flows["delay_mean_ns"], format_duration),
        figure_column("Delivered", flows["packets"], words.number),
        figure_column("Data", flows["bytes"], format_size),
    ]
    return Listing("flows", columns, "worst")


def episode_listing(all_courses: Sequence[Course]) -> Listing | None:
    """Return a line for each episode, with its main flows one below the other in the last cell."""
    parts = [course.episodes for course in all_courses if len(course.episodes)]
    if not parts:
        return None
    episodes = (
        pl.concat(parts)
        .group_by("direction", "episode", maintain_order=True)
        .agg(pl.exclude("flow", "share").first(), "flow", "share")
        .with_columns(rate_bps=8e9 * pl.col("sent_bytes") / pl.col("duration_ns"))
    )
    senders = [
        tuple(f"{words.percent(share)} {words.sender(flow)}" for flow, share in words.main_senders(flows, shares))
        for flows, shares in episodes.select("flow", "share").iter_rows()
    ]
    columns = [
        Column("No.", [str(number) for number in episodes["episode"]]),
        *([Column("Direction", episodes["direction"].to_list())] if len(all_courses) > 1 else []),
        Column("Began", all_courses[0].times(episodes["start_ns"].to_list(), min(episodes["duration_ns"].to_list()))),
        figure_column("Lasted", episodes["duration_ns"], format_duration),
        figure_column("Worst delay", episodes["delay_max_ns"], format_duration),
        figure_column("Lost", episodes["lost"], words.number),
        figure_column("Sent", episodes["sent_bytes"], format_size),
        figure_column("Mean rate", episodes["rate_bps"], format_rate),
        Column("Who sent it", senders),
    ]
    return Listing("episodes", columns)


def path_listing(tables: ResultTables) -> Listing | None:
    """Return a line for each pair of a batch and each direction, with the least free rate first."""
    paths = detail(tables, "path")
    if paths.is_empty():
        return None
    paths = paths.sort("free_rate_bps", nulls_last=True, maintain_order=True)
    texts = {"Pair": "name", "Direction": "direction", "Scheduler": "scheduler", "Drops": "drop_policy"}
    columns = [
        *(Column(heading, paths[name].fill_null("-").to_list()) for heading, name in texts.items()),
        figure_column("Link rate", paths["link_rate_bps"], format_rate),
        figure_column("Buffer", paths["buffer_bytes"], format_size),
        figure_column("Hidden traffic", paths["hidden_rate_bps"], format_rate),
        figure_column("Free on average", paths["free_rate_bps"], format_rate),
    ]
    return Listing("paths", columns, "fullest")


def figure_column(heading: str, values: pl.Series, spell: Callable[[Any], str]) -> Column:
    """Return a column that shows the values as `spell` writes them, and sorts by the values themselves."""
    listed = values.to_list()
    return Column(heading, [spell(value) for value in listed], listed)


def _times(heading: str, times_ns: pl.Series, over_time: Sequence[Course]) -> Column:
    spell = over_time[0].times if over_time else words.times
    # They sort by the time since the first, since a browser's numbers cannot hold nanoseconds since 1970.
    return Column(heading, spell(times_ns.to_list(), 10**6), (times_ns - (times_ns.min() or 0)).to_list())


def name_columns(found: pl.DataFrame) -> list[Column]:
    """Return the columns that say which finding each line is of."""
    pair = [Column("Pair", found["name"].to_list())] if "name" in found.columns else []
    aggregate = Column("Aggregate", [aggregate_label(label) for label in found["aggregate"]])
    return [*pair, aggregate, Column("Direction", found["direction"].to_list())]


def direction_column(lines: pl.DataFrame) -> list[Column]:
    """Return the column of directions, unless all are forward."""
    return [Column("Direction", lines["direction"].to_list())] if "reverse" in lines["direction"] else []


def share_lost_column(lines: pl.DataFrame) -> Column:
    """Return the column of the share of each line's packets that was lost."""
    return figure_column("Share lost", lines.select(LOST_SHARE).to_series(), words.percent)


def in_use(columns: list[Column]) -> list[Column]:
    """Return the columns that hold more than dashes."""
    return [column for column in columns if any(cell != "-" for cell in column.cells)]
