"""One Newton pass on one core, against the time that its matrix products alone must take."""

import timeit
from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from benchmarks.common import Row
from flair_dask.kernels import columns, packed, rows
from flair_dask.kernels.links import Link
from flair_dask.pipeline.plan import Plan
from flair_dask.pipeline.threads import single_threaded_blas

Q = K = 10
D = Q + K


def best_time(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=30))


def kernels() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    with single_threaded_blas():
        square = rng.random((1536, 1536), np.float32)
        rate = 2 * 1536**3 / best_time(lambda: square @ square)
        yield Row("float32 matrix product, one core", f"{rate / 1e9:.0f} GFLOP/s")
        for n in (1000, 284):
            yield from passes(n, rate, rng)


def passes(n: int, rate: float, rng: np.random.Generator) -> Iterator[Row]:
    p, link = Plan(n, 10**4, Q, K, False, 10**4).batch, Link("logit")
    design, theta = rng.standard_normal((n, D), np.float32), rng.normal(0, 0.5, (p, D))
    y = (rng.random((n, p)) < special.expit(design @ theta.T)).astype(np.int8)
    by_species, precision = y.T.copy(), np.ones((p, D))
    limits = {"bound": np.full(D, 10.0), "tolerance": 1e-3, "max_steps": 1}
    seconds = {
        "Column": best_time(
            lambda: columns.find_modes(by_species, design, theta, precision, link, **limits)
        ),
        "Row": best_time(lambda: rows.row_sums(y, np.arange(n), design, theta, None, Q, link)),
    }
    flops = {"Column": 2 * (2 * D + packed.size(D)), "Row": 2 * (D + K + packed.size(K))}
    for name, taken in seconds.items():
        ratio = taken * rate / (n * p * flops[name])
        measured = f"{1e9 * taken / (n * p):.1f} ns a cell, {ratio:.2f}× its floor"
        target = ("1.6×", ratio <= 1.6) if (name, n) == ("Column", 1000) else ()
        yield Row(f"{name} Newton pass, d = 20, n = {n:,}", measured, *target)
