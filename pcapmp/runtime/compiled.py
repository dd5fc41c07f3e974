"""The `kernel` decorator: a function that numba compiles to machine code, which runs without the GIL."""

import functools
import logging
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

from pcapmp.runtime import kernel_cache, machine_code

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")

before_compiling: list[Callable[[], None]] = []  # each is called whenever a kernel is to be compiled into the cache

_COMPILING = threading.RLock()
_new_subroutines: list[tuple[Callable[..., Any], bool]] = []  # that numba has not been told of, and whether inlined


def kernel(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """Compile a function that Python calls. It makes no arrays. Division by zero and bounds are not checked.

    It takes numbers, arrays and tuples of them. It returns nothing, an integer, a bool or a tuple of integers.
    """
    return cast(Callable[Parameters, Returned], functools.wraps(function)(_Kernel(function)))


def subroutine(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """Mark a function that kernels call. Called from Python, it is interpreted."""
    _new_subroutines.append((function, False))
    return function


def step(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """Mark a subroutine that runs for every packet, and so is inlined."""
    _new_subroutines.append((function, True))
    return function


class _Kernel:
    """A kernel keeps machine code for each form of arguments that it was called with."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._entries: dict[Hashable, machine_code.Entry] = {}
        self._fallback: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        words: machine_code.Words = []
        form = machine_code.flatten(arguments, words)
        entry = self._entries.get(form) or self._prepare(form, arguments)
        if entry is None:
            return cast(Callable[..., Any], self._fallback)(*arguments)
        if (results := entry(words)) is None:
            raise IndexError(f"{self._function.__name__}: an index is out of bounds")
        if len(results) == 1:
            return bool(results[0]) if self._function.__annotations__.get("return") is bool else results[0]
        return tuple(results) or None

    def _prepare(self, form: Hashable, arguments: tuple[Any, ...]) -> machine_code.Entry | None:
        """Return the machine code, compiled if need be, or None if the kernel has to run through numba."""
        with _COMPILING:
            if self._fallback is None and form not in self._entries:
                file = kernel_cache.file_for(self._function, form)
                if machine_code.can_pass_arrays() and (code := _object_code(self._function, arguments, file)):
                    self._entries[form] = machine_code.load(code)
                else:
                    self._fallback = _compiler().with_numba(self._function, file and str(file.parent))
            return self._entries.get(form)


def _object_code(function: Callable[..., Any], arguments: tuple[Any, ...], file: Path | None) -> bytes:
    """Return the kernel's code from its file in the cache, or compile it and keep it there."""
    code = kernel_cache.read(file) if file else None
    if code is None:
        _announce(kept=file is not None)
        code = cast(bytes, _compiler().object_code(function, arguments))
        if file:
            kernel_cache.write(file, code)
    return code


def _announce(kept: bool) -> None:
    _explain_the_pause("later runs start at once" if kept else "set NUMBA_CACHE_DIR to keep them")
    for listener in before_compiling if kept else ():
        listener()


@functools.cache  # so that it is said only once
def _explain_the_pause(outlook: str) -> None:
    logging.getLogger("pcapmp").warning("Compiling kernels for this machine (up to a minute; %s).", outlook)


def _compiler() -> Any:
    """Import the compiler, which is slow, and tell it of the subroutines."""
    from pcapmp.runtime import compiler, lane_instructions

    lane_instructions.define()
    while _new_subroutines:
        compiler.add_subroutine(*_new_subroutines.pop())
    return compiler
