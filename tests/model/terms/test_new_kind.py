"""A new kind of term needs its class, and its name in `KINDS`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import flair_dask as fd
from flair_dask.model.terms import syntax
from flair_dask.model.terms.field import Field


class Near(Field):
    """Samples with like covariates are alike."""

    function, examples = "near", ("near(.)",)

    @classmethod
    def read(cls, words):
        return [cls((), tuple(name for name in words[2:-1:2] if name != "."))]

    def completed(self, unused):
        return replace(self, coordinates=self.coordinates or tuple(unused))

    def __str__(self):
        return self.name

    def points(self, samples, labels, fitted):
        return np.column_stack([samples[name] / fitted[name].std() for name in self.coordinates])


@pytest.mark.filterwarnings("ignore:The table has no sample ids")
def test_it_is_fitted_stored_and_predicts(fit, monkeypatch):
    monkeypatch.setattr(syntax, "KINDS", [*syntax.KINDS, Near])
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(-2, 2, (150, 3)), columns=["ph", "rain", "temp"])
    hump = 1.5 - frame.rain**2
    y = np.outer(hump, np.resize([2, -2], 40)) + rng.logistic(size=(150, 40)) > 0
    result = fd.open_fit(fit(y, frame, "~ ph + near(.)", k=1).path)
    assert "near(rain, temp)" in result.summary()
    low, middle, high = result.predict({"ph": [0] * 3, "rain": [-1.8, 0, 1.8], "temp": [0] * 3})
    assert (middle[::2] > np.maximum(low, high)[::2] + 0.3).all()
