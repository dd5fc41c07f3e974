"""One pass over all of a link's packets: checks the link on each, reads what else used it, and feeds the scans."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcapmp.inference.check import Check, Checked
from pcapmp.inference.days import MOMENT_NS, PARTS, READINGS, Days, trusted_share
from pcapmp.inference.layouts import Server
from pcapmp.inference.links import Link
from pcapmp.inference.others import Others, matters, read_others, stalls
from pcapmp.inference.packets import Direction, Flags, Numbers, Packets
from pcapmp.inference.scan import NOTHING, SHARES, Backlogs, Scan, Steps, fair_service_ns, reading_times_ns, refined
from pcapmp.inference.stated import Cost
from pcapmp.model.traffic import Floats


class Rivals(NamedTuple):
    """Traffic that a new flow may meet."""

    flows: Flags  # by flow number
    load: float  # their mean share of the link
    queued: bool = True  # hidden traffic in the queue counts too, and not only what goes first


class _Events(NamedTuple):
    """A piece's captured packets, lost ones too, and the corners of its hidden work, which bring no work."""

    time_ns: Floats
    work_ns: Floats
    flow: Numbers
    found_ns: Floats = NOTHING
    flowing_ns: Floats = NOTHING
    goes_first: bool = False


class Survey:
    """What the pass found. `cost` is used for the packets of a link that the trace does not show."""

    def __init__(self, direction: Direction, server: Server, link: Link, cost: Cost, lost: Packets) -> None:
        self._direction, self._server, self.link, self._cost, self._lost = direction, server, link, cost, lost
        self.scheduler = server.scheduler
        self._check, self._times_ns = Check(link), reading_times_ns(direction.duration_ns)
        self._late_ns: list[Floats] = []
        self._latest_ns = self._unsure_ns = 0.0
        self._scans: dict[int, Scan] = {}
        # The share of each moment that was taken by what goes first, in a row for each part
        self._first_loads = np.zeros((PARTS, int(np.clip(direction.duration_ns / PARTS / MOMENT_NS, 1, READINGS))))
        self.hidden_load = self.queued_load = self.stalled_load = self.window_ns = self.detour_ns = 0.0

    @property
    def first_loads(self) -> Floats:
        """The share of each part that was taken by what goes first."""
        loads: Floats = self._first_loads.mean(axis=1)
        return loads

    @property
    def trusted_share(self) -> float:
        """The share of today's room that another day is trusted to have."""
        return trusted_share(1 - self._first_loads) if self.link.varies else 1.0

    def run(self, rivals: list[Rivals]) -> None:
        """Scan beside each of the rivals."""
        carried = self._server.carries.all()
        for start_ns, end_ns, every in self._direction.pieces():
            packets = every if carried else every.where(self._server.carries[every.flow])
            if len(packets.size):
                events = self._events(packets, self._lost.between(start_ns, end_ns))
                for number, steps in self._steps(events, rivals):
                    self._scan(number, rivals[number], steps, end_ns - start_ns).feed(steps)

    def backlogs(self, number: int, shares: Floats) -> Backlogs:
        """Return what the scan beside one of the rivals found."""
        if number in self._scans:
            return self._scans[number].finish(shares, self._unsure_ns / self._direction.duration_ns)
        return Backlogs(1.0, refined(SHARES), np.zeros((len(shares), len(refined(SHARES)))))

    def lateness_ns(self, shares: Floats) -> Floats:
        """Return the lateness within the check's band that each share of another day's packets exceeds."""
        late_ns = np.concatenate(self._late_ns)
        readings = late_ns[np.arange(PARTS * READINGS) * len(late_ns) // (PARTS * READINGS), None].astype(np.float32)
        found_ns = Days(np.zeros(PARTS)).levels(readings, np.full((PARTS, 1), max(self._latest_ns, 0)), shares)
        return np.maximum(found_ns[:, 0], 0)

    def _events(self, packets: Packets, lost: Packets) -> _Events:
        link, scheduler, duration_ns = self.link, self._server.scheduler, self._direction.duration_ns
        order = slice(None) if scheduler == "fifo" else np.argsort(packets.departure_ns, kind="stable")
        served = packets if isinstance(order, slice) else packets.as_served(order)
        work_ns = link.queue.sending_ns(packets.size)
        checked, others = self._check.follow(served, work_ns[order]), None
        if matters(served, link, checked) and not link.stated:
            checked = self._check.exactly(served, work_ns[order], checked)
            lost_share = len(lost.size) / (len(lost.size) + len(packets.size))
            others = read_others(served, work_ns[order], link, checked, scheduler, lost_share)
        elif checked.lost_ns is not None:
            others = stalls(np.maximum(checked.lost_ns, 0))
        checked = _with_the_last_stall(checked, duration_ns)
        self._late_ns.append(checked.late_ns[:: max(self._direction.count // (2 * PARTS * READINGS), 1)].copy())
        self._latest_ns = max(self._latest_ns, float(checked.late_ns.max()))
        self.detour_ns = max(self.detour_ns, checked.detour_ns)
        if link.stated:
            work_ns = self._cost.works_ns(packets.size)
        if others is None and not len(lost.size):
            return _Events(packets.arrival_ns, work_ns, packets.flow)
        others = others or stalls(np.zeros(len(work_ns)))
        found_ns = np.empty(len(work_ns))
        found_ns[order] = others.found_ns
        self._count(
            others,
            0.0
            if checked.lost_ns is None
            else float(checked.lost_ns[checked.done_ns < duration_ns].sum()) / duration_ns,
        )

        corners_ns = others.times_ns[others.times_ns < duration_ns] if others.goes_first else NOTHING
        time_ns = np.concatenate([packets.arrival_ns, lost.arrival_ns, corners_ns])
        place = np.argsort(time_ns, kind="stable")

        def column(*parts: Numbers) -> Numbers:
            every = np.concatenate(parts)
            padded: Numbers = np.r_[every, np.zeros(len(time_ns) - len(every), every.dtype)][place]
            return padded

        time_ns, flowing_ns = time_ns[place], NOTHING
        if len(others.times_ns):
            flowing_ns = np.diff(np.interp(time_ns, others.times_ns, others.totals_ns), prepend=0.0)
        work_ns, flow = column(work_ns, link.queue.sending_ns(lost.size)), column(packets.flow, lost.flow)
        return _Events(time_ns, work_ns, flow, column(found_ns), flowing_ns, others.goes_first)

    def _count(self, others: Others, lost_load: float) -> None:
        duration_ns = self._direction.duration_ns
        flowed_ns = np.interp(duration_ns, others.times_ns, others.totals_ns) if len(others.times_ns) else 0.0
        load = float(others.found_ns.sum() + flowed_ns) / duration_ns
        self.hidden_load += lost_load if self._server.scheduler == "fair" else load
        self._unsure_ns = float(np.hypot(self._unsure_ns, others.unsure_ns))
        self.window_ns = max(self.window_ns, others.window_ns)
        if others.goes_first:
            edges_ns = np.linspace(0, duration_ns, self._first_loads.size + 1)
            taken_ns = np.diff(np.interp(edges_ns, others.times_ns, others.totals_ns))
            self._first_loads += taken_ns.reshape(PARTS, -1) / edges_ns[1]
        elif len(others.times_ns):
            self.queued_load += load
        else:
            self.stalled_load += load

    def _steps(self, events: _Events, rivals: list[Rivals]) -> Iterator[tuple[int, Steps]]:
        """Yield the steps of each scan that has any work, or had some before."""
        hidden = len(events.found_ns) > 0
        for number, each in enumerate(rivals):
            counted = hidden and (each.queued or events.goes_first)
            if not (each.load or counted or number in self._scans):
                continue
            work_ns = events.work_ns if each.flows.all() else events.work_ns * each.flows[events.flow]
            steps = Steps(events.time_ns, work_ns, *([events.found_ns, events.flowing_ns] if counted else []))
            yield number, self._shared_fairly(steps, events.flow) if self._server.scheduler == "fair" else steps

    def _shared_fairly(self, steps: Steps, flow: Numbers) -> Steps:
        """Return the steps as a new flow meets them under a fair scheduler.

        The new flow is taken to have work waiting at all times. What it does not get is the work that competes.
        """
        clock_ns = steps.time_ns - (np.cumsum(steps.flowing_ns) if len(steps.flowing_ns) else 0)
        served_ns = fair_service_ns(
            np.maximum.accumulate(clock_ns), steps.work_ns, np.unique(flow, return_inverse=True)[1]
        )
        taken_ns = np.diff(steps.time_ns - steps.time_ns[0] - served_ns, prepend=0.0)
        return Steps(steps.time_ns, np.zeros(len(taken_ns)), steps.found_ns, taken_ns)

    def _scan(self, number: int, rivals: Rivals, steps: Steps, span_ns: float) -> Scan:
        """Return a scan. Its rates are chosen at its first piece, to reach what that leaves free or a little more."""
        if number not in self._scans:
            duration_ns = self._direction.duration_ns
            hidden = (steps.found_ns.sum() + steps.flowing_ns.sum()) / span_ns * (1 if span_ns == duration_ns else 0.7)
            free = 1 - hidden - rivals.load * (self._server.scheduler != "fair")
            self._scans[number] = Scan(self._times_ns, duration_ns, SHARES * max(free, 1e-6))
        return self._scans[number]


def _with_the_last_stall(checked: Checked, duration_ns: int) -> Checked:
    """Return the check with a stall at the very end counted as lateness.

    The scan ends with the last arrival, and would miss a stall after that.
    """
    if checked.lost_ns is None or checked.done_ns[worst := int(checked.lost_ns.argmax())] < duration_ns:
        return checked
    late_ns = checked.late_ns.copy()
    late_ns[worst:] += checked.lost_ns[worst]
    return checked._replace(late_ns=late_ns)
