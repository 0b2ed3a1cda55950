"""A sheet with a row for each species and a column for each sample, or the reverse.

On a cluster, tasks parse the batches ahead of the client. It still takes each batch in turn, and
reads one itself if it needs more than the task prepared. So all notes and refusals come from here.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion.annotations import lineages
from flair_dask.ingestion.formats.matrix import labelled
from flair_dask.ingestion.formats.spill import LEFT_OUT, Run, SaveCells, Sorter, Spill
from flair_dask.ingestion.formats.wide_layout import WideLayout, find_layout
from flair_dask.ingestion.roles import profiles
from flair_dask.ingestion.roles.evidence import Margins
from flair_dask.ingestion.roles.judge import Axis
from flair_dask.ingestion.roles.rows import (
    Part,
    SummedCounts,
    counted_rows,
    named_rows,
    probed,
    probes_among,
)
from flair_dask.ingestion.sheet import Batch, Divisible, Parse, Sheet
from flair_dask.ingestion.table import Counts, Encoded, Reading, SpeciesBlock, Table
from flair_dask.ingestion.tally import Handover
from flair_dask.options import option_text


def read_wide(sheet: Sheet, reading: Reading) -> Table:
    layout = find_layout(sheet, reading)
    if layout.ids is None and layout.species_in_rows:
        raise FlairError(
            f"{sheet.name} has no column of species ids: its first column holds counts. Add "
            f"one, or give {option_text('species_in', 'columns')} if its header names the "
            "species."
        )
    is_divided = sheet.divisible and reading.workers.enlist(sheet.divisible.workload())
    spill = Spill(reading)
    batches = _parsed_ahead(sheet, layout, spill, reading) if is_divided else sheet.batches()
    if layout.ids is None:
        unnamed = ((None, batch.counts(layout.counts)) for batch in batches)
        return read_by_sample(unnamed, layout.labels, spill, reading)
    axis = Axis(sheet.name, "row", "species" if layout.species_in_rows else "samples", reading)
    # In a table of taxa an ancestor is the sum of other rows, so it must not pass for a total.
    has_ends = not layout.species_in_rows or not profiles.are_taxa(sheet.keys, layout.ids)
    parts = named_rows(batches, layout.ids, axis, layout.counts, layout.labels)
    rows = counted_rows(parts, layout.ids, layout.counts, axis, has_ends)
    if layout.species_in_rows:
        return Table(layout.labels, _by_species(sheet, rows, layout, layout.ids))
    named = ((part.ids, counts) for part, counts in rows)
    table = read_by_sample(named, layout.labels, spill, reading)
    if table.samples.has_duplicates and layout.annotations:
        raise FlairError(
            f"There are duplicate sample ids in {sheet.name}: "
            f"{listing(table.samples[table.samples.duplicated()].unique())}. Give each sample one "
            f"row. If the table has a row for each record, name its "
            f"{option_text('species_column')} and {option_text('count_column')}."
        )
    return table


def _rank_column(sheet: Sheet, layout: WideLayout) -> int | None:
    rank = profiles.rank_column(sheet.keys)
    return rank if rank in layout.annotations else None


def read_by_sample(
    rows: Iterable[tuple[np.ndarray | None, np.ndarray]],
    species: pd.Index,
    spill: Spill,
    reading: Reading,
) -> Table:
    """Turn the ids and counts of rows of samples into blocks of species, by way of the disk."""
    n = 0
    ids: list[str] = []
    for labels, counts in rows:
        if isinstance(counts, _PreparedCounts):
            counts.samples[:] = np.arange(n, n + len(counts))
        else:
            spill.add_tile(counts, n)
        n += len(counts)
        ids.extend(() if labels is None else labels)
        reading.progress.advance(n, 0)
    samples = pd.Index(ids, dtype=object) if ids else pd.RangeIndex(n)
    return Table(samples, labelled(spill.blocks(n, len(species)), species), len(species))


def _by_species(
    sheet: Sheet, rows: Iterable[tuple[Part, np.ndarray]], layout: WideLayout, id_column: int
) -> Iterator[SpeciesBlock]:
    rank = _rank_column(sheet, layout)
    are_taxa = profiles.are_taxa(sheet.keys, id_column)
    for part, counts in rows:
        ranks = None if rank is None else part.batch.texts(rank)
        taxonomy = _taxonomy(part.batch, layout.taxonomy)
        yield profiles.RankedBlock(part.ids, counts.T, taxonomy, ranks, are_taxa)


def _taxonomy(batch: Batch, columns: dict[int, str]) -> pd.DataFrame | None:
    if isinstance(batch, _PreparedBatch):
        return batch.prepared.taxonomy
    return lineages.taxonomy_frame({header: batch.texts(at) for at, header in columns.items()})


class _Prepared(NamedTuple):
    """What a task sends back for a batch."""

    rows: int
    report: Any
    texts: dict[int, np.ndarray]
    taxonomy: pd.DataFrame | None
    sums: Margins
    sent: np.ndarray | Encoded | None  # the counts of rows of species


@dataclass(frozen=True)
class _PreparedCounts(SummedCounts):
    sent: np.ndarray | Encoded | None
    samples: np.ndarray  # for rows of samples: to be filled in with their places in the survey

    @property
    def T(self) -> Counts:
        return Handover.receive(self.sent, lambda: self.read().T)


@dataclass(frozen=True)
class _PreparedBatch:
    prepared: _Prepared
    source: Divisible
    read: Callable[[], Batch]
    samples: np.ndarray

    def __len__(self) -> int:
        return self.prepared.rows

    def __getitem__(self, rows: np.ndarray) -> Batch:
        return self.read()[rows]

    def texts(self, column: int) -> np.ndarray:
        known = self.prepared.texts
        return known[column] if column in known else self.read().texts(column)

    def counts(self, columns: np.ndarray, empty: float | None = None) -> Any:
        """`columns` must be the layout's."""
        prepared, read = self.prepared, lambda: self.read().counts(columns)
        if not self.source.agrees_with(prepared.report):
            return read()
        return _PreparedCounts(len(self), prepared.sums, read, prepared.sent, self.samples)

    def glance(self, columns: np.ndarray) -> np.ndarray:
        return self.read().glance(columns)

    def place(self, row: int) -> str:
        return self.read().place(row)


def _parsed_ahead(
    sheet: Sheet, layout: WideLayout, spill: Spill, reading: Reading
) -> Iterator[Batch]:
    """The same as `sheet.batches()`. The tasks put rows of samples in the spill themselves."""
    source, workers = sheet.divisible, reading.workers
    assert source
    yield sheet.head
    texts = [at for at in (layout.ids, _rank_column(sheet, layout)) if at is not None]
    taxonomy = layout.taxonomy if layout.species_in_rows else {}
    handover = Handover.of(reading) if layout.species_in_rows else None
    for positions, (found, runs) in workers.map(
        "ingest-read",
        partial(_prepare, layout.counts, texts, taxonomy, handover, spill.save),
        source.portions(workers),
        lambda positions: (source.parser(), positions),
    ):
        samples = np.full(sum(each.rows for each in found if each), LEFT_OUT, np.int32)
        spill.add_runs(runs, samples)
        for position, prepared in zip(positions, found, strict=True):
            own, samples = np.split(samples, [prepared.rows if prepared else 0])
            if prepared and (read := source.accept(position, prepared.rows, prepared.report)):
                yield _PreparedBatch(prepared, source, cache(read), own)
            elif batch := source.read(position):
                yield batch
    source.finish()


def _prepare(
    columns: np.ndarray,
    text_columns: list[int],
    taxonomy: dict[int, str],
    handover: Handover | None,
    save: SaveCells,
    portion: tuple[Parse, list[int]],
) -> tuple[list[_Prepared | None], list[Run]]:
    """Rows of species go to the `handover`. Without one they are samples, and are sorted."""
    parse, positions = portion
    found: list[_Prepared | None] = [None] * len(positions)
    sorter, rows, probes = Sorter(save), 0, probes_among(len(columns))
    for slot, parsed in enumerate(parse(positions, columns)):
        if parsed is None:
            continue
        (batch, counts, report), sent = parsed, None
        if handover is None:
            sorter.add_tile(counts, rows)
        elif (sent := handover.send(counts.T)) is None:
            continue
        texts = {column: batch.texts(column) for column in text_columns}
        sums = Margins.of(probed(counts, probes))
        found[slot] = _Prepared(len(batch), report, texts, _taxonomy(batch, taxonomy), sums, sent)
        rows += len(batch)
    return found, sorter.runs()
