"""The exact ρ over all pairs of species, without visiting them all.

A pair can beat the best term so far only if one of its species has a `ratio` above that term. So
the species are taken in batches by falling ratio, and the search stops at a batch that starts below
it. The current batch is called the leaders.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from flair_dask.fitting.job import Job
from flair_dask.kernels.published.inflation import Candidates, largest_term, weakest_partner
from flair_dask.stores import fit_schema
from flair_dask.stores.arrays import StoredArray

LEADERS = 512


def candidates(
    block: slice, loadings: np.ndarray, mean_weight: np.ndarray, noise_variance: float
) -> Candidates:
    noise = noise_variance + 1 / np.maximum(mean_weight, 1e-30)
    found = Candidates(np.arange(block.start, block.stop), loadings, noise)
    return found[found.ratio > 1e-25]  # such a term is lost in rounding, and could be 0/0


def merge_leaders(first: Candidates, second: Candidates) -> Candidates:
    return (first + second).strongest(LEADERS)


def exact_rho(job: Job, leaders: Candidates) -> float:
    """The paper's ρ, the largest term over all pairs. It starts from the `leaders` in ratio."""
    best = float(leaders.ratio[0]) / 2 if len(leaders) else 0.0
    stored = (fit_schema.LOADINGS.open(job.store), fit_schema.MEAN_WEIGHT.open(job.store))
    while len(leaders) and leaders.ratio[0] > best:
        best = largest_term(leaders, leaders, best)
        if len(leaders) < LEADERS or leaders.ratio[-1] <= weakest_partner(leaders.ratio[0], best):
            break
        search = _Search(*stored, job.problem.link.noise_variance, leaders, best)
        best, leaders = job.runner.reduce("rho", _search, search, job.plan.runs, _merge)
    return float(np.sqrt(1 + best))


@dataclass(frozen=True)
class _Search:
    loadings: StoredArray
    mean_weight: StoredArray
    noise_variance: float
    leaders: Candidates
    best: float


def _merge(
    first: tuple[float, Candidates], second: tuple[float, Candidates]
) -> tuple[float, Candidates]:
    return max(first[0], second[0]), merge_leaders(first[1], second[1])


def _search(search: _Search, run: list[slice]) -> tuple[float, Candidates]:
    """The largest term between a leader and a species of lower ratio, and the next leaders."""

    def search_block(block: slice) -> tuple[float, Candidates]:
        stored = (search.loadings[block], search.mean_weight[block], search.noise_variance)
        later = candidates(block, *stored).after(search.leaders)
        return largest_term(search.leaders, later, search.best), later.strongest(LEADERS)

    return reduce(_merge, map(search_block, run))
