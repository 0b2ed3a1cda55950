"""A sample of a large fit's species, read once and held in memory, for the report's sums."""

from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from flair_dask.analyses.core.blocks import map_items
from flair_dask.analyses.core.selection import evenly_ranked
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.stores import fit_schema, survey_schema
from flair_dask.stores.arrays import StoredArray, Variable

MOST_SPECIES, FEWEST_SPECIES, MOST_CELLS = 4096, 64, 2**23
CELLS_AT_ONCE = 2**21
SPECIES_PER_TASK = 2**16
_ALWAYS = (fit_schema.STANDARD_BETA, fit_schema.LOADINGS, fit_schema.COVARIANCE)
_EXTRAS = (
    *(fit_schema.INTERVAL_COVARIANCE, fit_schema.PRIOR_SCALE, fit_schema.Y),
    *(fit_schema.GROUP_EFFECTS, fit_schema.GROUP_SPREAD, fit_schema.GROUP_VARIANCE),
)


@dataclass(frozen=True)
class _InMemory:
    """As much of a `StoredArray` as predictions use."""

    values: np.ndarray

    @property
    def chunks(self) -> tuple[int, ...]:
        return (max(CELLS_AT_ONCE // self.values[0].size, 1), *self.values.shape[1:])

    def __getitem__(self, species: Any) -> np.ndarray:
        return self.values[species].copy()


class ThinnedFit(StoredFit):
    """It predicts, and holds presences, as if the fit had only these species, without names."""

    def __init__(self, whole: StoredFit, arrays: dict[Variable, np.ndarray]) -> None:
        super().__init__(whole.location, None, whole.metadata)
        self._made_from = (whole, arrays)
        self._arrays |= {name: cast(StoredArray, _InMemory(each)) for name, each in arrays.items()}
        self.p = len(arrays[survey_schema.PRESENCES])
        wider = fit_schema.INTERVAL_COVARIANCE
        beta, loadings, covariance = (self[each] for each in _ALWAYS)
        self.estimates = fit_schema.Estimates(
            beta, loadings, self[wider] if wider in arrays else covariance, covariance
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return ThinnedFit, self._made_from


def thinned(fit: StoredFit) -> StoredFit:
    """The fit itself if it is small. Otherwise its species are taken evenly from rare to common."""
    count = min(max(MOST_CELLS // fit.n, FEWEST_SPECIES), MOST_SPECIES)
    if fit.p <= count:
        return fit
    presences = fit[survey_schema.PRESENCES][...]
    positions = evenly_ranked(presences, count)
    variables = [*_ALWAYS, *filter(fit.has, _EXTRAS)]
    parts = np.split(positions, np.flatnonzero(np.diff(positions // SPECIES_PER_TASK)) + 1)
    found = map_items(fit, "thinning", partial(_read, variables), parts)
    arrays = dict(zip(variables, map(np.concatenate, zip(*found, strict=True)), strict=True))
    return ThinnedFit(fit, arrays | {survey_schema.PRESENCES: presences[positions]})


def stands_for(fit: StoredFit) -> float:
    """How many of the whole fit's species each of this one's stands for."""
    return fit.metadata.species / fit.p


def _read(variables: list[Variable], fit: StoredFit, positions: np.ndarray) -> list[np.ndarray]:
    return [fit[variable].take(positions) for variable in variables]
