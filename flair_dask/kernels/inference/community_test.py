"""Whether a term changes richness or composition, by giving its values random signs.

Rows are uncorrelated combinations of the samples. With a the term's orthonormal columns, and B and
r the table and log richness, all with the other terms taken out, the statistics are

    richness   ‖aᵀr‖²        composition   ‖aᵀB‖²        whitened composition   ‖aᵀU √f(e)‖²

where BBᵀ = U diag(e) Uᵀ and f(e) = e / (e + mean e). The last keeps the few strongest gradients
from drowning an effect that lies along none of them.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, stats

# With the observed signs, these make 2,000 and 40,000. The second resolves a p-value of 0.0001.
FIRST_FLIPS, MOST_FLIPS = 1_999, 39_999
# With so many flips beyond it, a statistic's p-value is known to about a fifth.
ENOUGH_BEYOND = 20
# Even a χ² of one degree of freedom, the longest tail that these statistics can have, lies so many
# sds above its mean less than once in a million times. More flips would not reach it.
OUT_OF_REACH = 17.0
SIGNS_AT_ONCE = 2**22


class PValues(NamedTuple):
    either: float
    richness: float
    composition: float


def sketch_width(samples: int, species: int) -> int:
    """So that a sketch takes at most about 32 MB, and its Gram matrix is at most 1,024 wide."""
    return min(8192 if samples <= 1024 else int(np.clip(2**23 // samples, 256, 1024)), species)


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
    tested = linalg.qr(residuals(others, term), mode="economic")[0].astype(np.float32)
    axes, weights = _axes(residuals(others, table), residuals(others, richness[:, None]))
    found = _statistics(np.ones((1, len(tested)), np.float32), tested, axes, weights)
    found = np.vstack([found, *_flipped(FIRST_FLIPS, tested, axes, weights, rng)])
    null = found[1:]
    is_out_of_reach = found[0] > null.mean(axis=0) + OUT_OF_REACH * null.std(axis=0)
    is_out_of_reach &= found[0] > null.max(axis=0)
    if not is_out_of_reach.any() and (null >= found[0]).sum(axis=0).min() < ENOUGH_BEYOND:
        found = np.vstack([found, *_flipped(MOST_FLIPS - FIRST_FLIPS, tested, axes, weights, rng)])
    # Rounding must not set the observed statistic above flips that equal it.
    found[0] *= 1 - 1e-5
    at_least = stats.rankdata(-found, "max", axis=0)

    def smallest(statistics: list[int]) -> float:
        if is_out_of_reach[statistics].any():
            return 1 / (MOST_FLIPS + 1)
        best = at_least[:, statistics].min(axis=1)
        return float((best <= best[0]).mean())

    return PValues(smallest([0, 1, 2]), smallest([0]), smallest([1, 2]))


def _axes(table: np.ndarray, richness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Columns to project on, and the (column, statistic) weights of the squared projections."""
    sizes, turn = linalg.eigh((table.T @ table).astype(np.float64), driver="evd")
    sizes = sizes.clip(0)
    typical = max(sizes.sum() / min(table.shape), 1e-30)
    weights = linalg.block_diag(1.0, np.column_stack([np.ones(len(sizes)), 1 / (sizes + typical)]))
    return np.hstack([richness, table @ turn.astype(np.float32)], dtype=np.float32), weights


def _flipped(
    count: int, tested: np.ndarray, axes: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    rows, found = len(tested), []
    for start in range(0, count, step := max(SIGNS_AT_ONCE // rows, 1)):
        bits = rng.integers(256, size=(min(step, count - start), -(-rows // 8)), dtype=np.uint8)
        signs = (1 - 2 * np.unpackbits(bits, axis=1, count=rows).view(np.int8)).astype(np.float32)
        found.append(_statistics(signs, tested, axes, weights))
    return found


def _statistics(
    signs: np.ndarray, tested: np.ndarray, axes: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    squares = sum(((signs * column) @ axes) ** 2 for column in tested.T)
    return squares @ weights
