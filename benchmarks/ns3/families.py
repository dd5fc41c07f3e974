"""The kinds of path and traffic on which admission is studied, in the words of path.cc."""

import random
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Family:
    """A scenario draws each load from half to all of that given. `alone`: the seen traffic is a test, and stops."""

    path: str
    seen: str
    hidden: str = ""
    alone: bool = False
    by: str | None = None
    aggregate: str | None = None
    packet_bytes: int = 1000


FAMILIES = {
    # Someone runs iperf through the path, and asks what it can carry.
    "test": Family("fifo", "bulk:2", alone=True),
    "test, poisson": Family("fifo", "bulk:2", "poisson:0.6", alone=True),
    "test, surges": Family("fifo", "bulk:2", "surges:0.3", alone=True),
    "test, web": Family("fifo", "bulk:2", "web:0.3", alone=True),
    "test, codel": Family("codel", "bulk:2", "poisson:0.4", alone=True),
    "test, fq_codel": Family("fq_codel", "bulk:4", "bulk:2", alone=True),
    "test, varying": Family("varying", "bulk:2", alone=True),
    "test, wifi": Family("wifi-n", "bulk:2", "onoff:0.1", alone=True),
    "test, wifi, small": Family("wifi-a", "bulk:2", alone=True, packet_bytes=200),
    "test, shaper": Family("tbf", "bulk:2", "poisson:0.3", alone=True),
    "test, two hops": Family("tandem", "bulk:2", "poisson:0.4", alone=True),
    "bursts, low class": Family("prio", "onoff:0.3", "!surges:0.3", alone=True),
    # Someone captures what the path carries anyway, and asks for room beside it.
    "mix": Family("fifo", "web:0.2+video:0.2+voice:0.1"),
    "mix, light": Family("fifo", "web:0.05+video:0.05"),
    "mix, by class": Family("fifo", "video:0.25+onoff:0.15+voice:0.1", by="dst_port", aggregate="dst_port=9000"),
    "mix, priority": Family("prio", "!voice:0.15+web:0.5", by="dscp", aggregate="dscp=46", packet_bytes=200),
    "mix, fq_codel": Family("fq_codel", "web:0.4+video:0.2"),
    "video, poisson": Family("fifo", "video:0.3", "poisson:0.5"),
    "video, web": Family("fifo", "video:0.3", "web:0.25"),
}
_PATHS = ["fifo", "fifo", "tbf", "codel", "pie", "red", "fq_codel", "tandem", "varying", "wifi-a", "wifi-n"]
_HIDDEN = ["poisson", "onoff", "surges", "web", "video", "steady"]
_SEEN = ["video", "onoff", "web", "surges"]


def at_random(seed: int) -> tuple[str, Family]:
    """Return the name and the kind of a path and traffic that nobody chose, so that nothing can be tuned to it."""
    dice = random.Random(f"family {seed}")
    path = dice.choice(_PATHS)
    room, alone = 0.45 if path == "varying" or "wifi" in path else 0.75, dice.random() < 0.4

    def mix(kinds: list[str], count: int, load: float) -> str:
        return "+".join(f"{kind}:{load / count:.2f}" for kind in dice.sample(kinds, count))

    hidden = mix(_HIDDEN, 1, room * 0.4) if dice.random() < 0.5 else ""
    if alone:
        seen = f"bulk:{dice.randint(2, 4)}"
    else:
        seen = mix(_SEEN, dice.randint(1, 2), room * (0.45 if hidden else 0.7)) + "+voice:0.08"
    family = Family(path, seen, hidden, alone, packet_bytes=dice.choice([200, 1000, 1400]))
    return f"{path} {seen} {hidden and 'hidden ' + hidden}", family


def with_loads(traffic: str, new_load: Callable[[str, float], str]) -> str:
    """Return traffic such as "web:0.4+video:0.2" with each load replaced, given its kind and its value."""
    items = [item.split(":") for item in traffic.split("+") if item]
    return "+".join(f"{kind}:{new_load(kind, float(load))}" for kind, load in items)
