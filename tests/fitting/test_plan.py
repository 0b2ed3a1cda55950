import tracemalloc
from collections import defaultdict

import numpy as np
import pytest
from dask.local import get_sync

import flair_dask as fd
from flair_dask.fitting import preparing
from flair_dask.fitting.likelihoods.abundance import stage as abundance
from flair_dask.fitting.plan import check_draws_fit, make_plan
from flair_dask.fitting.priors import PRIORS
from flair_dask.fitting.priors.pooled.footprint import PooledFootprint
from flair_dask.runtime import tasks
from flair_dask.runtime.graph import _Call
from flair_dask.runtime.memory import WorkerSize

GB = 10**9
STAGES = {
    "twins-find": "start",
    "twins-merge": "start",
    "start-svd": "seed",
    "choose-k": "seed",
    "finish": "columns",
    "widen": "columns",
    "widen-write": "columns",
}


def test_blocks_shrink_to_the_memory_limit_and_otherwise_ignore_it():
    def block(limit):
        return make_plan(
            (284, 10**6), 10, 40, PooledFootprint().round_bytes, None, WorkerSize(limit, 1)
        ).block

    assert block(int(0.73 * GB)) < block(2 * GB) == block(100 * GB)


@pytest.mark.parametrize(
    ("block", "worker", "remedy"),
    [
        (None, WorkerSize(GB // 4, 1), r"give each worker \d+MB"),
        (None, WorkerSize(GB, 32), "fewer threads"),
        (10**6, WorkerSize(GB, 1), "lower --block-size"),
    ],
)
def test_a_plan_that_cannot_fit_says_what_to_change(block, worker, remedy):
    with pytest.raises(fd.FlairError, match=remedy):
        make_plan((2000, 10**6), 10, 10, PRIORS["independent"].round_bytes, block, worker)


@pytest.mark.filterwarnings("ignore:The .* did not converge")
@pytest.mark.parametrize(
    ("n", "p", "k", "model"),
    [
        (300, 4000, 40, "independent"),
        (200, 3000, 20, "pooled"),
        (5000, 1000, 5, "independent"),
        (60, 20_000, 4, "tree"),
        (600, 1500, 5, "groups"),
        pytest.param(600, 1500, 10, "abundance", marks=pytest.mark.slow),
    ],
)
def test_measured_peaks_stay_within_the_projection(fit, monkeypatch, tmp_path, n, p, k, model):
    prior = "independent" if model == "independent" else "pooled"
    design = "rare" if model in ("pooled", "abundance") else "main"
    survey = fd.simulate(n, p, k=3, design=design, abundance=model == "abundance", progress=False)
    options, about = fd.Options(max_rounds=1, max_steps=2), {}
    if model == "tree":
        ladder = "(" * (p - 1) + survey.species[0] + "".join("," + survey.species[1:] + ")")
        about["tree"] = tmp_path / "tree.nwk"
        about["tree"].write_text(ladder + ";")
    if model in ("groups", "abundance"):
        about["covariates"] = survey.covariates.assign(a=np.arange(n) // 4, b=np.arange(n) % 37)
        about["formula"] = "~ x1 + (1 | a) + (1 | b)"
    # This imports and compiles.
    fit(survey.y[:, :50], k=2, prior=prior, draws=1, options=options, **about)
    if model == "abundance":
        about |= {"out": tmp_path / "fit.zarr"}
        fit(survey, k=k, prior=prior, draws=25, options=options, **about)
        about |= {"abundance": True}
    peaks, plans, call = defaultdict(int), [], _Call.__call__

    projections = []

    def one_task_at_a_time(runner, graph, keys, **placement):
        def measured(task, *results):
            tracemalloc.start()
            try:
                return call(task, *results)
            finally:
                stage = STAGES.get(graph.name, graph.name.split("-")[0])
                peaks[stage] = max(peaks[stage], tracemalloc.get_traced_memory()[1])
                tracemalloc.stop()

        monkeypatch.setattr(_Call, "__call__", measured)
        return list(get_sync(graph.tasks, keys))

    def recorded_plan(*arguments):
        projections.append(arguments[3])
        plans.append(make_plan(*arguments))
        return plans[-1]

    monkeypatch.setattr(tasks.Runner, "compute", one_task_at_a_time)
    monkeypatch.setattr(preparing, "make_plan", recorded_plan)
    monkeypatch.setattr(abundance, "make_plan", recorded_plan)
    fit(survey, k=k, prior=prior, draws=25, options=options, **about)
    projected = plans[-1].task_bytes(projections[-1])
    if model == "abundance":
        projected = {"abundance": projected["abundance"]}
    for stage, limit in projected.items():
        assert 0 < peaks[stage] <= limit or stage == "sums", stage
    assert max(projected.values()) < 3 * max(peaks.values())


def test_draws_that_cannot_fit_are_refused():
    check_draws_fit(10**6, 50, 256, WorkerSize(GB, 1))
    with pytest.raises(fd.FlairError, match="give each worker"):
        check_draws_fit(10**6, 50, 10**6, WorkerSize(GB, 1))
