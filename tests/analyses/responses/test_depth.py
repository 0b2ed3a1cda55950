"""Sequencing depth is no finding, and is named where it may be behind one."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from surveys import amounts, depths, sequenced

import flair_dask as fd
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.responses.common_depth import chances_of_presence
from flair_dask.stores.location import Location

N = 80
ARMS = pd.DataFrame({"treated": np.arange(N) % 2})
QUICK = {"k": 1, "options": fd.Options(tolerance=1e-3)}


def shallow_arm(seed=0, effects=0):
    """Most species have a few reads, and the treated samples a quarter of the depth."""
    truth = amounts(N, 200, effects, first=3, level=1, seed=seed)
    return sequenced(truth, depths(1500, N, seed) / 4**ARMS.treated, seed)


@pytest.mark.parametrize("min_count", [0, 3])
def test_a_shallow_arm_is_no_response_of_the_community(fit, min_count):
    p_values = []
    for seed in range(3):
        model = {"abundance": True, "min_count": min_count, **QUICK}
        result = fit(shallow_arm(seed), ARMS, "~ treated + log(depth)", **model)
        terms = [result.terms(part=part).set_index("term") for part in ("presence", "abundance")]
        assert terms[0].p_richness["log(depth)"] < 0.001
        p_values += [each.p_value["treated"] for each in terms]
    assert min(p_values) > 0.005
    assert np.median(p_values) > 0.15


def test_a_real_response_still_shows_and_the_reads_may_be_a_covariate(fit, tmp_path):
    counts = shallow_arm(effects=np.outer(ARMS.treated, np.resize([0.4, -0.4], 200)))
    samples = ARMS.assign(log_reads=np.log(counts.sum(axis=1)))
    fit(counts, samples, out=tmp_path / "fit", **QUICK)
    result = fit(counts, samples, out=tmp_path / "fit", calibration="none", overwrite=True, **QUICK)
    row = result.terms().set_index("term").loc["treated"]
    assert row.p_composition < 0.001
    assert row.caution == ""


@pytest.mark.parametrize("least", [1, 3])
def test_the_chance_of_presence_is_that_of_rarefying(fit, least):
    counts = shallow_arm()
    stored = StoredFit(
        Location.of(fit(counts, None, "~ log(depth)", min_count=least, **QUICK).path)
    )
    totals = counts.sum(axis=1).to_numpy()
    drawn = np.minimum(totals, round(np.quantile(totals, 0.05)))
    want = stats.hypergeom.sf(least - 1, totals, counts.T, drawn)
    assert_allclose(chances_of_presence(stored, np.arange(200)).toarray(), want, atol=0.01)


def test_a_term_that_goes_with_depth_is_flagged_and_depth_is_not_added(fit, tmp_path):
    counts = shallow_arm()
    result = fit(counts, ARMS.assign(ph=np.cos(np.arange(N))), **QUICK)
    assert [*result.beta.covariate.values] == ["Intercept", "treated", "ph"]
    assert "reads" not in xr.open_datatree(result.path, engine="zarr").children
    means = np.log(counts.sum(axis=1)).groupby(ARMS.treated).mean()
    said = f"differ {np.exp(means[0] - means[1]):.1f}-fold with treated"
    cautions = result.terms().set_index("term").caution
    assert said in cautions["treated"]
    assert cautions["ph"] == ""
    lines = result.summary().splitlines()
    assert said in lines[lines.index("Does the community respond?") + 2]
    result.report(tmp_path / "report.html")
    assert said in (tmp_path / "report.html").read_text()


def test_a_bloom_is_flagged(fit):
    bloom = np.outer(ARMS.treated, np.arange(60) == 0) * np.log(30)
    counts = sequenced(amounts(N, 60, bloom, first=6), depths(3000, N))
    (caution,) = fit(counts, ARMS, **QUICK).terms().caution
    low, high = (counts.otu0 / counts.sum(axis=1)).groupby(ARMS.treated).mean()
    assert f"'otu0' takes goes from {low:.0%} to {high:.0%} with treated" in caution


METRES = np.random.default_rng(0).uniform(1, 200, N)


@pytest.mark.parametrize("term", ["log(depth)", "np.log10(depth + 1)", "poly(log(depth), 2)"])
@pytest.mark.parametrize("scale", [1, 40])
def test_the_log_of_a_column_of_metres_is_refused(fit, term, scale):
    with pytest.raises(fd.FlairError, match=r"total reads, or the .* Rename that column"):
        fit(shallow_arm(), ARMS.assign(depth=METRES * scale), f"~ {term}")


def test_a_column_depth_works_where_it_has_one_meaning(fit):
    counts = shallow_arm()
    for table, column, formula in (
        (counts, METRES, "~ depth"),
        (counts > 0, METRES, "~ log(depth)"),
        (counts, counts.sum(axis=1) * (1 + METRES / 200), "~ log(depth)"),
    ):
        result = fit(table, ARMS.assign(depth=column), formula, **QUICK)
        values = np.log(column) if "log" in formula else column
        assert np.corrcoef(xr.open_zarr(result.path).design[:, 1], values)[0, 1] > 0.9999
