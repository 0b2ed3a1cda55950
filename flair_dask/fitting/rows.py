"""The row update. Tiles return partial sums, a tree adds them, and row-block tasks take the step.

So the table needs no second, transposed copy.
"""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from flair_dask.fitting.job import Job, Problem
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.numerics.newton import Ascent
from flair_dask.kernels.numerics.tiles import Sums
from flair_dask.kernels.published import rows
from flair_dask.runtime.graph import Graph, Key, add_each
from flair_dask.stores.arrays import StoredArray

# Of the most tasks that a pass may have. A round makes several of these passes, and they are so
# quick that with more tasks a large cluster would wait for its scheduler.
TASK_SHARE = 1 / 4


@dataclass(frozen=True)
class _Trial:
    """The samples of a row block that have not converged, and the scores to try for them next."""

    problem: Problem
    theta: StoredArray
    samples: np.ndarray
    design: np.ndarray


def solve_rows(
    job: Job,
    theta: StoredArray,
    factors: np.ndarray,
    bound: float,
    tolerance: float,
    known: Sums | None,
) -> tuple[np.ndarray, float]:
    """Each sample's posterior mode, and Σ (log likelihood + log prior) there.

    The sums at `factors` may be `known`, if all samples are one block.
    """
    problem, row_blocks = job.problem, job.plan.row_blocks
    # Each tile gets its own rows of X in its design.
    bare = replace(problem, x=problem.x[:0])
    box = np.full(factors.shape[1], bound)
    ascents = [Ascent.at(factors[block], box, tolerance) for block in row_blocks]
    share = TASK_SHARE / len(row_blocks)
    if known:
        ascents = [_solve(known, *ascents)]
    for _ in range(bool(known), problem.options.max_steps):
        moving = [number for number, ascent in enumerate(ascents) if ascent.active.size]
        if not moving:
            break
        graph = Graph("rows")
        solves: list[Key] = []
        for number in moving:
            ascent, block = ascents[number], row_blocks[number]
            design = np.hstack([problem.x[block][ascent.active], ascent.trial], dtype=np.float32)
            trial = _Trial(bare, theta, block.start + ascent.active, design)
            sums = graph.fold(_tile_sums, trial, job.plan.runs, add_each, share)
            solves.append(graph.add("solve", _solve, sums, ascent))
        for number, ascent in zip(moving, job.runner.compute(graph, solves), strict=True):
            ascents[number] = ascent
    value = sum(float(ascent.value.sum()) for ascent in ascents)
    return np.vstack([ascent.point for ascent in ascents]), value


def _tile_sums(trial: _Trial, run: list[slice]) -> Sums:
    first, last = trial.samples[[0, -1]]

    def block_sums(block: slice) -> Sums:
        return rows.row_sums(
            trial.problem.y[first : last + 1, block],
            trial.samples - first,
            trial.design,
            trial.theta[block],
            Layout(trial.problem.q, trial.design.shape[1] - trial.problem.q),
            trial.problem.link,
            trial.problem.multiplicity(block),
        )

    return reduce(add_each, map(block_sums, run))


def _solve(*inputs: Any) -> Ascent:
    *sums, before = inputs
    ascent: Ascent = before.copy()  # the task may run twice
    ascent.advance(*rows.with_prior(reduce(add_each, sums), ascent.trial))
    return ascent
