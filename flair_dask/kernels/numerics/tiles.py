"""Sums over the cells of a block, a cache-sized tile at a time.

A *problem* is a row of `y`, with its own coefficients; a column of `y` is an *observation*, with a
row of `design`. For the column update the problems are species and the design is A = [X M]. For
the row update the problems are samples and the design is Θ. One routine serves both.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flair_dask.kernels.jit import compiled
from flair_dask.kernels.numerics.links import Link, score_tile

TILE_OBSERVATIONS = 512
# Slabs are a multiple of this wide, so that the elementwise loop has no scalar remainder.
VECTOR = 64
TILE_CELLS = 96 * 512

# Gives the (observations, features) matrix of a slice of the observations.
Features = Callable[[slice], np.ndarray]


class Sums(NamedTuple):
    """Per problem, in float64: Σ loglik, Σ score × design row, and Σ weight × features."""

    loglik: np.ndarray
    gradient: np.ndarray
    weighted: np.ndarray


def cell_sums(
    y: np.ndarray,
    problems: np.ndarray,
    coefficients: np.ndarray,
    design: np.ndarray,
    link: Link,
    *,
    multiplicity: np.ndarray | None = None,
    gradient: slice = slice(0),
    features: Features | None = None,
) -> Sums:
    """Sum over the observed cells of `y[problems]`, at z = coefficients · design.

    Each observation counts `multiplicity` times. `gradient` picks the design's columns.
    With packed outer products of the design as `features`,
    the weighted sums are all the Hessians, from one matrix product a tile.
    """
    count, observations = len(problems), len(design)
    coefficients, design = coefficients.astype(np.float32), design.astype(np.float32, copy=False)
    multiplicity = np.ones(observations, np.float32) if multiplicity is None else multiplicity
    slabs = -(-observations // TILE_OBSERVATIONS)
    width = min(VECTOR * -(-observations // (VECTOR * slabs)), observations)
    height = max(min(TILE_CELLS // width, count), 1)
    scratch = np.empty((2, height * width), np.float32)
    probit = link.is_probit or None
    sums = Sums(
        np.zeros(count),
        np.zeros((count, design[:, gradient].shape[1])),
        np.zeros((count, features(slice(1)).shape[1] if features else 0)),
    )
    for left in range(0, observations if count else 0, width):
        slab = slice(left, left + width)
        rows = design[slab]
        transposed = np.ascontiguousarray(rows.T)
        z_buffer, weight_buffer = scratch[:, : height * len(rows)].reshape(2, height, len(rows))
        to_weigh = features(slab) if features else None
        for top in range(0, count, height):
            tile = slice(top, top + height)
            z, weight = z_buffer[: count - top], weight_buffer[: count - top]
            np.matmul(coefficients[tile], transposed, out=z)
            score_tile(
                y, problems[tile], left, multiplicity[slab], z, weight, sums.loglik[tile], probit
            )
            if sums.gradient.size:
                _add(z @ rows[:, gradient], sums.gradient[tile])
            if to_weigh is not None:
                _add(weight @ to_weigh, sums.weighted[tile])
    return sums


@compiled
def _add(part: np.ndarray, total: np.ndarray) -> None:
    """NumPy's mixed-precision `+=` goes through a buffer and takes three times as long."""
    for i in range(part.shape[0]):
        for j in range(part.shape[1]):
            total[i, j] += part[i, j]


def species_major(y: np.ndarray) -> np.ndarray:
    """The contiguous transpose of a (sample, species) block."""
    transposed = np.empty(y.shape[::-1], y.dtype)
    _transpose(np.ascontiguousarray(y), transposed)
    return transposed


@compiled
def _transpose(y: np.ndarray, transposed: np.ndarray) -> None:
    """Eight rows at a time, so that each store is a whole word."""
    whole = len(y) // 8 * 8
    for left in range(0, y.shape[1], 64):
        width = min(64, y.shape[1] - left)
        for top in range(0, whole, 8):
            band = y[top : top + 8, left : left + width]
            for j in range(width):
                target = transposed[left + j, top : top + 8]
                for i in range(8):
                    target[i] = band[i, j]
    for i in range(whole, len(y)):
        for j in range(y.shape[1]):
            transposed[j, i] = y[i, j]


def column_hashes(y: np.ndarray) -> np.ndarray:
    """64 bits for each column. Two different columns share them with a chance of about 2⁻⁶³."""
    hashes = np.zeros(y.shape[1], np.int64)
    _add_keys(y, np.random.default_rng(0).integers(-(2**63), 2**63, len(y)), hashes)
    return hashes.view(np.uint64)


@compiled
def _add_keys(y: np.ndarray, keys: np.ndarray, hashes: np.ndarray) -> None:
    for i in range(y.shape[0]):
        for j in range(y.shape[1]):
            hashes[j] += keys[i] * y[i, j]
