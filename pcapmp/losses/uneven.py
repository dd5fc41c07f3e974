"""Random loss that favours some packets, as bit errors do large ones, or a bad link in a bundle its flows.

A new flow may be of the kind that suffers. So the share that counts is that kind's, and not the mean of all traffic.
"""

from collections.abc import Iterator

import numpy as np

from pcapmp.losses.findings import Cause, Findings
from pcapmp.losses.odds import CONVINCING, Flags, Integers, best_split

_FEWEST_RUNS = 10  # fewer cannot show where losses gather
_FEWEST_PACKETS = 200  # of a kind; the share that a smaller one lost says little about the next flow
_SAMPLE_PACKETS = 50_000  # show how common each size is


def find_uneven_loss(found: Findings) -> None:
    """Note the kind of packet that has most of the random loss, if any does, and the share that it lost."""
    losses, left = found.losses, found.open
    weight = 1 / np.bincount(losses.run[left])[losses.run[left]]
    if weight.sum() < _FEWEST_RUNS or not losses.delivered:
        return
    best = CONVINCING
    for subject, lost, delivered, rivals in _kinds(found, left):
        runs = np.array([weight[~lost].sum(), weight[lost].sum()])
        surprise = best_split(runs, runs + np.array([losses.delivered - delivered, delivered])).surprise - np.log(
            rivals
        )
        count = int(np.count_nonzero(lost))
        if surprise > best and count + delivered >= _FEWEST_PACKETS and runs[1] >= _FEWEST_RUNS:
            best, found.subjects[Cause.RANDOM] = surprise, subject
            found.figures[Cause.RANDOM]["share"] = count / (count + delivered * found.calm_packets / losses.delivered)


def _kinds(found: Findings, left: Flags) -> Iterator[tuple[str, Flags, float, int]]:
    """Yield each kind's name, which losses are of it, its delivered packets, and among how many it was chosen."""
    losses, flows, traces = found.losses, found.losses.matched.flows, found.losses.matched.traces
    own = (flows.group >= 0) & (traces.directions()[flows.group] == losses.direction)
    packets, flow = flows.totals["packets"] * own, losses.flow[left]
    for name, values in (("DSCP", flows.dscp), ("IP protocol", flows.proto)):
        for value in np.flatnonzero(np.bincount(values[flow]) >= _FEWEST_RUNS).tolist():
            yield f"of {name} {value}", values[flow] == value, packets[values == value].sum(), 1
    # The flows that lost several times what the mean would have them lose
    counts = np.bincount(flow, minlength=len(own))
    unlucky = (counts >= _FEWEST_RUNS) & (counts * losses.delivered > 2 * len(flow) * packets)
    if unlucky.any():
        subject = f"of {flows.label(int((counts * unlucky).argmax()))}"
        subject += f" and {unlucky.sum() - 1:,} more flows" * int(unlucky.sum() > 1)
        yield subject, unlucky[flow], packets[unlucky].sum(), int(own.sum())
    sizes, smallest = traces.size[_sample(losses.spans)], int(np.quantile(losses.size[left], 0.25))
    yield (
        f"of {smallest:,} bytes or more",
        losses.size[left] >= smallest,
        np.mean(sizes >= smallest) * losses.delivered,
        1,
    )


def _sample(spans: Integers) -> Integers:
    """Return positions drawn at random, and the same each time, from within the spans."""
    ends = np.cumsum(spans[:, 1] - spans[:, 0])
    drawn = np.sort(np.random.default_rng(0).integers(ends[-1], size=_SAMPLE_PACKETS))
    span = np.searchsorted(ends, drawn, "right")
    return np.asarray(spans[span, 1] - (ends[span] - drawn))
