"""Made-up samples along one covariate, for curves."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from flair_dask.analyses.core import covariates, selection
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.diversity.species_sums import Scenarios
from flair_dask.analyses.prediction.sample_design import SampleDesign
from flair_dask.errors import FlairError, listing

POINTS = 61
MOST_LEVELS = 20
# A curve that averages has fewer points, and as many samples as keep it near this many cells.
AVERAGED_POINTS, AVERAGED_CELLS = 31, 2**22
FEWEST_AVERAGED, MOST_AVERAGED = 24, 200
RANKING_SPECIES = 100

Held = Mapping[str, object]


@dataclass(frozen=True)
class Gradient:
    """A scenario for each of the covariate's `values`.

    The other covariates are `held` at these values, or else averaged over some samples.
    """

    values: pd.Series
    has_levels: bool
    held: dict[str, object]
    scenarios: Scenarios

    @classmethod
    def of(
        cls,
        fit: StoredFit,
        covariate: str,
        at: Held | None,
        average: bool = False,
        species: int = 1,
    ) -> "Gradient":
        """`species` is how many will be predicted along it."""
        grid = along(fit, covariate, AVERAGED_POINTS if average else POINTS)
        values, chosen = grid[covariate], _checked(fit, covariate, at)
        typical = dict(grid.drop(columns=covariate).iloc[0].items())
        held, members = typical | chosen, 1
        if average and typical.keys() - chosen.keys():
            affordable = AVERAGED_CELLS // (species * len(values))
            held, members = chosen, min(max(affordable, FEWEST_AVERAGED), MOST_AVERAGED, fit.n)
            samples = np.tile(_representative(fit, covariate, members), len(values))
            grid = fit.covariates[list(grid)].iloc[samples].reset_index(drop=True)
            grid[covariate] = values.repeat(members).array
        grid = fit.design.as_fitted(grid.assign(**chosen))
        places = grid
        for each in fit.design.random_terms.places:
            if chosen.keys() & each.term.variables:
                for message in each.unmatched(grid, []):
                    warnings.warn(message, stacklevel=3)
            elif not set(each.term.coordinates) <= set(grid):  # a place needs every coordinate
                places = places.drop(columns=list(each.term.coordinates), errors="ignore")
        points = SampleDesign.at(fit, fit.design.encode(grid), places)
        has_levels = covariates.has_levels(fit, fit.covariates[covariate])
        return cls(values, has_levels, held, Scenarios.of(points, members))

    @property
    def averaged(self) -> int:
        """Over how many samples, if any."""
        members = self.scenarios.mix.shape[1]
        return members if members > 1 else 0


def moved_columns(fit: StoredFit, covariate: str) -> np.ndarray:
    """The design columns that change along the covariate, whatever the formula does to it."""
    return np.flatnonzero(np.ptp(fit.design.encode(along(fit, covariate)), axis=0))


def along(fit: StoredFit, covariate: str, points: int = POINTS) -> pd.DataFrame:
    """The covariate over its range, and the formula's other covariates at typical values."""
    column, variables = covariates.covariate(fit, covariate), fit.encoding.variables
    if covariate not in variables:
        others = f"Name one of {listing(variables, 20)}, or fit" if variables else "Fit"
        raise FlairError(
            f"The covariate {covariate!r} is not in the formula, so no response to it was fitted. "
            f"{others} again with it."
        )
    if covariates.has_levels(fit, column):
        values = covariates.commonest_levels(column, MOST_LEVELS)
    elif covariates.is_dates(column):
        values = pd.date_range(column.min(), column.max(), points)
    else:
        values = pd.Index(np.linspace(column.min(), column.max(), points))
    fixed = {name: _typical(fit, fit.covariates[name]) for name in variables}
    return pd.DataFrame(fixed | {covariate: values})


def _typical(fit: StoredFit, column: pd.Series) -> object:
    if covariates.has_levels(fit, column):
        return covariates.commonest_levels(column, 1)[0]
    return column.median()


def _checked(fit: StoredFit, covariate: str, at: Held | None) -> dict[str, object]:
    if at is None:
        return {}
    if not isinstance(at, Mapping) or any(np.ndim(value) for value in at.values()):  # type: ignore[arg-type]
        raise FlairError("at takes one value for each covariate that it names, as in {'ph': 6.5}.")
    others = [name for name in fit.design.all_variables if name != covariate]
    if unknown := [name for name in at if name not in others]:
        remedy = f"Name some of {listing(others, 20)}." if others else "Leave out at."
        raise FlairError(f"{listing(unknown)} cannot be held along {covariate!r}. {remedy}")
    return dict(at)


def _representative(fit: StoredFit, covariate: str, count: int) -> np.ndarray:
    """A few samples that stand for all, evenly spread from low to high predicted richness."""
    beta = fit.estimates.standard_beta[selection.commonest(fit, RANKING_SPECIES)]
    beta[:, moved_columns(fit, covariate)] = 0
    return selection.evenly_ranked(special.expit(fit.x @ beta.T).sum(axis=1), count)
