"""Pairing by byte range, where offload or fragmentation cut the same data differently at the two points.

Each packet is given a range on a line of bytes. Both captures' packets are cut at every boundary that either shows, and
the resulting *atoms* are paired like packets, with their place on the line as their key. TCP, UDP and fragments differ
only in how a packet finds its place, and in what counts as one packet afterwards.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pcapmp.capture.records import MORE_FRAGMENTS
from pcapmp.errors import InputError
from pcapmp.matching.identity import (
    EGRESS,
    INGRESS,
    Indices,
    Keys,
    Mask,
    Records,
    concatenate,
    is_fragment,
    is_segment,
    join,
    mix,
    sides,
    starts,
    take,
)
from pcapmp.matching.kinds import gather
from pcapmp.matching.marks import length_term
from pcapmp.matching.pairing.block import Block
from pcapmp.matching.pairing.ledger import Ledger

Pairer = Callable[[Block, Keys], tuple[NDArray[np.int32], Mask]]
"""Gives each packet's partner, and whether that is final."""

_UDP = 17
_STREAM_BITS = 34  # each stream has this much of the line: TCP's 32 bits, and room for a frame beyond them
_DATAGRAM_END = 1 << 20  # where a whole packet or a last fragment is taken to end: past any IP packet's length
# If each of n packets overlaps all the others, shifted a little, they make about n² atoms, so the number is limited.
# Offload makes about 45 atoms of a 64 kB frame.
_MOST_ATOMS_PER_PACKET = 64
_SPARE_ATOMS = 1 << 20
# After a pause, a delay is nearly the anchor's if they differ by less than one part in this many of that pause. A queue
# seldom mimics that by chance, and a wrong move to a later frame would make the path look quicker than it is.
_NEARLY_PARTS = 8


@dataclass(frozen=True)
class _Atoms:
    """In the order of their packets, and within a packet in the order of the bytes."""

    packet: Indices
    start: NDArray[np.int64]
    length: NDArray[np.int64]
    partner: NDArray[np.int32]
    final: Mask  # it has a partner for good


def pair_segments(block: Block, rows: Indices, ledger: Ledger, pair: Pairer) -> tuple[Indices, Records]:
    """Pair TCP data among `rows` by sequence number. Return the rows used, and what is left of them."""
    rows = rows[is_segment(take(block.packets, rows))]
    overdue = block.settled[rows] | ledger.conversations.table["resegmented"][block.conversation[rows]]
    if not len(rows := _on_both_sides(block, rows, overdue)):
        return rows, concatenate([])
    frames = block.take(rows)
    sequence = ledger.conversations.as_at_egress(frames.packets)["sequence"]
    _, first, stream = np.unique(frames.conversation, return_index=True, return_inverse=True)
    # Sequence numbers wrap, so they count from one packet of the stream, which is put in the middle of their range.
    offset = (sequence - sequence[first][stream] + np.uint32(1 << 31)).astype(np.int64)
    used, unpaired, source = _pair_pieces(frames, (stream << _STREAM_BITS) + offset, ledger, pair)
    return rows[used], take(unpaired, used[source])


def pair_datagrams(block: Block, rows: Indices, keys: Keys, ledger: Ledger, pair: Pairer) -> Indices:
    """Pair UDP data among `rows` that GSO cut or GRO merged. Return the rows used, which leave no remainder.

    UDP numbers no bytes. But a large frame begins as its first datagram does, so the two differ only in length. Such
    a couple is an *anchor*, and in each capture the packets from one anchor to the next (a *stretch*) lie end to end.
    """
    table = ledger.conversations.table
    rows = rows[(table["proto"][block.conversation[rows]] == _UDP) & block.settled[rows]]
    rows = rows[~is_fragment(take(block.packets, rows)) & (block.packets["payload_bytes"][rows] > 0)]
    if not len(rows := _on_both_sides(block, rows, block.settled[rows])):
        return rows
    lane = 2 * block.conversation[rows].astype(np.intp) + (block.packets["flow"][rows] & 1)
    order = gather(lane, block.packets["time_ns"][rows])
    rows, lane = rows[order], lane[order]
    packets = take(block.packets, rows)
    partner, length = join(packets, keys[rows] - length_term(packets)), packets["payload_bytes"].astype(np.int64)
    if not (partner >= 0).any():
        return rows[:0]

    # For each row: the row that opens its stretch, the row that opens it in the other capture, and its bytes in both.
    opens = (partner >= 0) | starts(lane)
    head = np.flatnonzero(opens)[np.cumsum(opens) - 1]
    twin, total = partner[head], np.bincount(head, length, len(rows))
    anchored, balanced = twin >= 0, total[head] == total[twin]
    # Two packets may begin alike by chance. Only a stretch with the same bytes in both captures shows offload.
    table["resegmented"][block.conversation[rows[anchored & balanced]]] = True
    # A stretch is `over` once the next has begun in both captures, or its anchor has waited as long as a packet may.
    # Until then it may grow, even if its bytes balance: a frame whose first datagram is lost has no anchor of its own.
    latest = np.isin(head, head[np.roll(starts(lane), -1)])
    waiting = np.bincount(head, latest, len(rows)) > 0
    over = ~(waiting[head] | waiting[twin]) | block.due[rows[head]] | block.due[rows[twin]]

    before = np.cumsum(length) - length
    offset, frame_bytes = before - before[head], np.maximum(length[head], length[twin])
    # If more left the path than entered it, the other capture missed some, and only the anchor's own frame is certain.
    hops = packets["ttl"][head].astype(np.int64) - packets["ttl"][twin]
    entering = np.where(hops, hops > 0, packets["time_ns"][head] < packets["time_ns"][twin])
    certain = np.where(entering, total[head] >= total[twin], total[head] <= total[twin]) | (offset < frame_bytes)
    chosen = anchored & over & certain & table["resegmented"][block.conversation[rows]]
    if not chosen.any():
        return rows[:0]
    missing_bytes = np.where(chosen, np.maximum(total[twin] - total[head], 0), 0).astype(np.int64)
    offset += _lost_before(packets["time_ns"], offset, head, twin, missing_bytes)
    start = (np.minimum(head, twin) << _STREAM_BITS) + offset
    used, unpaired, source = _pair_pieces(block.take(rows[chosen]), start[chosen], ledger, pair)
    # What is missing of a large frame is lost, and counts as datagrams of the size that the other capture shows.
    datagram_bytes = np.minimum(length[head], length[twin])[chosen]
    used |= length[chosen] > datagram_bytes
    ledger.add_strays(_cut(take(unpaired, used[source]), datagram_bytes[source[used[source]]]), copies=False)
    return rows.compress(chosen).compress(used)


def _lost_before(
    time_ns: NDArray[np.int64], offset: NDArray[np.int64], head: Indices, twin: Indices, missing: NDArray[np.int64]
) -> NDArray[np.int64]:
    """Return, for each datagram, how many of the bytes that are `missing` from its stretch lie before it.

    Missing bytes are normally taken to be the stretch's last. But if one frame lost a datagram and the next lost its
    first, the second frame's datagrams would fill the hole in the first, and seem late by the time between the frames.
    So a datagram that follows a pause moves on to a later frame, if that gives it nearly the delay of the anchor.
    """
    rows, lost_bytes = np.flatnonzero(missing * offset), np.zeros(len(head), np.int64)
    since_ns = time_ns - time_ns[head]
    near_ns = (time_ns[rows] - time_ns[rows - 1]) // _NEARLY_PARTS
    # The rows are in order of stretch, and then of time. Complex numbers sort that way.
    frame = np.searchsorted(head + 1j * since_ns, twin[rows] + 1j * (since_ns[rows] + near_ns), side="right") - 1
    moves = since_ns[rows] - since_ns[frame] < near_ns
    lost_bytes[rows] = np.clip((offset[frame] - offset[rows]) * moves, 0, missing[rows])
    origin = head << _STREAM_BITS
    return np.asarray(np.maximum.accumulate(origin + lost_bytes) - origin)


def pair_fragments(block: Block, rows: Indices, ledger: Ledger, pair: Pairer) -> Indices:
    """Pair datagrams with their fragments among `rows`, and return the rows used.

    A packet of the ingress capture counts once, at the time of the last of its bytes in the egress capture.
    """
    packets = take(block.packets, rows)
    if not (fragment := is_fragment(packets)).any():
        return rows[:0]
    ends = (ledger.conversations.table[field][block.conversation[rows]] for field in ("src", "dst", "proto"))
    datagram = mix(*ends, packets["ip_id"], packets["ip_id_high"])
    side = sides(packets)
    shared = np.intersect1d(np.intersect1d(datagram[side == INGRESS], datagram[side == EGRESS]), datagram[fragment])
    if not (chosen := np.isin(datagram, shared)).any():
        return rows[:0]
    rows, fragment, side = rows[chosen], fragment[chosen], side[chosen]
    parts = block.take(rows)
    packets = parts.packets
    number = np.searchsorted(shared, datagram[chosen])
    origin = number << _STREAM_BITS
    # A fragment that overtook its datagram's first fragment has no ports, and so a conversation of its own. Give all
    # parts of a datagram one conversation, taken from the ingress, so that they can be paired.
    conversation = np.zeros(len(shared), np.int32)
    conversation[number[side == INGRESS]] = parts.conversation[side == INGRESS]
    start = np.where(fragment, packets["sequence"], 0).astype(np.int64)
    end = np.where(packets["flags"] & MORE_FRAGMENTS, start + np.maximum(packets["payload_bytes"], 1), _DATAGRAM_END)
    atoms = _pair_atoms(replace(parts, conversation=conversation[number]), origin + start, origin + end, pair)

    first, other = np.flatnonzero(starts(atoms.packet)), atoms.packet[atoms.partner]
    # A packet is covered if all its atoms have partners. It is whole if the packets of those partners are covered too.
    covered = np.logical_and.reduceat(atoms.final, first)
    whole = covered & np.logical_and.reduceat(covered[other], first)
    matched = whole & (side == INGRESS)
    last = take(packets, other[first[matched]])
    last["time_ns"] = np.maximum.reduceat(packets["time_ns"][other], first)[matched]
    _record(take(packets, matched), last, parts.conversation[matched], ledger)
    used = matched.copy()
    used[other[matched[atoms.packet]]] = True
    # A fragment that came through while another of its datagram did not is neither a packet nor a loss of its own.
    orphans = covered & ~used & (parts.due | np.logical_or.reduceat(parts.due[other], first))
    ledger.orphans += int(np.count_nonzero(orphans))
    return rows.compress(used | orphans)


def _on_both_sides(block: Block, rows: Indices, overdue: Mask) -> Indices:
    """Return those of `rows` whose conversation has overdue packets in both captures. Mere loss leaves them in one."""
    conversation, side = block.conversation[rows], block.packets["flow"][rows] & 1
    shared = np.intersect1d(conversation[overdue & (side == INGRESS)], conversation[overdue & (side == EGRESS)])
    return rows[np.isin(conversation, shared)]


def _pair_pieces(
    frames: Block, start: NDArray[np.int64], ledger: Ledger, pair: Pairer
) -> tuple[Mask, Records, Indices]:
    """Record each range that one frame of each capture share as a packet with its own headers, as on the wire.

    Gives the frames that had such a piece, the pieces that found no partner, and the frame that each is from.
    """
    packets = frames.packets
    atoms = _pair_atoms(frames, start, start + packets["payload_bytes"], pair)
    other = np.where(atoms.final, atoms.packet[atoms.partner], -1)
    first = np.flatnonzero(starts(atoms.packet, other))
    source, other = atoms.packet[first], other[first]
    pieces = _resized(take(packets, source), np.add.reduceat(atoms.length, first))
    pieces["sequence"] += (atoms.start[first] - start[source]).astype(np.uint32)
    # A piece's payload is unknown, so its digest must not equal that of any packet.
    pieces["digest"] = mix(pieces["digest"], pieces["sequence"], pieces["flow"])

    matched = (other >= 0) & (sides(pieces) == INGRESS)
    _record(take(pieces, matched), take(packets, other[matched]), frames.conversation[source[matched]], ledger)
    whole_bytes = np.maximum(packets["payload_bytes"][source], packets["payload_bytes"][other])
    ledger.pieces += int(np.count_nonzero(matched & (pieces["payload_bytes"] < whole_bytes)))
    ledger.conversations.table["resegmented"][frames.conversation[source[matched]]] = True
    used = np.zeros(len(packets), np.bool_)
    used[source[other >= 0]] = True
    return used, take(pieces, other < 0), source[other < 0]


def _resized(packets: Records, payload_bytes: NDArray[np.int64]) -> Records:
    """Shorten the packets' payloads in place. Their headers stay."""
    packets["size"] -= packets["payload_bytes"] - payload_bytes.astype(np.uint32)
    packets["payload_bytes"] = payload_bytes
    return packets


def _cut(packets: Records, most_bytes: NDArray[np.int64]) -> Records:
    """Return each packet as several, of at most that much payload. No offload makes over _MOST_ATOMS_PER_PACKET."""
    length = packets["payload_bytes"].astype(np.int64)
    most_bytes = np.maximum(most_bytes, -(-length // _MOST_ATOMS_PER_PACKET))
    source, place = _spread(-(-length // most_bytes))
    return _resized(take(packets, source), np.minimum(length[source] - place * most_bytes[source], most_bytes[source]))


def _spread(counts: NDArray[np.int64]) -> tuple[Indices, Indices]:
    """Return, for rows that each have that many parts: every part's row, and its place among the parts of that row."""
    row = np.repeat(np.arange(len(counts)), counts)
    return row, np.arange(len(row)) - (np.cumsum(counts) - counts)[row]


def _pair_atoms(block: Block, start: NDArray[np.int64], end: NDArray[np.int64], pair: Pairer) -> _Atoms:
    cuts = np.sort(np.concatenate([start, end]))
    cuts = cuts[starts(cuts)]
    first = np.searchsorted(cuts, start)
    counts = np.searchsorted(cuts, end) - first
    # Refuse input that would make too many atoms for the memory. Each packet may make _MOST_ATOMS_PER_PACKET, as
    # offload does, up to a few million in all. On top of that come two for each packet, and _SPARE_ATOMS.
    if counts.sum() > min(_MOST_ATOMS_PER_PACKET * len(start), 4 * _SPARE_ATOMS) + 2 * len(start) + _SPARE_ATOMS:
        raise InputError(
            f"{len(start):,} TCP segments or fragments overlap in {counts.sum():,} pieces, "
            "far more than offload and retransmissions explain"
        )
    packet, place = _spread(counts)
    cut = first[packet] + place
    partner, ready = pair(block.take(packet), mix(cut))
    return _Atoms(packet, cuts[cut], cuts[cut + 1] - cuts[cut], partner, (partner >= 0) & ready & ready[partner])


def _record(ingress: Records, egress: Records, conversation: NDArray[np.int32], ledger: Ledger) -> None:
    """Enter the rows of `ingress` and `egress` as pairs."""
    count = len(ingress)
    ready = np.ones(2 * count, np.bool_)
    block = Block(concatenate([ingress, egress]), np.tile(conversation, 2), ready, ready)
    ledger.add_pairs(block, np.roll(np.arange(2 * count, dtype=np.int32), count), ready, ~ready)
