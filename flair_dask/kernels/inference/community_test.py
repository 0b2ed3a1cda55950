"""Whether a term changes richness or composition, by giving its values random signs.

Rows are uncorrelated combinations of the samples. With a the term's orthonormal columns, and B and
r the table and log richness, all with the other terms taken out, the statistics are

    richness   ‖aᵀr‖²        composition   ‖aᵀB‖²        whitened composition   ‖aᵀU √f(e)‖²

where BBᵀ = U diag(e) Uᵀ and f(e) = e / (e + mean e). The last keeps the few strongest gradients
from drowning an effect that lies along none of them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from flair_dask.kernels.numerics import cholesky, packed
from flair_dask.kernels.pooled import gaussian

# The observed signs are one of these. The second resolves a p-value of 0.0001.
FIRST_FLIPS, MOST_FLIPS = 2_048, 40_000
# Rows are interleaved into this many stripes, and each draw of signs gives as many flips.
STRIPES = 32
# With so many flips beyond it, a statistic's p-value is known to about a fifth.
ENOUGH_BEYOND = 20
# Even a χ² of one degree of freedom, the longest tail that these statistics can have, lies so many
# sds above its mean less than once in a million times. More flips would not reach it.
OUT_OF_REACH = 17.0
PROJECTIONS_AT_ONCE = 2**19
# The numbers in the sketches of one pass over the species: 32 MB.
NUMBERS_PER_PASS = 2**23
# A weak prior on a species' own slopes, since it may have fewer presences than slopes.
RIDGE = 0.25
ENTRIES_AT_ONCE = 2**19


class PValues(NamedTuple):
    either: float
    richness: float
    composition: float


def sketch_width(samples: int, species: int, count: int = 1) -> int:
    """So that `count` sketches about fit at once, and a Gram matrix is at most 1,024 wide."""
    if samples <= 1024:
        return min(max(8192 // count, 2048), species)
    return min(int(np.clip(NUMBERS_PER_PASS // (samples * count), 256, 1024)), species)


def sketch(
    values: np.ndarray | sparse.csr_array, positions: np.ndarray, width: int, seed: int
) -> np.ndarray:
    """(width, sample) sums of the (species, sample) values, each species with a random sign.

    Inner products of samples keep their expectation. The signs do not look at the covariates, so
    the test stays valid, however narrow the sketch.
    """
    mixed = (positions.astype(np.uint64) + np.uint64(seed % 2**32 + 1)) * np.uint64(
        0x9E3779B97F4A7C15
    )
    for shift in (30, 27):  # the mixing steps of SplitMix64
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(0xBF58476D1CE4E5B9)
    signs = 1 - 2 * (mixed >> np.uint64(63)).astype(np.float32)
    entries = (signs, positions % width, np.arange(len(positions) + 1))
    sums = sparse.csc_array(entries, (width, len(positions))) @ values
    return sums.toarray() if sparse.issparse(sums) else sums


def own_residuals(values: sparse.csr_array, design: np.ndarray) -> sparse.csr_array:
    """Each species' entries less their own regression on the design, which starts with 1."""
    design, q = design.astype(np.float32), design.shape[1]
    products, parts = packed.outer_products(design), [np.zeros(0)]
    step = max(ENTRIES_AT_ONCE // max(packed.size(q), len(design)), 1)
    for first in range(0, values.shape[0], step):
        some = values[first : first + step]
        gram = gaussian.with_entries(some, np.ones(some.nnz)) @ products
        gram[:, packed.diagonal(q)[1:]] += RIDGE
        parts.append(gaussian.residuals(some, design, cholesky.solve(gram, some @ design)))
    return gaussian.with_entries(values, np.concatenate(parts))


def narrowed(table: np.ndarray) -> np.ndarray:
    """A table with the same inner products of rows, and no more columns than rows."""
    if table.shape[1] <= len(table):
        return table
    sizes, axes = linalg.eigh((table @ table.T).astype(np.float64), driver="evd")
    return (axes * np.sqrt(sizes.clip(0))).astype(np.float32)


def share_explained(table: np.ndarray, others: np.ndarray, term: np.ndarray) -> float:
    """Of the table's sum of squares about its means, the part that the term adds to the others."""
    added = linalg.qr(np.hstack([others, term]), mode="economic")[0][:, others.shape[1] :]
    centred = table - table.mean(axis=0)
    total = float(np.einsum("ij,ij->", centred, centred, dtype=np.float64))
    return float(((added.T.astype(np.float32) @ centred) ** 2).sum() / total) if total else 0.0


def residuals(others: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Theil's BLUS residuals: uncorrelated, one fewer for each column of `others`, and each as near
    to one row's own as can be. Plain residuals are correlated, which flipped signs would undo."""
    basis = linalg.qr(others, mode="economic")[0]
    pivots = linalg.qr(basis.T, mode="r", pivoting=True)[1]
    dropped, kept = pivots[: basis.shape[1]], np.sort(pivots[basis.shape[1] :])
    left, sizes, right = linalg.svd(basis[dropped])
    fit = basis.T.astype(values.dtype) @ values
    of_dropped = values[dropped] - basis[dropped] @ fit
    correction = fit + (right.T / (1 + sizes)) @ left.T @ of_dropped
    found = values[kept]
    found -= basis[kept].astype(values.dtype) @ correction.astype(values.dtype)
    return found


def p_values(
    table: np.ndarray,
    richness: np.ndarray,
    others: np.ndarray,
    term: np.ndarray,
    rng: np.random.Generator,
) -> PValues:
    """The smallest of several statistics' p-values is judged against the same flips."""
    tested = linalg.qr(residuals(others, term), mode="economic")[0]
    axes, weights = _axes(residuals(others, table), residuals(others, richness[:, None]))
    flips = _Flips(_striped(tested), axes, weights)
    observed = flips.statistics(np.ones((STRIPES, 1, flips.term.shape[1]), np.float32))
    found = np.vstack([observed, *flips.random(FIRST_FLIPS - STRIPES, rng)])
    null = found[1:]
    is_out_of_reach = found[0] > null.mean(axis=0) + OUT_OF_REACH * null.std(axis=0)
    is_out_of_reach &= found[0] > null.max(axis=0)
    if not is_out_of_reach.any() and (null >= found[0]).sum(axis=0).min() < ENOUGH_BEYOND:
        found = np.vstack([found, *flips.random(MOST_FLIPS - FIRST_FLIPS, rng)])
    # Rounding must not set the observed statistic above flips that equal it.
    found[0] *= 1 - 1e-5
    at_least = np.column_stack([np.sort(each).searchsorted(each, "right") for each in -found.T])

    def smallest(statistics: list[int]) -> float:
        if is_out_of_reach[statistics].any():
            return 1 / MOST_FLIPS
        best = at_least[:, statistics].min(axis=1)
        return float((best <= best[0]).mean())

    return PValues(smallest([0, 1, 2]), smallest([0]), smallest([1, 2]))


def _axes(table: np.ndarray, richness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Striped columns to project on, and the (column, statistic) weights of projections squared."""
    gram, width = (table.T @ table).astype(np.float64), table.shape[1]
    gram[np.diag_indices(width)] += max(gram.trace() / min(table.shape), 1e-30)
    root = linalg.cholesky(gram, lower=True, overwrite_a=True).astype(np.float32)
    flattened = linalg.solve_triangular(root, table.T, lower=True).T
    weights = np.eye(3, dtype=np.float32).repeat([1, width, width], axis=0)
    return _striped(richness, table, flattened), weights


def _striped(*parts: np.ndarray) -> np.ndarray:
    """The parts side by side, as (stripe, row, column), filled up with zeros."""
    rows, width = len(parts[0]), sum(part.shape[1] for part in parts)
    padded = np.zeros((rows + -rows % STRIPES, width), np.float32)
    np.concatenate(parts, axis=1, out=padded[:rows])
    return padded.reshape(-1, STRIPES, width).transpose(1, 0, 2)


class _Flips(NamedTuple):
    """Each draw of signs is also multiplied, stripe by stripe, by each row of a Hadamard matrix.

    Those rows form a group, so the test stays exact. Any two differ in half of the stripes, so the
    flips are nearly uncorrelated. And all of them share one product with the table.
    """

    term: np.ndarray
    axes: np.ndarray
    weights: np.ndarray

    def random(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        draws, step = (
            count // STRIPES,
            max(PROJECTIONS_AT_ONCE // (STRIPES * len(self.weights)), 16),
        )
        for start in range(0, draws, step):
            shape = (STRIPES, min(step, draws - start), self.term.shape[1])
            yield self.statistics(rng.choice(np.array([-1, 1], np.float32), shape))

    def statistics(self, signs: np.ndarray) -> np.ndarray:
        """(flip, statistic) from (stripe, draw, row) signs. The first flip is the first draw."""
        patterns = linalg.hadamard(STRIPES, np.float32)
        found = np.zeros((STRIPES * signs.shape[1], self.weights.shape[1]))
        for column in np.moveaxis(self.term, 2, 0):
            projections = patterns @ (signs * column[:, None] @ self.axes).reshape(STRIPES, -1)
            found += np.square(projections, out=projections).reshape(len(found), -1) @ self.weights
        return found
