"""Predictions beside what was observed, summed so that a poor formula shows."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from flair_dask.analyses.blocks import Block, reduce_species
from flair_dask.analyses.prediction import Predictor
from flair_dask.analyses.sample_design import SampleDesign
from flair_dask.analyses.stored import StoredFit, as_slice
from flair_dask.runtime.graph import add_each
from flair_dask.stores import survey_schema
from flair_dask.stores.arrays import StoredArray

# Classes of species, by their presences in the whole table; the paper filters at 3 and 15.
CLASSES = {"0-2": 0, "3-14": 3, "15+": 15}
# Probabilities are binned by their log odds, one unit to a bin.
LOWEST_LOG_ODDS, BINS = -12, 18


def prevalence_classes(presences: np.ndarray) -> np.ndarray:
    return np.searchsorted(list(CLASSES.values()), presences, "right") - 1


class Agreement(NamedTuple):
    """Over some scored `cells`: the sum of their probabilities, and their presences."""

    cells: np.ndarray
    predicted: np.ndarray
    observed: np.ndarray


class Checks(NamedTuple):
    """`samples` is by sample, and `bins` by (class of species, bin of probability)."""

    samples: Agreement
    bins: Agreement

    @classmethod
    def of(cls, fit: StoredFit, held_out: StoredArray | None = None) -> "Checks":
        """Of the `held_out` probabilities, or else of those from the covariates alone.

        Fitted values would not do: a sample's factors and its groups' random effects take up
        whatever the formula misses.
        """
        fit.y  # noqa: B018  (refuse a fit without presences before any task does)
        source = held_out or SampleDesign.unplaced(fit)
        return reduce_species(fit, "checks", partial(_of_block, source), add_each)


def _of_block(source: StoredArray | SampleDesign, block: Block) -> Checks:
    predictor, total = Predictor.of(block.fit), None
    for positions, y in block.cells():
        species = as_slice(positions)
        if isinstance(source, SampleDesign):
            probability = predictor.for_species(species).probability(source)
        else:
            probability = source[:, species]
        classes = prevalence_classes(block.fit[survey_schema.PRESENCES][species])
        found = _compared(y.T, probability, classes)
        total = add_each(total, found) if total else found
    assert total
    return total


def _compared(y: np.ndarray, probability: np.ndarray, classes: np.ndarray) -> Checks:
    is_scored = (y >= 0) & np.isfinite(probability)
    probability = np.where(is_scored, probability, 0)
    parts = (is_scored, probability, is_scored & (y > 0))
    position = special.logit(probability.astype(np.float32)) - LOWEST_LOG_ODDS
    bins = (position.clip(0, BINS - 1).astype(np.intp) + BINS * classes).ravel()
    binned = (np.bincount(bins, part.ravel(), BINS * len(CLASSES)) for part in parts)
    return Checks(
        Agreement(*(part.sum(axis=1, dtype=np.float64) for part in parts)),
        Agreement(*(part.reshape(-1, BINS) for part in binned)),
    )
