"""What the stages of a fit ask of a likelihood."""

from abc import ABC, abstractmethod
from typing import Generic, NamedTuple

from flair_dask.fitting.job import Job
from flair_dask.fitting.priors.pooled.relatedness import Relatedness
from flair_dask.fitting.priors.pooled.species_pass import BlockUpdate
from flair_dask.fitting.priors.pooled.start import Start
from flair_dask.fitting.priors.pooled.state import PooledState, SpeciesArrays
from flair_dask.fitting.rounds import Estimates, Solution
from flair_dask.fitting.twins import Merged
from flair_dask.kernels.pooled.thinning import Thinning
from flair_dask.stores.metadata import FitOutcome, FitSetup


class Visit(NamedTuple):
    """The `species` that the pooled rounds visit, and how a block of them is updated."""

    species: Merged
    update: BlockUpdate
    thinning: Thinning | None = None
    drops_factors: bool = False  # even if k is given


class Likelihood(ABC, Generic[Estimates]):
    """The pooled rounds call the first three methods, and every prior's fit ends in `finish`.

    `job` always has all the species.
    """

    # The names of the rounds' stage, and of their tasks.
    title: str
    pass_name: str
    has_residual_variance = False

    @abstractmethod
    def visit(self, job: Job, relatedness: Relatedness | None) -> Visit: ...

    @abstractmethod
    def start(self, job: Job, visit: Visit, species: SpeciesArrays) -> Start: ...

    @abstractmethod
    def solution(
        self, job: Job, visit: Visit, relatedness: Relatedness | None, state: PooledState
    ) -> Solution[Estimates]:
        """Post-process the last round."""

    @abstractmethod
    def finish(
        self, job: Job, setup: FitSetup, solution: Solution[Estimates], outcome: FitOutcome
    ) -> FitOutcome:
        """Write every species' estimates, and complete the `outcome`."""
