import bz2
import csv
import gzip
import io
import lzma
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import flair_dask as fd
from flair_dask.ingestion import opening
from flair_dask.ingestion.annotations.covariates import read_covariate_table
from flair_dask.ingestion.text import batches, cells, decoding

TABLE = [["#OTU ID", "007", "Såmple 2"], ["1e5", "0", "1.5"], ["NA", "1200", "NA"]]
EXPECTED = pd.DataFrame({"1e5": [0, 1.5], "NA": [1200, np.nan]}, ["007", "Såmple 2"])
COVARIATES = [["sample_id", "Soil pH", "site"], ["007", "5.5", "Süd"], ["Såmple 2", "NA", "N"]]


def joined(rows, delimiter="\t", end="\n", cell="{}"):
    return "".join(delimiter.join(map(cell.format, row)) + end for row in rows)


SAVED_AS = {
    "plain": lambda rows: joined(rows).encode(),
    "bom": lambda rows: joined(rows, ",").encode("utf-8-sig"),
    "utf16": lambda rows: joined(rows, end="\r\n").encode("utf-16"),
    "utf16 without a mark": lambda rows: joined(rows).encode("utf-16-be"),
    "windows": lambda rows: joined(rows, ",", "\r\n").encode("cp1252"),
    "bare cr": lambda rows: joined(rows, end="\r").encode(),
    "no last newline": lambda rows: joined(rows).rstrip().encode(),
    "decimal commas": lambda rows: joined(rows, ";").replace(".", ",").encode(),
    "excel hint": lambda rows: ("sep=|\n" + joined(rows, "|")).encode(),
    "title": lambda rows: ("Survey of 2024, final\n\n" + joined(rows, ",")).encode(),
    "padded title": lambda rows: joined([["Survey", "", ""], *rows], ",").encode(),
    "two headers": lambda rows: joined([["About", "", "Values"], *rows], ",").encode(),
    "comments": lambda rows: ("# made by x\n" + joined(rows) + "# end\n").encode(),
    "empty rows": lambda rows: joined(rows, ",", "\n\n,,\n").encode(),
    "empty columns": lambda rows: joined([["", *row, ""] for row in rows], ",").encode(),
    "padding": lambda rows: joined(rows, ",", cell=" {}\u00a0").encode(),
    "quotes": lambda rows: joined(rows, ", ", cell='"{}"').encode(),
    "aligned": lambda rows: joined(rows, "   ", cell='"{}"').encode(),
    "decomposed": lambda rows: joined(rows).replace("å", "a\u030a").encode(),
    "gzip": lambda rows: gzip.compress(joined(rows).encode("utf-16")),
    "bzip2": lambda rows: bz2.compress(joined(rows).encode()),
    "xz": lambda rows: lzma.compress(joined(rows).encode()),
}


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_files_as_people_save_them(read, write, assert_holds, save):
    survey = read(write(save(TABLE)), write(save(COVARIATES), "samples.txt"))
    assert_holds(survey, EXPECTED)
    expected = pd.DataFrame({"Soil pH": [5.5, np.nan], "site": ["Süd", "N"]}, survey.samples)
    pd.testing.assert_frame_equal(survey.covariates, expected)


@pytest.mark.parametrize(
    "content",
    [
        '"a" "b c"\n"s1" 1e+05 NA\n"s2" 0 1\n',
        "a\tb c\ns1\t1.000E+05\tNA\ns2\tFALSE\tTRUE\n",
        '"","a","b c"\n"s1",1e+05,NA\n"s2",0,1\n',
        '"";"a";"b c"\n"s1";1,0e+05;NA\n"s2";0;1\n',
        '"","sample","a","b c"\n"1","s1",100000,NA\n"2","s2",0,1\n',
        "a,b c,Total,sample_id\n100 000,NA,9,s1\n0,1,1,s2\n9,9,9,Total\n",
    ],
)
def test_what_r_and_spreadsheets_write(read, write, assert_holds, content):
    expected = pd.DataFrame({"a": [1e5, 0], "b c": [np.nan, 1]}, ["s1", "s2"])
    assert_holds(read(write(content), species_in="columns"), expected)


def test_a_short_header_over_a_mostly_empty_last_column(read, write):
    options = {"species_in": "rows", "empty": "absent"}
    rows = "a\tb\no1\t1\t\no2\t2\t\n"
    assert read(write(rows + "o3\t0\t4\n"), **options).depth.to_dict() == {"a": 3, "b": 4}
    assert "took 'a' as the header of the first column" in read(write(rows), **options).summary()


def test_a_matrix_without_row_ids(read, write):
    survey = read(write("a,b\n0,1\n1,1\n0,0\n"), species_in="columns")
    assert survey.y.to_pandas().to_dict("list") == {"a": [0, 1, 0], "b": [1, 1, 0]}


@pytest.mark.parametrize("header", ["taxonomy", "Consensus Lineage"])
def test_qiime_classic(read, write, header):
    content = (
        f"# Constructed from biom file\n#OTU ID\t1\t2\tnote\t{header}\n"
        'o1\t3.0\t0.0\ta 5" core\tk__Fungi; p__Ascomycota; g__\no2\t0.0\t0.01\tok\tUnassigned\n'
    )
    survey = read(write(content))
    assert survey.y.values.tolist() == [[1, 0], [0, 1]]
    assert survey.taxonomy.to_dict("list") == {
        "kingdom": ["Fungi", ""],
        "phylum": ["Ascomycota", ""],
    }
    assert f"annotations: 'note', '{header}'" in survey.summary()


def test_orientation(read, refusal, write):
    sequences = write(f",{'ACGT' * 10},{'TTGA' * 10}\ns1,1,0\n", "dada2.csv")
    assert read(sequences).shape == (1, 2)
    table = write(",a,b,c\nx-1,1,0,1\nx-2,0,1,1\n")
    assert "--species-in rows (species_in='rows')" in refusal(table)
    assert read(table, pd.DataFrame({"t": [1, 2]}, ["x-2", "x-1"])).shape == (2, 3)
    assert read(table, pd.DataFrame({"t": [1, 2, 3]}, list("abc"))).shape == (3, 2)
    assert "both axes" in refusal(table, pd.DataFrame({"t": [1, 2]}, ["a", "x-1"]))
    assert "check.names" in refusal(table, pd.DataFrame({"t": [1, 2]}, ["x.1", "x.2"]))
    assert "--species-in" in refusal(table, np.arange(2))
    flipped = write("otu_id,a,b,c\ns1,1,0,1\n", "flipped.csv")
    assert read(flipped, pd.DataFrame({"t": [1]}, ["s1"])).shape == (1, 3)


def test_the_user_settles_what_is_ambiguous(read, write):
    gap = write("otu,a,b\no1,,2\n")
    assert read(gap, empty="absent").y.values.tolist() == [[0], [1]]
    assert read(gap, empty="unobserved").y.values.tolist() == [[-1], [1]]
    marks = write("otu\ta\no1\t1,200\n")
    assert read(marks, decimal=".").depth.tolist() == [1200]
    assert read(marks, decimal=",").depth.tolist() == [1.2]
    cyrillic = write("otu,Проба\no1,1\n", encoding="cp1251")
    assert list(read(cyrillic, encoding="cp1251").samples) == ["Проба"]
    assert "Windows-1252" in read(write("otu,Prés\no1,1\n", encoding="cp1252")).summary()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("otu,a,b\no1,1,2\n\no2,1,\n", ["column 'b' on line 4", "--empty absent (empty='absent')"]),
        ("otu,a,b\no1,1,2\no2,-3,1\n", ["column 'a' on line 3", "'-3'", "negative"]),
        ("otu,a,b\no1,1,2\no2,1,n/a\n", ["column 'b' on line 3", "'n/a'"]),
        ("otu,a,b,c\no1,1,x,2\n", ["column 'b' on line 2"]),
        ("otu\ta\no1\t1.200\no2\t3\n", ["line 2", "--decimal"]),
        ("otu,a,b\no1,1,2\no2,1,2\no3,1", ["2 cells on line 4", "cut off"]),
        ("otu,a,b\no1,1,2\no2,1,2,3\no3,1,2\n", ["4 cells on line 3"]),
        ('otu,a\n"o\n1",1\n"o2,1\n', ["Line 4", "never closed"]),
        ("otu,a\no1,1\n,2\n", ["no species id on line 3"]),
        ("otu,a,a\no1,1,2\n", ["duplicate sample ids", "'a'"]),
        ("otu,a,,c\no1,1,2,3\n", ["Column 3", "no header"]),
        ("#OTU ID\ta\no1\t1\t2\no2\t1\t2\n", ["one cell short"]),
        ("Feature ID\tTaxon\tConfidence\no1\tk__A\t0.9\n", ["no columns of counts"]),
        ("id\tph\n#q2:types\tnumeric\ns1\t5\n", ["--covariates"]),
        ("1,0,1\n0,1,1\n1,1,0\n", ["no header"]),
        ("otu,a\n", ["no rows"]),
        ("", ["empty"]),
        ("otu,Проба\no1,1\n".encode("cp1251"), ["Line 1", "--encoding"]),
        (b"otu,a\no1,1\n\0\0\1", ["Line 3", "binary"]),
        (gzip.compress(b"otu,a\no1,1\n", mtime=0)[:-9], ["cut off"]),
        (b"\xd0\xcf\x11\xe0\0\0", ["old or password-protected Excel"]),
    ],
)
def test_refusals_name_the_file_and_the_place(refusal, write, content, expected):
    message = refusal(write(content))
    assert all(part in message for part in ["table.txt", *expected]), message


def test_missing_inputs_are_named(refusal, tmp_path, counts):
    assert "lost.csv does not exist" in refusal(tmp_path / "lost.csv")
    assert "lost.csv does not exist" in refusal(counts, tmp_path / "lost.csv")
    assert "is a folder" in refusal(tmp_path)


def test_limits(refusal, write, counts, monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK_CHARACTERS", 64)
    monkeypatch.setattr(decoding, "LONGEST_LINE", 1000)
    monkeypatch.setattr(batches, "MOST_BLANK_LINES", 100)
    monkeypatch.setitem(opening.TEXT_LIMITS, "covariates", 1000)
    assert "Line 2 of" in refusal(write(gzip.compress(b"otu,a\n" + b"x" * 2000)))
    assert "empty lines" in refusal(write("otu,a\no1,1\n" + "\n" * 500))
    assert "larger than the limit" in refusal(counts, write("id,x\n" + "a,1\n" * 500))


def test_line_numbers_run_on_across_chunks(refusal, write, monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK_CHARACTERS", 16)
    rows = "".join(f'"o\n{j}",1\r\n' for j in range(30))
    assert "line 62 of" in refusal(write(f"otu,a\r\n{rows}last,x\r\n"))


MOTHUR = "label\tGroup\tnumOtus\tOtu1\tOtu2\tOtu3\n0.01\tA\t3\t1\t0\t2\n0.01\tB\t3\t0\t4\t0\n"


def test_mothur(read, refusal, write):
    assert read(write(MOTHUR)).y.values.tolist() == [[1, 0, 1], [0, 1, 0]]
    several = write(MOTHUR + "0.10\tA\t2\t3\t0\t\n0.10\tB\t2\t0\t4\n")
    assert "'0.01', '0.10'. Choose one with --label" in refusal(several)
    assert "no label '0.1'" in refusal(several, label="0.1")
    assert read(several, label="0.10").y.to_pandas().to_dict("list") == {
        "Otu1": [1, 0],
        "Otu2": [0, 1],
    }
    assert "line 3" in refusal(write(MOTHUR[:-3]))


def test_long_tables_add_up_repeats(read, refusal, write, assert_holds):
    records = "b,x,1\na,y,2\nb,x,2\na,x,NA\nc,y,0\nb,y,NA\nb,y,4\n"
    expected = pd.DataFrame({"x": [3, np.nan, 0], "y": [4, 2, 0]}, ["b", "a", "c"])
    assert_holds(read(write("sample,species,count\n" + records)), expected)
    own = write("trap,bug,caught\n" + records)
    columns = {"sample_column": "trap", "species_column": "bug"}
    assert_holds(read(own, count_column="caught", **columns), expected)
    assert "names no column" in refusal(own, count_column="n", **columns)
    assert "--count-column" in refusal(write("sample,species,caught\n" + records))
    assert read(write("sample,species,count\na,x,2\na,x,2\n"), min_count=3).y.values == 1


@pytest.mark.parametrize("other", ["replicate", "PCR_rep", "Date", "sample"])
@pytest.mark.parametrize("between", [0, 400])
def test_replicates_are_added_up_only_on_request(read, refusal, write, monkeypatch, other, between):
    monkeypatch.setattr(decoding, "CHUNK_CHARACTERS", 1000)
    rows = "".join(f"b,1,sp{j},1\n" for j in range(between))
    start = f"sample_id,{other},species,count\na,1,x,2\n{rows}"
    assert read(write(f"{start}c,2,x,3\n")).depth["a"] == 2
    path = write(f"{start}a,2,x,3\n")
    assert f"'x' in the sample 'a', and they may differ in '{other}'" in refusal(path)
    assert read(path, sample_column="sample_id").depth["a"] == 5


def test_records_of_one_replicate_are_added_up(read, write):
    path = write("site,date,species,stage,count\na,1,x,larva,2\na,1,x,adult,3\nb,2,x,adult,1\n")
    assert read(path).depth.tolist() == [5, 1]


def test_darwin_core(read, refusal, write):
    content = (
        "occurrenceID,materialSampleID,eventID,scientificName,genus,occurrenceStatus,"
        "individualCount\n1,,e1,Aus bus,Aus,present,\n2,,e2,Aus bus,Aus,absent,5\n"
        "3,,e2,Cus dus,Cus,PRESENT,3\n4,,e3,,,present,9\n"
    )
    survey = read(write(content))
    assert survey.y.to_pandas().to_dict("list") == {"Aus bus": [1, 0, 0], "Cus dus": [0, 1, 0]}
    assert survey.taxonomy["genus"].tolist() == ["Aus", "Cus"]
    assert "1 records with nothing in 'scientificName'" in survey.summary()
    assert "line 3" in refusal(write(content.replace("absent", "doubtful")))


seeded = settings(derandomize=True, deadline=None, database=None)
delimiters = st.sampled_from("\t,;")
ids = st.one_of(
    st.sampled_from(["007", "7", "1e5", "NA", "10.10", "10.1", "TRUE"]),
    st.text("ab1é中 ,;\"'.-", min_size=1, max_size=6).map(lambda middle: f"x{middle}y"),
)


def as_text(rows, delimiter, **dialect):
    stream = io.StringIO(newline="")
    csv.writer(stream, delimiter=delimiter, **dialect).writerows(rows)
    return stream.getvalue()


@settings(seeded, max_examples=100)
@given(st.lists(st.lists(st.text('a,;\t"\né', max_size=4), min_size=1), min_size=1), delimiters)
def test_cells_agree_with_the_csv_module(rows, delimiter):
    found = cells.split(as_text(rows, delimiter, lineterminator="\n").encode(), delimiter)
    assert [found.row(i) for i in range(len(found))] == [[c.strip() for c in row] for row in rows]


@st.composite
def tables(draw):
    samples, species = (draw(st.lists(ids, min_size=2, max_size=12, unique=True)) for _ in "np")
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    values = rng.choice([0, 0, 0, 1, 17, 1e5, 0.25, np.nan], (len(samples), len(species)))
    return pd.DataFrame(values, samples, species)


@settings(seeded, max_examples=30)
@given(
    tables(),
    st.sampled_from(["rows", "columns", "long", "no corner"]),
    delimiters,
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_tables_round_trip(assert_holds, counts, layout, delimiter, end, encoding, quoting):
    written = counts.map(lambda count: "NA" if np.isnan(count) else f"{count:g}")
    if delimiter == ";":
        written = written.map(lambda cell: cell.replace(".", ","))
    if layout == "long":
        rows = [["sample", "species", "count"], *((*at, n) for at, n in written.stack().items())]
    else:
        written = written.T if layout == "rows" else written
        rows = [[""] * (layout != "no corner") + [*written.columns], *written.itertuples()]
    content = as_text(rows, delimiter, lineterminator=end, quoting=quoting)
    with tempfile.TemporaryDirectory() as folder, patch.object(decoding, "CHUNK_CHARACTERS", 40):
        Path(folder, "t").write_bytes(content.encode(encoding))
        species_in = {"long": None, "rows": "rows"}.get(layout, "columns")
        survey = fd.ingest(f"{folder}/t", f"{folder}/s", species_in=species_in, progress=False)
        assert_holds(survey, counts)


@settings(seeded, max_examples=20)
@given(st.data(), st.lists(ids, min_size=1, max_size=6, unique=True), delimiters)
def test_covariates_round_trip_through_text(data, samples, delimiter):
    def column(values):
        return data.draw(st.lists(values, min_size=len(samples), max_size=len(samples)))

    frame = pd.DataFrame(
        {
            "Soil pH": np.array(column(st.integers(-999, 999))) + 0.25,
            "n": column(st.integers(-(10**9), 10**9)),
            "body-site": column(ids.map(lambda name: f"x{name}y")),
            "wet": column(st.booleans()),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(column(st.integers(0, 999)), "D"),
        },
        pd.Index(samples, dtype=object),
    )
    with tempfile.TemporaryDirectory() as folder:
        decimal = "," if delimiter == ";" else "."
        frame.to_csv(f"{folder}/c", sep=delimiter, decimal=decimal, index_label="sample_id")
        pd.testing.assert_frame_equal(
            read_covariate_table(f"{folder}/c"), frame.astype({"day": "M8[ns]"})
        )
