"""Warnings for what the check left over, and for what the user stated and the trace denies."""

from collections.abc import Iterator

import numpy as np

from pcapmp.errors import Notice
from pcapmp.inference.days import PARTS
from pcapmp.inference.gaps import FEWEST_GAPS
from pcapmp.inference.headroom import Setting
from pcapmp.inference.links import Link, measured_gaps
from pcapmp.inference.packets import Flags, Packets
from pcapmp.inference.path import DirectionModel
from pcapmp.inference.survey import Survey
from pcapmp.units import format_duration, format_rate, format_size

_CHANGE, _LASTING_PARTS = 0.15, 3  # a link that lost this share of its rate for so many parts met no passing burst
_CONTRADICTION = 0.1  # a stated figure that is further from the measured one is not off by framing or rounding


def changed_parts(survey: Survey) -> Flags:
    """Return the parts of the trace in which a link that is otherwise steady was much slower."""
    steady = not survey.link.varies and survey.scheduler == "fifo" and np.sort(survey.first_loads)[1] < _CHANGE / 10
    run = np.ones(_LASTING_PARTS)
    starts = np.convolve(survey.first_loads > _CHANGE, run, "valid") == _LASTING_PARTS
    found: Flags = np.convolve(starts & steady, run) > 0
    return found


def warnings_of(found: DirectionModel) -> Iterator[Notice]:
    """Yield what to know about one direction's model before trusting it."""
    way = f"the {found.name} path"
    if found.unproven or not found.layout.explained:
        cause = "traffic that is in neither capture" if found.unproven else "parallel links or routes"
        yield Notice(
            "unexplained",
            f"flows overtake each other on {way}, and no one queue explains it. It may have {cause}, or a limit for "
            "each host. No flow is promised more than one flow was seen to get",
        )
    if found.layout.scheduler == "fair" and found.surveys[0].scheduler != "fair":
        yield Notice(
            "scheduler",
            f"light flows overtake a heavy one on {way}. The scheduler is named fair, but a priority for those flows "
            "would look the same, so a new flow is taken to wait with the heavy one. Two heavy flows would tell",
        )
    for survey in found.surveys:
        yield from _left_over(found, survey, way)
    for queue in found.queues[:1]:
        if queue.setting is not None:
            yield from _contradicted(found, queue.setting, way)


def _left_over(found: DirectionModel, survey: Survey, way: str) -> Iterator[Notice]:
    link = survey.link
    if (slow := np.flatnonzero(changed_parts(survey))).size:
        start, end = (format_duration(each * found.packets.duration_ns / PARTS) for each in (slow[0], slow[-1] + 1))
        slowest_bps = link.queue.rate_bps * max(1 - survey.first_loads.max(), 0)
        yield Notice(
            "path_changed",
            f"{way} changed: between {start} and {end} into the trace, its link of {format_rate(link.queue.rate_bps)} "
            f"served as little as {format_rate(slowest_bps)}. Decisions hold for the worse part; --start and --end "
            "choose one",
        )
    if survey.detour_ns:
        yield Notice(
            "path_changed",
            f"the base delay of {way} was at times {format_duration(survey.detour_ns)} longer, as when the route "
            "changes. Decisions hold for the longer one",
        )
    if found.layout.reordered:
        yield Notice(
            "reordered",
            f"{way} reorders packets outside its queue by up to {format_duration(link.noise_ns)}, as jitter or "
            "parallel routes of different length do. Decisions allow for the longest",
        )
    elif found.layout.scheduler == "fifo" and _batched(found.sample, link):
        yield Notice(
            "batched",
            f"packets left {way} in batches up to {format_duration(link.noise_ns)} apart, as when interrupt "
            "coalescing holds back their timestamps, or the link or a shaper sends in time slots. Its rate is that "
            "over whole batches",
        )


def _batched(sample: Packets, link: Link) -> bool:
    """Return whether most waiting packets left far closer together than the link's rate allows."""
    if not (link.explains or link.varies) or link.noise_ns <= 2 * link.usual_work_ns:
        return False
    gaps = measured_gaps(sample, 0)
    close = np.count_nonzero(2 * gaps.departure_gap_ns < link.queue.sending_ns(gaps.size))
    return bool(close > len(gaps.size) / 2 + FEWEST_GAPS)


def _contradicted(found: DirectionModel, setting: Setting, way: str) -> Iterator[Notice]:
    stated, link, flag = found.stated, setting.link, "--" if found.name == "forward" else "--reverse-"
    if stated.rate_bps and abs(link.queue.rate_bps / stated.rate_bps - 1) > _CONTRADICTION:
        yield Notice(
            "contradicted",
            f"{flag}link-rate is {format_rate(stated.rate_bps)}, but the trace shows "
            f"{format_rate(link.queue.rate_bps)} on {way}, which is used. 'pcapmp predict' tries another rate",
        )
    elif link.stated and found.queues[0].fit < 1 - _CONTRADICTION:
        yield Notice(
            "contradicted",
            f"a link of {format_rate(stated.rate_bps)} ({flag}link-rate) gives back only {found.queues[0].fit:.0%} of "
            f"the delays on {way}. What it leaves unexplained is added to every bound",
        )
    stated_bytes = stated.buffer_bytes or (stated.buffer_packets or 0) * link.packet_bytes
    queue = found.queues[0]
    dropped = queue.seen.policy == "tail"
    held_ns = queue.seen.level_ns if dropped else setting.tried_ns * (1 - queue.hidden_load)
    held_bytes = held_ns * setting.cost.bytes_per_ns
    too_small = held_bytes > (1 + _CONTRADICTION) * stated_bytes + 2 * link.packet_bytes
    too_large = dropped and held_bytes < (1 - _CONTRADICTION) * stated_bytes
    if stated_bytes and found.layout.scheduler == "fifo" and (too_small or too_large):
        yield Notice(
            "contradicted",
            f"{flag}buffer is {format_size(stated_bytes)}, but the queue of {way} "
            f"{'held' if too_small else 'dropped packets at'} {format_size(held_bytes)}. The smaller is used",
        )
