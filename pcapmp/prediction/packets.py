"""Packets and their fates in memory: the stored demand, or the outcome of running it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.errors import InputError
from pcapmp.model.traffic import DSCP_VALUES, Floats, Integers, Traffic
from pcapmp.prediction.sampling import joined, stretches

FLOW = np.dtype([("aggregate", np.int64), ("reverse", np.bool_), ("dscp", np.int64), ("proto", np.int64)])
_INTEGERS = ("arrival_ns", "size", "flow", "dscp", "proto")


class Fates(NamedTuple):
    """Packets in the order of their arrival. A lost packet's delay is the engine's `LOST`."""

    arrival_ns: Integers
    delay_ns: Floats
    size: Integers
    flow: Integers  # its row in an array of `FLOW`

    def take(self, which: Integers | NDArray[np.bool_]) -> "Fates":
        """Return the packets at these indices, or under this mask."""
        return Fates(self.arrival_ns[which], self.delay_ns[which], self.size[which], self.flow[which])

    def traffic(self, flows: NDArray[np.void]) -> Traffic:
        """Return the packets as the engine takes them."""
        return Traffic(self.arrival_ns, self.size, self.flow, flows["dscp"][self.flow])

    def sample(self, share: float) -> "Fates":
        """Return a fair sample of about that share, which begins at time 0."""
        edges_ns = stretches(self.arrival_ns, share)
        kept = self.take(np.searchsorted(edges_ns, self.arrival_ns, side="right") % 2 == 1)
        return kept._replace(arrival_ns=joined(kept.arrival_ns, edges_ns) - edges_ns[0])


def merged(parts: Sequence[Fates]) -> Fates:
    """Return the packets of all the parts, in the order of their arrival."""
    whole = Fates(*map(np.concatenate, zip(*parts, strict=True)))
    return whole.take(np.argsort(whole.arrival_ns, kind="stable"))


def read_demand(table: pa.Table, labels: Sequence[str]) -> tuple[Fates, NDArray[np.void], int]:
    """Return the packets of the table `demand` from time 0, their flows, and the time that 0 stands for.

    Each flow's `aggregate` is an index into `labels`.
    """
    try:
        arrival_ns, size, flow, dscp, proto = (table[name].cast(pa.int64()).to_numpy() for name in _INTEGERS)
        delay_ns = table["delay_ns"].cast(pa.float64()).fill_null(-np.inf).to_numpy()
        _, example, flow = np.unique(flow, return_index=True, return_inverse=True)
        numbers = {label: number for number, label in enumerate(labels)}
        flows = np.zeros(len(example), FLOW)
        flows["aggregate"] = [
            numbers[label] for label in table["aggregate"].take(example).cast(pa.string()).to_pylist()
        ]
        flows["reverse"] = table["direction"].take(example).cast(pa.string()).to_numpy() == "reverse"
    except (KeyError, pa.ArrowException) as error:
        raise InputError(f"demand.parquet: is damaged ({error})") from None
    flows["dscp"], flows["proto"] = dscp[example] % DSCP_VALUES, proto[example]
    first_ns = int(arrival_ns.min())
    return merged([Fates(arrival_ns - first_ns, delay_ns, size, flow)]), flows, first_ns
