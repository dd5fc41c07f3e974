"""More traffic of the same kind, or less."""

import numpy as np
from numpy.typing import NDArray

from pcapmp.model.state import ENDLESS, Records
from pcapmp.model.traffic import Random
from pcapmp.prediction.packets import Fates, merged


def grown_packets(fates: Fates, factor: float, random: Random) -> Fates:
    """Return `factor` times as many packets in each flow, with the same shape in time, so that bursts grow too.

    A new packet has a place between two of the flow's measured ones. It gets the size and fate of the earlier.
    """
    if factor == 1 or not len(fates.size):
        return fates
    old = fates.take(np.argsort(fates.flow, kind="stable"))
    first = np.flatnonzero(np.diff(old.flow, prepend=-1))
    counts, phase = np.diff(first, append=len(old.flow)), random.random(len(first))
    new_counts = np.ceil(counts * factor - phase).astype(np.int64)
    flow = np.repeat(np.arange(len(first)), new_counts)
    place = (np.arange(len(flow)) - (np.cumsum(new_counts) - new_counts)[flow] + phase[flow]) / factor
    place = first[flow] + np.minimum(place, counts[flow] - 1)
    arrival_ns = np.interp(place, np.arange(len(old.flow)), old.arrival_ns).astype(np.int64)
    return merged([old.take(place.astype(np.int64))._replace(arrival_ns=arrival_ns)])


def grown_transfers(
    transfers: Records, flows: NDArray[np.void], factor: float, random: Random
) -> tuple[Records, NDArray[np.void]]:
    """Return `factor` times as many transfers of a set size, and the flows with one more for each new transfer.

    A new one copies a measured one, and starts at a random time, as the measured ones do. Timed transfers take
    whatever the path leaves, so they stay as they are.
    """
    sized = np.flatnonzero(transfers["bytes"] != ENDLESS)
    if factor == 1 or not len(sized):
        return transfers, flows
    # Taking copies evenly along the sizes keeps a few large transfers from deciding how much the bytes grow.
    sized = sized[np.argsort(transfers["bytes"][sized], kind="stable")]
    wanted = np.ones(len(transfers), np.int64)
    wanted[sized] = np.diff(np.floor(np.arange(len(sized) + 1) * factor + random.random()))
    copies = np.repeat(transfers, np.maximum(wanted - 1, 0))
    starts_ns = np.sort(transfers["start_ns"][sized])
    copies["start_ns"] = np.interp(random.uniform(0, len(sized) - 1, len(copies)), np.arange(len(sized)), starts_ns)
    more_flows = flows[copies["flow"]]
    copies["flow"] = len(flows) + np.arange(len(copies))
    return np.concatenate([transfers[wanted > 0], copies]), np.concatenate([flows, more_flows])
