"""Alternating Newton solves for the joint posterior mode."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from flair_dask.fitting.job import Job, Problem
from flair_dask.fitting.panel import Panel, gather_panel
from flair_dask.fitting.priors.independent.pilot import draw_pilot, pilot_size
from flair_dask.fitting.priors.independent.rank import jic_curve
from flair_dask.fitting.rounds import (
    BlockEstimates,
    PresenceEstimates,
    Solution,
    SpeciesRows,
    has_converged,
    takes_shortcuts,
)
from flair_dask.fitting.rows import solve_rows
from flair_dask.fitting.start import find_start
from flair_dask.fitting.twins import Merged, merge_twins
from flair_dask.kernels.inference.status import SpeciesStatus
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.numerics.rotation import Rotation, standardise
from flair_dask.kernels.numerics.tiles import Sums, species_major
from flair_dask.kernels.published import columns, rows
from flair_dask.runtime.graph import add_each
from flair_dask.stores.arrays import StoredArray, Variable, spans
from flair_dask.stores.checkpoints import Checkpoints, State
from flair_dask.stores.claim import Claim
from flair_dask.stores.fit_schema import PRIOR_VARIANCE, THETA
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import RankChoice, Round

TOLERANCE = 1e-3
SOLVER = Variable("solver", ("species",), "int8", "how the last solve ended")


class SolveTolerances(NamedTuple):
    """A solve ends with a step under `last_step`, and keeps its Hessian after one under
    `fresh_hessian_step`. Each score first repeats the share `momentum` of its last move."""

    last_step: float
    fresh_hessian_step: float = columns.FRESH_HESSIAN_STEP
    momentum: float = 0.0


# While the factors and θ are far from converged, one Newton step for each is mostly enough.
ROUGH = SolveTolerances(last_step=0.3, fresh_hessian_step=1.0, momentum=0.8)


@dataclass(frozen=True)
class StoredModes:
    theta: StoredArray
    solver: StoredArray | None = None  # None at the start, which solves nothing


@dataclass(frozen=True)
class FactorModes:
    """`drift` is the factors' last move. Once the mode `is_near`, the next round is exact.

    After a pilot, the stored θ belong to the starting factors, and `carry` maps them to these.
    """

    factors: np.ndarray
    loadings_gram: np.ndarray
    drift: np.ndarray
    is_near: bool = False
    carry: np.ndarray | None = None


ModeState = State[StoredModes, FactorModes]


def published_model(job: Job, claim: Claim) -> "ModeFinder":
    """Identical species have the same prior here, so all of them can be merged."""
    panel, merged, k = cache(partial(gather_panel, job)), merge_twins(job), job.plan.k
    if job.settings.k is None:
        choice = claim.recall(RankChoice)
        curve = (choice and choice.jic) or jic_curve(job, panel())
        claim.record(RankChoice(jic=curve))
        k = int(np.argmin(curve)) + 1
        job.runner.progress.say(f"Chose k = {k} by the joint information criterion.")
    return ModeFinder(merged, k, panel)


class ModeRounds:
    """Rounds on one table, whose species have these prior `variances`."""

    def __init__(self, job: Job, k: int, variances: StoredArray, folder: Location) -> None:
        self.job, self.layout, self.variances = job, Layout(job.plan.q, k), variances
        options = job.problem.options
        self.tolerance, self.exact = (
            options.tolerance or TOLERANCE,
            SolveTolerances(options.step_tolerance),
        )
        self.takes_shortcuts = takes_shortcuts(job)
        self.checkpoints = Checkpoints(folder, StoredModes, FactorModes)

    def advance(self, state: ModeState) -> ModeState:
        """Run one round. If a rough round lowers the objective, repeat it with fewer shortcuts."""
        is_last = state.round + 1 == self.job.problem.options.max_rounds
        if state.learned.is_near or is_last or not self.takes_shortcuts:
            return self._round(state, self.exact, 0)
        for attempt, tolerances in enumerate((ROUGH, ROUGH._replace(momentum=0), self.exact)):
            after = self._round(state, tolerances, attempt)
            if after.objective >= state.objective:
                break
        return after

    def _round(self, state: ModeState, tolerances: SolveTolerances, attempt: int) -> ModeState:
        job, plan, learned = self.job, self.job.plan, state.learned
        default_bound = 2 * np.sqrt(np.log(max(self.layout.k, 1) * plan.n))
        bound = job.problem.options.factor_bound or default_bound
        factors = np.clip(learned.factors + tolerances.momentum * learned.drift, -bound, bound)
        # Each attempt has its own folder, so that a late task cannot write into the next.
        place = self.checkpoints.place(state.round + 1)
        place = place / f"attempt-{attempt}" if attempt else place
        theta, solver = self._allocate(THETA, place, self.layout.d), self._allocate(SOLVER, place)
        arrays = (self.variances, state.species.theta, theta, solver)
        step = _ColumnStep(
            job.problem, tolerances, factors, *arrays, plan.columns_sum_rows, learned.carry
        )
        totals = job.runner.reduce("columns", _update_columns, step, plan.blocks, add_each)
        before = totals.objective_before - 0.5 * float((factors**2).sum())
        factors, value = solve_rows(job, theta, factors, bound, tolerances.last_step, totals.rows)
        objective, drift = value + totals.log_prior, factors - learned.factors
        if tolerances is self.exact:
            # No step can lower the objective, so a fall is rounding and means convergence.
            is_near = objective < before or has_converged(before, objective, self.tolerance)
        elif state.round:
            # Momentum multiplies each round's gain, so the tolerance is multiplied too.
            is_near = has_converged(
                state.objective, objective, self.tolerance / (1 - tolerances.momentum)
            )
        else:
            is_near = bool(np.median(np.linalg.norm(drift, axis=1)) < tolerances.last_step)
        # The first move only corrects the starting values, so it gives no momentum.
        scores = FactorModes(factors, totals.loadings_gram, drift * bool(state.round), is_near)
        converged = is_near and tolerances is self.exact
        return State(StoredModes(theta, solver), scores, objective, converged=converged)

    def _allocate(self, variable: Variable, place: Location, *widths: int) -> StoredArray:
        return variable.create_rows(place, self.job.plan.p, self.job.plan.block, *widths)


class ModeFinder(ModeRounds):
    title = "Finding the mode"

    def __init__(self, merged: Merged, k: int, panel: Callable[[], Panel]) -> None:
        job, self.merged, self.panel = merged.job, merged, panel
        variances = PRIOR_VARIANCE.create_rows(job.work, job.plan.p, job.plan.block, 2)
        super().__init__(job, k, variances, job.rounds_folder("independent"))

    def begin(self) -> ModeState:
        theta = self._allocate(THETA, self.checkpoints.place(0), self.layout.d)
        factors = find_start(self.job, self.panel(), self.layout.k, theta, self.variances)
        state = _first_state(theta, factors)
        return self._piloted(state) if self.takes_shortcuts and pilot_size(self.job.plan) else state

    def _piloted(self, start: ModeState) -> ModeState:
        """Start from the factors that rough rounds on the pilot converge to."""
        self.job.runner.progress.stage("Fitting a sample of the species")
        folder, problem = self.checkpoints.place(0) / "pilot", self.job.problem
        pilot = draw_pilot(self.merged, start.species.theta, self.variances, folder)
        rounds = ModeRounds(pilot.job, self.layout.k, pilot.variances, folder / "rounds")
        state = _first_state(pilot.theta, start.learned.factors)
        while not state.learned.is_near and state.round < problem.options.max_rounds:
            after = rounds.advance(state)
            state = replace(
                after, history=(*state.history, Round(after.objective, 0, self.layout.k))
            )
            rounds.checkpoints.discard(state.round - 1)
        # The factors have been rescaled and rotated, so each starting θ must be too.
        carry = pilot.carry(state.species.theta)
        return _first_state(start.species.theta, state.learned.factors, carry)

    def k(self, state: ModeState) -> int:
        return self.layout.k

    def solution(self, state: ModeState) -> Solution[PresenceEstimates]:
        scores, modes = state.learned, state.species
        assert modes.solver is not None
        rotation = standardise(self.job.problem.x, scores.factors, scores.loadings_gram)
        expand = self.merged.expand
        stored = expand(modes.theta), expand(modes.solver), expand(self.variances)
        return Solution(rotation.factors, partial(_laplace, rotation, *stored))


def _first_state(
    theta: StoredArray, factors: np.ndarray, carry: np.ndarray | None = None
) -> ModeState:
    return State(
        StoredModes(theta),
        FactorModes(factors, np.eye(factors.shape[1]), np.zeros_like(factors), carry=carry),
    )


@dataclass(frozen=True)
class _ColumnStep:
    """A column task's input. With `sums_rows` it also returns its sums for the row update."""

    problem: Problem
    tolerances: SolveTolerances
    factors: np.ndarray
    variances: StoredArray
    before: StoredArray
    theta: StoredArray
    solver: StoredArray
    sums_rows: bool
    carry: np.ndarray | None


class _PassTotals(NamedTuple):
    objective_before: float
    log_prior: float
    loadings_gram: np.ndarray
    rows: Sums | None


def _precision(variances: np.ndarray, layout: Layout) -> np.ndarray:
    return np.repeat(1 / variances, [layout.q, layout.k], axis=1)


def _update_columns(step: _ColumnStep, block: slice) -> _PassTotals:
    problem, options = step.problem, step.problem.options
    cells, design = problem.y[:, block], problem.design(step.factors)
    y = species_major(cells)
    theta, layout = step.before[block], problem.layout(step.factors)
    if step.carry is not None:
        theta = theta @ step.carry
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
            tolerance=step.tolerances.last_step,
            max_steps=options.max_steps,
            fresh_hessian_step=step.tolerances.fresh_hessian_step,
        )
    boxed = np.abs(theta).max(axis=1) >= options.coefficient_bound
    step.theta[block] = theta
    step.solver[block] = np.select(
        [~converged, boxed], [SpeciesStatus.NOT_CONVERGED, SpeciesStatus.AT_BOUND]
    )
    loadings, multiplicity = theta[:, layout.latent], problem.multiplicity(block)
    log_prior = float(multiplicity @ columns.log_prior(theta, precision))
    gram, sums = loadings.T * multiplicity @ loadings, None
    if step.sums_rows:
        everyone = np.arange(len(cells))
        sums = rows.row_sums(cells, everyone, design, theta, layout, problem.link, multiplicity)
    return _PassTotals(float(multiplicity @ before), log_prior, gram, sums)


def _laplace(
    rotation: Rotation,
    modes: SpeciesRows,
    solver: SpeciesRows,
    variances: SpeciesRows,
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
