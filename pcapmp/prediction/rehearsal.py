"""Runs the demand on the unchanged model, where the answer is known, to see how TCP behaved and how far it errs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcapmp.model import engine
from pcapmp.model.hops import Element, Path, Queue
from pcapmp.model.state import LOST
from pcapmp.model.traffic import Floats, Integers, Seed
from pcapmp.prediction.forecast import Demand, Forecast, Paths
from pcapmp.prediction.packets import Fates
from pcapmp.prediction.ranges import figures_of, log_errors

# Senders differ most in how they start, and only then is a run repeatable: later, chance decides who loses a packet.
_YOUNG_STEPS, _STEP_NS = 40, 20_000_000
_NOTICEABLE_NS = 1_000_000  # is added to both delays before they are compared as a ratio
_STAMP_NS = 10_000  # a smaller error may be the timestamps'
_RING_TRIAL_NS = 30_000_000_000  # is plenty to show a ring, and bounds the hidden traffic that must be run


class Rehearsal(NamedTuple):
    """The demand with the kind of TCP sender that explains the trace best, and its figures on the unchanged path."""

    demand: Demand
    figures: Floats
    other: Demand | None  # with the other kind, if there is any TCP


def rehearse(demand: Demand, paths: Paths, measured: Fates, aggregate_count: int) -> Rehearsal:
    """Return how well the paths and the demand give back the `measured` packets."""
    starts_ns = np.concatenate([load.transfers["start_ns"] for load in demand.loads.values()])
    kinds = [demand, demand.with_pure_senders()] if len(starts_ns) else [demand]
    runs = [kind.run(paths, 1, Seed(0)) for kind in kinds]
    figures = [figures_of(run, aggregate_count) for run in runs]
    if len(kinds) == 1:
        return Rehearsal(demand, figures[0], None)
    young = np.unique(np.unique(starts_ns // _STEP_NS)[:, np.newaxis] + np.arange(_YOUNG_STEPS))
    course, wanted = _course(measured, young), figures_of(Forecast(measured, demand.flows), aggregate_count)
    errors = [
        _mean(np.abs(_course(run.fates, young) - course)) + _mean(log_errors(own, wanted))
        for run, own in zip(runs, figures, strict=True)
    ]
    best = int(errors[1] < errors[0])
    return Rehearsal(kinds[best], figures[best], kinds[1 - best])


def with_other_rings(hops: Path) -> Path:
    """Return the path with a transmit ring added behind each scheduler of a plain link, or taken away."""

    def other(hop: Element) -> Element:
        schedules = isinstance(hop, Queue) and hop.scheduler != "fifo" and not hop.burst_bytes
        return replace(hop, ring=not hop.ring) if isinstance(hop, Queue) and schedules else hop

    return tuple(map(other, hops))


def with_the_ring_seen(hops: Path, measured: Fates, flows: NDArray[np.void]) -> Path:
    """Return the path with or without a transmit ring, whichever gives back the `measured` packets' delays better.

    A packet that is served first still waits for the one in the ring, which on a slow link is most of its wait.
    """
    other, delivered = with_other_rings(hops), measured.take(measured.delay_ns != LOST)
    if other == hops:
        return hops
    early = delivered.take(np.flatnonzero(delivered.arrival_ns < _RING_TRIAL_NS))

    def error(path: Path) -> float:
        missed_ns = np.abs(engine.run(path, early.traffic(flows)) - early.arrival_ns - early.delay_ns)
        return _mean(np.log(np.minimum(missed_ns, _NOTICEABLE_NS) + _STAMP_NS))

    return min(hops, other, key=error)


def _course(fates: Fates, steps: Integers) -> Floats:
    """Return the logarithm of the mean delay in each of these steps of time, or NaN if it has no packet."""
    step = fates.arrival_ns // _STEP_NS
    place = np.minimum(np.searchsorted(steps, step), len(steps) - 1)
    counted = (steps[place] == step) & (fates.delay_ns != LOST)
    total_ns, count = (np.bincount(place[counted], each, len(steps)) for each in (fates.delay_ns[counted], None))
    return np.log(total_ns / np.where(count, count, np.nan) + _NOTICEABLE_NS)


def _mean(values: Floats) -> float:
    return float(np.nansum(values)) / max(1, int(np.count_nonzero(~np.isnan(values))))
