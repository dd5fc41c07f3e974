"""Packets that one capture recorded more than once.

A mirror port records a packet twice, Windows' pktmon once at each layer of the stack, an 802.11 monitor at each retry,
and a trunk once for each VLAN that a multicast goes to. But senders repeat themselves too, with duplicate ACKs or test
traffic, and those repeats are packets. So equal records that follow each other closely (a *run*) are copies only where
something shows that the sender sent one packet. Records are equal if they have the same *key*, which here is the hash
by which a packet is looked for in the other capture.
"""

import numpy as np
from numpy.typing import NDArray

from pcapmp.capture.records import RETRIED
from pcapmp.matching.identity import Indices, Keys, Mask, mix, sides, starts
from pcapmp.matching.kinds import COPY_GAP_NS, FEW_REPEATS, LONGEST_COPY_GAP_NS, gather, number_kinds
from pcapmp.matching.pairing.block import Block

# Runs show a mirror's pattern if at least this share of them have one length. A mirror gives every packet the same
# number of copies, though a busy one drops some. The lengths of a sender's own bursts vary far more.
_REGULAR_SHARE = 2 / 3
_FEWEST_FOR_A_PATTERN = 8  # fewer runs may be of one length by chance
# Once a capture has shown a pattern, it takes a round of matching with this many runs and no pattern to drop it. A
# smaller round may hold little but lost packets, whose copies an earlier round has already removed.
_ENOUGH_TO_DISPROVE = 1024
# One capture has a *surplus* of a packet if it recorded it this many times as often as the other did. Recording each
# packet twice gives a ratio of 2, and no copies give 1. The threshold lies halfway, to allow for loss.
_SURPLUS_RATIO = 1.5
_GAP_SPREAD = 4  # the gaps between copies come from one mechanism, and stay within this factor of the usual one


def find_copies(
    block: Block, keys: Keys, repeated: Indices, resolution_ns: int, records_per_packet: NDArray[np.int64]
) -> tuple[Indices, Indices]:
    """Return those of the `repeated` rows that are copies, and for each the row that it is a copy of.

    `records_per_packet` has the usual length of a run in each capture. It is updated here, and kept from round to
    round, because a small block does not show it.
    """
    packets, all_sides = block.packets, sides(block.packets).astype(np.int64)
    # A series is the rows that have one key in one capture, in order of time.
    series = 2 * number_kinds(keys[repeated]) + all_sides[repeated]
    order = gather(series, time_ns := packets["time_ns"][repeated])
    rows, series, time_ns = repeated[order], series[order], time_ns[order]
    counts = np.bincount(series, minlength=int(series[-1]) + 2)
    here, there = counts[series], counts[series ^ 1]
    ip_id, retried = packets["ip_id"][rows], packets["flags"][rows] & RETRIED != 0
    # Keys leave out an identification that the path rewrites, but within one capture it still tells packets apart.
    gap_ns = np.where(starts(series, ip_id), np.iinfo(np.int64).max, np.diff(time_ns, prepend=time_ns[0]))
    if not (gap_ns <= LONGEST_COPY_GAP_NS).any():
        return rows[:0], rows[:0]

    lanes = 2 * block.conversation.astype(np.int64) + all_sides  # a lane is one conversation in one capture
    moments = np.bincount(series[gap_ns > COPY_GAP_NS])[series]  # on how many separate occasions each key shows
    distinctive = _is_distinctive(block, rows, series, moments, lanes)
    numbered = distinctive & (ip_id != 0)
    surplus = (there > 0) & (here >= _SURPLUS_RATIO * there)
    longest_ns = np.where(retried | (numbered & (here > there)), LONGEST_COPY_GAP_NS, COPY_GAP_NS)
    if len(crowded_ns := gap_ns[~distinctive & surplus & (gap_ns <= COPY_GAP_NS)]):
        # A stream of identical packets may itself have gaps under COPY_GAP_NS, but copies follow each other more
        # closely still. So the limit is lowered to a few times the usual gap before a copy. With a surplus, at least a
        # third of the gaps come before a copy, so the lower quartile of the gaps is such a gap.
        usual_ns = max(int(np.quantile(crowded_ns, 0.25)), resolution_ns)
        longest_ns[~distinctive & ~retried] = min(_GAP_SPREAD * usual_ns, COPY_GAP_NS)
    leads = gap_ns > longest_ns
    run = np.cumsum(leads) - 1
    runs_here = np.bincount(series[leads], minlength=len(counts))[series]

    seen_once_there = distinctive & (there > 0) & (runs_here >= there)
    copy = ~leads & (retried | numbered | seen_once_there)

    # Failing such evidence, the regular pattern of a mirror shows in a whole conversation, or in a whole capture.
    # Equal bursts of identical packets look the same, so those count only if the other capture lacks the repeats.
    witness = distinctive | (moments == 1) | (surplus & (runs_here >= _REGULAR_SHARE * there))
    length = np.ones(len(packets), np.int64)  # of the run that each row leads; 0 for the other rows in it
    length[rows] = np.where(leads, np.bincount(run)[run], 0)
    in_lane, in_capture = (_usual_length(length, rows[witness], each) for each in (lanes, all_sides))
    shown = np.bincount(all_sides[length > 0], minlength=len(in_capture)) >= _ENOUGH_TO_DISPROVE
    records_per_packet[: len(in_capture)] = np.where(
        shown | (in_capture > 1), in_capture, records_per_packet[: len(in_capture)]
    )
    usual = np.where(in_lane[lanes[rows]] > 1, in_lane[lanes[rows]], records_per_packet[all_sides[rows]])
    # A run of twice the usual length is two packets, such as duplicate ACKs, with their copies.
    place = np.arange(len(rows)) - np.flatnonzero(leads)[run]
    copy |= (witness | (here <= FEW_REPEATS * usual)) & (place % usual > 0)
    return rows[copy], rows[~copy][np.cumsum(~copy)[copy] - 1]


def _is_distinctive(block: Block, rows: Indices, series: Indices, moments: Indices, lanes: NDArray[np.int64]) -> Mask:
    """Return whether each row's key stands for one packet or a few, and not for a stream of identical ones."""
    # A packet may be copied to any number of VLANs or interfaces. So count a key's rows separately for each flow (which
    # includes the VLAN) and each interface.
    view = number_kinds(mix(series, block.packets["flow"][rows], block.packets["interface"][rows]))
    few = np.bincount(view)[view] <= FEW_REPEATS
    # A key may also have any number of copies if its conversation has many different keys, and the key itself shows on
    # only a few separate occasions.
    keys_in_lane = np.bincount(lanes)
    np.subtract.at(keys_in_lane, lanes[rows[~starts(series)]], 1)
    return np.asarray(few | ((keys_in_lane[lanes[rows]] >= _FEWEST_FOR_A_PATTERN) & (moments <= FEW_REPEATS)))


def _usual_length(length: NDArray[np.int64], witnesses: Indices, lanes: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return, for each lane, the length that most of its runs have; 1 if there is no such length."""
    leaders = witnesses[length[witnesses] > 1]
    pattern = number_kinds(mix(lanes[leaders], length[leaders]))
    runs = np.bincount(lanes[length > 0], minlength=int(lanes.max()) + 1)
    needed = np.maximum(_REGULAR_SHARE * runs[lanes[leaders]], _FEWEST_FOR_A_PATTERN)
    leaders = leaders[np.bincount(pattern)[pattern] >= needed]
    usual = np.ones(len(runs), np.int64)
    usual[lanes[leaders]] = length[leaders]
    return usual
