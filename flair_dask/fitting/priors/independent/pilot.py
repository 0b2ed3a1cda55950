"""The pilot: a weighted sample of a very wide table's species, to fit the factors on first.

There are only n × k scores. A few hundred times n species determine them nearly as well as millions
do.
"""

from dataclasses import dataclass, replace

import numpy as np

from flair_dask.fitting.job import Job
from flair_dask.fitting.panel import CENSUS_SPECIES
from flair_dask.fitting.plan import Plan, default_block
from flair_dask.fitting.twins import MULTIPLICITY, Merged
from flair_dask.stores import survey_schema
from flair_dask.stores.arrays import StoredArray, spans
from flair_dask.stores.fit_schema import PRIOR_VARIANCE, THETA
from flair_dask.stores.location import Location

SPECIES_PER_SAMPLE, FEWEST_SPECIES = 256, 2**16
# A pilot of more than this share of the distinct species saves too little time.
LARGEST_SHARE = 0.25


@dataclass(frozen=True)
class Pilot:
    """The job for the chosen species, with their starting θ and their prior variances."""

    job: Job
    theta: StoredArray
    variances: StoredArray

    def carry(self, fitted: StoredArray) -> np.ndarray:
        """The linear map that best takes the starting θ to the `fitted` one."""
        d = self.theta.shape[1]
        sums = np.zeros((d, 2 * d))
        for block in self.job.plan.blocks:
            start = self.theta[block]
            sums += start.T @ np.hstack([start, fitted[block]])
        return np.linalg.lstsq(sums[:, :d], sums[:, d:], rcond=None)[0]


def pilot_size(plan: Plan) -> int:
    """About how many species a pilot takes, or 0 if a pilot would not save time."""
    size = max(SPECIES_PER_SAMPLE * plan.n, FEWEST_SPECIES)
    return size if size <= LARGEST_SHARE * plan.p else 0


def draw_pilot(
    merged: Merged, theta: StoredArray, variances: StoredArray, folder: Location
) -> Pilot:
    job, (index, weights) = merged.job, choose_species(merged, pilot_size(merged.job.plan))
    n, p = job.plan.n, len(index)
    block = min(job.plan.block, default_block(n, p, job.plan.layout.d))
    y = survey_schema.Y.create(folder, (n, p), (min(n, survey_schema.SURVEY_CHUNK_SAMPLES), block))
    MULTIPLICITY.write(folder, weights, (block,))
    problem = replace(job.problem, y=y, multiplicities=MULTIPLICITY.open(folder))
    pilot = Pilot(
        replace(job, problem=problem, plan=replace(job.plan, p=p, block=block)),
        THETA.create_rows(folder, p, block, theta.shape[1]),
        PRIOR_VARIANCE.create_rows(folder, p, block, 2),
    )
    copies = (job.problem.y, y), (theta, pilot.theta), (variances, pilot.variances)
    parts = [(block, index[block]) for block in pilot.job.plan.blocks]
    job.runner.reduce("start-pilot", _copy, copies, parts)
    return pilot


def choose_species(merged: Merged, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Sample the distinct species. Return their positions, and how many each stands for.

    A species' chance grows with its information about the factors, and the most informative are all
    taken. The sample is systematic, so that it covers every part of the table.
    """
    job, tallies = merged.job, (survey_schema.PRESENCES, survey_schema.OBSERVED)
    presences, observed = (merged.select(each.open(job.survey.location)) for each in tallies)
    parts = spans(job.plan.p, CENSUS_SPECIES)

    def importance(part: slice) -> np.ndarray:
        present = presences[part]
        balance = np.minimum(present, observed[part] - present)
        return job.problem.multiplicity(part) * np.sqrt(1.0 + balance)

    step = sum(importance(part).sum() for part in parts) / size
    offset = np.random.default_rng([job.settings.seed, 4]).random()
    index, weights = [], []
    for part in parts:
        chance = np.minimum(importance(part) / step, 1)
        reach = offset + np.cumsum(chance)
        chosen = np.flatnonzero(np.diff(np.floor(reach), prepend=0))
        index.append(part.start + chosen)
        weights.append(job.problem.multiplicity(part)[chosen] / chance[chosen])
        offset = reach[-1] % 1
    return np.concatenate(index), np.concatenate(weights)


def _copy(
    copies: tuple[tuple[StoredArray, StoredArray], ...], part: tuple[slice, np.ndarray]
) -> int:
    ((y, pilot_y), *by_species), (block, index) = copies, part
    pilot_y[:, block] = y.take(index, axis=1)
    for source, target in by_species:
        target[block] = source.take(index)
    return 1
