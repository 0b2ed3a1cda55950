"""One Newton pass on one core, against the time that its matrix products alone must take."""

import timeit
from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from benchmarks.common import Row
from flair_dask.fitting.plan import Plan
from flair_dask.kernels.numerics import packed
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.numerics.links import Link
from flair_dask.kernels.published import columns, rows
from flair_dask.runtime.process import tuned_process

Q = K = 10
D = Q + K


def best_times(work: dict[str, Callable[[], object]]) -> dict[str, float]:
    """Taken in turns, so that all are measured under the same state of the machine."""
    rounds = [[timeit.timeit(each, number=1) for each in work.values()] for _ in range(100)]
    return dict(zip(work, np.min(rounds, axis=0), strict=True))


def kernels() -> Iterator[Row]:
    with tuned_process():
        for n in (1000, 284):
            yield from passes(n, np.random.default_rng(0))


def passes(n: int, rng: np.random.Generator) -> Iterator[Row]:
    p, link = Plan(n, 10**4, Q, K, 10**4).batch, Link("logit")
    design, theta = rng.standard_normal((n, D), np.float32), rng.normal(0, 0.5, (p, D))
    y = (rng.random((n, p)) < special.expit(design @ theta.T)).astype(np.int8)
    by_species, precision = y.T.copy(), np.ones((p, D))
    limits = {"bound": np.full(D, 10.0), "tolerance": 1e-3, "max_steps": 1}
    square = rng.random((1024, 1024), np.float32)
    seconds = best_times(
        {
            "product": lambda: square @ square,
            "Column": lambda: columns.find_modes(
                by_species, design, theta, precision, link, **limits
            ),
            "Row": lambda: rows.row_sums(y, np.arange(n), design, theta, Layout(Q, K), link),
        }
    )
    rate = 2 * 1024**3 / seconds.pop("product")
    flops = {"Column": 2 * (2 * D + packed.size(D)), "Row": 2 * (D + K + packed.size(K))}
    for name, taken in seconds.items():
        ratio = taken * rate / (n * p * flops[name])
        measured = f"{1e9 * taken / (n * p):.1f} ns a cell, {ratio:.2f}× its floor"
        measured += f" at {rate / 1e9:.0f} GFLOP/s"
        target = ("1.6×", ratio <= 1.6) if (name, n) == ("Column", 1000) else ()
        yield Row(f"{name} Newton pass, d = 20, n = {n:,}", measured, *target)
