"""Batched Cholesky solves and inverses, in float64.

LAPACK takes one small matrix at a time. Here a strip of matrices is copied with the batch as its
innermost axis, so every scalar step of the textbook algorithm is one vector instruction.
"""

import numpy as np

from flair_dask.kernels.jit import compiled
from flair_dask.kernels.numerics import packed
from flair_dask.kernels.numerics.lanes import (
    LANES,
    gather,
    load,
    root_of_larger,
    scatter,
    store,
    strips,
)

# A pivot that rounding has taken below this share of its diagonal entry is raised to it.
PIVOT_FLOOR = 1e-7
# What to keep besides the pivots. One kernel serves all three, since each takes long to compile.
_NOTHING, _FACTOR, _INVERSE = range(3)


def solve(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """H⁻¹g for each packed positive definite H and each row g."""
    solutions = np.array(vectors, np.float64, order="C")
    _solve(np.ascontiguousarray(matrices, np.float64), solutions, *_scratch(matrices))
    return solutions


def invert(matrices: np.ndarray) -> np.ndarray:
    """H⁻¹, packed, for each packed positive definite H."""
    return invert_with_determinant(matrices)[0]


def invert_with_determinant(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """H⁻¹ and log |H|."""
    return _factored(matrices, _INVERSE)


def factor(matrices: np.ndarray) -> np.ndarray:
    """The packed lower triangle L with LLᵀ = H, for each H."""
    return _factored(matrices, _FACTOR)[0]


def log_determinant(matrices: np.ndarray) -> np.ndarray:
    return _factored(matrices, _NOTHING)[1]


def _factored(matrices: np.ndarray, wanted: int) -> tuple[np.ndarray, np.ndarray]:
    stack = np.ascontiguousarray(matrices, np.float64)
    found = np.empty((len(stack) * (wanted != _NOTHING), stack.shape[1]))
    reciprocals = np.empty((len(stack), packed.order_of(stack.shape[1])))
    _factor_all(stack, wanted, found, reciprocals, *_scratch(stack))
    return found, -2 * np.log(reciprocals).sum(axis=1)


def _scratch(matrices: np.ndarray) -> list[np.ndarray]:
    """Strips for a matrix, the reciprocals of L's diagonal, and a vector."""
    entries = matrices.shape[1]
    order = packed.order_of(entries)
    return strips(np.float64, entries, order, order)


@compiled
def _factor(strip: np.ndarray, reciprocals: np.ndarray) -> None:
    """Column by column, so that the entries of a column do not wait for each other."""
    for j in range(len(reciprocals)):
        other = j * (j + 1) // 2
        for i in range(j, len(reciprocals)):
            row = i * (i + 1) // 2
            total = load(strip, row + j)
            for m in range(j):
                total = total - load(strip, row + m) * load(strip, other + m)
            if i == j:
                pivot = root_of_larger(total, PIVOT_FLOOR * load(strip, row + j))
                store(reciprocals, j, 1.0 / pivot)
                store(strip, row + j, pivot)
            else:
                store(strip, row + j, total * load(reciprocals, j))


@compiled
def _factor_all(
    stack: np.ndarray,
    wanted: int,
    found: np.ndarray,
    all_reciprocals: np.ndarray,
    strip: np.ndarray,
    reciprocals: np.ndarray,
    x: np.ndarray,
) -> None:
    for start in range(0, len(stack), LANES):
        gather(stack, start, strip)
        _factor(strip, reciprocals)
        scatter(reciprocals, all_reciprocals, start)
        if wanted == _INVERSE:
            _invert(strip, reciprocals, x)
        scatter(strip, found, start)


@compiled
def _solve(
    stack: np.ndarray,
    vectors: np.ndarray,
    strip: np.ndarray,
    reciprocals: np.ndarray,
    x: np.ndarray,
) -> None:
    order = len(x)
    for start in range(0, len(stack), LANES):
        gather(stack, start, strip)
        gather(vectors, start, x)
        _factor(strip, reciprocals)
        for i in range(order):
            total = load(x, i)
            for m in range(i):
                total = total - load(strip, i * (i + 1) // 2 + m) * load(x, m)
            store(x, i, total * load(reciprocals, i))
        for i in range(order - 1, -1, -1):
            total = load(x, i)
            for m in range(i + 1, order):
                total = total - load(strip, m * (m + 1) // 2 + i) * load(x, m)
            store(x, i, total * load(reciprocals, i))
        scatter(x, vectors, start)


@compiled
def _invert(strip: np.ndarray, reciprocals: np.ndarray, x: np.ndarray) -> None:
    """Column by column from the last, by V L = L⁻ᵀ, overwriting L as it is used up."""
    order = len(x)
    for j in range(order - 1, -1, -1):
        reciprocal = load(reciprocals, j)
        for i in range(j, order):
            store(x, i, load(strip, i * (i + 1) // 2 + j))
        for i in range(order - 1, j - 1, -1):
            total = reciprocal * (1.0 if i == j else 0.0)
            for m in range(j + 1, i + 1):
                total = total - load(strip, i * (i + 1) // 2 + m) * load(x, m)
            for m in range(i + 1, order):
                total = total - load(strip, m * (m + 1) // 2 + i) * load(x, m)
            store(strip, i * (i + 1) // 2 + j, total * reciprocal)
