"""What the commands say about a result: `show` for a stored one, and the others once they have saved theirs."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

from pcapmp.cli.console import print_json, print_paragraph, print_records, print_warnings
from pcapmp.cli.hop_summary import hops_json, print_hops
from pcapmp.cli.path_summary import print_path
from pcapmp.io.text import printable
from pcapmp.labels import aggregate_label, clock_times, format_share
from pcapmp.results.verdicts import MEANINGS
from pcapmp.units import format_duration, format_rate, format_size

if TYPE_CHECKING:
    import pyarrow as pa

    from pcapmp.api.result import Result

Order = Literal["loss", "delay", "bytes"]
_ORDER_WORDS = {"loss": "share lost", "delay": "worst delay", "bytes": "bytes"}

# With the lines around them, these fill a terminal of about 40 rows.
_BUSIEST_ROWS = 12
_WORST_ROWS = 2  # for each of the share lost, the number lost and the delay
_SORTED_ROWS = 12


def finish(result: "Result", output: str, as_json: bool, more_json: Mapping[str, Any] | None = None) -> None:
    """Save the result, then print it for a script or a person."""
    result.save(output)
    print_result(result, as_json, more_json=more_json)
    if not as_json:
        print(f"Saved in {printable(output)}")


def print_result(
    result: "Result",
    as_json: bool,
    order: Order | None = None,
    top: int | None = None,
    more_json: Mapping[str, Any] | None = None,
) -> None:
    """Print a result, ranked if `order` or `top` is given. If not, a script gets all rows, and a person some."""
    from pcapmp.api.result import tables_of
    from pcapmp.results import findings
    from pcapmp.results.tables import plain

    tables = tables_of(result)
    order = order or ("bytes" if top else None)
    metadata, flows = result.metadata, plain(tables.details["flows"]) if "flows" in tables.details else None
    print_warnings(result.warnings)
    if as_json:
        said = {"aggregates": _ranked(result.aggregates, order, top).to_pylist(), "warnings": metadata["warnings"]}
        said["flows"] = [] if flows is None else _ranked(flows, order, top).to_pylist()
        said["path"] = [] if result.path is None else result.path.to_pylist()
        said |= {"losses": findings.loss_rows(tables), "rewrites": findings.rewrite_rows(tables)}
        if metadata["clock"]:
            said |= {"clock": metadata["clock"], "skipped": metadata["skipped"]}
        print_json(said | hops_json(result) | dict(more_json or {}))
        return
    print_hops(result, order, top)
    print_path(result)
    print_aggregates(result.aggregates, order, top)
    if flows is not None and len(flows) > 1:  # a single flow has the figures that were just printed
        _print_flows(flows, order, top)
    # A cause that has a warning was printed with the warnings.
    losses = [each for each in findings.loss_sentences(tables) if not _is_warned(each, result)]
    for sentence in losses + findings.rewrite_sentences(tables):
        print_paragraph(sentence)
    if skipped := metadata["skipped"]:
        print_paragraph("Not analysed: " + "; ".join(f"{count:,} {reason}" for reason, count in skipped.items()) + ".")


def _is_warned(sentence: str, result: "Result") -> bool:
    return any(warning.message.removeprefix("in reverse, ") in sentence for warning in result.warnings)


def print_aggregates(aggregates: "pa.Table", order: Order | None = None, top: int | None = None) -> None:
    """Print some rows in human units, and what their verdicts mean. Without `order`, the busiest and the worst."""
    if order:
        rows = _ranked(aggregates, order, top or _SORTED_ROWS).to_pylist()
        which = f"first {len(rows):,} of {len(aggregates):,} rows by {_ORDER_WORDS[order]}; --top shows more"
    else:
        busiest = _ranking(aggregates, "bytes")[:_BUSIEST_ROWS]
        rows = aggregates.take(_indices(sorted({*busiest, *_worst(aggregates)}))).to_pylist()
        worst = ", and the worst by loss and delay" if len(rows) > len(busiest) else ""
        which = f"{len(busiest)} busiest of {len(aggregates):,} rows{worst}; 'pcapmp show' sorts them"
    windows = _windows(aggregates, rows)
    print_records([_cells(row, window, order) for row, window in zip(rows, windows, strict=True)])
    if len(aggregates) > len(rows):
        print(f"These are the {which}.")
    print()
    for verdict in dict.fromkeys(row["verdict"] for row in rows):
        print_paragraph(f"{verdict}: {MEANINGS[verdict]}")
    if any(row["latency_relative"] for row in rows):
        print_paragraph("The clocks disagree by an unknown amount, so latency and delays leave out a constant part.")


def _print_flows(flows: "pa.Table", order: Order | None, top: int | None) -> None:
    from pcapmp.results.flows import FLOWS_PER_RANKING

    # The table holds only the top `FLOWS_PER_RANKING` flows of each ranking. A longer list would skip flows that the
    # table lacks, so show no more than that.
    count = min(top or _SORTED_ROWS, FLOWS_PER_RANKING)
    rows = (_ranked(flows, order, count) if order else flows.take(_indices(_worst(flows)))).to_pylist()
    times_ns = [row[name] for row in rows for name in ("first_loss_ns", "delay_max_at_ns") if row[name] is not None]
    when = dict(zip(times_ns, clock_times(times_ns), strict=True))
    print()
    print_records(
        [
            {
                f"flows by {_ORDER_WORDS[order]}" if order else "worst flows": row["flow"],
                "packets": _count(row["packets"]),
                **({"bytes": format_size(row["bytes"])} if order == "bytes" else {}),
                "lost": _count(row["lost"]),
                "share": _share_lost(row),
                "first loss": when.get(row["first_loss_ns"], "-"),
                "worst delay": format_duration(row["delay_max_ns"]),
                "at": when.get(row["delay_max_at_ns"], "-"),
            }
            for row in rows
        ]
    )
    print()


def _ranking(table: "pa.Table", order: Order | Literal["lost"]) -> list[int]:
    """Return the rows' positions, highest first. Of two that lost the same share, the larger loss is first."""
    import numpy as np

    def column(name: str) -> Any:
        return table[name].fill_null(0).to_numpy()

    lost = column("lost")
    share = lost / np.maximum(column("packets") + lost, 1)
    scores = {
        "loss": (lost, share),
        "lost": (share, lost),
        "delay": [column("delay_max_ns")],
        "bytes": [column("bytes")],
    }
    return list(np.lexsort([-score for score in scores[order]]).tolist())


def _ranked(table: "pa.Table", order: Order | None, top: int | None) -> "pa.Table":
    return table.take(_indices(_ranking(table, order)[:top])) if order else table


def _worst(table: "pa.Table") -> list[int]:
    """Return the positions of the rows that lost the largest share, lost the most packets, and waited longest."""
    lossy = _ranking(table, "loss")[:_WORST_ROWS] + _ranking(table, "lost")[:_WORST_ROWS]
    slow = _ranking(table, "delay")[:_WORST_ROWS]
    worst = [
        row for rows, name in ((lossy, "lost"), (slow, "delay_max_ns")) for row in rows if table[name][row].as_py()
    ]
    return list(dict.fromkeys(worst))


def _indices(rows: list[int]) -> "pa.Array":
    import pyarrow as pa

    return pa.array(rows, pa.int64())  # Arrow cannot tell the type of an empty list


def _windows(aggregates: "pa.Table", rows: list[dict[str, Any]]) -> list[str | None]:
    """Return the clock time at which each row's window starts, or None for all if the result has no windows."""
    import numpy as np

    every_ns = np.unique(aggregates["window_start_ns"].drop_null().to_numpy())
    if not len(every_ns):
        return [None] * len(rows)
    starts_ns = [row["window_start_ns"] for row in rows if row["window_start_ns"] is not None]
    when = dict(zip(starts_ns, clock_times(starts_ns, int(np.diff(every_ns).min(initial=10**9))), strict=True))
    return [when.get(row["window_start_ns"], "-") for row in rows]


def _cells(row: dict[str, Any], window: str | None, order: Order | None) -> dict[str, str]:
    return {
        **({"name": row["name"]} if "result" in row else {}),  # a batch names each row's pair
        "aggregate": aggregate_label(row["aggregate"]),
        "direction": row["direction"],
        **({"window": window} if window else {}),
        "packets": _count(row["packets"]),
        **({"bytes": format_size(row["bytes"])} if order == "bytes" else {}),
        "lost": _count(row["lost"]),
        **({"share": _share_lost(row)} if order == "loss" else {}),
        "worst delay": format_duration(row["delay_max_ns"]),
        "guaranteed": format_rate(row["rate_bps"]),
        "latency": format_duration(row["latency_ns"]),
        "verdict": row["verdict"],
    }


def _count(packets: int | None) -> str:
    return "-" if packets is None else f"{packets:,}"


def _share_lost(row: dict[str, Any]) -> str:
    return format_share(row["lost"] / (row["lost"] + row["packets"])) if row["lost"] else "-"
