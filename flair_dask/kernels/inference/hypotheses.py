"""Tests of a species' coefficients, with their prior divided out, and false discovery rates.

An estimate that was drawn towards the community's is no test. For the coefficients T, with the
prior precision P and E = (P − P V P)[T, T], what the data alone say is

    estimate = m[T] + (V P)[T, T] E⁻¹ (P (m − μ))[T]        covariance = V[T, T] + (V P) E⁻¹ (V P)ᵀ

The other coordinates keep their prior.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from flair_dask.kernels.jit import compiled
from flair_dask.kernels.numerics import cholesky, packed
from flair_dask.kernels.numerics.links import Link, score_tile

# With less than this share of the prior's precision left, the data say nothing.
LEAST_INFORMATION = 1e-4
# The χ² that one cell may give a test, for each degree of freedom.
MOST_FROM_ONE_CELL = 2.0
# The χ² of a Newton step in β, beyond which a species has been moved far from its optimum.
FAR_FROM_OPTIMUM = 0.25
LEAST_CURVATURE = 0.05
VALUES_AT_ONCE = 2**20


@dataclass(frozen=True)
class PosteriorAndPrior:
    """Some species' β, with the β blocks of what it takes to divide their prior out."""

    beta: np.ndarray
    covariance: np.ndarray  # V
    shrinkage: np.ndarray  # V P
    prior_precision: np.ndarray  # P
    information: np.ndarray  # P − P V P: what the data add, as far as the prior lets it show
    score: np.ndarray  # P (m − μ), which at the optimum is the likelihood's gradient

    @classmethod
    def of(
        cls,
        theta: np.ndarray,
        covariance: np.ndarray,
        mean: np.ndarray,
        precision: np.ndarray,
        fixed: slice,
    ) -> "PosteriorAndPrior":
        """V and P are packed."""
        count, q = len(theta), fixed.stop
        blocks, score = np.empty((4, count, q, q)), np.empty((count, q))
        positions = packed.positions(theta.shape[1])
        _fill_blocks(covariance, precision, theta - mean, positions, blocks, score)
        return cls(theta[:, fixed], blocks[0], blocks[1], blocks[2], blocks[3], score)

    def without_stale(self) -> "PosteriorAndPrior":
        """Drop the evidence of a species whose V exceeds its prior, which data cannot cause."""
        scale = np.einsum("jaa->ja", self.prior_precision) ** -0.5
        least = np.linalg.eigvalsh(self.information * scale[:, :, None] * scale[:, None])[:, 0]
        is_sound = (least > -10 * LEAST_INFORMATION)[:, None]
        information = self.information * is_sound[:, None]
        return replace(self, score=self.score * is_sound, information=information)

    def unshrunk(self, columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The estimate and its covariance. Where the data say nothing, that is huge."""
        gain = self._gain(columns)
        estimate = self.beta[:, columns] + np.einsum("jab,jb->ja", gain, self.score[:, columns])
        added = _product(gain, _block(self.shrinkage, columns).transpose(0, 2, 1))
        return estimate, _block(self.covariance, columns) + added

    def influence(self, columns: list[int]) -> np.ndarray:
        """(species, column, coefficient) how the estimate moves with the likelihood's gradient."""
        shrunk = self.shrinkage[:, :, columns].transpose(0, 2, 1)
        return self.covariance[:, columns] + _product(self._gain(columns), shrunk)

    def _gain(self, columns: list[int]) -> np.ndarray:
        blocks = (self.shrinkage, self.information, self.prior_precision)
        shrinkage, information, precision = (_block(each, columns) for each in blocks)
        if len(columns) == 1:
            return shrinkage / np.maximum(information, LEAST_INFORMATION * precision)
        return shrinkage @ _bounded_inverse(information, precision)


# Stacks of 1 × 1 matrices are many times slower than numbers, so these two treat them apart.
def _block(matrices: np.ndarray, columns: list[int]) -> np.ndarray:
    if len(columns) == 1:
        return matrices[:, columns[0], columns[0], None, None]
    return matrices[:, columns][:, :, columns]


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left * right if left.shape[-1] == 1 else left @ right


@compiled
def _fill_blocks(
    covariance: np.ndarray,
    precision: np.ndarray,
    offset: np.ndarray,
    positions: np.ndarray,
    blocks: np.ndarray,
    score: np.ndarray,
) -> None:
    """The β blocks of V, V P, P and P − P V P. Zeros of P, which may be diagonal, are skipped."""
    d, q = len(positions), score.shape[1]
    v, rows, shrunk = np.empty((d, d)), np.empty((q, d)), np.empty((q, d))
    for j in range(len(score)):
        for a in range(d):
            for b in range(d):
                v[a, b] = covariance[j, positions[a, b]]
        for a in range(q):
            total = 0.0
            for c in range(d):
                shrunk[a, c] = 0.0
            for b in range(d):
                rows[a, b] = entry = precision[j, positions[a, b]]
                if entry != 0:
                    total += entry * offset[j, b]
                    for c in range(d):
                        shrunk[a, c] += entry * v[b, c]
            score[j, a] = total
        for a in range(q):
            for b in range(q):
                total = rows[a, b]
                for c in range(d):
                    total -= rows[a, c] * shrunk[b, c]
                blocks[0, j, a, b], blocks[1, j, a, b] = v[a, b], shrunk[b, a]
                blocks[2, j, a, b], blocks[3, j, a, b] = rows[a, b], total


def _bounded_inverse(information: np.ndarray, precision: np.ndarray) -> np.ndarray:
    scale = np.einsum("jaa->ja", precision) ** -0.5
    values, vectors = np.linalg.eigh(information * scale[:, :, None] * scale[:, None])
    vectors *= scale[:, :, None]
    return vectors / np.maximum(values, LEAST_INFORMATION)[:, None] @ vectors.transpose(0, 2, 1)


def cell_slopes(y: np.ndarray, z: np.ndarray, link: Link) -> tuple[np.ndarray, np.ndarray]:
    """Of each cell's log likelihood in z, which is used up, and its curvature. Both are 0 where
    the cell is unobserved."""
    once, unused = np.ones(y.shape[1], np.float32), np.zeros(len(y))
    y, rows, weights = np.ascontiguousarray(y), np.arange(len(y)), np.empty_like(z)
    score_tile(y, rows, 0, once, z, weights, unused, link.is_probit or None)
    return z, weights


def at_published_optimum(
    posterior: PosteriorAndPrior,
    theta: np.ndarray,
    covariance: np.ndarray,
    design: np.ndarray,
    cells: tuple[np.ndarray, np.ndarray],
) -> PosteriorAndPrior:
    """Post-processing moves θ off its prior's optimum, so the gradient is taken from the `cells`.

    Where it is far off, the other coordinates would move too. Those species take a Newton step in
    all of θ. Their loadings' prior precision is what V⁻¹ has beyond the cells' curvature.
    """
    (slopes, weights), q = cells, posterior.beta.shape[1]
    gradient = (slopes @ design).astype(np.float64)
    beta, score, excess = (
        posterior.beta.copy(),
        gradient[:, :q].copy(),
        gradient[:, :q] - posterior.score,
    )
    distance = np.einsum("ja,ja->j", np.einsum("jab,jb->ja", posterior.covariance, excess), excess)
    if len(rows := np.flatnonzero(distance > FAR_FROM_OPTIMUM)) and theta.shape[1] > q:
        on_loadings = cholesky.invert(covariance[rows])[:, packed.size(q + 1) - 1]
        on_loadings -= weights[rows] @ design[:, q] ** 2
        pull = gradient[rows, q:] - on_loadings.clip(0)[:, None] * theta[rows, q:]
        beta[rows] += packed.times(covariance[rows], np.hstack([excess[rows], pull]))[:, :q]
        score[rows] = np.einsum("jab,jb->ja", posterior.prior_precision[rows], beta[rows])
    return replace(posterior, beta=beta, score=score)


def widening_for_one_cell(
    estimate: np.ndarray,
    covariance: np.ndarray,
    influence: np.ndarray,
    x: np.ndarray,
    slopes: np.ndarray,
) -> np.ndarray:
    """What each species' covariance is multiplied by, so that no cell moves its test by much.

    A presence that the fit all but ruled out has a full slope and no curvature. A Newton step takes
    that for precise evidence of a huge effect, although it is one observation.
    """
    is_single, widening = estimate.shape[1] == 1, np.ones(len(estimate))
    whiten = covariance**-0.5 if is_single else np.linalg.inv(np.linalg.cholesky(covariance))
    statistic = (_product(whiten, estimate[..., None]) ** 2).sum(axis=(1, 2))
    rows = np.flatnonzero(statistic > MOST_FROM_ONE_CELL)
    moves = _product(whiten[rows], influence[rows]).astype(np.float32)
    squares = sum((each @ x.T.astype(np.float32)) ** 2 for each in moves.transpose(1, 0, 2))
    largest = (squares * slopes[rows] ** 2).max(axis=1, initial=0)
    widening[rows] = np.maximum(largest / (MOST_FROM_ONE_CELL * estimate.shape[1]), 1)
    return widening


def shift_without_factors(
    theta: np.ndarray, covariance: np.ndarray, precision: np.ndarray, q: int
) -> np.ndarray:
    """What β would gain if the species were fitted without factors: H_ββ⁻¹ H_βλ λ.

    The factors are uncorrelated with X over all samples, but need not be over those that tell of
    one species. H = V⁻¹ − P is the data's curvature. V and P are packed.
    """
    curvature = cholesky.invert(covariance) - precision
    pull = packed.times(curvature, theta * (np.arange(theta.shape[1]) >= q))[:, :q]
    own, diagonal = curvature[:, : packed.size(q)], packed.diagonal(q)
    own[:, diagonal] += LEAST_CURVATURE + LEAST_INFORMATION * precision[:, diagonal]
    shift = cholesky.solve(own, pull)
    # Under a very narrow prior, V's rounding can leave H with a negative eigenvalue.
    error = np.abs(packed.times(own, shift) - pull).max(axis=1)
    failed = np.flatnonzero(~(error <= 1e-6 * np.abs(pull).max(axis=1)))
    values, vectors = np.linalg.eigh(packed.unpack(own[failed]))
    along = np.einsum("jab,ja->jb", vectors, pull[failed]) / (np.abs(values) + LEAST_CURVATURE)
    shift[failed] = np.einsum("jab,jb->ja", vectors, along)
    return shift


def wald_p_values(estimate: np.ndarray, covariance: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """That all coefficients are 0: by F, which for one coefficient is the two-sided t test."""
    count = estimate.shape[1]
    if count == 1:
        statistic = estimate[:, 0] ** 2 / covariance[:, 0, 0]
        if np.isinf(dof).all():
            return special.erfc(np.sqrt(statistic / 2))
    else:
        solved = np.linalg.solve(covariance, estimate[..., None])[..., 0]
        statistic = np.einsum("ja,ja->j", estimate, solved)
    return special.fdtrc(count, np.minimum(dof, 1e7), np.maximum(statistic, 0) / count)


def q_value_bands(
    p_values: Callable[[], Iterator[np.ndarray]],
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Benjamini and Hochberg's q, for more p-values than fit in memory. Each call reads them all.

    It yields rising distinct p-values with their q, a band at a time from the largest.
    """
    histogram = sum(
        (np.bincount(_bin(part), minlength=2**20) for part in p_values()), np.zeros(2**20, int)
    )
    below = np.r_[0, histogram.cumsum()]
    total, top, least = below[-1], len(histogram), 1.0
    while below[top]:
        highest = int(np.searchsorted(below, below[top])) - 1
        bottom = min(int(np.searchsorted(below, below[top] - VALUES_AT_ONCE)), highest)
        values, counts = np.zeros(0), np.zeros(0)
        for part in p_values():
            inside = part[(bottom <= _bin(part)) & (_bin(part) < top)]
            values, where = np.unique(np.r_[values, inside], return_inverse=True)
            counts = np.bincount(where, np.r_[counts, np.ones(len(inside))]).astype(float)
        scaled = np.minimum(values * total / (below[bottom] + counts.cumsum()), least)
        band = np.minimum.accumulate(scaled[::-1])[::-1]
        yield values, band
        top, least = bottom, band[0]


def q_values(p_values: np.ndarray) -> np.ndarray:
    """For p-values that are in memory."""
    order, found = np.argsort(p_values)[::-1], np.full(len(p_values), np.nan)
    order = order[np.isnan(p_values).sum() :]
    scaled = p_values[order] * len(order) / np.arange(len(order), 0, -1)
    found[order] = np.minimum.accumulate(np.minimum(scaled, 1))
    return found


def _bin(p_values: np.ndarray) -> np.ndarray:
    """The leading bits of a float64 between 0 and 1 rise with it, and are under 2²⁰."""
    return np.ascontiguousarray(p_values).view(np.int64) >> 42
