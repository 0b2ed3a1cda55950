"""A sheet with a row for each species and a column for each sample, or the reverse."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.option_fields import option_text
from flair_dask.readers.annotations import lineages
from flair_dask.readers.formats.matrix import labelled
from flair_dask.readers.formats.spill import Spill
from flair_dask.readers.formats.wide_layout import Layout, find_layout
from flair_dask.readers.roles import profiles
from flair_dask.readers.roles.judge import Axis
from flair_dask.readers.roles.rows import Part, counted_rows, named_rows
from flair_dask.readers.sheet import Sheet
from flair_dask.readers.table import Reading, Table
from flair_dask.stores.survey_tally import SpeciesBlock


def read_wide(sheet: Sheet, reading: Reading) -> Table:
    layout = find_layout(sheet, reading)
    if layout.ids is None:
        if layout.species_in_rows:
            raise FlairError(
                f"{sheet.name} has no column of species ids: its first column holds counts. Add "
                f"one, or give {option_text('species_in', 'columns')} if its header names the "
                "species."
            )
        unnamed = ((None, batch.counts(layout.counts)) for batch in sheet.batches())
        return read_by_sample(unnamed, layout.labels, reading)
    axis = Axis(sheet.name, "row", "species" if layout.species_in_rows else "samples", reading)
    # An ancestor is the total of its descendants, and is no footer for that.
    has_ends = not layout.species_in_rows or not profiles.are_taxa(sheet.keys, layout.ids)
    parts = named_rows(sheet.batches(), layout.ids, axis)
    rows = counted_rows(parts, layout.ids, layout.counts, axis, has_ends)
    if layout.species_in_rows:
        return Table(layout.labels, _by_species(sheet, rows, layout, layout.ids))
    table = read_by_sample(((part.ids, counts) for part, counts in rows), layout.labels, reading)
    if table.samples.has_duplicates and layout.annotations:
        raise FlairError(
            f"There are duplicate sample ids in {sheet.name}: "
            f"{listing(table.samples[table.samples.duplicated()].unique())}. Give each sample one "
            f"row. If the table has a row for each record, name its "
            f"{option_text('species_column')} and {option_text('count_column')}."
        )
    return table


def read_by_sample(
    rows: Iterable[tuple[np.ndarray | None, np.ndarray]], species: pd.Index, reading: Reading
) -> Table:
    """Turn the ids and counts of rows of samples into blocks of species, by way of the disk."""
    spill, n = Spill(reading), 0
    ids: list[str] = []
    for labels, counts in rows:
        spill.add_tile(counts, n)
        n += len(counts)
        ids.extend(() if labels is None else labels)
        reading.progress.advance(n, 0)
    samples = pd.Index(ids, dtype=object) if ids else pd.RangeIndex(n)
    return Table(samples, labelled(spill.blocks(n, len(species)), species), len(species))


def _by_species(
    sheet: Sheet, rows: Iterable[tuple[Part, np.ndarray]], layout: Layout, id_column: int
) -> Iterator[SpeciesBlock]:
    rank = profiles.rank_column(sheet.keys)
    are_taxa = profiles.are_taxa(sheet.keys, id_column)
    for part, counts in rows:
        taxa = {header: part.batch.texts(at) for at, header in layout.taxonomy.items()}
        ranks = part.batch.texts(rank) if rank is not None and rank in layout.annotations else None
        taxonomy = lineages.taxonomy_frame(taxa)
        yield profiles.RankedBlock(part.ids, counts.T, taxonomy, ranks, are_taxa)
