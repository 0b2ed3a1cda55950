"""A sheet with a row for each species and a column for each sample, or the reverse."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion.formats.matrix import labelled
from flair_dask.ingestion.formats.read_ahead import PreparedCounts, read_ahead, taxonomy_of
from flair_dask.ingestion.formats.spill import Spill
from flair_dask.ingestion.formats.staged_spill import StagedSpill
from flair_dask.ingestion.formats.wide_layout import WideLayout, find_layout
from flair_dask.ingestion.roles import profiles
from flair_dask.ingestion.roles.judge import Axis
from flair_dask.ingestion.roles.rows import Part, counted_rows, named_rows
from flair_dask.ingestion.sheet import Batch, Sheet
from flair_dask.ingestion.table import Reading, Table
from flair_dask.options import option_text
from flair_dask.stores.survey_tally import SpeciesBlock


def read_wide(sheet: Sheet, reading: Reading) -> Table:
    layout = find_layout(sheet, reading)
    if layout.ids is None and layout.species_in_rows:
        raise FlairError(
            f"{sheet.name} has no column of species ids: its first column holds counts. Add "
            f"one, or give {option_text('species_in', 'columns')} if its header names the "
            "species."
        )
    batches, spill = _batches(sheet, layout, reading)
    if layout.ids is None:
        unnamed = ((None, batch.counts(layout.counts)) for batch in batches)
        return read_by_sample(unnamed, layout.labels, reading, spill)
    axis = Axis(sheet.name, "row", "species" if layout.species_in_rows else "samples", reading)
    # An ancestor is the total of its descendants, and is no footer for that.
    has_ends = not layout.species_in_rows or not profiles.are_taxa(sheet.keys, layout.ids)
    parts = named_rows(batches, layout.ids, axis, layout.counts, layout.labels)
    rows = counted_rows(parts, layout.ids, layout.counts, axis, has_ends)
    if layout.species_in_rows:
        return Table(layout.labels, _by_species(sheet, rows, layout, layout.ids))
    named = ((part.ids, counts) for part, counts in rows)
    table = read_by_sample(named, layout.labels, reading, spill)
    if table.samples.has_duplicates and layout.annotations:
        raise FlairError(
            f"There are duplicate sample ids in {sheet.name}: "
            f"{listing(table.samples[table.samples.duplicated()].unique())}. Give each sample one "
            f"row. If the table has a row for each record, name its "
            f"{option_text('species_column')} and {option_text('count_column')}."
        )
    return table


def _batches(
    sheet: Sheet, layout: WideLayout, reading: Reading
) -> tuple[Iterator[Batch], StagedSpill | None]:
    """By way of the workers, if that pays. Rows of samples then need a spill that they share."""
    workers = reading.workers
    workload = sheet.divisible.workload() if workers and sheet.divisible else None
    if not (workers and workload and workers.enlist(workload)):
        return sheet.batches(), None
    spill = None if layout.species_in_rows else StagedSpill(reading, workers)
    texts = [at for at in (layout.ids, _rank_column(sheet, layout)) if at is not None]
    return read_ahead(sheet, layout, texts, reading, workers, spill), spill


def _rank_column(sheet: Sheet, layout: WideLayout) -> int | None:
    rank = profiles.rank_column(sheet.keys)
    return rank if rank in layout.annotations else None


def read_by_sample(
    rows: Iterable[tuple[np.ndarray | None, np.ndarray]],
    species: pd.Index,
    reading: Reading,
    shared: StagedSpill | None = None,
) -> Table:
    """Turn the ids and counts of rows of samples into blocks of species, by way of the disk."""
    spill, n = shared or Spill(reading), 0
    ids: list[str] = []
    for labels, counts in rows:
        if isinstance(counts, PreparedCounts):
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
        taxonomy = taxonomy_of(part.batch, layout.taxonomy)
        by_sample = counts.by_sample() if isinstance(counts, PreparedCounts) else counts.T
        yield profiles.RankedBlock(part.ids, by_sample, taxonomy, ranks, are_taxa)
