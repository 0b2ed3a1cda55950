"""Predictions beside what was observed, summed so that a poor formula shows."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from flair_dask.analyses.core import covariates
from flair_dask.analyses.core.blocks import Block, reduce_species
from flair_dask.analyses.core.stored import StoredFit, as_slice
from flair_dask.analyses.prediction.probabilities import Predictor
from flair_dask.analyses.prediction.sample_design import SampleDesign
from flair_dask.model.calibration import quantile
from flair_dask.model.design import Design
from flair_dask.runtime.graph import add_each
from flair_dask.stores import survey_schema
from flair_dask.stores.arrays import StoredArray

# Classes of species, by their presences in the whole table; the paper filters at 3 and 15.
CLASSES = {"0-2": 0, "3-14": 3, "15+": 15}
# Probabilities are binned by their log odds, one unit to a bin.
LOWEST_LOG_ODDS, BINS = -12, 18
RANGES, MOST_LEVELS = 10, 20
# Fewer groups than this say too little about the spread among them.
FEWEST_UNITS = 5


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
    are_held_out: bool

    @classmethod
    def of(cls, fit: StoredFit, held_out: StoredArray | None = None) -> "Checks":
        """Of the `held_out` probabilities, or else of those from the covariates alone.

        Fitted values would not do: a sample's factors and its groups' random effects take up
        whatever the formula misses.
        """
        source = held_out or SampleDesign.unplaced(fit)
        sums = reduce_species(fit, "checks", partial(_of_block, source), add_each)
        return cls(sums.samples, sums.bins, held_out is not None)


class _Agreements(NamedTuple):
    samples: Agreement
    bins: Agreement


def _of_block(source: StoredArray | SampleDesign, block: Block) -> _Agreements:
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


def _compared(y: np.ndarray, probability: np.ndarray, classes: np.ndarray) -> _Agreements:
    is_scored = (y >= 0) & np.isfinite(probability)
    probability = np.where(is_scored, probability, 0)
    parts = (is_scored, probability, is_scored & (y > 0))
    position = special.logit(probability.astype(np.float32)) - LOWEST_LOG_ODDS
    bins = (position.clip(0, BINS - 1).astype(np.intp) + BINS * classes).ravel()
    binned = (np.bincount(bins, part.ravel(), BINS * len(CLASSES)) for part in parts)
    return _Agreements(
        Agreement(*(part.sum(axis=1, dtype=np.float64) for part in parts)),
        Agreement(*(part.reshape(-1, BINS) for part in binned)),
    )


def coarsest_units(designs: list[Design]) -> np.ndarray:
    """Each sample's unit for standard errors: its group in the formulas' coarsest, or itself."""
    groupings = [each.codes for design in designs for each in design.random_terms.units]
    enough = [codes for codes in groupings if codes.max() + 1 >= FEWEST_UNITS]
    return min(enough, key=np.max, default=np.arange(len(designs[0].x)))


def usual_covariates(fit: StoredFit) -> list[str]:
    """To look at residuals along: the fixed terms' covariates, and every time."""
    terms = (each.term for each in fit.design.random_terms.places)
    times = [name for term in terms for name in term.times]
    dates = [str(name) for name, column in fit.covariates.items() if covariates.is_dates(column)]
    return [*dict.fromkeys([*fit.encoding.variables, *times, *dates])]


def quantile_bins(values: np.ndarray, count: int) -> np.ndarray:
    """Each value's bin, of up to `count` that are as equal as ties allow; −1 for NaN."""
    ranks = pd.Series(values).rank(pct=True).to_numpy()
    return np.nan_to_num(np.ceil(ranks * count) - 1, nan=-1).astype(int)


def ratios_along(
    fit: StoredFit, found: Checks, column: pd.Series, units: np.ndarray
) -> pd.DataFrame:
    """By level or range of a covariate: its `value`, and observed over predicted presences.

    The `ratio` has 95% limits, from the spread among the `units`. They are NaN with just one.
    """
    levels = None
    if covariates.has_levels(fit, column):
        levels = covariates.commonest_levels(column, MOST_LEVELS)
        bins = levels.get_indexer(column)
    else:
        bins = quantile_bins(covariates.as_numbers(column), RANGES)
    bins = np.where(found.samples.cells > 0, bins, -1)
    samples = pd.DataFrame(found.samples._asdict() | {"bin": bins, "unit": units})
    by_unit = samples[bins >= 0].groupby(["bin", "unit"]).sum()
    totals, count = by_unit.groupby("bin").sum(), by_unit.groupby("bin").size()
    ratio = totals["observed"] / totals["predicted"]
    residuals = by_unit["observed"] - by_unit["predicted"].mul(ratio, level="bin")
    sd = residuals.groupby("bin").std() * np.sqrt(count) / totals["predicted"]
    half = quantile(0.95, (count - 1).clip(lower=1).to_numpy()) * sd
    middles = column.groupby(bins).median()[ratio.index] if levels is None else levels[ratio.index]
    limits = {"lower": (ratio - half).clip(lower=0), "upper": ratio + half}
    return pd.DataFrame({"value": middles, "ratio": ratio, **limits})
