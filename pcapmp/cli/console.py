"""The terminal: results on standard output, progress and warnings on standard error."""

import contextlib
import json
import math
import sys
import textwrap
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from pcapmp.errors import Notice
from pcapmp.io.text import printable
from pcapmp.options import Progress

_TEXT_WIDTH = 100  # fixed, so that the output is the same in every terminal and in a log


def print_json(value: Any) -> None:
    """Print strict JSON, in which an infinite number is null."""
    print(json.dumps(_finite(value), default=str))


def print_warnings(warnings: Iterable[Notice]) -> None:
    """Print a line for each warning on standard error."""
    for warning in warnings:
        print(f"warning ({warning.code}): {printable(warning.message)}", file=sys.stderr)


def print_paragraph(text: str) -> None:
    """Print text wrapped between words, so that an option's name stays whole."""
    print(textwrap.fill(printable(text), _TEXT_WIDTH, subsequent_indent="  ", break_on_hyphens=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns that are never cut or wrapped, with figures to the right."""
    from rich.cells import cell_len

    lines = [list(header), *([printable(str(cell)) for cell in row] for row in rows)]
    columns = list(zip(*lines, strict=True))
    widths = [max(map(cell_len, column)) for column in columns]
    figures = [all(cell[:1] in "-+0123456789" for cell in column[1:]) for column in columns]
    for line in lines:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        cells = [gap + cell if right else cell + gap for cell, gap, right in zip(line, gaps, figures, strict=True)]
        print("  ".join(cells).rstrip())


def print_records(records: Sequence[Mapping[str, object]]) -> None:
    """Print a table whose headings are the keys that the records share, or nothing for no records."""
    if records:
        print_table(list(records[0]), [list(record.values()) for record in records])


@contextlib.contextmanager
def progress_bar() -> Iterator[Progress | None]:
    """Yield a bar that vanishes when done, or None unless standard error is a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        tasks = {"Starting": bar.add_task("Starting", total=None)}
        lock = threading.Lock()

        def advance(stage: str, done: float, total: float | None) -> None:
            with lock:
                if stage not in tasks:
                    bar.remove_task(tasks.popitem()[1])
                    tasks[stage] = bar.add_task(stage, total=total)
                bar.update(tasks[stage], completed=done, total=total)

        yield advance


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
