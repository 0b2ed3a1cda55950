"""Rare species, richness, turnover and each species' scores."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from sklearn import metrics

import flair_dask as fd
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.diversity import richness, species_sums, turnover
from flair_dask.analyses.diversity.species_sums import Scenarios
from flair_dask.analyses.prediction.sample_design import SampleDesign
from flair_dask.kernels.inference.accuracy import scores_of
from flair_dask.stores.location import Location

N, P, SITES = 80, 1200, 16
GRID = pd.DataFrame({"x": [-1.0, 0.0, 1.5]})
QUICK = fd.Options(tolerance=0.03, block_size=256)


@pytest.fixture(scope="module")
def world():
    """Twice N samples, of a community whose species are mostly rare. The second half is new."""
    rng = np.random.default_rng(0)
    site = np.arange(2 * N) // (N // SITES)
    samples = pd.DataFrame({"x": rng.normal(size=2 * N), "site": site.astype(str)})
    theta = rng.normal([-6, 0.3, 0.3], [2, 0.4, 0.5], (P, 3))
    z = np.c_[np.ones(2 * N), samples.x, rng.normal(size=2 * N)] @ theta.T
    z += rng.normal(0, 1, (2 * SITES, P))[site]
    y = pd.DataFrame(rng.random(z.shape) < special.expit(z)).add_prefix("sp")
    return y, samples


@pytest.fixture(scope="module")
def result(fit, world):
    y, samples = (each[:N] for each in world)
    y = y.loc[:, y.any()]
    families = np.array(["A", "B", ""])[np.arange(y.shape[1]) % 3]
    taxonomy = pd.DataFrame(
        {"family": families, "genus": [f"g{j % 30}" for j in range(len(families))]}, y.columns
    )
    found = fit(y, samples, "~ x + (1 | site)", k=1, taxonomy=taxonomy, options=QUICK)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("flair_dask.analyses.core.stored.BLOCK_SPECIES", 256)
        yield found


@pytest.fixture(scope="module")
def stored(result):
    return StoredFit(Location.of(result.path))


def left_out(y, units, presences):
    """The presences in each left-out unit, of the species that the others hold so many times."""
    return sum(
        y[units == unit].sum()[y[units != unit].sum() == presences].sum() for unit in set(units)
    )


def test_species_seen_once_are_expected_as_often_as_in_left_out_sites(result, world):
    y, samples = (each[:N] for each in world)
    once = result.presences.values == 1
    at_new_sites = float(result.predict(samples[["x"]], species=once).sum())
    assert at_new_sites == pytest.approx(left_out(y, samples.site, 1), rel=0.12)
    assert at_new_sites < 0.8 * float(result.fitted()[:, once].sum())
    at_known_sites = float(result.predict(samples, species=once).sum())
    assert at_known_sites == pytest.approx(2 * (y.sum() == 2).sum(), rel=0.12)


def test_unseen_species_complete_the_richness_of_new_sites(result, world):
    y, samples = world
    seen, whole = (
        float(result.richness(samples[["x"]][:N], unseen=u).sum()) for u in (False, True)
    )
    assert whole - seen == pytest.approx(left_out(y[:N], samples.site[:N], 0), rel=0.1)
    predicted = float(result.richness(samples[["x"]][N:], unseen=True).sum())
    assert predicted == pytest.approx(y[N:].sum().sum(), rel=0.15)


@pytest.mark.slow
def test_species_that_were_dropped_count_as_unseen(fit, world):
    y, samples = (each[:N] for each in world)
    cut = fit(y, samples, "~ x", k=1, prior="pooled", min_presences=4, options=QUICK)
    added = float((cut.richness(samples, unseen=True) - cut.richness(samples)).sum())
    assert added == pytest.approx(y.sum()[y.sum() <= 4].sum(), rel=1e-3)


def test_richness_is_the_sum_of_the_chosen_predictions(result):
    probability = result.predict(GRID).to_pandas()
    assert_allclose(result.richness(GRID, level=0.9)["mean"], probability.sum(axis=1), rtol=1e-5)
    some = result.richness(GRID, species=[3, 400, 3], level=0.9)
    assert_allclose(some["mean"], probability.iloc[:, [3, 400]].sum(axis=1), rtol=1e-5)
    assert ((some["lower"] > 0) & (some["lower"] < some["mean"]) & (some["upper"] < 2)).all()
    for rank, taxon, members in (("family", "(unnamed)", (2, 3)), ("genus", "g7", (7, 30))):
        split = result.richness(GRID, by=rank, level=0.9)
        assert_allclose(split["mean"].sum("taxon"), probability.sum(axis=1), rtol=1e-5)
        alone = result.richness(GRID, species=slice(members[0], None, members[1]), level=0.9)
        assert_allclose(split.sel(taxon=taxon).to_array(), alone.to_array(), rtol=1e-3)


@pytest.fixture(scope="module")
def drawn(fit):
    """A fit, and for each of its posterior draws the (draw, point, species) probabilities."""
    survey = fd.simulate(200, 60, k=2, q=2, progress=False)
    found, (nodes, weights) = fit(survey, k=2, draws=1500), np.polynomial.hermite_e.hermegauss(9)
    beta, loadings = (found.posterior[name].values[0] for name in ("beta", "loadings"))
    mean = beta[:, None, :, 0] + GRID.x.to_numpy()[:, None] * beta[:, None, :, 1]
    z = mean[..., None] + np.linalg.norm(loadings, axis=2)[:, None, :, None] * nodes
    return found, GRID.set_axis(["x1"], axis=1), special.expit(z) @ weights / weights.sum()


def test_intervals_are_as_wide_as_the_posterior_draws(drawn):
    found, grid, draws = drawn
    limits, total = found.richness(grid, level=0.95), draws.sum(axis=2)
    assert_allclose(limits["upper"] - limits["lower"], 3.92 * total.std(axis=0), rtol=0.08)
    change = found.compare_richness(grid[1:], grid[:1])
    assert_allclose(change.difference, limits["mean"][1:] - limits["mean"].values[0], atol=1e-4)
    for name, values in (
        ("difference", total[:, 1:] - total[:, :1]),
        ("ratio", total[:, 1:] / total[:, :1]),
    ):
        width = change[f"{name}_upper"] - change[f"{name}_lower"]
        assert_allclose(width, 3.92 * values.std(axis=0), rtol=0.08)


@pytest.mark.parametrize("has_genera", [False, True])
def test_a_difference_among_rare_species_is_no_surer_than_that_of_the_counts(fit, has_genera):
    """Their slopes are nearly all the community's mean, whose error does not average out."""
    rng, treated = np.random.default_rng(0), np.arange(80) % 2
    y = rng.random((80, 1000)) < special.expit(rng.normal(-3.5, 1, 1000))
    table = pd.DataFrame(y[:, y.any(axis=0)]).add_prefix("otu")
    genera = pd.DataFrame({"genus": [f"G{j // 20}" for j in range(table.shape[1])]}, table.columns)
    samples, taxonomy = pd.DataFrame({"treated": treated}), genera if has_genera else None
    result = fit(table, samples, k=1, prior="pooled", taxonomy=taxonomy)
    change = result.compare_richness(samples[1:2], samples[:1]).iloc[0]
    of_counts = np.sqrt(4 / 80 * y.var(axis=0).sum())
    sd = (change.difference_upper - change.difference_lower) / (2 * 1.96)
    assert sd == pytest.approx(of_counts, rel=0.25)


def test_a_mean_trait_has_the_spread_of_the_posterior_draws(drawn):
    found, grid, draws = drawn
    stored, trait = StoredFit(Location.of(found.path)), np.r_[np.nan, np.arange(59.0) ** 2]
    scenarios = Scenarios.of(SampleDesign.new(stored, grid))
    mean, lower, upper = richness.mean_traits(stored, scenarios, trait[:, None], 0.95)[..., 0]
    probability = found.predict(grid).values[:, 1:]
    assert_allclose(mean, probability @ trait[1:] / probability.sum(axis=1), rtol=1e-5)
    means = draws[..., 1:] @ trait[1:] / draws[..., 1:].sum(axis=2)
    assert_allclose(upper - lower, 3.92 * means.std(axis=0), rtol=0.1)


def test_turnover_is_that_of_simulated_samples(drawn):
    found, grid, _ = drawn
    probability = found.predict(grid).values
    a, b = np.random.default_rng(0).random((2, 2000, *probability.shape)) < probability
    both, sizes = np.einsum("raj,rbj->rab", a * 1, b * 1), a.sum(2)[..., None] + b.sum(2)[:, None]
    assert_allclose(found.turnover(grid), (1 - 2 * both / sizes).mean(axis=0), atol=0.01)


def test_unseen_species_raise_turnover_and_composition_follows_it(result, stored):
    seen, whole = (result.turnover(GRID, unseen=each).values for each in (False, None))
    sizes = [result.richness(GRID, unseen=each).values for each in (False, True)]
    ratio = np.add.outer(sizes[0], sizes[0]) / np.add.outer(sizes[1], sizes[1])
    assert_allclose(1 - whole, (1 - seen) * ratio, rtol=1e-4)
    axes = turnover.composition(stored, SampleDesign.new(stored, GRID), None)
    beyond = 2 * seen - np.add.outer(seen.diagonal(), seen.diagonal())
    assert_allclose(((axes[:, None] - axes) ** 2).sum(axis=2), beyond, atol=1e-6)


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_scores_are_those_of_scikit_learn_with_ties_and_gaps(seed, levels):
    rng = np.random.default_rng(seed)
    y = np.r_[0, 1, rng.integers(-1, 2, 20)].astype(np.int8)
    probability = rng.choice(rng.uniform(0.01, 0.99, levels), len(y))
    auc, tjur, loss = scores_of(y[None], probability[None])[0]
    cells = (y[y >= 0], probability[y >= 0])
    assert (auc, loss) == pytest.approx((metrics.roc_auc_score(*cells), metrics.log_loss(*cells)))
    assert tjur == pytest.approx(probability[y == 1].mean() - probability[y == 0].mean())


def test_shares_are_grouped_and_scaled_by_each_species_fit(result, world):
    scores, fitted = result.species_scores().set_index("species"), result.fitted().to_pandas()
    for name in scores.index[::97]:
        expected = metrics.roc_auc_score(world[0][name][:N], fitted[name])
        assert scores.auc[name] == pytest.approx(expected, abs=1e-6)
    plain = result.variance_partition().to_pandas()
    shares = result.variance_partition({"design": "x + site"}, scaled=True).to_pandas()
    assert list(shares) == ["design", "latent"]
    assert_allclose(shares.design, (plain.x + plain.site) * scores.tjur_r2.clip(0), rtol=1e-6)


def test_exports(result, tmp_path):
    def exported(what, **options):
        result.export(tmp_path / "table.parquet", what, overwrite=True, **options)
        return pd.read_parquet(tmp_path / "table.parquet")

    fitted = exported("fitted", species=[5, 301], taxon=True)
    assert_allclose(fitted.probability, result.fitted().values[:, [5, 301]].T.ravel(), rtol=1e-5)
    assert list(fitted.taxon) == ["g5"] * N + ["g1"] * N
    assert list(exported("pairs", species=[0, 1], taxon=True).iloc[0, -2:]) == ["g0", "g1"]
    assert len(exported("random_effects", species=0)) == SITES
    pd.testing.assert_frame_equal(exported("scores"), result.species_scores())
    pd.testing.assert_frame_equal(exported("community"), result.community.reset_index())
    pd.testing.assert_frame_equal(exported("groups"), result.dependence.reset_index())


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit, _: fit.richness(GRID, by="order"), "Name one of 'family', 'genus'"),
        (lambda fit, _: fit.richness(GRID, species=0, unseen=True), "Leave out one"),
        (lambda fit, _: fit.richness(GRID, level=95), "level must be"),
        (lambda fit, _: fit.compare_richness(GRID, GRID[:2]), "one row, or one for each"),
        (lambda fit, _: fit.turnover({"x": np.zeros(5000)}), "at most 4,096"),
        (lambda fit, _: fit.variance_partition({"a": "ph"}), "no term 'ph'"),
        (lambda fit, _: fit.variance_partition({"a": "x", "b": ["x"]}), "two groups"),
        (lambda fit, _: fit.variance_partition({"site": "x"}), "already names"),
        (lambda _, fit: fit.richness({"x1": [0]}, unseen=True), "prior='pooled'"),
        (lambda _, fit: fit.export("unwritten.csv", "community"), "pooled prior"),
        (lambda _, fit: fit.export("unwritten.csv", "groups"), "no group"),
        (lambda _, fit: fit.export("unwritten.csv", taxon=True), "no taxonomy"),
    ],
)
def test_mistakes(result, drawn, ask, message):
    with pytest.raises(fd.FlairError, match=message):
        ask(result, drawn[0])


def test_the_error_of_the_mean_takes_one_pass_for_a_fit(result, monkeypatch):
    first = result.richness(GRID, level=0.9)
    monkeypatch.setattr(species_sums, "_information", None)
    assert result.richness(GRID, level=0.9).equals(first)
