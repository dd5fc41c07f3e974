"""Locks between processes. The system drops each when its process ends, so a kill leaves nothing to clear up."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from pcapmp.errors import InputError
from pcapmp.io.guard import check_same_kind

if sys.platform != "win32":
    import fcntl

_PATIENCE_SECONDS = 120  # a turn at a file takes well under a second, so this allows for a queue of hundreds


@contextlib.contextmanager
def folder_lock(folder: Path, *, wait: bool = False) -> Iterator[bool | None]:
    """Lock a folder, and yield True; False if another has the lock; or None if the file system has no locks."""
    if sys.platform == "win32":
        yield None
    else:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
                locked: bool | None = True
            except OSError as error:
                locked = False if isinstance(error, BlockingIOError) else None
            yield locked
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def sole_writer(folder: str | os.PathLike[str]) -> Iterator[None]:
    """Keep a local folder, which must exist, for this run alone. Raise `InputError` at once if another run has it."""
    with folder_lock(Path(folder)) as locked:
        if locked is False:
            raise InputError(f"{folder}: another run is writing here; wait for it, or choose another folder")
        yield


@contextlib.contextmanager
def turn_at(file: Path) -> Iterator[None]:
    """Wait until no other process or thread is reading and rewriting a file, and keep them out during the block.

    The file itself cannot carry the lock, because each rewrite replaces it. So an empty SQLite database lies hidden
    beside it, and the turn is a transaction on that. SQLite's locks work on every system, and on most network drives.
    """
    import sqlite3

    check_same_kind(file, None, file)  # first, so that no lock is left in a result's folder
    lock = file.with_name(f".{file.name[:50]}.lock")
    with contextlib.ExitStack() as stack:
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            database = stack.enter_context(contextlib.closing(sqlite3.connect(lock, _PATIENCE_SECONDS)))
            with contextlib.suppress(OSError):
                lock.chmod(file.parent.stat().st_mode & 0o666)  # whoever may replace the file may take a turn
            # SQLite opens a file that it may not write for reading, and then takes no lock. Writing shows that up.
            database.executescript("BEGIN IMMEDIATE; PRAGMA user_version = 1")
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"{file}: cannot be locked ({getattr(error, 'strerror', None) or error})") from error
        yield
