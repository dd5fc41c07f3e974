"""Loads a kernel's machine code and calls it. This needs LLVM, but not numba.

The code is a line with a name, and then an object file with one C function: `int64 name(int64 *arguments, int64
*results)`. That returns the number of results that it wrote, or FAILED. The arguments are 64-bit words, end to end:

    a number   itself
    an array   the address of NumPy's object, from which the function reads the data, the shape and the strides
    a tuple    each of its items
    None       nothing

That relies on the layout of NumPy's object, which `can_pass_arrays` checks before any code is loaded.

Measured gain: `pcapmp analyze` starts 0.4 s sooner than if it imported numba and loaded the kernels from numba's cache.
"""

import ctypes
import functools
import struct
import sys
import threading
from collections.abc import Callable, Hashable
from typing import Any, cast

import llvmlite.binding as llvm
import numpy as np

FAILED, MOST_RESULTS = -1, 8

Words = list[int]
Entry = Callable[[Words], list[int] | None]  # gives the results, or None if the kernel raised an exception

_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p, ctypes.c_void_p)  # a call releases the GIL
_RESULTS = ctypes.c_int64 * MOST_RESULTS
# The flags of an array that decide its numba type, with their bits in NumPy's C interface.
_FLAG_BITS = {"c_contiguous": 0x0001, "f_contiguous": 0x0002, "aligned": 0x0100, "writeable": 0x0400}
_LAYOUT_FLAGS = sum(_FLAG_BITS.values())
_LOCK = threading.Lock()

ARRAY_FIELDS_OFFSET = object.__basicsize__  # the fields follow the header that every Python object has


class _ArrayFields(ctypes.Structure):
    """The first fields of NumPy's PyArrayObject, which are all that a kernel reads of it."""

    _fields_ = (
        ("data", ctypes.c_void_p),
        ("nd", ctypes.c_int32),
        ("dimensions", ctypes.POINTER(ctypes.c_int64)),
        ("strides", ctypes.POINTER(ctypes.c_int64)),
    )


@functools.cache
def can_pass_arrays() -> bool:
    """Return whether this Python and this NumPy keep an array's fields where the machine code will read them.

    A later NumPy may move them, and cached code would then read stray memory. The check takes some microseconds.
    """
    if sys.implementation.name != "cpython" or ctypes.sizeof(ctypes.c_void_p) != 8:  # `id` must be a 64-bit address
        return False
    if np.ndarray.__basicsize__ < ARRAY_FIELDS_OFFSET + ctypes.sizeof(_ArrayFields):
        return False
    grid = np.zeros((3, 5), np.int16)
    unaligned = np.frombuffer(bytes(9), np.int32, offset=1)  # and read-only
    trials: list[np.ndarray[Any, Any]] = [grid, grid.T, grid[::-2, 1:], unaligned]
    return all(map(_is_laid_out_as_expected, trials))


def _is_laid_out_as_expected(array: np.ndarray[Any, Any]) -> bool:
    fields = _ArrayFields.from_address(id(array) + ARRAY_FIELDS_OFFSET)
    # The pointers are followed only once the plain fields have shown that this is the right structure.
    if (fields.data, fields.nd) != (array.__array_interface__["data"][0], array.ndim):
        return False
    flags = sum(bit for name, bit in _FLAG_BITS.items() if getattr(array.flags, name))
    found = tuple(fields.dimensions[: array.ndim]), tuple(fields.strides[: array.ndim]), array.flags.num & _LAYOUT_FLAGS
    return found == (array.shape, array.strides, flags)


def flatten(value: Any, words: Words) -> Hashable:
    """Append the value's words, and return its *form*: all that decides which machine code can take it."""
    if isinstance(value, np.ndarray):
        words.append(id(value))
        return value.dtype, value.ndim, value.flags.num & _LAYOUT_FLAGS
    if isinstance(value, tuple):
        return type(value), *[flatten(item, words) for item in value]
    if isinstance(value, float):
        words += struct.unpack("q", struct.pack("d", value))
    elif isinstance(value, int | np.integer | np.bool_):
        words.append(int(value))
    elif value is not None:
        raise TypeError(f"a kernel takes numbers, arrays and tuples of them, and no {type(value).__name__}")
    return cast(Hashable, type(value))


@functools.cache
def processor() -> tuple[str, str]:
    """Return the name of this machine's processor and its features. Machine code runs only where both are the same."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot read them on every system
        features = ""
    return llvm.get_host_cpu_name(), features


def target_machine() -> Any:
    """Return LLVM's code generator for this processor."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(*processor(), opt=3, jit=True)


def load(code: bytes) -> Entry:
    """Link the code into this process for good, and return a function that calls it."""
    name, _, object_file = code.partition(b"\n")
    with _LOCK:
        _linker().add_object_file(llvm.ObjectFileRef.from_data(object_file))
        _linker().finalize_object()
        function = _FUNCTION(_linker().get_function_address(name.decode()))

    def entry(words: Words) -> list[int] | None:
        results = _RESULTS()
        count = function(struct.pack(f"{len(words)}q", *words), results)
        return None if count == FAILED else results[:count]

    return entry


@functools.cache
def _linker() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
