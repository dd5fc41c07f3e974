"""Keeping to a plan's times on a host that may stall."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcapmp.errors import Notice
from pcapmp.model.traffic import Integers
from pcapmp.sending.plan import Plan
from pcapmp.units import BPS_PER_BYTE_PER_NS, format_duration

_SPIN_NS = 2_000_000  # a sleep may overrun by about this, so the last of each wait is spent spinning

# After a stall, the overdue packets are sent at most this much faster than planned. Sent at once, they would build a
# queue that the analysis would blame on the path. At this speed a stall is made good in four times its length.
_CATCH_UP = 1.25

# The user is warned if a packet is later than this share of its train's length. The analysis allows the same share
# for the mean error, so a train that earns no warning is recognised.
_TOLERANCE = 0.03


class Train(NamedTuple):
    """How one train went. The rates are means from its first packet to its last."""

    packets: int
    planned_rate_bps: float | None
    achieved_rate_bps: float | None
    late_max_ns: int
    on_time: bool


def pace(plan: Plan, send: Callable[[int], bool]) -> list[Train]:
    """Call `send` with each packet's number when it is due, and again for as long as that gives False.

    No interval holds more than two packets beyond what the plan's top rate allows. It stops at the time limit.
    """
    start_ns = time.perf_counter_ns()
    deadline_ns = start_ns + plan.limits.duration_ns
    trains = []
    for number, due_ns in enumerate(plan.due_ns):
        sent_ns = _pace_train(plan, number, start_ns, deadline_ns, send)
        if not len(sent_ns):
            break
        trains.append(_outcome(plan, due_ns, sent_ns))
        start_ns = int(sent_ns[-1]) + max(plan.probe.gap_ns, int(due_ns[-1] - due_ns[-2]))
    return trains


def warnings_of(plan: Plan, trains: list[Train]) -> list[Notice]:
    """Yield a warning wherever what was sent is not what was planned."""
    warnings = []
    if (sent := sum(train.packets for train in trains)) < plan.due_ns.size:
        limit = format_duration(plan.limits.duration_ns)
        warnings.append(
            Notice("stopped", f"Stopped at the limit of {limit}, after {sent:,} of {plan.due_ns.size:,} packets.")
        )
    if late := sum(not train.on_time for train in trains):
        advice = "Use a quieter host, a larger --size or a lower --stop."
        warnings.append(Notice("pacing", f"This host fell behind in {late:,} of {len(trains):,} trains. {advice}"))
    return warnings


def _pace_train(plan: Plan, train: int, start_ns: int, deadline_ns: int, send: Callable[[int], bool]) -> Integers:
    offsets_ns = plan.due_ns[train] - plan.due_ns[train, 0]
    shortest_ns = plan.probe.size_bytes * BPS_PER_BYTE_PER_NS / plan.probe.stop_bps
    least_gaps_ns = np.maximum(np.diff(offsets_ns, append=offsets_ns[-1]) / _CATCH_UP, shortest_ns).tolist()
    schedule = zip(offsets_ns.tolist(), least_gaps_ns, strict=True)
    sent_ns: list[int] = []
    # The earliest time for the next packet, from the start of the train. It acts as a token bucket two packets deep:
    # after a stall two packets may go back to back, and the others keep their least gap.
    earliest_ns = 0.0
    for number, (offset_ns, least_gap_ns) in enumerate(schedule, train * len(offsets_ns)):
        due_ns = start_ns + max(offset_ns, round(earliest_ns))
        if due_ns > deadline_ns:
            break
        while (now_ns := _wait_until(due_ns)) <= deadline_ns and not send(number):
            pass
        if now_ns > deadline_ns:
            break
        if not sent_ns:
            start_ns = now_ns
        sent_ns.append(now_ns)
        earliest_ns = max(earliest_ns + least_gap_ns, now_ns - start_ns)
    return np.array(sent_ns, np.int64)


def _wait_until(due_ns: int) -> int:
    while (now_ns := time.perf_counter_ns()) < due_ns:
        if due_ns - now_ns > _SPIN_NS:
            time.sleep((due_ns - now_ns - _SPIN_NS) / 1e9)
    return now_ns


def _outcome(plan: Plan, due_ns: Integers, sent_ns: Integers) -> Train:
    late_ns = int(np.max(sent_ns - sent_ns[0] - (due_ns[: len(sent_ns)] - due_ns[0])))
    on_time = bool(late_ns <= _TOLERANCE * (due_ns[-1] - due_ns[0]))
    return Train(len(sent_ns), plan.mean_rate_bps(due_ns), plan.mean_rate_bps(sent_ns), late_ns, on_time)
