"""Keeps kernels' machine code on disk.

A kernel must be compiled again after a change to any subroutine or constant that it uses. So each module's kernels lie
in a folder that is named for a hash of all the source that the module imports, and of the compiler's own.
"""

import contextlib
import functools
import hashlib
import importlib.util
import os
import re
import sys
import tempfile
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import platformdirs

import pcapmp
from pcapmp.runtime.machine_code import processor

_PACKAGE = Path(pcapmp.__file__).parent
_COMPILER, _LANES = "pcapmp.runtime.compiler", "pcapmp.runtime.lane_instructions"
# A pattern finds the imports, because parsing every source file would delay each start. The tests compare the two.
_FROM_IMPORT = re.compile(r"\nfrom (pcapmp[\w.]*|\.[\w.]*) import (\([^)]*\)|.*)")
_PLAIN_IMPORT = re.compile(r"\nimport (pcapmp[\w.]*)")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def file_for(function: Callable[..., Any], form: Hashable) -> Path | None:
    """Return where the kernel for arguments of this form belongs, or None if no folder can be written."""
    name = f"{function.__name__}-{hashlib.sha256(repr((function.__qualname__, form)).encode()).hexdigest()[:16]}.o"
    return None if (folder := folder_for(function.__module__)) is None else folder / name


def read(file: Path) -> bytes | None:
    """Return the file's code, or None if it is missing or damaged. Damaged code would crash the process."""
    try:
        stored = file.read_bytes()
    except OSError:
        return None
    checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return code if hashlib.sha256(code).digest() == checksum else None


def write(file: Path, code: bytes) -> None:
    """Store the code in a file that gets its name once whole. A full disk is no error: the next run compiles again."""
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=file.parent) as staging:
        written = Path(staging, file.name)
        written.write_bytes(hashlib.sha256(code).digest() + code)
        written.replace(file)


@functools.cache
def folder_for(module: str) -> Path | None:
    """Return the folder for a module's kernels, or None if no folder can be written."""
    digest = hashlib.sha256(repr((os.environ.get("NUMBA_BOUNDSCHECK"), processor(), sys.version)).encode())
    digest.update(b"".join(_sources(module, _sources(_COMPILER, _sources(_LANES, {}))).values()))
    for root in _roots():
        folder = Path(root, f"{module}-{digest.hexdigest()[:16]}")
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(folder, os.W_OK):
            return folder
    return None


def _roots() -> Iterator[Path]:
    """Yield where kernels may be kept, best first. Loading one runs its code, so no shared folder is listed."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    else:
        # A container's user may have neither HOME nor a passwd entry. platformdirs then raises, or leaves "~" as it is.
        with contextlib.suppress(RuntimeError, KeyError, OSError):
            if (own := Path(platformdirs.user_cache_dir("pcapmp"))).is_absolute():
                yield own
    yield _PACKAGE / "__pycache__"


def _sources(module: str, found: dict[str, bytes]) -> dict[str, bytes]:
    """Return a hash of the text of a module and of all that it imports from the package, by name."""
    if module not in found and (source := _source(module)):
        found[module] = source.digest
        for imported in source.imports:
            _sources(imported, found)
    return found


class _Source(NamedTuple):
    digest: bytes
    imports: list[str]  # the modules that it imports as it loads. `from a import b` counts as both a and a.b


@functools.cache
def _source(module: str) -> _Source | None:
    """Return a module's hash and imports, or None where the name is that of a function or a class."""
    stem = _PACKAGE.parent.joinpath(*module.split("."))
    path = stem / "__init__.py" if _is_package(module) else stem.with_suffix(".py")
    package = module if _is_package(module) else module.rpartition(".")[0]
    if not path.is_file():
        return None
    text = "\n" + path.read_text(encoding="utf-8")
    imports: list[str] = _PLAIN_IMPORT.findall(text)
    for source, names in _FROM_IMPORT.findall(text):
        imports.append(absolute := importlib.util.resolve_name(source, package))
        if _is_package(absolute):
            imports += [f"{absolute}.{name}" for name in re.findall(r"\w+", names)]
    return _Source(hashlib.sha256(text.encode()).digest(), imports)


@functools.cache
def _is_package(module: str) -> bool:
    return _PACKAGE.parent.joinpath(*module.split(".")).is_dir()
