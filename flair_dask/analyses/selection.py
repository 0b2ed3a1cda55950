"""Which species a figure shows. The defaults are bounded, and found a block at a time."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from flair_dask.analyses.stored import Selection, StoredFit
from flair_dask.errors import FlairError
from flair_dask.kernels.inference.status import Status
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


def commonest(fit: StoredFit, count: int) -> np.ndarray:
    return _highest(fit, lambda block: fit[survey_schema.PRESENCES][block][:, None], count)[0]


def clearest(fit: StoredFit, groups: list[np.ndarray], count: int) -> np.ndarray:
    """(group, count) the species most sds from zero in any of each group's design columns.

    Flagged species come last: their estimates owe more to the prior than to the data.
    """

    def score(block: slice) -> np.ndarray:
        z = np.abs(fit.normal_scores(block))
        largest = np.column_stack([z[:, columns].max(axis=1, initial=0) for columns in groups])
        is_ok = fit[fit_schema.STATUS][block] == Status.OK
        return np.where(is_ok[:, None], largest, -1 / (1 + largest))

    return _highest(fit, score, count)


def _highest(fit: StoredFit, score: Callable[[slice], np.ndarray], count: int) -> np.ndarray:
    """For each column of the (species, column) score, its best positions. Ties go to the first."""
    scores, positions = [], []
    for block in fit.blocks:
        values = score(block)
        best = np.argsort(-values, axis=0, kind="stable")[:count]
        scores.append(np.take_along_axis(values, best, axis=0))
        positions.append(block.start + best)
    best = np.argsort(-np.vstack(scores), axis=0, kind="stable")[:count]
    return np.take_along_axis(np.vstack(positions), best, axis=0).T
