"""The worst episodes of delay or loss in each direction, and the flows that sent most in each: the table `episodes`.

The episodes are found in the overview, and only their own packets are read:

1. A step of the overview is *bad* if a packet waited at least half as long as the longest wait of the direction, or if
   it lost far more packets than is usual. A packet's *wait* is its delay less the direction's smallest.
2. Each *run* of bad steps is a candidate, and the runs with the longest waits and the most losses are examined. Bad
   steps so close that one queue may span them are one run, so no two episodes overlap.
3. A step may last far longer than the burst that made it bad, and steady flows would then outweigh the burst. So the
   episode is narrowed to the packets around the run's worst one.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.estimation.search import Flags, Integers
from pcapmp.estimation.series.overview import DIRECTIONS
from pcapmp.matching.traces import LOST, Matched

EPISODES = pa.schema(
    [
        ("direction", pa.string()),
        *((name, pa.int64()) for name in ("episode", "start_ns", "duration_ns", "delay_max_ns", "lost", "sent_bytes")),
        ("flow", pa.string()),
        ("share", pa.float64()),
    ]
)

_MOST_EPISODES, _MOST_FLOWS = 5, 3  # as many as a reader takes in at a glance
_BAD_SHARE = 0.5  # of the longest wait, or of the worst step's loss: the usual way to measure the width of a peak

# A blocked flow or a noisy link loses packets all the time, and that is no episode. A step's loss must pass the median
# step's by this many standard deviations of a Poisson count, and by a few packets more for a median near zero.
_LOSS_DEVIATIONS, _SPARE_LOSSES = 4, 3

# Delays also differ by jitter and by packet size. So a packet's wait is put down to a queue only if at least this many
# other packets arrived just before it, within the length of that wait. A wait behind only two packets is too common to
# report.
_FEWEST_AHEAD = 3

# A full buffer makes every packet wait about as long as the worst, and drains within one such wait. A time of this many
# waits with no late or lost packet therefore ends an episode, even if the senders go in on-off cycles of that length.
_QUIET_WAITS = 4

# A run of more packets than this is not narrowed, and the flows' shares come from a random sample of its packets. The
# sample gives each share to within 1 %. In a large trace the limit is instead `_READ_SHARE_OF_TRACE` of all packets, so
# that a run of a few steps is still narrowed.
_SAMPLED_PACKETS = 20_000
_READ_SHARE_OF_TRACE = 1 / 200

_BISECTED_TOGETHER = 100  # groups; fewer are searched faster one by one than with a round of numpy calls for each step


class _Run(NamedTuple):
    """Bad steps that lie close together, and what holds for their whole direction."""

    start_ns: int
    end_ns: int
    delay_max_ns: int
    lost: int
    sent_bytes: int
    packets: int  # delivered or lost
    lossy: bool  # one of the steps is bad by its loss
    base_ns: int  # the direction's smallest delay
    long_wait_ns: float  # a wait of this length makes a step bad


class _Packets(NamedTuple):
    """Packets that entered, in no order."""

    arrival_ns: Integers
    delay_ns: Integers  # −1 if lost
    size: NDArray[np.int32]
    flow: NDArray[np.int32]

    def between(self, start_ns: int, end_ns: int) -> "_Packets":
        inside = (self.arrival_ns >= start_ns) & (self.arrival_ns < end_ns)
        return _Packets(self.arrival_ns[inside], self.delay_ns[inside], self.size[inside], self.flow[inside])


def episode_table(matched: Matched, overview: pa.Table) -> pa.Table:
    """Return a line for each main flow of each episode. Episodes are numbered from 1 in a direction, worst first."""
    lines: list[dict[str, Any]] = []
    flows: list[int] = []
    for reverse, direction in enumerate(DIRECTIONS):
        own = np.flatnonzero(overview["direction"].to_numpy() == direction)
        if not len(own):
            continue
        steps = {name: overview[name].fill_null(-1).to_numpy()[own] for name in overview.column_names[1:]}
        groups = np.flatnonzero(matched.traces.directions() == reverse)
        examined = (_examine(matched, groups, run) for run in _worst_runs(steps))
        for number, (run, packets) in enumerate(filter(None, examined), 1):
            figures = {name: getattr(run, name) for name in ("start_ns", "lost", "sent_bytes")}
            figures |= {"direction": direction, "episode": number, "duration_ns": run.end_ns - run.start_ns}
            figures["delay_max_ns"] = run.delay_max_ns if run.delay_max_ns >= 0 else None
            for flow, share in _main_flows(packets):
                lines.append(figures | {"share": share})
                flows.append(flow)
    labels = matched.flows.names.labels(np.array(flows, np.intp)) if flows else []
    return pa.Table.from_pylist([line | {"flow": label} for line, label in zip(lines, labels, strict=True)], EPISODES)


def _worst_runs(steps: dict[str, Integers]) -> list[_Run]:
    """Return the worst runs first. Each scores up to 1 for its longest wait, and up to 1 for its share of the loss."""
    delivered, lost = steps["packets"] > 0, steps["lost"]
    base_ns = int(steps["delay_min_ns"][delivered].min()) if delivered.any() else 0
    wait_ns = np.maximum(steps["delay_max_ns"] - base_ns, 0)
    long_wait_ns = max(_BAD_SHARE * wait_ns.max(), 1)
    usual = np.median(lost[delivered | (lost > 0)])
    lossy = lost - usual >= max(_BAD_SHARE * (lost.max() - usual), _LOSS_DEVIATIONS * np.sqrt(usual) + _SPARE_LOSSES)
    bad = lossy | (wait_ns >= long_wait_ns)
    starts, stops = np.flatnonzero(np.diff(bad, prepend=False, append=False)).reshape(-1, 2).T
    # An episode may begin one wait before its first bad step, and its queue may last one wait past its last.
    pauses_ns = steps["time_ns"][starts[1:]] - steps["time_ns"][stops[:-1]]
    joined = np.flatnonzero(pauses_ns <= 2 * wait_ns.max())
    starts, stops = np.delete(starts, joined + 1), np.delete(stops, joined)
    scores = np.maximum.reduceat(bad * wait_ns, starts) / max(wait_ns.max(), 1)
    scores += np.add.reduceat(bad * lost, starts) / max(lost.sum(), 1)
    spans = [slice(starts[each], stops[each]) for each in np.argsort(-scores, kind="stable")[:_MOST_EPISODES]]
    return [
        _Run(
            start_ns=int(steps["time_ns"][span][0]),
            end_ns=int(steps["time_ns"][span][-1] + steps["duration_ns"][0]),
            delay_max_ns=int(steps["delay_max_ns"][span].max()),
            lost=int(lost[span].sum()),
            sent_bytes=int((steps["bytes"] + steps["lost_bytes"])[span].sum()),
            packets=int((steps["packets"] + lost)[span].sum()),
            lossy=bool(lossy[span].any()),
            base_ns=base_ns,
            long_wait_ns=long_wait_ns,
        )
        for span in spans
    ]


def _examine(matched: Matched, groups: Integers, run: _Run) -> tuple[_Run, _Packets] | None:
    """Return the episode within a run and its packets, or None if there was neither a queue nor unusual loss."""
    wait_ns = max(run.delay_max_ns - run.base_ns, 0)
    if run.packets > max(_SAMPLED_PACKETS, _READ_SHARE_OF_TRACE * len(matched.traces.size)):
        ahead = wait_ns * run.packets / (run.end_ns - run.start_ns)  # by Little's law
        if ahead < _FEWEST_AHEAD and not run.lossy:
            return None
        return run, _read(matched, groups, (run.start_ns, run.end_ns), _SAMPLED_PACKETS / run.packets)

    # The queue that a packet met was built during about one wait before it came, which may lie before the run.
    packets = _read(matched, groups, (run.start_ns - wait_ns, run.end_ns))
    own = packets.between(run.start_ns, run.end_ns)
    worst_ns = int(own.arrival_ns[own.delay_ns.argmax()])
    ahead = len(packets.between(worst_ns - wait_ns, worst_ns + 1).size) - 1
    queued = wait_ns >= run.long_wait_ns and ahead >= _FEWEST_AHEAD
    if not queued and not run.lossy:
        return None
    late = queued & (own.delay_ns - run.base_ns >= run.long_wait_ns)
    suffered_ns = np.sort(own.arrival_ns[late | (run.lossy & (own.delay_ns < 0))])
    if not run.lossy:  # losses may be spread thinly over a run, and all of them belong to it
        suffered_ns = _cluster_around(worst_ns, suffered_ns, _QUIET_WAITS * wait_ns)
    start_ns = _queue_began_ns(packets.between(run.start_ns - wait_ns, int(suffered_ns[0]) + 1), run.base_ns)
    packets = packets.between(start_ns, int(suffered_ns[-1]) + 1)
    narrowed = run._replace(
        start_ns=int(packets.arrival_ns.min()),
        end_ns=int(np.max(packets.arrival_ns + np.maximum(packets.delay_ns - run.base_ns, 1))),
        delay_max_ns=int(packets.delay_ns.max()),
        lost=int(np.count_nonzero(packets.delay_ns < 0)),
        sent_bytes=int(packets.size.sum(dtype=np.int64)),
    )
    return narrowed, packets


def _cluster_around(member_ns: int, times_ns: Integers, gap_ns: int) -> Integers:
    """Return the sorted times that are joined to `member_ns`, which is one of them, by gaps of at most `gap_ns`."""
    cluster = np.cumsum(np.diff(times_ns, prepend=times_ns[0]) > gap_ns)
    same: Flags = cluster == cluster[np.searchsorted(times_ns, member_ns)]
    return times_ns[same]


def _queue_began_ns(packets: _Packets, base_ns: int) -> int:
    """Return the last arrival that found none of these packets waiting."""
    order = np.argsort(packets.arrival_ns)
    arrival_ns = packets.arrival_ns[order]
    busy_until_ns = np.maximum.accumulate(arrival_ns + np.maximum(packets.delay_ns[order] - base_ns, 0))
    return int(arrival_ns[np.append(True, arrival_ns[1:] >= busy_until_ns[:-1])][-1])


def _main_flows(packets: _Packets) -> Iterator[tuple[int, float]]:
    """Yield the flows that sent the most, each with its share of the bytes."""
    flows, place = np.unique(packets.flow, return_inverse=True)
    sent = np.bincount(place, packets.size)
    for each in np.argsort(-sent, kind="stable")[:_MOST_FLOWS]:
        yield int(flows[each]), float(sent[each] / max(sent.sum(), 1))


def _read(matched: Matched, groups: Integers, span_ns: tuple[int, int], share: float = 1) -> _Packets:
    """Return the groups' delivered and lost packets that arrived in the span, or a random share of them."""
    traces, unmatched = matched.traces, matched.unmatched
    seen = _positions(traces.bounds, traces.arrival_ns, groups, span_ns, share)
    lost = _positions(unmatched.bounds, unmatched.time_ns, groups, span_ns, share)
    lost = lost[unmatched.fate[lost] == LOST]
    return _Packets(
        np.concatenate([traces.arrival_ns[seen], unmatched.time_ns[lost]]),
        np.concatenate([traces.departure_ns[seen] - traces.arrival_ns[seen], np.full(len(lost), -1)]),
        np.concatenate([traces.size[seen], unmatched.size[lost]]),
        np.concatenate([traces.flow[seen], unmatched.flow[lost]]),
    )


def _positions(
    bounds: Integers, time_ns: Integers, groups: Integers, span_ns: tuple[int, int], share: float
) -> Integers:
    groups = groups[bounds[groups + 1] > bounds[groups]]
    groups = groups[(time_ns[bounds[groups]] < span_ns[1]) & (time_ns[bounds[groups + 1] - 1] >= span_ns[0])]
    starts, stops = (_first_from(time_ns, bounds[groups], bounds[groups + 1], edge_ns) for edge_ns in span_ns)
    ends = np.cumsum(stops - starts)
    count = int(ends[-1]) if len(ends) else 0
    if share < 1:  # at random, since every n-th packet could always be of the same one of n flows that take turns
        ranks = np.sort(np.random.default_rng(0).integers(max(count, 1), size=round(share * count)))
    else:
        ranks = np.arange(count)
    positions: Integers = ranks + (stops - ends)[np.searchsorted(ends, ranks, side="right")]
    return positions


def _first_from(time_ns: Integers, starts: Integers, stops: Integers, instant_ns: int) -> Integers:
    """Return, for each sorted part of `time_ns`, the first position at or after the instant."""
    if len(starts) < _BISECTED_TOGETHER:
        parts = zip(starts.tolist(), stops.tolist(), strict=True)
        return np.array([start + time_ns[start:stop].searchsorted(instant_ns) for start, stop in parts], np.int64)
    while (searching := starts < stops).any():
        middles = (starts + stops) >> 1
        earlier = searching & (time_ns.take(middles, mode="clip") < instant_ns)
        starts, stops = np.where(earlier, middles + 1, starts), np.where(earlier, stops, middles)
    return starts
