"""Vectors of floats that compiled kernels can keep in registers: sixteen wide, or narrower.

The kernels' inner loops are only a few vectors long. Left to the auto-vectoriser, each would pay
more for its alias checks, scalar tail and trips to memory than for its work. LLVM splits these
operations to fit whatever vector unit the machine has. Vectors add, subtract, multiply and divide
with each other. Nothing is bounds-checked.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.registry import cpu_target

from dtrs_model.common.arrays import Floats
from dtrs_model.common.compiling import kernel

# Callers leave out an intrinsic's first parameter, which type checkers cannot follow.
intrinsic: Any = extending.intrinsic

# The doubles in a wide vector and in a narrow one. An AVX2 register holds four.
WIDTH = 16
LANES = 4
# The doubles in a register of the processor that kernels are compiled for, and at least four.
REGISTER = 8 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[-1] else 4
# The doubles in a cache line, and the bytes in each.
_LINE = 8
_BYTES = 8
_MANTISSA_BITS = 52
_INDEX = ir.IntType(32)
# The bits of sqrt(1/2).
_ROOT_OF_HALF = int(np.sqrt(0.5).view(np.int64))


class _Simd(types.Type):
    """Numba's type for a vector of `width` doubles."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Simd{width}")


@extending.register_model(_Simd)
class _InRegisters(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(ir.DoubleType(), numba_type.width))


def aligned_zeros(*shape: int) -> Floats:
    """Return (*shape, WIDTH) zeros that start on a cache line, so that no load straddles two.

    NumPy asks for huge pages, which Numba's allocator does not.
    """
    size = math.prod(shape) * WIDTH
    spare = np.zeros(size + _LINE)
    skip = -spare.ctypes.data // _BYTES % _LINE
    return spare[skip : skip + size].reshape(*shape, WIDTH)


@kernel
def aligned_strip(rows: int) -> Floats:
    """Return an unset (rows, WIDTH) table that starts on a cache line."""
    spare = np.empty(rows * WIDTH + _LINE)
    skip = (_LINE - np.int64(spare.ctypes.data) // _BYTES % _LINE) % _LINE
    return spare[skip : skip + rows * WIDTH].reshape(rows, WIDTH)


@kernel
def aligned_lanes(rows: int, lanes: int) -> Floats:
    """Return an unset (rows, lanes) table that starts on a cache line."""
    return aligned_strip(rows * lanes // WIDTH + 1).reshape(-1, lanes)[:rows]


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: Any) -> Any:
    """Point to the row args[1] of the table args[0]."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [args[1]])


def _constructors(width: int) -> tuple[Any, Any]:
    """Define `load` and `filled` for one width. Other operations take it from their arguments."""
    vector = ir.VectorType(ir.DoubleType(), width)

    @intrinsic
    def load(typing: Any, table: Any, row: Any) -> Any:
        """Return a row of a contiguous table that is as wide as the vector."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address = _address(context, builder, signature, args, vector)
            return builder.load(address, typ=vector, align=8)

        return _Simd(width)(table, types.intp), generate

    @intrinsic
    def filled(typing: Any, value: Any) -> Any:
        """Return `value` in every lane."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            first = builder.insert_element(vector(ir.Undefined), args[0], _INDEX(0))
            return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, width)(None))

        return _Simd(width)(types.float64), generate

    return load, filled


load, filled = _constructors(WIDTH)
load4, filled4 = _constructors(LANES)
load_register, filled_register = _constructors(REGISTER)


@intrinsic
def store(typing: Any, table: Any, row: Any, vector: Any) -> Any:
    """Write a row of a contiguous table that is as wide as `vector`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, args[2].type), align=8)
        return context.get_dummy_value()

    return types.void(table, types.intp, vector), generate


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """Add up the elements."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = args[0]
        while sums.type.count > 1:
            half = sums.type.count // 2
            mask = ir.VectorType(_INDEX, half)
            low = builder.shuffle_vector(sums, sums, mask(list(range(half))))
            high = builder.shuffle_vector(sums, sums, mask(list(range(half, 2 * half))))
            sums = builder.fadd(low, high)
        return builder.extract_element(sums, _INDEX(0))

    return types.float64(vector), generate


@intrinsic
def any_above(typing: Any, vector: Any, other: Any) -> Any:
    """Whether any element of `vector` is above its counterpart in `other`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", *args), ir.IntType(vector.width))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(vector, other), generate


@intrinsic
def root(typing: Any, vector: Any) -> Any:
    """Return the square root of each element."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type])
        name = f"llvm.sqrt.v{vector.width}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return vector(vector), generate


@intrinsic
def log(typing: Any, vector: Any) -> Any:
    """Return the logarithm of each element, which must be positive and finite.

    Write x = 2^power * rest, with rest between sqrt(1/2) and sqrt(2). Then

        log(x) = power log(2) + 2 (z + z^3 / 3 + ... + z^19 / 19),   z = (rest - 1) / (rest + 1)

    Since |z| < 0.172, further terms are below rounding error.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        reals = args[0].type
        integers = ir.VectorType(ir.IntType(64), vector.width)
        bits = builder.bitcast(args[0], integers)
        shift = integers(_MANTISSA_BITS)
        power = builder.ashr(builder.sub(bits, integers(_ROOT_OF_HALF)), shift)
        rest = builder.bitcast(builder.sub(bits, builder.shl(power, shift)), reals)
        z = builder.fdiv(builder.fsub(rest, reals(1.0)), builder.fadd(rest, reals(1.0)))
        square = builder.fmul(z, z)
        series = reals(2 / 19)
        for odd in range(17, 0, -2):
            series = builder.fadd(builder.fmul(series, square), reals(2 / odd))
        power = builder.sitofp(builder.trunc(power, ir.VectorType(_INDEX, vector.width)), reals)
        return builder.fadd(builder.fmul(power, reals(math.log(2))), builder.fmul(series, z))

    return vector(vector), generate


def _define(operation: Any, instruction: str) -> None:
    """Have a Python operator on two vectors compile to an LLVM instruction."""

    @extending.type_callable(operation)
    def result_type(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, _Simd) and left == right else None

    @extending.lower_builtin(operation, _Simd, _Simd)
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=("contract",))


for _operations, _instruction in (
    ((operator.add, operator.iadd), "fadd"),
    ((operator.sub, operator.isub), "fsub"),
    ((operator.mul, operator.imul), "fmul"),
    ((operator.truediv,), "fdiv"),
):
    for _operation in _operations:
        _define(_operation, _instruction)
