"""How much later than a service curve allows each packet left.

Packet j is due when A ⊗ β first exceeds the bytes that arrived before it: at max over i ≤ j of
a_i + sup{t : β(t) ≤ bytes of packets i to j − 1}. If no packet is late then D ≥ A ⊗ β, and without reordering the
converse holds too. A packet that is overtaken keeps its place, so the curve's delay bound holds for each packet.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcapmp.estimation.search import LARGEST, Integers
from pcapmp.minplus import Curve, rate_latency
from pcapmp.runtime.compiled import kernel
from pcapmp.runtime.workspace import Workspace

NEVER_DUE_NS = -(LARGEST // 2)
_ROUNDING_NS = 1e-3  # float error in a deadline that is meant to be whole


class _Piece(NamedTuple):
    """Part of a curve's inverse: from `first_bytes` up to `stop_bytes` ahead, a packet has `start_ns` and more."""

    first_bytes: float
    stop_bytes: float
    start_ns: float
    ns_per_byte: float


def lateness_ns(
    arrival_ns: Integers,
    departure_ns: Integers,
    size: NDArray[np.int32],
    curve: Curve,
    workspace: Workspace | None = None,
) -> Integers:
    """Return each packet's departure less its deadline, rounded up. The packets must be in order of arrival.

    Takes linear time per segment. A packet to which a bounded curve promises nothing gets `NEVER_DUE_NS`.
    """
    workspace = workspace or Workspace()
    packets = tuple(np.require(times, np.int64, ["C", "W"]) for times in (arrival_ns, departure_ns))
    arrived, late_ns = workspace.array(len(size) + 1, np.int64), workspace.array(len(size), np.int64)
    arrived[0], arrived[1:], late_ns[:] = 0, size, LARGEST
    np.cumsum(arrived, out=arrived)
    smallest_bytes = max(int(size.min()), 0) if len(size) else 0
    for piece in _inverse(curve):
        reach_bytes = piece.stop_bytes - piece.first_bytes
        within = 1 if reach_bytes == math.inf else reach_bytes / smallest_bytes if smallest_bytes else len(size)
        ring = workspace.array(2 << int(min(within, len(size)) + 1).bit_length() - 1, np.int64)
        _apply(packets[0], packets[1], arrived, piece, ring, late_ns)
    return late_ns


def latency_at_rate(arrival_ns: Integers, departure_ns: Integers, size: NDArray[np.int32], rate_bps: float) -> int:
    """Return the least latency with which a rate-latency curve of that rate holds on every packet."""
    return int(lateness_ns(arrival_ns, departure_ns, size, rate_latency(rate_bps, 0)).max(initial=0))


def _inverse(curve: Curve) -> Iterator[_Piece]:
    """Yield the pieces of the curve's inverse. Jumps become flat pieces, and flat segments vanish."""
    reached_bytes = 0.0
    starts_ns = curve.t_ns.tolist()
    segments = zip(starts_ns, [*starts_ns[1:], math.inf], curve.bytes.tolist(), curve.rate_bps.tolist(), strict=False)
    for start_ns, stop_ns, start_bytes, rate_bps in segments:
        if start_bytes > reached_bytes:
            yield _Piece(reached_bytes, start_bytes, start_ns, 0.0)
            reached_bytes = start_bytes
        if rate_bps > 0:
            stop_bytes, ns_per_byte = start_bytes + rate_bps / 8e9 * (stop_ns - start_ns), 8e9 / rate_bps
            if stop_bytes > reached_bytes:
                yield _Piece(
                    reached_bytes, stop_bytes, start_ns + (reached_bytes - start_bytes) * ns_per_byte, ns_per_byte
                )
                reached_bytes = stop_bytes
    if reached_bytes < math.inf:
        yield _Piece(reached_bytes, math.inf, math.inf, 0.0)


@kernel
def _apply(
    arrival_ns: Integers, departure_ns: Integers, arrived: Integers, piece: _Piece, ring: Integers, late_ns: Integers
) -> None:
    """Lower each lateness to what this piece allows: a sliding maximum, whose candidates wait in `ring`."""
    first_bytes, stop_bytes, start_ns, ns_per_byte = piece
    mask, head, tail, entering = len(ring) - 1, 0, 0, 0
    for j in range(len(arrival_ns)):
        while head < tail and arrived[j] - arrived[ring[head & mask]] >= stop_bytes:
            head += 1
        while entering <= j and arrived[j] - arrived[entering] >= first_bytes:
            if arrived[j] - arrived[entering] < stop_bytes:
                while head < tail:
                    i = ring[(tail - 1) & mask]
                    if arrival_ns[entering] - arrival_ns[i] < (arrived[entering] - arrived[i]) * ns_per_byte:
                        break
                    tail -= 1
                if head == tail or stop_bytes < np.inf:
                    ring[tail & mask] = entering
                    tail += 1
            entering += 1
        if head < tail:
            i = ring[head & mask]
            allowed_ns = start_ns + (arrived[j] - arrived[i] - first_bytes) * ns_per_byte + _ROUNDING_NS
            if allowed_ns < -NEVER_DUE_NS:
                late_ns[j] = min(late_ns[j], departure_ns[j] - arrival_ns[i] - np.int64(allowed_ns))
            else:
                late_ns[j] = NEVER_DUE_NS
