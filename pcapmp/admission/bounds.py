"""The bounds of one window under a load, and the fastest flow that keeps them within their limits."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pcapmp.admission.request import Request
from pcapmp.minplus import Curve, backlog_bound, delay_bound
from pcapmp.minplus.curve import pieces_of
from pcapmp.minplus.pieces import BPS_PER_BYTE_PER_NS, Pieces
from pcapmp.results.service import Window

Obstacle = Literal["rate", "delay", "buffer", "policer"]

_ROUNDING = 1e-3  # nanoseconds or bytes: float error, which must not round a bound up by a whole one
_MARGIN_BYTES = 1e-4  # keeps float error from lifting the fastest flow onto a flat step of the guarantee


@dataclass(frozen=True)
class Bounds:
    """What the guarantee of a window promises the whole load."""

    window: Window
    load: Curve
    delay_ns: float
    backlog_bytes: float
    obstacle: Obstacle | None
    max_rate_bps: float


def bounds_of(window: Window, others: Curve | None, request: Request, packet_bytes: int, added_ns: int) -> Bounds:
    """Adds the flow to the `others`. Every delay is `added_ns` longer than the guarantee alone says."""
    flow = request.arrival_curve(packet_bytes)
    load = flow if others is None else others + flow
    delay_ns = _rounded_up(delay_bound(load, window.guarantee)) + added_ns
    backlog_bytes = _rounded_up(backlog_bound(load, window.guarantee))
    obstacle: Obstacle | None = None
    if backlog_bytes == math.inf:
        obstacle = "rate"
    elif delay_ns > request.delay_ns:
        obstacle = "delay"
    elif _overflows(window, load, backlog_bytes):
        obstacle = "policer" if window.policed else "buffer"
    ceilings = _ceilings(window, request.delay_ns - added_ns)
    max_rate_bps = min(_fastest_under(ceiling, others, request, packet_bytes) for ceiling in ceilings)
    if obstacle is None:
        max_rate_bps = max(max_rate_bps, request.rate_bps)  # they differ only by rounding
    return Bounds(window, load, delay_ns, backlog_bytes, obstacle, max_rate_bps)


def _rounded_up(bound: float) -> float:
    return bound if bound == math.inf else math.ceil(bound - _ROUNDING)


def _overflows(window: Window, load: Curve, backlog_bytes: float) -> bool:
    if window.queue_limit_bytes == math.inf:
        return False
    if window.row["buffer_bytes"] is not None and backlog_bytes > window.row["buffer_bytes"]:
        return True
    return backlog_bound(load, window.queue_service) > window.queue_limit_bytes + _ROUNDING


def _ceilings(window: Window, allowed_ns: int) -> list[Pieces]:
    """Each limit as a curve that the load must stay under: β(t + delay), or β(t) + buffer."""
    guarantee = pieces_of(window.guarantee)
    ceilings = [guarantee.shifted(-allowed_ns, 0)]
    if window.row["buffer_bytes"] is not None:
        ceilings.append(guarantee._replace(bytes=guarantee.bytes + window.row["buffer_bytes"]))
    if window.queue_limit_bytes < math.inf:
        served = pieces_of(window.queue_service)
        ceilings.append(served._replace(bytes=served.bytes + window.queue_limit_bytes))
    return ceilings


def _fastest_under(ceiling: Pieces, others: Curve | None, request: Request, packet_bytes: int) -> float:
    """The largest whole r for which others(t) + min(b + r·t, M + p·t) never passes the ceiling; 0 if there is none.

    The room that the others leave is a line between two corners, and (room − b) / t is monotonic along a line. So the
    least is at a corner, where the peak rate's line crosses the room, or in the long run.
    """
    burst_bytes, first_bytes = request.bursts(packet_bytes)
    room = ceiling
    if others is not None:
        taken = pieces_of(others)
        t_ns = np.union1d(ceiling.t_ns, taken.t_ns)
        room = Pieces(t_ns, ceiling.at(t_ns) - taken.at(t_ns), ceiling.rate_at(t_ns) - taken.rate_at(t_ns))
    if room.bytes[0] < (burst_bytes if request.peak_bps is None else first_bytes):
        return 0.0
    t_ns, room_bytes = room.t_ns[1:], np.minimum(room.before(), room.bytes)[1:]
    fastest_bps = room.rate_bps[-1]
    if request.peak_bps is not None:
        passed = room_bytes < first_bytes + request.peak_bps * t_ns / BPS_PER_BYTE_PER_NS
        crossing_ns = _crossings_ns(room, first_bytes, request.peak_bps)
        t_ns = np.append(t_ns[passed], crossing_ns)
        room_bytes = np.append(room_bytes[passed], first_bytes + request.peak_bps * crossing_ns / BPS_PER_BYTE_PER_NS)
        fastest_bps = min(fastest_bps, request.peak_bps)
    rates_bps = (room_bytes - burst_bytes - _MARGIN_BYTES) * BPS_PER_BYTE_PER_NS / np.maximum(t_ns, _ROUNDING)
    return float(max(math.floor(rates_bps.min(initial=fastest_bps)), 0))


def _crossings_ns(room: Pieces, first_bytes: int, peak_bps: float) -> np.ndarray:
    """Where the line M + p·t rises above the room."""
    gap_bytes = room.bytes - first_bytes - peak_bps * room.t_ns / BPS_PER_BYTE_PER_NS
    closing = (gap_bytes >= 0) & (room.rate_bps < peak_bps)
    crossing_ns = room.t_ns[closing] + gap_bytes[closing] * BPS_PER_BYTE_PER_NS / (peak_bps - room.rate_bps[closing])
    within: np.ndarray = crossing_ns[crossing_ns <= np.append(room.t_ns[1:], np.inf)[closing]]
    return within
