"""Compiles a kernel with numba, into the object file that `machine_code` describes.

Importing numba is slow, so this module is imported only when a kernel is missing from the cache.
"""

import ctypes
import functools
import itertools
import os
import secrets
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from pcapmp.runtime import instructions, machine_code
from pcapmp.runtime.machine_code import ARRAY_FIELDS_OFFSET, FAILED, MOST_RESULTS, target_machine

# Without numba's runtime (NRT), compiled code borrows its arrays and counts no references to them, so it cannot make
# or return one. It then needs nothing of numba in order to run. The counting is also much of the code to compile, and
# in a loop it can take longer than the work itself.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_C_MATHEMATICS = {"sqrt", "cbrt", "pow", "exp", "expm1", "log", "log1p", "log2", "log10", "floor", "ceil", "rint"}
_WORD = ir.IntType(64)
# The fields of a NumPy array that `machine_code.can_pass_arrays` has checked: data, nd, dimensions and strides.
_ARRAY_FIELDS = ir.LiteralStructType([cgutils.voidptr_t, ir.IntType(32), *[cgutils.intp_t.as_pointer()] * 2])

instructions.define()


def add_subroutine(function: Callable[..., Any], inlined: bool) -> None:
    """Let kernels call this function."""
    numba.extending.register_jitable(forceinline=inlined, **_OPTIONS)(function)


def object_code(function: Callable[..., Any], arguments: tuple[Any, ...]) -> bytes:
    """Return the kernel's code for arguments of this form, or no bytes if it cannot be made to run without numba."""
    # On Windows, compiled code finds some of C's functions only through numba.
    return _object_code(function, arguments) if os.name == "posix" and _entries_work() else b""


@functools.cache
def _entries_work() -> bool:
    """Return whether a trial kernel gets its arguments and hands back its results as Python does.

    `_entry` uses parts of numba that are not public: its layout of arrays and tuples, and its way of calling. A later
    numba may change them without any error, so each process that compiles first tries them. Code that is already in the
    cache holds both sides of the call, and no longer depends on numba.
    """
    arguments = np.arange(15, dtype=np.int16).reshape(3, 5)[::-1, 1::2], (-(2**40), -0.5)
    words: machine_code.Words = []
    machine_code.flatten(arguments, words)
    code = _object_code(_trial, arguments)
    return bool(code) and machine_code.load(code)(words) == list(_trial(*arguments))


def _trial(grid: np.ndarray[Any, Any], numbers: tuple[int, float]) -> tuple[int, int, int, int, bool]:
    return grid.shape[0], grid.size, grid[2, 1], numbers[0], numbers[1] == -0.5


def _object_code(function: Callable[..., Any], arguments: tuple[Any, ...]) -> bytes:
    compiled = numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)
    signature = tuple(map(numba.typeof, arguments))
    compiled.compile(signature)
    name = f"kernel_{secrets.token_hex(8)}"  # all kernels of a process share one set of names
    try:
        module = llvm.parse_assembly(compiled.inspect_llvm(signature))
        module.link_in(llvm.parse_assembly(str(_entry(name, compiled.overloads[signature]))))
        module.verify()
    except Exception:
        return b""
    if not all(_is_always_there(each.name) for each in module.functions if each.is_declaration):
        return b""
    for each in (*module.functions, *module.global_variables):
        if not each.is_declaration and each.name != name:
            each.linkage = "internal"
    return f"{name}\n".encode() + bytes(target_machine().emit_object(module))


def _is_always_there(name: str) -> bool:
    """Return whether a function that a kernel calls can be linked without numba: one of LLVM's, or of C's <math.h>."""
    return name.startswith("llvm.") or (name in _C_MATHEMATICS and hasattr(ctypes.CDLL(None), name))


def with_numba(function: Callable[..., Any], folder: str | None) -> Callable[..., Any]:
    """Return the fallback: an ordinary numba function, with numba's own cache in `folder`."""
    # numba reads this setting once, while decorating; other users of numba keep theirs.
    theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder or ""
    try:
        compiled: Callable[..., Any] = numba.njit(function, nogil=True, cache=folder is not None, **_OPTIONS)
    finally:
        numba.config.CACHE_DIR = theirs
    return compiled


def _entry(name: str, kernel: Any) -> ir.Module:
    """Build the C function that rebuilds the arguments from their words, calls the kernel, and stores its results."""
    context, signature = kernel.target_context, kernel.signature
    module = context.create_module(name)
    function = ir.Function(module, ir.FunctionType(_WORD, [_WORD.as_pointer()] * 2), name)
    builder, (given, results) = ir.IRBuilder(function.append_basic_block()), function.args
    words = (builder.load(builder.gep(given, [_WORD(place)])) for place in itertools.count())
    arguments = [_rebuilt(context, builder, kind, words) for kind in signature.args]
    status, returned = context.call_internal_no_propagate(builder, kernel.fndesc, signature, arguments)
    if isinstance(kind := signature.return_type, types.BaseTuple):
        items = [(builder.extract_value(returned, place), each) for place, each in enumerate(kind)]
    else:
        items = [] if kind == types.none else [(returned, kind)]
    if len(items) > MOST_RESULTS or not all(isinstance(each, types.Integer | types.Boolean) for _, each in items):
        raise TypeError(f"cannot return {kind}")
    for place, (item, each) in enumerate(items):
        builder.store(context.cast(builder, item, each, types.int64), builder.gep(results, [_WORD(place)]))
    builder.ret(builder.select(status.is_error, _WORD(FAILED), _WORD(len(items))))
    return module


def _rebuilt(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    """Emit the code that rebuilds one argument from the words that `machine_code.flatten` made of it."""
    if isinstance(kind, types.Array):
        array, item = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
        address = builder.add(next(words), _WORD(ARRAY_FIELDS_OFFSET))
        fields = builder.load(builder.inttoptr(address, _ARRAY_FIELDS.as_pointer()))
        data, _, *lists = cgutils.unpack_tuple(builder, fields, len(_ARRAY_FIELDS.elements))
        shape, strides = ([builder.load(builder.gep(each, [_WORD(n)])) for n in range(kind.ndim)] for each in lists)
        data, size = builder.bitcast(data, item.as_pointer()), context.get_abi_sizeof(item)
        context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
        return array._getvalue()
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_rebuilt(context, builder, each, words) for each in kind])
    if kind == types.none:
        return context.get_dummy_value()
    if kind == types.boolean:
        return builder.icmp_signed("!=", next(words), _WORD(0))
    if kind == types.float64:
        return builder.bitcast(next(words), ir.DoubleType())
    return context.cast(builder, next(words), types.int64, kind)
