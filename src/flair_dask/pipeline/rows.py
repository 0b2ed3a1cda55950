"""The row update. Tiles return partial sums, a tree adds them, and row-block tasks take the step.

So the table needs no second, transposed copy.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from flair_dask.kernels import rows
from flair_dask.kernels.links import Link
from flair_dask.kernels.newton import Ascent
from flair_dask.kernels.tiles import Sums
from flair_dask.pipeline.job import Job
from flair_dask.pipeline.tasks import Graph, Key, add_each
from flair_dask.stores.arrays import StoredArray
from flair_dask.stores.checkpoints import SpeciesState


@dataclass(frozen=True)
class _Trial:
    """The samples of one row block that are still moving, and where they are to be evaluated."""

    y: StoredArray
    species: SpeciesState
    link: Link
    q: int
    row_block: slice
    samples: np.ndarray
    design: np.ndarray
    with_derivatives: bool


def update_rows(
    job: Job, species: SpeciesState, factors: np.ndarray, bound: float, *, single_step: bool = False
) -> tuple[np.ndarray, float]:
    """The new factors and their log likelihood. With `single_step`, one safeguarded step each."""
    problem, options, row_blocks = job.problem, job.problem.options, job.plan.row_blocks
    box = np.full(factors.shape[1], bound)
    ascents = [Ascent.at(factors[block], box, options.step_tolerance) for block in row_blocks]
    for step in range(min(options.max_steps, 4) if single_step else options.max_steps):
        moving = [number for number, ascent in enumerate(ascents) if ascent.active.size]
        if not moving:
            break
        graph = Graph("rows")
        solves: list[Key] = []
        for number in moving:
            ascent, block = ascents[number], row_blocks[number]
            design = np.hstack([problem.x[block][ascent.active], ascent.trial], dtype=np.float32)
            trial = _Trial(
                *(problem.y, species, problem.link, problem.q, block, ascent.active, design),
                with_derivatives=step == 0 or not single_step,
            )
            sums = graph.narrow(graph.map(_tile_sums, trial, job.plan.runs), add_each)
            solves.append(graph.add("solve", _advance, sums, ascent))
        for number, ascent in zip(moving, job.runner.compute(graph, solves), strict=True):
            ascents[number] = ascent
    factors = np.vstack([ascent.point for ascent in ascents])
    value = sum(float(ascent.value.sum()) for ascent in ascents)
    return factors, value + 0.5 * float((factors**2).sum())


def _tile_sums(trial: _Trial, run: list[slice]) -> Sums:
    def block_sums(block: slice) -> Sums:
        covariance = trial.species.covariance
        return rows.row_sums(
            trial.y[trial.row_block, block],
            trial.samples,
            trial.design,
            trial.species.theta[block],
            None if covariance is None else covariance[block],
            trial.q,
            trial.link,
            with_derivatives=trial.with_derivatives,
        )

    return reduce(add_each, map(block_sums, run))


def _advance(*sums_then_ascent: Any) -> Ascent:
    ascent: Ascent = sums_then_ascent[-1].copy()
    sums = rows.with_prior(reduce(add_each, sums_then_ascent[:-1]), ascent.trial)
    if sums.gradient.size:
        ascent.advance(*sums)
    else:
        ascent.settle(sums.loglik)
    return ascent
