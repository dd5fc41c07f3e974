"""A packet's place in its capture: the interface on which it was seen, and its frame number."""

from typing import Any

from numpy.typing import NDArray

from pcapmp.capture.layers.tables import Tables
from pcapmp.runtime.compiled import kernel, step
from pcapmp.runtime.intrinsics import signed


@kernel
def place_all(frames: NDArray[Any], first: int, tables: Tables, packets: NDArray[Any]) -> int:
    """Place the frames from row `first` on, and return how many were taken, as `place` does."""
    return place(frames[first:], first, tables, packets[first:])


@step
def place(frames: NDArray[Any], first: int, tables: Tables, packets: NDArray[Any]) -> int:
    """Give each packet its place, and widen the span of time. The frames are those of the batch from row `first` on.

    Return how many frames were taken, which is fewer than all if the next one's interface is unknown.
    """
    state, source, number, taken = tables.state[0], -1, 0, len(frames)
    earlier, first_ns, last_ns = state["earlier_frames"] + first, state["first_ns"], state["last_ns"]
    for row in range(len(frames)):
        frame = frames[row]
        if frame["source"] != source:
            source, number = frame["source"], _interface_of(frame["source"], tables.sources)
            if number < 0:
                taken = row
                break
        packets[row]["interface"], packets[row]["frame"] = number, earlier + row + 1
        if not frame["time_fault"]:
            first_ns, last_ns = min(first_ns, frame["time_ns"]), max(last_ns, frame["time_ns"])
    state["first_ns"], state["last_ns"] = first_ns, last_ns
    return taken


@step
def _interface_of(source: int, sources: NDArray[Any]) -> int:
    """Return the number of a source's interface, found by binary search, or -1 if it has none yet."""
    low, high = 0, len(sources)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if sources[middle]["source"] < source else (low, middle)
    return signed(sources[low]["number"]) if low < len(sources) and sources[low]["source"] == source else -1
