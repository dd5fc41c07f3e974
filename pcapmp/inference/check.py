"""Runs a link on every packet, and keeps what it does not explain.

A packet may be later than the link says by a *band*, which covers timestamps and timers. That lateness is added to
every delay that the model predicts. Any more is time that the link *lost*, to something that is not in the captures,
and the replay is put back by as much. So it never drifts from the trace, and `others` can read what took the time.
"""

from typing import NamedTuple

import numpy as np

from pcapmp.inference.gaps import backlog_ns
from pcapmp.inference.links import Link
from pcapmp.inference.packets import Packets
from pcapmp.model.traffic import Floats
from pcapmp.runtime.compiled import kernel

_PLATEAU_PACKETS = 8  # that found the queue empty and were all equally late: a longer route, and no queue


class Checked(NamedTuple):
    """For each packet of a piece, in the order of service."""

    done_ns: Floats  # when it left the queue
    late_ns: Floats  # within the band, and what a longer route added
    lost_ns: Floats | None  # the time that the link lost before it, or gained if negative. None if it lost none
    detour_ns: float  # the most that a longer route added


class Check:
    """Follows one link through the pieces of a trace."""

    def __init__(self, link: Link) -> None:
        self._link, self._detour_ns = link, 0.0
        self._state = self._before = np.full(2, -np.inf)  # when the link, and a shaper's peak rate, are free again
        self.band_ns = np.inf if link.stated else link.usual_work_ns + 1.5 * link.noise_ns * link.explains

    def follow(self, packets: Packets, work_ns: Floats) -> Checked:
        """Check the next piece."""
        self._before, done_ns = self._state, self._link.done_ns(packets)
        checked = self._run(packets, work_ns, done_ns, self.band_ns)
        if checked.lost_ns is None or not (detours_ns := self._detours_ns(packets, work_ns, done_ns)).any():
            return checked
        # A standing queue of hidden traffic looks like a detour too, but then the link goes on losing time.
        after, detoured = self._state, self._run(packets, work_ns, done_ns - detours_ns, self.band_ns)
        if detoured.lost_ns is None or 10 * np.count_nonzero(detoured.lost_ns) < np.count_nonzero(checked.lost_ns):
            return detoured._replace(late_ns=detoured.late_ns + detours_ns, detour_ns=float(detours_ns.max()))
        self._state, self._detour_ns = after, 0.0
        return checked

    def exactly(self, packets: Packets, work_ns: Floats, checked: Checked) -> Checked:
        """Check the last piece again, and put all lateness down to lost time, as is right beside other traffic."""
        band_ns = self._link.usual_work_ns if self._link.bucket_ns else 0.0
        again = self._run(packets, work_ns, checked.done_ns, band_ns)
        detours_ns = self._link.done_ns(packets) - checked.done_ns
        return again._replace(late_ns=again.late_ns + detours_ns, detour_ns=checked.detour_ns)

    def _run(self, packets: Packets, work_ns: Floats, done_ns: Floats, band_ns: float) -> Checked:
        link, self._state = self._link, self._before.copy()
        late_ns, lost_ns = np.empty((2, len(work_ns)))
        line = link.bucket_ns, link.peak_share, link.peak_share * link.usual_work_ns, float(band_ns)
        misses = _follow(packets.arrival_ns, done_ns, work_ns, line, self._state, late_ns, lost_ns)
        return Checked(done_ns, late_ns, lost_ns if misses else None, 0.0)

    def _detours_ns(self, packets: Packets, work_ns: Floats, done_ns: Floats) -> Floats:
        """Return what a change of route added to each packet's delay, read from those that found the queue empty."""
        idle = np.flatnonzero(backlog_ns(packets.arrival_ns, work_ns) <= work_ns + 1)
        extra_ns = done_ns[idle] - packets.arrival_ns[idle] - work_ns[idle] * (not self._link.bucket_ns)
        detours_ns = np.zeros(len(work_ns))
        if len(idle) < _PLATEAU_PACKETS:
            return detours_ns
        runs_ns = np.lib.stride_tricks.sliding_window_view(extra_ns, _PLATEAU_PACKETS)
        lowest_ns = runs_ns.min(axis=1)
        flat = runs_ns.max(axis=1) - lowest_ns <= np.minimum(self.band_ns, lowest_ns / 8 + self._link.noise_ns)
        # Each level holds from the first packet of its plateau until the next plateau begins.
        levels_ns = np.r_[self._detour_ns, np.where(lowest_ns > 2 * self.band_ns, lowest_ns, 0)[flat]]
        self._detour_ns = float(levels_ns[-1])
        counts = np.diff(np.r_[0, idle[: len(flat)][flat], len(work_ns)])
        found_ns: Floats = np.minimum(np.repeat(levels_ns, counts), np.maximum(done_ns - packets.arrival_ns, 0))
        return found_ns


@kernel
def _follow(
    arrival_ns: Floats,
    done_ns: Floats,
    work_ns: Floats,
    line: tuple[float, float, float, float],
    state: Floats,
    late_ns: Floats,
    lost_ns: Floats,
) -> int:
    """Fill in each packet's lateness and lost time, and return how many packets fell outside the band."""
    bucket_ns, peak_share, lead_ns, band_ns = line
    free_ns, peak_free_ns, misses = state[0], state[1], 0
    for j in range(len(arrival_ns)):
        now_ns = arrival_ns[j]
        free_ns = max(free_ns, now_ns) + work_ns[j]
        peak_free_ns = max(peak_free_ns, now_ns) + work_ns[j] * peak_share
        late, lost = done_ns[j] - max(free_ns - bucket_ns, peak_free_ns - lead_ns, now_ns), 0.0
        if late > band_ns:
            lost, misses = done_ns[j] - band_ns + bucket_ns - free_ns, misses + 1
        elif late < -band_ns:
            lost, misses = min(max(done_ns[j] + band_ns + bucket_ns, now_ns) - free_ns, 0.0), misses + 1
        free_ns += lost
        late_ns[j], lost_ns[j] = min(late, band_ns), lost
    state[0], state[1] = free_ns, peak_free_ns
    return misses
