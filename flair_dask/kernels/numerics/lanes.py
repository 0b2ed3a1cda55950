"""A SIMD value for Numba: `LANES` floats that are added, multiplied and stored as one.

LLVM's loop vectoriser keeps its running sums in memory when the batch is the innermost loop.
With this type they stay in registers, and the code reads like the scalar algorithm.
"""

import math
import operator
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from flair_dask.kernels.jit import compiled

LANES = 16


class _Lanes(types.Type):
    def __init__(self, scalar: types.Float) -> None:
        self.scalar = scalar
        super().__init__(name=f"flair_dask.Lanes({scalar})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        element = manager.lookup(kind.scalar).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """To row `arguments[1]` of the array, taken as (rows, LANES)."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    vector = context.get_value_type(_Lanes(signature.args[0].dtype))
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [row])


def _load(typing_context: Any, strip: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, arguments), align=4)

    return _Lanes(strip.dtype)(strip, row), generate


def _store(typing_context: Any, strip: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row_pointer(context, builder, signature, arguments), align=4)

    return (types.void(strip, row, value), generate) if value == _Lanes(strip.dtype) else None


def _zeros(typing_context: Any, strip: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return _Lanes(strip.dtype)(strip), generate


def _as_vector(context: Any, builder: Any, lanes: _Lanes, kind: Any, value: Any) -> Any:
    if kind == lanes:
        return value
    scalar, vector = context.cast(builder, value, kind, lanes.scalar), context.get_value_type(lanes)
    first = builder.insert_element(vector(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    """An operation on two vectors, of which either may be given as a scalar."""

    def typed(typing_context: Any, left: Any, right: Any) -> Any:
        lanes = left if isinstance(left, _Lanes) else right

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operands = zip(signature.args, arguments, strict=True)
            return emit(builder, *(_as_vector(context, builder, lanes, *each) for each in operands))

        return lanes(left, right), generate

    return intrinsic(typed)


def _root_of_larger(builder: Any, left: Any, right: Any) -> Any:
    larger = builder.select(builder.fcmp_ordered(">", left, right), left, right)
    kind = ir.FunctionType(left.type, [left.type])
    name = f"llvm.sqrt.v{LANES}{left.type.element.intrinsic_name}"
    root = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(root, [larger])


def _define(operation: Any, instruction: str) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))

    @overload(operation, jit_options={"forceinline": True})
    def choose(left, right):  # type: ignore[no-untyped-def]
        has_lanes = isinstance(left, _Lanes) or isinstance(right, _Lanes)
        return (lambda left, right: apply(left, right)) if has_lanes else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

# `strip` is any C-ordered array of float32 or float64, taken as rows of LANES numbers.
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
zeros_like: Any = intrinsic(_zeros)
root_of_larger: Any = _binary(_root_of_larger)


def aligned_empty(*shape: int, dtype: type[np.floating] = np.float32) -> np.ndarray:
    """It starts on a cache line, since a load that straddles two takes twice as long."""
    raw = np.empty(math.prod(shape) + LANES, dtype)
    return raw[-raw.ctypes.data % 64 // raw.itemsize :][: raw.size - LANES].reshape(shape)


def aligned_zeros(*shape: int, dtype: type[np.floating] = np.float32) -> np.ndarray:
    zeros = aligned_empty(*shape, dtype=dtype)
    zeros.fill(0)
    return zeros


def strips(dtype: type[np.floating], *heights: int) -> list[np.ndarray]:
    """Strips with these numbers of rows."""
    rows = aligned_zeros(sum(heights), LANES, dtype=dtype)
    return [rows[top:bottom] for top, bottom in pairwise(accumulate(heights, initial=0))]


def in_whole_strips(values: np.ndarray) -> np.ndarray:
    """In float32, with zeros added to the last axis up to a multiple of LANES."""
    if not (missing := -values.shape[-1] % LANES):
        return np.ascontiguousarray(values, np.float32)
    padded = aligned_zeros(*values.shape[:-1], values.shape[-1] + missing)
    padded[..., :-missing] = values
    return padded


@compiled
def gather(stack: np.ndarray, start: int, strip: np.ndarray) -> None:
    """Each row of `stack` from `start` on fills a lane. A short last strip repeats the last."""
    for lane in range(LANES):
        source = stack[min(start + lane, len(stack) - 1)]
        for entry in range(len(source)):
            strip[entry, lane] = source[entry]


@compiled
def scatter(strip: np.ndarray, stack: np.ndarray, start: int) -> None:
    for lane in range(min(LANES, len(stack) - start)):
        target = stack[start + lane]
        for entry in range(len(target)):
            target[entry] = strip[entry, lane]
