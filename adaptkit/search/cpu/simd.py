"""Vectors of 16 numbers as a numba type, which LLVM maps to whatever registers the CPU has.

The searches spell their vectors out, since loops that are left to the compiler to vectorise
take far longer to compile, and spend most of a short run on prologues and remainders.

To read or write a kernel, this is all that is needed. A ``Vector`` is a value, like a float: 16
*lanes* of one number type, held in registers. It exists only inside compiled code.

===========================  =========================================================
In a kernel                  In numpy, with ``v`` and ``w`` arrays of 16
===========================  =========================================================
``load(p, i)``               ``p[i : i + 16]``, for a ``Pointer`` of ``memory.py``
``store(p, i, v)``           ``p[i : i + 16] = v``
``gather(p, indices)``       ``p[indices[:16]]``
``splat(x)``                 ``np.full(16, x)``. A scalar operand is splatted unasked
``v + w``, ``v > w``, ...    The same. A comparison gives a mask
``maximum``, ``where``       The same, but ``maximum(v, w)`` is ``w`` if either is NaN
``exp``, ``log``             The same, but ``exp`` is only for ``v <= 0``
``slide(v, w)``              ``[v[15], *w[:15]]``: each state's predecessor
``bits(mask)``               An integer with bit ``k`` set if ``mask[k]``
``first_lane(mask)``         ``mask.argmax()``
``largest_lane(v)``          ``v.max()``, and ``sum_of_lanes(v)`` is ``v.sum()``
``choose(c, a, b)``          ``a if c else b`` for scalars, with no branch
===========================  =========================================================

No index is checked, so arrays are padded to whole vectors. Nothing assumes finite input: log zero
is ``-inf`` throughout. The rest of this file only teaches these to numba. Each ``@intrinsic`` gives
its signature and a function that writes the few LLVM instructions.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from adaptkit.search.cpu.compiling import intrinsic

LANES = 16

Vector = Any

_INDEX = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        lane = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, LANES))


def _shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    order = ir.Constant(ir.VectorType(_INDEX, LANES), list(lanes))
    return builder.shuffle_vector(first, second, order)


def _repeat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    return _shuffle(builder, builder.insert_element(empty, value, _INDEX(0)), empty, [0] * LANES)


def _common(*kinds: Any) -> Any:
    """The widest vector type among the operands. Scalars never widen a vector."""
    vectors: list[Any] = [kind for kind in kinds if isinstance(kind, _VectorType)]
    return max(vectors, key=lambda kind: kind.dtype.bitwidth, default=None)


def _convert(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    if not isinstance(given, _VectorType):
        return _repeat(builder, context.cast(builder, value, given, wanted.dtype))
    if given == wanted:
        return value
    resize = builder.fpext if wanted == _common(given, wanted) else builder.fptrunc
    return resize(value, context.get_value_type(wanted))


def _lanewise(function: Any, build: Callable[..., Any], compares: bool = False) -> None:
    def typer(a: Any, b: Any) -> Any:
        common = _common(a, b)
        return _VectorType(types.boolean) if common and compares else common

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs, common = zip(values, signature.args, strict=True), _common(*signature.args)
        return build(builder, *(_convert(context, builder, *pair, common) for pair in pairs))

    type_callable(function)(lambda context: typer)
    for left, right in (_VectorType,) * 2, (_VectorType, types.Number), (types.Number, _VectorType):
        lower_builtin(function, left, right)(generate)


def _maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def maximum(a: Vector, b: Vector) -> Vector:
    """The larger in each lane, or ``b`` where either is NaN."""
    raise TypeError("Vectors exist only in compiled code.")


_lanewise(maximum, _maximum)
_lanewise(operator.add, ir.IRBuilder.fadd)
_lanewise(operator.iadd, ir.IRBuilder.fadd)
_lanewise(operator.sub, ir.IRBuilder.fsub)
_lanewise(operator.mul, ir.IRBuilder.fmul)
_lanewise(operator.truediv, ir.IRBuilder.fdiv)
_lanewise(operator.gt, lambda builder, a, b: builder.fcmp_ordered(">", a, b), compares=True)
_lanewise(operator.ge, lambda builder, a, b: builder.fcmp_ordered(">=", a, b), compares=True)
_lanewise(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), compares=True)


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """``value`` in every lane."""
    return _VectorType(value)(value), lambda _, builder, __, values: _repeat(builder, values[0])


def _address(builder: Any, pointer: Any, index: Any) -> Any:
    kind = ir.VectorType(pointer.type.pointee, LANES)
    return builder.bitcast(builder.gep(pointer, [index]), kind.as_pointer())


@intrinsic
def load(typing: Any, pointer: Any, index: Any) -> Any:
    """The vector that starts at ``pointer[index]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(builder, *values), align=1)

    return _VectorType(pointer.dtype)(pointer, types.intp), generate


@intrinsic
def store(typing: Any, pointer: Any, index: Any, value: Any) -> Any:
    """Write a vector, or copies of a scalar, from ``pointer[index]`` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = _convert(context, builder, values[2], value, _VectorType(pointer.dtype))
        builder.store(vector, _address(builder, *values[:2]), align=1)

    return types.none(pointer, types.intp, value), generate


@intrinsic
def gather(typing: Any, pointer: Any, indices: Any) -> Any:
    """``pointer[indices[k]]`` in lane ``k``. Plain loads beat most CPUs' gather instructions."""
    result = _VectorType(pointer.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.Constant(context.get_value_type(result), None)
        for lane in map(_INDEX, range(LANES)):
            index = builder.load(builder.gep(values[1], [lane]))
            value = builder.load(builder.gep(values[0], [index]))
            vector = builder.insert_element(vector, value, lane)
        return vector

    return result(pointer, indices), generate


@intrinsic
def slide(typing: Any, previous: Any, current: Any) -> Any:
    """``current`` moved up a lane, with the last lane of ``previous`` in the first."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _shuffle(builder, values[0], values[1], range(LANES - 1, 2 * LANES - 1))

    return current(previous, current), generate


@intrinsic
def where(typing: Any, mask: Any, a: Any, b: Any) -> Any:
    common = _common(a, b)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values[1:], (a, b), strict=True)
        return builder.select(values[0], *(_convert(context, builder, *p, common) for p in pairs))

    return common(mask, a, b), generate


@intrinsic
def bits(typing: Any, mask: Any) -> Any:
    """A comparison as an integer in which bit ``k`` is lane ``k``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(LANES)), cgutils.intp_t)

    return types.intp(mask), generate


@intrinsic
def first_lane(typing: Any, mask: Any) -> Any:
    """The first lane in which a comparison holds, or 16."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = builder.bitcast(values[0], ir.IntType(LANES))
        return builder.zext(builder.cttz(lanes, cgutils.false_bit), cgutils.intp_t)

    return types.intp(mask), generate


@intrinsic
def lowest_bit(typing: Any, mask: Any) -> Any:
    """The first lane that is set in a result of :func:`bits`, which must not be 0."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return types.intp(types.intp), generate


@intrinsic
def choose(typing: Any, condition: Any, a: Any, b: Any) -> Any:
    """The scalar ``a if condition else b``, as ``a``'s type, with no branch to mispredict."""
    kind = types.unliteral(a)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        chosen = builder.select(*values)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return kind(types.boolean, kind, kind), generate


def _across(combine: Callable[..., Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, half = values[0], LANES
        while half := half // 2:
            swapped = _shuffle(builder, vector, vector, (lane ^ half for lane in range(LANES)))
            vector = combine(builder, vector, swapped)
        return builder.extract_element(vector, _INDEX(0))

    return intrinsic(lambda typing, vector: (vector.dtype(vector), generate))


largest_lane = _across(_maximum)
sum_of_lanes = _across(ir.IRBuilder.fadd)


class _Reals:
    """Builds arithmetic on one floating type, be it a scalar or a vector."""

    def __init__(self, context: Any, builder: Any, kind: Any) -> None:
        self.builder, self.type = builder, context.get_value_type(kind)
        width = getattr(kind, "dtype", kind).bitwidth
        self.info, self.double = np.finfo(f"float{width}"), width == 64
        self.copies = LANES if isinstance(kind, _VectorType) else 0
        self.whole = ir.VectorType(ir.IntType(width), LANES) if self.copies else ir.IntType(width)
        # Adding this leaves a number's integer part in the low bits of its mantissa.
        self.rounder = 1.5 * 2.0**self.info.nmant

    def real(self, value: float) -> Any:
        return ir.Constant(self.type, [float(value)] * self.copies or float(value))

    def integer(self, value: int) -> Any:
        return ir.Constant(self.whole, [int(value)] * self.copies or int(value))

    def pattern(self, value: float) -> Any:
        return self.integer(self.info.dtype.type(value).view(f"int{self.info.bits}"))

    def fused(self, a: Any, b: Any, c: Any) -> Any:
        flags = ("contract",)
        return self.builder.fadd(self.builder.fmul(a, b, flags=flags), c, flags=flags)

    def polynomial(self, x: Any, coefficients: Any) -> Any:
        total = self.real(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = self.fused(total, x, self.real(coefficient))
        return total


@intrinsic
def multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``, in one instruction where the CPU has it."""
    common = _common(a, b, c)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, (a, b, c), strict=True)
        operands = (_convert(context, builder, *pair, common) for pair in pairs)
        return _Reals(context, builder, common).fused(*operands)

    return common(a, b, c), generate


def _interpolate(function: Any, low: float, high: float, degree: int) -> np.ndarray:
    fit = np.polynomial.Chebyshev.interpolate(function, degree, (low, high))
    return fit.convert(kind=np.polynomial.Polynomial).coef


@intrinsic
def exp(typing: Any, x: Any) -> Any:
    """``exp`` of a vector or scalar ``x <= 0``. Anything under -60, or NaN, gives 0."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        on, value, half = _Reals(context, builder, x), values[0], math.log(2) / 2
        shifted = on.fused(value, on.real(1 / math.log(2)), on.real(on.rounder))
        rest = on.fused(builder.fsub(shifted, on.real(on.rounder)), on.real(-math.log(2)), value)
        series = _interpolate(lambda r: np.expm1(r) / r, -half, half, 11 if on.double else 5)
        power = builder.shl(builder.bitcast(shifted, on.whole), on.integer(on.info.nmant))
        mantissa = builder.bitcast(on.polynomial(rest, [1, *series]), on.whole)
        result = builder.bitcast(builder.add(mantissa, power), on.type)
        return builder.select(builder.fcmp_ordered(">", value, on.real(-60)), result, on.real(0))

    return x(x), generate


@intrinsic
def log(typing: Any, x: Any) -> Any:
    """``log`` of a positive vector or scalar. Zero gives a finite number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        on = _Reals(context, builder, x)
        pattern, places = builder.bitcast(values[0], on.whole), on.integer(on.info.nmant)
        power = builder.ashr(builder.sub(pattern, on.pattern(math.sqrt(0.5))), places)
        mantissa = builder.bitcast(builder.sub(pattern, builder.shl(power, places)), on.type)
        z = builder.fdiv(builder.fsub(mantissa, on.real(1)), builder.fadd(mantissa, on.real(1)))
        terms = [2 / (2 * n + 1) for n in range(10 if on.double else 4)]
        exponent = builder.fmul(builder.sitofp(power, on.type), on.real(math.log(2)))
        return on.fused(on.polynomial(builder.fmul(z, z), terms), z, exponent)

    return x(x), generate
