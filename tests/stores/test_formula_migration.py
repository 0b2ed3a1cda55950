"""A formula of version 0.2 still gives the design that it gave then."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from flair_dask.model.design import Design
from flair_dask.stores.formula_migration import todays_formula
from flair_dask.stores.metadata import Encoding

_rng = np.random.default_rng(0)
FRAME = pd.DataFrame({name: _rng.normal(size=60) for name in ("temp", "rain", "lat", "a:b")})
FRAME = FRAME.assign(burnt=_rng.random(60) < 0.5, month=np.arange(60) % 12 + 1)
FRAME["stamp"] = 20210015 + 100 * FRAME.month
WARM, WET = FRAME.temp > 0, FRAME.rain > 0


def stored(formula, terms):
    """As version 0.2 recorded it, with one column for each term."""
    columns = ["Intercept", *terms]
    encoding = Encoding(
        formula=formula,
        variables=[*FRAME],
        columns=columns,
        terms={name: [number] for number, name in enumerate(columns)},
        levels={},
        centre=[],
        scale=[],
    )
    return Design.stored(FRAME, replace(encoding, equivalent_formula=todays_formula(encoding)))


@pytest.mark.parametrize(
    ("formula", "want"),
    [
        ("burnt / temp", {"burnt": FRAME.burnt, "burnt:temp": FRAME.burnt * FRAME.temp}),
        ("I(rain > 0):temp", {"I(rain > 0):temp": WET * FRAME.temp}),
        ("temp %in% rain", {"rain": FRAME.rain, "rain:temp": FRAME.rain * FRAME.temp}),
        ("I((temp>0)+(rain>0))", {"I((temp > 0) + (rain > 0))": WARM | WET}),
        ("I(-(temp>0))", {"I(-(temp > 0))": ~WARM}),
        ("exp(temp>0)", {"exp(temp > 0)": np.where(WARM, 2.71875, 1)}),
        ("stamp + `a:b`", {"stamp": FRAME.stamp, "`a:b`": FRAME["a:b"]}),
        ("{temp^2} + 2:rain", {"temp ** 2": FRAME.temp**2, "2:rain": 2 * FRAME.rain}),
    ],
)
def test_a_term_keeps_its_name_and_values(formula, want):
    design = stored(f"~ {formula}", want)
    assert (design.formula, design.columns[1:]) == (f"~ {formula}", [*want])
    raw = design.encode(FRAME) * design.scale + design.centre
    assert_allclose(raw[:, 1:], pd.DataFrame(want).astype(float), atol=1e-9)


def test_what_a_new_fit_would_refuse_or_read_as_dates_is_kept():
    formula = "~ season(month, 1) + C(month > 6, contr.treatment(1)) + serial(stamp)"
    terms = ["season(month, 1)", "C(month > 6, contr.treatment(1))"]
    design = stored(f"{formula} + space(lat, temp, degrees=True)", terms)
    serial, space = design.random_terms.places
    assert design.x.shape[1] == 4
    assert_allclose(serial.points[serial.codes, 1], FRAME.stamp)
    assert space.term.coordinates == ("lat", "temp")


def test_terms_that_are_long_once_written_out_are_not_refused():
    assert stored("~ temp", [f"I(temp * ('{'x' * 20_000}' > ''))"]).x.shape == (60, 2)
