"""Batched Cholesky solves and inverses, in float64.

LAPACK takes one small matrix at a time. Here a strip of matrices is copied with the batch as its
innermost axis, so every scalar step of the textbook algorithm becomes a vector instruction.
"""

import numpy as np

from flair_dask.kernels import packed
from flair_dask.kernels.jit import compiled

LANES = 64
# A pivot that rounding has taken below this share of its diagonal entry is raised to it.
PIVOT_FLOOR = 1e-7


def solve(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """H⁻¹g for each packed positive definite H and each row g."""
    solutions = np.array(vectors, np.float64, order="C")
    _solve(_prepared(matrices), solutions, *_scratch(vectors.shape[1]))
    return solutions


def invert(matrices: np.ndarray) -> np.ndarray:
    """H⁻¹, packed, for each packed positive definite H."""
    inverses = np.array(matrices, np.float64, order="C")
    _invert(inverses, *_scratch(packed.order_of(matrices.shape[1])))
    return inverses


def factor(matrices: np.ndarray) -> np.ndarray:
    """The packed lower triangle L with LLᵀ = H, for each H."""
    factors = np.array(matrices, np.float64, order="C")
    _factor_all(factors, *_scratch(packed.order_of(matrices.shape[1])))
    return factors


def log_determinant(matrices: np.ndarray) -> np.ndarray:
    pivots = factor(matrices)[:, packed.diagonal(packed.order_of(matrices.shape[1]))]
    return 2 * np.log(pivots).sum(axis=1)


def _prepared(matrices: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(matrices, np.float64)


def _scratch(order: int) -> tuple[np.ndarray, ...]:
    return np.ones((packed.size(order), LANES)), np.ones((order, LANES)), np.ones(LANES)


@compiled
def _load(stack: np.ndarray, start: int, strip: np.ndarray) -> int:
    lanes = min(strip.shape[1], len(stack) - start)
    for entry in range(len(strip)):
        for lane in range(lanes):
            strip[entry, lane] = stack[start + lane, entry]
    return lanes


@compiled
def _store(strip: np.ndarray, lanes: int, stack: np.ndarray, start: int) -> None:
    for entry in range(len(strip)):
        for lane in range(lanes):
            stack[start + lane, entry] = strip[entry, lane]


@compiled
def _factor(strip: np.ndarray, order: int, lanes: int, total: np.ndarray) -> None:
    for i in range(order):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            other = j * (j + 1) // 2
            for lane in range(lanes):
                total[lane] = strip[row + j, lane]
            for m in range(j):
                for lane in range(lanes):
                    total[lane] -= strip[row + m, lane] * strip[other + m, lane]
            if j < i:
                for lane in range(lanes):
                    total[lane] /= strip[other + j, lane]
            else:
                for lane in range(lanes):
                    total[lane] = np.sqrt(max(total[lane], PIVOT_FLOOR * strip[row + i, lane]))
            for lane in range(lanes):
                strip[row + j, lane] = total[lane]


@compiled
def _factor_all(stack: np.ndarray, strip: np.ndarray, x: np.ndarray, total: np.ndarray) -> None:
    for start in range(0, len(stack), LANES):
        lanes = _load(stack, start, strip)
        _factor(strip, len(x), lanes, total)
        _store(strip, lanes, stack, start)


@compiled
def _solve(
    stack: np.ndarray, vectors: np.ndarray, strip: np.ndarray, x: np.ndarray, total: np.ndarray
) -> None:
    order = len(x)
    for start in range(0, len(stack), LANES):
        lanes = _load(stack, start, strip)
        _load(vectors, start, x)
        _factor(strip, order, lanes, total)
        for backward in range(2):
            for step in range(order):
                i = order - 1 - step if backward else step
                for lane in range(lanes):
                    total[lane] = x[i, lane]
                for m in range(i + 1 if backward else 0, order if backward else i):
                    entry = m * (m + 1) // 2 + i if backward else i * (i + 1) // 2 + m
                    for lane in range(lanes):
                        total[lane] -= strip[entry, lane] * x[m, lane]
                for lane in range(lanes):
                    x[i, lane] = total[lane] / strip[i * (i + 3) // 2, lane]
        _store(x, lanes, vectors, start)


@compiled
def _invert(stack: np.ndarray, strip: np.ndarray, x: np.ndarray, total: np.ndarray) -> None:
    """Column by column from the last, by V L = L⁻ᵀ, overwriting L as it is used up."""
    order = len(x)
    for start in range(0, len(stack), LANES):
        lanes = _load(stack, start, strip)
        _factor(strip, order, lanes, total)
        for j in range(order - 1, -1, -1):
            for i in range(j, order):
                for lane in range(lanes):
                    x[i, lane] = strip[i * (i + 1) // 2 + j, lane]
            for i in range(order - 1, j - 1, -1):
                for lane in range(lanes):
                    total[lane] = 1 / x[j, lane] if i == j else 0.0
                for m in range(j + 1, order):
                    entry = i * (i + 1) // 2 + m if m <= i else m * (m + 1) // 2 + i
                    for lane in range(lanes):
                        total[lane] -= strip[entry, lane] * x[m, lane]
                for lane in range(lanes):
                    strip[i * (i + 1) // 2 + j, lane] = total[lane] / x[j, lane]
        _store(strip, lanes, stack, start)
