"""The bounds of every window under a load, and the fastest flow that keeps them within their limits.

The bounds are those of `pcapmp.minplus`, which the tests compare them with. Arrays have one row for each window.
"""

import weakref
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcapmp.decisions.admission.request import Bucket
from pcapmp.decisions.admission.stack import Stack, merged
from pcapmp.decisions.service import Service
from pcapmp.minplus.curve import pieces_of
from pcapmp.minplus.pieces import Floats, Pieces
from pcapmp.units import BPS_PER_BYTE_PER_NS

_ROUNDING = 1e-3  # nanoseconds or bytes: float error, which must not round a bound up by a whole one
_MARGIN_BYTES = 1e-4  # keeps float error from lifting the fastest flow onto a flat step of the guarantee


class Windows(NamedTuple):
    """A service's windows, as arrays."""

    guarantee: Stack
    envelope: Stack
    queue_service: Stack
    added_ns: Floats  # to every delay that the guarantee gives
    buffer_bytes: Floats  # infinite where the trace showed no limit
    queue_limit_bytes: Floats
    policed: NDArray[np.bool_]
    saturated: NDArray[np.bool_]
    delay_min_ns: Floats
    delay_p99_ns: Floats


class Bounds(NamedTuple):
    """What the guarantees promise the whole load. Delays are as the result stores them."""

    load: Stack
    delay_ns: Floats
    backlog_bytes: Floats
    overflows: NDArray[np.bool_]


_STACKED: weakref.WeakKeyDictionary[Service, Windows] = weakref.WeakKeyDictionary()


def windows_of(service: Service) -> Windows:
    """Return a service's windows as arrays, which are made once."""
    if service not in _STACKED:
        windows, rows = service.windows, [each.row for each in service.windows]
        _STACKED[service] = Windows(
            guarantee=Stack.of([pieces_of(each.guarantee) for each in windows]),
            envelope=Stack.of([pieces_of(each.envelope) for each in windows]),
            queue_service=Stack.of([pieces_of(each.queue_service) for each in windows]),
            added_ns=np.array([service.stall_ns + each.unexplained_ns for each in windows], float),
            buffer_bytes=np.array([np.inf if row["buffer_bytes"] is None else row["buffer_bytes"] for row in rows]),
            queue_limit_bytes=np.array([each.queue_limit_bytes for each in windows]),
            policed=np.array([each.policed for each in windows]),
            saturated=np.array([row["verdict"] != "unsaturated" for row in rows]),
            delay_min_ns=np.array([row["delay_min_ns"] for row in rows]),
            delay_p99_ns=np.array([row["delay_p99_ns"] or row["delay_min_ns"] for row in rows]),
        )
    return _STACKED[service]


def other_traffic(windows: Windows, alone: bool, admitted: Pieces | None) -> Stack:
    """Return what the new flow shares the queue with."""
    others = Stack(*np.zeros((3, len(windows.added_ns), 1))) if alone else windows.envelope
    return others if admitted is None else others.plus(admitted)


def bounds_of(windows: Windows, others: Stack, flow: Bucket) -> Bounds:
    """Return the bounds of the flow and the `others` together."""
    load = others.plus(flow.curve())
    stable = load.rate_bps[:, -1] <= windows.guarantee.rate_bps[:, -1]
    delay_ns = np.where(stable, np.ceil(_horizontal(load, windows.guarantee) - _ROUNDING) + windows.added_ns, np.inf)
    backlog_bytes = np.where(stable, np.ceil(_vertical(load, windows.guarantee) - _ROUNDING), np.inf)
    overflows = backlog_bytes > windows.buffer_bytes
    if windows.queue_limit_bytes.min() < np.inf:
        overflows |= _vertical(load, windows.queue_service) > windows.queue_limit_bytes + _ROUNDING
    return Bounds(load, delay_ns, backlog_bytes, overflows)


def most_that_fits(windows: Windows, others: Stack, one: Bucket, count: int, target_ns: int) -> tuple[float, float]:
    """Return the largest rate of `count` flows together, and the largest count, within the target and the buffers."""
    allowed_ns = target_ns - windows.added_ns
    if allowed_ns.min() < 0:
        return 0.0, 0.0
    # Each limit is a curve that the load must stay under: β(t + delay), or β(t) + buffer.
    ceilings = [_advanced(windows.guarantee, allowed_ns[:, None])]
    if windows.queue_limit_bytes.min() < np.inf:
        ceilings += [
            windows.guarantee._replace(bytes=windows.guarantee.bytes + windows.buffer_bytes[:, None]),
            windows.queue_service._replace(bytes=windows.queue_service.bytes + windows.queue_limit_bytes[:, None]),
        ]
    rooms = [_room(ceiling, others) for ceiling in ceilings]
    most_bps = min(float(fastest_within(room, one.times(count)).min()) for room in rooms)
    return most_bps, min(float(most_within(room, one).min()) for room in rooms)


def most_within(room: Stack, one: Bucket) -> Floats:
    """Return, for each curve, how many such flows together never pass it. The least is at a corner of either."""
    flow = one.curve()
    most = np.minimum(room.rate_bps[:, -1] / max(flow.rate_bps[-1], _ROUNDING), room.bytes[:, 0] / flow.bytes[0])
    if room.t_ns.shape[1] > 1:
        lowest_bytes = np.minimum(room.ends(), room.bytes[:, 1:])
        most = np.minimum(most, (lowest_bytes / flow.at(room.t_ns[:, 1:])).min(axis=1))
    if len(flow.t_ns) > 1:
        lines_bytes = room.bytes + room.rate_bps * (flow.t_ns[1] - room.t_ns) / BPS_PER_BYTE_PER_NS
        last = np.broadcast_to((room.t_ns <= flow.t_ns[1]).sum(axis=1, keepdims=True) - 1, (len(most), 1))
        most = np.minimum(most, np.take_along_axis(lines_bytes, last, axis=1)[:, 0] / flow.bytes[1])
    counts: Floats = np.maximum(np.floor(most + 1e-9), 0)
    return counts


def fastest_within(room: Stack, flow: Bucket) -> Floats:
    """Return for each curve the largest whole r for which min(b + r·t, M + p·t) never passes it, or 0.

    The room is a line between two corners, and (room − b) / t is monotonic along a line. So the least is at a corner,
    where the peak rate's line crosses the room, or in the long run.
    """
    _, burst_bytes, first_bytes, peak_bps = flow
    fastest_bps = room.rate_bps[:, -1]

    def lower_to(t_ns: Floats, room_bytes: Floats, binding: NDArray[np.bool_]) -> Floats:
        rates_bps = (room_bytes - burst_bytes - _MARGIN_BYTES) * BPS_PER_BYTE_PER_NS / np.maximum(t_ns, _ROUNDING)
        lowest_bps: Floats = np.minimum(fastest_bps, rates_bps.min(axis=1, where=binding, initial=np.inf))
        return lowest_bps

    if room.t_ns.shape[1] > 1:
        t_ns, room_bytes = room.t_ns[:, 1:], np.minimum(room.ends(), room.bytes[:, 1:])
        binding = t_ns > 0
        if peak_bps is not None:
            binding = binding & (room_bytes < first_bytes + peak_bps * t_ns / BPS_PER_BYTE_PER_NS)
        fastest_bps = lower_to(t_ns, room_bytes, binding)
    if peak_bps is not None:
        t_ns, crosses = _crossings_ns(room, first_bytes, peak_bps)
        fastest_bps = np.minimum(lower_to(t_ns, first_bytes + peak_bps * t_ns / BPS_PER_BYTE_PER_NS, crosses), peak_bps)
    starts = room.bytes[:, 0] >= (burst_bytes if peak_bps is None else first_bytes)
    return np.where(starts, np.maximum(np.floor(fastest_bps), 0), 0)


def _horizontal(load: Stack, service: Stack) -> Floats:
    """Return each window's longest wait. It is at a corner of either curve."""
    levels = np.concatenate((service.bytes, service.ends()), axis=1)
    arrived_ns = np.concatenate((load.t_ns, load.passes(levels)), axis=1)
    served_ns = service.passes(np.concatenate((load.bytes, levels), axis=1))
    waits_ns = np.subtract(served_ns, arrived_ns, np.zeros(served_ns.shape), where=arrived_ns < np.inf)
    longest_ns: Floats = waits_ns.max(axis=1, initial=0)
    return longest_ns


def _vertical(load: Stack, service: Stack) -> Floats:
    """Return each window's largest backlog."""
    t_ns = np.concatenate((load.t_ns, service.t_ns), axis=1)
    largest_bytes: Floats = (load.resampled(t_ns).bytes - service.lower(t_ns)).max(axis=1, initial=0)
    return largest_bytes


def _advanced(curves: Stack, by_ns: Floats) -> Stack:
    """Return each curve moved left: t ↦ f(t + by_ns)."""
    t_ns, value, rate_bps = curves.resampled(np.maximum(curves.t_ns, by_ns))
    return Stack(t_ns - by_ns, value, rate_bps)


def _room(ceiling: Stack, others: Stack) -> Stack:
    """Return what the others leave under the ceiling."""
    t_ns = merged(ceiling.t_ns, others.t_ns)
    top, taken = ceiling.resampled(t_ns), others.resampled(t_ns)
    return Stack(t_ns, top.bytes - taken.bytes, top.rate_bps - taken.rate_bps)


def _crossings_ns(room: Stack, first_bytes: float, peak_bps: float) -> tuple[Floats, NDArray[np.bool_]]:
    """Return when the line M + p·t would rise above each segment, and whether it does so within the segment."""
    gap_bytes = room.bytes - first_bytes - peak_bps * room.t_ns / BPS_PER_BYTE_PER_NS
    closing = (gap_bytes >= 0) & (gap_bytes < np.inf) & (room.rate_bps < peak_bps)
    closing_bps = np.where(closing, peak_bps - room.rate_bps, 1)
    crossing_ns = room.t_ns + np.where(closing, gap_bytes, 0) * BPS_PER_BYTE_PER_NS / closing_bps
    closing[:, :-1] &= crossing_ns[:, :-1] < room.t_ns[:, 1:]
    return crossing_ns, closing
