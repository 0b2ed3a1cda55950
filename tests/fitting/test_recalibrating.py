"""Another calibration of a stored fit runs no rounds, and equals a fit that had it all along."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import flair_dask as fd
from flair_dask.fitting import run
from flair_dask.runtime.tasks import Runner
from flair_dask.stores import claim

MODELS = {
    "published": {"formula": "~ x1", "prior": "independent"},
    "pooled": {"formula": "~ x1", "prior": "pooled", "taxonomy": False},
    "grouped": {"formula": "~ x1 + (1 | site)"},
}


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """Rare species narrow the pooled prior, so that its intervals are widened."""
    common = fd.simulate(60, 120, k=2, q=2, design="dense", progress=False)
    rare = np.eye(60, dtype=np.int8)[:, np.random.default_rng(0).integers(0, 60, 500)]
    table = pd.DataFrame(np.hstack([common.y.values, rare]), common.covariates.index)
    table.columns = [f"otu{j}" for j in range(620)]
    return fd.ingest(
        table,
        tmp_path_factory.mktemp("survey") / "survey.zarr",
        common.covariates.assign(site=[f"s{i % 6}" for i in range(60)]),
        pd.DataFrame({"genus": [f"G{j % 3}" for j in range(620)]}, table.columns),
        progress=False,
    )


@pytest.fixture
def passes(monkeypatch):
    names, compute = [], Runner.compute

    def noted(runner, graph, keys, **placement):
        names.append(graph.name)
        return compute(runner, graph, keys, **placement)

    monkeypatch.setattr(Runner, "compute", noted)
    return names


def assert_same_fit(got, want):
    ours, theirs = (xr.open_datatree(each.path, engine="zarr") for each in (got, want))
    assert ours.groups == theirs.groups
    for group in ours.groups:
        xr.testing.assert_allclose(ours[group].dataset, theirs[group].dataset, atol=1e-4)
    assert ours.attrs.keys() == theirs.attrs.keys()
    for name in ("identity", "options", "draws", "k", "rho"):
        assert ours.attrs[name] == theirs.attrs[name]
    xr.testing.assert_allclose(got.covariance([0, 1, 200]), want.covariance([0, 1, 200]), atol=1e-4)


@pytest.mark.parametrize(
    "model", ["published", "pooled", pytest.param("grouped", marks=pytest.mark.slow)]
)
def test_it_equals_a_fresh_fit_there_and_back(fit, survey, passes, tmp_path, model):
    options = MODELS[model] | {"k_max": 2, "options": fd.Options(tolerance=1e-3)}
    asked = {"entrywise": 30, "rho": 5}
    fresh = {name: fit(survey, **options, calibration=name, draws=asked[name]) for name in asked}
    widened = "interval_covariance" in xr.open_zarr(fresh["entrywise"].path)
    assert widened == (model != "published")
    history = fit(survey, **options, out=tmp_path / "fit", draws=3).history
    passes.clear()
    for name in ("rho", "entrywise"):
        changed = {"calibration": name, "draws": asked[name], "overwrite": True}
        got = fit(survey, **options, **changed, out=tmp_path / "fit")
        assert_same_fit(got, fresh[name])
        pd.testing.assert_frame_equal(got.history, history)
    assert set(passes) <= {"copy", "widen", "widen-write", "calibrate", "draws"}


@pytest.fixture
def stored(fit, survey, tmp_path):
    def again(**changed):
        return fit(survey, **{"formula": "~ x1", "k": 1, "out": tmp_path / "fit"} | changed)

    return again


def test_it_replaces_nothing_unasked(stored):
    before = stored().beta_sd.values
    with pytest.raises(fd.FlairError, match=r"calibration=.*--overwrite.*no new rounds"):
        stored(calibration="none")
    with pytest.raises(fd.FlairError, match=r"overwrite=True\)\.$"):
        stored(calibration="none", seed=1)
    np.testing.assert_array_equal(stored().beta_sd, before)


@pytest.mark.parametrize("cause", ["seed", "nothing", "version", "damage", "loss"])
def test_otherwise_the_table_is_fitted_again(stored, passes, monkeypatch, tmp_path, cause):
    before, chunk = stored().loadings.values, tmp_path / "fit/loadings/c/0/0"
    changed = {"nothing": {}, "seed": {"calibration": "rho", "seed": 1}}
    if cause == "version":
        monkeypatch.setattr(claim, "__version__", "9.9")
    elif cause == "damage":
        chunk.write_bytes(chunk.read_bytes()[::-1])
    elif cause == "loss":
        chunk.unlink()
    passes.clear()
    got = stored(**changed.get(cause, {"calibration": "rho"}), overwrite=True)
    assert "columns" in passes
    if cause != "seed":
        np.testing.assert_array_equal(got.loadings, before)


def test_an_unfinished_fit_keeps_its_rounds(stored, passes, monkeypatch, tmp_path):
    write_draws = run.write_draws

    def interrupted(*arguments):
        write_draws(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(run, "write_draws", interrupted)
        with pytest.raises(KeyboardInterrupt):
            stored(draws=5)
    passes.clear()
    got = stored(calibration="rho", draws=5, overwrite=True)
    assert "columns" not in passes
    assert_same_fit(got, stored(calibration="rho", draws=5, out=tmp_path / "fresh"))
