"""Starting values: the panel's SVD, refined by one pass over Y and one over Ẑ."""

from dataclasses import replace

import numpy as np

from flair_dask.fitting.job import Job, Problem
from flair_dask.fitting.panel import Panel, left_vectors
from flair_dask.kernels.published import start
from flair_dask.stores.arrays import StoredArray


def find_start(
    job: Job, panel: Panel, k: int, theta: StoredArray, variances: StoredArray | None = None
) -> np.ndarray:
    """Write the starting θ and any prior `variances` that it implies, and return the factors."""
    job.runner.progress.stage("Starting from the SVD")
    problem, x = job.problem, job.problem.x

    def product(smoother: start.Smoother, subspace: np.ndarray) -> np.ndarray:
        shared = (problem, smoother, subspace)
        return job.runner.reduce("start-subspace", _gram_product, shared, job.plan.runs)

    smoother = start.Smoother(panel.sample_means, problem.link, problem.options.clip)
    subspace = left_vectors(job, panel, problem.q + k + start.OVERSAMPLING)
    subspace = start.refined(subspace, product(smoother, subspace))

    smoother = replace(smoother, basis=subspace[:, : problem.q + k])
    subspace = start.beyond(x, subspace)
    residual = start.without(x, product(smoother, subspace))
    subspace = start.beyond(x, start.refined(subspace, residual))

    factors = np.sqrt(job.plan.n) * subspace[:, :k]
    shared = (problem, smoother, factors, theta, variances)
    job.runner.reduce("start-regress", _regress, shared, job.plan.runs)
    return factors


def _gram_product(
    shared: tuple[Problem, start.Smoother, np.ndarray], run: list[slice]
) -> np.ndarray:
    problem, smoother, subspace = shared
    tiles = (tile for block in run for tile in smoother.tiles(problem.y[:, block]))
    return start.gram_product(
        tiles, problem.multiplicity(slice(run[0].start, run[-1].stop)), subspace
    )


def _regress(
    shared: tuple[Problem, start.Smoother, np.ndarray, StoredArray, StoredArray | None],
    run: list[slice],
) -> int:
    problem, smoother, factors, thetas, variances = shared
    design = np.hstack([problem.x, factors])
    limits = (problem.options.min_prior_variance, problem.options.max_prior_variance)
    for block in run:
        thetas[block] = theta = start.regress(smoother.tiles(problem.y[:, block]), design)
        if variances:
            variances[block] = start.prior_variances(theta, problem.layout(factors), limits)
    return len(run)
