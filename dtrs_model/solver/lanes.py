"""Arithmetic on eight floats at a time, for use inside compiled kernels.

The kernels' inner loops are only a few vectors long. Left to the auto-vectoriser, each would pay
more for its alias checks and scalar tail than for its work. LLVM splits these operations to fit
whatever vector unit the machine has. An operand is a flat float64 array and an offset into it,
and nothing is bounds-checked.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, njit, types

from dtrs_model.arrays import Floats

# Callers leave out an intrinsic's first parameter, which type checkers cannot follow.
intrinsic: Any = extending.intrinsic

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FUSE = ("contract",)
_OPERAND = (types.float64[::1], types.int64)


def padded(count: int) -> int:
    """Round up to whole vectors."""
    return -(-count // LANES) * LANES


@njit(nogil=True, cache=True)
def aligned_zeros(size: int) -> Floats:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(size + LANES)
    skip = (LANES - np.int64(spare.ctypes.data) // 8 % LANES) % LANES
    return spare[skip : skip + size]


def _address(context: Any, builder: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(_OPERAND[0])(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


def _load(context: Any, builder: Any, array: Any, offset: Any) -> Any:
    return builder.load(_address(context, builder, array, offset), typ=_VECTOR, align=8)


def _product(context: Any, builder: Any, operands: Any) -> Any:
    left, right = _load(context, builder, *operands[:2]), _load(context, builder, *operands[2:])
    return builder.fmul(left, right, flags=_FUSE)


def _scaled(context: Any, builder: Any, operands: Any) -> Any:
    lane = ir.IntType(32)
    first = builder.insert_element(_VECTOR(ir.Undefined), operands[0], lane(0))
    spread = builder.shuffle_vector(first, first, ir.VectorType(lane, LANES)(None))
    return builder.fmul(spread, _load(context, builder, *operands[1:]), flags=_FUSE)


def _writer(value_of: Callable[..., Any], add: bool) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = value_of(context, builder, args[2:])
        if add:
            value = builder.fadd(_load(context, builder, *args[:2]), value, flags=_FUSE)
        builder.store(value, _address(context, builder, *args[:2]), align=8)
        return context.get_dummy_value()

    return generate


@intrinsic
def set_product(typing: Any, out: Any, at: Any, a: Any, i: Any, b: Any, j: Any) -> Any:
    """out[at:] = a[i:] * b[j:]"""
    return types.void(*_OPERAND * 3), _writer(_product, add=False)


@intrinsic
def add_product(typing: Any, out: Any, at: Any, a: Any, i: Any, b: Any, j: Any) -> Any:
    """out[at:] += a[i:] * b[j:]"""
    return types.void(*_OPERAND * 3), _writer(_product, add=True)


@intrinsic
def set_scaled(typing: Any, out: Any, at: Any, scale: Any, a: Any, i: Any) -> Any:
    """out[at:] = scale * a[i:]"""
    return types.void(*_OPERAND, types.float64, *_OPERAND), _writer(_scaled, add=False)


@intrinsic
def add_scaled(typing: Any, out: Any, at: Any, scale: Any, a: Any, i: Any) -> Any:
    """out[at:] += scale * a[i:]"""
    return types.void(*_OPERAND, types.float64, *_OPERAND), _writer(_scaled, add=True)


@intrinsic
def dot(typing: Any, a: Any, i: Any, b: Any, j: Any) -> Any:
    """sum(a[i:] * b[j:])"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, lane, half = _product(context, builder, args), ir.IntType(32), LANES // 2
        while half:
            mask = ir.VectorType(lane, half)
            low = builder.shuffle_vector(vector, vector, mask(list(range(half))))
            high = builder.shuffle_vector(vector, vector, mask(list(range(half, 2 * half))))
            vector, half = builder.fadd(low, high), half // 2
        return builder.extract_element(vector, lane(0))

    return types.float64(*_OPERAND * 2), generate
