"""The reads that a survey keeps, against the dense table that it was made from."""

import itertools
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import flair_dask as fd
from flair_dask.ingestion import writer
from flair_dask.ingestion.sources import Sources
from flair_dask.ingestion.table import Reading, SpeciesBlock, Table
from flair_dask.ingestion.writer import write_survey
from flair_dask.read_options import ReadOptions
from flair_dask.stores import reads as stored_reads
from flair_dask.stores import survey_schema
from flair_dask.stores.claim import claiming
from flair_dask.stores.location import Location, write_guard
from flair_dask.stores.reads import StoredReads
from flair_dask.stores.survey import StoredSurvey

N, P = 12, 64


@pytest.fixture(scope="module", autouse=True)
def _small_chunks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(writer, "READS_CHUNK", 50)
        patch.setattr(survey_schema, "SPECIES_CHUNK", 32)
        patch.setattr(stored_reads, "CHUNKS_PER_PIECE", 2)
        yield


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    values = rng.geometric(0.2, (N, P)) * (rng.random((N, P)) < rng.random(P)) * 1.0
    values[:, 20:23], values[3, 40] = 0, np.nan
    return values


@pytest.fixture(scope="module")
def ingest(tmp_path_factory):
    return lambda table, **options: fd.ingest(
        table, tmp_path_factory.mktemp("survey"), progress=False, **options
    )


@pytest.fixture(scope="module")
def survey(ingest, counts):
    return ingest(counts)


def reads_of(survey):
    return StoredReads.open(Location(survey.path))


def facts(survey):
    return StoredSurvey.open(survey.path).metadata


@given(start=st.integers(-3, P + 2), stop=st.integers(-3, P + 2))
def test_any_slice_of_species(survey, counts, start, stop):
    block = pickle.loads(pickle.dumps(reads_of(survey)))[start:stop]
    assert isinstance(block, sparse.csr_array)
    assert (block.dtype, block.has_sorted_indices) == (np.float32, True)
    assert block.nnz == (counts.T[start:stop] > 0).sum()
    np.testing.assert_array_equal(block.toarray(), np.nan_to_num(counts.T[start:stop]))


@pytest.mark.parametrize("ones", [0, 1, 30, P - 1])
def test_the_blocks_that_come_do_not_matter(ingest, counts, tmp_path, ones):
    """The first species hold only 0 and 1, so for a while it looks like a table of presences."""
    table = np.hstack([np.sign(counts[:, :ones]), counts[:, ones:] * 2])
    edges = [0, 1, 1, 9, 21, 23, 30, 63, P]
    blocks = (SpeciesBlock(None, table[:, a:b]) for a, b in itertools.pairwise(edges))
    with claiming(Location.of(tmp_path / "s"), "survey", {}, False) as claim:
        write_survey(claim, Table(pd.Index([f"s{i}" for i in range(N)]), blocks), Reading())
    streamed = fd.open_survey(tmp_path / "s")
    np.testing.assert_array_equal(reads_of(streamed)[:].toarray().T, np.nan_to_num(table))
    assert facts(streamed).reads_digest == facts(ingest(table)).reads_digest


@pytest.mark.parametrize("scale", [1, 0.01])
def test_filters_apply_to_a_table_and_to_its_survey_alike(ingest, counts, scale):
    table, options = counts * scale, {"min_count": 3 * scale, "min_presences": 4}
    wanted = np.where(counts >= 3, table, 0)[:, (counts >= 3).sum(axis=0) >= 4]
    direct, again = ingest(table, **options), ingest(ingest(table), **options)
    for each in (direct, again):
        np.testing.assert_allclose(reads_of(each)[:].toarray().T, wanted, rtol=1e-7)
        np.testing.assert_array_equal(each.y == 1, wanted > 0)
    assert facts(again) == facts(direct)
    with pytest.raises(fd.FlairError, match="holds no counts below"):
        ingest(direct, min_count=2 * scale)


def test_every_presence_has_a_finite_logarithm(ingest):
    assert np.isfinite(np.log(reads_of(ingest([[1e-60, 1e60]]))[:].data)).sum() == 2


def test_presences_keep_no_reads(ingest, counts, survey):
    for table in (counts > 0, np.sign(counts), survey.y):
        presences = ingest(table)
        assert reads_of(presences) is None
        assert not facts(presences).has_reads
        assert not (Path(presences.path) / "reads").exists()
    assert "reads       none" in presences.summary()
    assert "reads       kept" in survey.summary()


@pytest.mark.filterwarnings("error")
def test_xarray_and_scipy_read_them(survey, counts):
    with xr.open_zarr(survey.path, group="reads") as stored:
        parts = tuple(stored[name].values for name in ("count", "sample_index", "offset"))
    np.testing.assert_array_equal(sparse.csr_array(parts).toarray().T, np.nan_to_num(counts))


def test_a_copy_in_pieces(survey, counts, tmp_path):
    reads, target = reads_of(survey), Location.of(tmp_path)
    for piece in [*reads.pieces, reads.pieces[0]]:
        reads.copy_piece(pickle.loads(pickle.dumps(piece)), target)
    assert StoredReads.open(target) is None
    reads.publish(target)
    np.testing.assert_array_equal(StoredReads.open(target)[:].toarray().T, np.nan_to_num(counts))

    before = write_guard.set(lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        reads.copy_piece(reads.pieces[0], target)
    write_guard.reset(before)


def test_damage_is_named_and_harms_only_its_own_species(survey, counts, tmp_path):
    copy = Path(shutil.copytree(survey.path, tmp_path / "s"))
    (copy / "reads/count/c/0").write_bytes(b"torn write")
    reads = StoredReads.open(Location.of(copy))
    np.testing.assert_array_equal(reads[50:].toarray().T, counts[:, 50:])
    with pytest.raises(fd.FlairError, match="count/c/0 is damaged"):
        reads[:5]
    shutil.rmtree(copy / "reads")
    with pytest.raises(fd.FlairError, match=r"reads/zarr\.json is missing"):
        StoredReads.open(Location.of(copy))


def test_other_counts_are_another_input(ingest, tmp_path):
    """The two have the same presences, and the same depth."""
    tables = [np.array([[2, 3], [1, 0]]), np.array([[3, 2], [1, 0]])]
    for form in (np.asarray, sparse.csr_array, xr.DataArray):
        assert len({Sources(form(table)).fingerprint() for table in tables}) == 2
    first, second = map(ingest, tables)
    assert facts(first).reads_digest != facts(second).reads_digest
    assert Sources(first).fingerprint() == Sources(second).fingerprint()
    cut = ReadOptions(min_count=3)
    assert Sources(first, options=cut).fingerprint() != Sources(second, options=cut).fingerprint()
    fd.ingest(first, tmp_path / "s", progress=False)
    with pytest.raises(fd.FlairError, match="a different input"):
        fd.ingest(second, tmp_path / "s", progress=False)


def test_overwrite_gives_a_released_survey_its_reads(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "data/format-1-from-files.zip", tmp_path)
    files = (tmp_path / "counts.csv", tmp_path / "survey.zarr", tmp_path / "samples.csv")
    old = fd.ingest(*files, min_count=2, progress=False)
    known = Sources(old).fingerprint()
    assert reads_of(old) is None
    assert "coverage" not in old.summary()
    new = fd.ingest(*files, min_count=2, overwrite=True, progress=False)
    np.testing.assert_array_equal(reads_of(new)[:].toarray().T >= 2, new.y == 1)
    assert Sources(new).fingerprint() == known


def test_frequencies_are_from_before_the_cut(ingest, counts, survey):
    seen = (counts > 0).sum(axis=0)
    wanted = [int((seen == times).sum()) for times in range(1, 11)]
    cut = ingest(counts, min_presences=4)
    again = ingest(cut, min_presences=2)
    assert [facts(each).frequencies for each in (survey, cut, again)] == [wanted] * 3
    assert [facts(each).min_presences for each in (survey, cut, again)] == [0, 4, 4]
    assert facts(ingest(cut, min_count=3)).frequencies == []
    (once, twice), total = wanted[:2], seen.sum()
    coverage = 1 - once / total * (N - 1) * once / ((N - 1) * once + 2 * twice)
    assert f"coverage    {coverage:.1%}" in again.summary()


def test_reads_behind_a_url(counts, tmp_path):
    reads = reads_of(fd.ingest(counts, f"memory://{tmp_path.name}/survey", progress=False))
    target = Location.of(f"memory://{tmp_path.name}/copy")
    for piece in reads.pieces:
        reads.copy_piece(piece, target)
    reads.publish(target)
    copied = StoredReads.open(target)[5:]
    np.testing.assert_array_equal(copied.toarray().T, np.nan_to_num(counts[:, 5:]))
