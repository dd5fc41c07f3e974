"""Files in object storage or on a web server, through fsspec."""

import contextlib
import glob
import io
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from pcapmp.errors import InputError, require_extra
from pcapmp.io.guard import note_input
from pcapmp.io.urls import is_web, local_path, shown, without_query, without_secrets

# What the various file systems call the entries that change when a file's content does
_CHANGE_MARKS = ("mtime", "created", "ETag", "etag", "LastModified", "last_modified", "Last-Modified", "generation")
# Each request to object storage waits tens of milliseconds for its first byte, so a long read should make few. But a
# look at a file's header should not fetch megabytes. Requests therefore start small, and grow while the reading lasts.
_FIRST_REQUEST_BYTES, _LARGEST_REQUEST_BYTES = 256 << 10, 16 << 20
_SILENCE_SECONDS = 120  # before a web server is given up. aiohttp's own limit, 5 minutes in all, would cut a long file.


def resolve(location: str) -> tuple[Any, str]:
    """Return the fsspec file system that holds a path or URL, and the path within it."""
    require_extra("batch", "fsspec")
    import fsspec

    with storage_errors(location, "open it"):  # where a package is missing, fsspec's message names it
        if (local := local_path(location)) is None:
            file_system, path = fsspec.url_to_fs(location, **(_web_options(location) if is_web(location) else {}))
        else:
            file_system = fsspec.filesystem("file")
            path = fsspec.implementations.local.make_path_posix(local)
    file_system.invalidate_cache()  # workers live long, and others write to the same storage
    return file_system, path


@contextlib.contextmanager
def storage_errors(location: str, action: str) -> Iterator[None]:
    """Turn whatever the block raises into an `InputError`: "LOCATION: cannot ACTION (the cause)".

    Each storage library has exceptions of its own for a refused connection or missing credentials, and they share
    no base class. The original is not chained, since a traceback would print the URL in it, signature and all.
    """
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        kind = MissingError if _is_missing(error) else InputError
        raise kind(f"{shown(location)}: cannot {action} ({_cause(error)})") from None


class MissingError(InputError):
    """The storage answered, and has no such file."""


@dataclass(frozen=True)
class StoredFile:
    """One file of a listing."""

    name: str  # for messages: it holds no secret
    size_bytes: int | None  # a web server need not say
    change_marks: tuple[str, ...]  # its times and ETag, as far as the storage keeps them
    file_system: Any = field(repr=False)
    path: str = field(repr=False)

    def open(self) -> io.RawIOBase:
        """Read the file from start to end, without a copy on disk."""
        # A web server need not serve ranges, so it gets one request for the whole file: a block size of 0 means that.
        options = {"block_size": 0, "size": self.size_bytes} if is_web(self.path) else {"cache_type": "none"}
        with storage_errors(self.name, "read it"):
            return _Download(self.name, self.file_system.open(self.path, **options), self.size_bytes)


def list_files(location: str) -> list[StoredFile]:
    """Return the file that a location names, or the files of its folder or glob. There is at least one."""
    file_system, path = resolve(location)
    with storage_errors(location, "read it"):
        entry = _entry(file_system, path)
        if entry and entry["type"] != "directory":
            return [_stored(shown(location), file_system, path, entry)]
        paths = file_system.ls(path, detail=False) if entry else file_system.glob(path)
        entries = {each: file_system.info(each) for each in sorted(paths) if not each.endswith("/")}
        files = [
            _stored(shown(file_system.unstrip_protocol(each)), file_system, each, entry)
            for each, entry in entries.items()
            if entry["type"] != "directory"
        ]
    if not files:
        raise MissingError(f"{shown(location)}: no such file")
    return files


def open_seekable(location: str) -> io.RawIOBase:
    """Open one file to be read in any order, as Parquet is."""
    file_system, path = resolve(location)
    with storage_errors(location, "read it"):
        file = file_system.open(path)
    with contextlib.suppress(OSError, AttributeError):  # only a local file has a descriptor
        note_input(file.fileno(), shown(location))
    return _Guarded(shown(location), file)


def _entry(file_system: Any, path: str) -> dict[str, Any] | None:
    """Return what the storage knows of a file or folder, or None if the path is a glob.

    This asks `info`, because `isfile` and `exists` answer "no" to a refused connection or wrong credentials too.
    """
    if is_web(path) and without_query(path).endswith("/") and not glob.has_magic(path):
        return {"type": "directory"}  # a web server's index page looks like any other file
    try:
        return dict(file_system.info(path))
    except FileNotFoundError as error:
        if _is_missing(error) and glob.has_magic(without_query(path)):
            return None
        raise


def _stored(name: str, file_system: Any, path: str, entry: dict[str, Any]) -> StoredFile:
    if "ino" in entry:  # it is on this machine, whatever URL led to it
        note_input(entry["name"], name)
    marks = tuple(str(entry[mark]) for mark in _CHANGE_MARKS if mark in entry)
    return StoredFile(name, entry.get("size"), marks, file_system, path)


def _web_options(location: str) -> dict[str, Any]:
    require_extra("batch", "aiohttp")
    import aiohttp

    timeout = aiohttp.ClientTimeout(total=None, sock_connect=_SILENCE_SECONDS, sock_read=_SILENCE_SECONDS)
    # With its own small buffer, aiohttp would stop downloading whenever we are busy with the packets that came before.
    client = {"timeout": timeout, "read_bufsize": _LARGEST_REQUEST_BYTES // 4}
    # A signature covers the URL as it is spelt, so aiohttp must not quote a presigned one afresh.
    return {"encoded": location != without_query(location), "client_kwargs": client}


def _real(error: BaseException) -> BaseException:
    """Return the true cause of a failed web request, which fsspec reports as a missing file."""
    is_wrapper = isinstance(error, FileNotFoundError) and is_web(str(error))
    return error.__cause__ if is_wrapper and error.__cause__ else error


def _is_missing(error: BaseException) -> bool:
    return isinstance(_real(error), FileNotFoundError) or getattr(_real(error), "status", None) == 404


def _cause(error: BaseException) -> str:
    error = _real(error)
    if _is_missing(error):
        return "no such bucket" if "bucket does not exist" in str(error) else "no such file"
    if isinstance(status := getattr(error, "status", None), int):
        return f"the server answered {status} {getattr(error, 'message', '')}".strip()
    if type(error).__module__.startswith("aiohttp") and isinstance(error, ValueError):
        return "it is not a valid URL"  # aiohttp's message is the bare URL, in a form that may not be recognised
    text = without_secrets(getattr(error, "strerror", None) or str(error)).strip() or type(error).__name__
    return f"access denied: {text}" if isinstance(error, PermissionError) and not error.errno else text


class _Guarded(io.RawIOBase):
    """An fsspec file whose failures are `InputError`s."""

    def __init__(self, name: str, file: Any) -> None:
        self._name, self._file = name, file

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        with storage_errors(self._name, "read it"):
            self._file.seek(offset, whence)
            return int(self._file.tell())

    def readinto(self, target: Any, /) -> int:
        piece = self._fetch(len(target))
        target[: len(piece)] = piece
        return len(piece)

    def close(self) -> None:
        with contextlib.suppress(Exception):  # nothing was written, so nothing can be lost
            self._file.close()
        super().close()

    def _fetch(self, size_bytes: int) -> bytes | memoryview:
        with storage_errors(self._name, "read it"):
            return bytes(self._file.read(size_bytes))


class _Download(_Guarded):
    """A file that is read once from start to end, in requests that grow."""

    def __init__(self, name: str, file: Any, size_bytes: int | None) -> None:
        super().__init__(name, file)
        self._size_bytes, self._received_bytes = size_bytes or 0, 0
        self._unread = memoryview(b"")
        self._request_bytes = _FIRST_REQUEST_BYTES

    def seekable(self) -> bool:
        return False

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        raise io.UnsupportedOperation("seek")

    def _fetch(self, size_bytes: int) -> memoryview:
        if not self._unread:
            self._unread = memoryview(super()._fetch(self._request_bytes))
            self._received_bytes += len(self._unread)
            if not self._unread and self._received_bytes < self._size_bytes:
                raise InputError(
                    f"{self._name}: the download ended after {self._received_bytes:,} of {self._size_bytes:,} bytes"
                )
            self._request_bytes = min(2 * self._request_bytes, _LARGEST_REQUEST_BYTES)
        piece, self._unread = self._unread[:size_bytes], self._unread[size_bytes:]
        return piece
