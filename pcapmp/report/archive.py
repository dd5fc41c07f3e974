"""The sections for an archive whose pairs measure a few paths again and again: one for each path."""

from collections.abc import Iterator

import polars as pl

from pcapmp.labels import clock_time
from pcapmp.report import words
from pcapmp.report.findings import detail
from pcapmp.report.listings import Column, Listing, figure_column
from pcapmp.report.section import History, Section
from pcapmp.results.tables import ResultTables
from pcapmp.units import format_rate, format_size

_MOST_PATHS, _OPEN_PATHS = 24, 3  # each adds up to 100 kB to the page, and takes a screen once it is open
_DAY_NS = 86_400 * 10**9
_WHAT = {
    "link_rate_bps": "link rate",
    "buffer_bytes": "buffer",
    "transit_ns": "least delay",
    "drop_policy": "way of dropping",
}
_PATHS = (
    "Each path as it is now, with those that changed first. A dash is what none of its captures shows. For whether one "
    "more flow fits at all the measured times, ask 'pcapmp admit' with --path."
)


def is_archive(tables: ResultTables) -> bool:
    """Return whether the result is a batch whose pairs were sorted into paths."""
    return len(tables.details.get("paths", ())) > 0


def archive_lead(tables: ResultTables) -> list[str]:
    """Return how much was measured, and the latest change."""
    course, changes = detail(tables, "course"), detail(tables, "changes").sort("first_ns")
    said = f"{words.counted(course['path'].n_unique(), 'path')}, measured by "
    said += f"{words.counted(course['name'].n_unique(), 'pair')} of captures{_period(course)}."
    if changes.is_empty():
        return [said, "No change of a path showed."]
    last = changes.row(-1, named=True)
    latest = f"{last['path']}, {last['direction']}, by {words.instant(last['first_ns'], 10**9)}: its "
    latest += f"{_what(last['what'], last['queue'])} went from {last['before_text']} to {last['after_text']}"
    return [said, f"{words.counted(changes['path'].n_unique(), 'path')} changed. The latest was {latest}."]


def archive_sections(tables: ResultTables) -> Iterator[Section]:
    """Yield the table of paths, then each path's own section."""
    course, changes = detail(tables, "course"), detail(tables, "changes")
    paths = detail(tables, "paths").sort(
        pl.col("since").is_null().all().over("path"),
        pl.col("free_rate_bps").min().over("path"),
        "path",
        "direction",
        nulls_last=True,
    )
    names = paths["path"].unique(maintain_order=True)
    more = f" The first {_MOST_PATHS} have a section; for another, run the report with --path VALUE."
    yield Section("The paths", [_PATHS + more * (len(names) > _MOST_PATHS)], _path_listing(paths))
    for number, name in enumerate(names.head(_MOST_PATHS)):
        section = _path_section(name, *(each.filter(path=name) for each in (paths, course, changes)))
        yield section._replace(folded=number >= _OPEN_PATHS)


def _path_listing(paths: pl.DataFrame) -> Listing:
    texts = {"Path": "path", "Direction": "direction", "Last change": "since", "Scheduler": "scheduler"}
    columns = [
        *(Column(heading, paths[name].fill_null("-").to_list()) for heading, name in texts.items()),
        figure_column("Link rate", paths["link_rate_bps"], format_rate),
        figure_column("Buffer", paths["buffer_bytes"], format_size),
        figure_column("Pairs", paths["pairs"], words.number),
    ]
    return Listing("paths", columns, "first")


def _path_section(name: str, directions: pl.DataFrame, course: pl.DataFrame, changes: pl.DataFrame) -> Section:
    changes = changes.sort("first_ns", maintain_order=True).with_row_index("number", 1)
    said: list[str] = []
    histories = []
    for row in directions.iter_rows(named=True):
        pairs, own = (each.filter(direction=row["direction"]) for each in (course, changes))
        # A reverse direction that only carries acknowledgements, with no queue, loss or change, has nothing to tell.
        if not said or row["link_rate_bps"] or pairs["lost"].sum() or len(own):
            said.append(f"{row['direction'].capitalize()}: {_busy_hour(pairs, row['busiest'])}")
            if len(timed := pairs.drop_nulls("first_ns")) > 1:
                histories.append(History(f"{name}, {row['direction']}", timed, own))
    listing = _change_listing(changes) if len(changes) else None
    return Section(f"Path {name}", said, listing, histories=histories)


def _busy_hour(pairs: pl.DataFrame, busiest_name: str) -> str:
    """Say which pair had the highest load and, over several days, which hour of the day has."""
    busiest = pairs.filter(name=busiest_name).row(0, named=True)
    when = "" if busiest["first_ns"] is None else f", from {words.instant(busiest['first_ns'], 10**9)}"
    share = (
        f" ({words.percent(busiest['load_bps'] / link_bps)} of the link)"
        if (link_bps := busiest["link_rate_bps"]) and busiest["load_bps"]
        else ""
    )
    said = f"the busy hour was that of {busiest_name}{when}, with a load of {format_rate(busiest['load_bps'])}{share}."
    pairs = pairs.drop_nulls(["first_ns", "load_bps"])
    times_ns = pairs["first_ns"].to_list()
    if times_ns and max(times_ns) - min(times_ns) > _DAY_NS:
        hours = pl.Series([clock_time(time_ns, date=False)[:2] for time_ns in times_ns])
        by_hour = pairs.group_by(hour=hours).agg(pl.col("load_bps").mean()).sort("load_bps", "hour")
        if len(by_hour) > 1:
            hour, load_bps = by_hour.row(-1)
            said += f" Over all days, the hour from {hour}:00 is the busiest, with {format_rate(load_bps)} on average."
    return said


def _change_listing(changes: pl.DataFrame) -> Listing:
    columns = [
        Column("Change", [str(number) for number in changes["number"]]),
        Column("First seen", [words.instant(time_ns, 10**9) for time_ns in changes["first_ns"]]),
        Column("Pair", changes["name"].to_list()),
        Column("Direction", changes["direction"].to_list()),
        Column("What", [_what(*row) for row in changes.select("what", "queue").iter_rows()]),
        Column("Before", changes["before_text"].to_list()),
        Column("After", changes["after_text"].to_list()),
    ]
    return Listing("changes", columns)


def _what(column: str, queue: str | None) -> str:
    return _WHAT.get(column, column.replace("_", " ")) + (f" for {queue}" if queue else "")


def _period(course: pl.DataFrame) -> str:
    times_ns = course["first_ns"].drop_nulls().sort()
    return f" from {words.instant(times_ns[0], 10**9)} to {words.instant(times_ns[-1], 10**9)}" if len(times_ns) else ""
