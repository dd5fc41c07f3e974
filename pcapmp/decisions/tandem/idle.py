"""What a hop that never queued was shown to carry. Its link is at least that fast, and may be no faster."""

import math

import numpy as np

from pcapmp.decisions.tandem.hop import Hop
from pcapmp.decisions.tandem.rooms import Room
from pcapmp.minplus.pieces import Floats
from pcapmp.results.tables import Row
from pcapmp.units import BPS_PER_BYTE_PER_NS

# A hop whose delay varies by less than this share of the tight hop's longest busy period kept up with that hop.
_IDLE_SHARE = 0.1
# Counts of the same traffic differ by the packets in flight at the captures' ends, and by a few stray losses.
_SAME_COUNT = 0.02
# Two hops' steps of time have different edges. Over this many steps, that changes their peaks by less than the share.
_FEWEST_STEPS, _SAME_PEAK = 8, 0.85
_RATES = 32  # rows for a hop with traffic of its own, so that a flow is charged at most 3 % of the room too much
# An idle hop may use up a tenth of the packets that may be late. These are the delays that it then keeps.
_DELAY_COLUMNS = {0.1: "delay_p99_ns", 0.01: "delay_p999_ns"}


def is_idle(hop: Hop, tight_queue: Row) -> bool:
    """Return whether a hop without a model only delays packets. If not, it has a limit that nothing describes."""
    if hop.values("policer_bytes") or any(queue["drop_policy"] for queue in hop.queues.values()):
        return False
    queued = any(row["verdict"] in ("linear", "nonlinear") for rows in hop.rows.values() for row in rows)
    steady = not queued or hop.spread_ns <= _IDLE_SHARE * (tight_queue["evidence_ns"] or 0)
    return steady and bool(hop.values("delay_max_ns")) and len(hop.table("overview")) > 0


def idle_room(hop: Hop, tight: Hop, queue: Row, most_bps: float) -> Room:
    """Return the rates that the hop was shown to have free, with the wait beyond its own delay that each may cause.

    `queue` is the tight hop's, and `most_bps` the highest rate that it has room for. A token bucket passes short bursts
    at any rate, so a rate counts only if the hop kept it up for as long as the tight link had to.
    """
    room = _shown_room(hop, tight, queue, most_bps)
    # Where no one queue explains the delays, the hop may be links side by side, of which a flow gets only one.
    caps_bps = [row["flow_max_bps"] for row in hop.queues.values() if row["fit"] == 0 and row.get("flow_max_bps")]
    return room._replace(rate_bps=np.minimum(room.rate_bps, min(caps_bps, default=np.inf)))


def _shown_room(hop: Hop, tight: Hop, queue: Row, most_bps: float) -> Room:
    busy_ns = max(queue["evidence_ns"] or 0, 1)
    step_bytes, step_ns = _steps(hop, "bytes")
    span_ns = max(busy_ns, _FEWEST_STEPS * step_ns)
    carried_bps = _peak_bps(step_bytes, step_ns, span_ns)
    load_bps = step_bytes.mean() * BPS_PER_BYTE_PER_NS / step_ns
    if _carries_the_same(hop, tight, queue) and carried_bps >= _SAME_PEAK * _peak_bps(
        *_steps(tight, "departed_bytes"), span_ns
    ):
        # It carried all that the tight link sent while busy, so it is as fast, to within its own spread of delays.
        free_bps = most_bps * busy_ns / (busy_ns + hop.spread_ns)
        before = (hop.position < tight.position) == (hop.direction == "forward")
        if (
            before and len(tight.queues) > 1
        ):  # a class may take room from others in that queue, but not on the way to it
            free_bps = min(free_bps, max(carried_bps, queue["link_rate_bps"]) - load_bps)
        return free_room(free_bps)

    free_bps = max(carried_bps * span_ns / (span_ns + hop.spread_ns) - load_bps, 0)
    rate_bps = np.linspace(0, free_bps, _RATES + 1)[1:]
    # Take its link to be as slow as its busiest step allows, and add each rate to the traffic (Lindley's recursion).
    link_bytes = max(step_bytes.max(), 1)
    excess_bytes = np.cumsum(step_bytes - link_bytes + rate_bps[:, None] * step_ns / BPS_PER_BYTE_PER_NS, axis=1)
    backlog_bytes = (excess_bytes - np.minimum.accumulate(np.minimum(excess_bytes, 0), axis=1)).max(axis=1)
    drain_bps = np.full(_RATES, link_bytes * BPS_PER_BYTE_PER_NS / step_ns)
    return Room(
        rate_bps, backlog_bytes / link_bytes * step_ns, np.zeros(_RATES), drain_bps, *np.full((2, _RATES), np.inf)
    )


def free_room(rate_bps: float) -> Room:
    """Return the room of a hop that makes no flow of up to that rate wait."""
    return Room(*np.array([[rate_bps], [0], [np.inf], [np.inf], [np.inf], [np.inf]]))


def idle_delay_ns(hop: Hop, epsilon: float) -> int:
    """Return the delay that an idle hop adds to a row for that share of late packets."""
    return max(hop.values(_DELAY_COLUMNS.get(epsilon, "delay_max_ns")) or hop.values("delay_max_ns"))


def _carries_the_same(hop: Hop, tight: Hop, queue: Row) -> bool:
    """Return whether the hop's packets are those, and only those, that loaded the tight link."""
    hidden_bps = queue["hidden_rate_bps"]  # unknown if the rate was stated, and so never reached
    if queue["link_rate_stated"] or hidden_bps is None or hidden_bps > _SAME_COUNT * queue["link_rate_bps"]:
        return False
    entered = sum(tight.values("packets")) + sum(tight.values("lost"))
    enough = sum(hop.values("bytes")) >= (1 - _SAME_COUNT) * sum(tight.values("bytes"))
    return enough and sum(hop.values("packets")) <= (1 + _SAME_COUNT) * entered


def _steps(hop: Hop, column: str) -> tuple[Floats, int]:
    """Return the bytes in each step of the hop's overview, and the length of a step."""
    overview = hop.table("overview")
    if not len(overview):
        return np.zeros(1), 1
    return overview[column].to_numpy().astype(float), overview["duration_ns"][0].as_py()


def _peak_bps(step_bytes: Floats, step_ns: int, span_ns: int) -> float:
    """Return the highest mean rate over whole steps that together last at least `span_ns`."""
    count = math.ceil(span_ns / step_ns)
    total_bytes = np.cumsum(np.r_[np.zeros(count), step_bytes])
    return float((total_bytes[count:] - total_bytes[:-count]).max()) * BPS_PER_BYTE_PER_NS / (count * step_ns)
