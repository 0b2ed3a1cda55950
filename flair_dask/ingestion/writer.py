"""Write a survey store from a stream of species, holding one column of chunks at a time.

The step that writes a column of Y also writes the chunks of reads that its species complete.
"""

import hashlib
import json
import tempfile
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, groupby, pairwise
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from flair_dask.errors import DamageError
from flair_dask.ingestion.staging import Array, Staged, loaded, loader, staged
from flair_dask.ingestion.table import Reading, Table
from flair_dask.ingestion.tally import KeptSpecies, SurveyTally, entries_of_ones
from flair_dask.runtime.waves import Workers
from flair_dask.stores import reads, survey_schema
from flair_dask.stores.arrays import StoredArray, spans
from flair_dask.stores.chunks import BY_BYTES
from flair_dask.stores.claim import Claim
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import SurveyMetadata
from flair_dask.stores.survey_covariates import digest_covariates, write_covariates
from flair_dask.values.labels import without_spellings
from flair_dask.values.ranks import NamedRanks

READS_CHUNK = 2**16
SECONDS_A_CELL = 6e-9
_VECTORS = (survey_schema.SPECIES, survey_schema.PRESENCES, survey_schema.OBSERVED)


def write_survey(
    claim: Claim, table: Table, reading: Reading, min_count: float = 0, is_scratch: bool = False
) -> None:
    """Write the table and finish the claim. A survey that `is_scratch` lasts for one fit."""
    store, progress, is_resumed = claim.location, reading.progress, claim.state == "resumed"
    if is_resumed:
        progress.say(f"Resuming {store}: the blocks already written are kept.")
    elif claim.state == "restarted":
        progress.say(f"Another version left {store} unfinished: starting it again.")
    samples = pd.Index(table.samples, dtype=object, name="sample")
    tally = SurveyTally(samples, min_count, reading.options.min_presences)
    reads_writer = _ReadsWriter(store, is_resumed)
    with tempfile.TemporaryFile("w+") as scratch:
        # Each pass of a fit would take longer to decompress a light table than to read it.
        is_light = is_scratch and 0 < len(samples) * table.species <= survey_schema.LIGHT_CELLS
        arrays = _GrowingArrays(store, is_resumed, len(samples), scratch, is_light)
        progress.stage("Writing the survey")
        columns = _columns(map(tally.add, table.blocks), arrays.width, reads_writer)
        for column, totals in _written(columns, arrays.y, is_resumed, reading.workers):
            reads_writer.hashes.append(totals.read_hashes)
            arrays.append(column, totals)
            progress.advance(tally.species // arrays.width, -(-table.species // arrays.width))
        tally.refuse_if_empty(arrays.species)
        arrays.close()
    reads_digest = reads_writer.close(survey_schema.Y.open(store))

    depth = tally.depth if table.depth is None else np.asarray(table.depth, "float64")
    given = table.covariates
    covariates = pd.DataFrame(index=samples) if given is None else given.set_axis(samples)
    survey_schema.SAMPLE.write(store, samples)
    survey_schema.DEPTH.write(store, depth)
    survey_schema.SAMPLE_PRESENCES.write(store, arrays.sample_presences)
    survey_schema.SAMPLE_OBSERVED.write(store, arrays.sample_observed)
    write_covariates(store / survey_schema.COVARIATES, covariates)
    arrays.digest.update(depth.tobytes() + digest_covariates(covariates))
    reading.workers.dismiss()
    origin = table.origin
    claim.finish(
        SurveyMetadata(
            fingerprint=arrays.digest.hexdigest(),
            samples=len(samples),
            species=arrays.species,
            presences=int(arrays.sample_presences.sum()),
            unobserved=len(samples) * arrays.species - int(arrays.sample_observed.sum()),
            has_sample_ids=table.has_sample_ids,
            has_species_ids=tally.has_ids
            and (not origin or origin.has_species_ids or bool(table.summed_to)),
            covariate_names=[str(name) for name in without_spellings(covariates)],
            dropped_presences=tally.dropped_presences + (origin.dropped_presences if origin else 0),
            ranks=arrays.ranks.ordered(),
            min_count=max(origin.min_count, min_count) if origin else min_count,
            min_presences=max(tally.min_presences, origin.min_presences if origin else 0),
            frequencies=tally.frequencies(origin),
            summed_to=table.summed_to,
            reads_digest=reads_digest,
            notes=[*reading.notes, *tally.notes(arrays.species, origin is not None)],
        )
    )


def _put(array: StoredArray, selection: Any, values: np.ndarray, is_resumed: bool) -> None:
    """A resumed store keeps the chunks that are right."""
    with suppress(DamageError):
        if is_resumed and np.array_equal(array[selection], values):
            return
    array[selection] = values


def _append(array: StoredArray, first: int, values: np.ndarray, is_resumed: bool) -> None:
    """Write whole chunks, or the last, along a last axis whose final length is not yet known."""
    stop = first + values.shape[-1]
    # One nominal length for all whole chunks lets them share one opened Zarr array.
    length = stop if stop % array.chunks[-1] else max(stop, 2**31 - 1)
    _put(array.resized((*array.shape[:-1], length)), (..., slice(first, stop)), values, is_resumed)


@dataclass(frozen=True)
class _ReadChunks:
    """Neighbouring chunks of reads that are ready to write."""

    arrays: list[StoredArray]  # the counts and the samples' positions
    first: int
    parts: list[Array]

    def write(self, is_resumed: bool) -> bytes:
        """Returns each chunk's hash, which does not depend on how the chunks were grouped."""
        entries = np.concatenate([loaded(part) for part in self.parts])
        for array, name in zip(self.arrays, ("count", "sample"), strict=True):
            _append(array, self.first, entries[name], is_resumed)
        parts = spans(len(entries), self.arrays[0].chunks[0])
        chunks = (entries[span].view(np.uint8) for span in parts)
        return b"".join(hashlib.sha256(chunk.data).digest() for chunk in chunks)


class _ColumnCells(NamedTuple):
    """What is written with one column of Y's chunks."""

    first: int
    y: list[Array]  # each (species, sample)
    reads: _ReadChunks | None


class _ChunkColumn(NamedTuple):
    cells: _ColumnCells
    ids: np.ndarray
    taxonomy: pd.DataFrame | None

    def is_staged(self) -> bool:
        return any(isinstance(part, Staged) for part in self.cells.y)


class _ColumnTotals(NamedTuple):
    """What the survey's totals and its hashes need of a column."""

    bits: Array
    presences: np.ndarray
    observed: np.ndarray
    sample_presences: np.ndarray
    sample_observed: np.ndarray | int
    read_hashes: bytes


def _columns(
    blocks: Iterable[KeptSpecies], width: int, reads_writer: "_ReadsWriter"
) -> Iterator[_ChunkColumn]:
    """The same species, `width` at a time."""

    def joined(first: int, parts: list[tuple[KeptSpecies, slice]]) -> _ChunkColumn:
        cells = _ColumnCells(
            first, [kept.y[span] for kept, span in parts], reads_writer.whole_chunks()
        )
        ids = np.concatenate([kept.ids[span] for kept, span in parts])
        taxa = [kept.taxonomy.iloc[span] for kept, span in parts if kept.taxonomy is not None]
        return _ChunkColumn(cells, ids, pd.concat(taxa).fillna("") if taxa else None)

    pending: list[tuple[KeptSpecies, slice]] = []
    room, first = width, 0
    for kept in blocks:
        reads_writer.add(kept)
        start = 0
        while start < len(kept.ids):
            stop = min(start + room, len(kept.ids))
            pending.append((kept, slice(start, stop)))
            room, start = room - (stop - start), stop
            if not room:
                yield joined(first, pending)
                pending, room, first = [], width, first + width
    if pending:
        yield joined(first, pending)


def _written(
    columns: Iterable[_ChunkColumn], y: StoredArray, is_resumed: bool, enlisted: Workers
) -> Iterator[tuple[_ChunkColumn, _ColumnTotals]]:
    seconds, load = y.shape[0] * y.chunks[1] * SECONDS_A_CELL, loader()
    for is_staged, run in groupby(columns, _ChunkColumn.is_staged):
        workers = enlisted if is_staged else Workers()  # cells in memory are not worth sending
        for portion, all_totals in workers.map(
            "ingest-write",
            partial(_write_cells, y, is_resumed, workers.staging),
            workers.portions(run, seconds),
            lambda portion: [column.cells for column in portion],
        ):
            for column, totals in zip(portion, all_totals, strict=True):
                yield column, totals._replace(bits=load(totals.bits))


def _write_cells(
    array: StoredArray, is_resumed: bool, staging: Location | None, columns: list[_ColumnCells]
) -> list[_ColumnTotals]:
    all_totals, load = [], loader()
    for first, parts, read_chunks in columns:
        ys = [load(part).T for part in parts]
        y = np.ascontiguousarray(ys[0] if len(ys) == 1 else np.concatenate(ys, axis=1))
        _append(array, first, y, is_resumed)
        all_totals.append(_totals(y, read_chunks.write(is_resumed) if read_chunks else b""))
    # A task's bits go in one file, which costs the client less than a message.
    bits = staged(np.concatenate([loaded(each.bits) for each in all_totals]), staging)
    bounds = pairwise(accumulate((len(each.bits) for each in all_totals), initial=0))
    return [each._replace(bits=bits[a:b]) for each, (a, b) in zip(all_totals, bounds, strict=True)]


def _totals(y: np.ndarray, read_hashes: bytes) -> _ColumnTotals:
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
    return _ColumnTotals(
        np.concatenate(bits), by_species, observed, by_sample, sample_observed, read_hashes
    )


class _GrowingArrays:
    """The arrays that grow along the species. Their length is published last."""

    def __init__(
        self, store: Location, is_resumed: bool, samples: int, scratch: IO[str], is_light: bool
    ) -> None:
        self._store, self._is_resumed, self._scratch = store, is_resumed, scratch
        height, self.width = survey_schema.chunk_shape(samples)
        y = replace(survey_schema.Y, compression=None if is_light and store.is_local else BY_BYTES)
        self.y = y.create(store, (samples, 0), (height, self.width))
        self._vectors = [v.create(store, (0,), (survey_schema.SPECIES_CHUNK,)) for v in _VECTORS]
        self._waiting: list[tuple[np.ndarray, ...]] = []
        self.ranks = NamedRanks()
        self.species = 0
        self.sample_presences = np.zeros(samples, np.int64)
        self.sample_observed = np.zeros(samples, np.int64)
        self.digest = hashlib.sha256()

    def append(self, column: _ChunkColumn, totals: _ColumnTotals) -> None:
        self.species += len(column.ids)
        self.sample_observed += totals.sample_observed
        self.sample_presences += totals.sample_presences
        self.digest.update(loaded(totals.bits).data)
        self.digest.update(json.dumps(column.ids.tolist()).encode())
        self._waiting.append((column.ids, totals.presences, totals.observed))
        if self.species % survey_schema.SPECIES_CHUNK == 0:
            self._flush_vectors()
        if column.taxonomy is not None:
            self._hold_taxonomy(column.taxonomy)

    def _flush_vectors(self) -> None:
        if self._waiting:
            for array, parts in zip(self._vectors, zip(*self._waiting, strict=True), strict=True):
                values = np.concatenate(parts)
                _append(array, self.species - len(values), values, self._is_resumed)
        self._waiting = []

    def _hold_taxonomy(self, taxonomy: pd.DataFrame) -> None:
        """Keep it in the scratch file, since the ranks are known only after the last species."""
        named = {rank: taxa.tolist() for rank, taxa in taxonomy.items() if (taxa != "").any()}
        self.ranks.add(taxonomy)
        line = json.dumps(named)
        print(line, file=self._scratch)
        if named:
            self.digest.update(line.encode())

    def close(self) -> None:
        self._flush_vectors()
        for array in (self.y, *self._vectors):
            array.resized((*array.shape[:-1], self.species)).publish()
        if ranks := self.ranks.ordered():
            self._write_taxonomy(ranks)

    def _write_taxonomy(self, ranks: list[str]) -> None:
        survey_schema.RANK.write(self._store, ranks)
        array = survey_schema.TAXONOMY.create(
            self._store, (self.species, len(ranks)), (self.width, len(ranks))
        )
        self._scratch.seek(0)
        for number, line in enumerate(self._scratch):
            named = json.loads(line)
            span = slice(number * self.width, min((number + 1) * self.width, self.species))
            unnamed = [""] * (span.stop - span.start)
            taxa = np.array([named.get(rank, unnamed) for rank in ranks], object)
            # Zarr scrambles a whole chunk of text that is given in Fortran order.
            _put(array, span, np.ascontiguousarray(taxa.T), self._is_resumed)


class _Queue:
    """The entries from position `first` to `stop`, which are yet to be written."""

    def __init__(self, first: int) -> None:
        self.first = self.stop = first
        self._parts: deque[Array] = deque()

    def add(self, part: Array) -> None:
        if len(part):
            self._parts.append(part)
            self.stop += len(part)

    def take_until(self, stop: int) -> list[Array]:
        taken = []
        while self._parts and self.first < stop:
            part, room = self._parts.popleft(), stop - self.first
            if len(part) > room:
                self._parts.appendleft(part[room:])
                part = part[:room]
            taken.append(part)
            self.first += len(part)
        return taken


class _ReadsWriter:
    """Writes nothing until a count other than 1 comes, as a table of presences has no reads.

    The species before that are the head. Their entries, all 1, are written last, from Y.
    """

    def __init__(self, store: Location, is_resumed: bool) -> None:
        self._store, self._group, self._is_resumed = store, store / reads.GROUP, is_resumed
        self._head_species = self._head_entries = 0
        self._after_head: list[Array] = []  # these share a chunk with the head
        self._queue = _Queue(0)
        self._arrays: list[StoredArray] = []
        self.hashes: list[bytes] = []

    def add(self, kept: KeptSpecies) -> None:
        if kept.reads is not None and not self._arrays:
            self._queue = _Queue(self._head_entries)
            self._declare(READS_CHUNK)
        if self._arrays:
            self._queue.add(kept.entries())
        else:
            self._head_species += len(kept.ids)
            self._head_entries += int(kept.presences.sum())

    def whole_chunks(self) -> _ReadChunks | None:
        """The chunks that are now complete. Write them, and add the result to `hashes`."""
        end_of_head_chunks = -(-self._head_entries // READS_CHUNK) * READS_CHUNK
        self._after_head += self._queue.take_until(end_of_head_chunks)
        return self._chunks(self._queue, self._queue.stop // READS_CHUNK * READS_CHUNK)

    def close(self, y: StoredArray) -> str | None:
        """Write the rest, once Y and the species' presences are stored. Returns the reads' hash."""
        if not self._arrays:
            return None
        total = self._queue.stop
        if total < READS_CHUNK:
            self._declare(total)
        rest = [self.whole_chunks(), self._chunks(self._queue, total)]
        digest = hashlib.sha256()
        for hashes in (*self._written(self._head(y)), *self.hashes, *self._written(rest)):
            digest.update(hashes)
        offsets = reads.OFFSET.create(
            self._group, (y.shape[1] + 1,), (min(survey_schema.SPECIES_CHUNK, y.shape[1] + 1),)
        )
        for span, values in _offsets(survey_schema.PRESENCES.open(self._store), offsets):
            _put(offsets, span, values, self._is_resumed)
            digest.update(values.data)
        counts, indices = (array.resized((total,)) for array in self._arrays)
        reads.StoredReads(self._group, y.shape[0], counts, indices, offsets).publish(self._store)
        return digest.hexdigest()

    def _declare(self, chunk: int) -> None:
        variables = (reads.COUNT, reads.SAMPLE_INDEX)
        self._arrays = [each.create(self._group, (0,), (chunk,)) for each in variables]

    def _chunks(self, queue: _Queue, stop: int) -> _ReadChunks | None:
        first, parts = queue.first, queue.take_until(stop)
        return _ReadChunks(self._arrays, first, parts) if parts else None

    def _written(self, ready: Iterable[_ReadChunks | None]) -> Iterator[bytes]:
        return (chunks.write(self._is_resumed) for chunks in ready if chunks)

    def _head(self, y: StoredArray) -> Iterator[_ReadChunks | None]:
        queue = _Queue(0)
        for span in spans(self._head_species, y.chunks[1]):
            queue.add(entries_of_ones(y[:, span].T))
            yield self._chunks(queue, queue.stop // READS_CHUNK * READS_CHUNK)
        for part in self._after_head:
            queue.add(part)
        yield self._chunks(queue, queue.stop)


def _offsets(presences: StoredArray, offsets: StoredArray) -> Iterator[tuple[slice, np.ndarray]]:
    before = 0
    for span in spans(offsets.shape[0], offsets.chunks[0]):
        sums = before + np.concatenate([[0], presences[span]]).cumsum(dtype=np.int64)
        before = sums[-1]
        yield span, sums[: span.stop - span.start]
