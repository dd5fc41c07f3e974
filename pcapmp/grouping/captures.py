"""From two captures, or one that holds both points, to traces."""

from pcapmp.grouping.flows import captured_flows
from pcapmp.grouping.groups import group
from pcapmp.grouping.keys import aggregate_flows, check_keys
from pcapmp.io.files import StrPath
from pcapmp.matching.match import account
from pcapmp.matching.traces import Matched
from pcapmp.options import MatchOptions
from pcapmp.runtime.workspace import Workspace


def match(
    ingress: StrPath, egress: StrPath | None, options: MatchOptions, workspace: Workspace, frames: bool = False
) -> Matched:
    """Accounts for every packet of both captures. Raises `InputError` if they have no answer.

    With `frames`, each packet keeps its frame numbers.
    """
    check_keys(options)
    found = account(ingress, egress, options, workspace, frames)
    aggregates = aggregate_flows(found.flows, options)
    grouped = group(found.packets, aggregates, options, found.span_ns, workspace)
    flows, skipped = captured_flows(found.flows, grouped.group_of_flow, grouped.totals), found.skipped | grouped.skipped
    return Matched(grouped.groups, grouped.traces, grouped.unmatched, flows, found.clock, skipped, found.warnings)
