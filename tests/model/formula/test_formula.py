"""What a formula means, and that it means the same for a sample whatever comes with it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import flair_dask as fd
from flair_dask.model.design import Design
from flair_dask.model.formula import functions

N = 18
NUMBERS = ["x", "Soil pH", "NO3_µM", "yield", "C", "log", "Soil.N", "temp_°C", "a`b"]
_rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {name: _rng.uniform(1, 3, N) for name in NUMBERS}
    | {
        "plot": np.tile([3, 1, 2], 6),
        "site": np.repeat(["b (wet)", "a"], 9),
        "grade": pd.Categorical.from_codes(np.arange(N) // 2 % 3, ["lo", "mid", "hi", "top"], True),
        "wet": _rng.random(N) < 0.5,
        "date": pd.Timestamp("2023-11-01") + pd.to_timedelta(np.arange(N) * 23, "D"),
    },
    [f"s{i}" for i in range(N)],
)


def filled(templates, *parts):
    return st.builds(str.format, st.sampled_from(templates), *parts)


UNARY = [f"{name}(abs({{}}) + 1)" for name in functions.MATHEMATICS if name != "exp"]
UNARY += ["exp({} / 9)", "center({})", "scale({})", "standardize({})", "I({})", "(-{})", "({})^2"]
BINARY = ["({} + {})", "({} * {})", "({0} * {0} - {1})", "(center({0}) * center({0}) / 2 + {1})"]
BASES = [
    "poly({}, 2)",
    "poly({}, 2, raw=TRUE)",
    "bs({}, df=3)",
    "scale(poly({}, 2))",
    "season({}, 1)",
]
BASES += [f"{name}({{}}, df=3, constraints='center')" for name in ("cc", "cr")]
BASES += ["center(bs({}, df=3))", "I({})", "{{{}}}", "I(center({}) > 0)", "C(center({}) > 0)"]
FACTORS = ["site", "grade", "wet", "C(plot)", "factor(plot)", "as.factor(grade)", "I(site)"]
FACTORS += ["I(grade > 'lo')", "C(grade <= 'mid')", "I(site == 'b (wet)')", "C(plot, contr.sum)"]
FACTORS += ["season(date)", "date", "C", "log", "`a``b`"]
columns = st.sampled_from(
    ["x", "`Soil pH`", "Q('Soil pH')", "NO3_µM", "`yield`", "C", "log", "Soil.N", "temp_°C"]
)
numbers = st.recursive(
    columns, lambda inner: filled(UNARY, inner) | filled(BINARY, inner, inner), max_leaves=3
)
factors = filled(BASES, numbers) | st.sampled_from(FACTORS)
formulas = filled(["~ {}", "~ {} + {}", "~ {} * {}", "~ {}:{}"], factors, factors)


def raw(formula, frame=FRAME, depth=None):
    design = Design.build(frame, formula, depth)
    return pd.DataFrame(design.x * design.scale + design.centre, frame.index, design.columns)


def test_the_formulas_below_use_every_function():
    text = " ".join([*UNARY, *BASES, *FACTORS])
    assert all(f"{name}(" in text for name in functions.MATHEMATICS | functions.TRANSFORMS)


def check_row_by_row(formula):
    try:
        design = Design.build(FRAME, formula)
    except fd.FlairError as error:
        if not any(reason in str(error) for reason in ("collinear", "constant", "too many")):
            raise
        assume(False)
    # A file of new samples holds plain text, with no memory of the other levels or their order.
    new = FRAME.astype({"grade": str})
    rows = [design.encode(new.iloc[[row]]) for row in range(N)]
    assert_allclose(np.vstack(rows), design.x, atol=1e-8)


@settings(max_examples=12)
@given(formulas)
@example("~ I(center(x) * center(x)) + I(scale(`Soil pH`) * center(`Soil pH`))")
@example("~ I(grade > 'lo') + C + C(plot)")
def test_rows_encoded_one_at_a_time_give_the_fitted_design(formula):
    check_row_by_row(formula)


@pytest.mark.slow
@settings(max_examples=150)
@given(formulas)
def test_rows_encoded_one_at_a_time_for_many_formulas(formula):
    check_row_by_row(formula)


@pytest.mark.parametrize(
    ("term", "name", "want"),
    [
        ("I(center(x)*center(x))", "I(center(x) * center(x))", (FRAME.x - FRAME.x.mean()) ** 2),
        ("log(NO3_µM)", "log(NO3_µM)", np.log(FRAME["NO3_µM"])),
        ("log(NO3_\N{GREEK SMALL LETTER MU}M)", "log(NO3_µM)", np.log(FRAME["NO3_µM"])),
        ("log(`yield`)", "log(`yield`)", np.log(FRAME["yield"])),
        ("log + log(log)", "log(log)", np.log(FRAME["log"])),
        ("sqrt(Soil.N)", "sqrt(Soil.N)", np.sqrt(FRAME["Soil.N"])),
        ("C + C(plot)", "C(plot)[T.3.0]", FRAME["plot"] == 3),
        ("I(grade > 'lo')", "I(grade > 'lo')", FRAME.grade != "lo"),
        ("I(1.5 < x < 2.5)", "I(1.5 < x < 2.5)", FRAME.x.between(1.5, 2.5)),
        ("I(1 - 2*x^2/10^3)", "I(1 - 2 * x ** 2 / 10 ** 3)", 1 - FRAME.x**2 / 500),
        ("I(-x^2)", "I(-x ** 2)", -(FRAME.x**2)),
        ("(x + C)^2", "x:C", FRAME.x * FRAME.C),
        ("as.factor(plot)", "as.factor(plot)[T.2.0]", FRAME["plot"] == 2),
        ("factor(plot, c(3, 2, 1))", "factor(plot, c(3, 2, 1))[T.1]", FRAME["plot"] == 1),
        ("poly(x, 2, raw=TRUE)", "poly(x, 2, raw=True)[1]", FRAME.x**2),
        ("scale(x, scale=FALSE)", "scale(x, scale=False)", FRAME.x - FRAME.x.mean()),
    ],
)
def test_a_term_has_its_name_and_values(term, name, want):
    assert_allclose(raw(f"~ {term}")[name], want.astype(float), atol=1e-12)


def test_a_dot_is_the_covariates_without_depth():
    frame, depth = FRAME[["x", "Soil pH", "a`b"]], np.arange(1.0, N + 1)
    everything = ["Intercept", "x", "Soil pH", "a`b"]
    assert [*raw("~ .", frame, depth)] == [*raw(None, frame, depth)] == everything
    assert [*raw("~ . - x + log(depth)", frame, depth)] == [
        "Intercept",
        "Soil pH",
        "a`b",
        "log(depth)",
    ]
    assert raw("~ .^2", frame, depth).shape[1] == 7
    assert [*raw("~ .", frame.assign(depth=depth), depth)] == [*everything, "depth"]
    assert [*raw("~ . + log(depth)", frame[[]], depth)] == ["Intercept", "log(depth)"]


def test_a_stored_fit_predicts_each_row_as_it_would_among_all(fit):
    y = np.random.default_rng(1).random((N, 12)) < 0.5
    frame = FRAME[["x", "grade"]]
    result = fit(y, frame, "~ . - grade + I(grade > 'lo') + I(center(x) * center(x))", k=1)
    assert "depth" not in result.beta.covariate
    together = result.predict(frame).values
    for row in (0, 2):
        assert_allclose(result.predict(frame.iloc[[row]]), together[[row]], atol=1e-6)
