"""What a user names as a capture: a file, a pipe, or the files of a rotated set. Files may be at a URL."""

import contextlib
import glob
import io
import os
import re
import stat
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pcapmp.capture.containers import pcap, pcapng
from pcapmp.capture.containers.compression import decompressed
from pcapmp.capture.containers.container import Container
from pcapmp.capture.containers.interfaces import Interfaces
from pcapmp.capture.containers.streams import DamageError, NotACaptureError, Peekable, Replayable
from pcapmp.capture.containers.window import Window
from pcapmp.capture.frames import FRAME
from pcapmp.errors import InputError, Notice
from pcapmp.io.guard import note_input
from pcapmp.io.remote import StoredFile, list_files
from pcapmp.io.urls import is_url, name_of

_PROBE_BYTES = 64 << 10  # read at a time while looking for a file's first packet
_TAR_MAGIC_AT = 257
_CONVERT = "convert it with `editcap -F pcapng`"
_FOREIGN = {
    b"snoop\0": f"a snoop capture; {_CONVERT}",
    b"GMBU": f"a Network Monitor capture; {_CONVERT}",
    b"XCP\0": f"a Sniffer capture; {_CONVERT}",
    b"PK\3\4": "a zip archive; unpack it",
    b"7z\xbc\xaf": "a 7z archive; unpack it",
    b"\x02\x21\x4c\x18": "in the legacy lz4 format; pipe it through `lz4 -dc`",
    b"version https://git-lfs": "a Git LFS pointer; run `git lfs pull`",
    b"\xff\xfe": "UTF-16 text, as PowerShell's > makes of a capture; write it with -w",
}


class Part:
    """One file or pipe. It can be read from its start any number of times; a pipe, only while it keeps its bytes."""

    def __init__(self, path: str | StoredFile) -> None:
        self._path = path
        self.name = "standard input" if path == "-" else path.name if isinstance(path, StoredFile) else name_of(path)
        self.size: int | None = None
        self.pipe: Replayable | None = None
        self.format = ""
        self.first_ns = 0  # known for the files of a set that have packets
        self._file: Any = None
        self._stored: Peekable | None = None
        with self.blamed():
            if isinstance(path, StoredFile):
                self.size = path.size_bytes
            elif path == "-":
                if sys.stdin is None or sys.stdin.isatty():
                    raise DamageError("nothing is piped in")
                with contextlib.suppress(io.UnsupportedOperation, AttributeError):  # a stand-in has no descriptor
                    note_input(sys.stdin.fileno(), "that is redirected to standard input")
                # Not through Python's buffer: it aborts the process at exit if a thread is still waiting in it.
                self.pipe = Replayable(getattr(sys.stdin.buffer, "raw", sys.stdin.buffer))  # type: ignore[arg-type]
            elif stat.S_ISREG((status := Path(path).stat()).st_mode):
                self.size = status.st_size
                note_input(path, self.name)
            else:
                self._file = Path(path).open("rb", buffering=0)  # noqa: SIM115
                self.pipe = Replayable(self._file)

    @property
    def bytes_read(self) -> int:
        return self._stored.bytes_read if self._stored else 0

    @contextlib.contextmanager
    def opened(self, interfaces: Interfaces, window_bytes: int | None = None) -> Iterator[Container]:
        """Yield the file's reader, at its start."""
        with contextlib.ExitStack() as stack:
            if self.pipe:
                self.pipe.rewind()
            self._stored = Peekable(self.pipe or stack.enter_context(self._open()))
            try:
                stream, compressions = decompressed(self._stored)
            except EOFError:
                raise NotACaptureError("the compressed data is cut short before the first packet") from None
            container = _container(Window(stream, window_bytes), interfaces)
            self.format = ", ".join([container.name, *reversed(compressions)])
            yield container

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """Turns what goes wrong into an InputError that names this file."""
        try:
            yield
        except DamageError as error:
            raise InputError(f"{self.name}: {error}") from error
        except OSError as error:
            raise InputError(f"{self.name}: {(error.strerror or str(error)).lower()}") from error

    def close(self) -> None:
        if self._file:
            self._file.close()

    def _open(self) -> io.RawIOBase:
        return self._path.open() if isinstance(self._path, StoredFile) else Path(self._path).open("rb", buffering=0)


def find_parts(source: str) -> tuple[list[Part], list[Notice]]:
    """Return the files that `source` names, in order of their first packets, and warnings on those left out."""
    if "\0" in source or not source:
        raise InputError(f"{name_of(source)!r} is not a file name")
    if os.path.isdir(source):  # noqa: PTH112 (Path.is_dir raises on names that are too long)
        paths = glob.glob(os.path.join(glob.escape(source), "*"))  # noqa: PTH118, PTH207
    elif source == "-" or os.path.lexists(source):
        return [Part(source)], []
    elif is_url(source):
        files = {file.name: Part(file) for file in list_files(source)}
        return (list(files.values()), []) if list(files) == [name_of(source)] else _rotated_set(source, files)
    elif re.search(r"[*?[]", source):
        paths = glob.glob(source, recursive=True)  # noqa: PTH207
    else:
        return [Part(source)], []
    paths = [path for path in paths if not Path(path).is_dir()]
    return _rotated_set(source, {path: Part(path) if _is_file(path) else None for path in paths})


def _is_file(path: str) -> bool:
    return Path(path).is_file() or Path(path).is_symlink()  # a broken link is to be reported, and not passed over


def _rotated_set(source: str, found: Mapping[str, Part | None]) -> tuple[list[Part], list[Notice]]:
    """Return the captures among what a folder or a glob holds, given by name. None stands for a device or the like."""
    parts: list[Part] = []
    strangers: list[str] = []
    for path in sorted(found, key=_natural_order):
        part = found[path]
        start_ns = _first_time_ns(part) if part and not part.pipe else None
        if part and start_ns is not None:
            part.first_ns = start_ns
            parts.append(part)
        else:
            strangers.append(part.name if part else path)
    if not parts:
        raise InputError(f"{name_of(source)}: no pcap or pcapng file {'among these' if found else 'is there'}")
    listed = ", ".join(strangers[:3]) + (f" and {len(strangers) - 3:,} more" if len(strangers) > 3 else "")
    warnings = [Notice("skipped", f"Left out, as empty or not a capture: {listed}.")] if strangers else []
    return sorted(parts, key=lambda part: part.first_ns), warnings


def _natural_order(path: str) -> list[tuple[int, str]]:
    """Sorts 2 before 10, for files that start at one time: `tcpdump -C` numbers them without leading zeros."""
    return [(len(piece) if piece.isdigit() else 0, piece) for piece in re.split(r"(\d+)", path)]


def _first_time_ns(part: Part) -> int | None:
    """Return the time of a file's first packet: 0 if it has none, and None if the file is no capture."""
    with part.blamed(), contextlib.suppress(NotACaptureError), part.opened(Interfaces(), _PROBE_BYTES) as container:
        for frames in container.frames(np.empty(64, FRAME)):
            if len(times_ns := frames["time_ns"][frames["time_fault"] == 0]):
                return int(times_ns[0])
        return 0
    return None


def _container(window: Window, interfaces: Interfaces) -> Container:
    start = window.peek(_TAR_MAGIC_AT + 5)
    if start[:4] in pcap.MAGICS:
        return pcap.Pcap(window, interfaces)
    if start[:4] == pcapng.MAGIC:
        return pcapng.Pcapng(window, interfaces)
    if not start:
        raise NotACaptureError("is empty")
    known = next((f"it is {what}" for magic, what in _FOREIGN.items() if start.startswith(magic)), None)
    if start[_TAR_MAGIC_AT:] == b"ustar":
        known = "it is a tar archive; unpack it"
    hint = known or f"it starts with {start[:4].hex(' ')}; if Wireshark opens it, {_CONVERT}"
    raise NotACaptureError(f"not a pcap or pcapng capture: {hint}")
