"""The answer to a request, and the options that hold for every request."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

from pcapmp.errors import InputError, Notice
from pcapmp.units import Quantity, parse_duration, quantity

Answer = Literal["admit", "reject", "unknown"]

Protect = Mapping[str, Quantity] | Iterable[str] | str | None  # delays by aggregate, or AGGREGATE:DELAY

ANSWERS: tuple[Answer, ...] = ("admit", "unknown", "reject")  # from the best to the worst


@dataclass(frozen=True, kw_only=True)
class Decision:
    """The answer to one request. In a condition it is true only if the flow is admitted."""

    decision: Answer
    reason: str
    code: str = ""  # the reason as a stable word; docs/admission.md lists them
    basis: Literal["model", "guarantee"] = "guarantee"
    delay_bound_ns: float = math.inf  # infinite where the trace gives no bound
    backlog_bound_bytes: float = math.inf
    max_rate_bps: float = 0.0  # the most that would be admitted with the same burst, peak, count and target
    extrapolated: bool = False  # the load goes past what the trace showed
    epsilon: float = 0.0  # the share of packets that may miss the bound
    name: str | None = None
    aggregate: str
    direction: str
    window_start_ns: int | None = None  # of the window that decided
    warnings: tuple[Notice, ...] = ()
    max_count: int = 0  # how many such flows would be admitted together
    running_delay_ns: float | None = None  # of the traffic that is already in the flow's queue, beside the flow
    buffer_needed_bytes: int | None = None  # of a buffer whose size never showed
    buffer_needed_packets: int | None = None
    advice: str | None = None  # unless it is admitted: the next step, as a command
    pair: str | None = None  # of an archive: the one that limits the flow

    def __bool__(self) -> bool:
        return self.decision == "admit"


class Outcome(NamedTuple):
    """What the rows, or the guarantee, say of a request before any veto. The first fields are those of `Decision`."""

    code: str
    reason: str
    basis: Literal["model", "guarantee"] = "guarantee"
    delay_bound_ns: float = math.inf
    backlog_bound_bytes: float = math.inf
    max_rate_bps: float = 0.0
    max_count: float = 0
    extrapolated: bool = False
    epsilon: float = 0.0
    window_start_ns: int | None = None
    running_delay_ns: float | None = None
    buffer_needed_bytes: int | None = None
    buffer_needed_packets: int | None = None
    pair: str | None = None
    warnings: tuple[Notice, ...] = ()
    shown: bool = True  # the trace showed the limit that stands in the flow's way, if any does
    unshown_code: str = "unsaturated"  # if it did not
    missed_anyway: bool = False  # even the measured packets missed the target
    burst_max_bytes: float = 0.0  # the largest burst of one flow that would not be dropped
    epsilon_needed: float | None = None  # a larger one that would lift the refusal

    def at_most(self, rate_bps: float, count: float) -> "Outcome":
        """Return the outcome with a largest rate and count that are no higher than these."""
        return self._replace(max_rate_bps=min(self.max_rate_bps, rate_bps), max_count=min(self.max_count, count))


def whole(bound: float) -> float:
    """Return a bound rounded up to an integer, unless it is infinite."""
    return math.ceil(bound) if bound < math.inf else math.inf


@dataclass(frozen=True)
class AdmissionOptions:
    """What holds for every request."""

    alone: bool = False
    base_delay_ns: int | None = None
    window_start_ns: int | None = None
    epsilon: float | None = None  # the share of a flow's packets that may be late or lost; None for the default
    protect: tuple[tuple[str, int], ...] = ()  # running aggregates, and the delay that each must keep

    @classmethod
    def parse(
        cls,
        alone: bool,
        base_delay_ns: Quantity | None,
        window_start_ns: int | None,
        epsilon: float | None,
        protect: Protect = None,
    ) -> "AdmissionOptions":
        """Return the options from the arguments as users give them."""
        base_ns = None if base_delay_ns is None else quantity("base delay", base_delay_ns, parse_duration)
        if epsilon is not None and not (isinstance(epsilon, numbers.Real) and 0 <= epsilon < 1):
            raise InputError(f"--epsilon is {epsilon!r}: wanted a share of packets from 0 to below 1, such as 0.001")
        share = None if epsilon is None else float(epsilon)
        return cls(bool(alone), base_ns, window_start_ns, share, _protected(protect))


def _protected(protect: Protect) -> tuple[tuple[str, int], ...]:
    """Return each label with its delay. A label may have colons, as an IPv6 address does, so the last one counts."""
    listed = [protect] if isinstance(protect, str) else protect or ()
    items = listed.items() if isinstance(listed, Mapping) else listed
    found = []
    for item in items:
        pair = item.rpartition(":")[::2] if isinstance(item, str) else item
        if not isinstance(pair, tuple | list) or len(pair) != 2 or not pair[0] or not isinstance(pair[0], str):
            raise InputError(f"--protect is {item!r}: wanted AGGREGATE:DELAY, such as dscp=46:150ms")
        found.append((pair[0], quantity(f"--protect {pair[0]}", pair[1], parse_duration)))
    return tuple(found)
