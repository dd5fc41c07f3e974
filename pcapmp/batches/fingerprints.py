"""How a batch knows, without reading them, that a pair's captures and its stored result have not changed."""

import contextlib
import hashlib
import json
import os
import posixpath
from collections.abc import Mapping
from typing import Any

from pcapmp.api.arguments import AnalysisArguments, recorded_options, stage_options
from pcapmp.batches.pairs import Pair
from pcapmp.errors import InputError
from pcapmp.io.remote import list_files
from pcapmp.io.urls import local_path
from pcapmp.version import __version__


class Fingerprinter:
    """Hashes all that a pair's result depends on, under one set of options."""

    def __init__(self, arguments: AnalysisArguments) -> None:
        self.options: dict[str, Any] = json.loads(json.dumps(recorded_options(*stage_options(arguments))))
        self._packets, self._has_functions = bool(arguments.get("packets")), bool(arguments.get("keys"))

    def of(self, pair: Pair) -> str | None:
        """Return the hash. A URL's signature is no part of it, so a renewed one changes nothing.

        Return None where a change could go unseen: in a key function, or on storage that keeps neither times nor
        ETags. Raise `MissingError` if a capture is gone.
        """
        captures = [list_files(location) for location in pair.captures]
        if self._has_functions or not all(file.change_marks for files in captures for file in files):
            return None
        states = [[(file.name, file.size_bytes, file.change_marks) for file in files] for files in captures]
        return _hashed([__version__, states, self.options, self._packets])

    def other_options(self, stored: Mapping[str, Any]) -> list[str]:
        """Return the options that had another value in a stored result. Those that its release lacked were not set."""
        return [name for name, value in self.options.items() if stored.get(name, _DEFAULTS[name]) != value]


_DEFAULTS = Fingerprinter({}).options


def state_of_result(output: str, pair: Pair) -> str | None:
    """Return a hash of the names, sizes and times of the files of a pair's stored result, or None if it has none."""
    location = posixpath.join(output, pair.folder)
    with contextlib.suppress(OSError, InputError):
        if (folder := local_path(location)) is None:
            files = list_files(location)
            marked = all(file.change_marks for file in files)
            return _hashed([(file.name, file.size_bytes, file.change_marks) for file in files]) if marked else None
        with os.scandir(folder) as entries:  # ten times as quick as fsspec, and an archive has a dozen files a pair
            found = [(entry.name, entry.stat()) for entry in entries]
        return _hashed(sorted((name, status.st_size, status.st_mtime_ns, status.st_ctime_ns) for name, status in found))
    return None


def _hashed(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
