"""Replays the arrivals through ideal servers of constant rate, and compares them with the measured departures.

A server of rate R finishes packet j, which arrived at a_j, at f_j = max(a_j, f_{j−1}) + size_j / R. The textbooks call
f the guaranteed-rate clock. The most by which a real departure d_j comes after f_j is the path's latency at that rate.
"""

from typing import NamedTuple

import numpy as np

from pcapmp.estimation.search import LARGEST, Floats, Integers
from pcapmp.estimation.series.cumulative import Cumulative
from pcapmp.estimation.series.rows import Rows
from pcapmp.runtime.compiled import kernel, subroutine
from pcapmp.runtime.intrinsics import local_zeros
from pcapmp.units import BPS_PER_BYTE_PER_NS

RATES = 16  # fixed, so that the compiler keeps all clocks in vector registers

# Hidden traffic in a FIFO queue also opens gaps between departures: where it takes the share u of the link, the gap is
# about u times that between the two arrivals. Hidden traffic is assumed to take less than this share. With a lower
# value heavy cross traffic would pass for stalls, and the rate come out too high. At 1, jitter would hide the stall of
# a host that both sends and forwards, whose two gaps are equal.
_STALL_SHARE = 0.9


class Served(NamedTuple):
    """The packets, as the kernels of the guarantee read them."""

    curves: Cumulative
    own_departure_ns: Integers  # in order of arrival


class Readings(NamedTuple):
    """What the rate clocks read, in nanoseconds, for each row and rate."""

    latest_ns: Floats  # T(R) = max (d_j − f_j)
    earliest_ns: Floats  # min (d_j − f_j)
    longest_ns: Floats  # max (f_j − a_j): the largest backlog at that rate, as a time


def read_clocks(served: Served, rows: Rows, rates_bps: Floats, stall_ns: Integers | None = None) -> Readings:
    """Run `RATES` clocks over each row, none of them before the row's origin.

    With `stall_ns`, the ideal servers pause too wherever the path stalled for longer than that. The readings then
    show how the path served between its stalls.
    """
    if rates_bps.shape != (len(rows), RATES):
        raise ValueError(f"wanted {RATES} rates for each row, not {rates_bps.shape}")
    readings = np.empty((len(rows), 3, RATES))
    stall_ns = np.full(len(rows), LARGEST) if stall_ns is None else np.ascontiguousarray(stall_ns)
    _run(served, rows, np.ascontiguousarray(BPS_PER_BYTE_PER_NS / rates_bps), stall_ns, readings)
    return Readings(*readings.transpose(1, 0, 2))


@subroutine
def is_stall(departure_gap_ns: int, arrival_gap_ns: int, threshold_ns: int) -> bool:
    """Return whether the gap before a waiting packet left is over the threshold, and too long for hidden traffic."""
    return departure_gap_ns > threshold_ns and departure_gap_ns >= _STALL_SHARE * arrival_gap_ns


@kernel
def _run(served: Served, rows: Rows, ns_per_byte: Floats, stall_ns: Integers, readings: Floats) -> None:
    # For each rate: nanoseconds per byte, the last packet's f − a, and the three readings
    pace, ahead = local_zeros(RATES, np.float64), local_zeros(RATES, np.float64)
    latest, earliest = local_zeros(RATES, np.float64), local_zeros(RATES, np.float64)
    longest = local_zeros(RATES, np.float64)
    for r in range(len(rows)):
        start, stop, base_ns, threshold_ns = rows[r]["start"], rows[r]["stop"], rows[r]["base_delay_ns"], stall_ns[r]
        arrival_ns, departure_ns = served.curves.arrival_ns[start:stop], served.curves.departure_ns[start:stop]
        arrived, own_departure_ns = served.curves.arrived[start : stop + 1], served.own_departure_ns[start:stop]
        for k in range(RATES):
            pace[k], ahead[k], latest[k], earliest[k], longest[k] = ns_per_byte[r, k], 0.0, -np.inf, np.inf, 0.0
        previous_ns, left_ns = rows[r]["origin_ns"], 0  # the last arrival and departure
        for j in range(len(arrival_ns)):
            now_ns = max(arrival_ns[j], previous_ns)
            gap, size = float(now_ns - previous_ns), float(arrived[j + 1] - arrived[j])
            delay, least = float(own_departure_ns[j] - now_ns), 0.0
            if threshold_ns < LARGEST:
                waiting = j > 0 and left_ns - base_ns > now_ns
                if is_stall(departure_ns[j] - left_ns, now_ns - previous_ns, threshold_ns) and waiting:
                    least = delay - base_ns
                left_ns = departure_ns[j]
            previous_ns = now_ns
            for k in range(RATES):
                wait = ahead[k] - gap
                wait = ahead[k] = (wait if wait > least else least) + size * pace[k]
                lag = delay - wait
                latest[k] = lag if lag > latest[k] else latest[k]
                earliest[k] = lag if lag < earliest[k] else earliest[k]
                longest[k] = wait if wait > longest[k] else longest[k]
        for k in range(RATES):
            readings[r, 0, k], readings[r, 1, k], readings[r, 2, k] = latest[k], earliest[k], longest[k]
