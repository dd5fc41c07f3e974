"""What the user should know about how the packets were matched."""

from collections.abc import Iterator

import numpy as np

from pcapmp.errors import Notice
from pcapmp.matching.diagnosis.differences import differences
from pcapmp.matching.diagnosis.unmatched import SIDES, Listing, suspect_bytes
from pcapmp.matching.fates.assignment import Outcome
from pcapmp.matching.pairing.ledger import Ledger
from pcapmp.matching.pairing.stream import MOST_MISSING
from pcapmp.matching.reading.feed import Coverage
from pcapmp.matching.traces import DUPLICATE, LOST, OUTSIDE, UNEXPECTED

_NOTABLE_SHARE = 0.01  # of the matched packets; fewer strays get no warning, as busy hosts often miss some
# Suspect unmatched bytes get the warning `unmatched`, which makes `admit` answer "unknown", once they reach this share
# of the matched bytes. A smaller share changes the load by less than two recordings of the same traffic differ, and the
# DNS and NTP of the two capturing hosts stay below it.
_SUBSTANTIAL_SHARE = 0.05
_FEWEST_PACKETS = 10  # in a very short capture, a few stray packets would be a large share
_FEWEST_FRAGMENTS = 3  # fewer may have lost their later fragments on the way


def notices(
    ledger: Ledger, coverage: Coverage, outcome: Outcome, hurried: bool, unopened: list[str]
) -> Iterator[Notice]:
    """Yield the warnings of matching. If `hurried`, packets were given up early. `unopened` names closed tunnels."""
    pairs = ledger.conversations.table["pairs"]
    forward, fates = int(pairs[~outcome.reverse].sum()), outcome.fates
    if outcome.census.packets.any():
        yield from _of_unmatched_traffic(ledger, coverage, outcome, unopened)
    if not forward:
        yield Notice(
            "swapped",
            "all traffic runs from the second capture to the first, so it counts as reverse: the files may be swapped "
            "(if they are not, the clocks differ: use --clock offset)",
        )
    yield from outcome.warnings
    if fates[DUPLICATE]:
        yield Notice(
            "duplicates", f"{fates[DUPLICATE]:,} records repeat a packet, as a mirror port does; the first copy counts"
        )
    if ledger.pieces:
        yield Notice(
            "offload",
            f"frames at one point are several packets at the other (offload), so {ledger.pieces:,} packets were "
            "matched by byte range, each with headers of its own",
        )
    if ledger.inferred:
        yield Notice(
            "identical",
            f"{ledger.inferred:,} packets are byte-identical and some of their kind have no partner, so their delays "
            "are inferred from timing; a longer snap length or a counter in the payload would tell them apart",
        )
    for side, count in zip(SIDES, coverage.bare_first_fragments, strict=True):
        if count >= _FEWEST_FRAGMENTS:
            yield Notice(
                "fragments",
                f"the {side} capture has {count:,} first fragments and no later one. A capture filter on ports hides "
                "later fragments, which have no ports, and some firewalls drop them. Their datagrams count as lost or "
                "too small; filter by host, or add 'or (ip[6:2] & 0x1fff != 0)'",
            )
    if fates[OUTSIDE] > pairs.sum():
        yield Notice(
            "outside",
            f"the captures overlap only in part: {fates[OUTSIDE]:,} packets passed while just one ran",
        )
    if hurried and fates[UNEXPECTED] and fates[LOST]:
        yield Notice(
            "in_flight",
            f"more than {MOST_MISSING:,} packets were overdue at once and the oldest were given up, "
            "so some that count as lost may only have been late",
        )


def _of_unmatched_traffic(
    ledger: Ledger, coverage: Coverage, outcome: Outcome, unopened: list[str]
) -> Iterator[Notice]:
    table, census, fates = ledger.conversations.table, outcome.census, outcome.fates
    listing, notable = Listing(ledger.conversations, coverage.flows), _NOTABLE_SHARE * table["pairs"].sum()
    substantial_bytes = np.inf
    # Drops alone are the common case, and need no pass over the pairs.
    if census.packets.sum() >= _FEWEST_PACKETS and census.bytes.sum() > census.dropped_bytes.sum():
        substantial_bytes = _SUBSTANTIAL_SHARE * int(outcome.pairs.size.sum(dtype=np.int64))

    if substantial_bytes < np.inf and suspect_bytes(table, outcome) >= substantial_bytes:
        found = [f"Unmatched {'; '.join(listing.largest(census))}", *unopened, *differences(ledger, listing)]
        yield Notice(
            "unmatched",
            "much of the traffic was not matched and may have shared the queue, so the figures describe only a part of "
            f"the load, and loss may be wrong. {'. '.join(found)}",
        )
    else:
        if census.bytes[outcome.local].sum() >= substantial_bytes:
            yield Notice(
                "local",
                "much traffic is answered on one side and never shows on the other, so it was left out as not crossing "
                f"the path; {'; '.join(listing.largest(census, outcome.local))}",
            )
        if fates[UNEXPECTED] and (found := differences(ledger, listing, in_time=False)):
            yield Notice("rewritten", f"some packets count as lost and as unexpected. {'. '.join(found)}")
    if fates[UNEXPECTED] > notable:
        yield Notice(
            "unexpected",
            f"{fates[UNEXPECTED]:,} packets left the path and were not seen to enter it: a capture missed them, "
            "they came another way, or the path rewrote them",
        )
    never_through = (table["pairs"] == 0) & ~outcome.local
    entered = census.packets[np.arange(len(table)), outcome.reverse.astype(np.intp)]
    if (count := int(entered[never_through].sum())) > max(notable, fates[LOST] / 2):
        yield Notice(
            "one_sided",
            f"{count:,} of the lost packets belong to flows that never came through: they were blocked, "
            "or went another way (--by flow shows them, --where leaves them out)",
        )
