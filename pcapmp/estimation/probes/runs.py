"""The records that the steps hand on, `Run` and `Finding`, and the choice of the packets that may be probes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcapmp.errors import Notice
from pcapmp.matching.traces import LOST, OUTSIDE, Traces, Unmatched
from pcapmp.minplus import Curve

FEWEST_PACKETS = 12  # in a train or chirp. TCP's initial window is ten packets, which must not pass for one
_MOST_SIZES = 8  # each size costs a search, and probes are many packets, so only the commonest sizes are tried

# TCP's acknowledgements are all of one size and speed up with its window, so parts of them look like probes. Packets
# that small are taken for probes only if they are nearly all that the group holds.
_LARGEST_ACK_BYTES = 128  # Ethernet, IPv6 and TCP headers with timestamps and three SACK blocks make 114
_LEAST_SHARE_IF_ACK_SIZED = 0.9


@dataclass(frozen=True)
class Run:
    """Packets of one size, in the order sent: a train, a chirp, or all that an aggregate holds."""

    size: int
    sent_ns: NDArray[np.int64]
    delay_ns: NDArray[np.int64]  # -1 where the packet was not seen to leave
    lost: NDArray[np.bool_]  # not every unseen packet is lost: the egress capture may not have been running

    def __len__(self) -> int:
        return len(self.sent_ns)

    def __getitem__(self, which: slice | NDArray[np.bool_]) -> "Run":
        return Run(self.size, self.sent_ns[which], self.delay_ns[which], self.lost[which])

    @property
    def departure_ns(self) -> NDArray[np.int64]:
        """Return when each packet left. It means nothing for one that was not delivered."""
        return self.sent_ns + self.delay_ns

    def delivered(self) -> "Run":
        """Return the packets seen at both points."""
        return self[self.delay_ns >= 0]

    def rate_bps(self, gap_ns: float) -> float:
        """Return the rate of packets of this size that are `gap_ns` apart."""
        return self.size * 8e9 / gap_ns

    def departure_rate_bps(self) -> float:
        """Return the mean rate at which two or more delivered packets left."""
        departure_ns = self.delivered().departure_ns
        return self.rate_bps(max(float(np.ptp(departure_ns)), 1) / (len(departure_ns) - 1))


@dataclass(frozen=True)
class Finding:
    """What one scan or one chirp showed."""

    runs: tuple[Run, ...]
    estimate: Curve  # the service curve by the paper's method, which is not checked on the packets
    top_rate_bps: float  # the fastest that was sent
    rate_limit_bps: float | None  # None if the path never left its linear region
    sustained_rate_bps: float  # the most that may be promised
    details: list[dict[str, Any]]  # rows of `trains` or `chirps`, without their number
    warnings: tuple[Notice, ...] = ()
    overloaded_rate_bps: float = 0  # the highest departure rate of an overloaded train
    likely_rate_bps: float = 0  # what may be promised if the passive estimate agrees


def count_packets(probes: list[list[Run]]) -> int:
    """Return how many packets these scans or chirps explain."""
    return sum(len(run) for runs in probes for run in runs)


def usual(lengths: NDArray[np.int64], counts: NDArray[np.int64]) -> float:
    """Return the median length of runs, weighted by their packets so that many small fragments do not set it."""
    return float(np.quantile(lengths, 0.5, weights=counts, method="inverted_cdf"))


def find_in_group(
    traces: Traces, unmatched: Unmatched, group: int, find: Callable[[Run], list[list[Run]]]
) -> list[list[Run]]:
    """Return the probes among a group's packets, each as a list of runs.

    Probes all have one size, which sets them apart from other traffic. So `find` is given the packets of each common
    size in turn, and the size at which it explains the most packets wins.
    """
    best: list[list[Run]] = []
    best_packets, group_packets = 0, traces.bounds[group + 1] - traces.bounds[group]
    for packets in _by_size(traces, unmatched, group):
        if len(packets) <= best_packets:
            break
        found = find(packets)
        found_packets = count_packets(found)
        least = _LEAST_SHARE_IF_ACK_SIZED * group_packets if packets.size <= _LARGEST_ACK_BYTES else 0
        if found_packets > max(best_packets, least):
            best, best_packets = found, found_packets
    return best


def _by_size(traces: Traces, unmatched: Unmatched, group: int) -> Iterator[Run]:
    """Yield the packets of each size, commonest first. Lost ones count, or the sender's schedule would have holes."""
    seen, unseen = (slice(*each.bounds[group : group + 2]) for each in (traces, unmatched))
    if seen.stop - seen.start < FEWEST_PACKETS:
        return
    fate = unmatched.fate[unseen]
    entered = unmatched.entered[unseen] & ((fate == LOST) | (fate == OUTSIDE))
    sizes, counts = np.unique(traces.size[seen], return_counts=True)
    for position in np.argsort(-counts, kind="stable")[:_MOST_SIZES]:
        if counts[position] < FEWEST_PACKETS or sizes[position] == 0:
            continue
        delivered = traces.size[seen] == sizes[position]
        missing = entered & (unmatched.size[unseen] == sizes[position])
        arrival_ns, missing_ns = traces.arrival_ns[seen][delivered], unmatched.time_ns[unseen][missing]
        places = np.searchsorted(arrival_ns, missing_ns)
        yield Run(
            size=int(sizes[position]),
            sent_ns=np.insert(arrival_ns, places, missing_ns),
            delay_ns=np.insert(traces.departure_ns[seen][delivered] - arrival_ns, places, -1),
            lost=np.insert(np.zeros(len(arrival_ns), bool), places, fate[missing] == LOST),
        )
