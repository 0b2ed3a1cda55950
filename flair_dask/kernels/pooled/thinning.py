"""Case-control sampling of a block's cells: every presence, and a weighted sample of absences.

A rare species' absences are many and alike, so a few hundred of them, its *controls*, say nearly as
much as all. Species share their controls in batches, so that the products stay dense. Controls must
be drawn anew in each round, or the factors would learn which cells are looked at.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flair_dask.kernels.numerics.lanes import LANES
from flair_dask.kernels.pooled.random_effects import Grouping

FEWEST_CONTROLS = 256
CONTROL_SHARE = 1 / 8
CONTROLS_PER_GROUP = 4
CONTROLS_PER_PRESENCE = 24
# With more controls than this share of the samples, too little is saved.
LARGEST_SHARE = 0.3


class SpeciesBatch(NamedTuple):
    """Some species, and the `rows` that they use, if not all, with the weight of an absence."""

    species: np.ndarray
    rows: np.ndarray | None = None
    absences: np.ndarray | None = None


@dataclass(frozen=True)
class Thinning:
    """Each sample's `chance` to be a control, and its groups as (term, sample), finest first."""

    chance: np.ndarray
    strata: np.ndarray

    @classmethod
    def of(cls, richness: np.ndarray, grouping: Grouping | None) -> "Thinning | None":
        """Species-rich samples weigh most in every sum, so they get the highest chances."""
        n, groups = len(richness), np.bincount(grouping.terms).max() if grouping else 0
        controls = max(FEWEST_CONTROLS, CONTROL_SHARE * n, CONTROLS_PER_GROUP * groups)
        if controls > LARGEST_SHARE * n:
            return None
        chance = np.minimum(controls / n * (1 + richness / richness.mean()) / 2, 1)
        return cls(chance, grouping.pattern.members.T[::-1] if grouping else np.zeros((0, n)))

    def is_rare(self, presences: np.ndarray, multiplicity: np.ndarray) -> np.ndarray:
        """Which species are rare enough to thin. Twins would share one error, so count together."""
        return multiplicity * np.maximum(presences, 1) <= self.chance.sum() / CONTROLS_PER_PRESENCE

    def batches(
        self, y: np.ndarray, multiplicity: np.ndarray, width: int, rng: np.random.Generator
    ) -> Iterator[SpeciesBatch]:
        """Cut a (sample, species) block into batches of at most `width`.

        Controls lie at even steps along the shuffled samples, group by group. The batches begin at
        evenly spread offsets, so that every sample serves about as often as its chance says.
        """
        present = y > 0
        counts = present.sum(axis=0, dtype=np.int32)
        order = np.lexsort([rng.random(len(y)), *self.strata])
        reach = np.cumsum(self.chance[order])
        is_rare = self.is_rare(counts, multiplicity)
        rare = self._rare_batches(np.flatnonzero(is_rare), counts, width)
        offsets = (rng.permutation(len(rare)) + rng.random()) / max(len(rare), 1)
        for species, offset in zip(rare, offsets, strict=True):
            controls = order[np.diff(np.floor(reach + offset), prepend=0) > 0]
            absences = np.zeros(len(y), np.float32)
            absences[controls] = 1 / self.chance[controls]
            rows = np.flatnonzero((absences > 0) | present.take(species, axis=1).any(axis=1))
            yield SpeciesBatch(species, rows, absences[rows])
        common = np.flatnonzero(~is_rare)
        for first in range(0, len(common), width):
            yield SpeciesBatch(common[first : first + width])

    def _rare_batches(self, rare: np.ndarray, counts: np.ndarray, width: int) -> list[np.ndarray]:
        """Batches with no more presences than controls, as each presence adds a row to a batch."""
        left, batches = rare[np.argsort(counts[rare], kind="stable")], []
        while left.size:
            fitting = np.searchsorted(np.cumsum(counts[left[:width]]), self.chance.sum())
            batch, left = np.split(left, [min(max(fitting // LANES, 2) * LANES, width)])
            batches.append(np.sort(batch))
        return batches
