"""The Polars IO plugin."""

import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from polars.io.plugins import register_io_source

from pcapmp.api.arguments import stage_options
from pcapmp.capture.keys import KEY_NAMES, key_columns
from pcapmp.capture.reader import Capture
from pcapmp.io.files import StrPath
from pcapmp.io.urls import is_url
from pcapmp.options import MatchOptions

_SCHEMA = pl.Schema(
    {"time_ns": pl.Int64(), "size": pl.Int32()}
    | {name: pl.String() if name in ("src", "dst") else pl.Int32() for name in KEY_NAMES}
    | {"interface": pl.String()}
)
_REMEMBERED_FLOWS = 1 << 18


def scan_pcap(
    capture: StrPath, *, overhead_bytes: int = MatchOptions.overhead_bytes, outer: bool = False
) -> pl.LazyFrame:
    """Return the packets of a capture, in the file's order: `time_ns`, `size`, the keys of `--by`, and `interface`.

    A query streams through the file, builds only the columns that it uses, and stops at its row limit.
    `capture` is a file, glob, folder, URL, or pipe (which one query uses up). Warnings go to the `pcapmp` logger.
    """
    options, _ = stage_options({"overhead_bytes": overhead_bytes, "outer": outer})
    first = Capture(capture, outer=outer)  # so that a wrong name fails here, not inside some later query
    source = capture if os.fspath(capture) == "-" or is_url(capture) else Path(capture).absolute()

    def read(
        with_columns: list[str] | None, predicate: pl.Expr | None, n_rows: int | None, batch_size: int | None
    ) -> Iterator[pl.DataFrame]:
        wanted = list(_SCHEMA) if with_columns is None else with_columns or ["time_ns"]
        tested = [] if predicate is None else predicate.meta.root_names()
        with Capture(source, outer=outer) if first.rereadable else first as reader:
            columns = _Columns(reader, [name for name in _SCHEMA if name in (*wanted, *tested)], options.overhead_bytes)
            for packets in reader.batches(0):
                # Polars pushes a limit down only when it applies before the filter.
                frame = columns.of(packets[:n_rows])
                n_rows = None if n_rows is None else n_rows - len(frame)
                yield (frame if predicate is None else frame.filter(predicate)).select(wanted)
                if n_rows == 0:
                    break
            for warning in reader.warnings:
                logging.getLogger("pcapmp").warning("%s", warning.message)

    return register_io_source(read, schema=_SCHEMA)


class _Columns:
    """Builds each flow's keys once, and spreads them over its packets."""

    def __init__(self, reader: Capture, names: Sequence[str], overhead_bytes: int) -> None:
        self._reader, self._names, self._overhead_bytes = reader, names, overhead_bytes
        self._keys = pl.DataFrame(schema={name: _SCHEMA[name] for name in names if name in KEY_NAMES})

    def of(self, packets: NDArray[Any]) -> pl.DataFrame:
        reader, columns = self._reader, []
        if self._keys.width:
            if len(reader.flows) > len(self._keys):
                more = pl.DataFrame(key_columns(reader.flows[len(self._keys) :], self._keys.columns))
                self._keys = pl.concat([self._keys, more], rechunk=True)
            columns += self._keys[packets["flow"].copy()].get_columns()
        if len(reader.flows) > _REMEMBERED_FLOWS:
            reader.forget_flows()
            self._keys = self._keys.clear()
        if "time_ns" in self._names:
            columns.append(pl.Series("time_ns", packets["time_ns"].copy()))
        if "size" in self._names:
            columns.append(pl.Series("size", packets["size"].astype(np.int32) + np.int32(self._overhead_bytes)))
        if "interface" in self._names:
            names = pl.Series("interface", [interface.name for interface in reader.interfaces], pl.String)
            columns.append(names.gather(packets["interface"].astype(np.uint32)))
        return pl.DataFrame(columns)
