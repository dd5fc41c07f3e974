"""Settings that suit a process of our own, and that a library must not make. They halve the time to start and stop."""

import functools
import gc
import os
import sys
from collections.abc import Callable
from typing import Any

_OBJECTS_BETWEEN_COLLECTIONS = 1_000_000


def tune() -> None:
    """To be called before the heavy libraries load."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)  # importing them makes many objects and no garbage
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on the cores that read the captures


class _NoPandas:
    """An import hook. None in `sys.modules` would not do: compiled modules take that for the module itself."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name=name)


def without_pandas(command: Callable[..., None]) -> Callable[..., None]:
    """Arrow imports pandas, if installed, to make its first array. It asks only once, so we hide pandas for that."""

    @functools.wraps(command)
    def prepared(**values: Any) -> None:
        if "pandas" not in sys.modules:
            import pyarrow as pa

            sys.meta_path.insert(0, _NoPandas)
            try:
                pa.array([0])
            finally:
                sys.meta_path.remove(_NoPandas)
        command(**values)

    return prepared


def leave(status: int) -> None:
    """Exits without a last search for garbage."""
    gc.freeze()
    sys.exit(status)
