"""How the number of species met grows with the number of samples."""

from typing import NamedTuple

import numpy as np
from scipy import special

from flair_dask.analyses.blocks import Block, reduce_species
from flair_dask.analyses.stored import StoredFit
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
        # A store of format 1 or 2 does not say whether it was cut, unless species seen once remain.
        is_whole = bool(frequencies[1])
        if table.frequencies and (is_whole := table.min_presences <= len(table.frequencies) + 1):
            frequencies[1 : len(table.frequencies) + 1] = table.frequencies[:n]
        sizes = np.unique(np.r_[np.geomspace(1, n, POINTS), np.linspace(1, n, POINTS)].round())
        species = _rarefied(frequencies, sizes)
        if not is_whole:
            return cls(sizes, species, None)
        once, twice = frequencies[1:3].tolist()
        more = np.linspace(0, n, POINTS)[1:]
        coverage = sample_coverage([once, twice], int(frequencies @ np.arange(n + 1)), n)
        beyond = species[-1] + _newly_met(once, twice, n, more)
        return cls(np.r_[sizes, n + more], np.r_[species, beyond], coverage)


def _frequencies(block: Block) -> np.ndarray:
    return np.bincount(block.fit[survey_schema.PRESENCES][block.species], minlength=block.fit.n + 1)


def _rarefied(frequencies: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """t of the n samples miss a species of m presences with the chance C(n − m, t)/C(n, t)."""
    n, counts = len(frequencies) - 1, np.flatnonzero(frequencies)
    others, t = n - counts, sizes[:, None]
    missed = special.gammaln(others + 1) - special.gammaln((others - t).clip(0) + 1)
    missed -= special.gammaln(n + 1) - special.gammaln(n - t + 1)
    return np.where(t <= others, -np.expm1(missed), 1) @ frequencies[counts]


def _newly_met(once: int, twice: int, n: int, more: np.ndarray) -> np.ndarray:
    """In `more` samples, by Chao's lower bound on the number of species that are still unseen."""
    unseen = (n - 1) / n * (once**2 / (2 * twice) if twice else once * (once - 1) / 2)
    return unseen * (1 - (1 - once / max(once + n * unseen, 1)) ** more)
