"""Two captures that have no answer, and what was found in them."""

import numpy as np

from pcapmp.errors import InputError, Notice
from pcapmp.matching.diagnosis.differences import differences
from pcapmp.matching.diagnosis.unmatched import Listing
from pcapmp.matching.fates.census import Census
from pcapmp.matching.identity import EGRESS, INGRESS
from pcapmp.matching.pairing.ledger import Ledger
from pcapmp.matching.reading.feed import Coverage
from pcapmp.matching.traces import DUPLICATE
from pcapmp.units import format_duration

_COUNTED_STRAYS = 1 << 22  # enough to find the largest conversations, and little enough to keep in memory
# The captures' warnings that can explain why nothing matches
_CAUSES = ("snap_length", "skipped", "timestamps_unusable")


def refuse_without_answer(
    ledger: Ledger, coverage: Coverage, both: str, warnings: list[Notice], unopened: list[str]
) -> None:
    """Raise `InputError` if the captures have no answer. `both` names them, and `unopened` their closed tunnels."""
    table = ledger.conversations.table
    if (paired := table["pairs"] > 0).any():
        if not any(table[name][paired].any() for name in ("gap_min_ns", "gap_max_ns", "ttl_votes")):
            poor = [warning.message for warning in warnings if warning.code.startswith("timestamps")]
            cause = f"either they are one capture, or {poor[0]}" if poor else "they are one capture, given twice"
            raise InputError(f"{both} show every packet at the same instant: {cause}")
        return

    listing, census = Listing(ledger.conversations, coverage.flows), Census(len(table))
    strays = ledger.strays.rows
    strays = strays.copy_of(np.flatnonzero(strays.status["fate"][:_COUNTED_STRAYS] != DUPLICATE))
    conversation = ledger.conversations.of_flows(strays.flow)
    census.add(conversation, strays.status["side"], strays.size, np.zeros(len(conversation), np.bool_))
    found = [f"Note that {warning.message.rstrip('.')}" for warning in warnings if warning.code in _CAUSES]
    if (apart_ns := max(coverage.first_ns) - min(coverage.last_ns)) > 0:
        early = "ingress" if coverage.last_ns[INGRESS] < coverage.last_ns[EGRESS] else "egress"
        found.append(
            f"By their own clocks, the {early} capture ends {format_duration(apart_ns)} before the other starts"
        )
    found += [*unopened, *differences(ledger, listing), f"Most traffic {'; '.join(listing.largest(census))}"]
    raise InputError(f"{both} have no packet in common. {'. '.join(found)}")
