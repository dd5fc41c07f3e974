"""Replays the arrivals through ideal servers of constant rate, and compares them with the measured departures.

A server of rate R finishes packet j, which arrived at a_j, at f_j = max(a_j, f_{j−1}) + size_j / R. The textbooks call
f the guaranteed-rate clock. The most by which a real departure d_j comes after f_j is the path's latency at that rate.
No clock starts before its row's origin.

Each reading has a kernel of its own, so that its clocks fit the vector registers. There, `pace` is each rate in
nanoseconds per byte, and `wait` is the last packet's f − a.
"""

from typing import NamedTuple

import numpy as np

from pcapmp.estimation.search import LARGEST, Floats, Integers
from pcapmp.estimation.series.cumulative import Cumulative
from pcapmp.estimation.series.rows import Rows
from pcapmp.runtime.compiled import kernel, subroutine
from pcapmp.runtime.lanes import lanes_of, larger, store
from pcapmp.units import BPS_PER_BYTE_PER_NS

RATES = 16  # fixed, so that the compiler keeps all clocks in vector registers
FEW_RATES = 4  # for two readings at once

# Hidden traffic in a FIFO queue also opens gaps between departures: where it takes the share u of the link, the gap is
# about u times that between the two arrivals. Hidden traffic is assumed to take less than this share. With a lower
# value heavy cross traffic would pass for stalls, and the rate come out too high. At 1, jitter would hide the stall of
# a host that both sends and forwards, whose two gaps are equal.
_STALL_SHARE = 0.9


class Served(NamedTuple):
    """The packets, as the kernels of the guarantee read them."""

    curves: Cumulative
    own_departure_ns: Integers  # in order of arrival


def latencies_ns(served: Served, rows: Rows, rates_bps: Floats, stall_ns: Integers | None = None) -> Floats:
    """Return T(R) = max (d_j − f_j) for each row and each of its `RATES` rates.

    With `stall_ns`, the ideal servers pause too wherever the path stalled for longer than that. The readings then
    show how the path served between its stalls.
    """
    stall_ns = np.full(len(rows), LARGEST) if stall_ns is None else np.ascontiguousarray(stall_ns)
    _read_latencies(served, rows, _paces(rows, rates_bps, RATES), stall_ns, readings := np.empty(rates_bps.shape))
    return readings


def backlogs_ns(curves: Cumulative, rows: Rows, rates_bps: Floats) -> Floats:
    """Return max (f_j − a_j), the largest backlog as a time, for each row and each of its `RATES` rates."""
    _read_backlogs(curves, rows, _paces(rows, rates_bps, RATES), readings := np.empty(rates_bps.shape))
    return readings


def leads_and_backlogs_ns(served: Served, rows: Rows, rates_bps: Floats) -> tuple[Floats, Floats]:
    """Return max (f_j − d_j) and max (f_j − a_j) for each row and each of its `FEW_RATES` rates.

    The first is the most by which the departures ran ahead of the clock.
    """
    leads, backlogs = np.empty((2, *rates_bps.shape))
    _read_leads(served, rows, _paces(rows, rates_bps, FEW_RATES), leads, backlogs)
    return leads, backlogs


def _paces(rows: Rows, rates_bps: Floats, count: int) -> Floats:
    """Return the rates in nanoseconds per byte, once it is sure that a kernel will find all that it reads."""
    if rates_bps.shape != (len(rows), count):
        raise ValueError(f"wanted {count} rates for each row, not {rates_bps.shape}")
    return np.ascontiguousarray(BPS_PER_BYTE_PER_NS / rates_bps)


@subroutine
def is_stall(departure_gap_ns: int, arrival_gap_ns: int, threshold_ns: int) -> bool:
    """Return whether the gap before a waiting packet left is over the threshold, and too long for hidden traffic."""
    return departure_gap_ns > threshold_ns and departure_gap_ns >= _STALL_SHARE * arrival_gap_ns


@kernel
def _read_latencies(served: Served, rows: Rows, ns_per_byte: Floats, stall_ns: Integers, readings: Floats) -> None:
    for r in range(len(rows)):
        start, stop, base_ns, threshold_ns = rows[r]["start"], rows[r]["stop"], rows[r]["base_delay_ns"], stall_ns[r]
        arrival_ns, departure_ns = served.curves.arrival_ns[start:stop], served.curves.departure_ns[start:stop]
        arrived, own_departure_ns = served.curves.arrived[start : stop + 1], served.own_departure_ns[start:stop]
        pace, wait, latency = lanes_of(ns_per_byte[r], RATES), lanes_of(0.0, RATES), lanes_of(-np.inf, RATES)
        previous_ns, left_ns = rows[r]["origin_ns"], 0  # the last arrival and departure
        for j in range(len(arrival_ns)):
            now_ns = max(arrival_ns[j], previous_ns)
            gap, size = float(now_ns - previous_ns), float(arrived[j + 1] - arrived[j])
            delay, least = float(own_departure_ns[j] - now_ns), 0.0
            if is_stall(departure_ns[j] - left_ns, now_ns - previous_ns, threshold_ns):
                least = delay - base_ns if j > 0 and left_ns - base_ns > now_ns else 0.0
            previous_ns, left_ns = now_ns, departure_ns[j]
            wait = larger(wait - gap, least) + size * pace
            latency = larger(delay - wait, latency)
        store(readings[r], latency)


@kernel
def _read_backlogs(curves: Cumulative, rows: Rows, ns_per_byte: Floats, readings: Floats) -> None:
    for r in range(len(rows)):
        start, stop, previous_ns = rows[r]["start"], rows[r]["stop"], rows[r]["origin_ns"]
        arrival_ns, arrived = curves.arrival_ns[start:stop], curves.arrived[start : stop + 1]
        pace, wait, backlog = lanes_of(ns_per_byte[r], RATES), lanes_of(0.0, RATES), lanes_of(0.0, RATES)
        for j in range(len(arrival_ns)):
            now_ns = max(arrival_ns[j], previous_ns)
            gap, size, previous_ns = float(now_ns - previous_ns), float(arrived[j + 1] - arrived[j]), now_ns
            wait = larger(wait - gap, 0.0) + size * pace
            backlog = larger(wait, backlog)
        store(readings[r], backlog)


@kernel
def _read_leads(served: Served, rows: Rows, ns_per_byte: Floats, leads: Floats, backlogs: Floats) -> None:
    for r in range(len(rows)):
        start, stop, previous_ns = rows[r]["start"], rows[r]["stop"], rows[r]["origin_ns"]
        arrival_ns, arrived = served.curves.arrival_ns[start:stop], served.curves.arrived[start : stop + 1]
        own_departure_ns = served.own_departure_ns[start:stop]
        pace, wait = lanes_of(ns_per_byte[r], FEW_RATES), lanes_of(0.0, FEW_RATES)
        lead, backlog = lanes_of(-np.inf, FEW_RATES), lanes_of(0.0, FEW_RATES)
        for j in range(len(arrival_ns)):
            now_ns = max(arrival_ns[j], previous_ns)
            gap, size, previous_ns = float(now_ns - previous_ns), float(arrived[j + 1] - arrived[j]), now_ns
            wait = larger(wait - gap, 0.0) + size * pace
            lead, backlog = larger(wait - float(own_departure_ns[j] - now_ns), lead), larger(wait, backlog)
        store(leads[r], lead)
        store(backlogs[r], backlog)
