"""How long each row's outages lasted, and how much its policer lets through. `pcapmp.losses` has found the causes.

Lost packets are in no curve, so a path that drops instead of queueing looks perfect there.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcapmp.estimation.search import LARGEST, Floats, Integers, first_after
from pcapmp.estimation.series.figures import Figures
from pcapmp.estimation.series.rate_clock import RATES, Served, backlogs_ns
from pcapmp.estimation.series.rows import Rows
from pcapmp.losses.causes import Cause, Causes
from pcapmp.losses.limits import SMALLEST_BUCKET
from pcapmp.losses.outages import FEWEST_IN_OUTAGE
from pcapmp.matching.traces import Unmatched
from pcapmp.runtime.compiled import kernel
from pcapmp.units import BPS_PER_BYTE_PER_NS

_HEAVY_SHARE = 0.1  # a path that loses this share of the packets, and not to a queue, is of no use to any flow
# A policer's rate is read between losses that lie 2, 16, 128 and 1024 packets apart. A short span is more often free
# of pauses in the traffic, and a long one is more exact.
_SPANS = 4
_OUTAGE, _POLICER = int(Cause.OUTAGE), int(Cause.POLICER)

_STUDY = np.dtype(
    [
        ("outage_ns", np.int64),
        ("least_bytes_per_ns", np.float64),  # bounds on the rate of a policer
        ("most_bytes_per_ns", np.float64),
    ]
)


class Losses(NamedTuple):
    """What each row's losses say of the service that it got."""

    outage_ns: Integers  # the longest time for which the path lost all that entered; 0 if it never did for long
    policer_bps: Floats  # the most that may be promised; infinite if there is no sign of a policer
    policer_bytes: Integers  # the burst that it lets through; 0 if the path is too lossy for any, and −1 for no sign


def measure_losses(served: Served, unmatched: Unmatched, causes: Causes, rows: Rows, figures: Figures) -> Losses:
    """Return how long each row's outages lasted, and what a policer lets it send. Every row must have packets."""
    found, passed_bytes = np.zeros(len(rows), _STUDY), np.zeros(len(rows), np.int64)
    if figures["lost_outage"].any() or figures["lost_policed"].any():
        _measure(served, (unmatched.time_ns, causes.cause), rows, figures, found, np.empty((_SPANS, 2), np.int64))
    if len(some := np.flatnonzero(found["least_bytes_per_ns"] > 0)):
        bytes_per_ns = found["most_bytes_per_ns"][some]
        rates_bps = np.repeat(bytes_per_ns[:, None] * BPS_PER_BYTE_PER_NS, RATES, axis=1)
        passed_bytes[some] = backlogs_ns(served.curves, rows[some], rates_bps)[:, 0] * bytes_per_ns
    largest_bytes = figures["packet_max_bytes"]
    policed = passed_bytes >= SMALLEST_BUCKET * largest_bytes
    # Where each flow has a policer of its own, a row of several flows passed more than one bucket holds.
    bucket_bytes = max(causes.table["policer_bytes"].drop_null().to_pylist(), default=LARGEST)

    unqueued = figures["lost_random"] + figures["lost_in_flight"] + figures["lost_policed"]
    heavy = unqueued >= np.maximum(_HEAVY_SHARE * (unqueued + figures["packets"]), FEWEST_IN_OUTAGE)
    return Losses(
        outage_ns=found["outage_ns"],
        policer_bps=np.where(policed, found["least_bytes_per_ns"] * BPS_PER_BYTE_PER_NS, np.inf),
        policer_bytes=np.where(policed, np.minimum(passed_bytes - largest_bytes, bucket_bytes), np.where(heavy, 0, -1)),
    )


@kernel
def _measure(
    served: Served,
    unmatched: tuple[Integers, NDArray[np.uint8]],
    rows: Rows,
    figures: Figures,
    found: NDArray[np.void],
    anchors: Integers,
) -> None:
    """Find each row's longest outage, and bounds on the rate of its policer.

    A policer's bucket holds less than a packet at each loss, so what passed between two losses gives its rate.
    """
    arrival_ns, departure_ns, arrived, _ = served.curves
    time_ns, cause = unmatched
    for r in range(len(rows)):
        row, own, largest = rows[r], found[r], figures[r]["packet_max_bytes"]
        j, dark_at, dark_ns, first = row["start"], -1, 0, True
        for k in range(row["unmatched_start"], row["unmatched_stop"]):
            now_ns = time_ns[k]
            if cause[k] == _OUTAGE:
                j = first_after(arrival_ns, now_ns, j, row["stop"])
                if j != dark_at:
                    # A full queue also drops every packet until it has made room. So time the outage only from when
                    # the packets before it had left the queue.
                    dark_at, dark_ns = j, now_ns
                    if j > row["group_start"]:
                        dark_ns = max(now_ns, departure_ns[j - 1] - row["base_delay_ns"])
                own["outage_ns"] = max(own["outage_ns"], now_ns - dark_ns, 1)
            elif cause[k] == _POLICER:
                j = first_after(arrival_ns, now_ns, j, row["stop"])
                for span in range(_SPANS):
                    passed, elapsed_ns = arrived[j] - anchors[span, 0], now_ns - anchors[span, 1]
                    if not first and passed < largest * (2 << 3 * span):
                        continue
                    if not first and elapsed_ns > 0 and (passed - largest) / elapsed_ns > own["least_bytes_per_ns"]:
                        own["least_bytes_per_ns"] = (passed - largest) / elapsed_ns
                        own["most_bytes_per_ns"] = (passed + largest) / elapsed_ns
                    anchors[span, 0], anchors[span, 1] = arrived[j], now_ns
                first = False
