"""The records in which compiled code keeps a queue's settings and its state."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Record = Any  # one row of such an array: a write to one of its fields changes the array
Records = NDArray[Any]

LOST = -np.inf  # the departure time of a packet that never leaves
NONE = -1  # in place of the index of a packet or a lane
ENDLESS = 2**62
CELL_PAYLOAD_BYTES, CELL_BYTES = 48, 53

SCHEDULERS = ("fifo", "priority", "classes", "fair")
FIFO, PRIORITY, CLASSES, FAIR = range(len(SCHEDULERS))
DROPPERS = ("tail", "codel", "red", "pie")
TAIL, CODEL, RED, PIE = range(len(DROPPERS))
NOT_CAPABLE, CAPABLE, MARKED = range(3)  # a packet's ECN field


def record(integers: str, floats: str) -> np.dtype[Any]:
    """Return the type of a record with these int64 and float64 fields."""
    fields = [(name, "i8") for name in integers.split()] + [(name, "f8") for name in floats.split()]
    return np.dtype(fields, align=True)


# A token bucket's state is the time at which it will be full again, so that it needs no update while idle.
QUEUE = record(
    "overhead_bytes min_bytes cells ring change end_change "  # the line; its rate changes are those from `change` on
    "scheduler first_lane lanes turn new_head new_tail old_head old_tail "
    "buffer_bytes buffer_packets held_bytes held_packets sending "
    "dropper ecn dice",
    "ns_per_byte packet_ns depth_bytes full_ns peak_ns_per_byte peak_depth_bytes peak_full_ns sent_ns free_ns "
    "target_ns interval_ns red_min_bytes red_max_bytes red_probability",
)
# `held` is what counts against the buffer: what is `waiting`, and the packet being sent.
LANE = record(
    "head tail waiting_bytes held_bytes held_packets "
    "quantum_bytes deficit_bytes listed next "  # for the schedulers
    "dropping count last_count",  # for the droppers, as are the floats
    "above_until_ns due_ns mean_bytes emptied_ns probability wait_ns old_wait_ns allowance_ns",
)
PACKET = record("size lane next ecn", "joined_ns")
CHANGE = record("", "at_ns bytes_per_ns")
POLICER = record("ecn", "ns_per_byte ns_per_packet depth_ns full_ns")


class Store(NamedTuple):
    """The arrays that queues point into. A lane is a linked list of packets."""

    lanes: Records
    packets: Records
    changes: Records
