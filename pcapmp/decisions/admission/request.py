"""A flow that asks to be admitted."""

import functools
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar, cast

import numpy as np

from pcapmp.errors import InputError
from pcapmp.minplus.pieces import Pieces
from pcapmp.units import BPS_PER_BYTE_PER_NS, Quantity, format_rate, parse_duration, parse_rate, parse_size, quantity

# One direction of a call sends 50 packets a second. These are their sizes with the 40 bytes of IPv4, UDP and RTP.
# Opus is taken at 40 kbit/s, the top of the range that RFC 7587 gives for full-band speech.
PRESETS = {"g711": 200, "g722": 200, "g729": 60, "opus": 140}
_CALL_PACKETS_PER_SECOND = 50

Amount = TypeVar("Amount", int, float)
_remembered = functools.lru_cache(maxsize=1024, typed=True)(quantity)


class Bucket(NamedTuple):
    """The arrival curve min(burst + rate·t, first + peak·t)."""

    rate_bps: float
    burst_bytes: float
    first_bytes: float  # a packet arrives whole, however smooth its flow
    peak_bps: float | None

    def times(self, factor: float) -> "Bucket":
        """Return the bucket of so many such flows."""
        peak_bps = None if self.peak_bps is None else self.peak_bps * factor
        return Bucket(self.rate_bps * factor, self.burst_bytes * factor, self.first_bytes * factor, peak_bps)

    def curve(self) -> Pieces:
        """Return the arrival curve."""
        rate_bps, burst_bytes, first_bytes, peak_bps = self
        segments: list[tuple[float, float, float]]
        if peak_bps is None or burst_bytes == first_bytes:
            segments = [(0, burst_bytes, rate_bps)]
        elif peak_bps == rate_bps:
            segments = [(0, first_bytes, rate_bps)]
        else:
            bend_ns = (burst_bytes - first_bytes) * BPS_PER_BYTE_PER_NS / (peak_bps - rate_bps)
            bend_bytes = burst_bytes + rate_bps * bend_ns / BPS_PER_BYTE_PER_NS
            segments = [(0, first_bytes, peak_bps), (bend_ns, bend_bytes, rate_bps)]
        return Pieces(*np.array(segments, float).T)


@dataclass(frozen=True)
class Request:
    """`count` flows of one token bucket, perhaps with a peak rate, and the delay that their packets must keep."""

    rate_bps: float
    burst_bytes: int
    delay_ns: int
    peak_bps: float | None = None
    packet_bytes: int | None = None
    count: int = 1
    aggregate: str | None = None
    direction: str | None = None
    name: str | None = None

    def one(self, largest_bytes: int) -> Bucket:
        """Return one flow's bucket. Without a size of their own, its packets may be as large as `largest_bytes`."""
        packet_bytes = self.packet_bytes or largest_bytes
        burst_bytes = self.burst_bytes or packet_bytes
        return Bucket(self.rate_bps, burst_bytes, min(packet_bytes, burst_bytes), self.peak_bps)


def parse_request(
    overhead_bytes: int,
    /,
    *,
    delay_ns: Quantity | None = None,
    rate_bps: Quantity | None = None,
    burst_bytes: Quantity | None = None,
    peak_bps: Quantity | None = None,
    packet_bytes: Quantity | None = None,
    count: int = 1,
    preset: str | None = None,
    aggregate: str | None = None,
    direction: str | None = None,
    name: str | None = None,
) -> Request:
    """Return the request, or refuse a flow that cannot exist. A preset's packets get the result's overhead."""
    if preset is not None:
        if str(preset).lower().replace(".", "") not in PRESETS:
            raise InputError(f"there is no preset {preset!r}: wanted one of {', '.join(PRESETS)}")
        if rate_bps is not None or packet_bytes is not None:
            raise InputError(f"the preset {preset!r} sets the rate and the packet size, so give neither")
        packet_bytes = PRESETS[preset.lower().replace(".", "")] + overhead_bytes
        rate_bps, burst_bytes = 8 * packet_bytes * _CALL_PACKETS_PER_SECOND, burst_bytes or packet_bytes
    if rate_bps is None or burst_bytes is None or delay_ns is None:
        raise InputError("describe the flow by its delay target, and by its rate and burst or a preset")
    rate = _read("rate", rate_bps, parse_rate)
    peak = None if peak_bps is None else _read("peak", peak_bps, parse_rate)
    if peak is not None and peak < rate:
        raise InputError(f"the peak ({format_rate(peak)}) is below the rate ({format_rate(rate)})")
    burst, delay = _read("burst", burst_bytes, parse_size), _read("delay", delay_ns, parse_duration)
    packet = None if packet_bytes is None else _read("packet size", packet_bytes, parse_size)
    if packet is not None and not 0 < packet <= (burst or packet):
        raise InputError(f"the packet size is {packet:,} bytes: wanted one above zero, and no larger than the burst")
    if not isinstance(count, numbers.Real) or not 1 <= count < 2**53 or count != int(count):
        raise InputError(f"the count is {count!r}: wanted a whole number of flows, 1 or more")
    return Request(rate, burst, delay, peak, packet, int(count), aggregate, direction, name)


def _read(name: str, value: Quantity, parse: Callable[[Quantity], Amount]) -> Amount:
    """Return an amount, from memory if it was read before. Reading them is a tenth of a decision."""
    if not isinstance(value, str | int | float):  # it may have no hash
        return quantity(name, value, parse)
    return cast(Amount, _remembered(name, value, parse))
