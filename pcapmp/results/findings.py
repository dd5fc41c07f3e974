"""A result's causes of loss and its rewrites, in words that the terminal and the report share."""

import itertools

from pcapmp.results.tables import ResultTables, Row, plain

_FIELDS = {
    "dscp": "DSCP",
    "ecn": "ECN",
    "src": "the source address",
    "dst": "the destination address",
    "src_port": "the source port",
    "dst_port": "the destination port",
    "vlan": "the VLAN",
    "pcp": "the VLAN priority",
    "ip_id": "the IP identification",
    "tcp_sequence": "TCP's sequence numbers",
}
_ECN = {"0": "Not-ECT", "1": "ECT(1)", "2": "ECT(0)", "3": "CE"}  # RFC 3168, section 5
_NAMED_CHANGES = 3  # of one field, in a sentence


def loss_rows(tables: ResultTables) -> list[Row]:
    """Return the rows of the table `losses` that speak for a whole direction."""
    table = tables.details.get("losses")
    return [] if table is None else plain(table.filter(table["aggregate"].is_null())).to_pylist()


def rewrite_rows(tables: ResultTables) -> list[Row]:
    """Return the rows of the table `rewrites`. A result of an earlier release has none."""
    return plain(tables.details["rewrites"]).to_pylist() if "rewrites" in tables.details else []


def loss_sentences(tables: ResultTables) -> list[str]:
    """Return a sentence for each direction and cause of loss."""
    return [f"{row['direction'].capitalize()}: {row['sentence']}." for row in loss_rows(tables)]


def rewrite_sentences(tables: ResultTables) -> list[str]:
    """Return a sentence for each direction and field that the path changed."""
    sentences = []
    for (direction, field), some in itertools.groupby(
        rewrite_rows(tables), lambda row: (row["direction"], row["field"])
    ):
        rows, names = list(some), _ECN if field == "ecn" else {}
        named = [row for row in rows[:_NAMED_CHANGES] if row["before"] is not None]
        parts = []
        for row in named:
            before, after = (names.get(row[when], row[when]) for when in ("before", "after"))
            parts.append(f"from {before} to {after} in {_packets(row['packets'])}")
        if rest := sum(row["packets"] for row in rows[len(named) :]):
            parts.append(f"{'and otherwise ' * bool(named)}in {_packets(rest)}")
        sentences.append(f"{direction.capitalize()}: the path changed {_FIELDS.get(field, field)} {', '.join(parts)}.")
    return sentences


def _packets(count: int) -> str:
    return f"{count:,} packet{'s' * (count != 1)}"
