"""From the backlogs of a scan to the rows of `headroom`, each of which is a flow that fits.

A row says that a flow of at most `rate_bps`, whose burst b is at most `burst_max_bytes`, has a delay of at most

    delay_ns + max(b − burst_bytes, 0) / drain_bps

In a FIFO queue nothing passes a packet that is waiting, so a burst drains at the link's rate. Where other work goes
first, a backlog B at the scanned rate R proves only the service curve R·(t − B/R), as in the paper, and it drains at R.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcapmp.inference.droppers import Dropper
from pcapmp.inference.links import Link
from pcapmp.inference.scan import Backlogs
from pcapmp.inference.stated import Cost
from pcapmp.inference.transfers import Transfers
from pcapmp.model.traffic import Floats
from pcapmp.units import BPS_PER_BYTE_PER_NS

EPSILONS = np.array([0, 0.001, 0.01, 0.1])  # the shares of late or lost packets that the table has rows for
LEAST_MARGIN = 0.001  # on a rate: no two crystals agree, and a flow a little too fast queues without end
# The share of a flow's packets that is dropped while the scan's backlog, which no buffer limits, is above the level of
# the drops, or more. AQM takes few, and a full buffer only what exceeds the link's rate.
_DROPPED_SHARE = 0.3
_BRIEF = 0.1  # where other work goes first, a wait of this share of AQM's interval is soon over
# A buffer that never overflowed may be little larger than the longest queue that it held. So no rate is offered at
# which the backlog would be more than this many times that, unless nearly every buffer would hold it. A burst may need
# more, and the decision then says how much.
_UNTRIED, _SMALLEST_BUFFER_NS = 1.7, 20e6
# A queue that never dropped may also have AQM, which acts only on a queue that stands. CoDel and PIE have dropped
# after this long. Unless the trace's own queue stood longer, no rate is offered at which it would, or would take more
# than this many times as long to drain as it did.
_AQM_ACTS_NS, _UNTRIED_TIME = 300e6, 4.0
# A transfer that no drop slows is held by its window, part of which is on the way outside the queue. That part moves
# into the queue as the transfer slows down. Its round trip is not known, so one between continents is assumed.
_ROUND_TRIP_NS = 200e6
_BURSTS_PACKETS = (1, 16, 128)  # where other work goes first, each rate gets the best row for each of these bursts
_NO_RATE = 1e-9  # stands for a share of the link of 0 in a division


class Rows(NamedTuple):
    """Columns of equal length. docs/output.md says what each means."""

    epsilon: Floats
    rate_bps: Floats
    delay_ns: Floats
    burst_bytes: Floats
    drain_bps: Floats
    burst_max_bytes: Floats
    wait_ns: Floats
    free_packets: Floats


class Room(NamedTuple):
    """What is left beside one set of competing packets."""

    rows: Rows
    free_bps: float  # on average
    rates_bps: Floats  # rising from 0,
    latencies_ns: Floats  # and the delay that a flow of each rate with no burst keeps for all but 0.1 % of the time
    backlogs_bytes: Floats  # for each epsilon and each of those rates
    yielding_bps: float = 0.0  # the rate of the TCP transfers that give way


class Setting(NamedTuple):
    """What a queue's rows have in common."""

    link: Link
    cost: Cost
    dropper: Dropper
    transits_ns: Floats  # for each epsilon: the delay on an empty path, and what the check left unexplained
    stray_share: float = 0.0
    trusted_share: float = 1 - LEAST_MARGIN  # of each scanned rate
    mean_work_ns: float = np.inf  # of the packets that are there
    window_ns: float = 0.0  # that hidden TCP keeps in the queue
    tried_ns: float = np.inf  # the longest queue that the trace had


def time_shares(stray_share: float) -> Floats:
    """Return the shares of time for which a scan's backlogs are wanted: for the delay, and then for drops.

    Packets that are lost for no reason use up part of what may be late.
    """
    shares = np.maximum(EPSILONS - stray_share, 0)
    return np.concatenate([shares, np.minimum(shares / _DROPPED_SHARE, 0.5)])


def room_beside(setting: Setting, scan: Backlogs, above: Backlogs, transfers: Transfers | None = None) -> Room:
    """Return the room beside the work of `scan`, of which that of `above` goes first, and beside `transfers`."""
    link, dropper, count = setting.link, setting.dropper, len(EPSILONS)
    backlogs_ns, lasting_ns = scan.backlogs_ns[:count], scan.backlogs_ns[count:]
    # TCP sends a packet for each that is delivered, and so keeps its window in the queue however much a new flow takes.
    left = np.maximum(1 - scan.loads / max(scan.free, _NO_RATE), _NO_RATE)
    backlogs_ns = np.maximum(backlogs_ns, setting.window_ns / left)
    # AQM lets a burst pass if the wait is back under its level in time. Behind other work, less makes that wait.
    level_ns = dropper.level_ns * (max(above.free, _NO_RATE) if dropper.policy == "aqm" else 1)
    early_ns = level_ns + np.maximum(scan.free - scan.loads, 0) * dropper.grace_ns - lasting_ns
    if dropper.policy == "aqm":  # but a queue that stands, behind TCP's windows or slow service, gets no such grace
        standing_ns = np.maximum(setting.window_ns / left, lasting_ns * above.backlogs_ns.any())
        early_ns = np.where(standing_ns <= level_ns + _BRIEF * scan.loads * dropper.grace_ns, early_ns, 0)
    found_ns = backlogs_ns if dropper.policy == "aqm" else lasting_ns
    most_ns = np.minimum(early_ns, dropper.most_ns - found_ns) + link.bucket_ns
    if dropper.most_ns == np.inf:
        tried_ns = np.maximum(_UNTRIED * np.maximum(setting.tried_ns, backlogs_ns[:, :1]), _SMALLEST_BUFFER_NS)
        most_ns = np.where(backlogs_ns <= tried_ns + link.bucket_ns, most_ns, 0)
        stands_ns = np.maximum(backlogs_ns - link.bucket_ns, 0) / np.maximum(scan.free - scan.loads, _NO_RATE)
        if not link.varies:  # a radio's queue drains at no one rate, and has a margin of its own
            ruled_out, longest_ns = stands_ns[0, 0] > _AQM_ACTS_NS, _UNTRIED_TIME * stands_ns[:, :1]
            most_ns = np.where(ruled_out | (stands_ns <= np.maximum(longest_ns, _AQM_ACTS_NS)), most_ns, 0)
    packets = dropper.most_packets - backlogs_ns * (1 - scan.loads) / setting.mean_work_ns
    lost = np.full(len(scan.loads), setting.stray_share)
    if transfers is not None:
        # The queue grows until it drops, and a transfer's rate falls with the square root of its loss.
        full_ns = max(dropper.most_ns, transfers.windows_ns[0])
        outside_ns = _ROUND_TRIP_NS * (dropper.policy is None)
        held_ns = (transfers.windows_ns[0] + outside_ns) / left - outside_ns
        backlogs_ns = np.maximum(backlogs_ns, np.minimum(held_ns, full_ns) + link.bucket_ns)
        most_ns = np.minimum(most_ns, max(dropper.most_ns - transfers.windows_ns[1], link.usual_work_ns))
        lost += transfers.lost_share / left**2
    most_ns = np.where(lost <= np.maximum(EPSILONS, EPSILONS[1] * (transfers is None))[:, None], most_ns, 0)

    bytes_per_ns = setting.cost.bytes_per_ns
    # A steady link that gained time was faster than its model for a while, which is no promise.
    loads = scan.loads if link.varies else np.minimum(scan.loads, 1)
    rates_bps = loads * setting.trusted_share * bytes_per_ns * BPS_PER_BYTE_PER_NS
    lines = [
        each
        for line in _drains(scan.loads, backlogs_ns, above.loads, above.backlogs_ns[:count], link)
        for each in _through_the_bucket(*line, link)
    ]
    parts = [
        np.broadcast_arrays(
            EPSILONS[:, None],
            rates_bps,
            np.ceil(np.maximum(setting.transits_ns[:, None] + line.wait_ns, 0)),
            np.floor(line.from_ns * bytes_per_ns),
            line.drain * bytes_per_ns * BPS_PER_BYTE_PER_NS,
            np.floor(np.minimum(line.until_ns, most_ns) * bytes_per_ns),
            np.ceil(np.maximum(line.wait_ns, 0)),
            np.floor(packets),
        )
        for line in lines
    ]
    rows = Rows(*np.moveaxis(np.array(parts), 1, 0).reshape(len(Rows._fields), -1))
    useful = (rows.rate_bps > 0) & (rows.burst_max_bytes > rows.burst_bytes) & (rows.free_packets > 0)
    waits_ns = np.min([np.where(line.until_ns > 0, line.wait_ns, np.inf)[1] for line in lines], axis=0)
    if dropper.policy == "tail" and not above.backlogs_ns.any():
        waits_ns = np.minimum(waits_ns, dropper.level_ns)  # a packet that would wait longer is lost
    return Room(
        rows=Rows(*(column[useful] for column in rows)),
        free_bps=max(scan.free, 0) * bytes_per_ns * BPS_PER_BYTE_PER_NS,
        rates_bps=rates_bps,
        latencies_ns=setting.transits_ns[1] + waits_ns,
        backlogs_bytes=backlogs_ns * bytes_per_ns,
    )


class _Line(NamedTuple):
    """Rows in units of work: for each epsilon and load, a wait that grows by a burst's work over `drain`."""

    wait_ns: Floats
    drain: Floats  # as a share of the link
    from_ns: Floats | float = 0.0  # the burst that `wait_ns` covers
    until_ns: Floats | float = np.inf  # the largest burst for which the line holds


def _drains(
    loads: Floats, backlogs_ns: Floats, left: Floats, above_ns: Floats, link: Link
) -> Iterator[tuple[Floats, Floats]]:
    """Yield, for each epsilon and load, the work that a burst may find ahead of it and the rate at which that drains.

    The flow's peers cannot pass it, so its queue drains at any rate that the work which goes first leaves, once the
    backlog of that work is gone. It also drains at any scanned rate above its own.
    """
    if not above_ns.any():
        yield backlogs_ns, np.full(backlogs_ns.shape, max(left[-1], _NO_RATE))
        return
    drains = np.maximum(np.r_[left, loads], _NO_RATE)
    faster_ns = np.where(loads >= loads[:, None], backlogs_ns[:, None, :], np.inf)
    ahead_ns = np.concatenate([backlogs_ns[:, :, None] + above_ns[:, None, :], faster_ns], axis=2)
    for packets in _BURSTS_PACKETS:
        best = ((ahead_ns + packets * link.usual_work_ns) / drains).argmin(axis=2)
        yield np.take_along_axis(ahead_ns, best[:, :, None], axis=2)[:, :, 0], drains[best]


def _through_the_bucket(ahead_ns: Floats, drain: Floats, link: Link) -> Iterator[_Line]:
    """Yield the lines of a link, or of a shaper.

    A shaper holds a burst for the longer of two times: at its peak rate, and until its bucket has the tokens.
    """
    corner_ns: Floats | float = 0.0
    if link.bucket_ns and 0 < link.peak_share < 1:
        # The backlog at the peak rate is no more than that at the sustained rate, and is served that much faster.
        corner_ns = np.maximum(link.bucket_ns / (1 - link.peak_share) - ahead_ns, 0)
        yield _Line(ahead_ns * link.peak_share / drain, drain / link.peak_share, until_ns=corner_ns)
    yield _Line((ahead_ns + corner_ns - link.bucket_ns) / drain, drain, from_ns=corner_ns)
