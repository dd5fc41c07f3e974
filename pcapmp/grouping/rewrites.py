"""The table `rewrites`: each field that the path changed, from what to what, and in how many packets."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.capture.keys import key_columns
from pcapmp.matching.fates.changes import Changes
from pcapmp.matching.identity import Indices, Mask, mix, take
from pcapmp.matching.kinds import number_kinds

REWRITES = pa.schema(
    [
        ("direction", pa.string()),
        ("field", pa.string()),
        ("before", pa.string()),  # both are null in a row that stands for many values
        ("after", pa.string()),
        ("packets", pa.int64()),
    ]
)
# NAT gives each of a million flows its own port. So a field's rarer changes share one row, after this many.
_MOST_ROWS_PER_FIELD = 64
_FLOW_FIELDS = {
    "dscp": ("dscp",),
    "src": ("src_high", "src_low"),
    "dst": ("dst_high", "dst_low"),
    "src_port": ("src_port",),
    "dst_port": ("dst_port",),
    "vlan": ("vlan",),
    "pcp": ("pcp",),
}


def rewrite_table(changes: Changes | None, kept: Mask, reverse: Mask) -> pa.Table:
    """Return the changes to the flows that are `kept`, each field's most frequent first. Both masks are by flow."""
    if changes is None or not len(changes.flow):
        return pa.Table.from_batches([], REWRITES)
    rows = [
        dict(zip(REWRITES.names, (direction, *row), strict=True))
        for direction, own in (("forward", kept & ~reverse), ("reverse", kept & reverse))
        for row in _rows(changes, own[changes.flow])
    ]
    return pa.Table.from_pylist(rows, REWRITES)


def egress_dscp(changes: Changes | None, dscp: NDArray[np.int32], packets: NDArray[np.int64]) -> NDArray[np.int32]:
    """Return the DSCP with which most of each flow's `packets` left the path. `dscp` is that of the ingress capture."""
    if changes is None or not len(rows := np.flatnonzero(changes.flows[1]["dscp"].clip(0) != dscp[changes.flow])):
        return dscp
    keys, which = np.unique(changes.flow[rows] << 6 | changes.flows[1]["dscp"][rows].clip(0), return_inverse=True)
    most = keys[2 * np.bincount(which, changes.packets[rows]) > packets[keys >> 6]]
    dscp = dscp.copy()
    dscp[most >> 6] = most & 63
    return dscp


def _rows(changes: Changes, own: Mask) -> Iterator[tuple[str, str | None, str | None, int]]:
    entered, left = changes.flows
    for field, parts in _FLOW_FIELDS.items():
        changed = own & np.logical_or.reduce([entered[part] != left[part] for part in parts])
        if field in ("src_port", "dst_port", "pcp"):  # a later fragment has no ports, and an untagged frame no priority
            changed &= (entered[field] >= 0) & (left[field] >= 0)
        if changed.any():
            examples, counts, rest = _commonest(
                changes, changed, [side[part] for side in (entered, left) for part in parts]
            )
            before, after = (key_columns(take(side, examples), [field])[field].to_pylist() for side in (entered, left))
            yield from (
                (field, _text(one), _text(other), n) for one, other, n in zip(before, after, counts, strict=True)
            )
            yield from [(field, None, None, rest)] if rest else []
    if (changed := own & (changes.ecn[0] != changes.ecn[1])).any():
        examples, counts, _ = _commonest(changes, changed, list(changes.ecn))
        for example, count in zip(examples, counts, strict=True):
            yield "ecn", str(changes.ecn[0][example]), str(changes.ecn[1][example]), count
    for field, changed in (("ip_id", changes.renumbered), ("tcp_sequence", changes.shifted)):
        if count := int(changes.packets[own & changed].sum()):
            yield field, None, None, count


def _commonest(changes: Changes, changed: Mask, values: list[NDArray[Any]]) -> tuple[Indices, list[int], int]:
    """Return an example of each of the commonest combinations of values, their packets, and those of all others."""
    rows = np.flatnonzero(changed)
    kind = number_kinds(mix(*(column[rows] for column in values)))
    counts, example = np.bincount(kind, changes.packets[rows]).astype(np.int64), np.empty(kind.max() + 1, np.intp)
    example[kind] = rows
    top = np.argsort(-counts, kind="stable")[:_MOST_ROWS_PER_FIELD]
    return example[top], counts[top].tolist(), int(counts.sum() - counts[top].sum())


def _text(value: object) -> str:
    return "none" if value is None else str(value)
