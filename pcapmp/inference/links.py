"""Chooses among the proposed links, by running each on the measured arrivals and comparing the departures.

The readers see every other run of gaps, and the candidates are scored on the packets in between. A link that gives
those packets' delays back by itself wins. Only if none does is other traffic, or a rate that varies, called on.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcapmp.inference.gaps import (
    CHUNK_GAPS,
    FEWEST_GAPS,
    NEGLIGIBLE_LOAD,
    SURE,
    Gaps,
    backlog_ns,
    busy_gaps,
    chunk_sums,
    floors_ns,
    large_bytes,
    slope,
    usual_size,
    waits_ns,
)
from pcapmp.inference.packets import Flags, Packets
from pcapmp.inference.proposals import (
    CLUSTER_WIDTH,
    STEADY_SPREAD,
    Proposal,
    back_to_back,
    behind_steady_traffic,
    on_average,
    slowed,
    with_bucket,
    with_handshakes,
)
from pcapmp.model.engine import run
from pcapmp.model.hops import Queue
from pcapmp.model.traffic import Floats, Integers, Traffic
from pcapmp.units import BPS_PER_BYTE_PER_NS

# A brief queue may have formed at the peak rate of a shaper whose bucket was never empty. A link is therefore believed
# only after several busy periods of some length, or one so long that few buckets could have paid for it.
_SEVERAL_PERIODS, _SOME_PACKETS, _MANY_PACKETS = 4, 16, 96
_FOLD_PACKETS = 4 * CHUNK_GAPS  # runs of this many packets go in turn to the readers and to the score
_BLOCK_PACKETS = 1024  # errors count against the middle one of each such block, so that one stall spoils only one
# The variance of a sum of gaps' errors, against that of as many independent errors. Timestamps and timers make errors
# that cancel, and give near 0. Time that is really lost, to other traffic or to a radio, gives 1 or more.
_CANCELLING = 0.15
_LONGEST_BATCH_NS = 20e6  # of timestamps. The coarsest clocks tick every 16 ms
_DEEP_BUCKET_NS = 250e6  # of work. A bucket this deep can mimic any faster spell, so it must give the delays back
_MOST_PACKETS = 0.9  # the rest may be behind a stall
_NEARLY_ALL = 0.998  # of the delays. Hidden traffic also makes gaps that recur, and a shaper at their rate misses more
# Timestamps in batches, of two packets or more, seem to leave at least half of the link to others. Less than this is
# taken for other traffic even if a slower link explains the delays, since bursts would make that link look too fast.
_BATCHED = 0.45
_RANDOM_SHARE = 0.03  # gaps that vary by more than this, and do not cancel, are a radio's and not a wire's
_CLEARLY_SOONER = 0.8  # of a packet's time on the link; the jitter of a steady sender is less than the rest
# Of the link. In ns-3, hidden traffic seems to take a third of a varying link at most, and four fifths or more of the
# "link" that a few calls seem to have behind a hidden download.
_MOSTLY_OTHERS = 0.6
_MOST_HOPS = 8  # each may hold a large packet longer than a small one, by less than the slowest link does
_MOST_TAKEN = 0.9  # of the link; the gaps cannot tell more hidden traffic than this from timestamps in batches


class Link(NamedTuple):
    """What empties a queue, and how closely it gave the delays back."""

    queue: Queue  # its rate, its cost per packet and a shaper's bucket
    unsure_bytes: float  # see `Proposal`
    packet_bytes: int  # the size that showed the rate
    transits_ns: tuple[float, float]  # the delay outside the queue, of small packets and of large ones
    noise_ns: float  # by which timestamps, timers or later hops move a packet, without taking the link's time
    explains: bool  # it gives the delays back with nothing else on the link
    varies: bool = False  # its rate is the mean of one that varies
    stated: bool = False  # by the user

    @property
    def usual_work_ns(self) -> float:
        return float(self.queue.sending_ns(self.packet_bytes))

    @property
    def bucket_ns(self) -> float:
        return (self.queue.burst_bytes or 0) * BPS_PER_BYTE_PER_NS / self.queue.rate_bps

    @property
    def peak_share(self) -> float:
        """The share of its work that a packet takes while a shaper's bucket lasts."""
        return self.queue.rate_bps / self.queue.peak_bps if self.queue.peak_bps else 0.0

    def done_ns(self, packets: Packets) -> Floats:
        """Return when each packet left the queue."""
        small_ns, large_ns = self.transits_ns
        if small_ns == large_ns:
            return packets.departure_ns - large_ns
        return packets.departure_ns - np.where(packets.size >= large_bytes(self.packet_bytes), large_ns, small_ns)


class _Trial(NamedTuple):
    link: Link
    score: float  # the lower the better
    close: float  # the share of packets whose delay it gives back to within a few packets
    queued_load: float  # the share of the link that traffic in the same queue surely took


def measured_gaps(packets: Packets, resolution_ns: int) -> Gaps:
    """Return the gaps of packets in the order of service, with no link in mind."""
    return busy_gaps(packets, packets.arrival_ns + waits_ns(packets), resolution_ns)


def fit_link(packets: Packets, resolution_ns: int) -> Link | None:
    """Return the link that served packets in this order, or None if they never queued in earnest."""
    gaps = measured_gaps(packets, resolution_ns)
    lengths = np.bincount(gaps.period) + 1
    lone = min(_MANY_PACKETS, max(len(packets.size) * 0.9, FEWEST_GAPS + 1))  # a short test may be one period
    if np.count_nonzero(lengths >= _SOME_PACKETS) < _SEVERAL_PERIODS and lengths.max(initial=0) < lone:
        return None
    link = next((each for each in _Fitter(packets, gaps, resolution_ns).candidates() if each is not None), None)
    return link if link is not None and _made_the_queue(link, gaps, packets) else None


class _Fitter:
    """Tries each reading of the gaps on the packets that it was not read from."""

    def __init__(self, packets: Packets, gaps: Gaps, resolution_ns: int) -> None:
        self._packets, self._gaps, self._resolution_ns = packets, gaps, resolution_ns
        held_out = np.arange(len(packets.size)) // _FOLD_PACKETS % 2 == 1
        spare = min(np.bincount(held_out[gaps.packet], minlength=2)) >= 4 * _FOLD_PACKETS
        self._held_out = held_out | ~spare
        self._shown = gaps.where(~held_out[gaps.packet]) if spare else gaps
        self._deep = _deepest(self._shown)

    def candidates(self) -> Iterator[Link | None]:
        """Yield the readings in the order in which they are believed, and None for each that the packets deny."""
        trials = [(each, self._taken(each)) for each in self._back_to_back()]
        best, taken = min(trials, key=lambda each: (each[1] == np.inf, each[0].score), default=(None, np.inf))
        if best is not None:
            yield self._shaper_with_the_peak(best)
            yield best.link if best.link.explains else self._behind_steady_traffic(best)
            yield best.link if taken <= _BATCHED else None
        mean = on_average(self._deep)
        yield mean and self._behind_jitter(mean)
        yield best.link if best and taken < np.inf else None
        yield mean and self._varying(on_average(self._gaps) or mean)

    def _back_to_back(self) -> list[_Trial]:
        """Try the links of the shortest gaps: among the packets that waited longest, and among all."""
        found = [each for gaps in (self._deep, self._shown) if (each := back_to_back(gaps, self._resolution_ns))]
        if len(found) == 2 and abs(found[0].queue.rate_bps / found[1].queue.rate_bps - 1) < CLUSTER_WIDTH:
            found = [min(found, key=lambda each: each.unsure_bytes)]
        trials = [self._try_as_shaper(with_handshakes(each, self._gaps, self._resolution_ns)) for each in found]
        # A link that is slower for a while also looks like a shaper. But a bucket lasts equally long every time, unless
        # hidden traffic takes from it, so a shaper that misses many delays gives way to its peak rate.
        growth, error = slope(self._deep.arrival_gap_ns, self._deep.departure_gap_ns / self._deep.size)
        doubted = len(trials) == 2 and trials[0].link.bucket_ns and trials[0].close < _MOST_PACKETS
        return trials[1:] if doubted and growth < SURE * error else trials

    def _shaper_with_the_peak(self, peak: _Trial) -> Link | None:
        """Return a shaper whose peak is this link, if it gives the delays back better.

        If a shaper's bucket seldom ran out, the shortest gaps are its peak rate, and its own is among the longer.
        """
        gaps, line = self._gaps, peak.link.queue
        slower = gaps.where(gaps.departure_gap_ns > (1 + 2 * CLUSTER_WIDTH) * line.sending_ns(gaps.size))
        if line.burst_bytes or (peak.close == 1 and peak.link.explains) or len(slower.size) < FEWEST_GAPS:
            return None
        if (proposal := back_to_back(_deepest(slower), self._resolution_ns)) is None:
            return None
        shaper = self._try_as_shaper(proposal)
        peaks = (shaper.link.queue.peak_bps or 0) > (1 - CLUSTER_WIDTH) * line.rate_bps
        better = shaper.score < peak.score and shaper.close >= max(peak.close, _NEARLY_ALL)
        return shaper.link if peaks and better else None

    def _behind_steady_traffic(self, trial: _Trial) -> Link | None:
        """Return a faster link, if hidden traffic was in even the shortest gaps."""
        plain = dataclasses.replace(trial.link.queue, burst_bytes=None, peak_bps=None)
        faster = behind_steady_traffic(plain, self._deep)
        return self._try_as_shaper(Proposal(faster, np.inf)).link if faster else None

    def _behind_jitter(self, mean: Proposal) -> Link | None:
        """Return the steady link of about the mean rate, if jitter or timestamps in batches explain the rest."""
        refined = mean._replace(queue=_refined(mean.queue, self._packets))
        plain = self._try(refined)
        best = min(plain, self._try_as_shaper(refined, plain.link.noise_ns), key=lambda each: each.score)
        return best.link if best.link.explains else None

    def _varying(self, mean: Proposal) -> Link | None:
        """Return the link of the mean rate, unless the packets mostly left as they came, and so waited for others."""
        trial = self._try(mean)
        return trial.link._replace(varies=True) if trial.queued_load < _MOSTLY_OTHERS else None

    def _taken(self, trial: _Trial) -> float:
        """Return the share of a link that others took, or infinity if its gaps are not the shortest that recur."""
        if trial.link.explains:
            return 0.0
        # Only a bucket lets many packets that waited little leave faster than those that waited long.
        ratios = self._shown.departure_gap_ns / trial.link.queue.sending_ns(self._shown.size)
        if not trial.link.bucket_ns and (ratios >= 1 - 2 * CLUSTER_WIDTH).mean() < _MOST_PACKETS:
            return _taken_beside(trial, self._shown)
        return min(_taken_beside(trial, self._shown), _taken_beside(trial, self._deep))

    def _try(self, proposal: Proposal) -> _Trial:
        return _try(proposal, self._packets, self._held_out, self._resolution_ns)

    def _try_as_shaper(self, proposal: Proposal, noise_ns: float = 0.0) -> _Trial:
        """Try a link with the bucket that the packets show, if any."""
        shaped = with_bucket(proposal.queue, self._packets, max(noise_ns, self._resolution_ns))
        trial = self._try(proposal._replace(queue=shaped))
        believed = trial.link.bucket_ns < _DEEP_BUCKET_NS or trial.close >= _MOST_PACKETS
        return trial if believed else self._try(proposal)


def known_link(queue: Queue, unsure_bytes: float, packets: Packets, resolution_ns: int) -> Link:
    """Return a link that is known from elsewhere, with what these packets show of its transit and noise."""
    return _try(Proposal(queue, unsure_bytes), packets, np.ones(len(packets.size), bool), resolution_ns).link


def replayed_ns(queue: Queue, packets: Packets, dscp: Integers | None = None) -> Floats:
    """Return when the engine says that each packet leaves the queue. Without `dscp`, they are served in this order."""
    zeros = np.zeros(len(packets.size), np.int64)
    flow = np.unique(packets.flow, return_inverse=True)[1] if queue.scheduler == "fair" else zeros
    ready_ns = packets.arrival_ns.astype(np.int64)
    if queue.burst_bytes:  # an offloaded frame may be larger than the part of the bucket that was seen
        largest_bytes = queue.sending_ns(int(packets.size.max())) * queue.rate_bps / BPS_PER_BYTE_PER_NS
        queue = dataclasses.replace(queue, burst_bytes=max(queue.burst_bytes, int(largest_bytes) + 1))
    return run([queue], Traffic(ready_ns, packets.size.astype(np.int64), flow, zeros if dscp is None else dscp))


def centred(errors_ns: Floats) -> Floats:
    """Return each error less the middle one of its block."""
    count = len(errors_ns)
    blocks = np.resize(errors_ns, (-(-count // _BLOCK_PACKETS), min(count, _BLOCK_PACKETS)))
    found_ns: Floats = (blocks - np.median(blocks, axis=1, keepdims=True)).ravel()[:count]
    return found_ns


def _deepest(gaps: Gaps) -> Gaps:
    """Return the gaps of the packets that waited longest, when a shaper's bucket was surely empty."""
    deep = gaps.where(2 * gaps.wait_ns >= np.quantile(gaps.wait_ns, 0.9))
    return deep if len(deep.size) >= FEWEST_GAPS else gaps


def _try(proposal: Proposal, packets: Packets, held_out: Flags, resolution_ns: int) -> _Trial:
    queue, size = proposal.queue, usual_size(packets.size)
    work_ns, usual_ns, done_ns = queue.sending_ns(packets.size), queue.sending_ns(size), replayed_ns(queue, packets)
    errors_ns = centred(packets.departure_ns - done_ns)
    score = float(np.log1p(np.abs(errors_ns[held_out]) / usual_ns).mean())

    # The gaps in which the replay has the link at work. Noise in the departures does not bias this choice.
    gaps = busy_gaps(packets, done_ns, resolution_ns)
    gaps = gaps.where(held_out[gaps.packet] & (np.diff(done_ns)[gaps.packet - 1] > 0.9 * work_ns[gaps.packet]))
    excess_ns, noise_ns, explains, queued_load = gaps.departure_gap_ns - work_ns[gaps.packet], 0.0, False, 0.0
    if len(gaps.size) >= FEWEST_GAPS:
        noise_ns = float(np.quantile(np.abs(excess_ns), 0.995))
        excess_ns = np.clip(excess_ns, -noise_ns, noise_ns)  # a rare stall is no reason to give the link up
        sums_ns, due_ns = chunk_sums(excess_ns, _FOLD_PACKETS), chunk_sums(work_ns[gaps.packet], _FOLD_PACKETS)
        slight = np.abs(sums_ns).mean() <= STEADY_SPREAD * due_ns.mean() + resolution_ns
        slight &= excess_ns.std() <= _RANDOM_SHARE * usual_ns + resolution_ns
        cancels = (sums_ns**2).mean() <= _CANCELLING * (excess_ns**2).sum() / len(sums_ns)
        load, error = slope(gaps.arrival_gap_ns, excess_ns)
        queued_load = load if load > max(SURE * error, 2 * NEGLIGIBLE_LOAD) else 0.0
        # A radio that catches up after each fade cancels its errors too. Only jitter that reorders may be that long.
        cancels &= noise_ns < _LONGEST_BATCH_NS or (np.diff(packets.departure_ns) < 0).mean() > NEGLIGIBLE_LOAD
        explains = bool((slight or cancels) and not queued_load)
    own_ns = 0 if queue.burst_bytes else work_ns
    small_ns, large_ns = floors_ns(packets.delay_ns - own_ns, packets.size >= large_bytes(size))
    transits_ns = small_ns, min(large_ns, small_ns + _MOST_HOPS * float(usual_ns))  # they may all have had to wait
    link = Link(queue, proposal.unsure_bytes, size, transits_ns, noise_ns + resolution_ns, explains)
    return _Trial(
        link, score, float((np.abs(errors_ns) <= 3 * usual_ns + link.noise_ns * explains).mean()), queued_load
    )


def _refined(queue: Queue, packets: Packets) -> Queue:
    """Adjust the rate until the replay's errors no longer grow with the work done in each busy period.

    This finds a link behind jitter that is far longer than a gap.
    """
    for _ in range(4):
        work_ns, ready_ns = queue.sending_ns(packets.size), packets.arrival_ns
        held_ns = backlog_ns(ready_ns, work_ns)
        began_ns = np.maximum.accumulate(np.where(held_ns <= work_ns + 1, ready_ns, ready_ns[0]))
        growth, error = slope(ready_ns + held_ns - began_ns, packets.departure_ns - ready_ns - held_ns)
        if abs(growth) <= error:
            break
        queue = slowed(queue, 1 + float(np.clip(growth, -0.3, 0.3)))
    return queue


def _taken_beside(trial: _Trial, gaps: Gaps) -> float:
    """Return the share of a link that others took, or infinity unless its gaps are the shortest and common enough."""
    ratios = gaps.departure_gap_ns / trial.link.queue.sending_ns(gaps.size)
    ratios = ratios[gaps.same_size] if np.count_nonzero(gaps.same_size) >= FEWEST_GAPS else ratios
    faster, alike = (
        (ratios < (1 - 2 * CLUSTER_WIDTH) * (trial.link.peak_share or 1)).mean(),
        (np.abs(ratios - 1) < CLUSTER_WIDTH).mean(),
    )
    taken = 1 - trial.link.queue.sending_ns(gaps.size).sum() / gaps.departure_gap_ns.sum()
    sharp = 2 * (np.abs(ratios - 1) < CLUSTER_WIDTH / 4).mean() > alike  # a radio's shortest gaps are blurred
    if trial.queued_load:
        floor = faster < alike / 4 and taken < _MOST_TAKEN
    else:
        floor = faster < alike / 20 and alike > 0.3 and taken < 0.7 and (sharp or trial.link.explains)
    return float(taken) if floor else np.inf


def _made_the_queue(link: Link, gaps: Gaps, packets: Packets) -> bool:
    """Return whether this link is what made the packets wait.

    Jitter, or a step in the delay, also makes packets look as if they waited, but then they leave as they came.
    """
    work_ns = link.queue.sending_ns(gaps.size)
    spent_ns = np.sort(np.diff(packets.departure_ns))[:-FEWEST_GAPS].sum()  # less the time between the stretches
    # A call that crosses a queue which others fill also leaves at a rate of its own. Traffic that never pauses shows
    # a link that does not explain it only if it came faster than that link sends: clearly so, or for a while.
    pauses = 2 * np.median(np.diff(packets.arrival_ns)) * len(packets.size) < spent_ns
    pressed = np.count_nonzero(gaps.arrival_gap_ns < _CLEARLY_SOONER * work_ns) >= FEWEST_GAPS
    pressed |= bool((chunk_sums(gaps.arrival_gap_ns) < (1 - CLUSTER_WIDTH) * chunk_sums(work_ns)).any())
    if not (link.explains or pauses or pressed):
        return False
    respaced = np.abs(gaps.arrival_gap_ns - gaps.departure_gap_ns) > CLUSTER_WIDTH / 2 * work_ns
    respaced &= np.abs(gaps.departure_gap_ns / work_ns - 1) < CLUSTER_WIDTH
    if not link.varies and np.count_nonzero(respaced) >= max(FEWEST_GAPS, len(work_ns) / 16):
        return True
    # Otherwise the packets' own bursts must explain a quarter of the long waits, even on a slightly faster link, and
    # build a queue of more than three packets.
    own_ns = backlog_ns(packets.arrival_ns, link.queue.sending_ns(packets.size) * (1 - STEADY_SPREAD)).max()
    wait_ns = waits_ns(packets)
    # Random probes would queue at the rate that jitter leaves them, too. But they never waited for more than a few
    # packets' time, or they would have for far longer than any of them did.
    light = link.queue.sending_ns(packets.size).sum() < 0.8 * spent_ns
    if link.varies and light and wait_ns.max() < max(own_ns / 2, _SOME_PACKETS / 2 * link.usual_work_ns):
        return False
    return bool(4 * own_ns >= np.quantile(wait_ns, 0.9) and own_ns > 3 * work_ns.max())
