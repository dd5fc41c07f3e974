"""When a packet's last bit has left a queue's line."""

from pcapmp.model.state import CELL_BYTES, CELL_PAYLOAD_BYTES, Record, Records
from pcapmp.runtime.compiled import step, subroutine


@step
def wire_bytes(queue: Record, size: int) -> int:
    """Return the bytes that a packet takes on this line."""
    framed: int = max(size + queue["overhead_bytes"], queue["min_bytes"])
    return (framed + CELL_PAYLOAD_BYTES - 1) // CELL_PAYLOAD_BYTES * CELL_BYTES if queue["cells"] else framed


@step
def send_steadily(queue: Record, size: int, now_ns: float) -> float:
    """Return when both token buckets hold the packet's cost, and take it from them.

    A plain link is a bucket of depth 0, in which each packet waits for its own bytes to accrue.
    """
    ns_per_byte, peak_ns_per_byte = queue["ns_per_byte"], queue["peak_ns_per_byte"]
    cost = float(wire_bytes(queue, size))
    if queue["packet_ns"]:
        cost += queue["packet_ns"] / ns_per_byte
    leaves_ns: float = max(
        now_ns,
        max(now_ns, queue["full_ns"]) + (cost - queue["depth_bytes"]) * ns_per_byte,
        max(now_ns, queue["peak_full_ns"]) + (cost - queue["peak_depth_bytes"]) * peak_ns_per_byte,
    )
    queue["full_ns"] = max(queue["full_ns"], leaves_ns) + min(cost, queue["depth_bytes"]) * ns_per_byte
    queue["peak_full_ns"] = max(queue["peak_full_ns"], leaves_ns) + cost * peak_ns_per_byte
    return leaves_ns


@subroutine
def send_at_changing_rate(queue: Record, changes: Records, size: int, now_ns: float) -> float:
    """Return when the packet is out, if the line is free from `now_ns`. The rate may change in mid-packet."""
    left_bytes = float(wire_bytes(queue, size))
    time_ns: float = now_ns + queue["packet_ns"]
    while queue["change"] + 1 < queue["end_change"]:
        until_ns = changes[queue["change"] + 1]["at_ns"]
        if until_ns > time_ns:
            room_bytes = (until_ns - time_ns) * changes[queue["change"]]["bytes_per_ns"]
            if room_bytes >= left_bytes:
                break
            left_bytes, time_ns = left_bytes - room_bytes, until_ns
        queue["change"] += 1
    return float(time_ns + left_bytes / changes[queue["change"]]["bytes_per_ns"])
