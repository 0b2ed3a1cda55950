"""What the rest of the package may ask of a prior."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from flair_dask.options import CalibrationName
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import FitMetadata, FitOutcome

if TYPE_CHECKING:
    from flair_dask.fitting.job import Job
    from flair_dask.fitting.plan import Plan
    from flair_dask.fitting.rounds import Model
    from flair_dask.fitting.species_inputs import AboutSpecies
    from flair_dask.kernels.numerics.layout import Layout
    from flair_dask.model.design import Design
    from flair_dask.runtime.tasks import Runner
    from flair_dask.stores.claim import Claim

# Takes some species' rows and their packed V_j, and returns their prior mean and packed precision.
SpeciesPriors = Callable[[slice, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Footprint(Protocol):
    """The memory and the disk that a prior's rounds will take."""

    def round_bytes(self, plan: "Plan") -> dict[str, int]:
        """The projected peak of one task, for each stage of the rounds."""

    def checkpoint_bytes(self, layout: "Layout") -> int:
        """What one round stores for each species."""


class Prior(ABC):
    """Reading a finished fit needs no cluster, so a prior imports its model only to run it."""

    objective_name: str
    # How k is chosen when it is left open, in words that complete "k = 3 was …".
    rank_choice: str
    # Whether probabilities average over each species' uncertainty, as its rounds did.
    averages_over_species: bool
    # Whether ‖λ̃‖² is inflated by estimation error. A prior learned from the data removes that.
    has_noisy_loadings: bool
    # Whether the stored θ_j is the optimum under `of_species`. Post-processing moves it from there
    # unless it moves the prior too, and only the cells then tell the likelihood's gradient.
    survives_post_processing: bool

    @abstractmethod
    def model(self, job: "Job", claim: "Claim") -> "Model[Any, Any]":
        """The rounds for this job, with the species that this prior cannot tell apart merged."""

    @abstractmethod
    def footprint(self, design: "Design", species: "AboutSpecies", ranks: int) -> Footprint:
        """`ranks` is how many ranks of a taxonomy it may use."""

    @abstractmethod
    def of_species(self, fit: FitMetadata, store: Location, species: np.ndarray) -> SpeciesPriors:
        """The priors under which these species were fitted."""

    def recalibrated(
        self,
        runner: "Runner",
        store: Location,
        plan: "Plan",
        calibration: CalibrationName,
        outcome: FitOutcome,
    ) -> FitOutcome:
        """Add to `store` any estimates that this prior keeps only under some calibrations."""
        return outcome

    @abstractmethod
    def describe(self, fit: FitMetadata) -> str: ...

    @abstractmethod
    def cautions(self, fit: FitMetadata) -> list[str]:
        """Where this prior cannot be trusted on this table, and what to do."""


def mostly_rare(fit: FitMetadata) -> str | None:
    """The start of a caution, if most species are seen at most twice."""
    share = fit.rare_species / fit.species
    return f"{share:.0%} of the species are seen at most twice." if share > 0.5 else None
