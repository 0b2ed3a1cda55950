"""The problem that every stage works on, apart from the state that changes round by round."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flair_dask.fitting.libraries import Libraries
from flair_dask.fitting.plan import Plan
from flair_dask.fitting.species_inputs import AboutSpecies
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.numerics.links import Link
from flair_dask.model.design import Design
from flair_dask.options import Options, Settings
from flair_dask.runtime.tasks import Runner
from flair_dask.stores import fit_schema
from flair_dask.stores.arrays import Gathered, StoredArray
from flair_dask.stores.location import Location
from flair_dask.stores.survey import StoredSurvey

# Turns an array with a row for each distinct species (see `twins`) into one for all species.
Expand = Callable[[StoredArray], StoredArray | Gathered]


def unchanged(array: StoredArray) -> StoredArray:
    return array


@dataclass(frozen=True)
class Problem:
    """What tasks need. It is small enough to travel with them."""

    y: StoredArray
    x: np.ndarray
    link: Link
    options: Options
    batch: int
    multiplicities: StoredArray | None = None

    @property
    def q(self) -> int:
        return self.x.shape[1]

    def multiplicity(self, block: slice) -> np.ndarray:
        """How many species each column of `y` stands for."""
        if self.multiplicities is None:
            return np.ones(block.stop - block.start, np.float32)
        return self.multiplicities[block]

    def layout(self, factors: np.ndarray) -> Layout:
        return Layout(self.q, factors.shape[1])

    def design(self, factors: np.ndarray) -> np.ndarray:
        """A = [X M], in the precision of the matrix products."""
        return np.hstack([self.x, factors], dtype=np.float32)


@dataclass(frozen=True)
class Job:
    """What the client needs to drive the stages."""

    problem: Problem
    settings: Settings
    plan: Plan
    runner: Runner
    survey: StoredSurvey
    store: Location
    design: Design
    species: AboutSpecies
    libraries: Libraries | None
    scratch: Location | None = None  # in place of the store's own work folder

    @property
    def work(self) -> Location:
        return self.scratch or self.store / fit_schema.WORK

    def rounds_folder(self, model: str) -> Location:
        return self.work / "rounds" / model
