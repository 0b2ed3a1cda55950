import numpy as np
import pandas as pd
import pytest

from flair_dask.ingestion.annotations.covariates import read_covariate_table
from flair_dask.read_options import ReadOptions
from flair_dask.values.columns import similar_levels, stray_values


@pytest.fixture
def column(write):
    def column(*cells, **options):
        content = "id\tx\n" + "".join(f"s{i}\t{cell}\n" for i, cell in enumerate(cells))
        return read_covariate_table(write(content), ReadOptions(**options))["x"]

    return column


def test_samples_are_matched_by_id(read, write):
    table = pd.DataFrame(np.eye(3), ["10.1", "10.10", "7"])
    for header in ("sample_id", "#SampleID", "", "core"):
        survey = read(table, write(f"{header},x\n7,3\n10.10,2\nspare,0\n10.1,1\n"))
        assert survey.covariates.to_dict("list") == {"x": [1, 2, 3]}
        assert "not in the table: 'spare'" in survey.summary()
    assert read(table, write("core,x\n7,3\n10.10,2\n10.1,1\n")).covariates["x"].tolist() == [
        1,
        2,
        3,
    ]


def test_words_in_rows_left_out_do_not_make_a_factor(read, write):
    path = write("id,ph,site\na,5,x\nblank,not applicable,y\nb,6,z\n")
    covariates = read(pd.DataFrame(np.eye(2), ["a", "b"]), path).covariates
    assert covariates.to_dict("list") == {"ph": [5, 6], "site": ["x", "z"]}


def test_ids_in_frames(read):
    table = pd.DataFrame(np.eye(2), ["1", "2"])
    for frame in (
        pd.DataFrame({"x": [20, 10]}, [2, 1]),
        pd.DataFrame({"x": [20, 10], "Sample ID": [2.0, 1.0]}),
        pd.DataFrame({"x": [10, 20], "sample_id": ["1", "2"]}).iloc[::-1],
        pd.DataFrame({"x": [20, 10], "core": ["2", "1"]}),
    ):
        assert read(table, frame).covariates.to_dict("list") == {"x": [10, 20]}


def test_without_ids_samples_are_matched_by_position(read, refusal, counts):
    survey = read(counts, np.array([[1, 5, 0], [1, 6, 1], [1, 7, 0]]))
    assert survey.covariates.to_dict("list") == {"x1": [5, 6, 7], "x2": [0, 1, 0]}
    assert "matched by position" in survey.summary()
    assert list(read(counts, [5, 6, 7]).covariates) == ["x1"]
    assert read(counts, np.ones(3)).covariates.shape == (3, 0)
    assert "2 rows and the table has 3 samples" in refusal(counts, [5, 6])


def test_samples_that_are_not_shared(read, refusal, assert_holds, counts):
    frame = pd.DataFrame({"x": [1, 2, 3]}, ["Såmple 3", "S.2", "007"])
    message = refusal(counts, frame)
    assert all(part in message for part in ("'S-2'", "'S.2'", "check.names", "--shared-samples"))
    survey = read(counts, frame, shared_samples=True)
    assert_holds(survey, counts.drop("S-2"))
    assert survey.covariates["x"].tolist() == [3, 1]
    assert "read them as numbers" in refusal(counts, frame.set_axis(["Såmple 3", "S-2", 7]))
    assert "duplicate sample ids" in refusal(counts, frame.set_axis(["007", "007", "S-2"]))
    assert "3 of the table's 3" in refusal(counts, frame.set_axis([*"abc"]), shared_samples=True)


def test_qiime_metadata(write):
    content = (
        "sample-id\tmonth\tday\tnote\n#q2:types\tcategorical\n# x\t\t\ty\na\t1\t2\nb\t10\t3\tok\n"
    )
    frame = read_covariate_table(write(content))
    assert frame.dtypes.map(str).tolist() == ["category", "int64", str(pd.Series(["text"]).dtype)]
    assert frame["month"].to_dict() == {"a": "1", "b": "10"}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("site,ph\nnorth,5.5\n", {"site": ["north"], "ph": [5.5]}),
        ("Soil pH\n5\n6\n", {"Soil pH": [5, 6]}),
        ("site\nNorth field\nSouth field\n", {"site": ["North field", "South field"]}),
        ("ph\n5,5\n6,5\n", {"ph": [5.5, 6.5]}),
    ],
)
def test_new_samples_need_no_ids(write, content, expected):
    pd.testing.assert_frame_equal(read_covariate_table(write(content)), pd.DataFrame(expected))


def test_invalid_covariate_files(refusal, write, counts):
    assert "more than one column named 'x'" in refusal(counts, write("id,x,x\na,1,2\n"))
    assert "line 3" in refusal(counts, write("id,x,y\na,1,2\nb,1\nc,1,2\n"))
    assert "no sample id on line 3" in refusal(counts, write("id,x\na,1\n,2\n"))


@pytest.mark.parametrize(
    ("cells", "strays"),
    [
        (["5.5", "n/a", "7", "NA"], ["n/a"]),
        (["<0.1", "<0.1", "<0.1", "0.3"], ["<0.1"]),
        (["missing", "missing", "missing", "4"], ["missing"]),
        (["5%", "7%"], ["5%", "7%"]),
        (["1,234", "12"], ["1,234"]),
        (["2020-01-02", "spring", "2020-03-04"], ["spring"]),
        (["01/02/2024", "03/04/2024"], ["01/02/2024", "03/04/2024"]),
        (["north", "south", "3"], []),
        (["none", "low", "high"], []),
    ],
)
def test_stray_values_keep_a_column_as_text(column, cells, strays):
    values = column(*cells)
    assert values.dtype == pd.Series(["text"]).dtype
    assert stray_values(values) == strays
    assert stray_values(values.astype("category")) == []


def test_slips_are_pointed_out(read, counts):
    frame = pd.DataFrame({"ph": [5.5, "n/a", 7], "site": ["Wet wood", "wetwood", "dry"]})
    summary = read(counts, frame).summary()
    assert "'ph' is kept as text because of 'n/a'" in summary
    assert "'Wet wood', 'wetwood'" in summary
    assert similar_levels(frame["site"]) == [["Wet wood", "wetwood"]]


def test_numbers(column):
    assert column("1,234", "5,5").tolist() == [1.234, 5.5]
    assert column("1,234.5", "−2", "1e+05").tolist() == [1234.5, -2, 1e5]
    assert column("1,234", "12", decimal=".").tolist() == [1234, 12]
    assert column("TRUE", "NA", "FALSE").tolist() == [True, pd.NA, False]


@pytest.mark.parametrize(
    "cells",
    [
        ("2024-02-01", "2024/11/25"),
        ("01/02/2024", "25/11/2024"),
        ("2/1/24", "11/25/24"),
        ("1.2.2024", "25.11.2024"),
        ("1-Feb-2024", "November 25, 2024"),
        ("2024-02-01T00:00:00+09:00", "2024-11-25 00:00Z"),
    ],
)
def test_dates(column, cells):
    assert column(*cells, "").tolist() == [*pd.to_datetime(["2024-02-01", "2024-11-25"]), pd.NaT]


def test_missing_values_in_qiime_metadata(write):
    content = (
        "id\tregion\tph\tnote\n#q2:types\tcategorical\tnumeric\n"
        "#q2:missing\tINSDC:missing\tINSDC:missing\tblank\n"
        "a\tNA\tnot collected\tmissing\nb\tnot provided\t7\tfine\n"
    )
    frame = read_covariate_table(write(content))
    assert frame.isna().values.tolist() == [[False, True, False], [True, False, False]]
    assert frame["ph"].dtype == float
    short = read_covariate_table(write("sample-id\tsite name\tph\na\tOld mill\nb\nc\tx\t7\n"))
    assert short.count().to_dict() == {"site name": 2, "ph": 1}


def test_full_rows_of_comments_above_the_header(write):
    frame = read_covariate_table(
        write("# unit,-,m\n# section,a,b\ncore,site,depth\nc1,x,5\nc2,y,6\n")
    )
    assert frame.to_dict("list") == {"core": ["c1", "c2"], "site": ["x", "y"], "depth": [5, 6]}


@pytest.mark.parametrize("second", ["tube 1", "tube 2"])
def test_ids_in_a_column_that_is_not_named_like_them(read, write, second):
    runs = write(f"Run,Sample Name,x\nSRR2,{second},2\nSRR1,tube 1,1\n", "runs.csv")
    covariates = read(write(",SRR1,SRR2\no1,1,0\n"), runs).covariates
    assert covariates.to_dict("list") == {"x": [1, 2], "Sample Name": ["tube 1", second]}


def test_a_spreadsheets_day_numbers_are_dates(read, write):
    path = write("id,collection_date,reads\na,45323,45323\nb,,45000\n")
    for frame in (
        read_covariate_table(path),
        read(pd.DataFrame(np.eye(2), [*"ab"]), path).covariates,
    ):
        assert frame["collection_date"].tolist() == [pd.Timestamp("2024-02-01"), pd.NaT]
        assert frame["reads"].tolist() == [45323, 45000]


def test_matching_by_position_is_a_warning(read, counts):
    with pytest.warns(UserWarning, match="samples were matched by position"):
        read(counts, [5, 6, 7])


def test_parquets_unmarked_strings_are_text(tmp_path):
    pd.DataFrame({"soil": ["lös".encode(), None]}).to_parquet(path := tmp_path / "x.parquet")
    assert read_covariate_table(path).soil.fillna("").tolist() == ["lös", ""]


def test_a_feather_file_is_named(refusal, tmp_path):
    pd.DataFrame({"ph": [6, 7]}).to_feather(path := tmp_path / "x.feather")
    assert "Save it as Parquet" in refusal(np.eye(2), path)


@pytest.mark.parametrize("slip", ["9999-12-31", "0221-03-15"])
def test_a_date_in_an_impossible_year_is_pointed_out(read, counts, slip):
    covariates = pd.DataFrame({"day": ["2021-03-14", slip, "2021-03-16"]}, counts.index)
    survey = read(counts, covariates)
    assert survey.covariates.day.tolist() == covariates.day.tolist()
    assert "'day' is kept as text" in survey.summary()
