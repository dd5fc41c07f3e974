"""A TCP sender with CUBIC (RFC 9438), which counts segments and keeps no sequence numbers.

A flow's packets stay in order on every path. So when one is acknowledged, each earlier one that was not has been lost,
as selective acknowledgements would show, and its bytes are simply sent again. The way back has a constant delay.

Stacks differ, so there are two kinds of sender. The usual one behaves as Linux does. A **pure** one, like ns-3.37's,
follows the cubic curve even where Reno would grow faster, and stays in slow start until its round trip has doubled.
"""

import math

from pcapmp.model.state import MARKED, Record, record
from pcapmp.runtime.compiled import step, subroutine

# `sent` counts segments, and `settled` those known to be delivered or lost. A window is in segments too.
SENDER = record(
    "flow dscp pure first_window first_gap_ns segment_bytes unsent_bytes sent sent_bytes settled settled_bytes "
    "held recover_at round_end round_samples timer_set",
    "stop_ns return_ns ns_per_byte free_ns most_window window threshold peak_window reno_window epoch_ns plateau_ns "
    "least_rtt_ns round_rtt_ns rtt_ns rtt_spread_ns backoff deadline_ns",
)
SMALLEST_SEGMENT_BYTES = 60

_BETA, _CUBIC_PER_S3 = 0.7, 0.4  # the window after a loss, and the scale of its regrowth (RFC 9438, 4.6 and 5.1)
_RENO_GAIN = 3 * (1 - _BETA) / (1 + _BETA)  # segments per round trip that match Reno's mean rate (section 4.3)
_LEAST_WINDOW = 2.0
_FIRST_GROWTH = 0.05  # in each round trip, at least, until the first loss has shown where the limit is
# HyStart leaves slow start once the first samples of a round show a queue. These are the values of Linux's tcp_cubic.c.
_HYSTART_WINDOW, _HYSTART_SAMPLES, _HYSTART_SHARE, _HYSTART_RISE_NS = 16, 8, 1 / 8, (4e6, 16e6)
_FIRST_TIMEOUT_NS, _LEAST_TIMEOUT_NS = 1e9, 200e6  # RFC 6298, and Linux's floor


@step
def may_send(sender: Record, now_ns: float) -> bool:
    """Return whether the sender has data, and room for one more segment in its window."""
    room = min(sender["window"], sender["most_window"]) - (sender["sent"] - sender["settled"])
    return bool(room >= 1 and sender["unsent_bytes"] > 0 and now_ns < sender["stop_ns"])


@step
def restart_timer(sender: Record, now_ns: float) -> None:
    """Set the time at which everything in flight counts as lost."""
    measured_ns = sender["rtt_ns"] + max(4 * sender["rtt_spread_ns"], _LEAST_TIMEOUT_NS)
    sender["deadline_ns"] = now_ns + sender["backoff"] * (measured_ns if sender["rtt_ns"] else _FIRST_TIMEOUT_NS)


@subroutine
def time_out(sender: Record) -> None:
    """Give up on everything in flight, and begin again with one segment."""
    if sender["backoff"] == 1:
        _back_off(sender)
    sender["unsent_bytes"] += sender["sent_bytes"] - sender["settled_bytes"]
    sender["settled"], sender["settled_bytes"], sender["held"] = sender["sent"], sender["sent_bytes"], 0
    sender["window"], sender["recover_at"], sender["backoff"] = 1.0, sender["sent"], 2 * sender["backoff"]


@subroutine
def acknowledge(sender: Record, journey: Record, packet: Record, now_ns: float) -> None:
    """React to the news that a segment has been delivered."""
    number = journey["number"]
    if number < sender["settled"]:  # given up on already
        return
    lost, recovering = number - sender["settled"], number < sender["recover_at"]
    congested = lost > 0 or packet["ecn"] == MARKED
    sender["unsent_bytes"] += journey["bytes_before"] - sender["settled_bytes"]
    sender["settled"], sender["settled_bytes"] = number + 1, journey["bytes_before"] + packet["size"]
    if not congested and not recovering and not sender["held"] and number + 1 < sender["sent"]:
        sender["held"] = 1  # the receiver acknowledges only every second segment, so the sender waits for the next
        return
    delivered, sender["held"], sender["backoff"] = 1 + sender["held"], 0, 1.0
    _measure(sender, number, now_ns - journey["entered_ns"])
    restart_timer(sender, now_ns)
    if congested and not recovering:
        _back_off(sender)
    if congested or recovering:
        # As in proportional rate reduction (RFC 6937), the window falls over one round trip, and never sends a burst.
        wanted = max(sender["threshold"], sender["window"] - (1 - _BETA) * delivered)
        sender["window"] = min(wanted, sender["sent"] - sender["settled"] + delivered + 1.0)
    elif sender["window"] < sender["threshold"]:
        sender["window"] = min(sender["window"] + delivered, sender["threshold"], sender["most_window"])
    else:
        _grow(sender, delivered, now_ns)


@step
def _measure(sender: Record, number: int, rtt_ns: float) -> None:
    """Update the estimates of the round trip (RFC 6298), and end slow start if it has grown."""
    if not sender["rtt_ns"]:
        sender["rtt_ns"], sender["rtt_spread_ns"], sender["least_rtt_ns"] = rtt_ns, rtt_ns / 2, rtt_ns
    sender["rtt_spread_ns"] += (abs(rtt_ns - sender["rtt_ns"]) - sender["rtt_spread_ns"]) / 4
    sender["rtt_ns"] += (rtt_ns - sender["rtt_ns"]) / 8
    sender["least_rtt_ns"] = min(sender["least_rtt_ns"], rtt_ns)
    if number >= sender["round_end"]:
        sender["round_end"], sender["round_samples"], sender["round_rtt_ns"] = sender["sent"], 0, rtt_ns
    sender["round_samples"] += 1
    sender["round_rtt_ns"] = min(sender["round_rtt_ns"], rtt_ns)
    if _HYSTART_WINDOW <= sender["window"] < sender["threshold"] and sender["round_samples"] > _HYSTART_SAMPLES:
        rise_ns = min(max(sender["least_rtt_ns"] * _HYSTART_SHARE, _HYSTART_RISE_NS[0]), _HYSTART_RISE_NS[1])
        if sender["pure"]:
            rise_ns = max(sender["least_rtt_ns"], rise_ns)
        if sender["round_rtt_ns"] > sender["least_rtt_ns"] + rise_ns:
            sender["threshold"] = sender["window"]


@step
def _back_off(sender: Record) -> None:
    window = sender["window"]
    # A flow whose peak is falling gives way a little more, so that newcomers converge sooner (section 4.7).
    sender["peak_window"] = window * (1 + _BETA) / 2 if window < sender["peak_window"] else window
    sender["threshold"] = max(window * _BETA, _LEAST_WINDOW)
    sender["recover_at"], sender["epoch_ns"] = sender["sent"], math.inf


@step
def _grow(sender: Record, delivered: int, now_ns: float) -> None:
    """Follow the cubic curve back to the last peak and beyond, or Reno's line where that is higher."""
    window = sender["window"]
    if sender["epoch_ns"] == math.inf:
        sender["peak_window"] = max(sender["peak_window"], window)
        sender["epoch_ns"], sender["reno_window"] = now_ns, window
        sender["plateau_ns"] = now_ns + 1e9 * ((sender["peak_window"] - window) / _CUBIC_PER_S3) ** (1 / 3)
    past_s = (now_ns + sender["least_rtt_ns"] - sender["plateau_ns"]) / 1e9
    if not sender["pure"]:
        sender["reno_window"] += _RENO_GAIN * delivered / window
    target = max(sender["peak_window"] + _CUBIC_PER_S3 * past_s * past_s * past_s, sender["reno_window"])
    growth = min(max(target - window, 0.0) / window, 0.5)
    if sender["recover_at"] == 0:
        growth = max(growth, _FIRST_GROWTH)
    sender["window"] = min(window + growth * delivered, max(sender["most_window"], _LEAST_WINDOW))
