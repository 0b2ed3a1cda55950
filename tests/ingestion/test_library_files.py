"""Files that each format's own library wrote."""

import functools
import shutil
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
import xlsxwriter

pytestmark = pytest.mark.filterwarnings("ignore:.*(Zarr V3|[Cc]onsolidated|zarr v2)")


@pytest.mark.parametrize("ids", [pd.RangeIndex(101, 104), pd.RangeIndex(3, name="plot")])
def test_parquet_ids_that_are_a_range(read, counts, tmp_path, ids):
    counts.set_axis(ids).to_parquet(tmp_path / "table")
    pd.DataFrame({"x": [3, 2, 1]}, ids[::-1]).to_parquet(tmp_path / "samples")
    survey = read(tmp_path / "table", tmp_path / "samples")
    assert survey.covariates["x"].to_dict() == dict(zip(map(str, ids), [1, 2, 3], strict=True))
    assert list(survey.species) == list(counts.columns)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "int32", "_FillValue": 999},
        {"dtype": "float32", "_FillValue": 1e20},
        {"dtype": "int32", "missing_value": 999, "scale_factor": 0.5},
    ],
)
def test_missing_cells_of_xarray(read, assert_holds, counts, tmp_path, version, encoding):
    counts = counts.mask(counts == 7)
    array = xr.DataArray(counts.rename_axis(index="sample", columns="otu"), name="reads")
    array.to_zarr(tmp_path / "z", zarr_format=version, encoding={"reads": encoding})
    assert_holds(read(tmp_path / "z"), counts)
    assert_holds(read(tmp_path / "z" / "reads"), counts)


def test_an_array_that_xarray_has_not_decoded(read):
    array = xr.DataArray([[0, 255], [3, 1]], attrs={"_FillValue": 255})
    assert read(array).y.values.tolist() == [[0, -1], [1, 1]]


@pytest.mark.parametrize("name", ["dense", "sparse"])
def test_anndata_in_zarr(read, assert_holds, counts, tmp_path, name):
    packed = Path(__file__).parents[1] / "data" / "anndata" / f"{name}.zip"
    shutil.unpack_archive(packed, tmp_path / "a.zarr")
    for path in (tmp_path / "a.zarr", tmp_path / "a.zarr" / "X"):
        survey = read(path)
        assert_holds(survey, counts)
        assert survey.covariates.to_dict("list") == {"site": [*"aba"], "ph": [5.5, 6, 7]}
        assert survey.taxonomy["genus"].tolist() == [*"ABCDE"]


def with_openpyxl(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


def with_xlsxwriter(path, rows):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(rows):
            sheet.write_row(number, 0, row)
    return path


@pytest.mark.parametrize("save", [with_openpyxl, with_xlsxwriter])
def test_formulas_that_were_never_calculated(read, refusal, tmp_path, save):
    path, rows = tmp_path / "book.xlsx", [["o1", 1, "=B2*2"], ["o2", 3, "=B3*2"]]
    message = refusal(save(path, [["otu", "a", "b"], *rows]), empty="absent")
    assert "Cell C2" in message
    assert "never calculated" in message
    assert "Cell C2" in refusal(np.eye(2), path)


def test_a_workbooks_errors_and_other_sheets(read, refusal, tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = "=1+1"
    counts = book.create_sheet("counts")
    for row in (["otu", "a", "b"], ["o1", 1, "#N/A"], ["o2", 2, 3]):
        counts.append(row)
    book.create_sheet("unused")
    book.save(path := tmp_path / "book.xlsx")
    assert read(path).y.values.tolist() == [[1, 1], [-1, 1]]
    assert "is empty" in refusal(path, sheet="unused")
    counts["B3"] = "#DIV/0!"
    book.save(path)
    assert "'#DIV/0!'" in refusal(path, empty="absent")
    counts["XFD1048576"] = "a stray note"
    book.save(path)
    assert "stray cells" in refusal(path)


def test_a_formula_with_its_value(read, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["otu", "a"])
        sheet.write(1, 0, "o1")
        sheet.write_formula(1, 1, "=2+3", value=5)
    assert read(tmp_path / "book.xlsx").depth.tolist() == [5]


def test_a_web_server_that_sends_only_whole_files(read, refusal, tmp_path, monkeypatch):
    values = np.random.default_rng(0).random((8, 90_000))  # more than one block of fsspec's
    pd.DataFrame(values.T, columns=[*"abcdefgh"]).rename_axis("otu").to_parquet(tmp_path / "t")
    assert (tmp_path / "t").stat().st_size > 5 * 2**20
    handler = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            survey = read(url := f"http://127.0.0.1:{server.server_port}/t")
            monkeypatch.setattr("flair_dask.ingestion.files.MOST_UNPACKED_BYTES", 2**20)
            assert "limit of 1 MiB. Download it yourself" in refusal(url)
            assert "does not exist" in refusal(f"{url}-lost")
        finally:
            server.shutdown()
    np.testing.assert_allclose(survey.depth, values.sum(axis=1))
