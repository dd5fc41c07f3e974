"""Reads what took the time that a link lost: traffic that is in neither capture, or a rate that varies.

In a FIFO queue, hidden work that left between two packets entered between their arrivals, so it grows with their
arrival gap. If it does not, it is a higher class or a slower link, and *goes first*: it also delays what is waiting.
The trace shows this work only while a captured packet waits. The rest of the time is filled in at the same load.
"""

from typing import NamedTuple

import numpy as np

from pcapmp.inference.check import Checked
from pcapmp.inference.gaps import CHUNK_GAPS, FEWEST_GAPS, NEGLIGIBLE_LOAD, SURE, Gaps, backlog_ns, busy_gaps, slope
from pcapmp.inference.links import Link
from pcapmp.inference.packets import Packets
from pcapmp.model.traffic import Floats, Integers

# Against the arrival gap, hidden work has the slope of its load in one FIFO queue, and none behind a higher class.
# Two queues in a row give the product of their loads, which lies in between.
_ONE_QUEUE_SLOPE = 0.7
MOST_LOAD = 0.95  # a higher estimate says only that there is no room, and would divide by next to nothing
# TCP sends much of a window in one train, one or two packets for each that the link delivers. Random or paced traffic
# all but never puts this many packets in a row at about those multiples of the link's rate, and this share of all its
# work. Nor does video, whose frames come as fast as the sender's interface can go.
_TRAIN_PACKETS, _TRAIN_RATES, _TRAIN_SHARE = 6, (0.9, 2.3), 0.1
# A test slows hidden transfers, so more of them overlap than would without it. The most that they had in the queue
# together would overstate their windows, so this quantile is taken.
_USUAL_WINDOW = 0.95
# Short transfers come and go. One that keeps this share of that window in the queue three quarters of the time lasts,
# and grows until it has all of the queue that the captured traffic leaves.
_LASTING_WINDOW = 1 / 3
_LEAST_ERROR = 0.003  # of the load. Each busy period shows it only to within a packet, and periodic bursts repeat that
_ERROR_BLOCKS = 16  # the load's standard error comes from this many runs of gaps, since neighbours are alike


class Others(NamedTuple):
    """The work on a link that is in neither capture, during one piece of the trace."""

    found_ns: Floats  # for each packet, what it found in the queue that had come unseen
    times_ns: Floats  # rising; the rest flows in evenly between these,
    totals_ns: Floats  # and has added up to this much by each
    goes_first: bool = False
    unsure_ns: float = 0.0  # one standard error of the work that was filled in
    window_ns: float = 0.0  # if it may be TCP: how much of it the queue will hold


def matters(packets: Packets, link: Link, checked: Checked) -> bool:
    """Return whether the link lost time while it was at work, and not only to a rare stall."""
    if checked.lost_ns is None:
        return False
    gaps = busy_gaps(packets, checked.done_ns, 0)
    busy_ns = np.minimum(gaps.departure_gap_ns, 8 * link.usual_work_ns).sum()
    lost_ns = np.clip(checked.lost_ns[gaps.packet], None, 8 * link.usual_work_ns).sum()
    return link.varies or (len(gaps.size) >= FEWEST_GAPS and bool(abs(lost_ns) > NEGLIGIBLE_LOAD * busy_ns))


def stalls(lost_ns: Floats) -> Others:
    """Return the reading in which the link stood still now and then, which is as if that much work had arrived."""
    return Others(lost_ns, np.empty(0), np.empty(0))


def read_others(
    packets: Packets, work_ns: Floats, link: Link, checked: Checked, scheduler: str, lost_share: float
) -> Others:
    """Return the hidden work of packets in the order of service, of which the queue dropped the share `lost_share`."""
    lost_ns = np.zeros(len(work_ns)) if checked.lost_ns is None else checked.lost_ns
    gaps = busy_gaps(packets, checked.done_ns, 0)
    if len(gaps.size) < FEWEST_GAPS:
        return stalls(lost_ns)
    # Hidden traffic keeps the queue busy itself, so the gaps show more of it than there is. Those in which the captured
    # packets alone would have kept the link at work are free of that bias.
    alone_ns = backlog_ns(packets.arrival_ns, work_ns) - work_ns
    sure = gaps.where(alone_ns[gaps.packet] > link.bucket_ns + 1)
    sure = sure if len(sure.size) >= CHUNK_GAPS else gaps
    if scheduler == "fair":
        return _beside_fair_flows(packets, work_ns, checked.done_ns, lost_ns, gaps, link)
    more_ns, extra_ns = _behind_a_queue(packets, checked.done_ns, lost_ns, link)
    if scheduler == "fifo" and not link.varies:
        growth, error = slope(np.r_[gaps.arrival_gap_ns, more_ns], np.r_[lost_ns[gaps.packet], extra_ns])
        load = lost_ns[gaps.packet].sum() / max(gaps.arrival_gap_ns.sum(), 1)
        if max(_ONE_QUEUE_SLOPE * load, SURE * error) < growth and (not len(more_ns) or growth < 2 * load):
            found = _in_the_queue(packets, checked.done_ns, lost_ns / (1 - lost_share), gaps, sure)
            return found._replace(window_ns=_window_ns(gaps, lost_ns[gaps.packet], link))
    idle_share = _shares_nearby(sure, lost_ns, len(work_ns))
    # A packet that came to an empty queue finds a steady link busy as often as it is. Only what the link loses at
    # nearly every packet, as a radio does, can be more than that.
    firsts = np.flatnonzero(np.bincount(gaps.packet, minlength=len(work_ns)) == 0)
    met = lost_ns[firsts] > link.usual_work_ns / 50
    busy = 1.0 if link.varies or link.bucket_ns or len(firsts) < CHUNK_GAPS else float(met.mean())
    if busy < 1:
        nearby = _means_nearby(firsts, met.astype(float), np.ones(len(met)), len(work_ns))
        usual = _shares_nearby(sure, np.minimum(lost_ns, link.usual_work_ns / 2), len(work_ns))
        idle_share = np.minimum(idle_share, np.maximum(nearby, usual))
    load = min(_pushed_aside(sure, lost_ns[sure.packet], more_ns, extra_ns), busy) if scheduler == "fifo" else -np.inf
    # Bursts that are all alike cannot tell a link that varies from several with hidden traffic, which they push aside.
    # Only the rate that was carried is then sure.
    if link.varies and slope(sure.arrival_gap_ns, lost_ns[sure.packet])[1] == np.inf:
        load = max(load, 1 - work_ns.sum() / max(np.ptp(checked.done_ns), 1))
    return _going_first(packets, work_ns, checked.done_ns, lost_ns, idle_share, load)


def _behind_a_queue(packets: Packets, done_ns: Floats, lost_ns: Floats, link: Link) -> tuple[Floats, Floats]:
    """Return the arrival gap and the hidden work of the packets that came just after a long wait, and waited too.

    The captured packets had left by then, but the hidden work that came in behind them kept the link busy.
    """
    idle_ns, before_ns = packets.arrival_ns[1:] - done_ns[:-1], (done_ns - packets.arrival_ns)[:-1]
    own = (
        (idle_ns >= 0)
        & (idle_ns < before_ns)
        & (lost_ns[1:] > np.maximum(_TRAIN_PACKETS * link.usual_work_ns, idle_ns / 4))
    )
    return (idle_ns + before_ns)[own], (idle_ns + lost_ns[1:])[own]


def _window_ns(gaps: Gaps, lost_ns: Floats, link: Link) -> float:
    """Return the hidden work that the queue will hold, if it came in trains as TCP does, and else 0."""
    least_ns, most_ns = (rate * gaps.arrival_gap_ns for rate in _TRAIN_RATES)
    trains = (lost_ns >= np.maximum(_TRAIN_PACKETS * link.usual_work_ns, least_ns)) & (lost_ns <= most_ns)
    if lost_ns[trains].sum() < _TRAIN_SHARE * lost_ns.sum():
        return 0.0
    time_ns, total_ns = np.cumsum(gaps.arrival_gap_ns), np.cumsum(lost_ns)
    held_ns = total_ns - np.interp(time_ns - gaps.wait_ns, time_ns, total_ns)
    low_ns, usual_ns = np.quantile(held_ns, [0.25, _USUAL_WINDOW]).tolist()
    return float(np.quantile(gaps.wait_ns, _USUAL_WINDOW) if low_ns >= _LASTING_WINDOW * usual_ns else usual_ns)


def _in_the_queue(packets: Packets, done_ns: Floats, lost_ns: Floats, gaps: Gaps, sure: Gaps) -> Others:
    """Return the lost time as hidden traffic in the same queue.

    A queue that drops captured packets drops hidden ones too, so `lost_ns` has been scaled up for those.
    """
    flowing_ns = np.zeros(len(lost_ns))
    flowing_ns[gaps.packet] = lost_ns[gaps.packet]
    load, error = min(_load(lost_ns[each.packet], each.arrival_gap_ns) for each in (sure, gaps))
    # What a packet found in an empty queue may have come in behind the packet before, while that one waited.
    behind_ns = load * np.r_[0, (done_ns - packets.arrival_ns)[:-1]]
    found_ns = np.maximum(lost_ns - flowing_ns - behind_ns, 0)
    flowing_ns = lost_ns - found_ns
    unseen_ns = np.r_[0, np.maximum(packets.arrival_ns[1:] - done_ns[:-1], 0)]
    missing_ns = load * np.ptp(packets.arrival_ns) - lost_ns.sum()
    likely_ns = np.minimum(unseen_ns, load * np.diff(packets.arrival_ns, prepend=0))
    flowing_ns += np.minimum(likely_ns * max(missing_ns, 0) / max(likely_ns.sum(), 1), unseen_ns)
    return Others(
        found_ns,
        packets.arrival_ns,
        np.cumsum(flowing_ns),
        unsure_ns=error * float(likely_ns.sum()) / max(load, NEGLIGIBLE_LOAD),
    )


def _going_first(
    packets: Packets, work_ns: Floats, done_ns: Floats, lost_ns: Floats, idle_share: Floats, least_load: float
) -> Others:
    """Return the lost time as work that goes first.

    Each packet's lost time lies between its turn and its departure. `idle_share` is that of the idle time before.
    """
    done_ns = np.maximum.accumulate(np.maximum(done_ns, packets.arrival_ns))
    before_ns = np.r_[packets.arrival_ns.min(), done_ns[:-1]]
    turn_ns = np.maximum(before_ns, packets.arrival_ns)
    # A packet that came to an empty queue lost its time first, and was then sent.
    sent_ns = np.where(turn_ns > before_ns, np.maximum(done_ns - work_ns, turn_ns), done_ns)
    times_ns = np.column_stack([turn_ns, sent_ns, done_ns]).ravel()
    lost_ns = np.minimum(lost_ns, done_ns - turn_ns)
    early = lost_ns * (sent_ns > turn_ns)
    added_ns = np.column_stack([(turn_ns - before_ns) * idle_share, early, lost_ns - early]).ravel()
    spans_ns = np.diff(times_ns, prepend=times_ns[0])
    left_ns = np.maximum(spans_ns - added_ns, 0)
    added_ns += left_ns * max(least_load * spans_ns.sum() - added_ns.sum(), 0) / max(left_ns.sum(), 1)
    kept = np.r_[times_ns[1:] > times_ns[:-1], True]
    return Others(np.zeros(len(work_ns)), times_ns[kept], np.cumsum(added_ns)[kept], goes_first=True)


def _beside_fair_flows(
    packets: Packets, work_ns: Floats, done_ns: Floats, lost_ns: Floats, gaps: Gaps, link: Link
) -> Others:
    """Return the share of a fair link that hidden flows would take beside one more flow.

    Hidden flows that got as much as the best served captured flow wanted more, and would get more beside fewer.
    """
    count = 2 * CHUNK_GAPS
    run = np.minimum(np.arange(len(gaps.size)) // count, max(len(gaps.size) // count - 1, 0))
    flow = np.unique(packets.flow[gaps.packet], return_inverse=True)[1]
    pairs, place = np.unique(run * (flow.max() + 1) + flow, return_inverse=True)
    best_ns = np.zeros(run[-1] + 1)
    np.maximum.at(best_ns, pairs // (flow.max() + 1), np.bincount(place, work_ns[gaps.packet]))
    hidden_ns, busy_ns = np.bincount(run, lost_ns[gaps.packet]), np.bincount(run, gaps.departure_gap_ns)
    # Round robin gives flows up to a packet more or less than each other, so the ratio scatters around the true count.
    flows = np.where(hidden_ns > 0.8 * best_ns, np.maximum(hidden_ns / best_ns, 1), 0) * (not link.varies)
    shares = np.where(flows > 0, flows / (flows + 1), hidden_ns / np.maximum(busy_ns, 1))
    share = shares[run[np.minimum(np.searchsorted(gaps.packet, np.arange(len(work_ns))), len(run) - 1)]]
    left_ns = np.maximum.accumulate(done_ns)
    totals_ns = np.cumsum(np.diff(left_ns, prepend=left_ns[0]) * np.minimum(share, 1))
    return Others(np.zeros(len(work_ns)), left_ns, totals_ns, goes_first=True)


def _shares_nearby(sure: Gaps, lost_ns: Floats, count: int) -> Floats:
    """Return, for each packet, the share of the link's time that was lost in the gaps nearest to it.

    Light traffic sees a slow spell only in glimpses, and a flow that keeps the link busy meets all of it.
    """
    return np.clip(_means_nearby(sure.packet, lost_ns[sure.packet], sure.departure_gap_ns, count), -1, 1)


def _means_nearby(places: Integers, values: Floats, weights: Floats, count: int) -> Floats:
    """Return, for each of `count` packets, the sum of the values at the nearest places over that of their weights."""
    sums, totals = np.r_[0, np.cumsum(values)], np.r_[0, np.cumsum(weights)]
    first = np.clip(np.searchsorted(places, np.arange(count)) - FEWEST_GAPS // 2, 0, len(places) - FEWEST_GAPS)
    means: Floats = (sums[first + FEWEST_GAPS] - sums[first]) / np.maximum(
        totals[first + FEWEST_GAPS] - totals[first], 1
    )
    return means


def _pushed_aside(sure: Gaps, lost_ns: Floats, more_ns: Floats, extra_ns: Floats) -> float:
    """Return the load that a steady flow would meet if bursts pushed hidden traffic aside, as over two hops."""
    growth, error = slope(np.r_[sure.arrival_gap_ns, more_ns], np.r_[lost_ns, extra_ns])
    queued = float(lost_ns.sum() / max(sure.arrival_gap_ns.sum(), 1))
    # Bursts that are nearly alike cannot rule out that all of it is in the queue, if that leaves any room.
    if growth <= SURE * error and _ONE_QUEUE_SLOPE * queued < growth + SURE * error:
        growth, error = queued * (queued < 1), 0.0
    return _steady_load(sure, lost_ns, growth) if growth > SURE * error else -np.inf


def _steady_load(gaps: Gaps, lost_ns: Floats, growth: float) -> float:
    """Return the load at which a steady flow's departure gaps would be as long as its arrival gaps."""
    growth, own_ns = min(growth, MOST_LOAD), (gaps.departure_gap_ns - lost_ns).sum()
    fixed_ns = max(gaps.departure_gap_ns.sum() - growth * gaps.arrival_gap_ns.sum(), own_ns / 4, 1)
    return float(1 - (1 - growth) * own_ns / fixed_ns)


def _load(work_ns: Floats, spans_ns: Floats) -> tuple[float, float]:
    """Return the work over the time, raised by one standard error, and that error."""
    starts = np.unique(np.arange(_ERROR_BLOCKS) * len(work_ns) // _ERROR_BLOCKS)
    work_ns, spans_ns = np.add.reduceat(work_ns, starts), np.add.reduceat(spans_ns, starts)
    total_ns = max(spans_ns.sum(), 1)
    error = float(np.sqrt(((work_ns - work_ns.sum() / total_ns * spans_ns) ** 2).sum()) / total_ns)
    load = float(work_ns.sum() / total_ns)
    error = max(error, _LEAST_ERROR * load)
    return load + error, error
