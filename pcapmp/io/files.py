"""Local files: reading one within a limit, and writing files and folders so that they appear whole or not at all."""

import contextlib
import ctypes
import errno
import glob
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from pcapmp.errors import InputError
from pcapmp.io.guard import check_replaceable, check_same_kind
from pcapmp.io.locks import folder_lock
from pcapmp.io.urls import is_url, shown

StrPath = str | os.PathLike[str]

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2  # from Linux's <fcntl.h> and <linux/fs.h>


def read_bounded(path: StrPath, largest_bytes: int) -> bytes:
    """Return a file's content, but refuse a file so large that it must be the wrong one, before it fills memory."""
    content = bytearray()
    try:
        with Path(path).open("rb") as file:
            while len(content) <= largest_bytes and (piece := file.read(1 << 20)):
                content += piece
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if len(content) > largest_bytes:
        raise InputError(f"{path}: is larger than {largest_bytes >> 20:,} MiB, which is the limit")
    return bytes(content)


def output_path(path: StrPath) -> Path:
    """Return the place that an output's name leads to, after refusing one that is an input or leads nowhere."""
    if is_url(path):
        raise InputError(f"{shown(str(path))}: only 'pcapmp batch' writes to a URL; name a local path")
    try:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            Path(path).stat()  # fails on a loop of links, or a name that is too long
        target = Path(os.path.realpath(path))
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot write ({getattr(error, 'strerror', None) or error})") from error
    check_replaceable(target, path)
    return target


def output_file(path: StrPath) -> Path:
    """Return the `output_path` of a single file, after refusing a folder or a device."""
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises on names that are too long)
        raise InputError(f"{path}: is a folder; name a file to write")
    target = output_path(path)
    if Path(path).exists() and not Path(path).is_file():
        raise InputError(f"{path}: is a device or a pipe; name a file to write")
    return target


@contextlib.contextmanager
def atomic_file(path: StrPath) -> Iterator[Path]:
    """Yield a path to write, with the same name as `path`, and move it there unless the block fails."""
    target = output_file(path)
    with _staging(target, path) as staging:
        written = staging / Path(path).name
        yield written
        check_replaceable(target, path)  # again, since the block may have opened more inputs
        check_same_kind(target, written, path)
        _flush(written)
        keep_access(target, written)
        written.replace(target)


@contextlib.contextmanager
def atomic_folder(path: StrPath) -> Iterator[Path]:
    """Yield an empty folder, which takes the place of `path` unless the block fails. What was there is deleted."""
    target = output_path(path)
    with _staging(target, path) as staging:
        written = staging / "unfinished"
        written.mkdir()
        yield written
        check_replaceable(target, path)
        for file in written.iterdir():
            _flush(file)
            keep_access(target / file.name, file)
        if not target.exists():
            try:
                written.rename(target)
                return
            except OSError as error:
                if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):  # these mean that another writer came first
                    raise
        keep_access(target, written)
        if not _exchange(written, target):  # then it takes two renames, and for a moment there is no target
            target.rename(staging / "earlier")
            try:
                written.rename(target)
            except BaseException:
                (staging / "earlier").rename(target)
                raise


def keep_access(earlier: Path, new: Path) -> None:
    """Give a new file the mode of the one that it replaces, and its group and owner as far as the system allows."""
    with contextlib.suppress(OSError):
        status = earlier.stat()
        if sys.platform != "win32":
            with contextlib.suppress(OSError):
                os.chown(new, -1, status.st_gid)
                os.chown(new, status.st_uid, -1)
        new.chmod(status.st_mode)


def is_being_swapped(folder: Path) -> bool:
    """Say whether a writer has moved the folder away, and is about to put its own there."""
    return any((staging / "earlier").exists() for staging in _stagings(Path(os.path.realpath(folder))))


def _staging_prefix(target: Path) -> str:
    return f".{target.name[:50]}.pcapmp-partial-"  # a name has 255 bytes at most, and a character up to four


def _stagings(target: Path) -> list[Path]:
    return list(target.parent.glob(glob.escape(_staging_prefix(target)) + "*"))


@contextlib.contextmanager
def _staging(target: Path, name: StrPath) -> Iterator[Path]:
    """Yield a private folder beside the target, so that a rename can move its content into place.

    It is locked while in use. The system drops the lock of a killed process, so a later run can tell an abandoned
    staging folder from a busy one, and delete it.
    """
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        for other in _stagings(target):
            _clear_abandoned(other, target)
        with contextlib.ExitStack() as stack:
            while True:  # until it is locked, a new folder looks abandoned too, and another writer may delete it
                staging = target.with_name(_staging_prefix(target) + secrets.token_hex(4))
                staging.mkdir(0o700)
                stack.callback(shutil.rmtree, staging, ignore_errors=True)
                with contextlib.suppress(FileNotFoundError):
                    stack.enter_context(folder_lock(staging, wait=True))
                if staging.exists():
                    break
            yield staging
    except OSError as error:
        raise InputError(f"{name}: cannot write ({os.strerror(error.errno) if error.errno else error})") from error


def _clear_abandoned(staging: Path, target: Path) -> None:
    with contextlib.suppress(OSError), folder_lock(staging) as locked:
        if locked:
            if (staging / "earlier").exists() and not target.exists():  # killed between the two renames
                (staging / "earlier").rename(target)
            shutil.rmtree(staging)


def _flush(path: Path) -> None:
    """Force a file to disk before its rename. Otherwise a power cut could leave the new name on an empty file."""
    if path.is_file():
        with path.open("rb+") as file:
            os.fsync(file.fileno())


def _exchange(one: Path, other: Path) -> bool:
    """Swap two folders in one step, where the system can (Linux, on most file systems)."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    return bool(rename and rename(_AT_FDCWD, bytes(one), _AT_FDCWD, bytes(other), _RENAME_EXCHANGE) == 0)
