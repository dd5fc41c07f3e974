"""The command `pcapmp predict`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pcapmp.cli.console import print_paragraph, print_records, print_warnings
from pcapmp.cli.parameters import Json, Output, ResultFolder
from pcapmp.io.text import printable
from pcapmp.labels import aggregate_label, format_share
from pcapmp.units import format_duration

if TYPE_CHECKING:
    from pcapmp.api.result import Result

EXAMPLES = (
    "pcapmp predict pcapmp-results --link-rate 50Mbps -o faster",
    "pcapmp predict pcapmp-results --queue priority:46 --grow 1.3",
    "pcapmp predict pcapmp-results --buffer 128p --without dst_port=873",
)
_SHOWN_ROWS = 8  # of aggregates, with three lines each


def _text(flag: str, metavar: str, meaning: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=meaning, show_default=False)


def command(
    result: ResultFolder,
    link_rate: Annotated[
        str | None, _text("--link-rate", "RATE", "The new rate, counted as the model's rate is.")
    ] = None,
    buffer: Annotated[str | None, _text("--buffer", "SIZE", "Its new buffer, such as 100kB or 128p.")] = None,
    queue: Annotated[
        str | None, _text("--queue", "QUEUE", "Its new queue: fifo, codel, fq_codel or priority:DSCP[,DSCP].")
    ] = None,
    grow: Annotated[float, _text("--grow", "FACTOR", "Multiply the measured traffic, as in 1.3.")] = 1.0,
    without: Annotated[
        list[str] | None, _text("--without", "LABEL", "Take away an aggregate, such as dst_port=873. Repeatable.")
    ] = None,
    hop: Annotated[
        int | None, _text("--hop", "N", "Change the Nth of the hops that have a rate (default: the slowest).")
    ] = None,
    direction: Annotated[
        str, _text("--direction", "WAY", "Change the forward path (default), or reverse.")
    ] = "forward",
    output: Output = "pcapmp-prediction",
    as_json: Json = False,
) -> None:
    """Predict what a changed path, or more traffic, would do.

    The prediction is an ordinary result, for show, compare, admit, check and report.
    """
    from pcapmp.api.result import load
    from pcapmp.cli.summary import print_result
    from pcapmp.results.store import check_destination

    measured = load(result)
    check_destination(output)
    predicted = measured.predict(
        link_rate_bps=link_rate,
        buffer=buffer,
        queue=queue,
        grow=grow,
        without=without or (),
        hop=hop,
        direction=direction,
    )
    predicted.save(output)
    if as_json:
        print_result(predicted, as_json, more_json={"prediction": predicted.details["prediction"].to_pylist()})
        return
    print_warnings(predicted.warnings)
    for word, each in ("Before", measured), ("After", predicted):
        print_paragraph(f"{word}: {_hops(each, direction)}")
    print()
    _print_figures(predicted.details["prediction"].to_pylist())
    print(f"Saved in {printable(output)}")


def _hops(result: "Result", direction: str) -> str:
    rows = result.path.to_pylist() if result.path else []
    return next((row["hops"] for row in rows if row["direction"] == direction and row["hops"]), "no model")


def _print_figures(rows: list[dict[str, Any]]) -> None:
    """Print the figures of the aggregates whose delay or loss moves most."""

    def movement(row: dict[str, Any]) -> tuple[float, float]:
        loss, delay = (abs((row[name] or 0) - (row[f"before_{name}"] or 0)) for name in ("loss", "delay_p99_ns"))
        return round(loss, 3), delay

    shown = rows if len(rows) <= _SHOWN_ROWS else sorted(rows, key=movement, reverse=True)[:_SHOWN_ROWS]
    figures: list[tuple[str, str, Callable[[float], str]]] = [
        ("median delay", "delay_p50_ns", _rough_duration),
        ("99 % within", "delay_p99_ns", _rough_duration),
        ("lost", "loss", lambda share: format_share(float(f"{share:.2g}")) if share else "0 %"),
    ]
    records = []
    for row in shown:
        labels = {"aggregate": aggregate_label(row["aggregate"]), "direction": row["direction"]}
        for title, name, written in figures:
            values = (row[prefix + name] for prefix in ("before_", "", "low_", "high_"))
            before, after, low, high = ("-" if value is None else written(value) for value in values)
            span = low if low == high else f"{low} to {high}"
            records.append(labels | {"figure": title, "before": before, "after": after, "likely range": span})
            labels = dict.fromkeys(labels, "")
    print_records(records)
    if len(shown) < len(rows):
        print(f"These are the {len(shown)} of {len(rows):,} aggregates that change most; --json has them all.")
    print()


def _rough_duration(duration_ns: float) -> str:
    return format_duration(float(f"{duration_ns:.3g}"))
