"""What the report points out: the clearest effects and pairs, and where the formula fits poorly."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from flair_dask.analyses import tables
from flair_dask.analyses.checks import residuals as checks
from flair_dask.analyses.checks.partition import Partition
from flair_dask.analyses.checks.residuals import CLASSES, Checks
from flair_dask.analyses.core import selection
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.diversity import gradients
from flair_dask.analyses.responses.signs import Response, Signs

MOST_COLUMNS, MOST_TRAIT_EFFECTS, PAIRS_PER_SIGN = 6, 20, 6
# Richness is pointed out if it is off by this factor.
NOTABLE_RATIO = 1.2


@dataclass(frozen=True)
class ModelFit:
    """How well a fit describes its table: each species' `scores`, and the residual `checks`."""

    scores: pd.DataFrame
    checks: Checks

    def verdict(self, fit: StoredFit, covariates: list[str]) -> dict[str, Any]:
        """Median scores by prevalence, and if richness is off, in all or along `covariates`."""
        names = np.array([*CLASSES])[checks.prevalence_classes(self.scores["presences"].to_numpy())]
        classes = pd.Series(pd.Categorical(names, CLASSES))
        by_class = self.scores.dropna().groupby(classes, observed=True)
        medians = by_class[["auc", "tjur_r2"]].median().assign(species=by_class.size())
        samples = self.checks.samples
        ratio = samples.observed.sum() / samples.predicted.sum()
        return {
            "species": len(self.scores),
            "classes": medians,
            "ratio": None if 1 / NOTABLE_RATIO < ratio < NOTABLE_RATIO else ratio,
            "misfits": [name for name in covariates if self._is_off(fit, name, ratio)],
        }

    def _is_off(self, fit: StoredFit, covariate: str, overall: float) -> bool:
        """Whether observed over predicted richness clearly departs from the `overall` ratio."""
        units = checks.coarsest_units([fit.design])
        table = checks.ratios_along(fit, self.checks, fit.covariates[covariate], units)
        is_high = (table["lower"] > overall) & (table["ratio"] > overall * NOTABLE_RATIO)
        is_low = (table["upper"] < overall) & (table["ratio"] < overall / NOTABLE_RATIO)
        return (is_high | is_low).sum() > 1  # one range in twenty is off by chance


def leading_covariates(fit: StoredFit, signs: Signs, most: int) -> dict[str, np.ndarray]:
    """The covariates that most species respond to, each with the design columns that it enters."""
    if fit.q == 1:
        return {}
    responding = np.r_[0, signs.counts.sum(axis=0)[1:]]
    moved = {name: gradients.moved_columns(fit, name) for name in fit.encoding.variables}
    names = sorted(moved, key=lambda name: -responding[moved[name]].max(initial=0))[:most]
    return {name: moved[name] for name in names}


def reference_levels(fit: StoredFit) -> dict[str, str]:
    """For each factor with treatment coding, the level that has no column."""
    found = {}
    for factor, levels in fit.encoding.levels.items():
        is_coded = [
            any(f"{factor}[T.{each}]" in name for name in fit.encoding.columns) for each in levels
        ]
        if is_coded.count(False) == 1:
            found[factor] = levels[is_coded.index(False)]
    return found


def clearest_responses(fit: StoredFit, signs: Signs, responses: list[Response]) -> list[Any]:
    """For the leading design columns, the clearest few species whose interval leaves out zero."""
    columns = [fit.encoding.columns.index(r.covariate) for r in responses[:MOST_COLUMNS]]
    if not columns:
        return []
    leaders = signs.leaders.positions[:, columns].T
    positions = leaders.ravel()
    rows = np.arange(leaders.size) * fit.q + np.repeat(columns, leaders.shape[1])
    found = tables.coefficients(fit, positions).iloc[rows]
    found = found.assign(position=positions)
    return _excluding_zero(found).to_dict("records")


def clearest_traits(fit: StoredFit) -> list[dict[str, Any]]:
    table = tables.trait_effects(fit)
    found = _excluding_zero(table[(table["covariate"] != fit.encoding.columns[0]) | (fit.q == 1)])
    order = np.argsort(-(found["estimate"] / found["sd"]).abs().to_numpy(), kind="stable")
    return found.iloc[order[:MOST_TRAIT_EFFECTS]].to_dict("records")


def strongest_pairs(correlations: xr.Dataset) -> dict[str, Any]:
    every = correlations.rename(mean="correlation").to_dataframe().reset_index()
    every = every[np.triu(np.ones(correlations["mean"].shape, bool), 1).ravel()]
    every = every.sort_values("correlation", ascending=False)
    clear = _excluding_zero(every)
    positive, negative = clear[clear["correlation"] > 0], clear[clear["correlation"] < 0]
    listed = pd.concat([positive.head(PAIRS_PER_SIGN), negative[::-1].head(PAIRS_PER_SIGN)])
    return {
        "total": len(every),
        "positive": len(positive),
        "negative": len(negative),
        "strongest": listed.to_dict("records"),
    }


def mean_shares(fit: StoredFit, count: int) -> dict[str, Any]:
    """The mean shares of variance among so many of the commonest species."""
    positions = selection.commonest(fit, count)
    *terms, latent = np.nan_to_num(Partition.of(fit)[positions]).mean(axis=0)
    random = len(fit.metadata.dependence.terms) if fit.metadata.dependence else 0
    fixed = sum(terms[: len(terms) - random])
    return {
        "species": len(positions),
        "fixed": fixed,
        "random_terms": sum(terms) - fixed,
        "latent": latent,
    }


def _excluding_zero(intervals: pd.DataFrame) -> pd.DataFrame:
    return intervals[(intervals["lower"] > 0) | (intervals["upper"] < 0)]
