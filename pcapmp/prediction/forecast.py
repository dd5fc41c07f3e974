"""Runs the demand through a path, direction by direction."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcapmp.model import engine
from pcapmp.model.hops import Path, Queue, capacity_bps, every_hop
from pcapmp.model.network import TRANSFER, expected_packets, run_with_transfers
from pcapmp.model.state import ENDLESS, LOST
from pcapmp.model.traffic import Seed
from pcapmp.prediction.growth import grown_packets, grown_transfers
from pcapmp.prediction.packets import Fates, merged
from pcapmp.prediction.transfers import Load, find_transfers
from pcapmp.units import BPS_PER_BYTE_PER_NS

Paths = Mapping[bool, Path]  # by whether the direction is the reverse one

_BLOCKED_PACKETS = 3  # a flow that lost so many packets and delivered none met a filter, which no queue will change
_START_JITTER_NS = 1_000_000  # TCP is chaotic, so starts that differ by this little give another likely outcome


class Forecast(NamedTuple):
    """The packets of both directions, and the rows of `FLOW` that they refer to."""

    fates: Fates
    flows: NDArray[np.void]


@dataclass(frozen=True)
class Demand:
    """The load of each direction that is to be run, and the other packets, which keep the fates that they had."""

    loads: Mapping[bool, Load]
    kept: Fates
    flows: NDArray[np.void]
    span_ns: int

    @classmethod
    def of(cls, fates: Fates, flows: NDArray[np.void], measured: Paths) -> "Demand":
        """Return the demand in packets that met the `measured` paths."""
        sent, delivered = (np.bincount(fates.flow, w, len(flows)) for w in (None, fates.delay_ns != LOST))
        runs = np.isin(flows["reverse"], list(measured)) & ((delivered > 0) | (sent < _BLOCKED_PACKETS))
        loads = {
            reverse: find_transfers(fates.take((runs & (flows["reverse"] == reverse))[fates.flow]), flows, rate_bps)
            for reverse, rate_bps in zip(measured, map(capacity_bps, measured.values()), strict=True)
        }
        return cls(loads, fates.take(~runs[fates.flow]), flows, int(fates.arrival_ns.max(initial=0)))

    def only(self, wanted: NDArray[np.bool_]) -> "Demand":
        """Return the demand of the flows under this mask."""
        loads = {
            reverse: Load(packets.take(wanted[packets.flow]), transfers[wanted[transfers["flow"]]])
            for reverse, (packets, transfers) in self.loads.items()
        }
        return Demand(loads, self.kept.take(wanted[self.kept.flow]), self.flows, self.span_ns)

    def with_pure_senders(self) -> "Demand":
        """Return the same demand from the other kind of TCP sender that `model.tcp` knows."""
        loads = {reverse: load._replace(transfers=load.transfers.copy()) for reverse, load in self.loads.items()}
        for load in loads.values():
            load.transfers["pure"] = 1
        return replace(self, loads=loads)

    def packets_on(self, paths: Paths, grow: float) -> float:
        """Return roughly how many packets a run would take, cross traffic included."""
        count = grow * len(self.kept.size)
        for reverse, (packets, transfers) in self.loads.items():
            timed = transfers["bytes"] == ENDLESS
            count += grow * (len(packets.size) + expected_packets(paths[reverse], transfers[~timed]))
            count += expected_packets(paths[reverse], transfers[timed])
            for cross in (hop.cross for hop in every_hop(paths[reverse]) if isinstance(hop, Queue) and hop.cross):
                count += cross._mean_bps() * self.span_ns / BPS_PER_BYTE_PER_NS / getattr(cross, "size_bytes", 1)
        return float(count)

    def run(self, paths: Paths, grow: float, seed: Seed) -> Forecast:
        """Return one likely outcome of `grow` times this demand on the paths."""
        random, flows = seed.random(), self.flows
        parts = [grown_packets(self.kept, grow, random)]
        for reverse, load in self.loads.items():
            traffic = grown_packets(load.packets, grow, random).traffic(flows)
            transfers, flows = grown_transfers(load.transfers, flows, grow, random)
            if len(transfers):
                transfers = np.array(transfers, TRANSFER)
                transfers["start_ns"] += random.integers(_START_JITTER_NS, size=len(transfers))
                traffic, passed_ns = run_with_transfers(paths[reverse], traffic, transfers, seed.child(reverse))
                departure_ns = passed_ns[:, -1]
            else:
                departure_ns = engine.run(paths[reverse], traffic, seed.child(reverse))
            # A coarse clock can stamp a departure before its arrival, which no trace may hold.
            delay_ns = np.where(departure_ns == LOST, LOST, np.maximum(departure_ns - traffic.arrival_ns, 0))
            parts.append(Fates(traffic.arrival_ns, delay_ns, traffic.size, traffic.flow))
        return Forecast(merged(parts), flows)
