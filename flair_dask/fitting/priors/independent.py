"""The published model: independent, data-driven priors, and the joint posterior mode."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from flair_dask.fitting.job import Expand, Job, Problem
from flair_dask.fitting.panel import Panel
from flair_dask.fitting.rounds import Uncertainty
from flair_dask.fitting.rows import solve_rows
from flair_dask.fitting.start import PRIOR_VARIANCE, find_start
from flair_dask.kernels import columns, packed
from flair_dask.kernels.rotation import Rotation
from flair_dask.kernels.status import Status
from flair_dask.kernels.tiles import species_major
from flair_dask.runtime.tasks import add_each
from flair_dask.stores.arrays import Gathered, StoredArray, spans
from flair_dask.stores.checkpoints import SpeciesState, State

TOLERANCE = 1e-3


class Independent:
    title = "Finding the mode"

    def __init__(self, job: Job, k: int, panel: Callable[[], Panel], max_rounds: int) -> None:
        self.job, self.k, self.panel, self.max_rounds = job, k, panel, max_rounds
        self.tolerance = job.problem.options.tolerance or TOLERANCE
        self.checkpoints = job.checkpoints("independent")

    def begin(self) -> State:
        return find_start(self.job, self.panel(), self.k, self._allocate(0))

    def advance(self, state: State) -> tuple[State, float]:
        job, plan = self.job, self.job.plan
        default_bound = 2 * np.sqrt(np.log(max(self.k, 1) * plan.n))
        bound = job.problem.options.factor_bound or default_bound
        factors = np.clip(state.factors, -bound, bound)
        species = self._allocate(state.round + 1)
        step = _ColumnStep(job.problem, factors, self._variances(), state.species.theta, species)
        totals = job.runner.reduce("columns", _update_columns, step, plan.blocks, add_each)
        before = totals.objective_before - 0.5 * float((factors**2).sum())
        factors, value = solve_rows(job, species, factors, bound)
        objective = value + totals.log_prior
        return State(species, factors, {"loadings_gram": totals.loadings_gram}, objective), before

    def is_settled(self, state: State) -> bool:
        return True

    def uncertainty(self, state: State, rotation: Rotation, expand: Expand) -> Uncertainty:
        return partial(_laplace, expand(self._variances()))

    def learned(self, state: State, rotation: Rotation) -> dict[str, Any]:
        return {}

    def _variances(self) -> StoredArray:
        return PRIOR_VARIANCE.open(self.job.work)

    def _allocate(self, round: int) -> SpeciesState:
        plan = self.job.plan
        return self.checkpoints.allocate(
            round, plan.p, plan.q + self.k, plan.block, solver=round > 0, covariance=False
        )


@dataclass(frozen=True)
class _ColumnStep:
    problem: Problem
    factors: np.ndarray
    variances: StoredArray
    before: StoredArray
    after: SpeciesState


class _Totals(NamedTuple):
    objective_before: float
    log_prior: float
    loadings_gram: np.ndarray


def _precision(variances: np.ndarray, q: int, d: int) -> np.ndarray:
    return np.repeat(1 / variances, [q, d - q], axis=1)


def _update_columns(step: _ColumnStep, block: slice) -> _Totals:
    problem, options = step.problem, step.problem.options
    y, design = species_major(problem.y[:, block]), problem.design(step.factors)
    theta, d = step.before[block], design.shape[1]
    precision = _precision(step.variances[block], problem.q, d)
    converged, before = np.empty(len(y), bool), np.empty(len(y))
    for batch in spans(len(y), problem.batch):
        theta[batch], converged[batch], before[batch] = columns.find_modes(
            y[batch],
            design,
            theta[batch],
            precision[batch],
            problem.link,
            bound=np.full(d, options.coefficient_bound),
            tolerance=options.step_tolerance,
            max_steps=options.max_steps,
        )
    boxed = np.abs(theta).max(axis=1) >= options.coefficient_bound
    assert step.after.solver is not None
    step.after.theta[block] = theta
    step.after.solver[block] = np.select(
        [~converged, boxed], [Status.NOT_CONVERGED, Status.AT_BOUND]
    )
    loadings, multiplicity = theta[:, problem.q :], problem.multiplicity(block)
    log_prior = float(multiplicity @ columns.log_prior(theta, precision))
    return _Totals(float(multiplicity @ before), log_prior, loadings.T * multiplicity @ loadings)


def _laplace(
    variances: StoredArray | Gathered,
    problem: Problem,
    block: slice,
    y: np.ndarray,
    design: np.ndarray,
    theta: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    precision = _precision(variances[block], problem.q, theta.shape[1])
    covariance = np.empty((len(y), packed.size(theta.shape[1])), np.float32)
    weight = np.empty(len(y))
    for batch in spans(len(y), problem.batch):
        covariance[batch], weight[batch] = columns.laplace_covariance(
            y[batch], design, theta[batch], precision[batch], problem.link
        )
    return covariance, weight
