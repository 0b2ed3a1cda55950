"""The warning about ignored groups tells a label from a measurement."""

import numpy as np
import pandas as pd
import pytest

from flair_dask.model.design import Design
from flair_dask.model.terms.forgotten_groups import ignored_groups

RNG = np.random.default_rng(0)
SITE = np.arange(400) % 40
SCORES = RNG.normal(size=(40, 2))[SITE] + RNG.normal(size=(400, 2))
SCATTERED = RNG.choice(10**6, 40, replace=False)[SITE]


def caution(name, values):
    return "".join(ignored_groups(Design.build(pd.DataFrame({name: values}), "~ 1"), SCORES))


@pytest.mark.parametrize(("name", "values"), [("where", SITE + 101), ("subject_id", SCATTERED)])
def test_numbers_can_be_labels(name, values):
    assert f"Add + (1 | {name})" in caution(name, values)


@pytest.mark.parametrize(("name", "values"), [("altitude", SCATTERED), ("raw_reads", SITE)])
def test_a_measurement_of_each_site_is_not_advised_as_the_group(name, values):
    assert "looks like a measurement" in caution(name, values)
    assert f"(1 | {name})" not in caution(name, values)


def test_a_count_that_often_occurs_once_is_no_group():
    assert not caution("library", SCATTERED + np.arange(400) * (np.arange(400) < 120))
