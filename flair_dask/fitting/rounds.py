"""The rounds that both priors share: advance, check the objective, checkpoint, stop."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from flair_dask.errors import StoreError
from flair_dask.fitting.job import Expand, Job, Problem
from flair_dask.kernels.rotation import Rotation
from flair_dask.stores.arrays import StoredArray
from flair_dask.stores.checkpoints import Checkpoints, State

# A loss below this share of the objective means that it is level, whatever the tolerance.
LEVEL = 1e-4

Uncertainty = Callable[[Problem, slice, np.ndarray, np.ndarray, np.ndarray], Any]


class Model(Protocol):
    """A prior, as the pipeline sees it."""

    title: str
    tolerance: float
    max_rounds: int
    checkpoints: Checkpoints

    def begin(self) -> State:
        """The state before the first round."""

    def advance(self, state: State) -> tuple[State, float]:
        """One round of column and row updates, and the objective that it started from."""

    def is_settled(self, state: State) -> bool:
        """Whether the rounds may end here, once the objective has stopped rising."""

    def uncertainty(self, state: State, rotation: Rotation, expand: Expand) -> Uncertainty:
        """A task's function for V_j and Σ_i W_ij, from a block, its y, Ã and θ̃."""

    def learned(self, state: State, rotation: Rotation) -> dict[str, Any]:
        """What the prior learned about the community, for the store's attributes."""


def alternate(job: Job, model: Model) -> State:
    """Run the model's rounds to the end, from the last sound checkpoint if there is one."""
    progress = job.runner.progress
    state = _restore(job, model)
    if state is None:
        state = model.begin()
        model.checkpoints.save(state)
    progress.stage(model.title)
    progress.activity.objectives = [record["objective"] for record in state.history]
    while not state.converged and state.round < model.max_rounds:
        began = time.perf_counter()
        after, before = model.advance(state)
        gain = after.objective - before
        if not np.isfinite(after.objective):
            raise FloatingPointError(f"The objective is {after.objective} in round {state.round}.")
        if after.objective < state.objective:
            # Rounding, or relatives' means, which are not safeguarded. Keep the better state.
            return replace(state, converged=-gain <= max(model.tolerance, LEVEL) * abs(before))
        seconds = time.perf_counter() - began
        record = {"objective": after.objective, "seconds": seconds, "k": after.factors.shape[1]}
        state = replace(after, history=(*state.history, record))
        if gain <= model.tolerance * abs(before) and model.is_settled(state):
            state = replace(state, converged=True)
        model.checkpoints.save(state)
        progress.finish_round(state.objective, seconds)
    return state


def _restore(job: Job, model: Model) -> State | None:
    """Writes are not synced, so a checkpoint is read in full before it is trusted."""
    for round in model.checkpoints.rounds():
        try:
            state = model.checkpoints.load(round)
            verify(job, list(state.species.arrays().values()))
        except StoreError:
            job.runner.progress.say(f"The checkpoint of round {round} is damaged: going back.")
            model.checkpoints.discard(round)
        else:
            job.runner.progress.say(f"Resuming {model.title.lower()} after round {round}.")
            return state
    return None


def verify(job: Job, arrays: list[StoredArray]) -> None:
    """Read arrays of species in full, so that a damaged chunk raises its error."""
    job.runner.reduce("verify", _read_all, arrays, job.plan.runs)


def _read_all(arrays: list[StoredArray], run: list[slice]) -> int:
    return sum(len(array[block]) for block in run for array in arrays)
