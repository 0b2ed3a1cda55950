import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special

import flair_dask as fd
from flair_dask.analyses.checks import residuals as checks
from flair_dask.analyses.core import thinned
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.highlights import ModelFit
from flair_dask.analyses.prediction.prediction_store import open_held_out
from flair_dask.report.plots import Plots
from flair_dask.stores.location import Location

pytestmark = pytest.mark.slow  # the report's tests draw most of these figures too

N, P = 120, 150
GRID = pd.DataFrame(itertools.product(range(5), range(4)), columns=["lat", "lon"]) - 2.0


@pytest.fixture(scope="module")
def survey():
    """Richness has a hump along lat, which the fit's straight line misses."""
    rng = np.random.default_rng(0)
    samples = pd.DataFrame(rng.uniform(-2, 2, (N, 2)), columns=["lat", "lon"])
    samples["soil"] = rng.choice(["$clay", "sand"], N)
    z = np.outer(samples.lat, rng.normal(0, 0.6, P)) + np.outer(
        samples.soil == "sand", rng.normal(size=P)
    )
    z += rng.normal(-1.5, 1.5, P) - 0.5 * samples[["lat"]].to_numpy() ** 2
    y = pd.DataFrame(rng.random((N, P)) < special.expit(z)).add_prefix("sp")
    return y.loc[:, y.any()], samples


@pytest.fixture(scope="module")
def result(fit, survey):
    taxonomy = pd.DataFrame(
        {"family": [f"f{j % 11}" for j in range(survey[0].shape[1])]}, survey[0].columns
    )
    options = fd.Options(tolerance=0.02)
    return fit(*survey, "~ lat + soil", k=1, prior="pooled", taxonomy=taxonomy, options=options)


@pytest.fixture(scope="module")
def stored(result):
    return StoredFit(Location.of(result.path))


def band(axes):
    limits = pd.DataFrame(axes.collections[0].get_paths()[0].vertices).groupby(0)[1]
    return [axes.lines[0].get_ydata(), limits.min(), limits.max()]


def test_richness_is_drawn_at_the_chosen_values_over_the_samples(result, survey):
    axes = result.plot.richness("lat", at={"soil": "sand"}, level=0.8).axes[0]
    grid = pd.DataFrame({"lat": axes.lines[0].get_xdata(), "soil": "sand"})
    assert_allclose(band(axes), result.richness(grid, level=0.8, unseen=True).to_array(), rtol=1e-4)
    assert_allclose(axes.collections[1].get_offsets(), np.c_[survey[1].lat, survey[0].sum(axis=1)])


def test_the_commonest_taxa_get_a_panel_each(result, survey):
    counts = survey[0].T.groupby(np.arange(survey[0].shape[1]) % 11).sum().rename("f{}".format)
    figure = result.plot.richness("soil", by="family")
    names = [axes.get_title("left") for axes in figure.axes]
    assert names == list(counts.sum(axis=1).sort_values(ascending=False, kind="stable").index[:9])
    assert_allclose(figure.axes[3].collections[1].get_offsets()[:, 1], counts.loc[names[3]])


def test_a_curve_can_average_over_the_samples_and_its_axis_follows_it(result, survey):
    rare = survey[0].sum().idxmin()
    axes = result.plot.response_curves("lat", rare, average=True).axes[0]
    x, y = axes.lines[0].get_data()
    expected = result.predict(survey[1].assign(lat=x[7]), species=rare).mean()
    assert y[7] == pytest.approx(float(expected), rel=1e-4)
    assert band(axes)[2].max() < axes.get_ylim()[1] < 0.2


def test_a_factor_among_traits_is_drawn_as_shares(result, survey):
    kinds = pd.Series(["a", "b", None] * P, name="kind")[: survey[0].shape[1]].set_axis(
        survey[0].columns
    )
    figure = result.plot.mean_trait("lat", kinds[::-1], at={"soil": "sand"})
    assert [axes.get_title("left") for axes in figure.axes] == ["kind = a", "kind = b"]
    x, share = figure.axes[0].lines[0].get_data()
    p = result.predict(pd.DataFrame({"lat": x, "soil": "sand"})).values
    assert_allclose(share, p[:, ::3].sum(axis=1) / p[:, kinds.notna()].sum(axis=1), rtol=1e-4)


def test_turnover_is_drawn_from_each_end_and_between_replicates(result):
    lines = result.plot.turnover("lat", at={"soil": "sand"}).axes[1].lines
    found = result.turnover(pd.DataFrame({"lat": lines[0].get_xdata(), "soil": "sand"})).values
    assert_allclose([each.get_ydata() for each in lines], [found.diagonal(), found[0], found[-1]])


def test_accumulation_counts_dropped_species_and_goes_on_as_it_ends(fit, survey):
    cut = fit(*survey, "~ 1", k=1, min_presences=4, options=fd.Options(tolerance=0.1))
    met, beyond, end = (line.get_xydata() for line in cut.plot.accumulation().axes[0].lines)
    assert_allclose([met[0], end[0]], [[1, survey[0].sum(axis=1).mean()], survey[0].shape])
    (step, gain), once = beyond[1] - beyond[0], (survey[0].sum() == 1).sum()
    assert gain / step == pytest.approx(once / N, rel=0.05)
    assert beyond[-1, 0] == 2 * N


def test_residuals_show_the_hump_that_the_formula_misses(result, stored):
    figure = result.plot.residuals()
    assert [axes.get_xlabel() for axes in figure.axes[:3]] == ["lat", "soil", "lon"]
    lower, upper = np.array(figure.axes[0].collections[1].get_segments())[..., 1].T
    assert (upper[[0, -1]] < 1).all()
    assert (lower[3:7] > 1).all()
    told = ModelFit(result.species_scores(), checks.Checks.of(stored)).verdict(
        stored, ["lat", "soil", "lon"]
    )
    assert (told["misfits"], told["ratio"]) == (["lat"], None)


def test_held_out_predictions_are_checked_cell_by_cell(result, stored, survey, client, tmp_path):
    kept = tmp_path / "held.zarr"
    model = {"k": 1, "client": client, "progress": False, "predictions": kept, "by": "species"}
    scores = fd.cross_validate(*survey, "~ lat", options=fd.Options(tolerance=0.1), **model)
    probability = xr.open_zarr(kept).probability.to_pandas()
    hidden = survey[0].where(probability.notna().to_numpy()).astype(float)
    dots = result.plot.calibration(kept).axes[0].collections[0].get_offsets()
    assert_allclose(dots, np.c_[probability.sum(axis=1), hidden.sum(axis=1)], rtol=1e-5)
    bins = checks.Checks.of(stored, open_held_out(stored, kept)).bins
    assert bins.observed[2].sum() == hidden.loc[:, survey[0].sum() >= 15].sum().sum()
    pairs = np.c_[result.species_scores().auc, scores.query("model == 'flair'").auc]
    for source in (scores, kept):
        drawn = result.plot.species_scores(source).axes[2].collections[0].get_offsets()
        assert_allclose(drawn.compressed(), pairs[np.isfinite(pairs[:, 1])].ravel(), atol=1e-3)


def test_maps_show_uncertainty_and_composition_and_blank_what_is_far(result, survey):
    grid = GRID.assign(lon=GRID.lon * 3, soil="sand")

    def cells(**options):
        figure = result.plot.map(grid, coordinates=("lon", "lat"), within=1.5, **options)
        return figure.axes[0].collections[0].get_array()

    gaps = grid[["lat", "lon"]].to_numpy()[:, None] - survey[1][["lat", "lon"]].to_numpy()
    is_far = np.linalg.norm(gaps, axis=2).min(axis=1) > 1.5
    assert 0 < is_far.sum() < len(grid)
    limits = result.richness(grid, level=0.95)
    width = np.where(is_far, np.nan, limits["upper"] - limits["lower"])
    assert_allclose(cells(show="uncertainty").filled(np.nan).ravel(), width, rtol=1e-4)
    colours = np.asarray(cells(show="composition"))
    assert_allclose(colours[..., 3].ravel(), ~is_far)
    steps = np.linalg.norm(colours[:, 2] - colours[0, 2], axis=1)
    assert (np.diff(steps) > 0).all()  # ever less like the south


def test_a_sample_of_the_species_stands_for_all(stored, monkeypatch):
    monkeypatch.setattr(thinned, "MOST_SPECIES", 70)
    some = pickle.loads(pickle.dumps(thinned.thinned(stored)))
    whole, part = (Plots(each).richness("soil") for each in (stored, some))
    assert "rests on 70 species" in part.get_supxlabel().replace("\n", " ")
    assert_allclose(*(each.axes[0].lines[0].get_ydata() for each in (whole, part)), rtol=0.15)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda plot: plot.richness("lat", at={"ph": 1}), "cannot be held"),
        (lambda plot: plot.richness("lat", at={"soil": "peat"}), "never saw"),
        (lambda plot: plot.turnover("soil", at={"lat": [1, 2]}), "one value"),
        (lambda plot: plot.mean_trait("lat", pd.Series({"sp0": 1, "sp1": 2}), "size"), "no trait"),
        (lambda plot: plot.residuals("ph"), "no covariate"),
        (lambda plot: plot.residuals(coordinates=("lat", "soil")), "two of the numeric"),
        (lambda plot: plot.calibration("nowhere.zarr"), "no held-out predictions"),
        (lambda plot: plot.species_scores(pd.DataFrame({"auc": [1]})), "by='species'"),
        (
            lambda plot: plot.map(GRID + 9, coordinates=("lon", "lat"), within=1),
            "all would be blank",
        ),
    ],
)
def test_mistakes(result, draw, message):
    with pytest.raises(fd.FlairError, match=message):
        draw(result.plot)
