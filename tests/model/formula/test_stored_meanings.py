"""A stored fit predicts with the meaning that its formula had when it was fitted."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import flair_dask as fd

# Release 0.2 wrote this fit and its predictions. Each term is now refused or means something else.
RELEASED = Path(__file__).parents[2] / "data" / "meanings-0.2.zip"
FORMULA = (
    "~ burnt/temp + I((temp>0)+(rain>0)) + season(m,1) + log1p(depth) + rain %in% stamp + (1|plot)"
)


@pytest.fixture
def folder(tmp_path):
    with zipfile.ZipFile(RELEASED) as archive:
        archive.extractall(tmp_path)
    return tmp_path


def test_a_released_fit_is_reused_and_predicts_as_it_did(fit, folder):
    reused = fit(folder / "y.csv", folder / "x.csv", FORMULA, k=1, out=folder / "fit.zarr")
    want = pd.read_csv(folder / "predicted.csv", index_col=0)
    np.testing.assert_allclose(reused.predict(folder / "new.csv"), want, atol=1e-5)


@pytest.mark.slow
def test_a_new_fit_keeps_todays(fit, folder):
    fit(folder / "y.csv", folder / "x.csv", "~ burnt / temp + stamp", k=1, out=folder / "new.zarr")
    opened = fd.open_fit(folder / "new.zarr")
    assert "burnt[False]:temp" in opened.beta.covariate
    dates = ["2021-03-15", 20210315]
    first, second = (opened.predict({"burnt": [False], "temp": [1], "stamp": [x]}) for x in dates)
    np.testing.assert_array_equal(first, second)
