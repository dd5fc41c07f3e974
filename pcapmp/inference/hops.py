"""Writes a direction's model as the hops of `pcapmp simulate`, so that it can be run again, changed or built."""

import dataclasses
import re
from typing import Any

import numpy as np

from pcapmp.inference.days import PARTS
from pcapmp.inference.findings import changed_parts
from pcapmp.inference.gaps import NEGLIGIBLE_LOAD
from pcapmp.inference.headroom import Setting
from pcapmp.inference.path import DirectionModel
from pcapmp.inference.queues import QueueModel
from pcapmp.inference.survey import Survey
from pcapmp.model.hops import Delay, Element, Loss, Parallel
from pcapmp.model.notation import format_path
from pcapmp.model.sources import Poisson
from pcapmp.model.traffic import LONGEST_NS


def hops_of(found: DirectionModel) -> str | None:
    """Return the notation, or None if no model fits, or the queues are not chosen by the DSCP at the ingress."""
    if found.stated.hops is not None:
        return found.stated.hops
    first = tuple(tuple(map(int, re.findall(r"\bdscp=(\d+)", each.lane.label))) for each in found.queues[:0:-1])
    if found.layout.explained and len(found.queues) == 1 and not found.queues[0].rooms:  # it never queued
        return format_path([Delay(round(_rounded(float(np.median(found.sample.delay_ns)), 5)))])
    if not all(first) or not all(queue.rooms for queue in found.queues):
        return None
    duration_ns = found.packets.duration_ns
    if found.layout.scheduler == "classes":
        routes = [
            _route([queue], survey, duration_ns) for queue, survey in zip(found.queues, found.surveys, strict=True)
        ]
        return format_path([Parallel(*routes[::-1], first=first)])
    return format_path(
        _route(found.queues, found.surveys[0], duration_ns, scheduler=found.layout.scheduler, first=first)
    )


def _route(queues: list[QueueModel], survey: Survey, duration_ns: int, **fields: Any) -> list[Element]:
    settings = [each.setting for each in queues if each.setting is not None]
    link = settings[0].link
    fields |= _dropper(next((each for each in settings if each.dropper.most_ns < np.inf), settings[0]))
    rate_bps, hidden_load = _rounded(link.queue.rate_bps, 5), queues[0].hidden_load
    if (link.varies or changed_parts(survey).any()) and not link.bucket_ns and duration_ns < LONGEST_NS:
        rates_bps = np.maximum(1 - survey.first_loads, NEGLIGIBLE_LOAD) * rate_bps
        changes = {
            int(_rounded(part * duration_ns / PARTS, 4)): _rounded(each, 3) for part, each in enumerate(rates_bps)
        }
        fields["changes"] = tuple(changes.items())
    elif hidden_load > NEGLIGIBLE_LOAD:
        fields["cross"] = Poisson(_rounded(min(hidden_load, 1 - NEGLIGIBLE_LOAD) * rate_bps, 3))
    peak_bps = link.queue.peak_bps and _rounded(link.queue.peak_bps, 3)
    hops: list[Element] = [dataclasses.replace(link.queue, rate_bps=rate_bps, peak_bps=peak_bps, **fields)]
    if link.transits_ns[1] >= 1:
        hops.append(Delay(round(_rounded(link.transits_ns[1], 5))))
    if stray_share := max(each.stray_share for each in queues):
        hops.append(Loss(_rounded(min(stray_share, 1), 2)))
    return hops


def _dropper(setting: Setting) -> dict[str, Any]:
    dropper, bytes_per_ns = setting.dropper, setting.cost.bytes_per_ns
    if dropper.policy == "aqm" and dropper.grace_ns:
        # A driver's own queue adds a few packets to the wait that CoDel sees, so a level near its default is that.
        usual = dropper.level_ns < 5e6 + 4 * setting.link.usual_work_ns
        return {"dropper": "codel", "target_ns": None if usual else round(_rounded(dropper.level_ns, 2))}
    if dropper.policy == "aqm":
        return {
            "dropper": "red",
            "red_min_bytes": max(round(dropper.level_ns * bytes_per_ns), setting.link.packet_bytes),
        }
    if dropper.counts_packets:
        return {"buffer_packets": round(dropper.most_packets)}
    if dropper.most_ns < np.inf:  # the engine counts the packet that is being sent, too
        return {"buffer_bytes": round(dropper.most_ns * bytes_per_ns) + setting.link.packet_bytes}
    return {}


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
