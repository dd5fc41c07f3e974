"""The changes that a user can ask about, and what each does to a path."""

import math
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from pcapmp.errors import InputError
from pcapmp.model.hops import Element, Parallel, Path, Policer, Queue, capacity_bps
from pcapmp.model.notation import format_path
from pcapmp.model.traffic import DSCP_VALUES
from pcapmp.units import Quantity, format_rate, format_size, parse_rate, parse_size, quantity

_QUEUES = {"fifo": ("fifo", "tail"), "codel": ("fifo", "codel"), "fq_codel": ("fair", "codel")}  # scheduler, dropper
_MOST_GROWTH = 100  # beyond it, the measured traffic says nothing of the new


@dataclass(frozen=True)
class Change:
    """What is to be different. None, 1 and nothing mean that it stays."""

    link_rate_bps: float | None = None
    buffer_bytes: int | None = None
    buffer_packets: int | None = None
    queue: str | None = None
    grow: float = 1.0
    without: tuple[str, ...] = ()
    hop: int | None = None
    direction: str = "forward"

    @classmethod
    def parse(
        cls,
        link_rate_bps: Quantity | None,
        buffer: Quantity | None,
        queue: str | None,
        grow: float,
        without: str | Sequence[str],
        hop: int | None,
        direction: str,
    ) -> "Change":
        """Return the change that the arguments of `predict` ask for, and refuse one that cannot be."""
        rate_bps = None if link_rate_bps is None else quantity("--link-rate", link_rate_bps, parse_rate)
        if rate_bps is not None and rate_bps < 1:
            raise InputError(f"--link-rate is {link_rate_bps!r}: wanted a rate above zero")
        if not isinstance(grow, numbers.Real) or not 0 < grow <= _MOST_GROWTH:
            raise InputError(f"--grow is {grow!r}: wanted a factor above 0 and up to {_MOST_GROWTH}, such as 1.3")
        if direction not in ("forward", "reverse"):
            raise InputError(f"the direction is {direction!r}: wanted forward or reverse")
        labels = (without,) if isinstance(without, str) else tuple(without)
        change = cls(rate_bps, *_buffer(buffer), queue, float(grow), labels, hop, direction)
        change.discipline()
        return change

    @property
    def of_path(self) -> bool:
        """Whether the path changes, and not only the traffic."""
        return bool(self.link_rate_bps or self.buffer_bytes or self.buffer_packets or self.queue)

    def in_words(self) -> str:
        """Return the end of a sentence about the traffic, such as "on a link of 20 Mbit/s, under fq_codel"."""
        buffer = format_size(self.buffer_bytes) if self.buffer_bytes else f"{self.buffer_packets} packets"
        parts = {
            f"times {self.grow:g}": self.grow != 1,
            f"without {' and '.join(self.without)}": self.without,
            f"on a link of {format_rate(self.link_rate_bps)}": self.link_rate_bps,
            f"with a buffer of {buffer}": self.buffer_bytes or self.buffer_packets,
            f"under {self.queue}": self.queue,
            f"at hop {self.hop}": self.hop and self.of_path,
            "in the reverse direction": self.direction == "reverse" and self.of_path,
        }
        return ", ".join(words for words, holds in parts.items() if holds) or "on the model of the path as it is"

    def discipline(self) -> dict[str, Any]:
        """Return the settings of a `Queue` that `queue` stands for."""
        if self.queue is None:
            return {}
        name, _, listed = str(self.queue).strip().lower().partition(":")
        fresh = {"first": (), "weights": (), "target_ns": None, "interval_ns": None, "ecn": False}
        if name in _QUEUES and not listed:
            return fresh | dict(zip(("scheduler", "dropper"), _QUEUES[name], strict=True))
        values = [int(each) if re.fullmatch(r"\s*[0-9]{1,2}\s*", each) else DSCP_VALUES for each in listed.split(",")]
        if name != "priority" or max(values) >= DSCP_VALUES:
            wanted = f"{', '.join(_QUEUES)} or priority:DSCP[,DSCP] with values from 0 to {DSCP_VALUES - 1}"
            raise InputError(f"--queue is {self.queue!r}: wanted {wanted}")
        return fresh | {"scheduler": "priority", "dropper": "tail", "first": tuple(dict.fromkeys(values))}


def _buffer(value: Quantity | None) -> tuple[int | None, int | None]:
    """Return a buffer in bytes and in packets, one of which is None."""
    if value is None:
        return None, None
    counted = re.fullmatch(r"\s*([0-9]{1,12})\s*(?:p|pkts?|packets?)\s*", str(value), re.IGNORECASE)
    amount = int(counted[1]) if counted else quantity("--buffer (bytes, or packets as in 128p)", value, parse_size)
    if not amount:
        raise InputError(f"--buffer is {value!r}: wanted a size above zero, such as 100kB or 128p")
    return (None, amount) if counted else (amount, None)


def changed_path(hops: Path, change: Change) -> Path:
    """Return the path with one hop changed: number `change.hop` of those with a rate, or else the slowest."""
    places = [place for place, hop in enumerate(hops) if math.isfinite(capacity_bps([hop]))]
    if change.hop is not None and change.hop not in range(1, len(places) + 1):
        listed = "; ".join(f"{number}: {format_path([hops[place]])}" for number, place in enumerate(places, 1))
        raise InputError(f"--hop is {change.hop!r}, and the hops with a rate are {listed or 'none'}")
    if not places:
        if change.link_rate_bps:
            return (*_changed(Queue(change.link_rate_bps), change), *hops)
        if change.of_path or change.grow > 1:
            raise InputError("no queue built up in the trace, so the link's rate is unknown: give --link-rate too")
        return hops
    place = places[change.hop - 1] if change.hop else min(places, key=lambda place: capacity_bps([hops[place]]))
    return (*hops[:place], *_changed(hops[place]._plain(), change), *hops[place + 1 :])


def _changed(hop: Element, change: Change) -> Path:
    if isinstance(hop, Parallel):
        if change.queue and hop.first:  # one discipline replaces the classes, on a line of their total rate
            line = replace(change, link_rate_bps=change.link_rate_bps or capacity_bps([hop]), hop=None)
            return changed_path(hop.routes[-1], line)
        scale = change.link_rate_bps and change.link_rate_bps / capacity_bps([hop])
        own = (replace(change, link_rate_bps=scale and round(scale * capacity_bps(r)), hop=None) for r in hop.routes)
        return (Parallel(*map(changed_path, hop.routes, own), first=hop.first),)
    if isinstance(hop, Policer) and not (change.queue or change.buffer_bytes or change.buffer_packets):
        return (replace(hop, rate_bps=change.link_rate_bps or hop.rate_bps),)
    # To give a policer a queue is to shape at its rate instead.
    queue = hop if isinstance(hop, Queue) else Queue(capacity_bps([hop]), burst_bytes=getattr(hop, "burst_bytes", None))
    settings = change.discipline()
    if settings.get("dropper") == "codel" and not queue.burst_bytes:
        settings["ring"] = True  # CoDel runs in software, so on a plain link the interface's transmit ring follows it
    if rate_bps := change.link_rate_bps:
        changes = tuple((at_ns, round(bps * rate_bps / queue.rate_bps)) for at_ns, bps in queue.changes)
        settings |= {"rate_bps": rate_bps, "changes": changes}
        if queue.peak_bps and queue.peak_bps <= rate_bps:  # the line under the shaper must be faster too
            settings["peak_bps"] = round(queue.peak_bps * rate_bps / queue.rate_bps)
    if change.buffer_bytes or change.buffer_packets:
        settings |= {"buffer_bytes": change.buffer_bytes, "buffer_packets": change.buffer_packets}
    return (replace(queue, **settings),)
