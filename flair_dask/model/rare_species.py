"""Good and Turing's correction for rare species, and for those that a survey has not met.

A species is in the table because it was seen, so a fit expects too much of one that was seen a
few times. Leave out each sample in turn: the presences in it of the species that the others hold m
times add up to (m + 1) f_(m+1), and that is what n new samples should hold of such species.
Leaving out each group in turn gives the same for new groups.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flair_dask.kernels.inference import prediction
from flair_dask.kernels.numerics import packed
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.numerics.links import Link
from flair_dask.stores.metadata import RarityFacts

MOST_PRESENCES = 10
# A class with fewer species is left as it is.
FEWEST_SPECIES = 30
# A scale is drawn towards 1 as if by this many species that were predicted rightly.
PRIOR_SPECIES = 5
FEWEST_GROUPS = 8
# Beyond about this many cells, some of each class's species stand for the others.
MOST_CELLS = 2**24


class Counts(NamedTuple):
    """By class: its `species`, and their `predicted` presences in new samples like the fitted.

    `left_out` is (unit, class): the presences in a left-out sample, and then in a left-out group of
    each grouping, by the class that the rest of the survey puts their species in.
    """

    species: np.ndarray
    predicted: np.ndarray
    left_out: np.ndarray


@dataclass(frozen=True)
class RarityCounter:
    """A species' class is its number of presences. The last class takes all commoner species."""

    x: np.ndarray
    link: Link
    groupings: list[np.ndarray]
    species: int
    min_presences: int

    @property
    def last(self) -> int:
        return self.min_presences + MOST_PRESENCES + 1

    def count(
        self, y: np.ndarray, theta: np.ndarray, covariance: np.ndarray, variances: np.ndarray | None
    ) -> Counts:
        """For a block's (species, sample) `y`, and the `variances` of its random effects."""
        variance = np.zeros(len(y)) if variances is None else variances.sum(axis=1)
        present = y > 0
        presences = present.sum(axis=1)
        left_out = [self._by_class(presences - (presences > 0), presences)]
        for codes in self.groupings:
            if codes.max() + 1 < FEWEST_GROUPS:
                left_out.append(left_out[0])
                continue
            order = np.argsort(codes, kind="stable")
            starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
            inside = np.add.reduceat(present[:, order], starts, axis=1, dtype=np.int32)
            species, group = np.nonzero(inside)
            found = inside[species, group]
            left_out.append(self._by_class(presences[species] - found, found))
        sizes, predicted = self._by_class(presences), self._by_class(presences, presences)
        stride = -(-len(self.x) * self.species // MOST_CELLS)
        for number in np.flatnonzero(sizes[:-1]):
            some = np.flatnonzero(presences == number)[::stride]
            expected = self._expected(theta[some], covariance[some], variance[some])
            predicted[number] = expected.sum(where=y[some].T >= 0, dtype=np.float64)
            predicted[number] *= sizes[number] / len(some)
        return Counts(sizes, predicted, np.array(left_out))

    def facts(self, counts: Counts, dropped_presences: int) -> RarityFacts:
        """`dropped_presences` are those of the species that `min_presences` left out."""
        species, predicted, left_out = counts
        classes, first = np.arange(self.last + 1), max(self.min_presences, 1)
        prior = PRIOR_SPECIES * np.maximum(classes, 1)
        is_scaled = (species >= FEWEST_SPECIES) & (classes <= MOST_PRESENCES)
        scales = np.where(is_scaled, np.minimum((left_out + prior) / (predicted + prior), 1), 1)
        # A table may have columns for species that it never met, which are predicted already.
        lacking = dropped_presences + left_out[:, :first].sum(axis=1) - scales[:, 0] * predicted[0]
        # The species that the fit lacks are taken to follow the covariates as its rarest do.
        is_model = (classes >= first) & (np.cumsum(species) - species < FEWEST_SPECIES + species[0])
        unseen = np.outer(lacking.clip(0), is_model) / max(predicted @ is_model, 1)
        return RarityFacts(scales=scales.tolist(), unseen=unseen.tolist())

    def _by_class(self, presences: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(np.minimum(presences, self.last), weights, self.last + 1).astype(float)

    def _expected(
        self, theta: np.ndarray, covariance: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """A new sample's scores are N(0, I), so they add E ‖λ‖² to the variance of z."""
        layout = Layout(self.x.shape[1], theta.shape[1] - self.x.shape[1])
        squares = covariance[:, packed.diagonal(layout.d)] + theta**2
        variance = variance + squares[:, layout.latent].sum(axis=1)
        of_beta = theta[:, layout.fixed], covariance[:, layout.fixed_entries]
        mean, own = prediction.predictor_moments(self.x, np.zeros((len(self.x), 0)), *of_beta)
        return prediction.expected_probability(self.link, mean, own + variance)


def weights(facts: RarityFacts, novelty: np.ndarray, unseen: bool) -> np.ndarray:
    """(sample, class) multiples of the probabilities, which may count the `unseen` species too.

    `novelty` is (sample, grouping): 0 in a known group, 1 in a new one, and between near a cluster.
    The grouping that a sample is newest in decides.
    """

    def blended(rows: list[list[float]]) -> np.ndarray:
        table = np.array(rows)
        shares = np.column_stack([np.zeros(len(novelty)), novelty])
        return table[0] + shares[:, :, None] * (table - table[0])

    scales = blended(facts.scales).min(axis=1)
    return scales + blended(facts.unseen).max(axis=1) if unseen else scales
