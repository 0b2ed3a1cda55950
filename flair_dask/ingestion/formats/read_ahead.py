"""The rows of a wide sheet, parsed by tasks and handed on as batches like any other.

A batch that is asked for more than its task has prepared is read again, by the client.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from flair_dask.ingestion.annotations import lineages
from flair_dask.ingestion.formats.staged_spill import LEFT_OUT, RunWriter, StagedRun, StagedSpill
from flair_dask.ingestion.formats.wide_layout import WideLayout
from flair_dask.ingestion.roles.evidence import Sums
from flair_dask.ingestion.roles.rows import SummedCounts, probed, probes_among
from flair_dask.ingestion.sheet import Batch, Divisible, Passage, Portion, PortionReader, Sheet
from flair_dask.ingestion.table import Reading
from flair_dask.ingestion.tallying import Tallied, Tallier
from flair_dask.stores.survey_tally import TalliedCounts
from flair_dask.stores.workers import Workers


@dataclass(frozen=True)
class _Request:
    reader: PortionReader
    counts: np.ndarray
    texts: list[int]
    taxonomy: dict[int, str]
    species_in_rows: bool
    tallier: Tallier


@dataclass(frozen=True)
class _Prepared:
    passage: Passage
    texts: dict[int, np.ndarray]
    taxonomy: pd.DataFrame | None
    sums: Sums
    tallied: Tallied | None  # of rows of species
    first_row: int  # of rows of samples, in the task's runs


@dataclass(frozen=True)
class PreparedCounts(SummedCounts):
    tallied: Tallied | None
    samples: np.ndarray  # to be filled in, for rows of samples

    def by_sample(self) -> TalliedCounts:
        assert self.tallied
        return TalliedCounts(*self.tallied, lambda: self.read().T)


@dataclass
class PreparedBatch:
    prepared: _Prepared
    source: Divisible
    read: Callable[[], Batch]
    samples: np.ndarray

    @cached_property
    def _whole(self) -> Batch:
        return self.read()

    def __len__(self) -> int:
        return self.prepared.passage.rows

    def __getitem__(self, rows: np.ndarray) -> Batch:
        return self._whole[rows]

    def texts(self, column: int) -> np.ndarray:
        known = self.prepared.texts
        return known[column] if column in known else self._whole.texts(column)

    def counts(self, columns: np.ndarray, empty: float | None = None) -> Any:
        """Of the layout's columns, as `PreparedCounts` if the task has read them rightly."""
        prepared = self.prepared
        if not self.source.agrees_with(prepared.passage):
            return self._whole.counts(columns)
        return PreparedCounts(
            len(self),
            prepared.sums,
            lambda: self._whole.counts(columns),
            prepared.tallied,
            self.samples,
        )

    def glance(self, columns: np.ndarray) -> np.ndarray:
        return self._whole.glance(columns)

    def place(self, row: int) -> str:
        return self._whole.place(row)


def taxonomy_of(batch: Batch, columns: dict[int, str]) -> pd.DataFrame | None:
    if isinstance(batch, PreparedBatch):
        return batch.prepared.taxonomy
    return lineages.taxonomy_frame({header: batch.texts(at) for at, header in columns.items()})


def read_ahead(
    sheet: Sheet,
    layout: WideLayout,
    texts: list[int],
    reading: Reading,
    workers: Workers,
    spill: StagedSpill | None,
) -> Iterator[Batch]:
    """`sheet.batches()`. Rows of samples go to the `spill`. `texts` are the columns to be asked."""
    source = sheet.divisible
    assert source
    yield sheet.head
    request = _Request(
        source.reader(),
        layout.counts,
        texts,
        layout.taxonomy if layout.species_in_rows else {},
        layout.species_in_rows,
        Tallier.of(reading, workers),
    )
    for marks, (found, runs) in workers.stream("ingest-read", _prepare, request, source.portions()):
        samples = np.full(sum(each.passage.rows for each in found if each), LEFT_OUT, np.int32)
        if spill:
            spill.add_runs(runs, samples)
        for mark, prepared in zip(marks, found, strict=True):
            if prepared and (read := source.pass_over(mark, prepared.passage)):
                own = samples[prepared.first_row :][: prepared.passage.rows]
                yield PreparedBatch(prepared, source, read, own)
            elif batch := source.read(mark):
                yield batch
    source.finish()


def _prepare(request: _Request, portion: Portion) -> tuple[list[_Prepared | None], list[StagedRun]]:
    found: list[_Prepared | None] = [None] * len(portion.marks)
    if not request.tallier.stamps.hold_here():
        return found, []
    runs, rows = RunWriter(request.tallier.staging), 0
    probes = probes_among(len(request.counts))
    for slot, parsed in enumerate(request.reader.parse(portion, request.counts)):
        if parsed is None:
            continue
        batch, counts, passage = parsed
        tallied = None
        if not request.species_in_rows:
            runs.add_tile(counts, rows)
        elif (tallied := request.tallier.tally(counts.T)) is None:
            continue
        texts = {column: batch.texts(column) for column in request.texts}
        taxonomy = taxonomy_of(batch, request.taxonomy)
        sums = Sums.of(probed(counts, probes))
        found[slot] = _Prepared(passage, texts, taxonomy, sums, tallied, rows)
        rows += len(batch)
    return found, runs.finish()
