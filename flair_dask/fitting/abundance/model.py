"""The pooled model's rounds, on log reads. Their design holds the presence scores too."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from flair_dask.fitting.abundance.start import start_from_reads
from flair_dask.fitting.abundance.visited import LogReads, batches, choose_visited
from flair_dask.fitting.job import Job
from flair_dask.fitting.priors.pooled.model import PooledRounds
from flair_dask.fitting.priors.pooled.relatedness import find_relatedness
from flair_dask.fitting.priors.pooled.species_pass import BlockPriors, Fitted, SpeciesPass
from flair_dask.fitting.priors.pooled.start import first_state
from flair_dask.fitting.priors.pooled.state import PooledState
from flair_dask.kernels.pooled import gaussian
from flair_dask.kernels.pooled.distributions import Samples
from flair_dask.stores.checkpoints import State
from flair_dask.stores.reads import StoredReads

# The bound is on the chance of the reads to within 1%. A log density could be near zero, and no
# gain would then be a small share of it.
LOG_PRECISION = np.log(0.01)


class AbundanceModel(PooledRounds):
    title, pass_name = "Learning the abundances", "abundance"
    has_residual_variance = True

    def __init__(self, job: Job, reads: StoredReads) -> None:
        relatedness = find_relatedness(job)
        # The tree gives a prior only to the species that tell it of their data.
        may_sample = not (relatedness or job.problem.options.exact_rounds)
        visited, self.log_reads = choose_visited(job, reads, may_sample)
        super().__init__(job, visited, relatedness)
        self.likelihood = partial(_fit_reads, self.log_reads)

    def begin(self) -> PooledState:
        species = self.allocate(0, 0, self.job.plan.layout)
        start = start_from_reads(self.unmerged, self.log_reads)
        return State(species, first_state(self.job, start, self.relatedness, species))


def _fit_reads(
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
