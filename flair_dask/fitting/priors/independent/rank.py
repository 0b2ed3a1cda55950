"""Choosing k by the joint information criterion, on the panel's common species."""

from dataclasses import replace

import numpy as np

from flair_dask.fitting.job import Job, Problem
from flair_dask.fitting.panel import Panel, left_vectors
from flair_dask.kernels.published import start

# Rare species add to the penalty but hardly to the likelihood, so they would drag k down.
COMMON = 15
FEWEST_SPECIES = 50


def jic_curve(job: Job, panel: Panel) -> list[float]:
    """JIC(k) for k = 1 … the plan's k."""
    job.runner.progress.stage("Choosing k")
    enough = max(FEWEST_SPECIES, 2 * (job.plan.q + job.plan.k))
    threshold = min(COMMON, max(np.sort(panel.balance)[-enough:][0], 1))
    chosen = (panel.balance >= threshold) | (panel.balance.max() == 0)
    common = replace(panel, y=np.compress(chosen, panel.y, axis=1))
    vectors = left_vectors(job, common, job.plan.q + job.plan.k + start.OVERSAMPLING)
    candidates = range(1, job.plan.k + 1)
    logliks = job.runner.map("choose-k", _loglik, (job.problem, common, vectors), candidates)
    longer = max(common.y.shape)
    penalty = longer * np.log(max((common.y >= 0).sum() / longer, 2))
    return [float(k * penalty - 2 * loglik) for k, loglik in zip(candidates, logliks, strict=True)]


def _loglik(shared: tuple[Problem, Panel, np.ndarray], k: int) -> float:
    problem, panel, vectors = shared
    basis = vectors[:, : problem.q + k]
    smoother = start.Smoother(panel.sample_means, problem.link, problem.options.clip, basis)
    return start.start_loglik(panel.y, problem.x, smoother, vectors, k)
