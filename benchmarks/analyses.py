"""The summary and the report of a very wide fit, on two worker processes."""

import os
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import flair_dask as fd
from benchmarks.common import Row, warm_cluster

N, P, GENERA = 284, 1_000_000, 20_000
# Genera in a taxon.
RANKS = {"order": 400, "family": 20, "genus": 1}
CLIENT_SHARE = 0.2


def analyses(scratch: Path) -> Iterator[Row]:
    """As in the `fit` command, the workers are those that made the fit."""
    survey = fd.simulate(N, P, k=7, q=11, design="rare", out=scratch / "y", progress=False)
    genus = np.random.default_rng(0).integers(0, GENERA, P)
    taxa = {rank: np.char.add(rank, (genus // size).astype(str)) for rank, size in RANKS.items()}
    with warm_cluster() as client:
        taxonomy, quiet = pd.DataFrame(taxa, survey.species), {"draws": 0, "progress": False}
        fit = fd.fit(survey, taxonomy=taxonomy, k=7, prior="independent", client=client, **quiet)
        workers = [*map(psutil.Process, client.run(os.getpid).values())]

        def clocks() -> np.ndarray:
            busy = sum(sum(worker.cpu_times()[:2]) for worker in workers)
            return np.array([time.perf_counter(), time.process_time(), busy])

        for name, arguments in (("summary", ()), ("report", (scratch / "r",))):
            before = clocks()
            # Opened anew, since a fit keeps some of what it has worked out.
            getattr(fd.open_fit(fit.path, client=client), name)(*arguments)
            seconds, here, there = clocks() - before
            share = here / (here + there)
            yield Row(
                f"The {name} of {N} × {P:,}, with three ranks",
                f"{seconds:.1f} s; the client and the scheduler use {share:.0%} of the CPU time",
                f"{CLIENT_SHARE:.0%}",
                share <= CLIENT_SHARE,
            )
