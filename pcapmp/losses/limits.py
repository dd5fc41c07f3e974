"""Losses to a limit that needs no queue: a policer's token bucket, or a number of packets in flight.

Such a limit may apply to all traffic, to one class, to one flow, or to each flow or host. Each is tried on a
stretch of the trace.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcapmp.losses.findings import Cause, Findings
from pcapmp.losses.odds import CONVINCING, Flags, Floats, Integers, best_split
from pcapmp.units import BPS_PER_BYTE_PER_NS

_STRETCH_PACKETS = 40_000  # a limit that causes any loss worth naming shows many times in these
_FEWEST_LOSSES = 5  # a policer has two unknowns, and fewer losses can be made to fit any
SMALLEST_BUCKET = 4  # packets; a policer with a smaller bucket could explain any pattern of loss
_MOST = 0.75  # of the losses must come at the limit, since chance may take a few besides
# A loss comes at the limit if the measure is above this share of its highest value. The rate is known only roughly, so
# the bucket's level drifts.
_NEARLY = 0.6
# The middle half of the losses lie within this share of that value, or two packets. A queue that drops early is vaguer.
_SPREAD = 0.1
_LEVELS = 256
# A policer's rate is read between losses this many losses apart. A short span is more often free of pauses in the
# traffic, and a long one is more exact.
_SPANS = (1, 4, 16, 64, 256, 1024, 4096)


class Limit(NamedTuple):
    """A limit, and the losses that it explains."""

    cause: Cause
    lost: Flags
    surprise: float
    figures: dict[str, float]  # by column of the table `losses`
    subject: str | None
    packet_ns: float  # the time in which a policer earns the tokens for its largest packet; 0 for another limit
    everyone: bool  # each flow or host has a limit of its own


class _Stretch(NamedTuple):
    """Consecutive packets, lost and delivered, in order of arrival."""

    time_ns: Floats  # since the first
    left_ns: Floats  # when it departed, or arrived if it was lost
    size: Floats
    lost: Flags
    rows: Integers  # of the lost ones, in `Surroundings`


class _Fit(NamedTuple):
    """How well a measure of the load parts a stretch's lost packets from the delivered ones."""

    surprise: float
    fits: Flags  # for each lost packet
    highest: float


def lost_to_a_limit(found: Findings) -> Limit | None:
    """Return the limit that best explains the open losses, if any does. It may also take what looked like outages."""
    candidates = found.open | (found.cause == Cause.OUTAGE)
    limits = []
    for subject, flows, everyone in _subjects(found, candidates):
        own = candidates & flows[found.losses.flow]
        if (stretch := _stretch(found, own, flows)) is None:
            continue
        weight = np.count_nonzero(candidates) / np.count_nonzero(own) if everyone else 1
        own = candidates if everyone else own
        for cause, fit, figures, packet_ns in _fits(stretch):
            # Beyond the stretch, the losses are taken to be like those within it.
            lost, outage = own & found.open, found.cause[stretch.rows] == Cause.OUTAGE
            if outage.any() and fit.fits[outage].mean() >= _MOST:
                lost = own.copy()
            lost[stretch.rows[~fit.fits]] = False
            limits.append(Limit(cause, lost, weight * fit.surprise, figures, subject, packet_ns, everyone))
    return max(limits, key=lambda limit: limit.surprise, default=None)


class _Subject(NamedTuple):
    """Flows that may share a limit."""

    name: str | None
    flows: Flags
    everyone: bool = False  # they stand for all others, which each have such a limit too


def _subjects(found: Findings, candidates: Flags) -> Iterator[_Subject]:
    """Yield all flows, then the class and the flow that lost most, and then that flow and its hosts as examples."""
    losses, flows = found.losses, found.losses.matched.flows
    if np.count_nonzero(candidates) < _FEWEST_LOSSES:
        return
    every = losses.own_flows
    yield _Subject(None, every)
    worst = int(np.bincount(losses.flow[candidates]).argmax())
    seen, alone = [np.count_nonzero(every)], np.arange(len(every)) == worst
    for name, chosen in (
        (f"of DSCP {flows.dscp[worst]}", flows.dscp == flows.dscp[worst]),
        (f"of IP protocol {flows.proto[worst]}", flows.proto == flows.proto[worst]),
        (f"of {losses.matched.groups['aggregate'][int(flows.group[worst])]}", flows.group == flows.group[worst]),
        (f"of {flows.label(worst)}", alone),
    ):
        own = every & chosen
        # A limit on some flows takes a far larger share of their packets than the others lose.
        lost_share = own[losses.flow[candidates]].mean()
        sent_share = flows.totals["packets"][own].sum() / max(losses.delivered, 1)
        if np.count_nonzero(own) not in seen and 1 - lost_share <= (1 - sent_share) / 2:
            seen.append(np.count_nonzero(own))
            yield _Subject(name, own)
    for chosen in (alone, *(trait == trait[worst] for trait in flows.names.traits(np.arange(len(every))))):
        own = every & chosen
        if np.count_nonzero(own) not in seen and own[losses.flow[candidates]].mean() <= 0.5:  # others lost as much
            seen.append(np.count_nonzero(own))
            yield _Subject("of single flows or hosts", own, everyone=True)


def _stretch(found: Findings, own: Flags, flows: Flags) -> _Stretch | None:
    """Return the packets of these flows around the first cluster of their losses, with the calm on either side."""
    losses, traces = found.losses, found.losses.matched.traces
    rows = np.flatnonzero(own)
    place = losses.place[rows]
    dense = place[_FEWEST_LOSSES - 1 :] - place[: max(len(rows) - _FEWEST_LOSSES + 1, 0)] < _STRETCH_PACKETS // 2
    if not dense.any() or not losses.delivered:
        return None
    first = int(dense.argmax())
    last = min(int(np.searchsorted(place, place[first] + _STRETCH_PACKETS)), first + _STRETCH_PACKETS)
    spans = losses.spans[losses.spans[:, 1] > losses.spans[:, 0]]
    # The calm is as long as a quarter of a stretch takes at the mean rate.
    began_ns, ended_ns = traces.arrival_ns[spans[:, 0]].min(), traces.arrival_ns[spans[:, 1] - 1].max()
    calm_ns = int(int(ended_ns - began_ns) * min(_STRETCH_PACKETS / 4 / losses.delivered, 1))
    from_ns, until_ns = (
        losses.time_ns[rows[first]] - calm_ns,
        losses.time_ns[rows[last - 1]] + calm_ns * (last == len(rows)),
    )
    rows = rows[first:last]
    starts, stops = (_search(traces.arrival_ns, spans, each) for each in (from_ns - 1, until_ns))
    counts = stops - starts
    passed = np.repeat(stops - np.cumsum(counts), counts) + np.arange(counts.sum())
    passed = passed[flows[traces.flow[passed]]]
    time_ns = np.r_[traces.arrival_ns[passed], losses.time_ns[rows]] - from_ns
    left_ns = np.r_[traces.departure_ns[passed], losses.time_ns[rows]] - from_ns
    order = np.argsort(time_ns, kind="stable")
    size = np.r_[traces.size[passed], losses.size[rows]]
    time_ns, left_ns, size = (column[order].astype(np.float64) for column in (time_ns, left_ns, size))
    return _Stretch(time_ns, left_ns, size, order >= len(passed), rows)


def _search(arrival_ns: Integers, spans: Integers, instant_ns: int) -> Integers:
    """Return, for each span of ascending times, the first position with a later time than `instant_ns`."""
    low, high = spans[:, 0].copy(), spans[:, 1].copy()
    while len(unsettled := np.flatnonzero(low < high)):
        middle = (low[unsettled] + high[unsettled]) // 2
        earlier = arrival_ns[middle] <= instant_ns
        low[unsettled[earlier]], high[unsettled[~earlier]] = middle[earlier] + 1, middle[~earlier]
    return low


def _fits(stretch: _Stretch) -> Iterator[tuple[Cause, _Fit, dict[str, float], float]]:
    """Yield each limit that explains the stretch, with its figures and its `packet_ns`."""
    passed = ~stretch.lost
    if not passed.any():
        return
    departed = np.searchsorted(np.sort(stretch.left_ns[passed]), stretch.time_ns, "right")
    in_flight = (np.cumsum(passed) - passed - departed).astype(np.float64)
    # This limit is sharp: a packet is lost only if there is no place for it, give or take the timestamps' jitter.
    if fit := _fit(stretch, in_flight, SMALLEST_BUCKET, 0.98):
        yield Cause.IN_FLIGHT, fit, {"in_flight_max_packets": int(in_flight[stretch.lost][fit.fits].min())}, 0
    costs = {"policer_bps": (stretch.size, BPS_PER_BYTE_PER_NS)}
    if np.ptp(stretch.size):
        costs["policer_pps"] = np.ones(len(passed)), 10**9
    for name, (cost, unit) in costs.items():
        spent = np.cumsum(cost * passed) - cost * passed
        for rate in _rates(stretch.time_ns[stretch.lost], spent[stretch.lost], float(cost.max())):
            if not _keeps_to(rate, stretch.time_ns[stretch.lost], spent[stretch.lost], float(cost.max())):
                continue
            # Lindley's recursion gives the tokens that the bucket lacks. A packet is lost if its cost no longer fits.
            ahead = spent - rate * stretch.time_ns
            lacking = ahead - np.minimum.accumulate(ahead)
            if fit := _fit(stretch, lacking + cost, SMALLEST_BUCKET * float(cost.max()), _NEARLY):
                bucket = {"policer_bytes": int(fit.highest)} if name == "policer_bps" else {}
                yield Cause.POLICER, fit, {name: rate * unit} | bucket, float(cost.max()) / rate


def _rates(time_ns: Floats, spent: Floats, largest: float) -> set[float]:
    """Return likely rates of a policer. Its bucket is empty at each loss, so what passed between two gives the rate.

    A pause in the traffic lowers such a reading, and a loss of another cause can raise it.
    """
    rates: set[float] = set()
    for span in {min(span, len(time_ns) - 1) for span in _SPANS}:
        passed, elapsed_ns = spent[span:] - spent[:-span], time_ns[span:] - time_ns[:-span]
        if (usable := (passed >= SMALLEST_BUCKET * largest) & (elapsed_ns > 0)).any():
            readings = np.sort(passed[usable] / elapsed_ns[usable])
            best = np.argmax((passed[usable] - largest) / elapsed_ns[usable])
            rates |= {float(passed[usable][best] / elapsed_ns[usable][best]), float(readings[len(readings) // 2])}
    return rates


def _keeps_to(rate: float, time_ns: Floats, spent: Floats, largest: float) -> bool:
    """Return whether what passed between two losses was nearly always paid for by the tokens earned between them."""
    passed = np.diff(spent)
    beyond = passed > (1 + _SPREAD) * rate * np.diff(time_ns) + 2 * largest
    return bool(np.count_nonzero(beyond) <= (1 - _MOST) * np.count_nonzero(passed))


def _fit(stretch: _Stretch, load: Floats, least: float, nearly: float) -> _Fit | None:
    """Return the fit of a limit on `load`, if most losses came when the load was `nearly` at its highest."""
    highest = float(load[~stretch.lost].max())
    if highest < least or np.mean(load[stretch.lost] >= nearly * highest) < _MOST:
        return None
    low, high = np.quantile(load[stretch.lost], (0.25, 0.75))
    if high - low > max(_SPREAD * highest, least / 2):
        return None
    level = (load.clip(0, highest) * ((_LEVELS - 1) / highest)).astype(np.intp)
    run = np.cumsum(~stretch.lost)[stretch.lost]
    lost = np.bincount(level[stretch.lost], 1 / np.bincount(run)[run], _LEVELS)
    split = best_split(lost, lost + np.bincount(level[~stretch.lost], minlength=_LEVELS))
    fits = level[stretch.lost] >= min(split.level, nearly * (_LEVELS - 1))
    # The rate was chosen to fit these very losses, which makes chance look more convincing than it is.
    return _Fit(split.surprise, fits, highest) if split.surprise >= 2 * CONVINCING else None
