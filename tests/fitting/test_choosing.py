"""With nothing named, the prior suits the table, and a needed group term is added."""

import re

import numpy as np
import pandas as pd
import pytest
from surveys import grouped, presences

import flair_dask as fd
from flair_dask.cli import main
from flair_dask.fitting.choosing import GroupFinder
from flair_dask.fitting.inputs import design_of
from flair_dask.stores.location import Location
from flair_dask.stores.survey import StoredSurvey

N = 192
RNG = np.random.default_rng(0)
SITE, PLOT, PH = np.arange(N) // 12, np.arange(N) // 4, RNG.normal(size=N)
TREATED = SITE % 2
SITES = [f"s{site}" for site in SITE]


@pytest.mark.parametrize(
    ("rare", "columns", "prior", "reason"),
    [
        (5, 2, "published", "9\\d% of the species are seen 15 times or more"),
        (20, 2, "pooled", "only 80% of the species"),
        (0, 20, "pooled", "only 9 samples for each design column"),
    ],
)
def test_the_published_prior_is_used_only_where_it_holds(fit, rare, columns, prior, reason):
    y = presences(np.zeros((N, 100)))
    y[3:, :rare] = 0
    result = fit(y, np.random.default_rng(1).normal(size=(N, columns)), k=1)
    assert (result.community is None) == (prior == "published")
    assert re.search(f"the {prior} prior was chosen, because .*{reason}", result.summary())


def test_a_named_prior_is_another_fit_than_a_chosen_one(fit, tmp_path):
    y = presences(np.full((60, 50), -3.0))
    assert fit(y, k=1, out=tmp_path / "fit").community is not None
    assert fit(y, k=1, out=tmp_path / "fit", draws=2, overwrite=True).community is not None
    with pytest.raises(fd.FlairError, match="prior=None, not 'independent'"):
        fit(y, k=1, out=tmp_path / "fit", draws=2, prior="independent")


def found(z, formula="~ treated + ph", **columns):
    covariates = pd.DataFrame({"treated": TREATED, "ph": PH} | columns)
    survey = fd.ingest(presences(z), Location.temporary("s"), covariates, progress=False)
    finder = GroupFinder(StoredSurvey.open(survey.path), covariates)
    design = design_of(survey, covariates, formula)
    return [":".join(each.columns) for each in finder.add(design, finder.find(design))[1]]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("where", SITES),
        ("hostSubjectID", SITE * 7 + 100),
        ("cage", SITE),
        ("enclosure", pd.Categorical(SITE)),
        ("where", [f"{site // 4}{'ABCD'[site % 4]}" for site in SITE]),
        ("site", np.where(np.arange(N) % 25, SITES, None)),
        ("site", np.where(np.arange(N) % 25, SITE, np.nan)),
    ],
)
def test_labels_are_found_however_they_are_written(name, values):
    assert found(grouped(SITE), **{name: values}) == [name]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("residents", SITE),
        ("distance_to_site", SITE * 10),
        ("salinity", [f"{site / 2} psu" for site in SITE]),
        ("band", [f"{site}0-{site + 1}0 cm" for site in SITE]),
        ("visited", pd.Timestamp("2021-01-01") + pd.to_timedelta(SITE, "D")),
        ("grade", pd.Categorical(SITES, ordered=True)),
    ],
)
def test_a_measurement_is_never_a_label(name, values):
    assert found(grouped(SITE), **{name: values}) == []


def test_a_label_is_left_out_unless_it_groups_the_samples_and_a_term():
    assert found(np.zeros((N, 80)), site=SITES) == []
    assert found(grouped(SITE), "~ ph", site=SITES) == []
    assert found(grouped(SITE), "~ treated + (1 | site)", site=SITES, alias=SITES) == []


def test_nested_labels_are_each_added_only_if_they_group_the_samples_themselves():
    labels = {"site": SITE, "plot": PLOT}
    assert found(grouped(SITE), **labels) == ["site"]
    assert found(grouped(PLOT), **labels) == ["plot"]
    assert found(grouped(SITE) + grouped(PLOT, seed=1), **labels) == ["site", "plot"]
    assert found(grouped(SITE), "~ treated + (1 | plot)", **labels) == ["site"]


def test_labels_that_begin_again_in_each_arm_are_told_from_crossed_ones():
    assert found(grouped(SITE), cage=SITE // 2) == ["treated:cage"]
    assert found(grouped(SITE // 2) + grouped(SITE, sd=0.7, seed=1), cage=SITE // 2) == []


def test_a_finer_classification_of_a_factor_is_no_sampling_unit():
    detail = np.array(["floor", "wall", "bed", "cup", "tap", "cot"])[np.arange(N) % 6]
    surface = np.where(np.isin(detail, ["floor", "wall"]), detail, "object")
    assert found(grouped(detail), "~ surface", surface=surface, detail=detail) == []


@pytest.fixture(scope="module")
def forgetful():
    return presences(grouped(SITE)), pd.DataFrame({"treated": TREATED, "site": SITES})


def test_a_forgotten_group_gives_no_false_discovery_and_is_announced(fit, forgetful, tmp_path):
    result = fit(*forgetful, "~ treated", k=1)
    assert result.discoveries("treated").empty
    np.testing.assert_array_equal(result.beta, fit(*forgetful, "~ treated + (1 | site)", k=1).beta)
    assert "(1 | site) was added" in "".join(result.summary().splitlines()[:4])
    result.report(tmp_path / "report.html")
    assert "(1 | site) was added" in (tmp_path / "report.html").read_text().split("<nav>")[0]


@pytest.mark.filterwarnings("ignore:Samples with the same")
@pytest.mark.parametrize("named", [{"find_groups": False}, {"prior": "independent"}])
def test_the_formula_can_be_fitted_as_written(fit, forgetful, named):
    result = fit(*forgetful, "~ treated", k=1, **named)
    assert result.dependence is None
    assert len(result.discoveries("treated")) > 5


def test_the_flag_fits_it_as_written(forgetful, client, tmp_path):
    survey = fd.ingest(forgetful[0], tmp_path / "survey", forgetful[1], progress=False)
    flags = ["--formula", "~ treated", "--k", "1", "--draws", "0", "--no-find-groups", "--quiet"]
    cluster = ["--scheduler", client.scheduler.address]
    assert main(["fit", survey.path, "--out", str(tmp_path / "fit"), *flags, *cluster]) == 0
    assert fd.open_fit(tmp_path / "fit").dependence is None


def test_cross_validation_then_holds_out_whole_groups(forgetful, client):
    y, covariates = forgetful
    noise = np.random.default_rng(0).normal(size=(16, 4))[SITE]
    covariates = covariates.assign(**dict(zip("abcd", noise.T, strict=True)))
    model = {"k": 1, "client": client, "progress": False}
    scores = fd.cross_validate(y, covariates, ["~ 1", "~ a + b + c + d"], folds=2, **model)
    assert set(scores["groups"]) == {"new site"}
    loss = scores.query("model == 'flair' and prevalence == 'all'")["log_loss"]
    assert loss.is_monotonic_increasing
    hidden = fd.cross_validate(y, covariates, "~ a", holdout=0.2, **model)
    assert set(hidden["groups"]) == {"known site"}
