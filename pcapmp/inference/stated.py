"""What the user knows of a link, and the cautious end of what neither the user nor the trace says."""

import dataclasses
from typing import NamedTuple

import numpy as np

from pcapmp.inference.droppers import Dropper
from pcapmp.inference.links import Link, known_link
from pcapmp.inference.packets import Numbers, Packets
from pcapmp.model.hops import FULL_FRAME_BYTES, Queue
from pcapmp.model.notation import parse_path
from pcapmp.model.state import CELL_BYTES, CELL_PAYLOAD_BYTES
from pcapmp.model.traffic import Floats
from pcapmp.options import UNSEEN_OVERHEAD_BYTES, EstimationOptions
from pcapmp.units import BPS_PER_BYTE_PER_NS

# On a link that varies, a small packet whose cost did not show is charged this much airtime.
# Wi-Fi's contention, preamble and acknowledgement take about
# 0.17 ms, and retries add to that.
_UNSEEN_AIRTIME_NS = 250e3


class Stated(NamedTuple):
    """What is known of one direction without the trace."""

    rate_bps: float | None = None  # of the line
    framing_bytes: int = 0  # what a line adds to each packet's size, unless `overhead_bytes` says otherwise
    overhead_bytes: int | None = None
    buffer_bytes: int | None = None
    buffer_packets: int | None = None
    queue: Queue | None = None  # the whole hop, where the packets come from a model
    hops: str | None = None  # and that model

    def link(self, packets: Packets, resolution_ns: int) -> Link | None:
        """Return the stated link, for packets that show none."""
        if self.queue is not None:
            line = ("burst_bytes", "peak_bps", "overhead_bytes", "min_bytes", "cells", "packet_ns")
            queue = Queue(self.queue.rate_bps, **{name: getattr(self.queue, name) for name in line})
            return known_link(queue, np.inf, packets, resolution_ns)
        if self.rate_bps is None:
            return None
        queue = Queue(
            self.rate_bps, overhead_bytes=self.framing_bytes if self.overhead_bytes is None else self.overhead_bytes
        )
        return known_link(queue, np.inf, packets, resolution_ns)._replace(stated=True, explains=True)

    def dropper(self, seen: Dropper, link: Link) -> Dropper:
        """Return the dropper that the trace showed, with the stated buffer where the trace leaves room for it."""
        if self.buffer_bytes is None and self.buffer_packets is None:
            return seen
        most_ns = float(link.queue.sending_ns(FULL_FRAME_BYTES)) * (self.buffer_packets or 0)
        most_ns = most_ns or (self.buffer_bytes or 0) * link.usual_work_ns / link.packet_bytes
        most_ns = min(most_ns, seen.most_ns) if seen.policy == "tail" else most_ns
        packets = seen.most_packets if seen.counts_packets else np.inf
        return seen._replace(
            level_ns=min(seen.level_ns, most_ns),
            most_ns=most_ns,
            most_packets=min(self.buffer_packets or np.inf, packets),
        )


def stated_of(options: EstimationOptions) -> dict[str, Stated]:
    """Return what the options say of each direction."""
    costs = options.framing_bytes, options.packet_overhead_bytes
    found = {
        "forward": Stated(options.link_rate_bps, *costs, options.buffer_bytes, options.buffer_packets),
        "reverse": Stated(
            options.reverse_link_rate_bps, *costs, options.reverse_buffer_bytes, options.reverse_buffer_packets
        ),
    }
    for direction, notation in options.hops:
        queues = [hop for hop in parse_path(notation) if isinstance(hop, Queue)]
        queue = min(queues, key=lambda each: each.rate_bps, default=None)
        buffer = (queue.buffer_bytes, queue.buffer_packets) if queue else (None, None)
        found[direction] = Stated(None, *costs, *buffer, queue, notation)
    return found


class Cost(NamedTuple):
    """A line that lies above the time which a packet of each size takes of the link."""

    packet_bytes: float
    work_ns: float  # of such a packet
    fixed_share: float  # of that time, the share that a smaller packet takes too
    unseen: bool  # the share is the cautious end, and no measurement

    @property
    def bytes_per_ns(self) -> float:
        return self.packet_bytes / self.work_ns

    def works_ns(self, size: Numbers) -> Floats:
        found_ns: Floats = (size + self.fixed_share * np.maximum(self.packet_bytes - size, 0)) / self.bytes_per_ns
        return found_ns


def cost_of(link: Link, stated: Stated) -> Cost:
    """Return what a new flow's packets are charged."""
    queue, unsure_bytes = link.queue, link.unsure_bytes
    if stated.overhead_bytes is not None and unsure_bytes > CELL_BYTES:
        queue, unsure_bytes = dataclasses.replace(queue, overhead_bytes=stated.overhead_bytes), 0.0
    airtime = link.varies * min(
        _UNSEEN_AIRTIME_NS / link.usual_work_ns, 0.9
    )  # as a share of the measured packets' time
    airtime_bytes = link.packet_bytes * airtime / (1 - airtime)
    most_bytes = max(UNSEEN_OVERHEAD_BYTES, airtime_bytes, queue.overhead_bytes)
    overhead_bytes = min(queue.overhead_bytes + unsure_bytes, most_bytes)
    size = max(link.packet_bytes, FULL_FRAME_BYTES) if link.stated else link.packet_bytes
    work_ns = float(link.queue.sending_ns(size))
    if queue.cells:  # the last cell may hold a single byte
        overhead_bytes += CELL_PAYLOAD_BYTES - 1
        work_ns = (size + overhead_bytes) * CELL_BYTES / CELL_PAYLOAD_BYTES * BPS_PER_BYTE_PER_NS / queue.rate_bps
    fixed_share = max(overhead_bytes / (size + overhead_bytes), min(queue.min_bytes / size, 1))
    return Cost(size, work_ns, fixed_share, unsure_bytes > CELL_BYTES)
