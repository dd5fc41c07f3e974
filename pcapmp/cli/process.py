"""Settings that the command makes before it loads its libraries, most of them to start and end sooner.

They affect the whole process, so only the command line makes them. As a library, pcapmp leaves its host's alone.
"""

import contextlib
import ctypes
import functools
import gc
import io
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

_OBJECTS_BETWEEN_COLLECTIONS = 1_000_000
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
# The arrays of a batch or a round have a few megabytes each, and all those of one thread some tens.
_LARGEST_KEPT_BYTES, _MOST_KEPT_BYTES = 8 << 20, 64 << 20


def tune() -> None:
    """Set up the garbage collector, the allocator and the environment. Call this before the heavy libraries load."""
    # Importing those libraries makes many objects and no garbage, so collect garbage seldom.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on the cores that read the captures
    # NumPy asks for huge pages by default. A virtual machine hands free huge pages back to its host, and then waits
    # long for each one that it wants again, so ordinary pages are quicker there.
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    _keep_freed_memory()


def _keep_freed_memory() -> None:
    """Stop glibc from handing each batch's arrays back to the system, which must then clear new pages for the next.

    That takes 6 % off an analysis of 10,000 flows.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_KEPT_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT_BYTES)


class _Unfailing(io.FileIO):
    """A descriptor that drops what it cannot write."""

    def write(self, data: Any, /) -> int:
        with contextlib.suppress(OSError):
            return super().write(data) or len(data)
        return len(data)


def steady_streams() -> None:
    """Keep a full or closed standard error from ending the command with Python's status 1, which here means reject."""
    for name in "stdout", "stderr":
        if getattr(sys, name) is None:  # it was closed, as by `2>&-`
            setattr(sys, name, Path(os.devnull).open("w"))  # noqa: SIM115
    with contextlib.suppress(AttributeError):
        sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
    with contextlib.suppress(OSError):
        if not sys.stderr.isatty():  # a terminal does not fill up, and that of Windows needs Python's own stream
            raw = _Unfailing(sys.stderr.fileno(), "w", closefd=False)
            sys.stderr = io.TextIOWrapper(raw, sys.stderr.encoding, "backslashreplace", line_buffering=True)


class _NoPandas:
    """An import hook that makes pandas look absent.

    The usual way, `sys.modules["pandas"] = None`, does not work: Arrow's compiled code takes that None for the module.
    """

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name=name)


def with_preparations(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command in what must happen after its arguments are parsed, and before it loads its libraries."""

    @functools.wraps(command)
    def prepared(**values: Any) -> None:
        if "pandas" not in sys.modules:
            _start_arrow_without_pandas()
        command(**values)

    return prepared


def _start_arrow_without_pandas() -> None:
    """Save the time of importing pandas, which no command uses.

    When Arrow makes its first array, it imports pandas if that is installed. It looks only once, so we make an array
    while pandas is hidden.
    """
    import pyarrow as pa

    sys.meta_path.insert(0, hidden := _NoPandas())
    try:
        pa.array([0])
    finally:
        sys.meta_path.remove(hidden)


def leave(status: int) -> None:
    """Exit without a last search for garbage."""
    gc.freeze()
    sys.exit(status)
