"""From two captures, or one that holds both points, to traces."""

from pcapmp.grouping.flows import captured_flows
from pcapmp.grouping.groups import group
from pcapmp.grouping.keys import aggregate_flows, check_keys
from pcapmp.io.files import StrPath
from pcapmp.matching.match import Accounted, account
from pcapmp.matching.traces import Matched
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
    flows, skipped = captured_flows(found.flows, grouped.group_of_flow, grouped.totals), found.skipped | grouped.skipped
    return Matched(grouped.groups, grouped.traces, grouped.unmatched, flows, found.clock, skipped, found.warnings)
