"""Result folders: Parquet files that appear together or not at all."""

import contextlib
import io
import json
import os
import re
import secrets
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, BinaryIO, TypeVar, cast

import pyarrow as pa
import pyarrow.parquet as pq

from pcapmp.errors import InputError
from pcapmp.io import seal
from pcapmp.io.files import StrPath, atomic_folder, is_being_swapped, output_path
from pcapmp.io.guard import note_input
from pcapmp.io.remote import MissingError, open_seekable
from pcapmp.io.urls import is_url, local_path, shown
from pcapmp.results.provenance import Provenance
from pcapmp.results.schema import AGGREGATES, CURVES, FORMAT_VERSION, PACKETS, REQUIRED_PACKETS, with_later_columns
from pcapmp.results.tables import LABEL_COLUMNS, ResultTables

_METADATA_KEY = "pcapmp"
_ROW_GROUP_ROWS = 1 << 20
_WRITERS = 4  # threads; a result has no more large tables than this
_SCHEMAS = {"aggregates": AGGREGATES, "curves": CURVES, "packets": REQUIRED_PACKETS}
_DESKTOP_LITTER = {".DS_Store", "Thumbs.db"}
# The pauses before each new try at a result that is being replaced. They add up to about a second.
_PAUSES_SECONDS = (0.0,) * 20 + (0.01, 0.02, 0.05, 0.1, 0.2, 0.5)
_PARSING_ERRORS = (OSError, pa.ArrowException, ValueError, KeyError, TypeError, RecursionError)

T = TypeVar("T")


class _MixedError(InputError):
    """A folder holds the files of two results, as it does while a batch replaces them one by one."""


def save(tables: ResultTables, folder: StrPath) -> None:
    """Write a result, in place of an earlier one if that is all the folder holds."""
    check_destination(folder)
    with atomic_folder(folder) as staging:
        write_files(tables, staging)
        check_destination(folder)


def write_files(tables: ResultTables, folder: Path) -> None:
    """Write the tables, and aggregates.parquet last, so that an interrupted folder never looks finished."""
    names = ["aggregates", "curves", *tables.details, *(["packets"] if tables.packets else [])]
    identity = {"format_version": FORMAT_VERSION, "result_id": secrets.token_hex(8), "files": names}
    metadata = json.dumps(identity | tables.provenance.to_json())
    if tables.packets:
        _write(folder / "packets.parquet", _row_groups(tables.packets()), metadata)
    # Arrow writes without the GIL, so the largest tables begin first and the small ones fill the other threads.
    others = sorted((tables.details | {"curves": tables.curves}).items(), key=lambda named: -named[1].num_rows)
    with ThreadPoolExecutor(_WRITERS) as pool:
        for written in [pool.submit(_write, folder / f"{name}.parquet", [table], metadata) for name, table in others]:
            written.result()
    _write(folder / "aggregates.parquet", [tables.aggregates], metadata)


def check_destination(folder: StrPath) -> None:
    """Refuse a destination where saving would destroy anything but an earlier result."""
    path = output_path(folder)
    nearest = next(each for each in (path, *path.parents) if each.exists())
    if not nearest.is_dir():
        raise InputError(f"{folder if nearest == path else nearest}: is a file; a result is a folder")
    if nearest == path and (path == Path.cwd() or os.path.ismount(path)):
        raise InputError(f"{folder}: a result replaces its whole folder; name a new folder inside this one")
    parent = path.parent if nearest == path else nearest
    if not os.access(parent, os.W_OK):
        raise InputError(f"{folder}: cannot write to {parent}")
    if nearest == path:
        _despite_writers(str(path), lambda: _check_only_result(path, folder))


def load(folder: StrPath, *, check_packets: bool = False) -> ResultTables:
    """Open a result of this or an earlier format. Packets are read only on demand, or checked with `check_packets`."""
    location = local_path(os.fspath(folder)) or os.fspath(folder)
    return _despite_writers(location, lambda: _load(_folder_of(location), check_packets))


def load_table(folder: StrPath, name: str) -> pa.Table | None:
    """Read one table of a result and leave the others unread. Return None if the result has no such table."""
    location = local_path(os.fspath(folder)) or os.fspath(folder)

    def read() -> pa.Table | None:
        listed = _StoredFile(_folder_of(location), "aggregates", False).names
        return _StoredFile(_folder_of(location), name, True).read() if name in listed else None

    return _despite_writers(location, read)


def files_listed_by(file: Path | BinaryIO) -> list[str]:
    """Return the tables of the result that a file belongs to, or none if pcapmp did not write it."""
    try:
        with pa.OSFile(os.fsencode(file)) if isinstance(file, Path) else contextlib.nullcontext(file) as opened:
            return list(json.loads(pq.read_metadata(opened).metadata[_METADATA_KEY.encode()])["files"])
    except _PARSING_ERRORS:
        return []


def _check_only_result(path: Path, name: StrPath) -> None:
    present = sorted(entry for entry in path.iterdir() if entry.name not in _DESKTOP_LITTER)
    tables = [entry for entry in present if entry.suffix == ".parquet" and entry.is_file()]
    ours = {f"{table}.parquet" for entry in tables for table in files_listed_by(entry)}
    if foreign := [entry.name for entry in present if entry.name not in ours or entry not in tables]:
        raise InputError(f"{name}: holds {foreign[0]!r}, which is no part of a result; choose another folder")


def _despite_writers(location: str, read: Callable[[], T]) -> T:
    """Call a function that reads a result's folder, and again if it failed because another process was replacing it.

    The files are opened one after another, so a reader can get some of the old result and some of the new.
    """

    def state() -> tuple[int, int] | None:
        with contextlib.suppress(OSError, ValueError):
            status = Path(location).stat()
            return status.st_ino, status.st_ctime_ns
        return None

    for pause_seconds in _PAUSES_SECONDS:
        before = state()
        try:
            return read()
        except _MixedError:
            if not pause_seconds and is_url(location):
                break  # each try takes many requests, and an upload may take minutes
        except (InputError, FileNotFoundError):
            if not (before is None and is_being_swapped(Path(location))) and state() == before:
                raise
        time.sleep(pause_seconds)
    return read()


def _load(location: str, check_packets: bool) -> ResultTables:
    first = _StoredFile(location, "aggregates", True)
    names = [name for name in first.names if name != "aggregates"]
    files = {name: _StoredFile(location, name, name != "packets" or check_packets) for name in names}
    for file in files.values():
        if file.result_id != first.result_id:
            raise _MixedError(
                f"{file.path}: belongs to another result than aggregates.parquet does; if a batch is replacing this "
                "one, try again when it has finished"
            )
        # Every file repeats the description. So damage to it shows even in the results of releases without a seal.
        if repr(file.provenance) != repr(first.provenance):
            raise InputError(f"{file.path}: this or aggregates.parquet is damaged, since their descriptions differ")
    packets = files.pop("packets", None)
    details = {name: file.read() for name, file in files.items()}
    aggregates = with_later_columns(first.read())
    return ResultTables(
        aggregates, details.pop("curves"), details, packets.batches if packets else None, first.provenance
    )


def _folder_of(location: str) -> str:
    if is_url(location):
        return location.removesuffix("/aggregates.parquet").rstrip("/")
    path = Path(location)
    if path.is_file() and path.name == "aggregates.parquet":
        path = path.parent
    if not path.is_dir():
        cause = "is a file, not a result folder" if path.exists() else "no such result folder"
        raise InputError(f"{location}: {cause}")
    return str(path)


def _open(location: str) -> BinaryIO:
    if not is_url(location):
        note_input(location, location)
        return cast(BinaryIO, pa.OSFile(os.fsencode(location)))
    return cast(BinaryIO, io.BufferedReader(open_seekable(location)))


class _StoredFile:
    """One open Parquet file of a result, with its metadata and columns checked."""

    def __init__(self, folder: str, name: str, check_body: bool) -> None:
        location = f"{folder}/{name}.parquet"
        self.path = shown(location)
        try:
            file = _open(location)
            seal.check(file, body=check_body)
            footer = pq.read_metadata(file)
            stored = self._description(footer.metadata or {})
            self.result_id: str = stored["result_id"]
            self.names: list[str] = stored["files"]
            self.provenance = Provenance.from_json(stored)
            if "curves" not in self.names or not all(re.fullmatch(r"\w+", each) for each in self.names):
                raise ValueError(f"its list of files is {self.names}")
            _check_columns(footer.schema.to_arrow_schema(), _SCHEMAS.get(name, ()))
            labels = [column for column in footer.schema.names if column in LABEL_COLUMNS and name != "aggregates"]
            self._file = pq.ParquetFile(file, metadata=footer, read_dictionary=labels, page_checksum_verification=True)
        except (FileNotFoundError, MissingError) as error:
            cause = "this is not a result, or an unfinished one" if name == "aggregates" else "the result is damaged"
            raise InputError(f"{self.path}: is missing, so {cause}") from error
        except InputError:
            raise
        except _PARSING_ERRORS as error:
            raise self._damaged(error) from error

    def read(self) -> pa.Table:
        try:
            table = self._file.read().replace_schema_metadata(None)
            table.validate(full=True)
        except (OSError, pa.ArrowException) as error:
            raise self._damaged(error) from error
        return table

    def batches(self) -> Iterator[pa.RecordBatch]:
        try:
            yield from self._file.iter_batches(_ROW_GROUP_ROWS)
        except (OSError, pa.ArrowException) as error:
            raise self._damaged(error) from error

    def _description(self, metadata: dict[bytes, bytes]) -> dict[str, Any]:
        if _METADATA_KEY.encode() not in metadata:
            raise InputError(f"{self.path}: has no format version, so pcapmp did not write it")
        stored: dict[str, Any] = json.loads(metadata[_METADATA_KEY.encode()])
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{self.path}: has the newer format {stored['format_version']}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade pcapmp"
            )
        return stored

    def _damaged(self, error: Exception) -> InputError:
        if isinstance(error, PermissionError):
            return InputError(f"{self.path}: permission denied")
        return InputError(f"{self.path}: is damaged ({str(error).strip().splitlines()[0]})")


def _check_columns(schema: pa.Schema, wanted: Iterable[pa.Field]) -> None:
    for field in wanted:
        if field.name not in schema.names or schema.field(field.name).type != field.type:
            raise ValueError(f"it has no {field.type} column {field.name}")


def _row_groups(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Join the batches of small aggregates. Yield at least one table, since a file needs a schema."""
    pending: list[pa.RecordBatch] = []
    rows = 0
    for batch in batches:
        if rows >= _ROW_GROUP_ROWS:
            yield pa.Table.from_batches(pending).combine_chunks()
            pending, rows = [], 0
        pending.append(batch)
        rows += len(batch)
    yield pa.Table.from_batches(pending).combine_chunks() if pending else PACKETS.empty_table()


def _write(path: Path, parts: Iterable[pa.Table], metadata: str) -> None:
    remaining = iter(parts)
    first = next(remaining)
    labels = [name for name in first.column_names if name in LABEL_COLUMNS]
    # Without Arrow's own schema in the file, every reader sees the labels as plain strings.
    settings = {"compression": "zstd", "use_dictionary": labels, "store_schema": False, "write_page_checksum": True}
    # Arrow takes a path only as UTF-8 text or as bytes, and a folder's name may be in any encoding.
    with pa.OSFile(os.fsencode(path), "wb") as file, pq.ParquetWriter(file, first.schema, **settings) as writer:
        writer.write_table(first, _ROW_GROUP_ROWS)
        for part in remaining:
            writer.write_table(part, _ROW_GROUP_ROWS)
        writer.add_key_value_metadata({_METADATA_KEY: metadata, seal.KEY: seal.BLANK})
    seal.fill(path)
