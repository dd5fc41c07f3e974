"""Finds the TCP transfers in one direction's packets, from their times, sizes and fates alone.

A transfer ends when its flow falls silent although nothing is in flight. It is taken to have sent as fast as TCP could,
unless the packets show that the path did not hold it back. Everything else is replayed packet by packet.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcapmp.model.hops import FULL_FRAME_BYTES
from pcapmp.model.network import INITIAL_WINDOW, TRANSFER
from pcapmp.model.state import ENDLESS, LOST, Records
from pcapmp.model.traffic import Floats, Integers
from pcapmp.prediction.packets import Fates
from pcapmp.units import BPS_PER_BYTE_PER_NS

_TCP = 6
_BARE_BYTES = 100  # a packet up to this size is a handshake or an acknowledgement, with IPv6 and options at most
_RETURN_NS = (100_000, 500_000_000)  # the rest of a round trip: from a LAN's to a satellite's
# A sender with data goes on as soon as an acknowledgement is back. It has none if it is silent for this many times the
# way back, and for the slack as well, which covers its host's scheduling.
_SILENT_RETURNS, _SILENT_SLACK_NS = 1.5, 5_000_000
_LOSS_REACH = 4  # packets; silence so soon after a loss is a timeout, and no lack of data
_SLOW_START_ROUNDS = 12  # by then a window has doubled to 60 MB, so a sender that builds no queue has another limit
_QUEUED_SEGMENTS = 2  # a smaller median wait is no queue
_TIMED_NS, _TIMED_SHARE = 5_000_000_000, 0.5  # a transfer that lasts so long, or so much of the trace, is a timed one
_GRACE_NS = 2_000_000_000  # a transfer of a set size may run this long past the end of the trace
_LARGEST_WINDOW_BYTES = 4 * 2**20  # Linux's default limit on a send buffer
_JUMBO_BYTES = 9300  # a larger packet is the work of offload
_BACK_TO_BACK_SHARE = 0.01  # of a flow's consecutive packets, at least so many leave the sender with no gap


class Load(NamedTuple):
    """The packets to replay, and the rows of `TRANSFER`."""

    packets: Fates
    transfers: Records


def find_transfers(fates: Fates, flows: NDArray[np.void], link_bps: float) -> Load:
    """Split one direction's packets, which met a link of that rate, into those to replay and the transfers."""
    rows = np.flatnonzero(flows["proto"][fates.flow] == _TCP)
    rows = rows[np.argsort(fates.flow[rows], kind="stable")]
    is_data = fates.size[rows] > _BARE_BYTES
    if not np.any(is_data & (fates.delay_ns[rows] != LOST)):
        return Load(fates, np.zeros(0, TRANSFER))
    base_ns = float(fates.delay_ns[fates.delay_ns != LOST].min())
    return_ns = _return_times_ns(fates.take(rows), len(flows), base_ns)
    rows = rows[is_data]
    data = fates.take(rows)
    transfers, reacts, counts = _describe(data, return_ns[data.flow], base_ns, link_bps, int(fates.arrival_ns[-1]))
    transfers["dscp"], transfers["peak_bps"] = flows["dscp"][transfers["flow"]], _peak_bps(data, link_bps)
    replayed = np.ones(len(fates.size), np.bool_)
    replayed[rows[np.repeat(reacts, counts)]] = False
    return Load(fates.take(replayed), transfers[reacts])


def _return_times_ns(tcp: Fates, flow_count: int, base_ns: float) -> Floats:
    """Return each flow's time from the end of the path back to its start, given its packets flow by flow.

    A flow's second packet answers the reply to its first, if that was a handshake. Other flows get the median of those,
    or else the path's own delay.
    """
    first = np.flatnonzero(np.diff(tcp.flow, prepend=-1)[:-1] != 0)
    first = first[(tcp.flow[first + 1] == tcp.flow[first]) & (tcp.size[first] <= _BARE_BYTES)]
    seen_ns = tcp.arrival_ns[first + 1] - (tcp.arrival_ns[first] + tcp.delay_ns[first])
    shown = (seen_ns > 0) & (seen_ns < _RETURN_NS[1])
    return_ns = np.full(flow_count, np.median(seen_ns[shown]) if shown.any() else base_ns)
    return_ns[tcp.flow[first[shown]]] = seen_ns[shown]
    plausible_ns: Floats = np.clip(return_ns, *_RETURN_NS)
    return plausible_ns


def _describe(
    data: Fates, return_ns: Floats, base_ns: float, link_bps: float, end_ns: int
) -> tuple[Records, NDArray[np.bool_], Integers]:
    """Return the transfers in data packets given flow by flow, which of them react, and their packet counts."""
    lost = data.delay_ns == LOST
    answered_ns = data.arrival_ns + np.where(lost, base_ns, data.delay_ns) + return_ns  # when the sender hears of it
    first = _first_packets(data, lost, answered_ns, return_ns)
    counts = np.diff(first, append=len(lost))
    start_ns, last_ns = data.arrival_ns[first], data.arrival_ns[first + counts - 1]

    def total(values: NDArray[np.generic]) -> Integers:
        return np.add.reduceat(values, first, dtype=np.int64)

    largest_bytes = np.maximum.reduceat(data.size, first)
    is_usual = 2 * total(data.size == np.repeat(largest_bytes, counts)) > counts
    offloaded = (largest_bytes > _JUMBO_BYTES) | ((largest_bytes > FULL_FRAME_BYTES + _BARE_BYTES) & ~is_usual)
    segment_bytes = np.where(offloaded, FULL_FRAME_BYTES, largest_bytes)
    is_unanswered = data.arrival_ns < np.repeat(answered_ns[first], counts)
    first_flight_bytes = total(data.size * is_unanswered)
    first_flight_ns = data.arrival_ns[first + total(is_unanswered) - 1] - start_ns
    lasted_ns, losses, delivered_bytes = last_ns - start_ns, total(lost), total(data.size * ~lost)

    queued_ns = np.repeat(_QUEUED_SEGMENTS * segment_bytes * BPS_PER_BYTE_PER_NS / link_bps, counts)
    held_back = (losses > 0) | (2 * total(data.delay_ns > base_ns + queued_ns) > counts)
    is_brief = lasted_ns < _SLOW_START_ROUNDS * (base_ns + return_ns[first])
    reacts = (first_flight_bytes < total(data.size)) & (delivered_bytes > 0) & (held_back | is_brief)
    timed = ~is_brief & (lasted_ns > min(_TIMED_NS, _TIMED_SHARE * end_ns))

    # A timed transfer that never lost a packet was limited by its window.
    most_bytes = np.maximum.reduceat(
        _in_flight_bytes(data, answered_ns, np.repeat(np.arange(len(first)), counts)), first
    )
    window_bytes = np.where(timed & (losses == 0), most_bytes, np.maximum(most_bytes, _LARGEST_WINDOW_BYTES))

    transfers = np.zeros(len(first), TRANSFER)
    transfers["start_ns"], transfers["stop_ns"] = start_ns, np.where(timed, last_ns + 1, end_ns + _GRACE_NS)
    transfers["bytes"], transfers["segment_bytes"] = np.where(timed, ENDLESS, delivered_bytes), segment_bytes
    transfers["flow"], transfers["return_ns"] = data.flow[first], return_ns[first]
    transfers["first_window"] = np.maximum(first_flight_bytes // segment_bytes, INITIAL_WINDOW)
    transfers["first_gap_ns"] = first_flight_ns // transfers["first_window"]
    transfers["most_window"] = np.maximum(window_bytes // segment_bytes, 1)
    return transfers, reacts, counts


def _first_packets(data: Fates, lost: NDArray[np.bool_], answered_ns: Floats, return_ns: Floats) -> Integers:
    """Return the index of each transfer's first packet."""
    silent_ns = data.arrival_ns[1:] - (answered_ns - return_ns)[:-1]
    after_loss = np.convolve(lost, np.ones(_LOSS_REACH))[: len(lost) - 1] > 0
    ran_dry = (silent_ns > _SILENT_RETURNS * return_ns[1:] + _SILENT_SLACK_NS) & ~after_loss
    return np.flatnonzero(np.append(True, ran_dry | (np.diff(data.flow) != 0)))


def _in_flight_bytes(data: Fates, answered_ns: Floats, transfer: Integers) -> Integers:
    """Return, for each packet, the bytes that its transfer sent from then until its acknowledgement came."""
    apart_ns = transfer * (answered_ns.max() + 1)  # so that one search serves all transfers
    until = np.searchsorted(data.arrival_ns + apart_ns, answered_ns + apart_ns)
    before_bytes = np.append(0, np.cumsum(data.size))
    flight_bytes: Integers = before_bytes[until] - before_bytes[:-1]
    return flight_bytes


def _peak_bps(data: Fates, link_bps: float) -> float:
    """Return the rate of the senders' own lines. Senders that pace near the link's rate do not show it."""
    pairs = np.flatnonzero(np.diff(data.flow) == 0)
    gap_ns_per_byte = np.diff(data.arrival_ns)[pairs] / data.size[pairs + 1]
    fastest = float(np.quantile(gap_ns_per_byte, _BACK_TO_BACK_SHARE)) if len(pairs) else 0.0
    return BPS_PER_BYTE_PER_NS / fastest if 0 < fastest < BPS_PER_BYTE_PER_NS / (2 * link_bps) else np.inf
