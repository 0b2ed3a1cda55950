"""A worker dies in each kind of task. The kinds are learned from a run in which none dies."""

import zlib
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from dask.utils import key_split
from distributed.utils import thread_state
from processes import assert_same_store, fit_with_dying_workers

import flair_dask as fd
from flair_dask.runtime.tasks import Runner
from flair_dask.stores.location import Location

pytestmark = pytest.mark.slow

# All tasks that wait on a worker are blamed for its death.
FORGIVING = {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "100"}
COMMON = "--k-max 3 --max-rounds 3 --block-size 32 --draws 30"
PRIORS = {"independent": ("--formula", "~ x1"), "pooled": ("--formula", "~ x1")}


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """Common species, and so many singletons that there are twins within each genus."""
    folder, rng = tmp_path_factory.mktemp("survey"), np.random.default_rng(0)
    common = fd.simulate(60, 560, k=2, q=2, design="dense", progress=False)
    y = np.hstack([common.y.values, np.eye(60, dtype=np.int8)[:, rng.integers(0, 20, 560)]])
    species = [f"otu{j}" for j in range(y.shape[1])]
    genus = rng.integers(0, 6, len(species))
    taxonomy = {"family": [f"F{g // 2}" for g in genus], "genus": [f"G{g}" for g in genus]}
    covariates = common.covariates.assign(site=[f"s{i % 6}" for i in range(60)])
    return fd.ingest(
        pd.DataFrame(y, covariates.index, species),
        folder / "survey.zarr",
        covariates=covariates,
        taxonomy=pd.DataFrame(taxonomy, species),
        progress=False,
    ).path


class Watch:
    """The kinds of task that this process runs, and what they write."""

    def __init__(self, patch):
        self.kinds, self.writers, self.contents = set(), set(), defaultdict(set)
        compute, write = Runner.compute, Location.write_bytes

        def computing(runner, graph, keys, **placement):
            self.kinds |= set(map(key_split, graph.tasks))
            return compute(runner, graph, keys, **placement)

        def writing(file, *parts):
            if key := getattr(thread_state, "key", None):
                self.writers.add(key_split(key))
                self.contents[file.url].add(zlib.adler32(b"".join(parts)))
            write(file, *parts)

        patch.setattr(Runner, "compute", computing)
        patch.setattr(Location, "write_bytes", writing)


@pytest.mark.parametrize("prior", PRIORS)
def test_a_worker_dies_in_each_kind_of_task(start, command, here, survey, out, tmp_path, prior):
    argv = ("fit", survey, "--prior", prior, *PRIORS[prior], *COMMON.split())
    with pytest.MonkeyPatch.context() as patch:
        seen = Watch(patch)
        here(*argv, "--out", tmp_path / "unbroken.zarr")
    assert {"twins-merge", "columns", "columns-sum", "draws"} <= seen.kinds
    assert {"twins-merge", "columns", "draws"} <= seen.writers
    # This is why a write that arrives late does no harm.
    assert not [file for file, contents in seen.contents.items() if len(contents) > 1]

    patterns = [f"ends {kind}$" for kind in seen.kinds]
    patterns += [f"stores in {kind}$" for kind in seen.writers]
    scheduler = start("scheduler", env=FORGIVING)
    run = command(*argv, "--out", out, "--scheduler", scheduler.address)
    fit_with_dying_workers(start, run, scheduler, patterns, tmp_path / "tripped")
    assert_same_store(out, tmp_path / "unbroken.zarr")
