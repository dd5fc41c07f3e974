"""The machine instructions for `lanes`, in LLVM's terms. Only the compiler imports this module."""

import functools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from pcapmp.runtime import lanes


class _Lanes(types.Type):  # type: ignore[misc]
    """numba's type for so many lanes."""

    def __init__(self, count: int) -> None:
        super().__init__(f"Lanes{count}")
        self.vector = ir.VectorType(ir.DoubleType(), count)


@functools.cache  # numba must be told only once
def define() -> None:
    """Tell numba the type, and each function's instructions."""
    register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))
    type_callable(lanes.lanes_of)(lambda context: _type_of_lanes)
    lower_builtin(lanes.lanes_of, types.Any, types.Any)(_lanes_of)
    type_callable(lanes.store)(lambda context: lambda array, kind: types.void if _holds_floats(array) else None)
    lower_builtin(lanes.store, types.Array, _Lanes)(_store)
    operations: dict[Any, Callable[..., Any]] = {
        operator.add: ir.IRBuilder.fadd,
        operator.sub: ir.IRBuilder.fsub,
        operator.mul: ir.IRBuilder.fmul,
        lanes.larger: lambda builder, one, other: builder.select(builder.fcmp_ordered(">", one, other), one, other),
    }
    for function, instruction in operations.items():
        type_callable(function)(lambda context: _type_of_operation)
        for operands in (_Lanes, _Lanes), (_Lanes, types.float64), (types.float64, _Lanes):
            lower_builtin(function, *operands)(functools.partial(_operate, instruction))


def _holds_floats(kind: Any) -> bool:
    return isinstance(kind, types.Array) and (kind.dtype, kind.ndim, kind.layout) == (types.float64, 1, "C")


def _type_of_lanes(values: Any, count: Any) -> Any:
    """Return None for a count that is not known to be constant. numba then asks again, with its value."""
    if isinstance(count, types.IntegerLiteral) and (values == types.float64 or _holds_floats(values)):
        return _Lanes(count.literal_value)(values, count)
    return None


def _type_of_operation(one: Any, other: Any) -> Any:
    """Return the lanes among the operands, or None if the operation is not one of theirs."""
    kinds = {one, other} - {types.float64}
    return kind if len(kinds) == 1 and isinstance(kind := kinds.pop(), _Lanes) else None


def _lanes_of(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = signature.return_type.vector
    if signature.args[0] == types.float64:
        return _in_every_lane(builder, vector, arguments[0])
    return builder.load(_address(context, builder, signature.args[0], arguments[0], vector), align=8)


def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, values = arguments
    builder.store(values, _address(context, builder, signature.args[0], array, values.type), align=8)
    return context.get_dummy_value()


def _operate(instruction: Callable[..., Any], context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = signature.return_type.vector
    operands = [each if each.type == vector else _in_every_lane(builder, vector, each) for each in arguments]
    return instruction(builder, *operands)


def _in_every_lane(builder: Any, vector: Any, value: Any) -> Any:
    word = ir.IntType(32)
    first = builder.insert_element(vector(None), value, word(0))
    return builder.shuffle_vector(first, first, ir.VectorType(word, vector.count)([0] * vector.count))


def _address(context: Any, builder: Any, kind: Any, array: Any, vector: Any) -> Any:
    fields = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, cgutils.intp_t(vector.count - 1), fields.nitems)
    return builder.bitcast(fields.data, vector.as_pointer())
