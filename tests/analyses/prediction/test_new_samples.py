"""The ids, places and times of the samples to predict at."""

import numpy as np
import pandas as pd
import pytest

import flair_dask as fd

GRID = pd.DataFrame({"ph": 0.0, "east": [10.0, 90.0], "north": 50.0, "day": [3, 4], "plot": "p1"})


@pytest.fixture(scope="module")
def result(fit):
    rng = np.random.default_rng(0)
    samples = pd.DataFrame(100 * rng.random((60, 2)), columns=["east", "north"])
    samples = samples.assign(ph=rng.normal(size=60), reads=rng.permutation(60), month=1)
    samples = samples.assign(day=np.arange(60) // 6, plot=[f"p{i % 6}" for i in range(60)])
    formula = "~ ph + space(east, north) + serial(day, by=plot)"
    y = rng.random((60, 12)) < 0.5
    return fit(y, samples, formula, k=1, options=fd.Options(tolerance=0.03))


def ids_of(found):
    return found["sample"].values.tolist()


@pytest.mark.parametrize(("header", "place"), [("cell", 0), ("Pixel ID", 3), ("square", 0)])
def test_a_grid_keeps_its_numbers(result, tmp_path, header, place):
    grid, path = GRID.copy(), tmp_path / "grid.csv"
    grid.insert(place, header, [5018, 5017])
    grid.to_csv(path, index=False)
    for source in (grid, path, grid.to_dict("list"), grid.astype({header: float})):
        assert ids_of(result.predict(source)) == ["5018", "5017"]
    assert ids_of(result.richness(path, level=0.9)) == ["5018", "5017"]


def test_only_row_numbers_give_way_to_cells(result, tmp_path):
    grid, path = GRID.assign(cell=["007", "08"]), tmp_path / "grid.csv"
    grid.to_csv(path)
    assert ids_of(result.predict(path)) == ["007", "08"]
    assert ids_of(result.predict(grid[1:])) == ["08"]
    assert ids_of(result.predict(grid.assign(sample_id=[1, 2]))) == ["1", "2"]
    for covariate in ("reads", "elevation"):
        assert ids_of(result.predict(pd.DataFrame({covariate: [5, 9]}).join(GRID))) == [0, 1]


@pytest.mark.parametrize(
    "renamed",
    [
        {"east": "x", "north": "y"},
        {"east": "decimalLongitude", "north": "decimalLatitude"},
        {"east": "East", "north": "North"},
        {"east": "ost", "north": "nord"},
        {"north": "y"},
        {"day": "time"},
        {"day": "tag"},
    ],
)
def test_coordinates_under_other_names_are_refused(result, renamed):
    for call in (result.predict, result.richness):
        with pytest.raises(fd.FlairError, match=", ".join(map(repr, renamed))):
            call(GRID.rename(columns=renamed))


def test_a_map_does_not_drop_space(result):
    with pytest.raises(fd.FlairError, match="needs 'east', 'north'"):
        result.plot.map(GRID.rename(columns={"east": "x", "north": "y"}), coordinates=("x", "y"))


def test_a_term_without_its_columns_is_averaged_over_and_said(result):
    with pytest.warns(UserWarning, match="averaged over") as said:
        found = result.predict(GRID[["ph"]].assign(month=4, reads=[20, 30])).values
    assert [str(each.message).split(", so")[0] for each in said] == [
        "The new samples have no 'east', 'north'",
        "The new samples have no 'plot', 'day'",
    ]
    np.testing.assert_array_equal(found[0], found[1])
