"""The record of every packet whose fate is known. Times are still those of each capture's own clock."""

import functools

import numpy as np
from numpy.typing import NDArray

from pcapmp.capture.records import SHORT_DIGEST, TCP_SEGMENT
from pcapmp.matching.conversations import Conversations
from pcapmp.matching.identity import EGRESS, INGRESS, Mask, Records, is_tcp, take
from pcapmp.matching.ordering import UNDECIDED, Rows
from pcapmp.matching.pairing.block import Block
from pcapmp.matching.pairing.headers import HeaderLog, Integers, headers_word, note_headers, note_mark
from pcapmp.matching.pairing.sequences import StreamLog, note_segment
from pcapmp.matching.traces import BARE_ACK, DUPLICATE, NO_SIGN
from pcapmp.runtime.compiled import kernel
from pcapmp.runtime.intrinsics import AHEAD, prefetch, unsigned
from pcapmp.runtime.workspace import Workspace

_FIRST_ROWS = 1 << 18  # by this many matched packets, enough of a file has been read to guess how many it holds
# How many unmatched packets of each capture are kept as examples. They are enough for the two captures' examples to
# overlap in time, even if those of one capture begin with a burst of loss.
_EXAMPLES = 1 << 14


class Log:
    """Rows that are only appended to."""

    def __init__(self, workspace: Workspace, *, strays: bool, frames: bool) -> None:
        self.count = 0
        self.expected = 0  # a guess at the final number of rows; copying is slow, so the log grows straight to it
        self._allocate = functools.partial(Rows.empty, workspace=workspace, strays=strays, frames=frames)
        self._rows = self._allocate(0)

    @property
    def rows(self) -> Rows:
        return self._rows.part(0, self.count)

    def room(self, count: int) -> Rows:
        """Return space for that many rows after the last."""
        needed = self.count + count
        if needed > len(self._rows.time_ns):
            # Go straight to the `expected` size, unless it rests on too few rows or has proved too low. Then double.
            capacity = self.expected if _FIRST_ROWS < needed < self.expected else 2 * needed
            old, self._rows = self.rows, self._allocate(max(capacity, needed + needed // 4, _FIRST_ROWS))
            self.rows.assign(old)
        return self._rows.part(self.count, needed)

    def extend(self, count: int) -> Rows:
        """Add that many rows, for the caller to fill."""
        rows = self.room(count)
        self.count += count
        return rows


class Ledger:
    """Pairs hold the ingress and the egress timestamp. Strays hold their one timestamp, and a status."""

    def __init__(self, overhead_bytes: int, workspace: Workspace, frames: bool = False) -> None:
        self.conversations = Conversations()
        self.pairs = Log(workspace, strays=False, frames=frames)
        self.strays = Log(workspace, strays=True, frames=frames)
        self.headers, self.sequences = HeaderLog(), StreamLog()
        self.inferred = 0  # matches among identical packets, which depend on which of those packets were lost
        self.pieces = (
            0  # pairs cut from a larger frame of the ingress capture, or merged into one of the egress capture
        )
        self.orphans = 0  # fragments that came through, of datagrams that did not
        self.short_strays = 0  # strays that the capture cut before the end of their digest
        self.records_per_packet = np.ones(2, np.int64)  # for each side; more than 1 where a mirror copies them all
        self.examples: tuple[list[Records], list[Records]] = ([], [])  # of each side's strays, with all their fields
        self._overhead_bytes = overhead_bytes
        self._notes = np.empty((3, 0, 4), np.int64)  # where a round writes its rows for those two logs

    def add_pairs(self, block: Block, partner: NDArray[np.int32], ready: Mask, done: Mask) -> None:
        """Record the pairs of which both packets are ready, and mark them as done."""
        conversations, room = self.conversations, self.pairs.room(len(partner) // 2)
        given = (block.packets, block.conversation, partner, ready)
        if self._notes.shape[1] < len(room.time_ns):
            self._notes = np.empty((3, 2 * len(room.time_ns), 4), np.int64)
        earlier, marks, ranges = notes = self._notes[0], self._notes[1], self._notes[2]
        tables = conversations.table, conversations.twin_of_flow
        counts = _add_pairs(given, done, room, tables, notes, self._overhead_bytes)
        self.pairs.count += counts[0]
        self.headers.keep(earlier[: counts[1], :2], marks[: counts[2]])
        self.sequences.keep_ranges(ranges[: counts[3]])

    def add_strays(self, packets: Records, copies: bool) -> None:
        rows, side = self.strays.extend(len(packets)), packets["flow"] & 1
        rows.time_ns[:], rows.flow[:] = packets["time_ns"], packets["flow"]
        rows.size[:] = packets["size"] + self._overhead_bytes
        rows.status["side"], rows.status["fate"] = side, DUPLICATE if copies else UNDECIDED
        bare = is_tcp(packets) & (packets["payload_bytes"] == 0) & (packets["acknowledgement"] != 0)
        rows.status["sign"] = np.where(bare, BARE_ACK, NO_SIGN)
        if len(rows.frames):
            rows.frames["ingress"] = packets["frame"] * (side == INGRESS)
            rows.frames["egress"] = packets["frame"] * (side == EGRESS)
        if not copies:
            self.short_strays += int(np.count_nonzero(packets["flags"] & SHORT_DIGEST))
            self.sequences.keep_strays(packets, self.strays.count - len(packets))

    def give_up(self, packets: Records) -> None:
        """Record packets that waited for a partner in vain. It keeps the first few whole, to find out why."""
        self.add_strays(packets, copies=False)
        for side, kept in enumerate(self.examples):
            if len(packets) and (room := _EXAMPLES - sum(map(len, kept))):
                rows = np.flatnonzero(packets["flow"] & 1 == side)[:room]
                kept += [take(packets, rows)] if len(rows) else []

    def add_halves(self, pairs: Rows, side: int, fate: int = UNDECIDED) -> None:
        """Record as strays what one capture saw of these pairs, which turned out not to be trustworthy."""
        rows = self.strays.extend(len(pairs.time_ns))
        rows.time_ns[:] = pairs.time_ns if side == INGRESS else pairs.other_ns
        rows.size[:], rows.flow[:] = pairs.size, pairs.flow
        rows.status["side"], rows.status["fate"], rows.status["sign"] = side, fate, NO_SIGN
        if len(rows.frames):
            rows.frames[:] = pairs.frames
            rows.frames["egress" if side == INGRESS else "ingress"] = 0


@kernel
def _add_pairs(
    given: tuple[Records, NDArray[np.int32], NDArray[np.int32], Mask],
    done: Mask,
    room: Rows,
    tables: tuple[Records, NDArray[np.int32]],
    notes: tuple[Integers, Integers, Integers],
    overhead_bytes: int,
) -> tuple[int, int, int, int]:
    """Write the pairs that are ready, and return how many rows went into `room` and into each of `notes`."""
    packets, conversation, partner, ready = given
    conversations, twin_of_flow = tables
    count = earlier = marks = ranges = 0
    for row in range(len(packets)):
        if done[row] or partner[row] < 0 or packets[row]["flow"] & 1:
            continue
        other = unsigned(partner[row])
        if not (ready[row] and ready[other]):
            continue
        prefetch(conversations, conversation[min(row + AHEAD, len(packets) - 1)])
        done[row] = done[other] = True
        ingress, egress, place = packets[row], packets[other], unsigned(count)
        ingress_ns, egress_ns = ingress["time_ns"], egress["time_ns"]
        room.time_ns[place], room.other_ns[place] = ingress_ns, egress_ns
        room.size[place], room.flow[place] = ingress["size"] + overhead_bytes, ingress["flow"]
        if len(room.frames):
            room.frames[place]["ingress"], room.frames[place]["egress"] = ingress["frame"], egress["frame"]
        count += 1

        gap_ns, totals = egress_ns - ingress_ns, conversations[unsigned(conversation[row])]
        word = headers_word(ingress, egress)
        if word != totals["headers"]:
            earlier = note_headers(totals, word, notes[0], earlier)
            twin_of_flow[egress["flow"]] = ingress["flow"]
        if ingress["ecn"] != egress["ecn"]:
            marks = note_mark(ingress, egress, notes[1], marks)
        if ingress["flags"] & TCP_SEGMENT:
            ranges = note_segment(totals, conversation[row], ingress, notes[2], ranges)
        totals["pairs"] += 1
        totals["ttl_votes"] += np.int64(ingress["ttl"] > egress["ttl"]) - np.int64(ingress["ttl"] < egress["ttl"])
        totals["gap_min_ns"] = min(totals["gap_min_ns"], gap_ns)
        totals["gap_max_ns"] = max(totals["gap_max_ns"], gap_ns)
        totals["gap_sum_ns"] += gap_ns
        totals["first_ns"] = min(totals["first_ns"], ingress_ns)
        totals["last_ns"] = max(totals["last_ns"], ingress_ns)
    return count, earlier, marks, ranges
