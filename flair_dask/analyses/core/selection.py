"""Which species a figure shows. The defaults are bounded, and found a block at a time."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from flair_dask.analyses.core.blocks import Block, reduce_species
from flair_dask.analyses.core.stored import Selection, StoredFit
from flair_dask.errors import FlairError
from flair_dask.kernels.inference.status import SpeciesStatus
from flair_dask.stores import fit_schema, survey_schema


def chosen(fit: StoredFit, species: Selection, most: int | None = None) -> np.ndarray:
    positions = pd.unique(fit.positions(species))
    if not len(positions):
        raise FlairError("No species were chosen. Give at least one name or position.")
    if most and len(positions) > most:
        raise FlairError(
            f"This figure has no room for {len(positions):,} species. Choose at most {most:,}."
        )
    return positions


def chosen_or_commonest(
    fit: StoredFit, species: Selection | None, default: int, most: int | None = None
) -> tuple[np.ndarray, str]:
    """Positions, and the words for them in the figure's note."""
    positions = commonest(fit, default) if species is None else chosen(fit, species, most)
    if len(positions) == fit.p:
        return positions, f"All {fit.p:,} species"
    count = f"The {len(positions):,} commonest" if species is None else f"{len(positions):,}"
    return positions, f"{count} of {fit.p:,} species"


class Leaders(NamedTuple):
    """For each column of scores, the `most` highest and their positions. Ties go to the first."""

    scores: np.ndarray
    positions: np.ndarray
    most: int

    @classmethod
    def of(cls, scores: np.ndarray, positions: np.ndarray, most: int) -> "Leaders":
        positions = np.broadcast_to(positions, scores.shape)
        if len(scores) > most:  # few rows can lead in any column, and sorting is slow
            is_near = (scores >= np.partition(scores, -most, axis=0)[-most]).any(axis=1)
            scores, positions = scores[is_near], positions[is_near]
        best = np.argsort(-scores, axis=0, kind="stable")[:most]
        return cls(
            np.take_along_axis(scores, best, 0), np.take_along_axis(positions, best, 0), most
        )

    def merged(self, later: "Leaders") -> "Leaders":
        scores = np.vstack([self.scores, later.scores])
        return self.of(scores, np.vstack([self.positions, later.positions]), self.most)

    def of_any(self, columns: np.ndarray) -> np.ndarray:
        """The positions that lead by their highest score in any of these columns."""
        columns = columns if len(columns) else np.zeros(1, int)  # with no slope, the intercept
        scores, positions = self.scores[:, columns].ravel(), self.positions[:, columns].ravel()
        return pd.unique(positions[np.lexsort([positions, -scores])])[: self.most]


def commonest(fit: StoredFit, count: int) -> np.ndarray:
    if len(fit.commonest) < min(count, fit.p):
        task = partial(_commonest_in, count)
        fit.commonest = reduce_species(fit, "commonest", task, Leaders.merged).positions[:, 0]
    return fit.commonest[:count]


def clearest(fit: StoredFit, columns: np.ndarray, count: int) -> np.ndarray:
    """The species that are most sds from zero in any of these design columns."""
    leaders = reduce_species(fit, "clearest", partial(_clearest_in, count), Leaders.merged)
    return leaders.of_any(columns)


def evenly_ranked(values: np.ndarray, count: int) -> np.ndarray:
    """The rising positions of the middle value in each of `count` equal parts, from low to high."""
    middles = ((np.arange(count) + 0.5) * len(values) / count).astype(int)
    return np.sort(np.argsort(values, kind="stable")[middles])


def clarity(block: Block, z: np.ndarray) -> np.ndarray:
    """Sds from zero. Flagged species come last, as their estimates are mostly prior."""
    is_ok = block.fit[fit_schema.STATUS][block.species] == SpeciesStatus.OK
    return np.where(is_ok[:, None], np.abs(z), -1 / (1 + np.abs(z)))


def _commonest_in(count: int, block: Block) -> Leaders:
    presences = block.fit[survey_schema.PRESENCES][block.species]
    return Leaders.of(presences[:, None], block.positions[:, None], count)


def _clearest_in(count: int, block: Block) -> Leaders:
    scores = clarity(block, block.fit.normal_scores(block.species))
    return Leaders.of(scores, block.positions[:, None], count)
