"""Compares the path that two results found. A slower link is worse even if the traffic of the day did not feel it."""

from typing import Any

from pcapmp.results.tables import ResultTables, Row, plain

# How far a figure must move, as a share of its larger value, to count as changed. A steady link's rate is measured to
# about 1 %, and a radio's mean differs from one minute to the next. A buffer of so many packets holds more bytes or
# fewer as their size changes.
_STEADY_RATE_SHARE, _VARYING_RATE_SHARE, _BUFFER_SHARE = 0.05, 0.3, 0.3
_HIDDEN_SHARE = 0.15  # of the link; the mean of bursty traffic differs by about a tenth between short traces


def compare_paths(before: ResultTables, after: ResultTables) -> tuple[dict[str, Any], ...]:
    """Return each direction's row of path.parquet in both results (None in one without), and what changed.

    `worse`, `better` and `changed` list columns. The last has those for which neither way is worse in itself, such as
    the buffer: a smaller one loses more, and delays less. A figure that either trace does not show is not judged.
    """
    old, new = (
        {row["direction"]: row for row in plain(tables.details["path"]).to_pylist()} if "path" in tables.details else {}
        for tables in (before, after)
    )
    return tuple(
        {"direction": way, "before": old.get(way), "after": new.get(way)} | _judged(old.get(way, {}), new.get(way, {}))
        for way in sorted(old | new)
    )


def _judged(old: Row, new: Row) -> dict[str, Any]:
    def shown(column: str) -> bool:
        return old.get(column) is not None and new.get(column) is not None

    gains = {}  # in rate that is left for the traffic, where beyond what is tolerated
    if shown("link_rate_bps"):
        link_bps = max(old["link_rate_bps"], new["link_rate_bps"])
        varies = old.get("link_varies") or new.get("link_varies")
        gain_bps = new["link_rate_bps"] - old["link_rate_bps"]
        if abs(gain_bps) > (_VARYING_RATE_SHARE if varies else _STEADY_RATE_SHARE) * link_bps:
            gains["link_rate_bps"] = gain_bps
        if shown("hidden_rate_bps") and not varies:
            gain_bps = old["hidden_rate_bps"] - new["hidden_rate_bps"]
            if abs(gain_bps) > _HIDDEN_SHARE * link_bps:
                gains["hidden_rate_bps"] = gain_bps
    changed = [column for column in ("scheduler", "drop_policy") if shown(column) and old[column] != new[column]]
    if shown("buffer_bytes"):
        smaller_bytes, larger_bytes = sorted((old["buffer_bytes"], new["buffer_bytes"]))
        changed += ["buffer_bytes"] * (smaller_bytes < (1 - _BUFFER_SHARE) * larger_bytes)
    worse, better = [name for name in gains if gains[name] < 0], [name for name in gains if gains[name] > 0]
    return {
        "change": "worse" if worse else "better" if better else "same",
        "worse": worse,
        "better": better,
        "changed": changed,
    }
