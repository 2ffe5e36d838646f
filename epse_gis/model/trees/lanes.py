"""Vector instructions for numba: 64 bytes of an array as one value.

LLVM turns each operation into what the processor has, be it SSE2, AVX2, AVX-512 or NEON.
Numba's cache does not notice a change to this file: delete `__pycache__` after one.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

from epse_gis.arrays import Array

VECTOR_BYTES = 64

intrinsic: Any = extending.intrinsic  # its own annotation counts the first parameter as an argument


def aligned(shape: tuple[int, ...], dtype: type) -> Array:
    """An empty array for vectors. One that straddles two cache lines is slow to load."""
    size = math.prod(shape)
    items: Array = np.empty(size + VECTOR_BYTES, dtype)
    return items[-items.ctypes.data % VECTOR_BYTES // items.itemsize :][:size].reshape(shape)


class _Vector(types.Type):
    def __init__(self, item: Any) -> None:
        self.item, self.lanes = item, VECTOR_BYTES * 8 // item.bitwidth
        super().__init__(f"{self.lanes} lanes of {item}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        item = manager.lookup(vector.item).get_value_type()
        super().__init__(manager, vector, ir.VectorType(item, vector.lanes))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = signature.args[0]
    data = context.make_array(array)(context, builder, arguments[0]).data
    start = context.cast(builder, arguments[1], signature.args[1], types.intp)
    vector = context.get_value_type(_Vector(array.dtype))
    return builder.bitcast(builder.gep(data, [start]), vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """The vector that begins at an item of a contiguous array. Bounds are not checked."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=1)

    return _Vector(array.dtype)(array, start), code


@intrinsic
def store(_: Any, array: Any, start: Any, vector: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=1)

    return types.void(array, start, _Vector(array.dtype)), code


@intrinsic
def repeated(_: Any, word: Any) -> Any:
    """A 16-bit word in every lane."""
    vector = _Vector(types.uint16)

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        blank, number = context.get_value_type(vector)(None), ir.IntType(32)
        first = builder.insert_element(blank, arguments[0], number(0))
        return builder.shuffle_vector(first, blank, ir.VectorType(number, vector.lanes)(None))

    return vector(types.uint16), code


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def by_lane(_: Any, left: Any, right: Any) -> Any:
        return left(left, left), lambda _, builder, __, pair: getattr(builder, instruction)(*pair)

    @overload(symbol)
    def on_vectors(left, right):  # type: ignore[no-untyped-def]  # numba compares the signatures
        if isinstance(left, _Vector) and left == right:
            return lambda left, right: by_lane(left, right)
        return None


_define(operator.and_, "and_")
_define(operator.or_, "or_")
_define(operator.xor, "xor")
_define(operator.lshift, "shl")
_define(operator.rshift, "lshr")
_define(operator.add, "fadd")
