"""Stacks of small symmetric matrices, each stored as its lower triangle, row by row."""

from functools import cache
from math import isqrt

import numpy as np

from flair_dask.kernels.jit import compiled


def size(order: int) -> int:
    return order * (order + 1) // 2


def order_of(entries: int) -> int:
    return isqrt(2 * entries)


@cache
def indices(order: int) -> tuple[np.ndarray, ...]:
    return np.tril_indices(order)


@cache
def positions(order: int) -> np.ndarray:
    """Where entry (i, j) lies in the packed form."""
    rows, columns = indices(order)
    table = np.empty((order, order), np.intp)
    table[rows, columns] = table[columns, rows] = np.arange(size(order))
    return table


def diagonal(order: int) -> np.ndarray:
    return positions(order).diagonal()


def trailing(order: int, start: int) -> np.ndarray:
    """The packed positions of the block `[start:, start:]`."""
    return pack(positions(order)[start:, start:])


def trace_weights(order: int) -> np.ndarray:
    """1 on the diagonal and 2 off it, so that tr(AB) is `(pack(A) * this) @ pack(B)`."""
    rows, columns = indices(order)
    return np.where(rows == columns, 1, 2).astype(np.float32)


def pack(matrices: np.ndarray) -> np.ndarray:
    rows, columns = indices(matrices.shape[-1])
    return matrices[..., rows, columns]


def unpack(triangles: np.ndarray) -> np.ndarray:
    return np.take(triangles, positions(order_of(triangles.shape[-1])), axis=-1)


def congruence(triangles: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """TᵀVT for every V, as one matrix product: the covariance of θT where θ has covariance V."""
    i, j = indices(transform.shape[0])
    a, b = indices(transform.shape[1])
    first, second = transform[i].astype(triangles.dtype), transform[j].astype(triangles.dtype)
    linear_map = first[:, a] * second[:, b] + first[:, b] * second[:, a]
    linear_map[i == j] /= 2
    return triangles @ linear_map


def outer_products(vectors: np.ndarray) -> np.ndarray:
    """vvᵀ for each row v, in float32."""
    products = np.empty((len(vectors), size(vectors.shape[1])), np.float32)
    _multiply_pairs(np.ascontiguousarray(vectors, np.float32), products)
    return products


@compiled
def _multiply_pairs(vectors: np.ndarray, products: np.ndarray) -> None:
    for row in range(len(vectors)):
        vector = vectors[row]
        for i in range(len(vector)):
            target = products[row, i * (i + 1) // 2 :]
            for j in range(i + 1):
                target[j] = vector[i] * vector[j]


def times(triangles: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Av for each packed A and row v, in float64. One A may serve all."""
    products = np.zeros(vectors.shape)
    # Numba would compile the kernel again for a read-only array.
    triangles, vectors = (np.require(part, np.float64, ["C", "W"]) for part in (triangles, vectors))
    _multiply(triangles, vectors, products)
    return products


@compiled
def _multiply(triangles: np.ndarray, vectors: np.ndarray, products: np.ndarray) -> None:
    for row in range(len(vectors)):
        vector, product = vectors[row], products[row]
        own = row if len(triangles) > 1 else 0
        for i in range(len(vector)):
            entries, total = triangles[own, i * (i + 1) // 2 :], 0.0
            for j in range(i):
                total += entries[j] * vector[j]
                product[j] += entries[j] * vector[i]
            product[i] += total + entries[i] * vector[i]


def traces(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """tr(AB) for each pair of packed matrices."""
    on = diagonal(order_of(first.shape[1]))
    return 2 * np.einsum("ij,ij->i", first, second) - np.einsum(
        "ij,ij->i", first[:, on], second[:, on]
    )
