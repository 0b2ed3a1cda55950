"""The pooled prior's M step: the community's mean and covariance, and relatives' means.

Rank by rank, a species' residual r loses the shrunk mean of its *other* group members:
r ← r − (S − r) / (count − 1 + κ), where S is the group's sum. That is linear, and the same for all
species of one lineage. So in the end r_j = weight × m_j + shift, with one weight and one shift per
lineage, and sums by lineage are all that has to travel.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flair_dask.kernels import packed

FIRST_SHRINKAGE = 10.0
SHRINKAGES = np.geomspace(1, 1e4, 33)
VARIANCE_FLOOR = 1e-5


@dataclass(frozen=True)
class Tree:
    """`groups` is (rank, lineage): a group's number, or −1 where the rank has no name."""

    groups: np.ndarray
    sizes: np.ndarray

    def by_group(self, rank: int, values: np.ndarray) -> np.ndarray:
        """For each lineage, the sum of `values` over its group; 0 where it has none."""
        groups = self.groups[rank]
        totals = sum_by(groups + 1, values, groups.max() + 2)
        totals[0] = 0
        return totals[groups + 1]

    def pull(self, rank: int, shrinkage: float) -> np.ndarray:
        """1 / (others + κ) for each lineage that has relatives at this rank, else 0."""
        others = self.by_group(rank, self.sizes) - 1
        return np.where(others > 0, 1 / (np.maximum(others, 0) + shrinkage), 0)

    def weights(self, shrinkages: np.ndarray) -> np.ndarray:
        weights = np.ones(len(self.sizes))
        for rank, shrinkage in enumerate(shrinkages):
            weights *= 1 + self.pull(rank, shrinkage)
        return weights


class Moments(NamedTuple):
    """Sums of m, mᵀΣ⁻¹m and tr(Σ⁻¹V) by lineage, and of weight² mmᵀ and V over all species."""

    sums: np.ndarray
    lengths: np.ndarray
    traces: np.ndarray
    scatter: np.ndarray
    covariance: np.ndarray


class Community(NamedTuple):
    """The prior: μ_j = m_j − (weights × m_j + shifts), by j's lineage, and Σ."""

    mean: np.ndarray
    covariance: np.ndarray
    weights: np.ndarray
    shifts: np.ndarray
    next_shrinkages: np.ndarray


def sum_by(labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    if values.ndim == 1:
        return np.bincount(labels, values, count)
    return np.column_stack([np.bincount(labels, column, count) for column in values.T])


def moments(
    mean: np.ndarray,
    covariance: np.ndarray,
    multiplicity: np.ndarray,
    lineage: np.ndarray,
    weights: np.ndarray,
    precision: np.ndarray,
) -> Moments:
    """Each row stands for `multiplicity` species."""
    doubled = (packed.pack(precision) * packed.trace_weights(len(precision))).astype(np.float32)
    repeated = multiplicity[:, None] * mean
    return Moments(
        sum_by(lineage, repeated, len(weights)),
        sum_by(lineage, np.einsum("ij,ij->i", mean @ precision, repeated), len(weights)),
        sum_by(lineage, multiplicity * (covariance @ doubled), len(weights)),
        repeated.T * weights[lineage] ** 2 @ mean,
        packed.unpack(np.einsum("i,ij->j", multiplicity, covariance, dtype=np.float64)),
    )


def learn(
    tree: Tree, totals: Moments, shrinkages: np.ndarray, precision: np.ndarray
) -> tuple[Community, float]:
    """The new prior, and Σ_j E log N(θ_j; μ_j, Σ) without its 2π term."""
    p, sizes, sums = tree.sizes.sum(), tree.sizes, totals.sums
    mean = sums.sum(axis=0) / p
    weights, shifts = np.ones(len(sizes)), np.tile(-mean, (len(sizes), 1))
    best = []
    for rank, shrinkage in enumerate(shrinkages):
        group_sums = tree.by_group(rank, weights[:, None] * sums + sizes[:, None] * shifts)
        cross = np.einsum(
            "ij,ij->i", 2 * weights[:, None] * sums + sizes[:, None] * shifts, shifts @ precision
        )
        lengths = weights**2 * totals.lengths + cross
        sum_lengths = np.einsum("ij,ij->i", group_sums @ precision, group_sums)
        best.append(_best_shrinkage(tree, rank, lengths, weights**2 * totals.traces, sum_lengths))
        pull = tree.pull(rank, shrinkage)
        weights = (1 + pull) * weights
        shifts = (1 + pull[:, None]) * shifts - pull[:, None] * group_sums
    mixed = (weights[:, None] * sums).T @ shifts
    spread = totals.scatter + mixed + mixed.T + (sizes[:, None] * shifts).T @ shifts
    spread = (spread + totals.covariance) / p
    values, vectors = np.linalg.eigh(spread)
    floored = np.maximum(values, VARIANCE_FLOOR)
    log_density = -0.5 * p * float((values / floored + np.log(floored)).sum())
    covariance = vectors * floored @ vectors.T
    return Community(mean, covariance, weights, shifts, np.array(best)), log_density


def _best_shrinkage(
    tree: Tree, rank: int, lengths: np.ndarray, traces: np.ndarray, sum_lengths: np.ndarray
) -> float:
    """The κ under which relatives predict each other best: least E Σ rᵀΣ⁻¹r after this rank.

    Without the relatives' own uncertainty (`traces`), pooling would confirm itself and κ → 0.
    """
    members = np.maximum(tree.by_group(rank, tree.sizes), 1)
    energy = sum_lengths * tree.sizes / members

    def loss(shrinkage: float) -> float:
        pull = tree.pull(rank, shrinkage)
        of_means = (1 + pull) ** 2 * lengths + pull * (members * pull - 2 - 2 * pull) * energy
        return float((of_means + (members - 1) * pull**2 * traces).sum())

    return float(min(SHRINKAGES[::-1], key=loss))
