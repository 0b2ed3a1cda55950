"""exp and log in float32, written so that LLVM vectorises the loops that call them.

Numba's own call the C library one value at a time, which costs more than the matrix products.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from flair_dask.kernels.jit import inlined

f32 = np.float32
i32 = np.int32

# Stopping here keeps weights, and their products, clear of slow subnormal numbers.
SMALLEST_EXPONENT = -40.0


def _generate_bitcast(typing_context: Any, value: Any) -> Any:
    to_float = value == types.int32

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.FloatType() if to_float else ir.IntType(32))

    return (types.float32 if to_float else types.int32)(value), generate


# The same 32 bits, from float to integer or back.
_reinterpret: Any = intrinsic(_generate_bitcast)


@inlined
def exp_negative(x: Any) -> Any:
    """exp(x) for x ≤ 0, as 2ⁿ exp(r) with a Taylor series in r."""
    x = x if x > f32(SMALLEST_EXPONENT) else f32(SMALLEST_EXPONENT)
    n = np.floor(x * f32(1.44269504) + f32(0.5))
    r = x - n * f32(0.693359375) + n * f32(2.12194440e-4)  # ln 2 in two parts
    series = f32(1 / 24) + r * (f32(1 / 120) + r * f32(1 / 720))
    series = f32(1) + r * (f32(1) + r * (f32(0.5) + r * (f32(1 / 6) + r * series)))
    return series * _reinterpret(i32((i32(n) + i32(127)) << i32(23)))


@inlined
def twice_atanh(s: Any) -> Any:
    """log((1 + s) / (1 − s)) for |s| ≤ 1/3."""
    t = s * s
    series = f32(2 / 9) + t * (f32(2 / 11) + t * f32(2 / 13))
    return s * (f32(2) + t * (f32(2 / 3) + t * (f32(2 / 5) + t * (f32(2 / 7) + t * series))))


@inlined
def log_positive(x: Any) -> Any:
    """log(x) for normal x > 0, as n log 2 + log(m) with m in [√½, √2)."""
    bits = _reinterpret(x)
    n = i32(i32(bits - i32(0x3F3504F3)) >> i32(23))
    m = _reinterpret(i32(bits - (n << i32(23))))
    return f32(n) * f32(0.69314718) + twice_atanh((m - f32(1)) / (m + f32(1)))


@inlined
def log_one_plus(x: Any) -> Any:
    """log(1 + x) for x ≥ 0, which keeps its precision where x is small."""
    n = i32(i32(_reinterpret(f32(1) + x) - i32(0x3F3504F3)) >> i32(23))
    below = _reinterpret(i32((n + i32(127)) << i32(23))) - f32(1)  # 2ⁿ − 1
    s = (x - below) / (x + below + f32(2))  # at most 0.172, so four terms of atanh's series serve
    t = s * s
    return f32(n) * f32(0.69314718) + s * (
        f32(2) + t * (f32(2 / 3) + t * (f32(2 / 5) + t * f32(2 / 7)))
    )


@inlined
def twice_cosh_of_root(square: Any) -> Any:
    """2 cosh √square, up to square = 1600: a series for an eighth of the angle, doubled thrice.

    Beyond 400 the series falls short, as if the angle were smaller by up to 0.2%.
    """
    t = square * f32(1 / 64)
    series = f32(1 / 20160) + t * (f32(1 / 1814400) + t * f32(1 / 239500800))
    excess = t * (f32(1) + t * (f32(1 / 12) + t * (f32(1 / 360) + t * series)))
    excess *= excess + f32(4)
    excess *= excess + f32(4)
    return excess * (excess + f32(4)) + f32(2)


@inlined
def scaled_normal_tail(x: Any) -> Any:
    """Φ(−x) exp(x²/2) for x ≥ 0."""
    t = f32(1) / (f32(1) + f32(0.25) * x)
    # The degree-9 Chebyshev interpolant of Φ(−x) exp(x²/2) / t on [0, 1]; relative error 1e-7.
    series = f32(-0.0397468635) + t * (
        f32(0.103798858) + t * (f32(-0.08538923) + t * f32(0.0208148884))
    )
    series = f32(0.0818896318) + t * (f32(0.0574462582) + t * (f32(0.0682739958) + t * series))
    return t * (f32(0.099735561) + t * (f32(0.0997373968) + t * (f32(0.0934395147) + t * series)))
