import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from flair_dask import FlairError
from flair_dask.model.design import Design


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    columns = {
        "ph": rng.normal(6, 1, 30),
        "Soil pH": rng.normal(6, 1, 30),
        "body-site": np.tile(["gut", "palm", "tongue"], 10),
        "site": np.repeat(["b", "a"], 15),
        "wet": rng.random(30) < 0.5,
        "plot": np.tile([1, 2, 3, 4, 5], 6),
        "date": pd.Timestamp("2023-11-01") + pd.to_timedelta(np.arange(30) * 13, "D"),
    }
    return pd.DataFrame(columns, [f"s{i}" for i in range(30)])


def raw(design):
    return design.x * design.scale + design.centre


def test_season_is_the_papers_harmonics(frame):
    angle = 2 * np.pi * frame.date.dt.day_of_year.to_numpy() / 365
    want = [np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)]
    for name in ("date", "date of visit"):
        design = Design.build(
            frame.rename(columns={"date": name}), f"~ season(`{name}`, harmonics=2)"
        )
        assert_allclose(raw(design)[:, 1:].T, want, atol=1e-12)


def test_awkward_names_dates_and_depth(frame):
    depth = np.arange(1.0, 31)
    design = Design.build(frame, "~ log(`Soil pH`) + `body-site` + log(depth) + date", depth)
    assert design.columns[2:4] == ["body-site[T.palm]", "body-site[T.tongue]"]
    assert_allclose(raw(design)[:, [1, 4]].T, np.log([frame["Soil pH"], depth]), atol=1e-12)
    assert_allclose(np.diff(raw(design)[:, 5]), 13)


@pytest.mark.parametrize(
    "formula",
    [
        None,
        "~ .",
        "~ poly(ph, 2) + site * wet",
        "~ cr(ph, df=4, constraints='center') + bs(`Soil pH`, df=4, extrapolation='extend')",
        "~ bs(ph, df=4) + C(plot) + season(date)",
        "~ scale(ph) + I(ph**2) + C(site, contr.treatment('b')) + I(site == 'a'):ph",
        "~ np.log(Q('Soil pH')) + C(`body-site`, levels=['palm', 'gut', 'tongue'])",
    ],
)
def test_one_new_row_is_encoded_as_it_was_in_the_fit(frame, formula):
    design = Design.build(frame, formula)
    for row in (0, 29):
        assert_allclose(design.encode(frame.iloc[[row], ::-1]), design.x[[row]], atol=1e-9)


def test_level_order_and_type_of_new_covariates_do_not_matter(frame):
    frame["code"] = pd.Categorical(frame["plot"].astype(str), ["5", "4", "3", "2", "1", "unused"])
    design = Design.build(frame, "~ site + code + date")
    new = frame.assign(site=pd.Categorical(frame.site, ["b", "a"]), code=frame["plot"] * 1.0)
    assert design.columns[2] == "code[T.4]"
    assert_allclose(design.encode(new.assign(date=frame.date.astype(str))), design.x)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"site": "c"}, "'site' has the level 'c'"),
        ({"plot": 9}, "9"),
        ({"ph": "acid"}, "'ph' must hold numbers"),
        ({"ph": np.nan}, "'ph' has no value"),
    ],
)
def test_bad_new_covariates_are_named(frame, change, message):
    with pytest.raises(FlairError, match=message):
        Design.build(frame, "~ ph + site + C(plot)").encode(frame.head(1).assign(**change))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ ph + twice", "collinear: 'twice' is a combination of 'ph'"),
        ("~ ph + one", "'one' is constant"),
        ("~ gaps", "'gaps' has no value for the samples 's3'"),
        ("~ stray", r"'<0.1' \(samples 's3'\)"),
        ("~ pH", "uses 'pH'.*Did you mean"),
        ("~ body-site", "backticks: `body-site`"),
        ("~ Soil pH", "backticks: `Soil pH`"),
        ("y ~ ph", "left side"),
        ("~ 0 + ph", "intercept"),
        ("~ log(plot - 1)", "not finite for the samples 's0'"),
        ("~ C(ph)", "too many for 30 samples"),
        ("~ season(site)", "needs dates"),
        ("~ Intercept", "Rename"),
        ("~ ph + `1`", "Rename"),
        ("~ ph +", "Cannot read"),
        ("~ ph log(plot)", r"between `ph` and `log\(plot\)`"),
        ("~ log(ph", "never closed"),
        ("~ I(ph + 9^9^9)", "not finite"),
        ("~ log(ph, plot)", "takes one argument"),
        ("~ scale(ph, center=plot)", "only a function's first argument"),
        ("~ I(poly(ph, 1) * center(plot))", "mixes one column with several"),
        ("~ I(site > 'a')", "cannot be applied"),
    ],
)
def test_mistakes_are_named(frame, formula, message):
    others = frame.index != "s3"
    stray = frame.ph.astype(str).where(others, "<0.1")
    frame = frame.assign(twice=2 * frame.ph + 1, one=1.0, gaps=frame.ph.where(others), stray=stray)
    frame["Intercept"] = frame["1"] = frame["Soil pH"]
    with pytest.raises(FlairError, match=message):
        Design.build(frame, formula)


@pytest.mark.parametrize(
    "term",
    [
        "open('made', 'w')",
        "{__import__('os').mkdir('made')}",
        "np.save('made', ph)",
        "I(ph.to_csv('made'))",
        "log(ph, out=open('made', 'w'))",
        "C(site, levels=[open('made', 'w')])",
        "I([open('made', 'w') for _ in ph])",
        "I((lambda: open('made', 'w'))())",
        "I(f'{open(site, site)}')",
        "I(ph).to_csv('made')",
        "I(`ph`('made'))",
        "I(I('a') * 99999999999)",
        "center(ph, _state=[1])",
        "poly(ph, 10**9)",
        "season(date, harmonics=100000000)",
    ],
)
def test_a_formula_cannot_run_code(frame, term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(FlairError, match=r"not allowed|must ask for|Cannot read"):
        Design.build(frame, f"~ ph + {term}")
    assert not list(tmp_path.iterdir())


def test_similar_levels_are_pointed_out(frame):
    frame.loc["s0", "site"] = "A"
    assert "'A'" in Design.build(frame, "~ site").cautions()[0]
    assert not Design.build(frame, "~ ph").cautions()
