"""What a report says, section by section, as plain text. The page, the picture and the notebook all lay this out."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import polars as pl

from pcapmp.decisions.limits import Limit
from pcapmp.decisions.service_levels import Check, check_tables
from pcapmp.decisions.tandem.blame import guilty_sentences
from pcapmp.report import listings, words
from pcapmp.report.archive import archive_lead, archive_sections, is_archive
from pcapmp.report.courses import Course, courses
from pcapmp.report.findings import detail, findings, is_batch
from pcapmp.report.hops import hop_sections
from pcapmp.report.levels import CHECK_TITLES, cause_sections, delay_sections, limit_section
from pcapmp.report.narrowing import only_aggregate
from pcapmp.report.prediction import PREDICTION_CODE, PREDICTION_TITLE, prediction_lead, prediction_sections
from pcapmp.report.room import directed, room_sentences, rooms
from pcapmp.report.section import Section
from pcapmp.results.path import path_sentences
from pcapmp.results.tables import ResultTables
from pcapmp.units import format_duration

_MOST_LISTED = 20_000  # findings. The page stores them all for searching, which must not make it large

_EPISODES = (
    "The worst episodes of delay or loss, and the flows that sent most in each. Only captured flows can be named: "
    "where they sent well below the path's rate, other traffic filled the queue, or the path stalled."
)
_NO_EPISODES = "Nothing that the captures show: their packets did not queue behind one another, or get lost in bursts."
_PATHS = "The path of each pair of captures, with the least free rate first. A dash is what its trace does not show."
_FLOWS = "The flows that lost most or waited longest, and the busiest, in order of the share lost."
_GUARANTEES = (
    "A guarantee is the service that every packet of one aggregate got: nothing until a latency has passed, then at "
    "least a rate. It promises no more than those packets were seen to get, so a light aggregate's guarantee may be "
    "little more than its own rate, however fast the path is."
)


class Outline(NamedTuple):
    """A whole report but for the charts of single aggregates, which follow `guarantees`."""

    title: str
    lead: list[str]  # the answer, in a few sentences
    cautions: list[tuple[str, str]]
    happened: list[Section]
    guarantees: Section
    found: pl.DataFrame  # the findings
    tables: ResultTables  # as much of the result as the report is about
    mixed: bool  # each aggregate's rows are of several paths, so that no chart of an aggregate would mean anything


def outline(whole: ResultTables, aggregate: str | None = None, limits: Sequence[Limit] = ()) -> Outline:
    """Return the report of a result, or of one of its aggregates. Any limits come first, and then what happened."""
    tables = whole if aggregate is None else only_aggregate(whole, aggregate)
    found, over_time = findings(tables), courses(tables)
    check = None
    if limits:
        check = check_tables(whole, limits, None if aggregate is None else found["aggregate"].unique().to_list())
    answer, opening = words.answer(tables, found), _opening(tables)
    # The guarantee opens the report if there is no path to describe, and for probes, which are sent to find it.
    answer_leads = not opening or tables.provenance.command in ("scan", "chirp")
    lead = [*prediction_lead(tables), *([check.reason] if check is not None else []), *opening]
    lead += [] if is_batch(tables) else guilty_sentences(tables)
    lead += answer if answer_leads else []
    lead += [_traffic(tables, course, found, named=len(over_time) > 1) for course in over_time]
    lead += _worst_episode(over_time)
    happened = [*prediction_sections(tables), *([limit_section(check)] if check is not None else [])]
    happened += _happened(tables, found, over_time)
    # Decisions are made on the whole result, so the room is too.
    if said := room_sentences(whole):
        happened.append(Section("The room left", said, rooms=rooms(whole, found)))
    warnings = [each for each in tables.provenance.warnings if each.code != PREDICTION_CODE]
    if check is not None:
        warnings += [each for each in check.warnings if each not in whole.provenance.warnings]
    return Outline(
        title=_title(tables, check, bool(over_time)),
        lead=lead,
        cautions=words.cautions(tables, found, warnings),
        happened=happened,
        guarantees=Section(
            "Guarantees",
            [*([] if answer_leads else answer), _GUARANTEES],
            listings.guarantee_listing(found.head(_MOST_LISTED)),
        ),
        found=found,
        tables=tables,
        mixed=is_archive(whole) and len(whole.details["paths"]["path"].unique()) > 1,
    )


def _title(tables: ResultTables, check: Check | None, over_time: bool) -> str:
    if prediction_lead(tables):
        return PREDICTION_TITLE
    if check is not None:
        return CHECK_TITLES[check.outcome]
    if is_batch(tables):
        return "What happened in the archive"
    return "What happened on the path" if over_time else "What the path guarantees"


def _opening(tables: ResultTables) -> list[str]:
    """Return what is known of the path, or of an archive's paths."""
    if is_archive(tables):
        return archive_lead(tables)
    paths = path_sentences(tables)
    return [directed(clause, direction, len(paths), "the path: ") for direction, clause in paths.items()]


def _happened(tables: ResultTables, found: pl.DataFrame, over_time: list[Course]) -> Iterator[Section]:
    if is_archive(tables):
        yield from archive_sections(tables)
    elif not is_batch(tables):
        yield from hop_sections(tables)
    elif paths := listings.path_listing(tables):
        yield Section("The paths", [_PATHS], paths)
    if charted := [course for course in over_time if len(course.steps) > 1]:
        yield Section("Over time", courses=charted)
    if "episodes" in tables.details:
        episodes = listings.episode_listing(over_time)
        yield Section("What filled the queue", [_EPISODES if episodes else _NO_EPISODES], episodes)
    yield from cause_sections(tables)
    yield from delay_sections(found, worst_first="flows" not in tables.details)
    if flows := listings.worst_flows(tables, over_time):
        yield Section("The worst flows", [_FLOWS], flows)


def _traffic(tables: ResultTables, course: Course, found: pl.DataFrame, named: bool) -> str:
    """Say how much went through in one direction, and how it fared."""
    own = found.filter(direction=course.direction)
    packets, lost = int(own["packets"].sum()), int(own["lost"].sum())
    said = f"{course.direction.capitalize()}, in" if named else "In"
    span_ns = course.end_ns - course.start_ns
    said += f" {words.lasting(span_ns)} from {words.instant(course.start_ns, span_ns)}, "
    said += f"{words.counted(packets, 'packet')} got through and "
    share = words.percent(lost / max(lost + packets, 1))
    said += f"{lost:,} ({share}) {'was' if lost == 1 else 'were'} lost." if lost else "none was lost."
    if packets:
        least, most = course.steps.select(pl.col("delay_min_ns").min(), pl.col("delay_max_ns").max()).row(0)
        delays = "Relative delays" if own["latency_relative"].any() else "Delays"
        said += f" {delays} ran from {format_duration(least)} to {format_duration(most)}, "
        said += f"the longest {_when_slowest(tables, course, most)}."
    return said


def _when_slowest(tables: ResultTables, course: Course, longest_ns: int) -> str:
    """Say when the slowest packet arrived: exactly if its flow is stored, and else to a step of the course."""
    flows = detail(tables, "flows", course.direction)
    if len(flows) and len(slowest := flows.filter(delay_max_ns=longest_ns)):
        return f"at {course.times([slowest['delay_max_at_ns'][0]], 10**6)[0]}"
    step = course.steps.filter(delay_max_ns=longest_ns)
    return f"at about {course.times([step['time_ns'][0]], course.step_ns)[0]}"


def _worst_episode(over_time: list[Course]) -> list[str]:
    """Describe the episode that lost most, or else had the longest delay, of those that lead each direction."""
    firsts = [course.episodes.row(0, named=True) for course in over_time if len(course.episodes)]
    if not firsts:
        return []
    worst = max(firsts, key=lambda episode: (episode["lost"], episode["delay_max_ns"] or 0))
    where = f" ({worst['direction']})" if len(over_time) > 1 else ""
    (began,) = over_time[0].times([worst["start_ns"]], worst["duration_ns"])
    harm = [f"delay reached {format_duration(worst['delay_max_ns'])}"] if worst["delay_max_ns"] is not None else []
    harm += [f"the path lost {words.counted(worst['lost'], 'packet')}"] if worst["lost"] else []
    said = f"The worst episode{where} began at {began} and lasted {words.lasting(worst['duration_ns'])}: "
    said += f"{' and '.join(harm)}."
    if worst["flow"] != "all":  # a table of packets that was not grouped has no flow to name
        said += f" Of the bytes sent then, {words.percent(worst['share'])} came from {worst['flow']}."
    return [said]
