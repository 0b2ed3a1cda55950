"""The community test, on surveys whose truth is known."""

import shutil
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import expit
from threadpoolctl import threadpool_limits

import flair_dask as fd
from flair_dask.analyses.responses import community
from flair_dask.runtime.tasks import Runner

N, P = 120, 300


@pytest.fixture(scope="module")
def world():
    """One covariate moves every species a little, one moves richness, and one a single species."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(N, 4)), columns=["diffuse", "rich", "lone", "idle"])
    z = np.outer(frame.diffuse, rng.choice([-0.22, 0.22], P)) + 0.12 * frame[["rich"]].to_numpy()
    z[:, 0] += 3 * frame.lone
    z += np.outer(rng.normal(size=N), rng.normal(0, 0.7, P)) - 0.5
    return rng.random(z.shape) < expit(z), frame


@pytest.mark.parametrize(("prior", "hidden"), [("independent", 0), ("pooled", 0.15)])
def test_it_says_what_changed(fit, world, prior, hidden):
    y = np.where(np.random.default_rng(1).random((N, P)) < hidden, np.nan, world[0])
    result = fit(y, world[1], k=1, prior=prior)
    terms = result.terms().set_index("term")
    assert terms.p_value["diffuse"] < 1e-4 < 0.001 < terms.p_species["diffuse"]
    assert (terms.changed["diffuse"], terms.changed["idle"]) == ("composition", "")
    assert terms.changed["rich"].startswith("richness")
    assert terms.p_value["lone"] == pytest.approx(5 * terms.p_species["lone"])
    assert terms.p_value["lone"] < 1e-3
    assert "diffuse  yes (p < 0.0001), in composition; it explains" in result.summary()
    if not hidden:
        table, x = y / np.sqrt(y.sum(axis=1))[:, None], np.c_[np.ones(N), world[1]]
        full, less, none = (
            np.linalg.lstsq(each, table)[1].sum() for each in (x, x[:, [0, 2, 3, 4]], x[:, :1])
        )
        assert terms.explained["diffuse"] == pytest.approx((less - full) / none, rel=1e-3)


def test_cells_that_are_unobserved_in_one_arm_are_no_response(fit, world):
    y, frame = world[0].astype(float), world[1].assign(idle=np.arange(N) % 2)
    y[1::2, np.argsort(y.mean(axis=0))[-100:]] = np.nan
    assert fit(y, frame, k=1).terms().set_index("term").p_value["idle"] > 0.05


@pytest.mark.parametrize("hidden", [0, 0.15])
def test_bands_of_samples_give_the_same_test(fit, world, monkeypatch, hidden):
    y = np.where(np.random.default_rng(1).random((N, P)) < hidden, np.nan, world[0])
    result = fit(y, world[1], k=1)
    whole = result.terms()
    monkeypatch.setattr(community, "BAND_CELLS", 7 * P)
    pd.testing.assert_frame_equal(fd.open_fit(result.path).terms(), whole)


def test_the_terms_share_one_copy_of_the_table(fit, world, client, monkeypatch):
    """A worker keeps the inputs of all its tasks, and the table can take tens of megabytes."""
    path, sizes, compute = fit(*world, k=1).path, [], Runner.compute

    def measured(runner, graph, keys):
        if graph.name == "community":
            sizes.extend(len(cloudpickle.dumps(task)) for task in graph.tasks.values())
        return compute(runner, graph, keys)

    monkeypatch.setattr(Runner, "compute", measured)
    fd.open_fit(path, client=client).terms()
    assert sum(size > 4 * N * N for size in sizes) == 1 < len(sizes)


@pytest.mark.filterwarnings("ignore:Samples with the same")
@pytest.mark.parametrize(
    ("design", "term"), [("grouped", "(1 | group)"), ("spatial", "space(east, north)")]
)
def test_p_values_hold_under_group_and_space_terms(fit, design, term):
    """The made-up covariates follow the groups or the map, as the species do."""
    survey = fd.simulate(240, 80, k=2, q=1, design=design, progress=False)
    frame, rng, names = survey.covariates, np.random.default_rng(0), list("abcdef")
    if design == "grouped":
        root = pd.get_dummies(frame["group"]).to_numpy(float)
    else:
        root = np.linalg.cholesky(np.exp(-cdist(*[frame[["east", "north"]]] * 2) / 20))
    overall, species, formula = [], [], f"~ {' + '.join(names)}"
    for _ in range(3):
        frame[names] = root @ rng.normal(size=(root.shape[1], len(names)))
        result = fit(survey, frame, f"{formula} + {term}", k=2)
        overall += [*result.terms().p_value]
        species += [*result.discoveries(fdr=1).p_value]
    assert np.sum(np.less(overall, 0.05)) <= 2
    assert np.min(overall) < 0.3 < np.median(overall)
    assert 0.015 < np.mean(np.less(species, 0.05)) < 0.09
    assert (fit(survey, frame, formula, k=2, find_groups=False).terms().p_value < 0.05).mean() > 0.6


def test_an_older_fit_keeps_simes_test_until_it_is_upgraded(tmp_path, client):
    shutil.unpack_archive(Path(__file__).parents[2] / "data" / "format-2-designs.zip", tmp_path)
    old = fd.open_fit(tmp_path / "space.zarr")
    before = old.terms()
    assert_allclose(before.p_value, before.p_species)
    assert before.p_composition.isna().all()
    assert "Simes' test, which sees one strong species but misses" in old.summary()
    old.upgrade(tmp_path / "counts.csv", client=client, progress=False)
    assert old.terms().p_composition[0] < 0.001
    assert "Simes" not in old.summary()


def test_p_values_do_not_depend_on_the_threads_of_blas(fit):
    survey = fd.simulate(400, 60, k=1, q=2, progress=False)
    noise = np.random.default_rng(0).normal(size=400)
    covariates = survey.covariates.assign(noise=noise, site=np.arange(400) % 20)
    fitted, found = fit(survey, covariates, "~ noise + (1 | site)", k=1), []
    for threads in (1, 2):
        with threadpool_limits(threads):
            found.append(fd.open_fit(fitted.path).terms().filter(like="p_"))
    pd.testing.assert_frame_equal(*found)
