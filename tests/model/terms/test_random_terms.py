"""Group, space and time terms: their syntax, their algebra and their refusals."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

import flair_dask as fd
from flair_dask.kernels.pooled import fields, mixed
from flair_dask.kernels.pooled.mixed import Component
from flair_dask.model.design import Design

N = 48
ROWS = np.arange(N)


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    columns = {
        "ph": rng.normal(size=N),
        "site": [f"s{i // 8}" for i in ROWS],
        "plot": ROWS // 2 % 4,
        "year": 2000 + ROWS % 3,
        "my run": [f"r{i % 5}" for i in ROWS],
        "rain": rng.normal(size=6)[ROWS // 8],
        "lon": rng.uniform(175, 185, N // 2).repeat(2),
        "lat": rng.uniform(-20, -10, N // 2).repeat(2),
        "date": pd.Timestamp("2024-01-01") + pd.to_timedelta(ROWS % 8 * 7, "D"),
    }
    return pd.DataFrame(columns, [f"n{i}" for i in ROWS])


@pytest.mark.parametrize(
    ("formula", "written", "levels"),
    [
        ("~ ph + (1|site)", "~ ph + (1 | site)", [6]),
        ("(1 | site/plot) + ph", "~ ph + (1 | site) + (1 | site:plot)", [6, 24]),
        ("~ (1 | site:year)", "~ 1 + (1 | site:year)", [18]),
        ("~ (1 | site) + year + (1 | `my run`)", "~ year + (1 | site) + (1 | `my run`)", [6, 5]),
        ("~ year + (1 | year)", "~ year + (1 | year)", [3]),
        ("~ ph + rain + (1 | site) - rain", "~ ph + rain +- rain + (1 | site)", [6]),
        ("~ space(lon,lat, degrees = TRUE)", "~ 1 + space(lon, lat, degrees=True)", [24]),
        ("~ serial(date) + I(ph + 1)", "~ I(ph + 1) + serial(date)", [8]),
        ("~ serial(date, by = site)", "~ 1 + serial(date, by=site)", [48]),
    ],
)
def test_terms_are_read_and_written_back(frame, formula, written, levels):
    design = Design.build(frame, formula)
    assert design.formula == written
    assert [each.count for each in design.random_terms.places] == levels
    assert_allclose(Design.build(frame, design.formula).x, design.x)


def test_a_dot_leaves_out_the_columns_of_these_terms(frame):
    design = Design.build(frame[["ph", "site", "lon", "lat"]], "~ . + (1 | site) + space(lon, lat)")
    assert design.columns == ["Intercept", "ph"]


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("~ (1 | site)", {"site": ["a", "b", None] * 16}, "needs 'site' for every sample.*'n2'"),
        ("~ (1 | site)", {"site": "a"}, "one group"),
        ("~ (1 | site)", {"site": ROWS}, "a group of its own"),
        ("~ site + (1 | site)", {}, "both a fixed factor and a group"),
        ("~ C(year) + (1 | year)", {}, "both a fixed factor and a group"),
        ("~ (ph | site)", {}, "random slopes"),
        ("~ (1 + log(ph) | site)", {}, "random slopes"),
        ("~ (0 + ph || site)", {}, "random slopes"),
        ("~ ph * (1 | site)", {}, "with a plain"),
        ("~ ph:space(lon, lat)", {}, "with a plain"),
        ("~ space(lon)", {}, "space\\(x, y\\)"),
        ("~ (1 | sight)", {}, "Did you mean 'site'"),
        ("~ (1 | site) + (1 | rain)", {}, "only repeats"),
        ("~ space(lat, lon, degrees=True)", {}, "Longitude comes first"),
        (
            "~ space(lon, lat, degrees=True)",
            {"lat": 95.0},
            "'lat' is out of range.*longitude first",
        ),
        ("~ space(site, lat)", {}, "needs numbers in 'site'"),
        ("~ space(lon, lat)", {"lon": 1.0, "lat": 2.0}, "three distinct"),
        ("~ serial(rain, by=site)", {}, "every series has one time"),
    ],
)
def test_mistakes_are_refused(frame, formula, change, message):
    with pytest.raises(fd.FlairError, match=message):
        Design.build(frame.assign(**change), formula)


def test_too_few_groups_for_a_covariate_of_the_groups(frame):
    assert (
        "too few to judge 'rain'" in Design.build(frame, "~ ph + rain + (1 | site)").cautions()[0]
    )
    assert not Design.build(frame, "~ ph + (1 | site)").cautions()


def test_degrees_are_kilometres_across_the_date_line(frame):
    wrapped = frame.assign(lon=(frame.lon + 180) % 360 - 180)
    places = Design.build(wrapped, "~ space(lon, lat, degrees=True)").random_terms.places[0]
    points = places.points[places.codes]
    want = 6371 * haversine_distances(np.radians(frame[["lat", "lon"]]))
    assert_allclose(cdist(points, points), want, rtol=3e-3)


def test_a_series_has_exactly_its_covariance(frame):
    places = Design.build(frame.iloc[::-1], "~ serial(date, by=site)").random_terms.places[0]
    root = fields.precision_root(
        places.points, fields.earlier_neighbours(places.points, True), 10.0
    )
    got = np.linalg.inv((root.T @ root).toarray())[np.ix_(places.codes, places.codes)]
    days, site = (ROWS % 8 * 7)[::-1], (ROWS // 8)[::-1]
    assert_allclose(
        got, np.exp(-abs(days[:, None] - days) / 10) * (site[:, None] == site), atol=1e-6
    )
    new = pd.DataFrame({"date": pd.to_datetime(["2024-02-29"] * 2), "site": ["s1", "new"]})
    weights, unknown = places.locate(new, 10.0)
    assert_allclose(weights.sum(axis=1), [np.exp(-1), 0], atol=1e-6)
    assert_allclose(unknown, [1 - np.exp(-2), 1], atol=1e-6)


@pytest.mark.parametrize("reach", [0.05, 0.5])
def test_a_field_is_close_to_its_covariance(reach):
    rng = np.random.default_rng(0)
    points, new = rng.random((300, 2)), rng.random((20, 2))
    root = fields.precision_root(points, fields.earlier_neighbours(points, False), reach)
    want = np.exp(-cdist(points, points) / reach)
    assert np.abs(np.linalg.inv((root.T @ root).toarray()) - want).mean() < 0.02
    towards = np.exp(-cdist(new, points) / reach)
    variance = 1 - np.einsum("ia,ai->i", towards, np.linalg.solve(want, towards.T))
    assert_allclose(fields.krige(points, new, reach)[2], variance, atol=5e-3)


def mixed_problem(seed):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(N), rng.normal(size=N), rng.normal(size=6)[ROWS // 8]])
    times = np.sort(rng.uniform(0, 10, (12, 1)), axis=0)
    root = fields.precision_root(times, fields.earlier_neighbours(times, True), 2.0)
    components = [Component.independent(ROWS // 8), Component(ROWS % 12, root)]
    kernels = np.array(
        [np.eye(N), ROWS[:, None] // 8 == ROWS // 8, np.exp(-cdist(*[times[ROWS % 12]] * 2) / 2)]
    )
    return x, np.linalg.cholesky(kernels.sum(axis=0)) @ rng.normal(size=(N, 2)), components, kernels


def projection(x, kernels, ratios):
    inverse = np.linalg.inv(np.einsum("t,tab->ab", np.r_[1, ratios], kernels))
    information = x.T @ inverse @ x
    volume = np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1]
    return inverse - inverse @ x @ np.linalg.solve(information, x.T @ inverse), volume


@given(st.integers(0, 2**32))
def test_the_mixed_model_matches_dense_algebra(seed):
    x, scores, components, kernels = mixed_problem(seed)
    ratios = np.array([0.7, 1.5])
    p, volume = projection(x, kernels, ratios)
    model = mixed.Henderson(x, components, ratios)
    assert_allclose(model.residuals(scores), p @ scores, atol=1e-4)
    assert model.log_determinant == pytest.approx(volume, abs=1e-3)
    got, traces = (
        mixed.covariances(x, scores, components, ratios),
        np.einsum("sab,tba->st", p @ kernels, p @ kernels),
    )
    values, vectors = np.linalg.eigh(
        np.einsum("ts,sab->tab", np.linalg.inv(traces), scores.T @ p @ kernels @ p @ scores)
    )
    assert_allclose(
        got.of_factors, vectors * values.clip(0)[:, None] @ vectors.transpose(0, 2, 1), atol=1e-3
    )
    assert_allclose(
        got.of_coefficients, np.linalg.pinv(x) @ kernels @ np.linalg.pinv(x).T, atol=1e-5
    )
    assert_allclose(got.uncertainty, 2 * np.linalg.inv(traces), rtol=1e-3, atol=1e-5)


def test_the_ratios_are_those_of_dense_reml():
    x, scores, components, kernels = mixed_problem(1)

    def deviance(logs):
        p, volume = projection(x, kernels, np.exp(logs))
        return volume + (N - 3) * np.log(np.trace(scores.T @ p @ scores))

    want = np.exp(optimize.minimize(deviance, [0, 0], method="Nelder-Mead").x)
    got, _ = mixed.restricted_optimum(x, scores, lambda _: components, np.zeros(0))
    assert_allclose(got, want, rtol=0.03)


def test_balanced_groups_have_the_textbook_degrees_of_freedom():
    x, scores, components, _ = mixed_problem(2)
    found = mixed.covariances(x[:, [0, 2]], scores, components[:1], np.array([0.8]))
    weights = found.of_coefficients[:, 1, 1]
    assert 2 * (weights @ [1, 0.8]) ** 2 / (weights @ found.uncertainty @ weights) == pytest.approx(
        6 - 2
    )


@pytest.mark.parametrize(
    ("fitted", "new", "want"),
    [
        ([1, 2, 3], ["03", " 2", "4"], [2, 1, -1]),
        (["01", "a", "03"], [3.0, 1.0, 2.0], [2, 0, -1]),
        (["07", "007", "b"], ["7", "007", "b "], [-1, 1, 2]),
    ],
)
def test_a_label_is_known_however_it_is_spelled_unless_that_is_ambiguous(fitted, new, want):
    (places,) = Design.build(pd.DataFrame({"g": fitted * 2}), "~ (1 | g)").random_terms.places
    weights = places.locate(pd.DataFrame({"g": new}))[0].toarray()
    assert weights.tolist() == np.eye(4)[want][:, :3][:, np.argsort(places.codes[:3])].tolist()


def test_new_samples_need_both_coordinates_or_neither():
    frame = pd.DataFrame({"x": np.arange(20.0), "y": np.arange(20.0) % 3})
    (places,) = Design.build(frame, "~ space(x, y)").random_terms.places
    with pytest.raises(fd.FlairError, match="lack 'y'"):
        places.locate(frame[["x"]])
    assert places.locate(frame[[]])[1].all()
