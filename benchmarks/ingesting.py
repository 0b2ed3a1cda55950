"""Ingest as tasks: one worker against two, on warm clusters."""

import os
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import zarr
from distributed import Client

import flair_dask as fd
from benchmarks.common import Row, warm_cluster

SAMPLES, BLOCK = 1000, 4000
LEAST_SPEEDUP, TURNS = 1.6, 3


def counts(seed: int = 0) -> np.ndarray:
    """One block of (sample, species) reads, a tenth of them above zero."""
    rng, shape = np.random.default_rng(seed), (SAMPLES, BLOCK)
    return (rng.geometric(0.05, shape) * (rng.random(shape) < 0.1)).astype(np.int32)


def zarr_array(path: Path, species: int) -> Path:
    block, axes = counts(), ("sample", "species")
    array = zarr.create_array(
        path, shape=(SAMPLES, species), chunks=block.shape, dtype=block.dtype, dimension_names=axes
    )
    for start in range(0, species, BLOCK):
        array[:, start : start + BLOCK] = np.roll(block, start // BLOCK, axis=0)
    return path


def dask_array(path: Path, species: int) -> da.Array:
    return da.from_zarr(zarr_array(path, species))


def species_rows(species: int) -> Iterator[pa.Table]:
    columns = pa.table({f"sample{i}": row for i, row in enumerate(counts())})
    for start in range(0, species, BLOCK):
        yield columns.add_column(0, "otu_id", [[f"otu{start + j}" for j in range(BLOCK)]])


def parquet(path: Path, species: int) -> Path:
    with pq.ParquetWriter(path, next(species_rows(BLOCK)).schema) as writer:
        for rows in species_rows(species // 5):
            ids = rows["otu_id"].to_pylist()
            group = pa.concat_tables([rows] * 5)
            names = [f"{name}_{copy}" for copy in range(5) for name in ids]
            writer.write_table(group.set_column(0, "otu_id", [names]))
    return path


def text(path: Path, species: int) -> Path:
    plain = pyarrow.csv.WriteOptions(quoting_style="none")
    with pyarrow.csv.CSVWriter(path, next(species_rows(BLOCK)).schema, write_options=plain) as file:
        for rows in species_rows(species):
            file.write_table(rows)
    return path


INPUTS = {
    "a Zarr array": (zarr_array, 880_000),
    "a Dask array": (dask_array, 440_000),
    "Parquet": (parquet, 280_000),
    "plain text": (text, 280_000),
}


def seconds(table: Any, out: Path, client: Client) -> float:
    start = time.perf_counter()
    fd.ingest(table, out, client=client, progress=False)
    elapsed = time.perf_counter() - start
    shutil.rmtree(out)
    return elapsed


def ingest_workers(scratch: Path) -> Iterator[Row]:
    """The two clusters take turns, so that a slow spell of the machine falls on both."""
    out = scratch / "survey.zarr"
    with warm_cluster(1) as one, warm_cluster(2) as two:
        for name, (make, species) in INPUTS.items():
            small, large = make(scratch / f"some of {name}", 80_000), make(scratch / name, species)
            os.sync()  # or the kernel writes the new input out during the turns
            _, *turns = (
                [seconds(table, out, client) for client in (one, two)]
                for table in (small, *[large] * TURNS)
            )
            alone, together = np.median(turns, axis=0)
            yield Row(
                f"Ingest {name}, {SAMPLES:,} × {species:,}, on one worker and two",
                f"{alone:.1f} s and {together:.1f} s: {alone / together:.2f}×",
                f"{LEAST_SPEEDUP}×",
                alone / together >= LEAST_SPEEDUP,
            )
