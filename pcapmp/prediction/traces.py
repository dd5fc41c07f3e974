"""Turns a forecast into what matching would have made of its captures, so that estimation treats both alike."""

import numpy as np
import pyarrow as pa

from pcapmp.errors import Notice
from pcapmp.grouping.aggregates import Aggregates
from pcapmp.grouping.flows import TableNames
from pcapmp.grouping.groups import group
from pcapmp.matching.match import Packets
from pcapmp.matching.ordering import Rows
from pcapmp.matching.traces import LOST, Clock, Flows, Matched
from pcapmp.options import MatchOptions
from pcapmp.prediction.forecast import Forecast
from pcapmp.runtime.workspace import Workspace


def as_matched(
    forecast: Forecast, keys: pa.Table, first_ns: int, clock: Clock, warnings: tuple[Notice, ...], workspace: Workspace
) -> Matched:
    """Return the forecast's packets from `first_ns` on. `keys` holds each aggregate's label, and then its keys."""
    fates, flows = forecast
    lost = np.isinf(fates.delay_ns)
    arrival_ns = fates.arrival_ns + first_ns
    columns = arrival_ns, arrival_ns + np.where(lost, 0, fates.delay_ns).astype(np.int64), fates.size, fates.flow
    pairs, strays = Rows.empty(int(np.sum(~lost)), workspace), Rows.empty(int(lost.sum()), workspace, strays=True)
    pairs.assign([column[~lost] for column in columns])
    strays.assign([column[lost] for column in columns])
    strays.status[:] = np.zeros(1, strays.status.dtype)
    strays.status["fate"], strays.status["entered"] = LOST, True

    by = {name: keys[name].combine_chunks() for name in keys.column_names[1:]}
    aggregates = Aggregates(flows["aggregate"].copy(), by, np.arange(len(keys)))
    packets = Packets(pairs, strays, flows["reverse"].copy(), resolution_ns=1)
    grouped = group(packets, aggregates, MatchOptions(), (first_ns, int(arrival_ns[-1])), workspace)
    names = TableNames(grouped.group_of_flow, grouped.groups["aggregate"])
    dscp, proto = flows["dscp"].astype(np.int32), flows["proto"].astype(np.int32)
    described = Flows(grouped.group_of_flow, dscp, proto, names, grouped.totals)
    return Matched(grouped.groups, grouped.traces, grouped.unmatched, described, clock, {}, warnings)
