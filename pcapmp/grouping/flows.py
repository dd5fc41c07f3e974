"""The two sources of what a flow is called: the headers in a capture, and the aggregates of a table."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.capture.keys import key_columns
from pcapmp.grouping.rewrites import egress_dscp
from pcapmp.labels import FLOW_KEYS, flow_label
from pcapmp.matching.fates.changes import Changes
from pcapmp.matching.identity import Records, mix, take
from pcapmp.matching.traces import Flows

# What a firewall's rule may name: a service, its replies, a host at either end, or a class
_TRAITS = (
    ("proto", "dst_port"),
    ("proto", "src_port"),
    ("src_high", "src_low"),
    ("dst_high", "dst_low"),
    ("dscp", "vlan"),
)


@dataclass(frozen=True)
class CapturedNames:
    """Implements `FlowNames` for flows that were read from captures."""

    records: Records  # one records.FLOW for each flow number

    def connections(self) -> NDArray[np.int32]:
        flows = self.records
        one, other = (mix(flows[f"{end}_high"], flows[f"{end}_low"], flows[f"{end}_port"]) for end in ("src", "dst"))
        both_ways = mix(np.minimum(one, other), np.maximum(one, other), flows["proto"], flows["ethertype"])
        return np.unique(both_ways, return_inverse=True)[1].astype(np.int32)

    def keys(self, flows: NDArray[np.intp]) -> dict[str, pa.Array]:
        return key_columns(take(self.records, flows), FLOW_KEYS)

    def traits(self, flows: NDArray[np.integer]) -> Iterator[NDArray[np.uint64]]:
        records = take(self.records, flows)
        for fields in _TRAITS:
            yield mix(*(records[name] for name in fields))

    def labels(self, flows: NDArray[np.intp]) -> list[str]:
        return [flow_label(row) for row in pa.table(self.keys(flows)).to_pylist()]


@dataclass(frozen=True)
class TableNames:
    """Implements `FlowNames` for a table of packets, whose flows go by the label of their aggregate."""

    group: NDArray[np.int32]
    aggregates: pa.ChunkedArray  # the label of each group

    def connections(self) -> NDArray[np.int32]:
        return np.arange(len(self.group), dtype=np.int32)

    def keys(self, flows: NDArray[np.intp]) -> dict[str, pa.Array]:
        return {}

    def traits(self, flows: NDArray[np.integer]) -> Iterator[NDArray[np.uint64]]:
        yield self.group[flows].astype(np.uint64)

    def labels(self, flows: NDArray[np.intp]) -> list[str]:
        return [self.aggregates[group].as_py() if group >= 0 else "left out" for group in self.group[flows].tolist()]


def captured_flows(
    records: Records, group: NDArray[np.int32], totals: Records, changes: Changes | None = None
) -> Flows:
    """Return the flows of two captures. The first three arguments have an entry for each flow number."""
    dscp, proto = (records[name].clip(0).astype(np.int32) for name in ("dscp", "proto"))
    return Flows(group, dscp, proto, CapturedNames(records), totals, egress_dscp(changes, dscp, totals["packets"]))
