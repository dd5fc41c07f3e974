"""What `annotate` says about each frame of the ingress capture."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pcapmp.matching import traces
from pcapmp.matching.traces import Matched
from pcapmp.runtime.workspace import Workspace

# What became of a frame. An offloaded frame is several packets on the wire, and gets the highest of their outcomes.
_NONE, _DUPLICATE, _UNEXPECTED, _OUTSIDE, _MATCHED, _LOST = range(6)
_OUTCOME_OF_FATE = {
    traces.DUPLICATE: _DUPLICATE,
    traces.UNEXPECTED: _UNEXPECTED,
    traces.OUTSIDE: _OUTSIDE,
    traces.LOST: _LOST,
}
# People search these for "lost" and "late", so no other comment may contain either word.
_WORDS = {
    _DUPLICATE: "duplicate: a further copy of a packet",
    _UNEXPECTED: "unexpected: it left the path, but was not seen to enter",
    _OUTSIDE: "outside: the other capture did not cover this moment",
    _LOST: "lost",
}
_CHUNK_ROWS = 1 << 18  # numpy works on this many packets at once, so that its temporary arrays stay small


class Comments:
    """Each frame's outcome, by frame number. It takes 13 bytes a frame; the text is made batch by batch."""

    def __init__(self, matched: Matched, one_file: bool, late_ns: int | None, only: bool, workspace: Workspace) -> None:
        """Note each frame's outcome. With `one_file`, the capture holds both points, and so a packet has two frames."""
        pairs, strays = matched.traces.frames, matched.unmatched.frames
        assert pairs is not None and strays is not None
        self.lost = self.late = 0  # among the frames given so far
        self._late_ns, self._only = late_ns, only
        self._partner_words = "paired with frame" if one_file else "egress frame"
        sides = [("ingress", "egress"), ("egress", "ingress")][: 1 + one_file]
        count = 1 + max(int(frames[side].max(initial=0)) for frames in (pairs, strays) for side, _ in sides)
        self._outcome, self._delay_ns, self._partner = (workspace.array(count, kind) for kind in ("u1", "i8", "u4"))
        self._outcome[:], self._delay_ns[:] = _NONE, -1

        for start in range(0, len(pairs), _CHUNK_ROWS):
            rows = slice(start, start + _CHUNK_ROWS)
            delay_ns = matched.traces.departure_ns[rows] - matched.traces.arrival_ns[rows]
            for side, other in sides:
                frame = pairs[side][rows]
                self._outcome[frame] = _MATCHED
                np.maximum.at(self._delay_ns, frame, delay_ns)
                slowest = delay_ns == self._delay_ns[frame]
                self._partner[frame[slowest]] = pairs[other][rows][slowest]
        for fate, outcome in _OUTCOME_OF_FATE.items():
            for side, _ in sides:
                np.maximum.at(self._outcome, strays[side][matched.unmatched.fate == fate], outcome)
        self._outcome[0] = _NONE  # frame 0 stands for "not in this capture"
        elsewhere = (matched.unmatched.fate == traces.LOST) & (strays["ingress"] == 0)
        self.lost_elsewhere = 0 if one_file else int(np.count_nonzero(elsewhere))

    def of_frames(self, numbers: NDArray[np.int64]) -> pa.Array:
        """Return the comments of these frames: empty for none, and null for a frame that is not to be written."""
        known = np.where(numbers < len(self._outcome), numbers, 0)
        outcome, delay_ns = self._outcome[known], self._delay_ns[known]
        lost, through = outcome == _LOST, outcome == _MATCHED
        late = np.zeros_like(through) if self._late_ns is None else through & (delay_ns > self._late_ns)
        self.lost += int(np.count_nonzero(lost))
        self.late += int(np.count_nonzero(late))

        whole_ms, rest_ns = np.divmod(delay_ns.clip(0), 1_000_000)
        fraction = pc.utf8_lpad(_text(rest_ns), 6, "0")
        partner = f" ms, {self._partner_words} "
        delay = _joined(pc.if_else(late, "late: delay ", "delay "), _text(whole_ms), ".", fraction, partner)
        words = pa.array([_WORDS.get(code, "") for code in range(_LOST + 1)]).take(outcome)
        words = pc.if_else(lost & (delay_ns >= 0), "lost in part: some of its segments came through", words)
        comments = pc.if_else(through, _joined(delay, _text(self._partner[known])), words)
        if not self._only:
            return comments
        # Leaving frames out renumbers the rest, so each one says which it was.
        return pc.if_else(lost | late, _joined(comments, ", originally frame ", _text(numbers)), None)


def _text(numbers: NDArray[np.integer]) -> pa.Array:
    return pa.array(numbers).cast(pa.string())


def _joined(*pieces: pa.Array | str) -> pa.Array:
    return pc.binary_join_element_wise(*pieces, "")
