"""Finds the TCP transfers that keep a queue filled. They give way to a new flow, so a replay would be wrong of them."""

from typing import NamedTuple

import numpy as np

from pcapmp.inference.gaps import waits_ns
from pcapmp.inference.links import Link, measured_gaps
from pcapmp.inference.packets import STRETCH_PACKETS, Flags, Packets
from pcapmp.matching.traces import Flows

TCP = 6
# A transfer that had this much of the link's time, in busy periods as long, is past slow start and paced by the queue.
_LONG_NS = 1e9
_MOST_LOSS = 0.05  # TCP that loses more without slowing down is not reacting


class Transfers(NamedTuple):
    """The long transfers of one queue."""

    flows: Flags  # by flow number
    windows_ns: tuple[float, float]  # the work that they kept in the queue: at most, and nine tenths of the time
    lost_share: float


def long_transfers(sample: Packets, own: Flags, flows: Flows, link: Link) -> Transfers | None:
    """Return those of the flows `own` that are such transfers, or None if there are none."""
    tcp = own & (flows.proto == TCP)
    if not tcp.any():
        return None
    packets = sample.where(own[sample.flow])
    gaps = measured_gaps(packets, 0)
    period = gaps.period
    # On a fast link a whole stretch of the sample may be shorter than `_LONG_NS`.
    long = (np.bincount(period, gaps.departure_gap_ns) >= _LONG_NS) | (2 * np.bincount(period) >= STRETCH_PACKETS)
    inside = gaps.packet[long[period]]
    if not len(inside):
        return None
    totals, ns_per_byte = flows.totals, link.usual_work_ns / link.packet_bytes
    tcp &= 2 * np.bincount(packets.flow[inside], minlength=len(own)) > np.bincount(packets.flow, minlength=len(own))
    tcp &= (totals["bytes"] * ns_per_byte >= _LONG_NS) & (totals["lost"] <= _MOST_LOSS * totals["packets"])
    if not tcp.any():
        return None
    most_ns, usual_ns = np.quantile(waits_ns(packets)[tcp[packets.flow]], [0.999, 0.9]).tolist()
    return Transfers(tcp, (most_ns, usual_ns), float(totals["lost"][tcp].sum() / totals["packets"][tcp].sum()))
