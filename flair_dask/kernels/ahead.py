"""Compiling the pooled prior's kernels into the cache, ahead of a fit that will need them.

Numba compiles one kernel at a time in a process. So `python -m flair_dask.kernels.ahead` does it on
another core, while the fit's own process is still importing its libraries.
"""

import numpy as np

from flair_dask.kernels.inference import prediction, status
from flair_dask.kernels.numerics import cholesky, packed
from flair_dask.kernels.numerics.links import Link
from flair_dask.kernels.numerics.tiles import species_major
from flair_dask.kernels.pooled import variational
from flair_dask.kernels.pooled.distributions import Posteriors, Priors, Samples
from flair_dask.kernels.pooled.random_effects import Grouping
from flair_dask.kernels.pooled.rows import row_sums


def compile_kernels() -> None:
    """Run them on a tiny table, in about the order in which a fit calls them."""
    n, p, link = 4, 4, Link("logit")
    y, x, grouping = np.eye(n, p, dtype=np.int8), np.ones((n, 1)), Grouping.of([np.arange(n) % 2])
    once, zeros = np.ones(p, np.float32), np.zeros((p, 2))
    identity = np.tile(packed.pack(np.eye(2)), (p, 1))
    samples = Samples.of(x, x, x, link, grouping)
    now = Posteriors(zeros, identity, *np.zeros((2, p, 2), np.float32))
    priors = Priors(zeros, identity, np.zeros(p), np.ones((p, 1)))
    found = variational.update(y, samples, now, priors, once)
    row_sums(samples, found.posteriors, once, found.weight, found.gradient)
    cholesky.solve(identity, zeros)
    status.classify(species_major(y), np.eye(n), once, once, np.zeros(p, np.int8))
    prediction.expected_probability(link, zeros, zeros)


if __name__ == "__main__":
    compile_kernels()
