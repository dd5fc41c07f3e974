"""What the studies in this folder share: their options, and the running of their scenarios."""

import argparse
import json
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import programs

import pcapmp

Scenario = TypeVar("Scenario")
Row = dict[str, Any]

PPP_BYTES = 2  # the header of ns-3's point-to-point links


def parser(description: str | None, seeds: int) -> argparse.ArgumentParser:
    """Return a parser of the options that every study has."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-k", default="", help="only the groups with this in their name")
    parser.add_argument("--seeds", type=int, default=seeds, help="scenarios in each group")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--rows", type=Path, help="write every scenario here, as JSON lines")
    parser.add_argument("--jobs", type=int, default=2, help="simulations to run at once")
    return parser


def measure(by: str | None, **settings: programs.Setting) -> pcapmp.Result:
    """Return the analysis of one run of path.cc."""
    return pcapmp.analyze(*programs.capture(**settings), overhead_bytes=PPP_BYTES, by=by)


def tabulate(
    arguments: argparse.Namespace,
    groups: Mapping[str, Sequence[Scenario]],
    run: Callable[[Scenario], list[Row]],
    summary: Callable[[list[Row]], dict[str, str]],
) -> None:
    """Run the chosen groups of scenarios, and print a Markdown table with the summary of each, and of all."""
    programs.built("path")
    everything: list[Row] = []

    def print_row(name: str, rows: list[Row]) -> None:
        cells = summary(rows)
        if not everything:
            print(f"| | {' | '.join(cells)} |\n| --- |{' ---: |' * len(cells)}")
        print(f"| {name} | {' | '.join(cells.values())} |", flush=True)

    with ThreadPoolExecutor(arguments.jobs) as pool:
        for name, scenarios in groups.items():
            if arguments.k in name:
                rows = [row for some in pool.map(run, scenarios) for row in some]
                print_row(name, rows)
                everything += rows
                if arguments.rows:
                    arguments.rows.write_text("".join(json.dumps(row, default=str) + "\n" for row in everything))
    if everything:
        print_row("**all**", everything)


def percent(share: float, digits: int = 0) -> str:
    """Return a share as a table writes it."""
    return f"{100 * share:.{digits}f} %"
