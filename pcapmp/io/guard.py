"""The check that stands before every write, so that a slip of the hand destroys no measurement.

One file has many names: a link, a `file://` URL, a glob, standard input. So names are never compared. The functions
that open an input call `note_input`, which records the file's identity, and those that write call `check_replaceable`.
"""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

from pcapmp.errors import InputError

# The first bytes of the files that hold measurements: Parquet, pcapng, pcap of either byte order, and compressed data
_MEASUREMENTS = {
    "a table of a result": (b"PAR1",),
    "a capture": (b"\n\r\r\n", b"\xa1\xb2", b"\xd4\xc3\xb2\xa1", b"\x4d\x3c\xb2\xa1", b"\x34\xcd\xb2\xa1"),
    "a compressed file, perhaps a capture": (b"\x1f\x8b", b"BZh", b"\xfd7zX", b"\x28\xb5\x2f\xfd", b"\x04\x22\x4d\x18"),
}

_Inputs = dict[tuple[int, int], str]  # the name of each input, by its device and inode
# Captures are opened in helper threads, so an input counts for every operation that is under way. An operation's
# inputs restrict only the thread that began it.
_under_way: dict[int, _Inputs] = {}
_inputs: ContextVar[_Inputs] = ContextVar("inputs")


@contextlib.contextmanager
def protecting_inputs() -> Iterator[None]:
    """Within the block, refuse to replace any file that has been read as an input.

    Every command runs in such a block. A whole program does not, since it may well load a result and save it again.
    """
    inputs = dict(_inputs.get({}))
    _under_way[id(inputs)], token = inputs, _inputs.set(inputs)
    try:
        yield
    finally:
        _inputs.reset(token)
        del _under_way[id(inputs)]


def note_input(file: str | os.PathLike[str] | int, name: str) -> None:
    """Record that a local file, given by path or descriptor, is an input. Messages will call it `name`."""
    if _under_way and (identity := _identity(file)):
        for inputs in list(_under_way.values()):
            inputs.setdefault(identity, name)


def check_replaceable(target: Path, shown: object) -> None:
    """Refuse to replace a file that is an input, or a folder that holds one."""
    inputs = _inputs.get({})
    for file in [target, *(target.rglob("*") if inputs else ())]:
        if (identity := _identity(file)) and identity in inputs:
            raise InputError(f"{shown}: would replace the input {inputs[identity]}; choose another output")


def check_same_kind(target: Path, written: Path | None, shown: object) -> None:
    """Refuse to put a file of another kind, such as a report, in the place of a capture or of a result's table.

    `written` is the new file, or None for one that will hold no measurement.
    """
    if (kind := _kind(target)) and (written is None or kind != _kind(written)):
        raise InputError(f"{shown}: is {kind}, which this would destroy; choose another name")


def _kind(path: Path) -> str | None:
    """Say what a file holds if that is a capture or a table, or return None for any other file."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        start = file.read(4)
        return next((kind for kind, magics in _MEASUREMENTS.items() if start.startswith(magics)), None)
    return None


def _identity(file: str | os.PathLike[str] | int) -> tuple[int, int] | None:
    try:
        status = os.stat(file)  # noqa: PTH116 (it may be a descriptor)
    except (OSError, ValueError):
        return None
    return (status.st_dev, status.st_ino) if status.st_ino else None  # some network drives number no files
