"""A queue with any scheduler and dropper, as two events: a packet joins, and the line becomes free.

A dropped packet is simply never sent. If both events fall on the same moment, the line becomes free first.
"""

import math

from pcapmp.model.droppers import codel_drops, pie_drops, red_drops, update_pie
from pcapmp.model.line import send_at_changing_rate, send_steadily
from pcapmp.model.schedulers import begin_round, by_flow, by_priority, by_turn, list_as_new, longest_flow
from pcapmp.model.state import CLASSES, CODEL, FAIR, MARKED, NONE, PIE, RED, Record, Records, Store
from pcapmp.model.traffic import Floats
from pcapmp.runtime.compiled import kernel, step, subroutine


@kernel
def serve(queues: Records, store: Store, departure_ns: Floats) -> None:
    """Fill in the departure of each packet that the one queue given sends. They arrive at their `joined_ns`."""
    queue, arrived = queues[0], 0
    while arrived < len(store.packets) or queue["sending"] != NONE:
        now_ns = store.packets[arrived]["joined_ns"] if arrived < len(store.packets) else math.inf
        if queue["sending"] != NONE and queue["free_ns"] <= now_ns:
            now_ns = queue["free_ns"]
        else:
            join(queue, store, arrived, now_ns)
            arrived += 1
            if queue["sending"] != NONE:
                continue
        if send_next(queue, store, now_ns) != NONE:
            departure_ns[queue["sending"]] = queue["sent_ns"]


@subroutine
def join(queue: Record, store: Store, number: int, now_ns: float) -> None:
    """Add a packet to its lane, unless it is dropped. If the queue is `sending` nothing, `send_next` must follow."""
    packet = store.packets[number]
    lane = store.lanes[packet["lane"]]
    if queue["dropper"] == PIE:
        update_pie(queue, lane, now_ns)
        if pie_drops(queue, lane) and not _mark(queue, packet):
            return
    elif queue["dropper"] == RED and red_drops(queue, lane, now_ns) and not _mark(queue, packet):
        return
    if queue["scheduler"] != FAIR and (
        lane["held_bytes"] + packet["size"] > queue["buffer_bytes"] or lane["held_packets"] >= queue["buffer_packets"]
    ):
        return
    if queue["scheduler"] == CLASSES and not queue["held_packets"]:
        begin_round(queue, store.lanes, packet["lane"])
    packet["joined_ns"], packet["next"] = now_ns, NONE
    if lane["head"] == NONE:
        lane["head"] = number
    else:
        store.packets[lane["tail"]]["next"] = number
    lane["tail"] = number
    lane["waiting_bytes"] += packet["size"]
    _hold(queue, lane, packet["size"], 1)
    if queue["scheduler"] == FAIR:
        if not lane["listed"]:
            list_as_new(queue, store.lanes, packet["lane"])
        while queue["held_bytes"] > queue["buffer_bytes"] or queue["held_packets"] > queue["buffer_packets"]:
            longest = store.lanes[longest_flow(queue, store.lanes)]
            _hold(queue, longest, store.packets[_take_head(longest, store.packets)]["size"], -1)


@subroutine
def send_next(queue: Record, store: Store, now_ns: float) -> int:
    """Free the last packet's room, and return the packet that the line takes next, or `NONE`.

    That packet will have left at the queue's `sent_ns`. This function is due again at its `free_ns`.
    """
    if queue["sending"] != NONE:
        lane = store.lanes[store.packets[queue["sending"]]["lane"]]
        _hold(queue, lane, store.packets[queue["sending"]]["size"], -1)
        lane["emptied_ns"] = now_ns
    queue["sending"] = number = _choose(queue, store, now_ns)
    if number != NONE:
        size, start_ns = store.packets[number]["size"], max(now_ns, queue["sent_ns"])
        if queue["end_change"]:
            queue["sent_ns"] = send_at_changing_rate(queue, store.changes, size, start_ns)
        else:
            queue["sent_ns"] = send_steadily(queue, size, start_ns)
        queue["free_ns"] = start_ns if queue["ring"] else queue["sent_ns"]
    return number


@step
def _choose(queue: Record, store: Store, now_ns: float) -> int:
    while True:
        if queue["scheduler"] == FAIR:
            chosen = by_flow(queue, store.lanes)
        elif not queue["held_packets"]:
            chosen = NONE
        else:
            chosen = by_turn(queue, store) if queue["scheduler"] == CLASSES else by_priority(queue, store.lanes)
        if chosen == NONE:
            return NONE
        lane = store.lanes[chosen]
        number = _take_head(lane, store.packets)
        packet = store.packets[number]
        waited_ns = now_ns - packet["joined_ns"]
        if queue["dropper"] == PIE:
            update_pie(queue, lane, now_ns)
            lane["wait_ns"] = waited_ns if lane["waiting_bytes"] else 0.0
        if queue["dropper"] != CODEL or not codel_drops(queue, lane, waited_ns, now_ns) or _mark(queue, packet):
            lane["deficit_bytes"] -= packet["size"]
            return number
        _hold(queue, lane, packet["size"], -1)


@step
def _take_head(lane: Record, packets: Records) -> int:
    number: int = lane["head"]
    lane["head"] = packets[number]["next"]
    lane["waiting_bytes"] -= packets[number]["size"]
    return number


@step
def _hold(queue: Record, lane: Record, size: int, count: int) -> None:
    """Count a packet into the buffer with a `count` of 1, and out of it with -1."""
    queue["held_bytes"] += count * size
    lane["held_bytes"] += count * size
    queue["held_packets"] += count
    lane["held_packets"] += count


@step
def _mark(queue: Record, packet: Record) -> bool:
    """Mark a packet that the AQM would drop, if both use ECN. Return whether that was done."""
    if queue["ecn"] and packet["ecn"]:
        packet["ecn"] = MARKED
        return True
    return False
