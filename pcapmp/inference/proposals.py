"""Readers that each propose a link from the gaps between departures. None is believed before `links` has run it."""

import dataclasses
from typing import NamedTuple

import numpy as np

from pcapmp.inference.gaps import (
    CHUNK_GAPS,
    FEWEST_GAPS,
    NEGLIGIBLE_LOAD,
    SURE,
    Gaps,
    backlog_ns,
    chunk_sums,
    slope,
    usual_size,
    waits_ns,
)
from pcapmp.inference.packets import Packets
from pcapmp.model.hops import FULL_FRAME_BYTES, Queue
from pcapmp.model.state import CELL_BYTES, CELL_PAYLOAD_BYTES
from pcapmp.model.traffic import Floats
from pcapmp.units import BPS_PER_BYTE_PER_NS

# Gaps within this share of each other count as equal. It is wider than the jitter of a kernel's timers at 50 Mbit/s,
# and narrower than the 13 % that a 200-byte packet adds when it slips in between two large ones.
CLUSTER_WIDTH = 0.06
STEADY_SPREAD = 0.005  # sums of `CHUNK_GAPS` gaps vary by less than this on a wire or a shaper, and by more on Wi-Fi
_OFFLOAD_ERROR = 0.045  # in the rate: an offloaded frame's size leaves out the headers of all its segments but one
_USUAL_OVERHEADS_BYTES = (0, 24)  # as tc counts, and on an Ethernet wire
_EXACT_BYTES = 2  # the error of a cost that exact timestamps give
_COSTED_SIZES = 5  # the commonest, whose gaps are read one size at a time


class Proposal(NamedTuple):
    """A link, and how much of the cost of a packet the gaps leave open."""

    queue: Queue
    unsure_bytes: float  # the overhead of a packet may be this much higher; infinite if only one size was seen


def back_to_back(gaps: Gaps, resolution_ns: int) -> Proposal | None:
    """Propose the link of the shortest gaps that recur, since other traffic can only lengthen a gap."""
    size = usual_size(gaps.size)
    usual = gaps.size == size
    large = _preferring_equal_sizes(gaps.where(usual if usual.sum() >= 2 * CHUNK_GAPS else 2 * gaps.size >= size))
    if (found := _fastest_cluster(large.departure_gap_ns / large.size, resolution_ns / size)) is None:
        return None
    pace, spread = found
    alone = abs(np.median(large.departure_gap_ns / large.size) - pace) <= spread  # nothing else is in most gaps
    times_ns = {}
    sizes, counts = np.unique(gaps.size, return_counts=True)
    for each in sizes[np.argsort(-counts, kind="stable")[:_COSTED_SIZES]].tolist():
        own_ns = _preferring_equal_sizes(gaps.where(gaps.size == each)).departure_gap_ns
        cluster = _fastest_cluster(own_ns, resolution_ns)
        if cluster is not None and cluster[1] <= STEADY_SPREAD * pace * size + resolution_ns:
            times_ns[int(each)] = cluster[0]
        elif alone and len(own_ns) >= FEWEST_GAPS and spread > resolution_ns / size:
            times_ns[int(each)] = float(np.median(own_ns))  # a timer's jitter blurs the short gaps of small packets
    proposal = Proposal(Queue(BPS_PER_BYTE_PER_NS / pace), np.inf)
    if times_ns and 2 * min(times_ns) <= max(times_ns) and 2 * max(times_ns) >= size:
        costed = _costed(np.array(list(times_ns)), np.array(list(times_ns.values())))
        # Other traffic may be in all the gaps of small packets. Beside it, their cost is believed only if it is low.
        clean = (large.departure_gap_ns / large.size).mean() <= (1 + CLUSTER_WIDTH) * pace
        proposal = costed if costed and (clean or 2 * min(times_ns.values()) <= max(times_ns.values())) else proposal
    # Jitter shifts the median of single gaps a little, and cancels in their sums.
    ratio = float(np.median(chunk_sums(gaps.departure_gap_ns) / chunk_sums(proposal.queue.sending_ns(gaps.size))))
    return proposal._replace(queue=slowed(proposal.queue, ratio if abs(ratio - 1) <= spread / pace else 1))


def with_handshakes(proposal: Proposal, gaps: Gaps, resolution_ns: int) -> Proposal:
    """Add the cost of a packet to a link that showed only one size, if a few small packets were timed exactly.

    A TCP test has little else that is small than its handshakes. Each that left between two large packets put these
    further apart by its own time, whatever later hops did to it. Other traffic may have added more, so beside it
    only a well-known overhead is believed.
    """
    size, queue = usual_size(gaps.size), proposal.queue
    usual_ns = float(queue.sending_ns(size))
    exact_ns = _EXACT_BYTES * usual_ns / size
    large, joined = gaps.size == size, np.diff(gaps.packet) == 1
    small = 1 + np.flatnonzero(joined[:-1] & joined[1:] & large[:-2] & large[2:] & (2 * gaps.size[1:-1] < size))
    if proposal.unsure_bytes < np.inf or not len(small) or resolution_ns > 2 * exact_ns:
        return proposal
    times_ns, sizes = gaps.departure_gap_ns[small] + gaps.departure_gap_ns[small + 1] - usual_ns, gaps.size[small]
    extra_ns = times_ns - sizes * usual_ns / size
    least = int(extra_ns.argmin())
    if np.count_nonzero(extra_ns <= extra_ns[least] + exact_ns) < 2 or extra_ns[least] < -exact_ns:
        return proposal
    costed = _costed(np.array([sizes[least], size]), np.array([times_ns[least], usual_ns]))
    clean = np.maximum(gaps.departure_gap_ns[large] - usual_ns, 0).mean() <= NEGLIGIBLE_LOAD * usual_ns
    known = costed is not None and costed.unsure_bytes <= _EXACT_BYTES and not costed.queue.min_bytes
    return costed if costed and (clean or known) else proposal


def on_average(gaps: Gaps) -> Proposal | None:
    """Propose the link that gives the gaps' sum. Where the mix of sizes varies, a regression adds a packet's cost."""
    total_ns, total_bytes = float(gaps.departure_gap_ns.sum()), float(gaps.size.sum())
    if total_ns <= 0:
        return None
    times_ns = chunk_sums(gaps.departure_gap_ns)
    sizes = chunk_sums(gaps.size) / min(CHUNK_GAPS, len(gaps.size) // 4)
    pace, error = slope(sizes, times_ns)
    overhead_bytes, unsure_bytes = 0, np.inf
    if pace > max(10 * error, CLUSTER_WIDTH * times_ns.mean() / sizes.mean()):
        overhead_bytes = max(round(times_ns.mean() / pace - sizes.mean()), 0)
        unsure_bytes = 2 * error / pace * (sizes.mean() + overhead_bytes)
    rate_bps = (total_bytes + overhead_bytes * len(gaps.size)) * BPS_PER_BYTE_PER_NS / total_ns
    return Proposal(Queue(rate_bps, overhead_bytes=overhead_bytes), unsure_bytes)


def behind_steady_traffic(queue: Queue, gaps: Gaps) -> Queue | None:
    """Propose a faster link, if even the shortest gaps held hidden work and so were not back to back.

    Steady cross traffic can fit a packet into every gap. Its load is then the slope of the departure gaps against the
    arrival gaps, and the link's pace is what remains.
    """
    work_ns = queue.sending_ns(gaps.size)
    load, error = slope(gaps.arrival_gap_ns, gaps.departure_gap_ns - work_ns)
    own_ns, left_ns = chunk_sums(work_ns), chunk_sums(gaps.departure_gap_ns - load * gaps.arrival_gap_ns)
    share = float(left_ns.sum() / own_ns.sum())
    # Bursty hidden traffic also gives a steep slope, since only its bursts keep the queue busy across a long gap.
    # Steady traffic differs in that the line then explains every chunk to within a packet.
    tight = np.quantile(np.abs(left_ns - share * own_ns), 0.95) < min(
        work_ns.max(), chunk_sums(gaps.departure_gap_ns - work_ns).std()
    )
    return slowed(queue, share) if tight and SURE * error < load < 1 and 0.1 < share < 1 - CLUSTER_WIDTH / 2 else None


def slowed(queue: Queue, factor: float) -> Queue:
    """Return the link on which every packet takes `factor` times as long."""
    return dataclasses.replace(
        queue, rate_bps=queue.rate_bps / factor, peak_bps=queue.peak_bps and queue.peak_bps / factor
    )


def with_bucket(queue: Queue, packets: Packets, noise_ns: float) -> Queue:
    """Return a shaper if packets left before a plain link would have sent them. The most is its bucket."""
    work_ns, wait_ns = queue.sending_ns(packets.size), waits_ns(packets)
    # Over a long busy period a tiny error in the rate would add up to a bucket. A faster link is safe from that.
    ready_ns, offloaded = packets.arrival_ns, packets.size.max() > 1.5 * FULL_FRAME_BYTES
    error = _OFFLOAD_ERROR if offloaded else STEADY_SPREAD / 2
    done_ns = ready_ns + backlog_ns(ready_ns, work_ns * (1 - error))
    bucket_ns = float((done_ns - packets.arrival_ns - wait_ns).max()) - noise_ns
    if bucket_ns < 1.5 * queue.sending_ns(min(int(packets.size.max()), FULL_FRAME_BYTES)):
        return queue
    # The peak rate is at least the fastest at which half a bucketful left, counted from its first packet's arrival.
    count, total_ns = int(np.clip(bucket_ns / work_ns.mean() / 2, 1, len(work_ns) - 1)), np.cumsum(work_ns)
    taken_ns = (packets.arrival_ns + wait_ns)[count:] - ready_ns[:-count] + max(noise_ns, 1)
    share = float(np.clip((taken_ns / (total_ns[count:] - total_ns[:-count])).min(), 1e-3, 1))
    if share > 1 - CLUSTER_WIDTH:
        return queue
    burst_bytes = round(bucket_ns * queue.rate_bps / BPS_PER_BYTE_PER_NS)
    return dataclasses.replace(queue, burst_bytes=burst_bytes, peak_bps=queue.rate_bps / share)


def _preferring_equal_sizes(gaps: Gaps) -> Gaps:
    """Return the gaps between packets of one size, or all gaps if those are few.

    A later hop moves a packet against one of another size, so the gaps between equal sizes are best.
    """
    return gaps.where(gaps.same_size) if np.count_nonzero(gaps.same_size) >= FEWEST_GAPS else gaps


def _fastest_cluster(values: Floats, tick: float) -> tuple[float, float] | None:
    """Return the middle and the width of the lowest cluster, if it stands out from what lies beside it."""
    if len(values) < FEWEST_GAPS:
        return None
    values = np.sort(values)
    ends = np.searchsorted(values, values * (1 + CLUSTER_WIDTH) + 1.5 * tick, side="right")
    # Gaps of next to nothing are packets that a driver or a radio handed over together.
    counts = (ends - np.arange(len(values))) * (20 * values >= values.mean())
    # Beside heavy cross traffic few packets leave back to back, so an eighth of the largest cluster is enough.
    first = int(np.argmax(8 * counts >= counts.max()))
    while (fuller := first + int(np.argmax(counts[first : max(ends[first], first + 1)]))) != first:
        first = fuller
    end = int(ends[first])
    if end <= first:
        return None
    low, middle, high = values[first + (end - first) * np.array([1, 2, 3]) // 4]
    beside = end - np.searchsorted(values, middle * (1 - 2 * CLUSTER_WIDTH)) - (end - first)
    beside += np.searchsorted(values, middle * (1 + 1.7 * CLUSTER_WIDTH)) - end
    if end - first < 2 * beside or tick > 2 * CLUSTER_WIDTH * middle:
        return None
    return float(middle), float(high - low + tick)


def _costed(sizes: Floats, times_ns: Floats) -> Proposal | None:
    """Return the rate and overhead that give each size its time, in ATM cells if only they do.

    None comes back if small packets took longer than large ones, which only other traffic can explain.
    """
    if np.ptp(times_ns) <= CLUSTER_WIDTH * times_ns.max():  # the limit is on packets, as that of a processor is
        return Proposal(Queue(BPS_PER_BYTE_PER_NS * sizes.max() / times_ns.max(), min_bytes=int(sizes.max())), 0.0)
    pace, packet_ns = np.polyfit(sizes, times_ns, 1)
    if pace * sizes.max() <= CLUSTER_WIDTH * times_ns.max():
        return None
    overhead_bytes = max(round(packet_ns / pace), 0)
    pace = times_ns[sizes.argmax()] / (sizes.max() + overhead_bytes)
    error_bytes = float(np.abs(times_ns / pace - sizes - overhead_bytes).max())
    overheads = np.arange(2 * CELL_PAYLOAD_BYTES)
    cell_bytes = np.ceil((sizes + overheads[:, None]) / CELL_PAYLOAD_BYTES) * CELL_BYTES
    paces = times_ns[sizes.argmax()] / cell_bytes[:, sizes.argmax()]
    errors_bytes = np.abs(times_ns / paces[:, None] - cell_bytes).max(axis=1)
    best = len(overheads) - 1 - int(errors_bytes[::-1].argmin())  # of overheads that fit alike, the highest
    if error_bytes > CELL_BYTES / 8 and 4 * errors_bytes[best] < error_bytes:
        return Proposal(Queue(BPS_PER_BYTE_PER_NS / paces[best], overhead_bytes=best, cells=True), 0.0)
    # Any two sizes lie on a line, also those that travel in cells. Cells hardly ever give a well-known overhead.
    if len(sizes) == 2 and np.abs(packet_ns / pace - np.array(_USUAL_OVERHEADS_BYTES)).min() > _EXACT_BYTES:
        error_bytes = CELL_PAYLOAD_BYTES
    return Proposal(Queue(BPS_PER_BYTE_PER_NS / pace, overhead_bytes=overhead_bytes), error_bytes)
