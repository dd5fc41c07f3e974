"""What the summary of an archive says about each of its paths."""

from typing import TYPE_CHECKING

from pcapmp.cli.console import print_paragraph, print_records
from pcapmp.labels import clock_time
from pcapmp.units import format_rate

if TYPE_CHECKING:
    from pcapmp.api.result import Result

_SHOWN = 20  # paths, and changes
_WORDS = {
    "link_rate_bps": "link's rate",
    "buffer_bytes": "buffer",
    "transit_ns": "smallest delay",
    "drop_policy": "way of dropping",
}


def print_paths(result: "Result") -> None:
    """Print a line for each path, and a sentence for each of the latest changes. Without --same-path, print nothing."""
    if "paths" not in result.details:
        return
    paths = [
        row for row in result.details["paths"].to_pylist() if row["direction"] == "forward" or row["link_rate_bps"]
    ]
    print_records(
        [
            {
                "path": row["path"],
                "direction": row["direction"],
                "pairs": f"{row['pairs']:,}",
                "link now": format_rate(row["link_rate_bps"]),
                "free at worst": format_rate(row["free_rate_bps"]),
                "busiest": row["busiest"],
            }
            for row in paths[:_SHOWN]
        ]
    )
    if len(paths) > _SHOWN:
        print(f"These are {_SHOWN} of the {len(paths):,} rows of paths.parquet.")
    changes = result.details["changes"].sort_by("first_ns").to_pylist()
    if len(changes) > _SHOWN:
        print(f"The latest {_SHOWN} of the {len(changes):,} rows of changes.parquet:")
    for row in changes[-_SHOWN:]:
        what = _WORDS.get(row["what"], row["what"]) + (f" for {row['queue']}" if row["queue"] else "")
        print_paragraph(
            f"Path {row['path']} changed by {row['name']} ({clock_time(row['first_ns'])}): {row['direction']}, the "
            f"{what} went from {row['before_text']} to {row['after_text']}."
        )
    print()
