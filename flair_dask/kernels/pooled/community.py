"""What the pooled prior learns from all species: their mean μ, and their covariance Σ = BᵀB.

EM's own steps barely move where most species are rare, because their q mostly repeats the prior.
These steps have the same fixed points, but divide by the information that the data do hold.
"""

from typing import NamedTuple

import numpy as np

from flair_dask.kernels.numerics import packed

VARIANCE_FLOOR = 1e-4
# A round multiplies a variance by at most this, or divides it.
LARGEST_RATIO = 3.0
LONGEST_SHIFT = 1.0
LARGEST_EFFECT_VARIANCE = 25.0
TAU_LIMITS = (1e-4, 100.0)


class Moments(NamedTuple):
    """Sums over species, in the coordinates that whiten Σ. g_j is the prior's pull on θ_j.

    `force` is Σ g, `scatter` is Σ (m − E θ) gᵀ, and `determined` is Σ (I − V P): what `scatter`
    would come to if Σ were right.
    """

    force: np.ndarray
    scatter: np.ndarray
    determined: np.ndarray


def precisions(basis: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The packed inverse of Bᵀ diag(s) B, for each row s of `scale`."""
    return (1 / scale) @ axis_forms(basis)


def axis_forms(basis: np.ndarray) -> np.ndarray:
    """For each whitened coordinate, the packed form that gives its square."""
    axes, (rows, columns) = np.linalg.inv(basis).T, packed.indices(len(basis))
    return axes.take(rows, axis=1) * axes.take(columns, axis=1)


def moments(
    basis: np.ndarray,
    deviation: np.ndarray,
    force: np.ndarray,
    covariance: np.ndarray,
    scale: np.ndarray | None,
    multiplicity: np.ndarray,
) -> Moments:
    """Species j has the prior covariance Bᵀ diag(`scale`[j]) B, or Σ without a scale."""
    whiten, d = np.linalg.inv(basis), len(basis)
    weighted = multiplicity[:, None] * (force @ basis.T)
    scatter = (deviation @ whiten).T @ weighted
    if scale is None:
        kept = whiten.T @ packed.unpack(multiplicity.astype(np.float64) @ covariance) @ whiten
    else:
        # Column c of V P is that of V over the species' scale in c.
        by_column = packed.unpack((multiplicity[:, None] / scale).T @ covariance)
        kept = whiten.T @ np.einsum("cab,bc->ac", by_column, whiten)
    determined = multiplicity.sum(dtype=np.float64) * np.eye(d) - kept
    return Moments(weighted.sum(axis=0), (scatter + scatter.T) / 2, (determined + determined.T) / 2)


def mean_step(basis: np.ndarray, totals: Moments) -> np.ndarray:
    """The Newton step in μ, allowing for every m_j to follow it."""
    step = _power(totals.determined, -1) @ totals.force @ basis
    return step * LONGEST_SHIFT / max(float(np.linalg.norm(step)), LONGEST_SHIFT)


def covariance_ratio(totals: Moments, species: int) -> np.ndarray:
    """The next Σ, in the coordinates that whiten the present one."""
    root = _power(totals.determined, -0.5)
    scatter = totals.scatter - np.outer(totals.force, totals.force) / species
    values, vectors = np.linalg.eigh(root @ scatter @ root)
    return vectors * np.clip(values, 1 / LARGEST_RATIO, LARGEST_RATIO) @ vectors.T


def tree_step(
    tau: np.ndarray, squares: np.ndarray, expected: np.ndarray
) -> tuple[np.ndarray, float]:
    """The next τ, and what Σ needs beyond its own step. That step follows all levels together,
    while τ is relative to the species' own part, which comes last."""
    ratios = (squares + 1e-9) / (expected + 1e-9)
    overall = (np.r_[tau, 1] @ squares + 1e-9) / (np.r_[tau, 1] @ expected + 1e-9)
    after = np.clip(
        tau * np.clip(ratios[:-1] / ratios[-1], 1 / LARGEST_RATIO, LARGEST_RATIO), *TAU_LIMITS
    )
    return after, float(np.clip(ratios[-1] / overall, 0.5, 2))


def effect_step(variances: np.ndarray, squares: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The community's next σ² for each group term: Σ u² over the number that the data determine."""
    target = np.clip(
        squares / np.maximum(known, 1e-9), variances / LARGEST_RATIO, variances * LARGEST_RATIO
    )
    return np.clip(target, VARIANCE_FLOOR, LARGEST_EFFECT_VARIANCE)


def rescaled(basis: np.ndarray, ratio: np.ndarray, share: float) -> np.ndarray:
    """The basis after a share of that step, with its coordinates turned as little as can be."""
    left, values, right = np.linalg.svd(_power(ratio, share / 2) @ basis)
    return left * np.maximum(values, VARIANCE_FLOOR**0.5) @ right


def narrowed(tall: np.ndarray) -> np.ndarray:
    """A square basis for TᵀT after factors were dropped, again turned as little as can be."""
    span = np.linalg.qr(tall).Q
    kept = np.sort(np.argsort(-(span**2).sum(axis=1))[: tall.shape[1]])
    left, _, right = np.linalg.svd(span[kept])
    return left @ right @ span.T @ tall


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-6) ** exponent @ vectors.T
