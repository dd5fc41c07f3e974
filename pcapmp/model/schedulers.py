"""Which lane of a queue is served next. Each function that chooses needs a queue in which some packet waits."""

from pcapmp.model.state import NONE, Record, Records, Store
from pcapmp.runtime.compiled import step, subroutine


@step
def by_priority(queue: Record, lanes: Records) -> int:
    """Return the first lane that is not empty."""
    number: int = queue["first_lane"]
    while lanes[number]["head"] == NONE:
        number += 1
    return number


@subroutine
def begin_round(queue: Record, lanes: Records, number: int) -> None:
    """Give the first turn to the class whose packet finds the queue idle."""
    for other in range(queue["first_lane"], queue["first_lane"] + queue["lanes"]):
        lanes[other]["deficit_bytes"] = 0
    queue["turn"], lanes[number]["deficit_bytes"] = number, lanes[number]["quantum_bytes"]


@subroutine
def by_turn(queue: Record, store: Store) -> int:
    """Return the class that deficit round robin serves (Shreedhar and Varghese, 1996)."""
    while True:
        lane = store.lanes[queue["turn"]]
        if lane["head"] == NONE:
            lane["deficit_bytes"] = 0
        elif store.packets[lane["head"]]["size"] <= lane["deficit_bytes"]:
            return int(queue["turn"])
        queue["turn"] = queue["first_lane"] + (queue["turn"] - queue["first_lane"] + 1) % queue["lanes"]
        store.lanes[queue["turn"]]["deficit_bytes"] += store.lanes[queue["turn"]]["quantum_bytes"]


@subroutine
def list_as_new(queue: Record, lanes: Records, number: int) -> None:
    """Put a flow that was on neither list at the end of the list of new flows, which are served first."""
    lane = lanes[number]
    lane["listed"], lane["next"], lane["deficit_bytes"] = 1, NONE, lane["quantum_bytes"]
    if queue["new_head"] == NONE:
        queue["new_head"] = number
    else:
        lanes[queue["new_tail"]]["next"] = number
    queue["new_tail"] = number


@subroutine
def by_flow(queue: Record, lanes: Records) -> int:
    """Return the flow that fair queueing serves (RFC 8290, section 4.2). If none waits, clear the lists."""
    while queue["new_head"] != NONE or queue["old_head"] != NONE:
        is_new = queue["new_head"] != NONE
        number: int = queue["new_head"] if is_new else queue["old_head"]
        lane = lanes[number]
        spent = lane["deficit_bytes"] <= 0
        if not spent and lane["head"] != NONE:
            return number
        if is_new:
            queue["new_head"] = lane["next"]
        else:
            queue["old_head"] = lane["next"]
        if spent:
            lane["deficit_bytes"] += lane["quantum_bytes"]
        elif not is_new:  # a new flow that runs empty passes through the old list, or it could stay new for ever
            lane["listed"] = 0
            continue
        lane["next"] = NONE
        if queue["old_head"] == NONE:
            queue["old_head"] = number
        else:
            lanes[queue["old_tail"]]["next"] = number
        queue["old_tail"] = number
    return NONE


@subroutine
def longest_flow(queue: Record, lanes: Records) -> int:
    """Return the flow with the most bytes waiting."""
    longest, most_bytes = NONE, -1
    for head in (queue["new_head"], queue["old_head"]):
        number = head
        while number != NONE:
            if lanes[number]["head"] != NONE and lanes[number]["waiting_bytes"] > most_bytes:
                longest, most_bytes = number, lanes[number]["waiting_bytes"]
            number = lanes[number]["next"]
    return longest
