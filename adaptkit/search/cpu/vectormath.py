"""Arithmetic that numba can turn into vector instructions.

A call to the C library's ``exp`` or ``log`` stops a loop from being vectorised, so these are
polynomials. None of them assumes finite input: log zero is ``-inf`` throughout.
"""

import math
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic, register_jitable

# Numba notices a change to a kernel's own file, but not to the files of what it calls. So every
# kernel's cache is named after all the sources here.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_EDITION = f"{zlib.crc32(_SOURCES):08x}"


def _cached(**options: Any) -> Any:
    def decorate(function: Any) -> Any:
        function.__qualname__ += f"_{_EDITION}"
        return njit(cache=True, nogil=True, error_model="numpy", **options)(function)

    return decorate


# "contract" allows fused multiply-adds and, unlike full fastmath, keeps inf and NaN meaningful.
kernel = _cached(fastmath={"contract"})
# A sum may be vectorised only if its terms may be reordered.
reordered = _cached(fastmath={"contract", "reassoc"})
# Part of a kernel. It has no entry from Python and no cache of its own, so it compiles quickly.
inline: Any = register_jitable(
    error_model="numpy", fastmath={"contract"}, forceinline=True, no_cfunc_wrapper=True
)

_LOG2 = math.log(2)
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(12))
_ATANH_SERIES = tuple(2 / (2 * n + 1) for n in range(9))
# Adding this leaves a float64's integer part in the low bits of its mantissa.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_HALF_ROOT_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_SINGLE = np.float32


@intrinsic
def reinterpret(context: Any, value: Any) -> Any:
    """The same bits as an integer if ``value`` is a float, and the reverse."""
    pairs = {types.float64: types.int64, types.float32: types.int32}
    result = (pairs | {integer: real for real, integer in pairs.items()})[value]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(result))

    return result(value), generate


@inline
def larger(a: Any, b: Any) -> Any:
    """A maximum that is one instruction. It gives ``b`` if either is NaN."""
    return a if a > b else b


@inline
def exp(x: float) -> float:
    """``exp`` to 14 digits for ``x <= 700``. Anything under -700, or NaN, gives 0."""
    shifted = x * (1 / _LOG2) + _ROUNDER
    r = x - (shifted - _ROUNDER) * _LOG2
    c, r2 = _EXP_SERIES, r * r
    r4 = r2 * r2
    low = c[0] + c[1] * r + (c[2] + c[3] * r) * r2
    middle = c[4] + c[5] * r + (c[6] + c[7] * r) * r2
    high = c[8] + c[9] * r + (c[10] + c[11] * r) * r2
    scale = reinterpret((reinterpret(shifted) + 1023) << 52)
    return (low + (middle + high * r4) * r4) * scale if x > -700.0 else 0.0


@inline
def log(x: float) -> float:
    """``log`` to 14 digits for positive ``x``. Zero gives about -709."""
    power = np.int64(np.uint64(reinterpret(x) - _HALF_ROOT_BITS + (1023 << 52)) >> np.uint64(52))
    mantissa = reinterpret(reinterpret(x) - ((power - 1023) << 52))
    z = (mantissa - 1) / (mantissa + 1)
    c, z2 = _ATANH_SERIES, z * z
    z4 = z2 * z2
    low = c[0] + c[1] * z2 + (c[2] + c[3] * z2) * z4
    high = c[4] + c[5] * z2 + (c[6] + c[7] * z2 + c[8] * z4) * z4
    exponent = reinterpret(power + _ROUNDER_BITS) - (_ROUNDER + 1023)
    return (low + high * z4 * z4) * z + exponent * _LOG2


@inline
def exp_single(x: np.float32) -> np.float32:
    """``exp`` in float32 for ``x <= 0``. Anything under -80, or NaN, counts as -80."""
    x = larger(x, _SINGLE(-80))
    rounder = _SINGLE(1.5 * 2**23)
    shifted = x * _SINGLE(1 / _LOG2) + rounder
    r = x - (shifted - rounder) * _SINGLE(_LOG2)
    series = _SINGLE(1 / 24) + r * (_SINGLE(1 / 120) + r * _SINGLE(1 / 720))
    series = _SINGLE(1) + r * (_SINGLE(1) + r * (_SINGLE(0.5) + r * (_SINGLE(1 / 6) + r * series)))
    return series * reinterpret(np.int32((reinterpret(shifted) + 127) << 23))
