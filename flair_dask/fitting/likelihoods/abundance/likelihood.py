"""The likelihood of log reads given presence. The rounds' design holds the presence scores too."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from flair_dask.fitting.job import Job
from flair_dask.fitting.likelihoods.abundance.finish import LastPass, solve, write_species
from flair_dask.fitting.likelihoods.abundance.start import start_from_reads
from flair_dask.fitting.likelihoods.abundance.visited import LogReads, batches, choose_visited
from flair_dask.fitting.likelihoods.base import Likelihood, Visit
from flair_dask.fitting.priors.pooled.relatedness import Relatedness
from flair_dask.fitting.priors.pooled.species_pass import BlockPriors, Fitted, SpeciesPass
from flair_dask.fitting.priors.pooled.start import Start
from flair_dask.fitting.priors.pooled.state import PooledState, SpeciesArrays
from flair_dask.fitting.rounds import Solution
from flair_dask.kernels.pooled import gaussian
from flair_dask.kernels.pooled.distributions import Samples
from flair_dask.stores.metadata import FitOutcome, FitSetup
from flair_dask.stores.reads import StoredReads

# The bound counts the probability of the reads to within 1%, not their density. A log density could
# be near zero, which would defeat a relative tolerance.
LOG_PRECISION = np.log(0.01)


class LogAbundance(Likelihood[LastPass]):
    """`sizes` are the design's columns that stand for the samples' sizes."""

    title, pass_name = "Learning the abundances", "abundance"
    has_residual_variance = True

    def __init__(self, reads: StoredReads, sizes: list[int]) -> None:
        self._stored_reads, self._sizes = reads, sizes

    def visit(self, job: Job, relatedness: Relatedness | None) -> Visit:
        # The tree gives a prior only to the species whose data it has seen.
        may_sample = not (relatedness or job.problem.options.exact_rounds)
        visited, self._reads = choose_visited(job, self._stored_reads, may_sample)
        return Visit(visited, partial(_update, self._reads))

    def start(self, job: Job, visit: Visit, species: SpeciesArrays) -> Start:
        return start_from_reads(job, self._reads)

    def solution(
        self, job: Job, visit: Visit, relatedness: Relatedness | None, state: PooledState
    ) -> Solution[LastPass]:
        return solve(job, self._reads, self._sizes, relatedness, state)

    def finish(
        self, job: Job, setup: FitSetup, solution: Solution[LastPass], outcome: FitOutcome
    ) -> FitOutcome:
        return write_species(job, setup, solution.estimates, outcome)


def _update(
    reads: LogReads, task: SpeciesPass, block: slice, samples: Samples, of_block: BlockPriors
) -> Iterator[Fitted]:
    multiplicity = task.problem.multiplicity(block)
    for batch, values in batches(reads[block], task.batch):
        priors, presences = of_block[batch], np.diff(values.indptr)
        found = gaussian.update(values, samples, priors)
        yield Fitted(
            batch,
            priors,
            found.posteriors,
            found.bound + LOG_PRECISION * presences,
            presences / priors.effect_variances[:, -1],
            True,
            np.stack([found.squares, found.known], axis=-1),
            slice(None),
            gaussian.row_sums(values, samples, priors, found, multiplicity[batch]),
        )
