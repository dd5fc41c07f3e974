"""The event loop that carries packets from station to station, while TCP senders react to what arrives."""

import math
from typing import NamedTuple

from pcapmp.model.droppers import conforms, draw
from pcapmp.model.queues import join, send_next
from pcapmp.model.state import CAPABLE, FAIR, LOST, MARKED, NONE, Records, Store, record
from pcapmp.model.tcp import SMALLEST_SEGMENT_BYTES, acknowledge, may_send, restart_timer, time_out
from pcapmp.model.traffic import Floats, Integers
from pcapmp.runtime.compiled import kernel, step, subroutine

# A station is one step of a path. `index` is its queue, its policer or, for a point, its column of the times.
# `table` is where its entries begin in `Network.tables`: the class of each DSCP, or the first station of each route.
AT_QUEUE, AT_POLICER, AT_DELAY, AT_LOSS, AT_FORK_BY_FLOW, AT_FORK_BY_CLASS, AT_POINT = range(7)
STATION = record("kind next index table routes dice", "delay_ns jitter_ns last_ns share")
# Where a packet is, and whose it is. Cross traffic has the flow `Network.cross_flow`, and leaves after one queue.
JOURNEY = record("station flow dscp sender number bytes_before", "entered_ns")
EVENT = record("code", "at_ns")
# An event's code is its kind, and below that the index of its station, packet or sender. The lower code goes first.
_LINE_FREE, _ARRIVAL, _ACKNOWLEDGEMENT, _TIMER, _START = range(5)
_INDEX_BITS = 40
OUT_OF_ROOM = -1


class Network(NamedTuple):
    """A path's stations, the first of which is `entry`, and everything that moves through them."""

    entry: int
    cross_flow: int
    stations: Records
    tables: Integers
    queues: Records
    policers: Records
    store: Store
    journeys: Records  # one for each of the store's packets
    senders: Records  # in the order of their start, which `free_ns` holds until then
    passed_ns: Floats  # when each packet passed each point
    heap: Records  # the events to come, from entry 1 on. The `code` of entry 0 is their count


@kernel
def run_events(net: Network, given_ns: Floats) -> int:
    """Run until nothing is left to happen. Return the number of packets, or `OUT_OF_ROOM` if the arrays are too short.

    The first packets are given, and enter at `given_ns`. Senders add theirs behind them.
    """
    given, count = 0, len(given_ns)
    if len(net.senders):
        _push(net.heap, net.senders[0]["free_ns"], _START, 0)
    while given < len(given_ns) or net.heap[0]["code"]:
        if net.heap[0]["code"] and (given == len(given_ns) or net.heap[1]["at_ns"] <= given_ns[given]):
            now_ns, code = net.heap[1]["at_ns"], net.heap[1]["code"]
            kind, index = code >> _INDEX_BITS, code & (1 << _INDEX_BITS) - 1
            _pop(net.heap)
        else:
            now_ns, kind, index = given_ns[given], _ARRIVAL, given
            given += 1
        if kind <= _ARRIVAL:
            _move(net, index if kind == _ARRIVAL else NONE, index if kind == _LINE_FREE else NONE, now_ns)
            continue
        count = _send(net, _wake(net, kind, index, now_ns), count, now_ns)
        if count == OUT_OF_ROOM:
            break
    return count


@step
def _move(net: Network, number: int, station: int, now_ns: float) -> None:
    """Move a packet that has arrived, or else the next one at a station whose line is free."""
    at_ns = now_ns
    while True:
        if station != NONE:
            queue = net.queues[net.stations[station]["index"]]
            number = send_next(queue, net.store, now_ns)
            if number == NONE:
                return
            _push(net.heap, queue["free_ns"], _LINE_FREE, station)
            if net.journeys[number]["flow"] == net.cross_flow:
                return
            net.journeys[number]["station"] = net.stations[station]["next"]
            # The packet keeps its place in this queue until the line is free, so it may not join another right now.
            at_ns, now_ns = queue["sent_ns"], -math.inf
        station = _travel(net, number, at_ns, now_ns)
        if station == NONE:
            return


@step
def _travel(net: Network, number: int, at_ns: float, now_ns: float) -> int:
    """Take a packet that is at its station at `at_ns` as far as it can go now.

    Return the station of a queue that it has found idle, or else `NONE`.
    """
    journey, packet = net.journeys[number], net.store.packets[number]
    while journey["station"] != NONE:
        here: int = journey["station"]
        station = net.stations[here]
        kind, onward = station["kind"], station["next"]
        if at_ns > now_ns and (kind <= AT_POLICER or station["jitter_ns"]):  # these must see packets in order of time
            _push(net.heap, at_ns, _ARRIVAL, number)
            return NONE
        if kind == AT_QUEUE:
            queue = net.queues[station["index"]]
            lane = journey["flow"] if queue["scheduler"] == FAIR else net.tables[station["table"] + journey["dscp"]]
            packet["lane"] = queue["first_lane"] + lane
            join(queue, net.store, number, now_ns)
            return here if queue["sending"] == NONE else NONE
        if kind == AT_POINT:
            net.passed_ns[number, station["index"]] = at_ns
        elif kind == AT_DELAY:
            at_ns += station["delay_ns"]
            if station["jitter_ns"]:
                station["last_ns"] = at_ns = max(station["last_ns"], at_ns + station["jitter_ns"] * draw(station))
        elif kind == AT_FORK_BY_FLOW:
            onward = net.tables[station["table"] + journey["flow"] % station["routes"]]
        elif kind == AT_FORK_BY_CLASS:
            onward = net.tables[station["table"] + journey["dscp"]]
        elif kind == AT_LOSS:
            if draw(station) < station["share"]:
                return NONE
        elif not conforms(net.policers[station["index"]], packet["size"], now_ns):
            if not (net.policers[station["index"]]["ecn"] and packet["ecn"]):
                return NONE
            packet["ecn"] = MARKED
        journey["station"] = onward
    if journey["sender"] != NONE:
        _push(net.heap, at_ns + net.senders[journey["sender"]]["return_ns"], _ACKNOWLEDGEMENT, number)
    return NONE


@step
def _wake(net: Network, kind: int, index: int, now_ns: float) -> int:
    """Tell a sender of its event, and return its index."""
    if kind == _ACKNOWLEDGEMENT:
        journey = net.journeys[index]
        acknowledge(net.senders[journey["sender"]], journey, net.store.packets[index], now_ns)
        return int(journey["sender"])
    sender = net.senders[index]
    if kind == _START and index + 1 < len(net.senders):
        _push(net.heap, net.senders[index + 1]["free_ns"], _START, index + 1)
    elif kind == _TIMER:
        sender["timer_set"] = 0
        if now_ns >= sender["deadline_ns"] and sender["sent"] > sender["settled"]:
            time_out(sender)
    return index


@step
def _send(net: Network, index: int, count: int, now_ns: float) -> int:
    """Send what the sender's window allows, and return the new number of packets."""
    sender = net.senders[index]
    if sender["sent"] == sender["settled"]:
        restart_timer(sender, now_ns)
    while not sender["held"] and may_send(sender, now_ns):
        if count == len(net.journeys):
            return OUT_OF_ROOM
        journey, packet = net.journeys[count], net.store.packets[count]
        size = max(min(sender["segment_bytes"], sender["unsent_bytes"]), SMALLEST_SEGMENT_BYTES)
        packet["size"], packet["ecn"] = size, CAPABLE
        journey["station"], journey["sender"] = net.entry, index
        journey["flow"], journey["dscp"] = sender["flow"], sender["dscp"]
        journey["number"], journey["bytes_before"] = sender["sent"], sender["sent_bytes"]
        journey["entered_ns"] = float(math.ceil(max(now_ns, sender["free_ns"])))
        paced_ns = sender["first_gap_ns"] if sender["sent"] + 1 < sender["first_window"] else 0
        sender["free_ns"] = journey["entered_ns"] + max(size * sender["ns_per_byte"], paced_ns)
        sender["sent"], sender["sent_bytes"] = sender["sent"] + 1, sender["sent_bytes"] + size
        sender["unsent_bytes"] = max(sender["unsent_bytes"] - size, 0)
        for point in range(net.passed_ns.shape[1]):
            net.passed_ns[count, point] = LOST
        _push(net.heap, journey["entered_ns"], _ARRIVAL, count)
        count += 1
    # A sender has one timer in the heap. If the deadline has moved on when that fires, it is set again here.
    if not sender["timer_set"] and sender["sent"] > sender["settled"] and now_ns < sender["stop_ns"]:
        sender["timer_set"] = 1
        _push(net.heap, sender["deadline_ns"], _TIMER, index)
    return count


@step
def _is_before(at_ns: float, code: int, heap: Records, place: int) -> bool:
    return bool(at_ns < heap[place]["at_ns"] or (at_ns == heap[place]["at_ns"] and code < heap[place]["code"]))


@subroutine
def _push(heap: Records, at_ns: float, kind: int, index: int) -> None:
    heap[0]["code"] += 1
    place, code = heap[0]["code"], kind << _INDEX_BITS | index
    while place > 1 and _is_before(at_ns, code, heap, place >> 1):
        heap[place]["at_ns"], heap[place]["code"] = heap[place >> 1]["at_ns"], heap[place >> 1]["code"]
        place >>= 1
    heap[place]["at_ns"], heap[place]["code"] = at_ns, code


@step
def _pop(heap: Records) -> None:
    last = heap[0]["code"]
    at_ns, code, place = heap[last]["at_ns"], heap[last]["code"], 1
    heap[0]["code"] = last - 1
    while 2 * place < last:
        child = 2 * place
        if child + 1 < last and _is_before(heap[child + 1]["at_ns"], heap[child + 1]["code"], heap, child):
            child += 1
        if _is_before(at_ns, code, heap, child):
            break
        heap[place]["at_ns"], heap[place]["code"] = heap[child]["at_ns"], heap[child]["code"]
        place = child
    heap[place]["at_ns"], heap[place]["code"] = at_ns, code
