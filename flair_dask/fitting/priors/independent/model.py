"""Alternating Newton solves for the joint posterior mode."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from flair_dask.fitting.job import Job, Problem
from flair_dask.fitting.panel import Panel, gather_panel
from flair_dask.fitting.rank import jic_curve
from flair_dask.fitting.rounds import BlockEstimates, Solution, is_level
from flair_dask.fitting.rows import solve_rows
from flair_dask.fitting.start import PRIOR_VARIANCE, find_start
from flair_dask.fitting.twins import Merged, merge_twins
from flair_dask.kernels import columns
from flair_dask.kernels.layout import Layout
from flair_dask.kernels.rotation import Rotation, standardise
from flair_dask.kernels.status import Status
from flair_dask.kernels.tiles import species_major
from flair_dask.runtime.tasks import add_each
from flair_dask.stores.arrays import Gathered, StoredArray, Variable, spans
from flair_dask.stores.checkpoints import Checkpoints, State
from flair_dask.stores.claim import Claim
from flair_dask.stores.fit_schema import THETA
from flair_dask.stores.metadata import RankChoice

TOLERANCE = 1e-3
SOLVER = Variable("solver", ("species",), "int8", "how the last solve ended")


@dataclass(frozen=True)
class Modes:
    theta: StoredArray
    solver: StoredArray | None = None  # None at the start, which solves nothing


@dataclass(frozen=True)
class Scores:
    factors: np.ndarray
    loadings_gram: np.ndarray


ModeState = State[Modes, Scores]


def published_model(job: Job, claim: Claim) -> "ModeFinder":
    """Species with the same column have the same prior, so nothing else keeps twins apart."""
    panel, merged, k = cache(partial(gather_panel, job)), merge_twins(job), job.plan.k
    if job.settings.k is None:
        choice = claim.recall(RankChoice)
        curve = (choice and choice.jic) or jic_curve(job, panel())
        claim.record(RankChoice(jic=curve))
        k = int(np.argmin(curve)) + 1
        job.runner.progress.say(f"Chose k = {k} by the joint information criterion.")
    return ModeFinder(merged, k, panel)


class ModeFinder:
    title = "Finding the mode"

    def __init__(self, merged: Merged, k: int, panel: Callable[[], Panel]) -> None:
        self.job, self.expand = merged.job, merged.expand
        self.layout, self.panel = Layout(self.job.plan.q, k), panel
        self.tolerance = self.job.problem.options.tolerance or TOLERANCE
        self.checkpoints = Checkpoints(self.job.rounds_folder("independent"), Modes, Scores)

    def begin(self) -> ModeState:
        theta = self._allocate(THETA, 0, self.layout.d)
        factors = find_start(self.job, self.panel(), self.layout.k, theta)
        return State(Modes(theta), Scores(factors, np.eye(self.layout.k)))

    def advance(self, state: ModeState) -> ModeState:
        job, plan, round = self.job, self.job.plan, state.round + 1
        default_bound = 2 * np.sqrt(np.log(max(self.layout.k, 1) * plan.n))
        bound = job.problem.options.factor_bound or default_bound
        factors = np.clip(state.learned.factors, -bound, bound)
        theta, solver = self._allocate(THETA, round, self.layout.d), self._allocate(SOLVER, round)
        step = _ColumnStep(
            job.problem, factors, self._variances(), state.species.theta, theta, solver
        )
        totals = job.runner.reduce("columns", _update_columns, step, plan.blocks, add_each)
        before = totals.objective_before - 0.5 * float((factors**2).sum())
        factors, value = solve_rows(job, theta, factors, bound)
        objective = value + totals.log_prior
        # Every step is safeguarded, so a fall is rounding, and nothing is left to gain.
        converged = objective < before or is_level(before, objective, self.tolerance)
        scores = Scores(factors, totals.loadings_gram)
        return State(Modes(theta, solver), scores, objective, converged=converged)

    def k(self, state: ModeState) -> int:
        return self.layout.k

    def solution(self, state: ModeState) -> Solution:
        scores, modes = state.learned, state.species
        assert modes.solver is not None
        rotation = standardise(self.job.problem.x, scores.factors, scores.loadings_gram)
        stored = self.expand(modes.theta), self.expand(modes.solver), self.expand(self._variances())
        return Solution(rotation.factors, partial(_laplace, rotation, *stored))

    def _variances(self) -> StoredArray:
        return PRIOR_VARIANCE.open(self.job.work)

    def _allocate(self, variable: Variable, round: int, *widths: int) -> StoredArray:
        plan = self.job.plan
        return variable.create_rows(self.checkpoints.place(round), plan.p, plan.block, *widths)


@dataclass(frozen=True)
class _ColumnStep:
    problem: Problem
    factors: np.ndarray
    variances: StoredArray
    before: StoredArray
    theta: StoredArray
    solver: StoredArray


class _Totals(NamedTuple):
    objective_before: float
    log_prior: float
    loadings_gram: np.ndarray


def _precision(variances: np.ndarray, layout: Layout) -> np.ndarray:
    return np.repeat(1 / variances, [layout.q, layout.k], axis=1)


def _update_columns(step: _ColumnStep, block: slice) -> _Totals:
    problem, options = step.problem, step.problem.options
    y, design = species_major(problem.y[:, block]), problem.design(step.factors)
    theta, layout = step.before[block], problem.layout(step.factors)
    precision = _precision(step.variances[block], layout)
    converged, before = np.empty(len(y), bool), np.empty(len(y))
    for batch in spans(len(y), problem.batch):
        theta[batch], converged[batch], before[batch] = columns.find_modes(
            y[batch],
            design,
            theta[batch],
            precision[batch],
            problem.link,
            bound=np.full(layout.d, options.coefficient_bound),
            tolerance=options.step_tolerance,
            max_steps=options.max_steps,
        )
    boxed = np.abs(theta).max(axis=1) >= options.coefficient_bound
    step.theta[block] = theta
    step.solver[block] = np.select([~converged, boxed], [Status.NOT_CONVERGED, Status.AT_BOUND])
    loadings, multiplicity = theta[:, layout.latent], problem.multiplicity(block)
    log_prior = float(multiplicity @ columns.log_prior(theta, precision))
    return _Totals(float(multiplicity @ before), log_prior, loadings.T * multiplicity @ loadings)


def _laplace(
    rotation: Rotation,
    modes: StoredArray | Gathered,
    solver: StoredArray | Gathered,
    variances: StoredArray | Gathered,
    problem: Problem,
    block: slice,
    y: np.ndarray,
) -> BlockEstimates:
    layout, design = problem.layout(rotation.factors), problem.design(rotation.factors)
    theta, precision = modes[block] @ rotation.transform, _precision(variances[block], layout)
    covariance, weight = np.empty((len(y), layout.entries), np.float32), np.empty(len(y))
    for batch in spans(len(y), problem.batch):
        covariance[batch], weight[batch] = columns.laplace_covariance(
            y[batch], design, theta[batch], precision[batch], problem.link
        )
    return BlockEstimates(theta, covariance, weight, solver[block])
