import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

from flair_dask.ingestion import table
from flair_dask.ingestion.formats import matrix, spill
from flair_dask.stores.survey import StoredSurvey


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        np.asfortranarray,
        np.ndarray.tolist,
        pd.DataFrame,
        xr.DataArray,
        scipy.sparse.csr_matrix,
        scipy.sparse.coo_array,
        lambda values: np.ma.array(np.nan_to_num(values, nan=-9), mask=np.isnan(values)),
        lambda values: pd.DataFrame(values).astype("Int64"),
        lambda values: dask.array.from_array(values, chunks=2),
    ],
)
def test_arrays_without_ids(read, assert_holds, counts, convert):
    values = counts.to_numpy(float, copy=True)
    values[1, 2] = np.nan
    survey = read(convert(values))
    assert_holds(survey, values, ids=False)
    assert (survey.samples[2], survey.species[4]) == ("sample_2", "species_4")
    assert not StoredSurvey.open(survey.path).metadata.has_sample_ids
    assert not StoredSurvey.open(survey.path).metadata.has_species_ids


def test_labels_and_orientation(read, assert_holds, counts):
    named = counts.rename_axis(index="sample", columns="species")
    assert_holds(read(counts), counts)
    assert_holds(read(counts.reset_index(names="sample_id")), counts)
    assert_holds(read(xr.DataArray(named.T)), counts)
    assert_holds(read(counts.T, species_in="rows"), counts)
    assert_holds(read(counts.T, pd.DataFrame({"x": [1, 2, 3]}, counts.index)), counts)
    assert_holds(read(scipy.sparse.csc_array(counts.T), species_in="rows"), counts, ids=False)


def test_the_callers_array_is_left_alone(read):
    values = np.array([[True, False], [True, True]])
    read(values, min_presences=2)
    assert values.tolist() == [[True, False], [True, True]]


def test_a_slice_of_a_survey_keeps_its_unobserved_cells(read, refusal):
    y = read(np.array([[1, np.nan, 0], [0, 2, 1]])).y
    assert read(y[:, 1:]).y.values.tolist() == [[-1, 0], [1, 1]]
    assert "negative" in refusal(y.values)


def test_row_chunks_are_turned_on_disk(read, assert_holds, monkeypatch):
    monkeypatch.setattr(matrix, "BAND_CELLS", 1)
    monkeypatch.setattr(matrix, "BLOCK_CELLS", 1)
    monkeypatch.setattr(table, "BLOCK_CELLS", 1000)
    monkeypatch.setattr(spill, "RUN_CELLS", 3000)
    values = np.random.default_rng(0).choice([0, 0, 1, 2.5, np.nan], (40, 500))
    assert_holds(read(dask.array.from_array(values, chunks=(7, 300))), values, ids=False)


def test_filters(read, counts):
    survey = read(counts, min_count=3, min_presences=2)
    assert survey.y.to_pandas().to_dict("list") == {"10.1": [1, 0, 1]}
    assert survey.depth.tolist() == [1206, 5, 100007]
    assert "2 counts below 3" in survey.summary()
    assert "Dropped 4 of 5 species" in survey.summary()


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (pd.DataFrame({"a": [1, -2]}, ["p", "q"]), {}, "-2 for sample 'q' and species 'a'"),
        (np.array([[np.nan, np.inf]]), {}, "inf for sample 'sample_0' and species 'species_1'"),
        (pd.DataFrame({"a": [1, 2]}, ["p", "p"]), {}, "duplicate sample ids"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), {}, "duplicate species ids: 'a'"),
        (pd.DataFrame({"a": [1], "site": ["x"]}), {}, "'site' do not hold counts"),
        (np.ones(3), {}, "two dimensions"),
        (np.ones((0, 3)), {}, "no samples"),
        (np.ones((3, 0)), {}, "no species"),
        (np.array([["1"]]), {}, "Give counts"),
        ({1, 2}, {}, "Cannot read a set"),
        (np.eye(2), {"min_count": 3}, "No count reaches --min-count"),
        (np.eye(2), {"min_presences": 2}, "--min-presences 2 (min_presences=2)"),
        (np.eye(2), {"min_presences": -1}, "must be a whole number"),
        (np.eye(2), {"species_in": "row"}, "'rows' or 'columns'"),
        (np.eye(2), {"encoding": "klingon"}, "not a text encoding"),
        (np.eye(2), {"min_counts": 1}, "Did you mean 'min_count'"),
    ],
)
def test_refusals(refusal, values, options, message):
    assert message in refusal(values, **options)
