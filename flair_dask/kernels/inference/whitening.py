"""Turning related samples into as many combinations of them that are uncorrelated.

The samples' covariance is taken as Σ = I + γ Σ_t K_t, with a K for each group, space or time term.
The combinations are Σ's eigenvectors. For many samples those are found on two levels: within runs
of closely related samples, and then among the runs' leading eigenvectors, which hold what runs
share. So nothing is n × n.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

# γ. A rough size serves, since flipping signs does not need equal variances.
TERM_VARIANCE = 0.5
LARGEST_MATRIX, LONGEST_RUN = 1536, 256
# A term with fewer groups is left to the upper level, which has room for all of them.
FEW_GROUPS = 32


@dataclass(frozen=True)
class Relation:
    """One term: each sample's level, and in space or time each level's point and the range."""

    codes: np.ndarray
    points: np.ndarray | None = None
    range: float = 1.0

    def between(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """That part of K."""
        first, second = self.codes[rows], self.codes[columns]
        if self.points is None:
            return first[:, None] == second
        distances = cdist(self.points[first], self.points[second]).astype(np.float32)
        return np.exp(np.maximum(distances / -np.float32(self.range), -50))


def whitened(relations: list[Relation], values: np.ndarray) -> np.ndarray:
    """The (sample, column) values of each combination, over its sd."""
    everyone = np.arange(len(values))
    if not relations:
        return values
    if len(values) <= LARGEST_MATRIX:
        return _on_eigenvectors(_covariance(relations, everyone, everyone), values)
    runs, local, leading = list(_runs(relations)), [], []
    for run in runs:
        variances, vectors = linalg.eigh(_covariance(relations, run, run))
        kept = max(len(run) * LARGEST_MATRIX // len(values), 1)
        local.append((vectors / np.sqrt(variances))[:, :-kept].T.astype(values.dtype) @ values[run])
        leading.append(vectors[:, -kept:].T)
    order, lift = np.concatenate(runs), sparse.block_diag(leading, format="csr")
    shared = [
        lift @ (vectors @ _covariance(relations, run, order)).T
        for run, vectors in zip(runs, leading, strict=True)
    ]
    upper = _on_eigenvectors(np.hstack(shared), lift.astype(values.dtype) @ values[order])
    return np.vstack([*local, upper])


def _covariance(relations: list[Relation], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    covariance = (rows[:, None] == columns).astype(np.float64)
    for relation in relations:
        covariance += np.float32(TERM_VARIANCE) * relation.between(rows, columns)
    return covariance


def _on_eigenvectors(covariance: np.ndarray, values: np.ndarray) -> np.ndarray:
    variances, vectors = linalg.eigh(covariance, driver="evd")
    return (vectors / np.sqrt(variances)).T.astype(values.dtype) @ values


def _runs(relations: list[Relation]) -> Iterator[np.ndarray]:
    """Neighbours in space or time stay together, and so do the groups of the finest term."""
    groups = sorted((each.codes for each in relations if each.points is None), key=np.max)
    along = np.zeros(len(relations[0].codes), int)
    for each in relations:
        if each.points is not None:
            along = np.argsort(KDTree(each.points).indices)[each.codes]
    keys = [along]
    if groups and groups[-1].max() >= FEW_GROUPS:
        for codes in reversed(groups):
            if len(np.unique(np.column_stack([codes, groups[-1]]), axis=0)) > groups[-1].max() + 1:
                continue  # crossed with the finest term, not around it
            first = np.full(codes.max() + 1, along.max())
            np.minimum.at(first, codes, along)
            keys += [codes, first[codes]]
    order, cuts = np.lexsort(keys), [0]
    # How many of the keys change after each sample: the more, the better the place to cut.
    changes = (np.diff(np.array(keys)[:, order]) != 0).sum(axis=0)
    while len(order) - cuts[-1] > LONGEST_RUN:
        end = cuts[-1] + LONGEST_RUN
        cuts.append(end - int(changes[end - LONGEST_RUN // 2 : end][::-1].argmax()))
    return (order[start:stop] for start, stop in pairwise([*cuts, len(order)]))
