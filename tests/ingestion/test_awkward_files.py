"""One table of 6 samples, 4 species and 11 presences, as many tools write it."""

import csv
import json
import re
from pathlib import Path

import pandas as pd
import pytest

FOLDER = Path(__file__).parents[1] / "data" / "awkward"
CASES = pd.read_csv(FOLDER / "CASES.tsv", sep="\t", quoting=csv.QUOTE_NONE).fillna("")


@pytest.mark.parametrize(
    "case",
    list(CASES.itertuples()),
    ids=lambda case: case.taxonomy or f"{case.table} {case.covariates}",
)
def test_each_is_read_without_a_refusal(read, case):
    table, covariates, taxonomy = (
        FOLDER / name if name else None for name in (case.table, case.covariates, case.taxonomy)
    )
    survey = read(table, covariates, taxonomy=taxonomy, **json.loads(case.options))
    assert survey.shape == (6, 4)
    assert survey.y.to_pandas().sort_index().sum(axis=1).tolist() == [2, 2, 2, 2, 2, 1]
    assert sorted(survey.samples) == [f"pond{letter}" for letter in "ABCDEF"]
    if case.also:
        name, row, wanted = re.fullmatch(r"(\w+)\[(\d+)\]=(.*)", case.also).groups()
        known = survey.covariates if name in survey.covariates else survey.taxonomy
        values = known.astype(object).iloc[int(row)].fillna("").astype(str)
        assert (values[values != ""].iloc[-1] if name == "lowest" else values[name]) == wanted
