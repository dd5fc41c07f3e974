"""What `scan` and `chirp` share: they measure, print the probes, and end with what every result shows."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from pcapmp.api.arguments import AnalysisArguments
from pcapmp.cli.console import progress_bar
from pcapmp.cli.summary import finish
from pcapmp.io.text import printable
from pcapmp.units import format_rate

if TYPE_CHECKING:
    from pcapmp.api.result import Result
    from pcapmp.results.tables import Row

_SHOWN_ROWS = 3


def run_probed(
    measure: "Callable[..., Result]",
    arguments: AnalysisArguments,
    table: str,
    print_probes: "Callable[[list[Row]], None]",
    output: str,
    as_json: bool,
) -> None:
    """Call `measure` with the arguments, then save and print its result with the details `table`."""
    from pcapmp.labels import clock_time
    from pcapmp.results.schema import ROW_COLUMNS
    from pcapmp.results.store import check_destination

    check_destination(output)
    with progress_bar() as arguments["progress"]:
        result = measure(**arguments)
    lines = result.details[table].to_pylist()
    if not as_json:
        rows = [row for row in result.aggregates.to_pylist() if row["probes"]]
        for row in rows[:_SHOWN_ROWS]:
            if len(result.aggregates) > 1:
                window = "" if row["window_start_ns"] is None else f", window at {clock_time(row['window_start_ns'])}"
                print(printable(f"{row['aggregate']}, {row['direction']}{window}:"))
            print_probes([line for line in lines if all(line[name] == row[name] for name in ROW_COLUMNS)])
            _print_limit(row)
            print()
        if len(rows) > _SHOWN_ROWS:
            print(f"{table}.parquet has the {table} of {len(rows) - _SHOWN_ROWS:,} more rows.\n")
    finish(result, output, as_json, {table: lines})


def _print_limit(row: "Row") -> None:
    if row["rate_limit_bps"] is None:
        return
    lowest, highest = (format_rate(row[f"rate_limit_{end}_bps"]) for end in ("min", "max"))
    spread = f" (the median of {row['probes']:,}, which range from {lowest} to {highest})" if row["probes"] > 1 else ""
    print(f"Rate limit: {format_rate(row['rate_limit_bps'])}{spread}.")
    if row["rate_bps"] < 0.95 * row["rate_limit_bps"]:
        print("The guaranteed rate is lower: a token bucket or a lull in other traffic may have carried those probes.")
    print("The measured traffic includes the probes: ask 'pcapmp admit' with --alone.")
