"""Writing to a batch's output, which is a folder on disk or a prefix in object storage.

Neither can be swapped whole as an ordinary result is: the folder holds the results of pairs that have not changed,
and object storage has no rename. So files are written one by one, in an order that never looks finished too early.
"""

import contextlib
import posixpath
import secrets
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pcapmp.batches.summary import TABLES
from pcapmp.errors import InputError
from pcapmp.io.files import keep_access
from pcapmp.io.locks import sole_writer
from pcapmp.io.remote import resolve, storage_errors
from pcapmp.io.urls import is_url, is_web, local_path, shown
from pcapmp.results import store
from pcapmp.results.tables import ResultTables

# These have no folders to make. Asked to make one, their libraries create the bucket, even if its name is a typo.
_OBJECT_STORES = {"s3", "gs", "gcs", "abfs", "az", "oss", "oci"}
_UNFINISHED = "pcapmp-unfinished.txt"
_UNFINISHED_TEXT = b"A batch is running here, or was stopped. Run it again for its summary; finished pairs are kept.\n"


@dataclass(frozen=True)
class Claim:
    """One run's right to write to an output.

    Object storage has no locks. So each run puts a token of its own in the note that marks the output as unfinished,
    and writes only while that token is there. Of two runs, the later one wins, and the earlier one stops.
    """

    output: str = field(repr=False)  # a URL may hold a password
    token: str

    def check(self) -> None:
        """Raise `InputError` if another run has begun to write to the output."""
        file_system, path = resolve(self.output)
        with storage_errors(self.output, "write there"), contextlib.suppress(FileNotFoundError):
            if self.token.encode() in file_system.cat_file(posixpath.join(path, _UNFINISHED)):
                return
        raise InputError(f"{shown(self.output)}: another batch has taken over this output")

    def save(self, tables: ResultTables, folder: str, scratch: str | None = None) -> None:
        """Store a result in a folder of its own within the output."""
        self.check()
        location = posixpath.join(self.output, folder)
        if is_url(location):
            publish(tables, location, scratch)
        else:
            store.save(tables, location)


def locked(output: str) -> contextlib.AbstractContextManager[None]:
    """Keep other batches out of an output on disk, which `check_output` has made."""
    folder = local_path(output)
    return contextlib.nullcontext() if folder is None else sole_writer(folder)


def check_output(output: str) -> None:
    """Refuse an output where the summary would overwrite anything but an earlier summary."""
    if is_web(output):
        raise InputError(f"{shown(output)}: cannot write to a web server; name a folder, or a URL such as s3://bucket")
    file_system, path = resolve(output)
    with storage_errors(output, "write there"):
        _make_folder(file_system, path)
        for file in _summary_files(path):
            with contextlib.suppress(FileNotFoundError), file_system.open(file) as opened:
                if "pairs" not in store.files_listed_by(opened):
                    name = posixpath.basename(file)
                    raise InputError(f"{shown(output)}: holds a {name} that is no batch's; choose another folder")


@contextlib.contextmanager
def unfinished(output: str) -> Iterator[Claim]:
    """Put a note in the place of an earlier summary, and remove the note if the block ends well.

    The workers are about to replace the results that the summary describes. If the run were killed and the summary
    stayed, it would look valid and be wrong. Writing the note also shows, before any work, that we may write here.
    """
    file_system, path = resolve(output)
    note, claim = posixpath.join(path, _UNFINISHED), Claim(output, secrets.token_hex(8))
    with storage_errors(output, "write there"):
        file_system.pipe_file(note, _UNFINISHED_TEXT + f"Run {claim.token}\n".encode())
        for file in _summary_files(path):
            if file_system.exists(file):
                file_system.rm_file(file)
    yield claim
    claim.check()
    with storage_errors(output, "write there"), contextlib.suppress(FileNotFoundError):
        file_system.rm_file(note)


def publish(tables: ResultTables, location: str, scratch: str | None = None) -> None:
    """Write a result's files, aggregates.parquet last. Those bound for a URL are first written in `scratch`.

    All files carry one result id, so a folder that was interrupted between two of them is refused as damaged.
    """
    file_system, path = resolve(location)
    with storage_errors(location, "write there"):
        _make_folder(file_system, path)
        with tempfile.TemporaryDirectory(prefix=".pcapmp-", dir=scratch if is_url(location) else path) as folder:
            store.write_files(tables, Path(folder))
            for file in sorted(Path(folder).iterdir(), key=lambda file: file.stem == "aggregates"):
                if is_url(location):
                    file_system.put_file(str(file), posixpath.join(path, file.name))
                else:
                    keep_access(Path(path, file.name), file)
                    file.replace(Path(path, file.name))


def _summary_files(path: str) -> list[str]:
    return [posixpath.join(path, f"{table}.parquet") for table in TABLES]


def _make_folder(file_system: Any, path: str) -> None:
    protocols = [file_system.protocol] if isinstance(file_system.protocol, str) else file_system.protocol
    if _OBJECT_STORES.isdisjoint(protocols):
        file_system.makedirs(path, exist_ok=True)
