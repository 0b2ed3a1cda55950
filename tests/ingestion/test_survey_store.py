import itertools
import signal
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import flair_dask as fd
from flair_dask.ingestion.sources import Sources
from flair_dask.ingestion.table import Reading, SpeciesBlock, Table
from flair_dask.ingestion.writer import write_survey
from flair_dask.progress.tracking import Progress
from flair_dask.read_options import ReadOptions
from flair_dask.stores import survey_schema
from flair_dask.stores.claim import claiming
from flair_dask.stores.location import Location
from flair_dask.stores.survey import StoredSurvey
from flair_dask.stores.survey_covariates import read_covariates, write_covariates


class Transcript(Progress):
    def __init__(self):
        super().__init__()
        self.said = ""

    def say(self, message):
        self.said += message + "\n"


def stream(out, samples, blocks):
    with claiming(Location.of(out), "survey", {}, False) as claim:
        write_survey(claim, Table(pd.Index(samples), blocks), Reading())
    return fd.open_survey(out)


@pytest.mark.filterwarnings("error")
def test_xarray_opens_a_survey_with_labels(read, counts):
    covariates = pd.DataFrame({"ph": [5.0, 6, 7]}, counts.index)
    survey = read(counts, covariates, taxonomy=pd.Series("k__Fungi", counts.columns))
    with xr.open_zarr(survey.path) as stored:
        assert stored.y.sel(sample="007", species="NA").values == 1
        assert stored.taxonomy.sel(species="NA", rank="kingdom").values == "Fungi"


@pytest.mark.parametrize(("n", "p"), [(1030, 2049), (2, 16384), (200, 17000)])
def test_blocks_of_any_width_make_the_same_store(tmp_path, n, p):
    rng = np.random.default_rng(0)
    y = rng.integers(-1, 2, (n, p), dtype=np.int8)
    edges = [0, 1, 1, 700, 2000, p]
    blocks = (
        SpeciesBlock([f"o{j}" for j in range(a, b)], np.where(y[:, a:b] < 0, np.nan, y[:, a:b]))
        for a, b in itertools.pairwise(edges)
    )
    survey = stream(tmp_path / "s", [f"s{i}" for i in range(n)], blocks)
    np.testing.assert_array_equal(survey.y, y)
    assert list(survey.species) == [f"o{j}" for j in range(p)]
    for variable, expected in [
        (survey_schema.PRESENCES, (y == 1).sum(0)),
        (survey_schema.OBSERVED, (y >= 0).sum(0)),
        (survey_schema.SAMPLE_PRESENCES, (y == 1).sum(1)),
        (survey_schema.SAMPLE_OBSERVED, (y >= 0).sum(1)),
    ]:
        np.testing.assert_array_equal(variable.read(Location.of(survey.path)), expected)
    assert f"{(y < 0).sum():,} cells" in survey.summary()


def test_a_duplicate_far_from_its_twin_is_named(tmp_path):
    ids = [[f"o{j}" for j in range(start, start + 10)] for start in range(0, 70, 10)] + [["o13"]]
    blocks = (SpeciesBlock(part, np.ones((1, len(part)))) for part in ids)
    with pytest.raises(fd.FlairError, match="duplicate species ids: 'o13'"):
        stream(tmp_path / "s", ["a"], blocks)


def test_writing_keeps_no_names_or_cells(tmp_path):
    def peak(blocks):
        stream_of = (SpeciesBlock(None, np.ones((128, 4096), bool)) for _ in range(blocks))
        tracemalloc.start()
        stream(tmp_path / str(blocks), [f"s{i}" for i in range(128)], stream_of)
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return highest

    assert peak(24) < 1.25 * peak(8)


@pytest.mark.parametrize("index", [None, pd.Index(["a", "007", "é"], object, name="sample")])
def test_covariates_round_trip(tmp_path, index):
    frame = pd.DataFrame(
        {
            "../up": [1.5, np.nan, 3],
            "zarr.json": [2**62 + 1, 0, -4],
            "": [True, False, True],
            "maybe": pd.array([True, None, False]),
            "count": pd.array([1, None, 3]),
            "small": np.float32([1, 2, 3]),
            "text": ["", np.nan, "NA"],
            "dose": pd.Categorical(["low", "high", None], ["low", "mid", "high"], ordered=True),
            "plot": pd.Categorical([3, 1, 3], [3, 1]),
            "day": pd.to_datetime(["2020-01-02", None, "1960-05-06"]),
            "zoned": pd.date_range("2020-01-01", periods=3, tz="Asia/Tokyo"),
            "lag": pd.to_timedelta([1, 2, None], unit="D"),
        },
        index,
    )
    group = Location.of(tmp_path / "group")
    write_covariates(group, frame)
    pd.testing.assert_frame_equal(read_covariates(group), frame)


def test_html_is_escaped(read, counts):
    survey = read(counts, pd.DataFrame({"<b>x": [1, 2, 3]}, counts.index))
    assert "&lt;b&gt;x" in survey._repr_html_()
    assert "3 samples × 5 species" in repr(survey)


def test_reuse_refuse_and_overwrite(tmp_path, counts):
    out, transcript = tmp_path / "s", Transcript()
    fd.ingest(counts, out, progress=False)
    fd.ingest(counts.copy(), out, progress=transcript)
    assert "Reusing" in transcript.said
    with pytest.raises(fd.FlairError, match="different input"):
        fd.ingest(counts + 1, out, progress=False)
    with pytest.raises(fd.FlairError, match="negative"):
        fd.ingest(-counts, out, overwrite=True, progress=False)
    assert fd.open_survey(out).shape == (3, 5)
    assert fd.ingest(out, out, min_presences=2, overwrite=True, progress=False).shape == (3, 2)


KILLED_MIDWAY = """
import os, signal, sys
import flair_dask as fd
from flair_dask.progress.tracking import Progress
class Doomed(Progress):
    def advance(self, done, total):
        if done >= 2:
            os.kill(os.getpid(), signal.SIGKILL)
fd.ingest(sys.argv[1], sys.argv[2], progress=Doomed())
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGKILL")
def test_a_killed_ingest_resumes(tmp_path, write):
    rows = (f"o{j}\t{j % 2}\t{j % 3}\tk__K{j % 5}\n" for j in range(40_000))
    table = write("#OTU ID\ta\tb\ttaxonomy\n" + "".join(rows))
    out, whole, transcript = tmp_path / "out", tmp_path / "whole", Transcript()
    run = subprocess.run([sys.executable, "-c", KILLED_MIDWAY, table, out], check=False)
    assert run.returncode == -signal.SIGKILL
    with pytest.raises(fd.FlairError, match="unfinished"):
        fd.open_survey(out)
    kept = (out / "y/c/0/0").stat()
    (out / "y/c/0/1").write_bytes(b"torn write")
    (out / "y/c/0/2").write_bytes(b"torn write")
    (out / "y/c/0/2.abc.partial").touch()

    fd.ingest(table, out, progress=transcript)
    fd.ingest(table, whole, progress=False)
    assert "Resuming" in transcript.said
    assert (out / "y/c/0/0").stat().st_mtime_ns == kept.st_mtime_ns
    resumed, unbroken = (
        {path.relative_to(root): path.read_bytes() for path in root.rglob("*") if path.is_file()}
        for root in (out, whole)
    )
    assert resumed == unbroken


def test_a_damaged_chunk_is_named(read, counts, tmp_path):
    survey = read(counts)
    (tmp_path / "survey0.zarr/y/c/0/0").unlink()
    with pytest.raises(fd.FlairError, match="y/c/0/0 is missing"):
        survey.y.compute()


def test_fingerprints_follow_content(counts, write):
    def fingerprint(table, covariates=None, taxonomy=None, **options):
        return Sources.of(table, covariates, taxonomy, ReadOptions(**options)).fingerprint()

    text = counts.to_csv()
    assert fingerprint(write(text, "a.csv")) == fingerprint(write(text, "b.csv"))
    assert fingerprint(counts) == fingerprint(counts.copy())
    different = [
        fingerprint(counts),
        fingerprint(counts * 2),
        fingerprint(counts.rename(columns={"NA": "other"})),
        fingerprint(counts, min_count=2),
        fingerprint(counts, np.arange(3)),
        fingerprint(counts, np.arange(3) + 2),
        fingerprint(counts, None, ["k__A"] * 5),
        fingerprint(counts, None, ["k__B"] * 5),
    ]
    assert len(set(different)) == len(different)


def test_a_survey_is_filtered_again(read, refusal, counts):
    covariates = pd.DataFrame({"ph": [5.0, 6, 7]}, counts.index)
    first = read(counts, covariates, taxonomy=[f"k__K{j}" for j in range(5)])
    second = read(first.path, min_presences=2)
    assert second.taxonomy["kingdom"].to_dict() == {"10.1": "K3", "otu 5": "K4"}
    pd.testing.assert_series_equal(second.depth, first.depth)
    pd.testing.assert_frame_equal(second.covariates, first.covariates)
    assert (
        StoredSurvey.open(read(first).path).metadata.fingerprint
        == StoredSurvey.open(first.path).metadata.fingerprint
    )
    third = read(first, pd.DataFrame({"t": [1]}, ["S-2"]), shared_samples=True)
    assert (third.depth.to_dict(), list(third.covariates)) == ({"S-2": 5}, ["t"])
    assert "original table" in refusal(read(counts > 0), min_count=3)


def test_a_table_behind_a_url(counts, assert_holds, tmp_path):
    root = f"memory://{tmp_path.name}"
    counts.to_csv(f"{root}/t.csv.gz", index_label="sample_id")
    assert_holds(fd.ingest(f"{root}/t.csv.gz", tmp_path / "s", progress=False), counts)
    with pytest.raises(fd.FlairError, match=r"nothing\.csv does not exist"):
        fd.ingest(f"{root}/nothing.csv", tmp_path / "t", progress=False)
