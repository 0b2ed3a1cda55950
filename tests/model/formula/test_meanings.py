"""A formula fits what R and the user take it to mean, or is refused."""

import itertools

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from flair_dask import FlairError
from flair_dask.model.design import Design
from flair_dask.model.formula import matrix
from flair_dask.model.formula import parsing as formulas
from flair_dask.values.labels import near_misses

N = 60
_rng = np.random.default_rng(0)
DAYS = pd.Timestamp("2021-01-01") + pd.to_timedelta(_rng.integers(0, 1000, N), "D")
FRAME = pd.DataFrame(
    {name: _rng.normal(size=N) for name in ("temp", "rain", "lat", "Longitude")}
    | {name: _rng.random(N) < 0.5 for name in ("burnt", "wet")}
    | {
        "site": np.tile(["a", "b", "c"], 20),
        "plot": np.repeat([2, 3, 5, 7], 15),
        "date": DAYS,
        "stamp": DAYS.strftime("%Y%m%d").astype(int),
        "yymmdd": DAYS.strftime("%y%m%d").astype(int),
        "yyyymm": DAYS.strftime("%Y%m").astype(int),
        "ddmmyyyy": DAYS.strftime("%d%m%Y").astype(int),
        "m": DAYS.month,
        "week": DAYS.day_of_year // 7,
        "year": DAYS.year,
        "doy": DAYS.day_of_year,
    }
)


def raw(formula, frame=FRAME):
    design = Design.build(frame, formula)
    assert_allclose(design.encode(frame.iloc[[3]]), design.x[[3]], atol=1e-9)
    return pd.DataFrame(design.x * design.scale + design.centre, columns=design.columns)


@pytest.mark.parametrize(
    "formula",
    ["burnt / temp", "burnt:temp", "site:burnt", "burnt / site", "burnt * wet", "burnt / wet"],
)
def test_true_and_false_span_what_yes_and_no_do(formula):
    words = FRAME.assign(**{x: np.where(FRAME[x], "yes", "no") for x in ("burnt", "wet")})
    found, want = raw(f"~ {formula}"), raw(f"~ {formula}", words)
    assert found.shape == want.shape
    assert np.linalg.matrix_rank(np.hstack([found, want]), 1e-8) == want.shape[1]


def test_a_logical_keeps_its_name_where_one_column_will_do():
    assert [*raw("~ burnt * temp")] == ["Intercept", "burnt", "temp", "burnt:temp"]
    assert [*raw("~ scale(temp) + burnt:temp")][1:] == ["scale(temp)", "burnt:temp"]
    assert raw("~ I(rain > 0) / temp").shape[1] == 4


@pytest.mark.parametrize(
    ("term", "want"),
    [
        ("I((temp > 0) + (rain > 0))", (FRAME.temp > 0) * 1 + (FRAME.rain > 0)),
        ("I((temp > 0) - (rain > 0))", (FRAME.temp > 0) * 1 - (FRAME.rain > 0)),
        ("I(-(temp > 0))", (FRAME.temp > 0) * -1),
        ("exp(temp > 0)", np.exp((FRAME.temp > 0) * 1)),
        ("temp %in% rain", FRAME.temp * FRAME.rain),
    ],
)
def test_values_are_rs(term, want):
    assert_allclose(raw(f"~ {term}").iloc[:, 1:].T, [want], atol=1e-12)


def test_in_binds_more_tightly_than_a_star():
    assert [*raw("~ lat * temp %in% rain")][1:] == ["lat", "rain:temp", "lat:rain:temp"]


@pytest.mark.parametrize("text_type", [None, object, str, "string"])
def test_a_time_span_is_in_days(text_type):
    spans = pd.to_timedelta(FRAME.doy * 12, "h")
    written = spans.map(str).astype(text_type) if text_type else spans
    assert_allclose(raw("~ since", FRAME.assign(since=written)).since, FRAME.doy / 2)


@pytest.mark.parametrize("kind", [int, float, str])
def test_dates_run_together_are_dates(kind):
    frame = FRAME.astype({"stamp": kind})
    assert_allclose(raw("~ season(stamp)", frame), raw("~ season(date)"), atol=1e-9)
    places = [
        Design.build(frame, f"~ serial({x})").random_terms.places[0] for x in ("stamp", "date")
    ]
    assert_allclose(places[0].points, places[1].points)


def test_such_a_date_is_a_number_where_it_is_compared_with_one():
    assert_allclose(raw("~ stamp"), raw("~ date"))
    assert_allclose(raw("~ I(stamp > 20220101)").iloc[:, 1], DAYS > "2022-01-01", atol=1e-12)
    assert_allclose(raw("~ season(doy)"), raw("~ season(date)"), atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("season(m)", "look like months"),
        ("season(week)", "look like weeks"),
        ("season(year)", "look like years"),
        ("season(yymmdd)", "look like dates"),
        ("season(ddmmyyyy)", "look like dates"),
        ("serial(yyyymm)", "look like dates"),
        ("serial(yymmdd, by=site)", "look like dates"),
        ("space(lat, Longitude, degrees=True)", r"write space\(Longitude, lat"),
        ("space(temp, Longitude, degrees=True)", "Longitude comes first"),
        ("C(plot, contr.treatment(3))", r"Treatment\(3\)"),
        ("C(plot, contr.treatment(base=2))", r"Treatment\(2\)"),
        ("(temp + rain)^lat", "positive integer"),
    ],
)
def test_misreadings_are_refused(formula, message):
    with pytest.raises(FlairError, match=message):
        Design.build(FRAME, f"~ {formula}")


def test_the_advised_forms_work():
    assert "C(plot, Treatment(3))[T.2.0]" in raw("~ C(plot, Treatment(3))")
    assert_allclose(
        raw("~ season(30.4 * m - 15, 1)").iloc[:, 1],
        np.cos(2 * np.pi * (30.4 * FRAME.m - 15) / 365),
    )


@pytest.mark.parametrize("power", [1, 2, 3, 5])
def test_powers_keep_formulaics_order(power):
    text = f"~ (d + b:e + c + a)^{power}"
    assert [*map(str, formulas.parse(text, "abcde").terms)] == [*map(str, formulaic.Formula(text))]


def test_high_powers():
    assert raw("~ (temp + rain + lat)^1200").shape[1] == 8
    names = [f"x{j}" for j in range(30)]
    for text in ("~ .^12", "~ " + " * ".join(names)):
        with pytest.raises(FlairError, match="more than 2,000 terms"):
            formulas.parse(text, names)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ a * b", "160,000 columns, too many for 5,000"),
        ("~ C(c)", "2,500 columns.*limit is 1,000"),
    ],
)
def test_a_wide_design_is_refused_before_it_is_made(monkeypatch, formula, message):
    rows = np.arange(5000)
    frame = pd.DataFrame({"a": rows % 400, "b": rows // 5 % 400}).astype(str).add("x")
    monkeypatch.delattr(matrix, "_matrix")
    with pytest.raises(FlairError, match=message):
        Design.build(frame.assign(c=rows // 2), formula)


def test_the_count_of_columns_is_exact(monkeypatch):
    counts, count = [], matrix.count_columns
    monkeypatch.setattr(matrix, "count_columns", lambda *x: counts.append(count(*x)) or counts[-1])
    factors = ["site", "poly(temp, 2)", "bs(rain, df=3)", "C(plot)", "season(date, 1)"]
    for (first, second), sign in zip(itertools.combinations(factors, 2), itertools.cycle("*:/")):
        assert len(Design.build(FRAME, f"~ {first} {sign} {second}").columns) == counts[-1]


@pytest.mark.parametrize(
    "term", ["not collected", "Not_Applicable", "missing: control", "?", "n/a"]
)
@pytest.mark.parametrize("formula", ["~ site", "~ (1 | site)"])
def test_a_missing_term_is_pointed_out(term, formula):
    (caution,) = Design.build(FRAME.replace({"site": {"c": term}}), formula).cautions()
    assert f"{term!r} (20 rows)" in caution


def test_a_treatment_is_no_missing_term():
    frame = FRAME.replace({"site": {"a": "none", "b": "not grazed", "c": "Na"}})
    assert not Design.build(frame, "~ site").cautions()


def test_near_misses():
    known = ["s7", "s12", "pondA", "Río Claro", "Wytham", "2021-02-06 00::00::00"]
    meant = {"S 07": "s7", "rio_claro": "Río Claro", "Wythham": "Wytham", "06/02/2021": known[-1]}
    assert near_misses([*meant, "s21", "s1.2", "pondB", "07/02/2021"], known) == meant
