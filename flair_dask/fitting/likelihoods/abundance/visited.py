"""The species that the rounds visit, and their log reads.

A species with a few presences says little of what all share, and such species are most of a large
table. The rounds visit a sample of them, each standing for those that were left out.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from flair_dask.fitting.job import Job
from flair_dask.fitting.panel import CENSUS_SPECIES
from flair_dask.fitting.plan import default_block
from flair_dask.fitting.twins import FIRST, MULTIPLICITY, Merged
from flair_dask.stores import survey_schema
from flair_dask.stores.arrays import Gathered, StoredArray, spans
from flair_dask.stores.reads import StoredReads

# Species with fewer presences are sampled. None of them is ever tested.
FEWEST_PRESENCES = 5
RARE_SPECIES_VISITED = 4096
PRESENCES_AT_ONCE = 2**16


@dataclass(frozen=True)
class LogReads:
    """Index it by a block of the visited species, whose `positions` it has unless they are all."""

    reads: StoredReads
    step: int
    positions: StoredArray | None = None

    def __getitem__(self, block: slice) -> sparse.csr_array:
        if self.positions is None:
            return _logs(self.reads[block])
        return self.take(self.positions[block])

    def take(self, positions: np.ndarray) -> sparse.csr_array:
        """By rising positions among all species."""
        return _logs(self.reads.take(positions, self.step))


def _logs(reads: sparse.csr_array) -> sparse.csr_array:
    """Sparse log reads. A single read becomes an explicit 0, which still marks a presence."""
    return sparse.csr_array((np.log(reads.data), reads.indices, reads.indptr), reads.shape)


def batches(values: sparse.csr_array, species: int) -> Iterator[tuple[slice, sparse.csr_array]]:
    """Runs of at most so many rows, which also bound the presences that are held."""
    runs = np.arange(values.shape[0]) // species + values.indptr[:-1] // PRESENCES_AT_ONCE
    for start, stop in pairwise([0, *(np.flatnonzero(np.diff(runs)) + 1), len(runs)]):
        yield slice(start, stop), values[start:stop]


def rare_counts(job: Job) -> np.ndarray:
    """How many species have each number of presences below `FEWEST_PRESENCES`."""
    presences, counts = (
        survey_schema.PRESENCES.open(job.survey.location),
        np.zeros(FEWEST_PRESENCES, int),
    )
    for part in spans(job.plan.p, CENSUS_SPECIES):
        counts += np.bincount(presences[part], minlength=FEWEST_PRESENCES)[:FEWEST_PRESENCES]
    return counts


def choose_visited(job: Job, reads: StoredReads, may_sample: bool) -> tuple[Merged, LogReads]:
    """The species that the rounds visit. A rare one's chance follows its presences."""
    plan, presences = job.plan, survey_schema.PRESENCES.open(job.survey.location)
    windows = spans(plan.p, CENSUS_SPECIES)
    rare = rare_counts(job)
    if not may_sample or rare.sum() <= 2 * RARE_SPECIES_VISITED:
        return Merged(job), LogReads(reads, plan.block)
    rate = RARE_SPECIES_VISITED / (rare @ np.arange(FEWEST_PRESENCES).clip(1))

    def chosen() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for part in windows:
            counts = presences[part].clip(1)
            chance = np.where(counts < FEWEST_PRESENCES, np.minimum(rate * counts, 1), 1)
            rng = np.random.default_rng([job.settings.seed, 6, part.start])
            rows = np.flatnonzero(rng.random(len(chance)) < chance)
            yield part.start + rows, 1 / chance[rows]

    positions, weights = map(np.concatenate, zip(*chosen(), strict=True))
    block = min(plan.block, default_block(plan.n, len(positions), plan.layout.d))
    FIRST.write(job.work, positions, (block,))
    MULTIPLICITY.write(job.work, weights, (block,))
    first, problem = FIRST.open(job.work), job.problem
    sampled = replace(
        job,
        problem=replace(problem, multiplicities=MULTIPLICITY.open(job.work)),
        plan=replace(plan, p=len(positions), block=block),
    )
    merged = Merged(sampled, select=partial(Gathered, index=first))
    return merged, LogReads(reads, plan.block, first)
