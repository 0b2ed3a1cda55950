"""The rounds that all priors share: advance, check the objective, checkpoint, stop."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from flair_dask.errors import DamageError
from flair_dask.fitting.job import Job, Problem
from flair_dask.progress.activity import Rounds
from flair_dask.stores.arrays import StoredArray, Variable
from flair_dask.stores.checkpoints import Checkpoints, Learned, Species, State, species_arrays
from flair_dask.stores.metadata import CommunityFacts, Round

# A smaller table's rounds are so cheap that it always takes exact ones.
SHORTCUTS_FROM_CELLS = 2**22


class BlockEstimates(NamedTuple):
    """For each species: θ̃_j, its packed V_j, Σ_i W_ij, and how its last solve ended."""

    theta: np.ndarray
    covariance: np.ndarray
    total_weight: np.ndarray
    ending: np.ndarray


class SpeciesRows(Protocol):
    """A stored array with a row for each species, or a view of one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, block: slice, /) -> np.ndarray: ...


Estimates = TypeVar("Estimates")
# Takes a block of all species and its (species, sample) cells.
PresenceEstimates = Callable[[Problem, slice, np.ndarray], BlockEstimates]


@dataclass(frozen=True)
class Solution(Generic[Estimates]):
    """The last round, post-processed. Tasks find each species' results from `estimates`."""

    factors: np.ndarray
    estimates: Estimates
    community: CommunityFacts | None = None
    # Each sample's packed U_i, and arrays with a row for each species to copy into the fit.
    factor_covariance: np.ndarray | None = None
    extras: dict[Variable, SpeciesRows] = field(default_factory=dict)
    # For the random terms: each factor's Σ_j λ², and the community's σ² by grouping.
    loadings_strength: np.ndarray = field(default_factory=lambda: np.zeros(0))
    effect_variances: tuple[float, ...] = ()


class Model(Protocol[Species, Learned]):
    """The rounds of one model on one table. `job` may have identical species merged."""

    job: Job
    title: str
    tolerance: float
    checkpoints: Checkpoints[Species, Learned]

    def begin(self) -> State[Species, Learned]:
        """The state before the first round."""

    def advance(self, state: State[Species, Learned]) -> State[Species, Learned]:
        """One round of column and row updates, with its objective and whether it is the last."""

    def k(self, state: State[Species, Learned]) -> int: ...

    def solution(self, state: State[Species, Learned]) -> Solution[Any]: ...


def run_rounds(model: Model[Species, Learned]) -> State[Species, Learned]:
    """Run to the end, from the last intact checkpoint if there is one.

    Every round is recorded as it came out, so the history shows an objective that fell.
    """
    progress = model.job.runner.progress
    state = _restore(model)
    if state is None:
        state = model.begin()
        model.checkpoints.save(state)
    table = model.job.survey.metadata
    progress.begin_rounds(
        Rounds(
            model.title,
            model.tolerance,
            table.samples * table.species,
            [record.objective for record in state.history],
            [record.seconds for record in state.history],
        )
    )
    # Deleting a large checkpoint is slow, and the workers need not wait for it.
    with ThreadPoolExecutor(1) as cleaner:
        cleaning = None
        while not state.converged and state.round < model.job.problem.options.max_rounds:
            state = _next_round(model, state)
            if cleaning:
                cleaning.result()
            # The round before is kept too, in case this one never reaches the disk.
            if state.round >= 2:
                discard = model.checkpoints.discard
                cleaning = cleaner.submit(copy_context().run, discard, state.round - 2)
        if cleaning:
            cleaning.result()
    return state


def _next_round(
    model: Model[Species, Learned], state: State[Species, Learned]
) -> State[Species, Learned]:
    began = time.perf_counter()
    after = model.advance(state)
    if not np.isfinite(after.objective):
        raise FloatingPointError(f"The objective is {after.objective} in round {state.round}.")
    record = Round(after.objective, time.perf_counter() - began, model.k(after))
    after = replace(after, history=(*state.history, record))
    model.checkpoints.save(after)
    model.job.runner.progress.finish_round(record.objective, record.seconds)
    return after


def takes_shortcuts(job: Job) -> bool:
    return not job.problem.options.exact_rounds and job.plan.n * job.plan.p >= SHORTCUTS_FROM_CELLS


def has_converged(before: float, after: float, tolerance: float) -> bool:
    """Whether the relative gain is small, or the objective near 0, as it is with no absences."""
    return bool(abs(after - before) <= tolerance * abs(before) or abs(after) < 1)


def _restore(model: Model[Species, Learned]) -> State[Species, Learned] | None:
    """Writes are not synced, so a checkpoint is read in full before it is trusted."""
    progress = model.job.runner.progress
    for round in model.checkpoints.rounds():
        try:
            state = model.checkpoints.load(round)
            verify(model.job, list(species_arrays(state).values()))
        except DamageError:
            progress.say(f"The checkpoint of round {round} is damaged: going back.")
            model.checkpoints.discard(round)
        else:
            progress.say(f"Resuming {model.title.lower()} after round {round}.")
            return state
    return None


def verify(job: Job, arrays: list[StoredArray]) -> None:
    """Read arrays of species in full, so that a damaged chunk raises its error."""
    job.runner.reduce("verify", _read_all, arrays, job.plan.runs)


def _read_all(arrays: list[StoredArray], run: list[slice]) -> int:
    return sum(len(array[block]) for block in run for array in arrays)
