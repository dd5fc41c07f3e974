"""From two captures, or one that holds both points, to every packet's fate."""

import contextlib
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcapmp.capture.records import HEADERS_CUT
from pcapmp.errors import Notice
from pcapmp.io.files import StrPath
from pcapmp.matching.diagnosis.notices import notices
from pcapmp.matching.diagnosis.refusal import refuse_without_answer
from pcapmp.matching.fates.assignment import decide
from pcapmp.matching.fates.changes import Changes
from pcapmp.matching.identity import EGRESS, INGRESS, Records
from pcapmp.matching.ordering import Rows
from pcapmp.matching.pairing.ledger import Ledger
from pcapmp.matching.pairing.stream import Matcher
from pcapmp.matching.reading.feed import Coverage
from pcapmp.matching.reading.narrowing import narrow
from pcapmp.matching.reading.opening import open_points
from pcapmp.matching.reading.points import Point
from pcapmp.matching.reading.selection import open_feed
from pcapmp.matching.reading.survey import read_heads, survey
from pcapmp.matching.traces import Clock
from pcapmp.options import MatchOptions
from pcapmp.runtime.workspace import Workspace

_HEADERS_CUT = Notice(
    "snap_length",
    "the snap length cuts into the transport headers, so packets that offload or NAT changed may count as lost; "
    "capture with -s 160",
)
_AMBIGUOUS = Notice(
    "identical",
    "only the IP identification tells these packets apart, and it wraps around, so with clocks that differ they may be "
    "paired with those of another cycle; keep more payload, or start both captures before the traffic",
)


@dataclass(frozen=True)
class Packets:
    """Every packet's fate, in any order."""

    pairs: Rows  # arrival and departure
    strays: Rows  # the time at which each was seen, and its fate
    reverse: NDArray[np.bool_]  # for each flow
    resolution_ns: int


class Accounted(NamedTuple):
    """Both captures, before their packets are sorted into aggregates."""

    packets: Packets
    flows: Records
    span_ns: tuple[int, int]  # of the ingress capture
    clock: Clock
    skipped: dict[str, int]
    warnings: tuple[Notice, ...]
    changes: Changes | None = None


def account(
    ingress: StrPath, egress: StrPath | None, options: MatchOptions, workspace: Workspace, frames: bool
) -> Accounted:
    """Return every packet's fate. The matcher's tables end with this call, which leaves room for grouping."""
    with contextlib.ExitStack() as stack:
        points, warnings = open_points(ingress, egress, options, workspace, stack)
        ledger, coverage, hurried = _pair(points, options, workspace, frames, warnings)
        # Digests cover as much payload as the captures' first packets keep. A tunnel that begins later leaves less of
        # it within the snap length. If packets went unmatched for that reason, start again with shorter digests.
        limit = min(point.capture.payload_limit for point in points)
        if limit < points[0].digest_bytes and ledger.short_strays and not any(point.spool for point in points):
            del ledger
            points[0].digest_bytes = points[1].digest_bytes = limit
            ledger, coverage, hurried = _pair(points, options, workspace, frames, warnings)
        captures = [point.capture for point in points[: 1 if egress is None else 2]]
        warnings += [warning for capture in captures for warning in capture.warnings]
        unopened = [
            f"{share:.0%} of {each.name} is {what}" for each in captures for what, share in each.unopened.items()
        ]
        skipped = sum((Counter(capture.skipped) for capture in captures), Counter[str]())
    if points[0].digest_bytes == HEADERS_CUT:
        warnings.append(_HEADERS_CUT)
    refuse_without_answer(ledger, coverage, f"{points[0].name} and {points[1].name}", warnings, unopened)

    outcome = decide(ledger, coverage, options.clock, workspace)
    warnings += notices(ledger, coverage, outcome, hurried, unopened)
    read = sum(point.read for point in points[: len(captures)])
    skipped["on other interfaces"] = read - sum(point.kept for point in points)
    doubted = any(warning.code == "unmatched" for warning in warnings)
    skipped["seen on one side only" if doubted else "local to one side"] = outcome.local_packets
    skipped["fragments of a lost datagram"] = ledger.orphans
    packets = Packets(outcome.pairs, outcome.strays, outcome.reverse_flow, coverage.resolution_ns)
    span_ns = coverage.first_ns[INGRESS], coverage.last_ns[INGRESS]
    return Accounted(packets, outcome.flows, span_ns, outcome.clock, dict(+skipped), tuple(warnings), outcome.changes)


def _pair(
    points: tuple[Point, Point], options: MatchOptions, workspace: Workspace, frames: bool, warnings: list[Notice]
) -> tuple[Ledger, Coverage, bool]:
    """Pair both points' packets, adding to `warnings`. The last value returned says if some were given up early."""
    workspace.progress("Matching", 0, None)
    heads = read_heads(points)
    if narrowed := [notice for side in (INGRESS, EGRESS) if (notice := narrow(points[side], heads[side], side))]:
        warnings += narrowed
        heads = read_heads(points)
    found = survey(points, heads, trust_clocks=options.clock == "sync")
    del heads
    if found.ambiguous and _AMBIGUOUS not in warnings:
        warnings.append(_AMBIGUOUS)
    ledger = Ledger(options.overhead_bytes, workspace, frames)
    with open_feed(points[INGRESS], INGRESS) as ingress, open_feed(points[EGRESS], EGRESS) as egress:
        matcher = Matcher((ingress, egress), found, ledger, options.clock in ("auto", "sync"), workspace)
        matcher.run()
    return ledger, Coverage.of(ingress, egress), matcher.hurried
