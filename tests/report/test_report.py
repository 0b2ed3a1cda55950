import base64
from collections import defaultdict
from html.parser import HTMLParser

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from scipy import special

import flair_dask as fd
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.report import page as report
from flair_dask.stores.location import Location

N, P = 60, 40
QUICK = fd.Options(tolerance=0.02)
NAMES = [f'"><script>${j}$' + "ACGT" * 60 * (j % 2) for j in range(P)]


class Page(HTMLParser):
    """The tags and words of a report, and the rows of each table by its id."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.words, self.tables = [], [], defaultdict(list)
        self._table = self._row = None
        self.source = path.read_text("utf-8")
        self.feed(self.source)
        self.text = " ".join(" ".join(self.words).split())

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.append((tag, attributes))
        if tag == "table":
            self._table = attributes["id"]
        elif tag == "td":
            self._row = [*(self._row or []), None]
        elif "title" in attributes:
            self._row[-1] = attributes["title"]

    def handle_data(self, data):
        self.words.append(data)
        if self._row and self._row[-1] is None:
            self._row[-1] = data

    def handle_endtag(self, tag):
        if tag == "tr" and self._row:
            self.tables[self._table].append(self._row)
            self._row = None

    def values(self, attribute):
        return [attributes[attribute] for _, attributes in self.tags if attribute in attributes]

    @property
    def figures(self):
        return [described.split(".")[0] for described in self.values("alt")]


def numbers(cell):
    return [float(part.replace("−", "-")) for part in cell.split(" to ")]


@pytest.fixture(scope="module", autouse=True)
def coarse_pictures():
    """No test here reads their pixels."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("flair_dask.report.plots.canvas.DPI", 30)
        yield


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(5)
    covariates = pd.DataFrame({"ph": rng.normal(size=N), "site": rng.choice(["<a>", "<i>"], N)})
    x = np.column_stack([covariates["ph"], covariates["site"] == "<i>", rng.normal(size=(N, 2))])
    slopes = rng.normal(size=(4, P))
    slopes[0, :3] = 3
    y = (rng.random((N, P)) < special.expit(x @ slopes)).astype(int)
    y[:, -3:] = 0
    y[0, -2:] = 1
    return pd.DataFrame(y, columns=NAMES), covariates.assign(**{"<u>": x[:, 2]})


@pytest.fixture(scope="module")
def result(fit, survey):
    taxonomy = pd.DataFrame({"phylum": ["<em>", "Mu"] * (P // 2), "genus": "<q>"}, NAMES)
    return fit(
        *survey, "~ ph + site", k=2, prior="pooled", taxonomy=taxonomy, seed=41, options=QUICK
    )


@pytest.fixture(scope="module")
def page(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    result.report(path)
    return Page(path)


def test_the_page_needs_nothing_else(page, result):
    prefix = "data:image/png;base64,"
    for source in page.values("src"):
        assert source.startswith(prefix)
        assert base64.b64decode(source.removeprefix(prefix)).startswith(b"\x89PNG")
    assert set(page.values("href")) <= {f"#{name}" for name in page.values("id")}
    assert not any(word in page.source for word in ("url(", "@import", "://", result.path))


def test_it_holds_each_figure_that_the_fit_allows(page):
    assert page.figures == [
        "Effect against evidence",
        "Responses to the covariates",
        "Probability of presence by ph",
        "Probability of presence by site",
        "What explains each species",
        "The community's mean response",
        "Species met as samples are added",
        "Richness by ph",
        "Richness by site",
        "Turnover by ph",
        "How well each species is described",
        "Observed against predicted",
        "Observed richness over predicted",
        "Associations between species, by taxonomy",
        "Associations between species, clustered",
        "Samples on the latent factors",
        "Convergence",
    ]


def test_names_are_escaped(page):
    tags = [tag for tag, _ in page.tags]
    assert tags.count("script") == 1  # the one that searches and sorts
    assert not set(tags) & {"i", "u", "em", "q"}
    for name in ('"><script>$', "site[T.<i>]", "<u>", "<q>"):
        assert name in page.text


def test_responses_agree_with_the_coefficients(page, result):
    table = result.coefficients().set_index(["covariate", "species"])
    assert len(page.tables["response-counts"]) == 2
    for covariate, *counts in page.tables["response-counts"]:
        positive = table.loc[covariate, "prob_positive"]
        signs = [(positive > 0.95).sum(), (positive < 0.05).sum()]
        assert [*map(int, counts)] == [*signs, P - sum(signs)]

    z = (table["estimate"] / table["sd"]).abs()["ph"][result.status.values == "ok"]
    assert [row[1] for row in page.tables["clearest"][:3]] == list(z.nlargest(3).index)
    for covariate, species, presences, effect, interval in page.tables["clearest"]:
        expected = table.loc[(covariate, species), ["estimate", "lower", "upper"]]
        np.testing.assert_allclose(numbers(effect) + numbers(interval), expected, rtol=5e-3)
        assert int(presences) == result.presences.sel(species=species)


def test_associations_agree_with_the_correlations(page, result):
    found = result.correlation(NAMES)
    upper = np.triu_indices(P, 1)
    mean, low, high = (found[part].values[upper] for part in ("mean", "lower", "upper"))
    strongest = [*np.sort(mean[low > 0])[::-1][:6], *np.sort(mean[high < 0])[:6]]
    listed = [numbers(row[2])[0] for row in page.tables["pairs"]]
    np.testing.assert_allclose(listed, strongest, atol=0.005)
    for species, other, _, interval in page.tables["pairs"]:
        pair = found.sel(species=species, other=other)
        np.testing.assert_allclose(numbers(interval), [pair["lower"], pair["upper"]], atol=0.005)
    assert f"Of the 780 pairs among the 40 commonest species, {(low > 0).sum()} (" in page.text


def test_it_shows_the_community_and_the_variance(page, result):
    listed = {
        name: numbers(mean) + numbers(sd) for name, mean, sd in page.tables["community-means"]
    }
    assert list(listed) == list(result.community.index)
    np.testing.assert_allclose(list(listed.values()), result.community, rtol=5e-3)
    latent = float(result.variance_partition().sel(term="latent").mean())
    assert f"the factors for {latent:.0%}" in page.text


def test_it_gives_warnings_flags_options_and_credit(page, result):
    assert result.warnings
    assert all(warning in page.text for warning in result.warnings)
    flagged = result.status.to_series().value_counts().drop("ok").to_dict()
    assert {"seen_once", "always_absent"} <= set(flagged)
    assert {status: int(count) for status, count, _ in page.tables["statuses"]} == flagged
    for words in ("seed 41", "prior pooled", "min_presences 0", "Mauri", "Dunson"):
        assert words in page.text


def test_it_gives_median_scores_and_the_reference_level(page, result):
    common = result.species_scores().query("presences >= 15")
    expected = [len(common), common.auc.median(), common.tjur_r2.median()]
    np.testing.assert_allclose([*map(float, page.tables["scores"][-1][1:])], expected, atol=0.005)
    assert "its reference level: <a> for site" in page.text


def test_every_status_is_explained(result):
    source = (report.resources.files("flair_dask.report") / "templates/page.html.jinja").read_text(
        "utf-8"
    )
    assert all(
        f'"{status}":' in source
        for status in StoredFit(Location.of(result.path)).metadata.statuses[1:]
    )


def test_the_smallest_fit_replaces_a_page_and_keeps_the_users_style(fit, survey, tmp_path):
    cut = fd.ingest(survey[0].iloc[:, :6], tmp_path / "cut.zarr", min_presences=5, progress=False)
    with pytest.warns(UserWarning, match="k_max"):
        smallest = fit(cut, k_max=1, link="probit", options=QUICK)
    path = tmp_path / "report.html"
    path.write_text("old")
    with mpl.rc_context({"font.size": 31}):
        smallest.report(path, overwrite=True)
        assert mpl.rcParams["font.size"] == 31
    assert "min_presences 5" in Page(path).text
    assert Page(path).figures == [
        "Species met as samples are added",
        "How well each species is described",
        "Observed against predicted",
        "Associations between species, clustered",
        "Samples on the latent factors",
        "Choosing the number of factors",
        "Convergence",
    ]


def test_an_existing_file_is_refused_before_the_work(result, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_contents", lambda fit: pytest.fail("the page was drawn"))
    path = tmp_path / "report.html"
    path.write_text("mine")
    with pytest.raises(fd.FlairError, match="overwrite"):
        result.report(path)
    assert path.read_text() == "mine"


def test_a_summed_fit_says_so_and_names_each_taxon_once(fit, survey, tmp_path):
    genera = [f"Genus{j // 2}" for j in range(P - 10)] + [""] * 10
    taxonomy = pd.DataFrame({"family": "Bovidae", "genus": genera}, NAMES)
    summed = fit(*survey, "~ ph", k=1, taxonomy=taxonomy, sum_to="genus", options=QUICK)
    assert "16 species (summed to genus)" in summed.summary()
    labels = {each.get_text() for each in summed.plot.variance().axes[0].get_yticklabels()}
    assert labels == {*genera[:-10], "unclassified Bovidae"}
    summed.report(tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert "summed to the rank genus" in page.text
    assert '<span class="taxon">Genus' not in page.source


def test_abundance_is_named_and_reported_where_no_presence_can_be_tested(fit, survey, tmp_path):
    rng, covariates = np.random.default_rng(0), survey[1]
    logs = rng.normal(6, 0.5, (N, 12)) + np.outer(covariates["ph"], np.arange(12) < 2)
    counts = np.exp(logs).round()
    counts[:3, :6] = 0
    common = fit(counts, covariates, "~ ph", k=1, abundance=True, options=QUICK)
    assert common.terms()["tested"].item() == 0
    common.report(tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert "ph , presence: " in page.text
    assert "ph , abundance: the community responds" in page.text
    assert "of the variation in log reads" in page.text
    assert page.figures[0] == "Presence and abundance"
