"""Where an archive keeps the result of each pooled path."""

import os

from pcapmp.errors import InputError
from pcapmp.io.files import StrPath
from pcapmp.io.urls import shown
from pcapmp.results import store
from pcapmp.results.tables import ResultTables

_LISTED_PATHS = 20


def load_path(archive: StrPath, path: str) -> ResultTables:
    """Open the result that `batch --same-path` made of one path. The archive's large tables are not read."""
    location = os.fspath(archive).removesuffix("/aggregates.parquet").rstrip("/")
    paths = store.load_table(location, "paths")
    if paths is None:
        raise InputError(f"{shown(location)}: has no paths to choose from; make it with 'pcapmp batch --same-path'")
    folders = dict(zip(paths["path"].to_pylist(), paths["result"].to_pylist(), strict=True))
    if path not in folders:
        more = f" and {len(folders) - _LISTED_PATHS:,} more (see paths.parquet)" * (len(folders) > _LISTED_PATHS)
        listed = ", ".join(map(repr, list(folders)[:_LISTED_PATHS])) or "none"
        raise InputError(f"{shown(location)}: there is no path {path!r}; the archive has {listed}{more}")
    return store.load(f"{location}/{folders[path]}")
