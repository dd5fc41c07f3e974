"""From two captures, or one that holds both points, to traces."""

from pcapmp.grouping.flows import captured_flows
from pcapmp.grouping.groups import group
from pcapmp.grouping.keys import aggregate_flows, check_keys
from pcapmp.grouping.periods import period_ns
from pcapmp.grouping.rewrites import rewrite_table
from pcapmp.io.files import StrPath
from pcapmp.matching.match import Accounted, account
from pcapmp.matching.traces import Flows, Marks, Matched
from pcapmp.options import MatchOptions
from pcapmp.runtime.workspace import Workspace


def match(
    ingress: StrPath, egress: StrPath | None, options: MatchOptions, workspace: Workspace, frames: bool = False
) -> Matched:
    """Return every packet of both captures with its fate. Raise `InputError` if they have no answer.

    With `frames`, each packet keeps its frame numbers.
    """
    check_keys(options)
    return into_groups(account(ingress, egress, options, workspace, frames), options, workspace)


def into_groups(found: Accounted, options: MatchOptions, workspace: Workspace) -> Matched:
    """Return the packets by aggregate and direction. It reuses the memory of `found`."""
    aggregates = aggregate_flows(found.flows, options)
    grouped = group(found.packets, aggregates, options, found.span_ns, workspace)
    flows = captured_flows(found.flows, grouped.group_of_flow, grouped.totals, found.changes)
    return Matched(
        grouped.groups,
        grouped.traces,
        grouped.unmatched,
        flows,
        found.clock,
        found.skipped | grouped.skipped,
        found.warnings,
        _kept_marks(found, flows, options),
        rewrite_table(found.changes, flows.group >= 0, found.packets.reverse),
    )


def _kept_marks(found: Accounted, flows: Flows, options: MatchOptions) -> Marks:
    """Return the marks of the packets that the options keep."""
    if found.changes is None:
        return Marks()
    arrival_ns, flow = found.changes.marks
    kept = flows.group[flow] >= 0
    if options.start is not None or options.end is not None:
        start_ns, end_ns = period_ns(options.start, options.end, found.span_ns)
        kept &= (start_ns <= arrival_ns) & (arrival_ns < end_ns)
    return Marks(arrival_ns[kept], flow[kept])
