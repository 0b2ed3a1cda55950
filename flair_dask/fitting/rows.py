"""The row update. Tiles return partial sums, a tree adds them, and row-block tasks take the step.

So the table needs no second, transposed copy.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from flair_dask.fitting.job import Job, Problem
from flair_dask.kernels import rows
from flair_dask.kernels.layout import Layout
from flair_dask.kernels.newton import Ascent
from flair_dask.kernels.tiles import Sums
from flair_dask.runtime.tasks import Graph, Key, add_each
from flair_dask.stores.arrays import StoredArray


@dataclass(frozen=True)
class _Trial:
    """The samples of one row block that are still moving, and where they are to be evaluated."""

    problem: Problem
    theta: StoredArray
    covariance: StoredArray | None
    samples: np.ndarray
    design: np.ndarray
    with_derivatives: bool


# Takes the sums at a trial and moves the ascent on.
Rule = Callable[[Ascent, Sums], None]
HALVINGS = 3


def solve_rows(
    job: Job, theta: StoredArray, factors: np.ndarray, bound: float
) -> tuple[np.ndarray, float]:
    """Each sample's posterior mode, and Σ (log likelihood + log prior) there."""
    rules: list[Rule] = [_towards_mode] * job.problem.options.max_steps
    return _ascend(job, (theta, None), factors, bound, rules)


def step_rows(
    job: Job, species: tuple[StoredArray, StoredArray], factors: np.ndarray
) -> tuple[np.ndarray, float]:
    """One safeguarded step up each sample's expected log likelihood, and their sum after it.

    Post-processing holds MᵀM = nI, so the prior on η is a constant here. Its pull towards 0
    would only be undone, and would leave the loadings too small.
    """
    return _ascend(job, species, factors, np.inf, [_damped_step, *[_check_step] * HALVINGS])


def _towards_mode(ascent: Ascent, sums: Sums) -> None:
    ascent.advance(*rows.with_prior(sums, ascent.trial))


def _damped_step(ascent: Ascent, sums: Sums) -> None:
    ascent.advance(*rows.damped(sums))


def _check_step(ascent: Ascent, sums: Sums) -> None:
    ascent.settle(sums.loglik)


def _ascend(
    job: Job,
    species: tuple[StoredArray, StoredArray | None],
    factors: np.ndarray,
    bound: float,
    rules: list[Rule],
) -> tuple[np.ndarray, float]:
    problem, row_blocks = job.problem, job.plan.row_blocks
    # Each tile gets its own rows of X in its design.
    bare = replace(problem, x=problem.x[:0])
    box, tolerance = np.full(factors.shape[1], bound), problem.options.step_tolerance
    ascents = [Ascent.at(factors[block], box, tolerance) for block in row_blocks]
    for rule in rules:
        moving = [number for number, ascent in enumerate(ascents) if ascent.active.size]
        if not moving:
            break
        graph = Graph("rows")
        solves: list[Key] = []
        for number in moving:
            ascent, block = ascents[number], row_blocks[number]
            design = np.hstack([problem.x[block][ascent.active], ascent.trial], dtype=np.float32)
            trial = _Trial(
                bare,
                *species,
                block.start + ascent.active,
                design,
                with_derivatives=rule is not _check_step,
            )
            sums = graph.fold(_tile_sums, trial, job.plan.runs, add_each, 1 / len(row_blocks))
            solves.append(graph.add("solve", _solve, sums, ascent, rule))
        for number, ascent in zip(moving, job.runner.compute(graph, solves), strict=True):
            ascents[number] = ascent
    value = sum(float(ascent.value.sum()) for ascent in ascents)
    return np.vstack([ascent.point for ascent in ascents]), value


def _tile_sums(trial: _Trial, run: list[slice]) -> Sums:
    first, last = trial.samples[[0, -1]]

    def block_sums(block: slice) -> Sums:
        covariance = trial.covariance
        return rows.row_sums(
            trial.problem.y[first : last + 1, block],
            trial.samples - first,
            trial.design,
            trial.theta[block],
            None if covariance is None else covariance[block],
            Layout(trial.problem.q, trial.design.shape[1] - trial.problem.q),
            trial.problem.link,
            multiplicity=trial.problem.multiplicity(block),
            with_derivatives=trial.with_derivatives,
        )

    return reduce(add_each, map(block_sums, run))


def _solve(*inputs: Any) -> Ascent:
    *sums, before, rule = inputs
    ascent: Ascent = before.copy()  # the task may run twice
    rule(ascent, reduce(add_each, sums))
    return ascent
