"""The machine instructions for `words` and `intrinsics`, in LLVM's terms. Only the compiler imports this module."""

import functools
import sys
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from pcapmp.runtime import intrinsics, words

_LINE_BYTES = 64


def define() -> None:
    """Tell numba each function's types and instructions. Call this only once."""
    for load, (size, order) in words.LOADERS.items():
        _define(load, lambda data, at: types.int64(data, types.int64), functools.partial(_load, size, order))
    _define(words.fold, lambda word, factor: types.int64(types.int64, types.int64), _fold)
    _define(words.mix, lambda state, word: types.int64(types.int64, types.int64), _mix)
    _define(intrinsics.prefetch, lambda array, index: types.void(array, types.intp), _prefetch)
    _define(intrinsics.local_zeros, _type_of_local_zeros, _local_zeros)


def _define(function: Callable[..., Any], signature_for: Callable[..., Any], generate: Callable[..., Any]) -> None:
    type_callable(function)(lambda context: signature_for)
    lower_builtin(function, types.Any, types.Any)(generate)


def _load(size: int, order: words.Order, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, at = context.make_array(signature.args[0])(context, builder, arguments[0]), arguments[1]
    if context.enable_boundscheck:
        for index in (at, builder.add(at, at.type(size - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    word = builder.load(builder.bitcast(builder.gep(array.data, [at]), ir.IntType(8 * size).as_pointer()), align=1)
    if size > 1 and order != sys.byteorder:
        word = builder.bswap(word)
    return builder.zext(word, ir.IntType(64))


def _fold(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    narrow, wide = ir.IntType(64), ir.IntType(128)
    product = builder.mul(*(builder.zext(each, wide) for each in arguments))
    return builder.xor(builder.trunc(product, narrow), builder.trunc(builder.lshr(product, wide(64)), narrow))


def _mix(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    word = builder.xor(builder.xor(*arguments), ir.IntType(64)(words.SEED))
    return _fold(context, builder, signature, (word, ir.IntType(64)(words.MULTIPLIER)))


def _prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = signature.args[0]
    data = context.make_array(array)(context, builder, arguments[0]).data
    item = builder.gep(data, [arguments[1]])
    word, size = ir.IntType(32), context.get_abi_sizeof(data.type.pointee)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
    instruction = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch")
    # The start of a record may lie across two lines of the cache.
    for offset in (0, min(size, _LINE_BYTES) - 1) if isinstance(array.dtype, types.Record) else (0,):
        address = builder.gep(builder.bitcast(item, cgutils.voidptr_t), [word(offset)])
        builder.call(instruction, [address, word(0), word(3), word(1)])  # to read, into every level, as data
    return context.get_dummy_value()


def _type_of_local_zeros(count: Any, dtype: Any) -> Any:
    """Return the signature, or None if the count is not known to be constant: numba then asks again with its value."""
    return types.Array(dtype.instance_type, 1, "C")(count, dtype) if isinstance(count, types.IntegerLiteral) else None


def _local_zeros(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, count = signature.return_type, signature.args[0].literal_value
    item = context.get_data_type(kind.dtype)
    room = cgutils.alloca_once(builder, ir.ArrayType(item, count), zfill=True)
    length, size = cgutils.intp_t(count), cgutils.intp_t(context.get_abi_sizeof(item))
    array, data = context.make_array(kind)(context, builder), builder.bitcast(room, item.as_pointer())
    context.populate_array(array, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None)
    return array._getvalue()
