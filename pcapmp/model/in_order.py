"""The hops that keep packets in order and settle each one's fate as it arrives."""

from pcapmp.model.droppers import conforms
from pcapmp.model.line import send_steadily
from pcapmp.model.state import LOST, Records
from pcapmp.model.traffic import Floats, Integers
from pcapmp.runtime.compiled import kernel


@kernel
def serve_in_order(queues: Records, arrival_ns: Integers, size: Integers, departure_ns: Floats) -> None:
    """Fill in the departures from the one queue given, which is FIFO with tail drop at a steady rate."""
    queue = queues[0]
    oldest, held_bytes, held_packets = 0, 0, 0
    for packet in range(len(arrival_ns)):
        now_ns = float(arrival_ns[packet])
        while oldest < packet and departure_ns[oldest] <= now_ns:
            if departure_ns[oldest] != LOST:
                held_bytes, held_packets = held_bytes - size[oldest], held_packets - 1
            oldest += 1
        if held_bytes + size[packet] > queue["buffer_bytes"] or held_packets >= queue["buffer_packets"]:
            departure_ns[packet] = LOST
        else:
            held_bytes, held_packets = held_bytes + size[packet], held_packets + 1
            departure_ns[packet] = send_steadily(queue, size[packet], now_ns)


@kernel
def police(policers: Records, arrival_ns: Integers, size: Integers, departure_ns: Floats) -> None:
    """Fill in the departures from the one policer given."""
    for packet in range(len(arrival_ns)):
        now_ns = float(arrival_ns[packet])
        departure_ns[packet] = now_ns if conforms(policers[0], size[packet], now_ns) else LOST


@kernel
def stamp_in_batches(arrival_ns: Integers, batch_ns: int, batch_packets: int, stamp_ns: Floats) -> None:
    """Fill in the time of the interrupt that delivers each packet."""
    first = 0
    while first < len(arrival_ns):
        end, due_ns = first + 1, arrival_ns[first] + batch_ns
        while end < len(arrival_ns) and end - first < batch_packets and arrival_ns[end] <= due_ns:
            end += 1
        for packet in range(first, end):
            stamp_ns[packet] = arrival_ns[end - 1] if end - first == batch_packets else due_ns
        first = end
