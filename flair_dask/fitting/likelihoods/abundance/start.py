"""Starting values for the abundance rounds, from a panel of the commonest species."""

import numpy as np
from scipy import sparse

from flair_dask.fitting.job import Job
from flair_dask.fitting.likelihoods.abundance.visited import LogReads, batches
from flair_dask.fitting.panel import commonest
from flair_dask.fitting.priors.pooled.start import Start
from flair_dask.kernels.numerics import packed
from flair_dask.kernels.pooled import gaussian
from flair_dask.kernels.pooled.distributions import Priors, Samples
from flair_dask.kernels.published import start

PANEL_SPECIES, PANEL_PRESENCES = 2000, 500_000
POWER_STEPS = 8
# The panel's first prior, as shares of the variance of the log reads within species.
SLOPE_VARIANCE, INTERCEPT_VARIANCE = 0.1, 10.0
LEAST_VARIANCE = 0.01


def start_from_reads(job: Job, reads: LogReads) -> Start:
    """Starting values from the residuals of the log reads. `job` has all species."""
    positions, presences = commonest(job, PANEL_SPECIES)
    positions = np.sort(positions[presences.cumsum() - presences < PANEL_PRESENCES])
    task = (reads, positions, job.plan.k, job.settings.seed)
    problem, no_scores = job.problem, np.zeros((job.plan.n, 0), np.float32)
    samples = Samples.of(problem.x, no_scores, no_scores, problem.link)
    return job.runner.map("abundance-start", _start, samples, [task])[0]


def _start(samples: Samples, task: tuple[LogReads, np.ndarray, int, int]) -> Start:
    reads, positions, k, seed = task
    values, x = reads.take(positions), samples.design.astype(np.float64)
    species, counts = gaussian.owners(values), np.diff(values.indptr)
    means = np.bincount(species, values.data, len(counts)) / counts.clip(1)
    within = max(float(np.var(values.data - means[species])), LEAST_VARIANCE)
    variances = within * np.r_[INTERCEPT_VARIANCE, np.full(x.shape[1] - 1, SLOPE_VARIANCE)]
    centre = np.eye(x.shape[1])[0] * means[counts > 0].mean()
    prior = (centre, packed.pack(np.diag(1 / variances)), 0.0, [within])
    priors = Priors(*(np.broadcast_to(each, (len(counts), *np.shape(each))) for each in prior))
    theta, left = np.empty(priors.mean.shape), []
    for rows, part in batches(values, PANEL_SPECIES):
        theta[rows] = gaussian.update(part, samples, priors[rows]).posteriors.mean
        left.append(gaussian.residuals(part, samples.design, theta[rows]))
    residuals = gaussian.with_entries(values, np.concatenate(left))

    noise = max(float(np.mean(residuals.data**2)), LEAST_VARIANCE)
    factors = _leading_scores(residuals, x, k, np.random.default_rng([seed, 7]))
    presence = gaussian.with_entries(values, np.ones(values.nnz))
    loadings = (residuals @ factors) / (presence @ factors**2 + 1 / SLOPE_VARIANCE)
    theta = np.hstack([theta, loadings])[counts > 0]
    spread = theta - theta.mean(axis=0)
    floor = np.r_[1, np.full(theta.shape[1] - 1, LEAST_VARIANCE)] * noise
    return Start(
        factors, theta.mean(axis=0), spread.T @ spread / len(theta) + np.diag(floor), noise
    )


def _leading_scores(
    residuals: sparse.csr_array, x: np.ndarray, k: int, rng: np.random.Generator
) -> np.ndarray:
    """The residuals' leading left vectors. Samples are scaled, so the richest do not dominate."""
    n, q = x.shape
    richness = np.bincount(residuals.indices, minlength=n)
    scaled = residuals @ sparse.diags_array((richness + richness.mean()) ** -0.5)
    subspace = start.beyond(x, rng.standard_normal((n, min(k + start.OVERSAMPLING, n - q))))
    for _ in range(POWER_STEPS):
        product = start.without(x, scaled.T @ (scaled @ subspace))
        subspace = start.beyond(x, start.refined(subspace, product))
    return np.sqrt(n) * subspace[:, :k]
