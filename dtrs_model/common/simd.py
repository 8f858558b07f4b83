"""A vector of sixteen floats that compiled kernels can keep in registers.

The kernels' inner loops are only a few vectors long. Left to the auto-vectoriser, each would pay
more for its alias checks, scalar tail and trips to memory than for its work. LLVM splits these
operations to fit whatever vector unit the machine has. Vectors add, subtract and multiply with
each other. Nothing is bounds-checked.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types

from dtrs_model.common.arrays import Floats
from dtrs_model.common.compiling import kernel

# Callers leave out an intrinsic's first parameter, which type checkers cannot follow.
intrinsic: Any = extending.intrinsic

WIDTH = 16
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _Simd(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Simd")


_SIMD = _Simd()


@extending.register_model(_Simd)
class _InRegisters(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def aligned_zeros(*shape: int) -> Floats:
    """Return (*shape, WIDTH) zeros that start on a cache line, so that no load straddles two.

    NumPy asks for huge pages, which Numba's allocator does not.
    """
    size = math.prod(shape) * WIDTH
    spare = np.zeros(size + 8)
    skip = -spare.ctypes.data // 8 % 8
    return spare[skip : skip + size].reshape(*shape, WIDTH)


@kernel
def aligned_strip(rows: int) -> Floats:
    """Return an unset (rows, WIDTH) table that starts on a cache line."""
    spare = np.empty(rows * WIDTH + 8)
    skip = (8 - np.int64(spare.ctypes.data) // 8 % 8) % 8
    return spare[skip : skip + rows * WIDTH].reshape(rows, WIDTH)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [args[1]])


@intrinsic
def load(typing: Any, table: Any, row: Any) -> Any:
    """Return a row of a contiguous table that is WIDTH wide."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), typ=_VECTOR, align=8)

    return _SIMD(table, types.intp), generate


@intrinsic
def store(typing: Any, table: Any, row: Any, vector: Any) -> Any:
    """Write a row of a contiguous table that is WIDTH wide."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.void(table, types.intp, _SIMD), generate


@intrinsic
def filled(typing: Any, value: Any) -> Any:
    """Return `value` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), args[0], _INDEX(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))

    return _SIMD(types.float64), generate


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """Add up the elements."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, half = args[0], WIDTH // 2
        while half:
            mask = ir.VectorType(_INDEX, half)
            low = builder.shuffle_vector(vector, vector, mask(list(range(half))))
            high = builder.shuffle_vector(vector, vector, mask(list(range(half, 2 * half))))
            vector, half = builder.fadd(low, high), half // 2
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(_SIMD), generate


def _define(operation: Any, instruction: str) -> None:
    @extending.type_callable(operation)
    def result_type(context: Any) -> Any:
        return lambda left, right: _SIMD if left == right == _SIMD else None

    @extending.lower_builtin(operation, _Simd, _Simd)
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=("contract",))


for _operations, _instruction in (
    ((operator.add, operator.iadd), "fadd"),
    ((operator.sub, operator.isub), "fsub"),
    ((operator.mul, operator.imul), "fmul"),
):
    for _operation in _operations:
        _define(_operation, _instruction)
