"""Runs the steps of inference for each direction."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pcapmp.inference.droppers import fit_dropper
from pcapmp.inference.layouts import Layout, Server, choose_layout
from pcapmp.inference.packets import Direction, Packets, joined
from pcapmp.inference.queues import Evidence, OnOneLink, QueueModel
from pcapmp.inference.stated import Stated
from pcapmp.inference.survey import Survey
from pcapmp.losses.causes import Cause, Causes
from pcapmp.matching.traces import Matched
from pcapmp.model.traffic import Integers

DIRECTIONS = ("forward", "reverse")
# The fair and priority queues of ns-3 give back 98 % of the delays or more, unless hidden traffic shares the link.
_PROVING_FIT = 0.9


class DirectionModel(NamedTuple):
    """One direction."""

    name: str
    groups: Integers
    packets: Direction
    sample: Packets
    stated: Stated
    layout: Layout
    queues: list[QueueModel]  # the most overtaken first
    surveys: list[Survey]  # of each link
    policed: bool  # a policer sets the limit, and no queue

    @property
    def unproven(self) -> bool:
        """Whether flows overtake each other on one link, in a way that its scheduler does not predict.

        Hidden traffic is then one explanation, and a limit for each flow or host is another that looks the same.
        """
        return self.layout.scheduler in ("fair", "priority") and min(each.fit for each in self.queues) < _PROVING_FIT


def infer(matched: Matched, causes: Causes, stated: Mapping[str, Stated]) -> list[DirectionModel]:
    """Return the model of each direction that delivered packets."""
    found, filled = [], np.diff(matched.traces.bounds) > 0
    for number, name in enumerate(DIRECTIONS):
        if len(groups := np.flatnonzero((matched.traces.directions() == number) & filled)):
            evidence = _evidence(matched, causes, number, Direction(matched, groups), stated.get(name, Stated()))
            found.append(_model(name, groups, evidence))
    return found


def _model(name: str, groups: Integers, evidence: Evidence) -> DirectionModel:
    resolution_ns = evidence.packets.resolution_ns
    known = functools.partial(evidence.stated.link, resolution_ns=resolution_ns)
    layout, queues, surveys = choose_layout(evidence.sample, evidence.flows, resolution_ns, known), [], []
    for server in layout.servers if layout.contested else [_cautious(layout.servers[0], evidence)]:
        if server.link is None:
            queues += [QueueModel(lane, evidence.stray_share(lane.own)) for lane in server.lanes]
        else:
            modelled = OnOneLink(evidence, server, server.link)
            queues += modelled.queues
            surveys.append(modelled.survey)
    return DirectionModel(
        name, groups, evidence.packets, evidence.sample, evidence.stated, layout, queues, surveys, evidence.policed
    )


def _cautious(server: Server, evidence: Evidence) -> Server:
    """Return a fair server as one queue, unless it has AQM, as fq_codel does.

    Light flows that overtake a single heavy one may as well have priority, and a new flow would then wait with it.
    """
    assert server.link is not None
    dropper = fit_dropper(evidence.sample, evidence.signals, server.link, fair=True, overtaken=False)
    return server if dropper.policy == "aqm" else server._replace(scheduler="priority")


def _evidence(matched: Matched, causes: Causes, number: int, direction: Direction, stated: Stated) -> Evidence:
    unmatched, marks = matched.unmatched, matched.marks
    own = np.repeat(matched.traces.directions() == number, np.diff(unmatched.bounds))

    def lost(*wanted: Cause) -> Packets:
        chosen = own & np.isin(causes.cause, wanted)
        return direction.at(unmatched.time_ns[chosen], unmatched.size[chosen], unmatched.flow[chosen])

    dropped, stray = lost(Cause.QUEUE), lost(Cause.RANDOM, Cause.IN_FLIGHT)
    wanted = {"direction": DIRECTIONS[number], "aggregate": None, "cause": "random"}
    share = sum(row["share"] for row in causes.table.to_pylist() if wanted.items() <= row.items())
    weight = max(share * (direction.count + len(dropped.size)) / max(len(stray.size), 1), 1)
    # A queue marks a packet with ECN's CE in place of dropping it. Such a packet did depart.
    ours = direction.flows[marks.flow]
    marked = direction.at(marks.arrival_ns[ours], np.zeros(np.count_nonzero(ours), np.int32), marks.flow[ours])
    policed = bool((causes.cause[own] == Cause.POLICER).any())
    sample, signals = direction.sample(joined(dropped, marked._replace(departure_ns=marked.arrival_ns)))
    return Evidence(direction, matched.flows, stated, sample, signals, dropped, stray, weight, policed)
