"""How the number of species met grows with the number of samples."""

from typing import NamedTuple

import numpy as np

from flair_dask.analyses.core.blocks import Block, reduce_species
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.kernels.inference.rarefaction import newly_met, rarefied
from flair_dask.stores import survey_schema
from flair_dask.values.coverage import sample_coverage

POINTS = 60


class Accumulation(NamedTuple):
    """The expected `species` in so many `samples`, up to the survey's and then twice as many.

    Without the counts of its rarest species, the curve is of the fit's alone and stops at the
    survey's size, and there is no `coverage`.
    """

    samples: np.ndarray
    species: np.ndarray
    coverage: float | None

    @classmethod
    def of(cls, fit: StoredFit) -> "Accumulation":
        n, table = fit.n, fit.metadata
        frequencies = reduce_species(fit, "frequencies", _frequencies)
        # Without `frequencies`, only species seen once show that the table was not cut.
        is_whole = bool(frequencies[1])
        if table.frequencies and (is_whole := table.min_presences <= len(table.frequencies) + 1):
            frequencies[1 : len(table.frequencies) + 1] = table.frequencies[:n]
        sizes = np.unique(np.r_[np.geomspace(1, n, POINTS), np.linspace(1, n, POINTS)].round())
        species = rarefied(frequencies, sizes)
        if not is_whole:
            return cls(sizes, species, None)
        once, twice = frequencies[1:3].tolist()
        more = np.linspace(0, n, POINTS)[1:]
        coverage = sample_coverage([once, twice], int(frequencies @ np.arange(n + 1)), n)
        beyond = species[-1] + newly_met(once, twice, n, more)
        return cls(np.r_[sizes, n + more], np.r_[species, beyond], coverage)


def _frequencies(block: Block) -> np.ndarray:
    return np.bincount(block.fit[survey_schema.PRESENCES][block.species], minlength=block.fit.n + 1)
