"""How well each species' presences are told from its absences."""

from functools import partial

import numpy as np
import pandas as pd

from flair_dask.analyses.blocks import Block, map_species
from flair_dask.analyses.prediction import Predictor
from flair_dask.analyses.prediction_store import open_held_out
from flair_dask.analyses.sample_design import SampleDesign
from flair_dask.analyses.stored import Selection, StoredFit, as_slice
from flair_dask.errors import FlairError
from flair_dask.kernels.inference.accuracy import SMALLEST
from flair_dask.stores import survey_schema
from flair_dask.stores.arrays import StoredArray
from flair_dask.stores.location import PathLike

SCORES = ("auc", "tjur_r2", "log_loss")
_LAST = np.uint32(2**32 - 2)


def scores_of(y: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """(species, score) for (species, sample) cells. Those with y < 0 do not count.

    A score that needs both presences and absences is NaN without them.
    """
    present, absent = y > 0, y == 0
    presences, absences = present.sum(axis=1), absent.sum(axis=1)
    probability = np.where(y >= 0, probability, 0.5).clip(SMALLEST, 1 - SMALLEST)
    loss = -np.log(np.where(present, probability, 1 - probability)).sum(axis=1, where=y >= 0)
    # Positive floats sort as their bits do, which leaves the last bit to carry the outcome.
    # Presences come last among ties in one order, and first in the other.
    bits, places = probability.astype(np.float32).view(np.uint32) << 1, np.arange(y.shape[1])
    late, early = (
        (np.sort(np.where(y >= 0, bits | marked, _LAST), axis=1) & 1) @ places.astype(np.float64)
        for marked in (present, absent)
    )
    pairs = presences * absences.astype(np.float64)
    wins = late - presences * (presences - 1.0) / 2
    losses = early - absences * (absences - 1.0) / 2
    with np.errstate(invalid="ignore", divide="ignore"):
        tjur = probability.sum(axis=1, where=present) / presences
        tjur -= probability.sum(axis=1, where=absent) / absences
        return np.column_stack(
            [(wins + pairs - losses) / (2 * pairs), tjur, loss / (presences + absences)]
        )


def fitted_scores(block: Block) -> np.ndarray:
    """(species, score) in the fitted samples, at their estimated factors and random effects."""
    predictor, points = Predictor.of(block.fit), SampleDesign.fitted(block.fit)
    return np.vstack(
        [
            scores_of(y, predictor.for_species(as_slice(positions)).probability(points).T)
            for positions, y in block.cells()
        ]
    )


def species_scores(fit: StoredFit, species: Selection | None = None) -> pd.DataFrame:
    fit.y  # noqa: B018  (refuse a fit without presences before any task does)
    positions = None if species is None else fit.positions(species)
    return pd.concat(map_species(fit, "scores", _of_block, positions), ignore_index=True)


def unnamed_scores(fit: StoredFit) -> pd.DataFrame:
    """For a figure, which needs no names."""
    fit.y  # noqa: B018
    scores = pd.DataFrame(np.vstack([*map_species(fit, "scores", fitted_scores)]), columns=SCORES)
    return scores.assign(presences=fit[survey_schema.PRESENCES][...])


def held_out_scores(fit: StoredFit, source: pd.DataFrame | PathLike) -> pd.DataFrame:
    """For the fit's species in turn, from cross-validation's scores or its kept predictions."""
    if not isinstance(source, pd.DataFrame):
        task = partial(_of_kept, open_held_out(fit, source))
        return pd.DataFrame(np.vstack([*map_species(fit, "scores", task)]), columns=SCORES)
    if not {"species", *SCORES} <= set(source):
        raise FlairError("held_out needs each species' scores. Use cross_validate(by='species').")
    rows = source[source["model"] != "baseline"] if "model" in source else source
    if rows["species"].duplicated().any():
        raise FlairError("held_out has several models. Keep the rows of one formula and one k.")
    if not fit.species.isin(rows["species"]).any():
        raise FlairError("held_out has none of the fit's species. Cross-validate the same table.")
    return rows.set_index("species").reindex(fit.species).reset_index(drop=True)


def _of_kept(kept: StoredArray, block: Block) -> np.ndarray:
    parts = []
    for positions, y in block.cells():
        probability = kept[:, as_slice(positions)].T
        parts.append(scores_of(np.where(np.isnan(probability), -1, y), probability.astype(float)))
    return np.vstack(parts)


def _of_block(block: Block) -> pd.DataFrame:
    return table(block.fit, block.species)


def table(fit: StoredFit, species: slice | np.ndarray) -> pd.DataFrame:
    counts = fit[survey_schema.PRESENCES][species]
    scores = dict(zip(SCORES, fitted_scores(Block(fit, species)).T, strict=True))
    return pd.DataFrame({"species": fit.names(species), "presences": counts, **scores})
