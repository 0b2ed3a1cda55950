"""Opening and hashing files, wherever they lie and whatever lies beside them."""

import gzip
import ntpath
import os
import zipfile
from types import SimpleNamespace

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr

from flair_dask import FlairError
from flair_dask.ingestion import files, opening
from flair_dask.ingestion.annotations import trees
from flair_dask.ingestion.annotations.traits import Traits
from flair_dask.ingestion.formats import zarr_array
from flair_dask.ingestion.table import Reading
from flair_dask.ingestion.text import decoding
from flair_dask.ingestion.text.portions import find_marks
from flair_dask.stores import location
from flair_dask.stores.location import Location


def test_a_stale_pandas_index(read, assert_holds, counts, tmp_path):
    frame = counts.rename_axis("sample_id").reset_index().set_axis([0, 1, 0])
    whole = pa.Table.from_pandas(frame)
    for table in (whole, whole.drop_columns(["__index_level_0__"])):
        pq.write_table(table, path := tmp_path / "table.parquet")
        assert_holds(read(path), counts)


def test_parquet_is_not_held_whole(tmp_path):
    values = np.random.default_rng(0).random((400_000, 8))
    frame = pd.DataFrame(values).add_prefix("s")
    frame.to_parquet(
        path := tmp_path / "table.parquet", row_group_size=10_000, use_dictionary=False
    )
    reading = Reading()
    with reading.resources:
        file = files.File.open(path, reading.resources)
        read_sizes, stream = [], file.stream

        class Counting:
            def __getattr__(self, name):
                return getattr(stream, name)

            def read(self, size):
                read_sizes.append(size)
                return stream.read(size)

        file.stream = Counting()
        opening.open_sheet(file, "table", reading)
    assert sum(read_sizes) < path.stat().st_size / 3


def test_a_file_managers_litter_is_not_hashed(counts, tmp_path):
    xr.DataArray(counts.to_numpy(), name="y").to_zarr(
        path := tmp_path / "y.zarr", consolidated=False
    )
    before = files.digest_file(path)
    for name in (".DS_Store", "y/._zarr.json", "y/c/Thumbs.db"):
        (path / name).write_bytes(b"x")
    assert files.digest_file(path) == before
    (path / "y/c/0/0").write_bytes(b"x")
    assert files.digest_file(path) != before


@pytest.mark.parametrize(
    ("end", "encoding"), [("\n", "utf-8"), ("\r", "cp1252"), ("\r\n", "utf-16")]
)
def test_hashing_finds_the_chunks_that_reading_does(write, monkeypatch, end, encoding):
    monkeypatch.setattr(decoding, "CHUNK_CHARACTERS", 5000)
    path = write("".join(f"på{i},{i}{end}" for i in range(4000)), encoding=encoding)
    marks, reading = [], Reading()
    assert files.digest_file(path, lambda file: find_marks(marks, file)) == files.digest_file(path)
    with reading.resources:
        chunks = decoding.TextChunks(files.File.open(path, reading.resources), reading)
        in_turn = [*chunks]
        assert len(in_turn) > 5
        assert [*map(chunks.at, marks)] == in_turn


def test_packed_trees_and_traits_are_measured_before_they_are_parsed(write, monkeypatch):
    monkeypatch.setattr(trees, "MOST_PACKED_TREE_BYTES", files.MIB)
    monkeypatch.setitem(opening.TEXT_LIMITS, "traits", files.MIB)
    monkeypatch.delattr(decoding.TextChunks, "_take")
    path = write(gzip.compress(b"(a,b)\n" * 200_000))
    for reader in (trees.read_tree, Traits.read):
        with pytest.raises(FlairError, match="larger than the limit of 1 MiB"):
            reader(path, Reading())


def test_a_sound_file_is_not_called_damaged(refusal, write, tmp_path):
    with zipfile.ZipFile(path := tmp_path / "table.zip", "w") as archive:
        archive.writestr("table.csv", "sample_id,a\ns1,1\n")
        archive.infolist()[0].compress_type = 9  # Deflate64, which Windows uses for large files
    with h5py.File(filtered := tmp_path / "table.h5ad", "w") as root:
        for axis in ("obs", "var"):
            root.create_group(axis).attrs.update({"_index": "id", "column-order": []})
            root[axis]["id"] = [b"a"]
        zstd = {"compression": 32015, "allow_unknown_filter": True}
        root.create_dataset("X", (1, 1), "i1", **zstd).id.write_direct_chunk((0, 0), b"x")
    for message in (refusal(path), refusal(filtered)):
        assert "lacks" in message
        assert "damaged" not in message


@pytest.fixture
def windows(monkeypatch):
    for module in (location, zarr_array):
        monkeypatch.setattr(module, "os", SimpleNamespace(**vars(os) | {"path": ntpath}))


@pytest.mark.usefixtures("windows")
def test_windows_paths(monkeypatch):
    assert Location.of("file:///C:/my%20data/y.csv").url == r"C:\my data\y.csv"
    assert Location.of("file://server/share/y.csv").url == r"\\server\share\y.csv"
    monkeypatch.setattr(zarr_array, "is_zarr", bool)
    monkeypatch.setattr(zarr_array, "_open", str)
    for inner in ("reads", r"layers\reads"):
        assert zarr_array._parent(Location(rf"C:\a\y.zarr\{inner}")) == r"C:\a\y.zarr"


def test_a_file_url(tmp_path):
    assert Location.of((path := tmp_path / "my data.csv").as_uri()) == Location.of(path)
    (literal := tmp_path / "a%20b.csv").touch()
    assert Location.of(f"file://{literal}") == Location.of(literal)


def test_replacing_a_file_that_is_open_is_tried_again(tmp_path, monkeypatch):
    faults, replace = [PermissionError(13, "Access is denied")] * 2, os.replace

    def in_use(source, target):
        if faults:
            raise faults.pop()
        replace(source, target)

    monkeypatch.setattr(os, "replace", in_use)
    monkeypatch.setattr(location, "RETRY_SECONDS", (0, 0))
    Location.of(tmp_path / "file").write_bytes(b"new")
    assert (tmp_path / "file").read_bytes() == b"new"
