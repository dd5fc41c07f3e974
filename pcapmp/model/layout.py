"""Fills the records of `state` from the hops' settings, and makes a queue's cross traffic."""

from collections.abc import Sequence

import numpy as np

from pcapmp.model import state
from pcapmp.model.droppers import DICE_MODULUS, PIE_BURST_NS
from pcapmp.model.hops import Policer, Queue
from pcapmp.model.sources import Greedy, Replay
from pcapmp.model.state import ENDLESS, NONE, Records
from pcapmp.model.traffic import Packets, Seed, Source
from pcapmp.units import BPS_PER_BYTE_PER_NS

_WARM_UP_BYTES = 1_500_000  # a thousand full-sized packets: time for a queue at moderate load to reach its usual state
# The default target and interval, from RFC 8289 and RFC 8033.
_AQM_TIMES_NS = {"codel": (5_000_000, 100_000_000), "pie": (15_000_000, 15_000_000)}


def aqm_times_ns(queue: Queue) -> tuple[int, int]:
    """Return the target and the interval of a queue's CoDel or PIE."""
    target_ns, interval_ns = _AQM_TIMES_NS.get(queue.dropper, (0, 0))
    return queue.target_ns or target_ns, queue.interval_ns or interval_ns


def queue_record(queue: Queue, largest_bytes: int, seed: Seed) -> Records:
    """Return an idle queue as an array of one record, for packets of up to that size. It has no lanes yet."""
    records = np.zeros(1, state.QUEUE)
    row, ns_per_byte = records[0], BPS_PER_BYTE_PER_NS / queue.rate_bps
    for name in "overhead_bytes", "min_bytes", "cells", "ring", "packet_ns", "ecn", "red_probability":
        row[name] = getattr(queue, name)
    row["ns_per_byte"], row["depth_bytes"] = ns_per_byte, queue.burst_bytes or 0
    if queue.peak_bps:
        row["peak_ns_per_byte"] = BPS_PER_BYTE_PER_NS / queue.peak_bps
        row["peak_depth_bytes"] = round(float(queue.sending_ns(largest_bytes)) / ns_per_byte)
    row["buffer_bytes"], row["buffer_packets"] = queue.buffer_bytes or ENDLESS, queue.buffer_packets or ENDLESS
    row["scheduler"], row["dropper"] = state.SCHEDULERS.index(queue.scheduler), state.DROPPERS.index(queue.dropper)
    row["target_ns"], row["interval_ns"] = aqm_times_ns(queue)
    row["red_min_bytes"], row["red_max_bytes"] = queue.red_thresholds_bytes
    row["sending"] = row["new_head"] = row["old_head"] = NONE
    row["full_ns"] = row["peak_full_ns"] = row["sent_ns"] = -np.inf
    if queue.dropper in ("red", "pie"):
        row["dice"] = dice(seed)
    return records


def dice(seed: Seed) -> int:
    """Return the first state of the generator that compiled code draws from."""
    return int(seed.child(0).random().integers(1, DICE_MODULUS))


def lanes_and_changes(queues: Sequence[Queue], records: Records, flows: int) -> tuple[Records, Records]:
    """Return the lanes and the rate changes of all the queues, and note in each record which are its own."""
    quanta: list[np.typing.NDArray[np.float64]] = [np.empty(0)]
    changes: list[tuple[float, float]] = []
    for queue, row in zip(queues, records, strict=True):
        weights = np.array(queue.weights) if queue.weights else np.ones(_lane_count(queue, flows))
        row["first_lane"], row["lanes"] = sum(map(len, quanta)), len(weights)
        quanta.append(np.rint(queue.quantum_bytes * weights / weights.min()))
        if queue.changes:
            row["change"] = len(changes)
            changes += [(at_ns, bps / BPS_PER_BYTE_PER_NS) for at_ns, bps in ((0, queue.rate_bps), *queue.changes)]
            row["end_change"] = len(changes)
    lanes = np.zeros(sum(map(len, quanta)), state.LANE)
    lanes["quantum_bytes"], lanes["head"], lanes["allowance_ns"] = np.concatenate(quanta), NONE, PIE_BURST_NS
    lanes["above_until_ns"] = np.inf
    lanes["due_ns"] = lanes["emptied_ns"] = -float(ENDLESS)  # long ago
    return lanes, np.array(changes, state.CHANGE)


def _lane_count(queue: Queue, flows: int) -> int:
    return flows if queue.scheduler == "fair" else len(queue.first) + 1


def policer_record(policer: Policer) -> Records:
    """Return a policer with a full bucket, as an array of one record."""
    ns_per_byte = BPS_PER_BYTE_PER_NS / policer.rate_bps if policer.rate_bps else 0.0
    ns_per_packet = 1e9 / policer.packets_per_second if policer.packets_per_second else 0.0
    depth_ns = (policer.burst_bytes or 0) * ns_per_byte + (policer.burst_packets or 0) * ns_per_packet
    # Half a nanosecond of slack keeps rounding from dropping the last packet of a burst that just fits.
    return np.array([(policer.ecn, ns_per_byte, ns_per_packet, depth_ns + 0.5, -np.inf)], state.POLICER)


def cross_packets(cross: Source, rate_bps: float, until_ns: float, seed: Seed) -> Packets:
    """Return the cross traffic of a link of that rate, up to `until_ns`.

    It starts a random time before 0, so that other traffic meets a link that is already in use, and is not in step
    with it. Sources whose times the user has set, such as `Replay`, start at 0.
    """
    random = seed.random()
    timed = isinstance(cross, Greedy | Replay) or not cross._mean_bps()
    early_ns = 0 if timed else int(_WARM_UP_BYTES * BPS_PER_BYTE_PER_NS / rate_bps * random.uniform(1, 2))
    arrival_ns, size = cross._packets(max(int(until_ns), 0) + early_ns + 1, random)
    return Packets(arrival_ns - early_ns, size)
