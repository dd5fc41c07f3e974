"""Which packets active queue management (AQM) and policers drop. Each lane has a dropper's state of its own."""

import math

from pcapmp.model.state import Record
from pcapmp.runtime.compiled import step, subroutine

_FRAME_BYTES = 1514  # no AQM drops from a lane that holds only a frame or two, which would idle the line
_CODEL_MEMORY = 16  # intervals for which CoDel remembers its last drop rate (RFC 8289, section 5.5)
_RED_WEIGHT = 0.002  # of each arrival in the mean backlog (Floyd and Jacobson, 1993)
_RED_TYPICAL_BYTES = 1000  # an idle line counts as serving packets of this size, which is tc's usual avpkt
# PIE's constants are those of RFC 8033, sections 4.2, 4.4 and 5.5.
_PIE_ALPHA_PER_NS, _PIE_BETA_PER_NS = 0.125e-9, 1.25e-9
_PIE_GAINS = ((1e-6, 1 / 2048), (1e-5, 1 / 512), (1e-4, 1 / 128), (1e-3, 1 / 32), (1e-2, 1 / 8), (0.1, 1 / 2))
_PIE_LARGEST_STEP, _PIE_DECAY, _PIE_MILD = 0.02, 0.98, 0.2
PIE_BURST_NS = 150e6
# The minimal standard generator of Park and Miller, whose products stay within int64.
DICE_MODULUS, _DICE_MULTIPLIER = 2**31 - 1, 48271


@step
def draw(owner: Record) -> float:
    """Return the next random number between 0 and 1 from a record's `dice`."""
    owner["dice"] = owner["dice"] * _DICE_MULTIPLIER % DICE_MODULUS
    return float(owner["dice"] / DICE_MODULUS)


@step
def conforms(policer: Record, size: int, now_ns: float) -> bool:
    """Return whether the policer has tokens for the packet, and take them if so."""
    full_ns = max(policer["full_ns"], now_ns) + size * policer["ns_per_byte"] + policer["ns_per_packet"]
    if full_ns - now_ns > policer["depth_ns"]:
        return False
    policer["full_ns"] = full_ns
    return True


@subroutine
def codel_drops(queue: Record, lane: Record, waited_ns: float, now_ns: float) -> bool:
    """Return whether CoDel (RFC 8289) drops the packet that was just taken from the lane's head."""
    if waited_ns < queue["target_ns"] or lane["waiting_bytes"] <= _FRAME_BYTES:
        lane["above_until_ns"], lane["dropping"] = math.inf, 0
        return False
    if lane["above_until_ns"] == math.inf:
        lane["above_until_ns"] = now_ns + queue["interval_ns"]
    if now_ns < (lane["due_ns"] if lane["dropping"] else lane["above_until_ns"]):
        return False
    if lane["dropping"]:
        lane["count"] += 1
    else:
        recent = now_ns - lane["due_ns"] < _CODEL_MEMORY * queue["interval_ns"]
        lane["count"] = max(1, lane["count"] - lane["last_count"]) if recent else 1
        lane["last_count"], lane["dropping"], lane["due_ns"] = lane["count"], 1, now_ns
    lane["due_ns"] += queue["interval_ns"] / math.sqrt(lane["count"])
    return True


@subroutine
def red_drops(queue: Record, lane: Record, now_ns: float) -> bool:
    """Return whether RED drops an arrival. It is "gentle": the probability reaches 1 at twice the upper threshold."""
    if not lane["held_packets"]:
        idle_packets = (now_ns - lane["emptied_ns"]) / (_RED_TYPICAL_BYTES * queue["ns_per_byte"])
        lane["mean_bytes"] *= (1 - _RED_WEIGHT) ** idle_packets
        lane["emptied_ns"] = now_ns
    lane["mean_bytes"] += _RED_WEIGHT * (lane["waiting_bytes"] - lane["mean_bytes"])
    mean, low, high, most = lane["mean_bytes"], queue["red_min_bytes"], queue["red_max_bytes"], queue["red_probability"]
    if mean < low or lane["waiting_bytes"] <= _FRAME_BYTES:
        lane["count"] = 0
        return False
    probability = most * (mean - low) / (high - low) if mean < high else most + (1 - most) * (mean - high) / high
    # The probability grows with the count of packets since the last drop, which spaces the drops evenly.
    drops: bool = draw(queue) * (1 - lane["count"] * probability) < probability
    lane["count"] = 0 if drops else lane["count"] + 1
    return drops


@subroutine
def pie_drops(queue: Record, lane: Record) -> bool:
    """Return whether PIE (RFC 8033) drops an arrival. `update_pie` must have been called for this moment."""
    was_short = lane["old_wait_ns"] < queue["target_ns"] / 2
    if lane["probability"] == 0 and was_short and lane["wait_ns"] < queue["target_ns"] / 2:
        lane["allowance_ns"] = PIE_BURST_NS
    if lane["allowance_ns"] > 0 or (was_short and lane["probability"] < _PIE_MILD):
        return False
    return bool(lane["waiting_bytes"] > 2 * _FRAME_BYTES and draw(queue) < lane["probability"])


@subroutine
def update_pie(queue: Record, lane: Record, now_ns: float) -> None:
    """Make the periodic updates of PIE's probability that have fallen due. `wait_ns` is the last packet's wait."""
    while lane["due_ns"] <= now_ns:
        wait_ns, old_ns, probability = lane["wait_ns"], lane["old_wait_ns"], lane["probability"]
        change = _PIE_ALPHA_PER_NS * (wait_ns - queue["target_ns"]) + _PIE_BETA_PER_NS * (wait_ns - old_ns)
        for below, gain in _PIE_GAINS:
            if probability < below:
                change *= gain
                break
        if probability >= _PIE_GAINS[-1][0]:
            change = min(change, _PIE_LARGEST_STEP)
        idle = wait_ns == 0 and old_ns == 0
        lane["probability"] = min(max((probability + change) * (_PIE_DECAY if idle else 1.0), 0.0), 1.0)
        lane["old_wait_ns"], lane["allowance_ns"] = wait_ns, max(0.0, lane["allowance_ns"] - queue["interval_ns"])
        if idle and lane["probability"] == 0:  # further updates would change nothing
            lane["due_ns"] = (math.floor(now_ns / queue["interval_ns"]) + 1) * queue["interval_ns"]
        else:
            lane["due_ns"] += queue["interval_ns"]
