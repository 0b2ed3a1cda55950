"""The prior for relatives, Θ ~ N(TΓ, C ⊗ Σ), by one pass up and down a tree.

In coordinates that whiten Σ, each coordinate is a scalar model of its own. A species' data enter
it as a parabola: their curvature, and their slope at the present mean. Nothing is p × p.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flair_dask.kernels.jit import compiled


@dataclass(frozen=True)
class Tree:
    """Nodes, each after its `parent`. Node 0 is the root, and every species hangs from a node.

    The branch above a node has the variance τ[level] × length, shared by all species below it.
    Each species also has 1 + private[node] · τ to itself: a tip's branch, or ranks with no name.
    """

    parent: np.ndarray
    level: np.ndarray
    length: np.ndarray
    private: np.ndarray

    @classmethod
    def root_alone(cls) -> "Tree":
        return cls(np.zeros(1, np.int32), np.zeros(1, np.int8), np.zeros(1), np.zeros((1, 0)))

    @property
    def levels(self) -> int:
        return self.private.shape[1]

    def below(self, weights: np.ndarray) -> np.ndarray:
        """For each node, the sum of `weights` over it and its descendants."""
        sums = weights.astype(np.float64)
        _pass_up(self.parent, np.ones(len(sums)), sums)
        return sums

    def depths(self) -> np.ndarray:
        """The length of the path from the root to each node."""
        depths = np.zeros(len(self.parent))
        _pass_down(self.parent, np.ones(len(depths)), self.length.astype(np.float64), depths)
        return depths

    def nearest(self, marked: np.ndarray) -> np.ndarray:
        """For each node, itself if it is marked, else its nearest marked ancestor or the root."""
        found = np.zeros(len(marked))
        _pass_down(self.parent, 1.0 - marked, marked * np.arange(len(marked), dtype=float), found)
        return found.astype(np.int64)

    def spread(self, species: np.ndarray) -> np.ndarray:
        """For each level, the variance among species that τ = 1 gives. `species` is by node."""
        share = self.below(species) / species.sum()
        shared = np.bincount(self.level, self.length * share * (1 - share), self.levels)
        return shared[: self.levels] + species @ self.private / species.sum()


@dataclass(frozen=True)
class Members:
    """Some species in one coordinate: their place, their traits after a 1, and their parabola.

    `scale` is the prior variance under which each found its `value`.
    """

    node: np.ndarray
    traits: np.ndarray
    multiplicity: np.ndarray
    value: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    scale: np.ndarray


class VarianceEvidence(NamedTuple):
    """Observed and expected sums of squares, whose ratio updates a variance.

    There is one for each level of the tree, and last one for the species' own part.
    """

    squares: np.ndarray
    expected: np.ndarray


class _Regression:
    """Generalised least squares on the traits, with the tree integrated out.

    A species tells its node a `precision`, and a `pull`: that precision times its value.
    """

    def __init__(self, parent: np.ndarray, branch: np.ndarray, traits: int) -> None:
        self.parent, self.branch = parent, branch
        self.by_node = np.zeros((traits + 1, len(parent)))
        self.products = np.zeros((traits, traits + 1))

    def add(self, members: Members, precision: np.ndarray, pull: np.ndarray) -> None:
        weighted = np.vstack([members.traits.T * precision, pull]) * members.multiplicity
        for sums, column in zip(self.by_node, weighted, strict=True):
            sums += np.bincount(members.node, column, len(sums))
        self.products += (weighted @ members.traits).T

    def solve(self) -> None:
        """Find Γ and each node's mean given it."""
        self.below, self.passed = self.by_node[0].copy(), np.ones(len(self.parent))
        _attenuate(self.parent, self.branch, self.below, self.passed)
        explained = np.array([self.by_node @ self._smoothed(sums)[1] for sums in self.by_node])
        information, self.score = np.hsplit(self.products - explained[:-1], [-1])
        self.covariance = np.linalg.pinv(information, hermitian=True)
        self.effects = self.covariance @ self.score[:, 0]
        # What the tree and the traits take from Σ precision × value².
        self.explained = float(explained[-1, -1] + self.effects @ self.score[:, 0])
        self.upward, self.mean = self._smoothed(self.by_node[-1] - self.effects @ self.by_node[:-1])

    def _smoothed(self, pulls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        upward, mean = pulls.copy(), np.zeros(len(pulls))
        _pass_up(self.parent, self.passed, upward)
        _pass_down(self.parent, self.passed, self.passed * self.branch * upward, mean)
        return upward, mean


class Coordinate:
    """One coordinate's posterior on the tree. Species pass through it, and are not kept.

    `cost` is −2 × what relatives add to the species' own bounds, but for their prior distances.
    """

    def __init__(self, tree: Tree, tau: np.ndarray, traits: int, parts: Iterable[Members]) -> None:
        self.tree, self._own = tree, 1 + tree.private @ tau
        branch = tree.length * np.r_[tau, 0][tree.level]
        self._data, exact = (_Regression(tree.parent, branch, traits) for _ in range(2))
        cost = 0.0
        for members in parts:
            own, curvature = self._own[members.node], members.curvature
            self._data.add(members, *self._told(members))
            exact.add(members, 1 / own, members.value / own)
            volume = np.log1p(own * curvature) - np.log1p(members.scale * curvature)
            cost += members.multiplicity @ (members.value**2 / own + volume)
        exact.solve()
        self._data.solve()
        passed = self._data.passed
        self.cost = float(cost - exact.explained - np.log(passed).sum())
        self.trait_effects, self.trait_covariance = self._data.effects, self._data.covariance
        self._variance = np.zeros(len(branch))
        _pass_down(tree.parent, passed**2, passed * branch, self._variance)

    def branch_evidence(self) -> VarianceEvidence:
        tree, data = self.tree, self._data
        precision = data.below * data.passed
        parts = (
            (data.upward - data.below * data.mean) ** 2,
            precision - precision**2 * self._variance[tree.parent],
        )
        return VarianceEvidence(
            *(np.bincount(tree.level, tree.length * each, tree.levels + 1) for each in parts)
        )

    def priors(self, members: Members) -> tuple[np.ndarray, np.ndarray, VarianceEvidence]:
        """Each species' mean and variance given the others' data, and its own evidence."""
        (precision, pull), node = self._told(members), members.node
        mean = members.traits @ self.trait_effects + self._data.mean[node]
        force, variance = pull - precision * mean, self._variance[node]
        others = variance / np.maximum(1 - variance * precision, 1e-12)
        lengths = np.column_stack([self.tree.private[node], np.ones(len(node))])
        parts = (force**2, precision - precision**2 * variance)
        evidence = VarianceEvidence(*((members.multiplicity * each) @ lengths for each in parts))
        return mean - others * force, self._own[node] + others, evidence

    def _told(self, members: Members) -> tuple[np.ndarray, np.ndarray]:
        passed = 1 / (1 + self._own[members.node] * members.curvature)
        pull = members.slope + members.curvature * members.value
        return passed * members.curvature, passed * pull


@compiled
def _attenuate(
    parent: np.ndarray, branch: np.ndarray, below: np.ndarray, passed: np.ndarray
) -> None:
    """Add up the precision below each node. A branch passes on a share of it."""
    for node in range(len(parent) - 1, 0, -1):
        passed[node] = 1 / (1 + branch[node] * below[node])
        below[parent[node]] += passed[node] * below[node]


@compiled
def _pass_up(parent: np.ndarray, passed: np.ndarray, values: np.ndarray) -> None:
    for node in range(len(parent) - 1, 0, -1):
        values[parent[node]] += passed[node] * values[node]


@compiled
def _pass_down(
    parent: np.ndarray, passed: np.ndarray, added: np.ndarray, values: np.ndarray
) -> None:
    for node in range(1, len(parent)):
        values[node] = passed[node] * values[parent[node]] + added[node]
