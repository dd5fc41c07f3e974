"""Brings the egress timestamps onto the ingress clock, only as far as the delays give evidence."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pcapmp.errors import InputError, Notice
from pcapmp.matching.clocks.drift import WILDEST_DRIFT, Drift, best_skew, explains, find_drift, is_possible
from pcapmp.matching.clocks.false_pairs import find_false_pairs
from pcapmp.matching.clocks.floors import CHUNK_ROWS, Floor, floors
from pcapmp.matching.clocks.resolution import hidden_tick_ns, too_coarse
from pcapmp.matching.clocks.steps import MOST_STEPS, SAME_SIZE, Step, find_step, suspect_step
from pcapmp.matching.clocks.timescales import excess_of, find_mixture
from pcapmp.matching.directions import LONGEST_BASE_DELAY_NS
from pcapmp.matching.ordering import NO_FLOW, Rows
from pcapmp.matching.reading.feed import Coverage
from pcapmp.matching.traces import Clock
from pcapmp.options import ClockMode
from pcapmp.units import format_duration

_NEAR_POINTS = 16  # of a floor, just before a step: enough that one of them met an empty queue


@dataclass
class Correction:
    """What was taken off the egress timestamps."""

    offset_ns: int = 0
    skew: float = 0.0
    first_ns: int = 0  # the egress capture's first timestamp
    steps: list[tuple[int, int]] = field(default_factory=list)  # the egress time just before each, and its size
    mixed: bool = False  # the captures mix TAI and UTC
    excess_ns: tuple[int, int] = (0, 0)  # what that mixture adds to forward and to reverse packets' egress times
    relative: bool = False
    warnings: list[Notice] = field(default_factory=list)

    @property
    def clock(self) -> Clock:
        corrected = bool(self.offset_ns or self.skew or self.steps or self.mixed)
        return Clock(corrected, self.offset_ns, self.skew * 1e6, self.relative)

    def apply(
        self, egress_ns: NDArray[np.int64], stepped: bool | None = None, reverse: NDArray[np.bool_] | None = None
    ) -> NDArray[np.int64]:
        """Return the corrected times of egress packets that belong to no pair.

        Where it is known, `stepped` says whether they lie after all steps or before them, and `reverse` gives the
        direction of each one's packet.
        """
        if self.mixed and reverse is not None:
            egress_ns = egress_ns - np.where(reverse, self.excess_ns[1], self.excess_ns[0])
        for time_ns, size_ns in self.steps:
            # A clock that was set back shows some times twice. Those are taken to be from before the step.
            later = (egress_ns > time_ns) | ((egress_ns < self.first_ns) & (size_ns < 0))
            egress_ns = egress_ns - size_ns * (later if stepped is None else stepped)
        return egress_ns - self.offset_ns - _drifted_ns(egress_ns - self.first_ns, self.skew)


class Synchroniser:
    """A synchroniser corrects the pairs in place. Those that it cannot trust get NO_FLOW, and it keeps copies."""

    def __init__(self, pairs: Rows, sign_of_flow: NDArray[np.int8], coverage: Coverage) -> None:
        self.correction = Correction(first_ns=coverage.first_ns[1])
        self.set_aside: list[Rows] = []  # around a step
        self.false_pairs: list[Rows] = []
        self._pairs, self._sign_of_flow = pairs, sign_of_flow
        self._stated_resolution_ns, self._rewind_ns = coverage.resolution_ns, coverage.rewind_ns
        self._resolution_ns = max(coverage.resolution_ns, hidden_tick_ns(pairs, sign_of_flow))
        self._floors = floors(pairs, sign_of_flow)

    def run(self, mode: ClockMode) -> None:
        self._drop_false_pairs()
        if mode != "sync":
            self._mend_timescales()
            self._correct(mode)
        elif (lowest_ns := self._lowest_ns()) <= -self._resolution_ns:
            raise InputError(
                f"with --clock sync, packets leave up to {format_duration(-lowest_ns)} before they enter: "
                "the clocks differ; use --clock auto"
            )
        self._report_what_remains()

    def _correct(self, mode: ClockMode) -> None:
        doubtful = self._mend_steps()
        drift = Drift()
        if mode == "skew":
            drift = find_drift(self._pairs, self._sign_of_flow, self._floors, self._resolution_ns)
            drift = Drift(drift.skew or best_skew(self._floors), True)
            if abs(drift.skew) > WILDEST_DRIFT:
                raise InputError(
                    f"with --clock skew, the delays would have a clock drift by {drift.skew:+.1%}: "
                    "that is a queue or a step; use --clock auto"
                )
        elif mode == "auto":
            drift = self._drift()
        if drift.certain and drift.skew:
            self._take_off_skew(drift.skew)
        if doubtful := doubtful or suspect_step(self._pairs, self._sign_of_flow, self._floors, self._resolution_ns):
            self._warn(
                f"the lowest delay jumps by {self._describe(doubtful)}: either a clock was set or the path changed; "
                "the jump was not corrected (--window shows each part)"
            )
        if self._impossible() or mode != "auto" or self.correction.skew or self.correction.steps:
            self._take_off_offset()
        elif drift.skew:
            self._warn(
                f"the lowest delay changes steadily by {abs(drift.skew) * 1e6:.3g} µs a second, as it would with a "
                "growing queue or with drifting clocks; nothing was corrected (--clock skew takes it as drift)"
            )

    def _report_what_remains(self) -> None:
        if notice := too_coarse(self._pairs, self._sign_of_flow, self._resolution_ns):
            self.correction.warnings.append(notice)
        elif self._resolution_ns > self._stated_resolution_ns:  # no capture has warned of this tick
            tick = format_duration(self._resolution_ns)
            message = (
                f"the timestamps are coarse: they move in ticks of {tick}, so each delay may be wrong by that much"
            )
            self.correction.warnings.append(Notice("timestamps", message))
        round_trip_ns = sum(floor.lowest_ns for floor in self._floors)
        if len(self._floors) == 2 and round_trip_ns > 2 * LONGEST_BASE_DELAY_NS:
            self._warn(
                f"even the quickest round trip takes {format_duration(round_trip_ns)}, which no offset explains: a "
                "capture may have one clock for what it received and another for what it sent, such as TAI and UTC"
            )

    def _lowest_ns(self) -> int:
        return min(floor.lowest_ns for floor in self._floors)

    def _warn(self, message: str) -> None:
        self.correction.warnings.append(Notice("clock", message))

    def _refresh(self) -> None:
        self._floors = floors(self._pairs, self._sign_of_flow)

    def _drop_false_pairs(self) -> None:
        rows = find_false_pairs(self._pairs, self._sign_of_flow, self._floors, self._resolution_ns)
        if rows is not None:
            self.false_pairs.append(self._pairs.copy_of(rows))
            self._pairs.flow[rows] = NO_FLOW
            self._refresh()

    def _mend_timescales(self) -> None:
        """Put each egress time on the timescale of its packet's ingress time, so that the pairs stay in order."""
        if (mixture := find_mixture(self._pairs, self._sign_of_flow, self._floors)) is None:
            return
        for start in range(0, len(self._pairs.time_ns), CHUNK_ROWS):
            part = self._pairs.part(start, start + CHUNK_ROWS)
            part.other_ns[:] -= excess_of(part.other_ns - part.time_ns, mixture.lead_ns)
        self._refresh()
        self.correction.mixed, self.correction.excess_ns = True, mixture.excess_ns or (0, 0)
        self._warn(
            f"some packets are stamped in TAI and others in UTC, {format_duration(mixture.lead_ns)} apart, as when a "
            "card stamps what it receives and the host what it sends; the delays were corrected by those seconds"
        )
        if mixture.excess_ns is None:
            message = (
                "TAI and UTC are mixed among the packets of one direction, so it is unknown which of them shared the "
                "queue; capture with one source of time (tcpdump -j host)"
            )
            self.correction.warnings.append(Notice("timestamps_unusable", message))

    def _describe(self, step: Step) -> str:
        when = format_duration(int(self._pairs.time_ns[step.before] - self._pairs.time_ns[0]))
        return f"{format_duration(abs(step.size_ns))} about {when} into the trace"

    def _mend_steps(self) -> Step | None:
        """Take off the steps that are certain, and return one that is not, if there is any."""
        for _ in range(MOST_STEPS + 1):
            step = find_step(self._pairs, self._sign_of_flow, self._floors, self._resolution_ns)
            if step is None or not step.certain:
                return step
            count = self._take_off_step(step)
            self._warn(
                f"a clock was set by {self._describe(step)}; this was corrected, "
                f"and {count:,} packets around the step count as outside"
            )
        raise InputError(f"a clock was set more than {MOST_STEPS} times during the captures; take them again")

    def _take_off_step(self, step: Step) -> int:
        """Shift the pairs after the step. Set aside those between the idle moments around it, and count them."""
        pairs, start, stop = self._pairs, step.before + 1, step.after
        if len(self._floors) == 2:
            # A packet in flight during the step has one time from either side of it, so widen the zone by a round trip.
            round_trip_ns = max(sum(_near_ns(floor, step.before) for floor in self._floors), 0)
            start = int(np.searchsorted(pairs.time_ns, pairs.time_ns[step.before] - round_trip_ns))
            stop = int(np.searchsorted(pairs.time_ns, pairs.time_ns[step.after] + round_trip_ns))
        earliest_ns, latest_ns = self._rewind_ns
        if step.size_ns / 2 <= latest_ns - earliest_ns <= (1 + SAME_SIZE) * step.size_ns:
            # The ingress times went back by about the step, less a gap between packets, so it was the ingress clock
            # that was set. That clock then passed through the same span of time twice, which would double the traffic
            # in that span. So the pairs in the span are set aside too.
            first, last = np.searchsorted(pairs.time_ns, [earliest_ns, latest_ns + 1]).tolist()
            if first <= stop and start <= last:
                start, stop = min(start, first), max(stop, last)
        zone = pairs.part(start, stop)
        own = zone.flow != NO_FLOW
        self.set_aside.append(zone.copy_of(np.flatnonzero(own)))
        zone.flow[:] = NO_FLOW
        self.correction.steps.append((int(pairs.other_ns[step.before]), step.size_ns))
        pairs.other_ns[stop:] -= step.size_ns
        self._refresh()
        if not self._floors:
            raise InputError("a clock was set during the captures, and no packet lies clear of the step")
        return int(own.sum())

    def _drift(self) -> Drift:
        drift = find_drift(self._pairs, self._sign_of_flow, self._floors, self._resolution_ns)
        if len(self._floors) == 2 and not drift.skew and not explains(self._floors, 0, self._resolution_ns):
            # No offset alone lifts the delays of both directions to zero or above. If the best skew does, with some
            # offset, that proves the drift.
            skew = best_skew(self._floors)
            return Drift(skew, True) if explains(self._floors, skew, self._resolution_ns) else drift
        # If there is an offset, the clocks run free, and such clocks always drift. That is far likelier than a link
        # that is overloaded by a few parts in a million.
        return Drift(drift.skew, drift.certain or self._impossible())

    def _impossible(self) -> bool:
        """Return whether some delay proves an offset: it is negative, or longer than any idle path takes."""
        lowest_ns = self._lowest_ns()
        return lowest_ns <= -self._resolution_ns or (len(self._floors) == 1 and lowest_ns > LONGEST_BASE_DELAY_NS)

    def _take_off_skew(self, skew: float) -> None:
        pairs, correction = self._pairs, self.correction
        correction.skew = skew
        for start in range(0, len(pairs.time_ns), CHUNK_ROWS):
            egress_ns = pairs.other_ns[start : start + CHUNK_ROWS]
            egress_ns -= _drifted_ns(egress_ns - correction.first_ns, skew)
        self._refresh()

    def _take_off_offset(self) -> None:
        correction = self.correction
        lowest_ns = [floor.lowest_ns for floor in self._floors]
        if len(lowest_ns) == 2 and is_possible(lowest_ns, self._resolution_ns):
            correction.offset_ns = (lowest_ns[0] - lowest_ns[1]) // 2
            how = "taking the two directions to be equally quick"
        else:
            correction.offset_ns, correction.relative = self._floors[0].sign * lowest_ns[0], True
            how = "so that the lowest delay is 0: latency is only relative"
            if len(lowest_ns) == 2:
                self._warn(
                    f"no offset and steady drift explain the delays, by {format_duration(-sum(lowest_ns))}: "
                    "the clocks wander, and the reverse delays below 0 count as 0"
                )
        self._pairs.other_ns[:] -= correction.offset_ns
        ahead = f"{format_duration(abs(correction.offset_ns))} {'ahead' if correction.offset_ns >= 0 else 'behind'}"
        drifts = f" and drifts by {correction.skew * 1e6:+.4g} ppm" if correction.skew else ""
        self._warn(f"the egress clock is {ahead}{drifts}; its timestamps were corrected, {how}")


def _near_ns(floor: Floor, row: int) -> int:
    """Return the lowest delay shortly before a row."""
    return int(floor.delay_ns[: max(int(np.searchsorted(floor.row, row)) - 1, 1)][-_NEAR_POINTS:].min())


def _drifted_ns(elapsed_ns: NDArray[np.int64], skew: float) -> NDArray[np.int64]:
    """Return how much the egress clock has gained after that long by its own count."""
    return np.asarray(np.rint(elapsed_ns * (skew / (1 + skew))), np.int64)
