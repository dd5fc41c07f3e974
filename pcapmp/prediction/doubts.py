"""The warnings that a prediction carries."""

from collections.abc import Iterable, Iterator

import numpy as np

from pcapmp.errors import Notice
from pcapmp.model.hops import Path, Queue, capacity_bps, every_hop
from pcapmp.model.state import LOST
from pcapmp.model.traffic import Floats
from pcapmp.prediction.changes import Change
from pcapmp.prediction.forecast import Forecast
from pcapmp.prediction.packets import Fates
from pcapmp.prediction.ranges import log_errors
from pcapmp.units import BPS_PER_BYTE_PER_NS, format_size

_TOLERATED_FACTOR = 1.5  # two runs of the same TCP traffic seldom differ by more
_UNTRIED_DEPTH = 1.2  # a queue this much deeper than any that was seen may overflow a buffer whose size never showed


def of_any_prediction(change: Change, share: float) -> Iterator[Notice]:
    """Yield the warning that marks a prediction, and one more if only a `share` of the traffic was run."""
    yield Notice("prediction", f"this is a prediction, not a measurement: the measured traffic {change.in_words()}")
    if share < 1:
        sample = f"a sample of {100 * share:.2g} % of the traffic was run"
        yield Notice("sampled", f"{sample}, so counts are the sample's, and times of day are not the trace's")


def of_the_model(unchanged: Floats, before: Floats, demand: Forecast) -> Iterator[Notice]:
    """Yield a warning if the unchanged model misses the measured delays, on average over the bytes."""
    fates, flows = demand
    sent_bytes = np.bincount((2 * flows["aggregate"] + flows["reverse"])[fates.flow], fates.size, len(before))
    factor = float(np.exp(np.average(np.nan_to_num(log_errors(unchanged, before))[:, :-1].mean(1), weights=sent_bytes)))
    if factor > _TOLERATED_FACTOR:
        yield Notice(
            "rough_prediction",
            f"run without any change, the model misses the measured delays by a factor of {factor:.1f}, as it can if "
            "senders use BBR or adapt their rate; go by the ranges, which allow for that",
        )


def of_the_buffer(seen: Fates, predicted: Fates, measured: Path, changed: Path) -> Iterator[Notice]:
    """Yield a warning if a queue of unknown size would have to hold more than it was seen to."""
    queues = [hop for hop in every_hop(changed) if isinstance(hop, Queue)]
    if any(queue.buffer_bytes or queue.buffer_packets or queue.dropper != "tail" for queue in queues) or not queues:
        return
    seen_bytes, now_bytes = _deepest_bytes(seen, measured), _deepest_bytes(predicted, changed)
    if now_bytes > _UNTRIED_DEPTH * seen_bytes:
        yield Notice(
            "buffer_unknown",
            f"the buffer never overflowed, so it is taken to hold the {format_size(now_bytes)} that would queue now; "
            "if it is smaller, packets are lost instead: give --buffer",
        )


def _deepest_bytes(fates: Fates, hops: Path) -> float:
    delays_ns, rate_bps = fates.delay_ns[fates.delay_ns != LOST], capacity_bps(hops)
    return float(np.ptp(delays_ns)) * rate_bps / BPS_PER_BYTE_PER_NS if len(delays_ns) and rate_bps < np.inf else 0.0


def of_the_measurement(warnings: Iterable[Notice]) -> Iterator[Notice]:
    """Yield the measurement's warnings, since what made it doubtful makes a prediction so too."""
    for notice in warnings:
        if notice.code not in ("prediction", "buffer_unknown"):
            yield notice
