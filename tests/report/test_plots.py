import io

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from IPython.core.formatters import DisplayFormatter
from matplotlib.dates import date2num
from matplotlib.text import Text
from scipy import special

import flair_dask as fd
from flair_dask.analyses.core import covariates, selection, stored
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.report.plots import species_axis
from flair_dask.stores.location import Location

N, P = 120, 160
ODD_NAMES = ["$x$", "_a", "=1+1", "<script>", r"$\nonsense{$"]
# Alike at both ends, as amplicons are.
SEQUENCES = ["ACGT" * 30 + middle + "TTGA" * 30 for middle in ("A" * 10, "C" * 10)]
NAMES = [*ODD_NAMES, *SEQUENCES, *(f"sp{j}" for j in range(7, P))]
QUICK = fd.Options(tolerance=0.02)
SOME = NAMES[7:37]
BLUE, RED = mpl.colors.to_rgb("#2166ac"), mpl.colors.to_rgb("#b2182b")


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(3)
    ids, factors = [f"s{i}" for i in range(N)], rng.normal(size=(N, 2))
    covariates = pd.DataFrame(
        {
            "ph": rng.normal(6, 2, N),
            "site": rng.choice(["_low", "$mid$", "top"], N, p=[0.2, 0.55, 0.25]),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 300, N), "D"),
            "plot": rng.choice([1, 2, 10], N, p=[0.6, 0.2, 0.2]),
            "noise": np.where(np.arange(N) < 5, np.nan, rng.normal(size=N)),
            "hidden": factors[:, 0],
            "house": [f"h{i % 20}" for i in range(N)],
        },
        ids,
    )
    x = np.column_stack([(covariates["ph"] - 6) / 2, covariates["site"] == "top"])
    z = x @ rng.normal(size=(2, P)) + factors @ rng.normal(0, 1.5, (2, P)) + rng.normal(-0.5, 1, P)
    return pd.DataFrame(rng.random((N, P)) < special.expit(z), ids, NAMES).astype(int), covariates


@pytest.fixture(scope="module")
def plain(fit, survey):
    return fit(*survey, "~ ph + site + day + C(plot)", k_max=4, options=fd.Options(block_size=64))


@pytest.fixture(scope="module")
def taxonomy():
    phyla = np.array(["Zeta", "", "$Alpha$", "Mu"])[np.arange(P) % 4]
    genera = np.array(["b", "a", "c"])[np.arange(P) % 3]
    return pd.DataFrame({"kingdom": "Fungi", "phylum": phyla, "genus": genera}, NAMES)


@pytest.fixture(scope="module")
def pooled(fit, survey, taxonomy):
    model = {"k": 2, "prior": "pooled", "link": "probit", "taxonomy": taxonomy}
    return fit(*survey, "~ ph + site", options=QUICK, **model)


@pytest.fixture(scope="module")
def smallest(fit, survey):
    return fit(survey[0].iloc[:, :5], k=1, options=QUICK)


def texts(artists):
    return [artist.get_text() for artist in artists]


def ids(labels):
    return [text.split(" · ")[0] for text in texts(labels)]


def row_names(figure):
    return ids(figure.axes[0].get_yticklabels())


def note(figure):
    return figure.get_supxlabel().replace("\n", " ")


def render(figure):
    figure.savefig(io.BytesIO(), format="raw", dpi=20)


def drawn_signs(figure):
    colours = np.asarray(figure.axes[0].images[0].get_array())
    return np.isclose(colours, RED).all(axis=2) * 1 - np.isclose(colours, BLUE).all(axis=2)


def by_covariate(result, values):
    return result.coefficients().pivot(index="species", columns="covariate", values=values)


@pytest.mark.parametrize("probability", [0.95, 0.7])
def test_signs_are_those_of_the_coefficient_table(plain, probability):
    figure = plain.plot.responses(SOME, probability=probability)
    columns = texts(figure.axes[0].get_xticklabels())
    positive = by_covariate(plain, "prob_positive").loc[row_names(figure), columns]
    expected = (positive >= probability) * 1 - (positive <= 1 - probability)
    assert columns == list(plain.beta["covariate"].values[1:])
    assert sorted(row_names(figure)) == sorted(SOME)
    assert set(expected.to_numpy().ravel()) == {-1, 0, 1}
    np.testing.assert_array_equal(drawn_signs(figure), expected)
    leading = expected.abs().sum().iloc[::-1].idxmax()
    assert expected[leading].is_monotonic_decreasing


def test_rows_too_thin_to_see_are_averaged(plain, monkeypatch):
    whole = plain.plot.responses().axes[0].images[0].get_array()
    monkeypatch.setattr(species_axis, "MOST_ROWS", P // 4)
    figure = plain.plot.responses()
    expected = whole.reshape(P // 4, 4, -1, 3).mean(axis=1)
    np.testing.assert_allclose(figure.axes[0].images[0].get_array(), expected)
    assert "averages about 4 species" in note(figure)


@pytest.mark.parametrize("method", ["responses", "associations"])
def test_taxonomy_orders_and_labels_the_rows(pooled, taxonomy, method):
    figure = getattr(pooled.plot, method)(SOME)
    lineages = taxonomy.loc[row_names(figure)].replace("", "unnamed")
    listed = list(lineages.itertuples(index=False))
    assert listed == sorted(listed)
    bands = {text.get_text(): text.get_position()[1] for text in figure.axes[0].texts}
    middles = lineages.assign(row=np.arange(len(SOME)) + 0.5).groupby("phylum")["row"].mean()
    assert bands == middles.to_dict()
    assert "banded by phylum" in note(figure)


@pytest.mark.parametrize("level", [0.95, 0.5])
def test_blank_cells_are_those_whose_interval_holds_zero(plain, level):
    figure = plain.plot.associations(SOME, level=level)
    expected = plain.correlation(row_names(figure), level)
    drawn = figure.axes[0].images[0].get_array()
    assert ids(figure.axes[0].get_xticklabels()) == row_names(figure)
    assert 0 < drawn.mask.mean() < 1
    np.testing.assert_array_equal(drawn.mask, expected["lower"] * expected["upper"] <= 0)
    np.testing.assert_allclose(drawn.compressed(), expected["mean"].values[~drawn.mask])


def test_clustering_puts_associated_species_side_by_side(pooled):
    def between_neighbours(order):
        names = row_names(pooled.plot.associations(SOME, order=order))
        return pooled.correlation(names)["mean"].values.diagonal(1).mean()

    assert between_neighbours("cluster") > between_neighbours("taxonomy") + 0.5


def test_defaults_are_found_across_blocks(plain, survey, monkeypatch):
    monkeypatch.setattr(stored, "BLOCK_SPECIES", 1)
    assert StoredFit(Location.of(plain.path)).block < P / 2
    commonest = np.argsort(-survey[0].sum().to_numpy(), kind="stable")[:150]
    np.testing.assert_array_equal(
        selection.commonest(StoredFit(Location.of(plain.path)), 150), commonest
    )
    figure, same = plain.plot.associations(), plain.plot.associations(commonest)
    np.testing.assert_array_equal(*(f.axes[0].images[0].get_array() for f in (figure, same)))
    assert note(figure).startswith("The 150 commonest of 160 species")

    z = (by_covariate(plain, "estimate") / by_covariate(plain, "sd")).abs()
    clearest = z.filter(like="site").max(axis=1).nlargest(6).index
    titles = [axes.get_title("left") for axes in plain.plot.response_curves("site").axes]
    assert titles == list(clearest)


def test_ordination_colours_the_factor_scores(plain, survey):
    scores, covariates = plain.factors.values, survey[1]
    known, unknown = plain.plot.ordination("noise", factors=(2, 1)).axes[0].collections
    np.testing.assert_allclose(known.get_offsets(), scores[5:, [1, 0]])
    np.testing.assert_allclose(known.get_array(), covariates["noise"].iloc[5:])
    np.testing.assert_allclose(unknown.get_offsets(), scores[:5, [1, 0]])

    figure = plain.plot.ordination("day")
    np.testing.assert_allclose(figure.axes[0].collections[0].get_array(), date2num(covariates.day))
    assert "Jul" in texts(figure.axes[1].get_yticklabels())

    axes = plain.plot.ordination("site").axes[0]
    levels = texts(axes.get_legend().get_texts())
    assert levels == ["$mid$", "_low", "top"]
    for level, points in zip(levels, axes.collections, strict=True):
        np.testing.assert_allclose(points.get_offsets(), scores[covariates["site"] == level, :2])


def test_ordination_keeps_every_sample_when_levels_are_many(plain):
    axes = plain.plot.ordination("house").axes[0]
    assert [len(points.get_offsets()) for points in axes.collections] == [6] * 14 + [36]
    assert texts(axes.get_legend().get_texts())[-1] == "other or unknown"


def test_the_most_telling_covariate_is_the_hidden_gradient(plain):
    assert covariates.most_telling(StoredFit(Location.of(plain.path))) == "hidden"


def predicted(result, covariates, level, **varied):
    typical = {"ph": covariates.ph.median(), "site": "$mid$", "day": covariates.day.median()}
    grid = pd.DataFrame(typical | {"plot": 1} | varied)
    return result.predict(grid, species="sp9", level=level).squeeze("species").compute()


@pytest.mark.parametrize("name", ["ph", "day"])
def test_curves_are_predictions_at_typical_values(plain, survey, name):
    column = survey[1][name]
    axes = plain.plot.response_curves(name, ["sp8", "sp9"], level=0.8).axes[1]
    x, y = axes.lines[0].get_data()
    values = column.min() + (column.max() - column.min()) * pd.Series(np.linspace(0, 1, len(x)))
    expected = predicted(plain, survey[1], 0.8, **{name: values})
    band = pd.DataFrame(axes.collections[0].get_paths()[0].vertices).groupby(0)[1]
    np.testing.assert_allclose(x, date2num(values) if name == "day" else values)
    for drawn, part in ((y, "mean"), (band.min(), "lower"), (band.max(), "upper")):
        np.testing.assert_allclose(drawn, expected[part], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "levels"), [("site", ["$mid$", "_low", "top"]), ("plot", [1, 2, 10])]
)
def test_levels_get_a_point_and_a_bar_each(plain, survey, name, levels):
    axes = plain.plot.response_curves(name, "sp9").axes[0]
    expected = predicted(plain, survey[1], 0.95, **{name: levels})
    bars = np.array(axes.collections[0].get_segments())[..., 1].T
    assert texts(axes.get_xticklabels()) == [*map(str, levels)]
    np.testing.assert_allclose(axes.lines[0].get_ydata(), expected["mean"], rtol=1e-5)
    np.testing.assert_allclose(bars, [expected["lower"], expected["upper"]], rtol=1e-5)


def test_variance_bars_are_the_partition(plain):
    figure = plain.plot.variance(SOME)
    shares = plain.variance_partition().sel(species=row_names(figure)).to_pandas()
    labels = texts(figure.axes[0].get_legend().get_texts())
    assert sorted(labels) == sorted(f"{term} ({shares[term].mean():.0%})" for term in shares)
    for label, band in zip(labels, figure.axes[0].patches, strict=True):
        right, _, left = band.get_data()
        np.testing.assert_allclose(right - left, shares[label.split()[0]], atol=1e-12)


def test_community_is_drawn_per_sd_of_each_covariate(pooled, survey):
    figure = pooled.plot.community()
    expected = pooled.community.loc[row_names(figure)].mul([survey[1].ph.std(ddof=0), 1, 1], axis=0)
    bars = np.array(figure.axes[0].collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(figure.axes[0].lines[0].get_xdata(), expected["mean"])
    np.testing.assert_allclose(np.ptp(bars, axis=1), 2 * 1.96 * expected["sd"], rtol=1e-4)
    assert figure.axes[0].get_xlabel() == "probits"


def test_jic_and_convergence_show_the_stored_curves(plain):
    curve, chosen = plain.plot.jic().axes[0].lines
    np.testing.assert_allclose(curve.get_xydata(), plain.jic.reset_index())
    np.testing.assert_allclose(chosen.get_xydata(), [[plain.k, plain.jic[plain.k]]])
    objective = plain.history["objective"].to_numpy()
    rising, gains = (axes.lines[0].get_ydata() for axes in plain.plot.convergence().axes)
    np.testing.assert_allclose(rising, objective)
    np.testing.assert_allclose(gains, 1 - objective[1:] / objective[:-1])


def test_names_stay_text(pooled):
    plot, names = pooled.plot, NAMES[:7]
    for figure in (
        plot.responses(names),
        plot.associations(names),
        plot.response_curves("site", names[:5:4]),
        plot.ordination("site"),
        plot.community(),
    ):
        render(figure)
        dollars = [text for text in figure.findobj(Text) if "$" in text.get_text()]
        assert not any(text.get_parse_math() for text in dollars)
    labels = set(row_names(plot.variance(names)))
    assert labels > set(ODD_NAMES)
    assert sorted(label.split()[-1] for label in labels - set(ODD_NAMES)) == ["#5", "#6"]
    assert max(map(len, labels)) <= 32


def test_many_long_levels_leave_room_and_small_terms_are_added_up(fit, survey):
    covariates = pd.DataFrame(np.random.default_rng(0).normal(size=(N, 8)), survey[0].index)
    covariates = covariates.add_prefix("v").assign(site=[f"{i % 12:x<40}" for i in range(N)])
    result = fit(survey[0].iloc[:, 7:37], covariates, k=1, options=QUICK)
    figure = result.plot.response_curves("site", range(4))
    render(figure)
    assert figure.axes[0].get_position().height * figure.get_figheight() > 1

    figure = result.plot.variance()
    shares = result.variance_partition().sel(species=row_names(figure)).to_pandas()
    smallest = shares.drop(columns="latent").mean().nsmallest(3).index
    right, _, left = figure.axes[0].patches[-2].get_data()
    np.testing.assert_allclose(right - left, shares[smallest].sum(axis=1), atol=1e-12)
    assert texts(figure.axes[0].get_legend().get_texts())[-2].startswith("3 other terms")


def test_one_factor_and_no_covariates(smallest):
    plot = smallest.plot
    figure = plot.responses()
    positive = by_covariate(smallest, "prob_positive").loc[row_names(figure)]
    np.testing.assert_array_equal(drawn_signs(figure), (positive >= 0.95) * 1 - (positive <= 0.05))
    points = plot.ordination().axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(points[:, :1], smallest.factors)
    assert texts(plot.variance().axes[0].get_legend().get_texts()) == ["latent (100%)"]
    assert plot.associations("_a").axes[0].images[0].get_array().tolist() == [[1]]


def test_figures_show_in_a_notebook_and_leave_pyplot_alone(smallest):
    import matplotlib.pyplot as plt

    before = dict.copy(mpl.rcParams), plt.get_fignums()
    shown, _ = DisplayFormatter().format(smallest.plot.convergence())
    assert set(shown) == {"text/plain", "image/png"}
    assert (dict.copy(mpl.rcParams), plt.get_fignums()) == before


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda plot: plot.responses(["nobody"]), "no species 'nobody'"),
        (lambda plot: plot.responses(slice(0)), "No species were chosen"),
        (lambda plot: plot.responses(probability=95), "between 0.5 and 1"),
        (lambda plot: plot.associations(order="taxonomy"), "no taxonomy"),
        (lambda plot: plot.associations(order="size"), "taxonomy, cluster"),
        (lambda plot: plot.ordination("pH"), "no covariate 'pH'. Name one of 'ph'"),
        (lambda plot: plot.ordination(factors=(0, 1)), "from 1 to k"),
        (lambda plot: plot.ordination(factors=(1, 9)), "from 1 to k"),
        (lambda plot: plot.response_curves("hidden"), "not in the formula"),
        (lambda plot: plot.response_curves("ph", range(31)), "at most 30"),
        (lambda plot: plot.response_curves("ph", level=None), "level must be"),
        (lambda plot: plot.community(), "prior='pooled'"),
    ],
)
def test_mistakes_are_named(plain, ask, message):
    with pytest.raises(fd.FlairError, match=message):
        ask(plain.plot)


def test_there_is_no_jic_when_k_was_given(smallest):
    with pytest.raises(fd.FlairError, match="k = 1 was given"):
        smallest.plot.jic()
