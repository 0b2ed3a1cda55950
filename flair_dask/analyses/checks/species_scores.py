"""How well each species' presences are told from its absences."""

from functools import partial

import numpy as np
import pandas as pd

from flair_dask.analyses.core.blocks import Block, map_species
from flair_dask.analyses.core.stored import Selection, StoredFit, as_slice
from flair_dask.analyses.prediction.prediction_store import open_held_out
from flair_dask.analyses.prediction.probabilities import Predictor
from flair_dask.analyses.prediction.sample_design import SampleDesign
from flair_dask.errors import FlairError
from flair_dask.kernels.inference.accuracy import SCORES, scores_of
from flair_dask.stores import survey_schema
from flair_dask.stores.arrays import StoredArray
from flair_dask.stores.location import PathLike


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
    positions = None if species is None else fit.positions(species)
    return pd.concat(map_species(fit, "scores", _of_block, positions), ignore_index=True)


def unnamed_scores(fit: StoredFit) -> pd.DataFrame:
    """Each species' scores without its name, which a figure does not need."""
    scores = pd.DataFrame(np.vstack([*map_species(fit, "scores", fitted_scores)]), columns=SCORES)
    return scores.assign(presences=fit[survey_schema.PRESENCES][...])


def held_out_scores(fit: StoredFit, source: pd.DataFrame | PathLike) -> pd.DataFrame:
    """For the fit's species in turn, from cross-validation's scores or its kept predictions."""
    if not isinstance(source, pd.DataFrame):
        task = partial(_of_kept, open_held_out(fit, source))
        return pd.DataFrame(np.vstack([*map_species(fit, "scores", task)]), columns=SCORES)
    if not {"species", *SCORES} <= set(source):
        raise FlairError("held_out needs each species' scores. Use cross_validate(by='species').")
    rows = source[source["model"] == "flair"] if "model" in source else source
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
