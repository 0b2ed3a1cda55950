"""Write the chunks of Y a column at a time: here, or in tasks if the species are staged."""

import io
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from flair_dask.stores.arrays import StoredArray
from flair_dask.stores.location import Location
from flair_dask.stores.survey_reads import ReadChunks
from flair_dask.stores.survey_staging import (
    Assembler,
    Extent,
    Presences,
    StagedPresences,
    put,
    stage,
)
from flair_dask.stores.workers import Workers, portions

if TYPE_CHECKING:
    import pandas as pd

MOST_SPECIES = 2**31 - 1
SECONDS_A_CELL = 6e-9

_Target = tuple[StoredArray, bool]  # Y, and whether an earlier run may have written to it
_Content = tuple[int, Sequence[Presences], ReadChunks | None]  # what a task needs of a column


class Column(NamedTuple):
    """The species of one column of chunks."""

    first: int
    ids: np.ndarray
    parts: Sequence[Presences]
    taxonomy: "pd.DataFrame | None"
    reads: ReadChunks | None = None  # those that are written with it

    def content(self) -> _Content:
        return self.first, self.parts, self.reads

    def is_staged(self) -> bool:
        return any(isinstance(part, StagedPresences) for part in self.parts)


class Written(NamedTuple):
    """What the survey's tallies and its fingerprint need of a column."""

    bits: bytes
    presences: np.ndarray
    observed: np.ndarray
    sample_presences: np.ndarray
    sample_observed: np.ndarray | int
    read_hashes: bytes = b""


def written(
    columns: Iterable[Column], y: StoredArray, is_resumed: bool, workers: Workers | None
) -> Iterator[tuple[Column, Written]]:
    target = (y, is_resumed)
    for is_staged, run in groupby(columns, Column.is_staged):
        if not is_staged:
            for column in run:
                yield column, _write(target, [column.content()])[0]
            continue
        assert workers
        groups = portions(run, y.shape[0] * y.chunks[1] * SECONDS_A_CELL)
        items = ((group, [each.content() for each in group]) for group in groups)
        shared = (target, workers.staging)
        for group, (bits, results) in workers.stream("ingest-write", _write_staged, shared, items):
            content = io.BytesIO(bits.read())
            for column, (size, facts) in zip(group, results, strict=True):
                yield column, facts._replace(bits=content.read(size))


def _write_staged(
    shared: tuple[_Target, Location], columns: list[_Content]
) -> tuple[Extent, list[tuple[int, Written]]]:
    """The bits go by file, which costs the client less than a message and need not be held."""
    target, staging = shared
    results = _write(target, columns)
    bits = stage(staging, b"".join(each.bits for each in results))
    return bits, [(len(each.bits), each._replace(bits=b"")) for each in results]


def _write(target: _Target, columns: list[_Content]) -> list[Written]:
    (array, is_resumed), assembler, results = target, Assembler(), []
    for first, parts, reads in columns:
        y = assembler.joined(parts)
        samples, width = y.shape
        # Only the last column is short, and it gives the true length.
        length = first + width if width < array.chunks[1] else MOST_SPECIES
        put(array.resized((samples, length)), (..., slice(first, first + width)), y, is_resumed)
        results.append(_summed(y)._replace(read_hashes=reads.write(is_resumed) if reads else b""))
    return results


def _summed(y: np.ndarray) -> Written:
    samples, width = y.shape
    present, bits, observed = y, [], np.full(width, samples, np.int32)
    sample_observed: np.ndarray | int = width
    if y.min() < 0:
        present, unobserved = y > 0, y < 0
        bits.append(np.packbits(unobserved))
        observed -= unobserved.sum(axis=0, dtype=np.int32)
        sample_observed = width - unobserved.sum(axis=1, dtype=np.int32)
    bits.append(np.packbits(present))
    by_species, by_sample = (present.sum(axis=axis, dtype=np.int32) for axis in (0, 1))
    return Written(
        b"".join(each.data for each in bits), by_species, observed, by_sample, sample_observed
    )
